//! What a scan found, and which of it is meant.

use crate::array::{Error, ErrorKind, Remedy};
use crate::device::Device;
use crate::rescue::scrub::fewest_members;
use crate::rescue::volume::{Condition, Volume, VolumeKind};

/// What some disks hold, from a [`Scan`](super::Scan).
#[derive(Debug)]
pub struct Survey {
    pub(super) volumes: Vec<Volume>,
    pub(super) problems: Vec<Error>,
}

/// The volume that `volume` is a partition of, or else itself.
fn whole_of(volume: &Volume) -> &Volume {
    match (volume.kind(), volume.parents()) {
        (VolumeKind::Partition, [whole]) => whole,
        _ => volume,
    }
}

/// Whether so many of its devices were found that `array` is more than a few strays.
fn has_enough_members(array: &Volume) -> bool {
    array.superblock().is_some_and(|sb| {
        array.parents().len() >= fewest_members(sb.level, sb.layout, sb.raid_disks)
    })
}

impl Survey {
    /// Every disk, partition, array and logical volume, each after its parents.
    pub fn volumes(&self) -> &[Volume] {
        &self.volumes
    }

    /// What could not be opened, or was not looked at.
    pub fn problems(&self) -> &[Error] {
        &self.problems
    }

    /// The volume of this [name](Volume::name). An array also goes by its UUID.
    ///
    /// # Errors
    ///
    /// [`InvalidArgument`](ErrorKind::InvalidArgument) if there is none, or more than one.
    pub fn find(&self, name: &str) -> Result<Volume, Error> {
        let uuid = name.parse().ok();
        let is_meant = |volume: &&Volume| {
            volume.name() == name || volume.superblock().is_some_and(|sb| Some(sb.uuid) == uuid)
        };
        let mut meant = self.volumes.iter().filter(is_meant);
        let reason = match (meant.next(), meant.next()) {
            (Some(volume), None) => return Ok(volume.clone()),
            (None, _) => format!("there is no volume called {name}"),
            _ => format!("several arrays have the UUID {name}"),
        };
        Err(ErrorKind::InvalidArgument
            .because(reason)
            .unless(Remedy::ChooseVolume))
    }

    /// The one thing that these disks are for: the array that is not part of another, or where
    /// there is no array, the logical volume. Stray members of other arrays do not count.
    ///
    /// # Errors
    ///
    /// [`NoSuperblock`](ErrorKind::NoSuperblock) if there is nothing of the kind. If there is more
    /// than one, the remedy is [`ChooseVolume`](Remedy::ChooseVolume).
    pub fn choose(&self) -> Result<Volume, Error> {
        let of_kind = |kind| self.volumes.iter().filter(move |it| it.kind() == kind);
        let arrays = || of_kind(VolumeKind::Array);
        let is_on_disks = |array: &&Volume| {
            let mut members = array.parents().iter();
            members.any(|member| whole_of(member).kind() == VolumeKind::Disk)
        };
        // Whatever one array alone holds is its content, even if that is a member of another.
        let mut choices: Vec<_> = arrays().filter(is_on_disks).collect();
        if choices.len() > 1 {
            let is_part = |array: &Volume| {
                arrays().any(|upper| has_enough_members(upper) && upper.parents().contains(array))
            };
            choices = arrays().filter(|array| !is_part(array)).collect();
            let most = choices.iter().map(|it| it.parents().len()).max();
            match choices.iter().any(|array| has_enough_members(array)) {
                true => choices.retain(|array| has_enough_members(array)),
                false => choices.retain(|array| Some(array.parents().len()) == most),
            }
        }
        if choices.is_empty() {
            choices = of_kind(VolumeKind::Logical).collect();
            let is_readable = |it: &&Volume| it.condition() != Condition::Unreadable;
            if choices.iter().any(is_readable) {
                choices.retain(is_readable);
            }
        }
        match choices[..] {
            [only] => Ok(only.clone()),
            [] => Err(self.nothing_found()),
            _ => Err(ErrorKind::InvalidArgument
                .because("the devices belong to different arrays or volumes")
                .unless(Remedy::ChooseVolume)),
        }
    }

    fn nothing_found(&self) -> Error {
        if self.volumes.is_empty() {
            return ErrorKind::Io.because("none of the members can be opened");
        }
        let error = ErrorKind::NoSuperblock.because("no device has a usable md superblock");
        self.volumes.iter().fold(error, |error, volume| {
            let (name, notes) = (volume.name(), volume.notes().iter());
            let error = match volume.content() {
                Some(content) => error.and(format!(
                    "  {name}: has no md superblock, but holds {content}"
                )),
                None => error.and(format!("  {name}: has no md superblock")),
            };
            notes.fold(error, |error, note| error.and(format!("  {name}: {note}")))
        })
    }
}
