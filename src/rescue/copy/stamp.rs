//! Telling whether a volume has been written to between two runs of a copy.

use crate::array::Examination;
use crate::layout::Level;
use crate::rescue::volume::Volume;

/// Whether the next write to the array must change its superblocks. One without redundancy never
/// marks itself dirty, and one that is dirty already need not.
fn records_writes(sb: &Examination) -> bool {
    let has_redundancy =
        matches!(sb.level, Level::Raid1 | Level::Raid10) || sb.level.parity_count() > 0;
    has_redundancy && sb.resync_offset.is_none()
}

impl Volume {
    /// Changes with each write that leaves the fingerprint as it is. `None` if nothing would.
    pub(super) fn stamp(&self) -> Option<u32> {
        match &self.0.place {
            Some((image, _)) => image.stamp(),
            None if self.superblock().is_some_and(records_writes) => Some(0),
            None => {
                let add = |sum: u32, parent: &Self| Some(sum.wrapping_add(parent.stamp()?));
                self.parents().iter().try_fold(0, add)
            }
        }
    }
}
