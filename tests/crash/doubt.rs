//! What the past of an array excuses: which calls may fail, and which pages may be unreadable.

use std::rc::Rc;

use raidkit::array::{BitmapStatus, Error, ErrorKind, Remedy, Status};

use crate::disk::Disk;
use crate::machine::{disk_named, examine};
use crate::pages::PAGE;
use crate::survey::{covers, survey};

/// The bits of a bitmap follow a header of this size.
const BITMAP_HEADER: usize = 256;

/// How much is promised. It only ever gets worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Every call succeeds.
    #[default]
    Sound,
    /// A member has failed, or may, while a crash has left parity in doubt.
    Exposed,
    /// More has gone wrong than the level can bear: right bytes, or an error.
    Overloaded,
}

/// The parity that one crash has left in doubt.
pub struct Doubt {
    disks: Rc<[Disk]>,
    resync_offset: u64,
    bitmap: Option<BitmapStatus>,
    /// Whether each page shares its parity with a write that had not been flushed.
    hole: Vec<bool>,
}

impl Doubt {
    /// `disks` are as the crash left them, and `status` is that of their assembly.
    pub fn new(disks: Rc<[Disk]>, status: &Status, hole: Vec<bool>) -> Self {
        Self {
            disks,
            resync_offset: status.resync_offset.unwrap_or(0),
            bitmap: status.bitmap.clone(),
            hole,
        }
    }

    /// `offset` is in the members' data.
    fn reaches(&self, offset: u64) -> bool {
        let bitmap = self.bitmap.as_ref();
        offset >= self.resync_offset && bitmap.is_none_or(|bitmap| self.marks(bitmap, offset))
    }

    fn marks(&self, bitmap: &BitmapStatus, offset: u64) -> bool {
        let bit = (offset / bitmap.chunk) as usize;
        let is_set = |disk: &Disk, start: u64| {
            let mut byte = [0];
            let at = start as usize + BITMAP_HEADER + bit / 8;
            disk.pages().read(&mut byte, at);
            byte[0] >> (bit % 8) & 1 == 1
        };
        let is_set_on = |disk| Some(is_set(disk, examine(disk)?.bitmap_offset?));
        // A stale bitmap marks everything.
        bitmap.dirty_bits == bitmap.bits
            || match &bitmap.file {
                Some(name) => is_set(&self.disks[disk_named(name)], 0),
                None => self.disks.iter().any(|disk| is_set_on(disk) == Some(true)),
            }
    }
}

/// What one life hands on to the next.
#[derive(Clone, Default)]
pub struct Past {
    pub standing: Standing,
    /// One for each crash since the last resync ended.
    pub doubts: Vec<Rc<Doubt>>,
    /// Since the last crash, the array has been told to trust that parity.
    pub has_accepted_risk: bool,
    /// Since the last resync ended, it may have lost the bitmap that confined the doubts.
    pub has_dropped_bitmap: bool,
    /// The backup device of the latest reshape.
    pub backup: Option<usize>,
    /// That reshape has been assembled without its backup, or with an old one.
    pub has_missed_backup: bool,
    /// The disks that were away, and have turned up.
    pub returned: Vec<usize>,
    pub images: Vec<Rc<Image>>,
    /// The number of crashes that lie behind.
    pub depth: u32,
}

/// An earlier state of a member or a backup, which may turn up again.
pub struct Image {
    pub disk: Disk,
    pub is_backup: bool,
    /// Before the array has this event count, nothing could tell the image from the original.
    pub stale_from: u64,
}

impl Past {
    pub fn worsen(&mut self, standing: Standing) {
        self.standing = self.standing.max(standing);
    }

    pub fn is_in_write_hole(&self, page: usize) -> bool {
        let mut doubts = self.doubts.iter();
        doubts.any(|doubt| doubt.hole.get(page) == Some(&true))
    }

    /// Whether a call other than a read may fail in this way.
    pub fn excuses(&self, error: &Error) -> bool {
        match self.standing {
            Standing::Sound => false,
            Standing::Exposed => {
                matches!(error.kind(), ErrorKind::DataLost | ErrorKind::NeedsForce)
                    || error.remedy() == Some(Remedy::AcceptRisk)
            }
            Standing::Overloaded => true,
        }
    }

    /// Whether a read of `page` may fail with `error`.
    pub fn may_be_unreadable(
        &self,
        page: usize,
        error: &Error,
        status: &Status,
        disks: &[Disk],
    ) -> bool {
        let is_overloaded = self.standing == Standing::Overloaded;
        let row = survey(status, Some(disks), page);
        if row.is_direct || !self.excuses(error) {
            return false;
        }
        let may_be_torn = self.has_missed_backup && covers(&status.at_risk, page);
        let was_in_doubt = self.doubts.iter().any(|doubt| doubt.reaches(row.offset))
            || (self.has_dropped_bitmap && !self.doubts.is_empty())
            || may_be_torn;
        if row.lost > row.parities {
            // A resync that cannot make parity logs it as a bad block.
            return is_overloaded || was_in_doubt;
        }
        let is_unsynced = status
            .resync_offset
            .is_some_and(|from| row.offset + PAGE as u64 > from);
        let is_in_doubt = was_in_doubt && is_unsynced && !self.has_accepted_risk;
        // A second parity vouches for the first, unless the crash has set them apart.
        is_in_doubt && (row.lost == row.parities || self.is_in_write_hole(page) || may_be_torn)
    }
}
