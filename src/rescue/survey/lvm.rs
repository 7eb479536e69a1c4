//! Making volumes of the logical volumes on some physical ones.

use std::sync::Arc;

use crate::array::{Error, ErrorKind};
use crate::device::Device;
use crate::format::lvm::{Group, Label, LogicalVolume, Segment};
use crate::layout::zones::Zones;
use crate::rescue::read::{Joined, Shared, View, Zoned, missing};
use crate::rescue::volume::{Condition, Facts, Volume, VolumeKind};

/// The newest description of a group that the device of `facts` has.
pub(super) fn group_on(facts: &mut Facts, label: &Label) -> Option<Group> {
    let (view, mut groups) = (facts.view.clone(), Vec::new());
    for text in label.texts(&|offset, into| view.fill(offset, into)) {
        match text.and_then(|text| Group::parse(&text)) {
            Ok(group) => groups.push(group),
            Err(reason) => {
                facts.note_damage(format!("some of its LVM metadata is of no use: {reason}"))
            }
        }
    }
    groups.into_iter().max_by_key(|group| group.sequence)
}

/// The first member of a striped array shows the array's label, if it has lost the superblock at
/// its end. Its bytes after the first chunk are then not the ones that LVM's text means.
pub(super) fn doubt_if_too_small(facts: &mut Facts, label: &Label) {
    if facts.place.is_some() && label.device_size > facts.view.size {
        facts.distrust(format!(
            "its LVM label is for {} bytes, so it is either cut short, or one member of an array \
             and without its superblock",
            label.device_size
        ));
    }
}

/// The one of `found` that has the UUID `id`. Of several, only an array is beyond doubt: the
/// others are then members that have lost their superblocks.
fn physical_volume<'a>(
    found: &'a [(String, Volume)],
    id: &str,
) -> Result<Option<&'a Volume>, Error> {
    let twins = found.iter().filter(|(own, _)| own == id);
    let mut twins: Vec<_> = twins.map(|(_, volume)| volume).collect();
    if twins.iter().any(|volume| volume.0.place.is_none()) {
        twins.retain(|volume| volume.0.place.is_none());
    }
    match twins[..] {
        [first, second, ..] => Err(ErrorKind::InvalidArgument.because(format!(
            "{} and {} are the same physical volume, and there is no telling which is newer; \
             give only one of them",
            first.name(),
            second.name()
        ))),
        _ => Ok(twins.pop()),
    }
}

/// A group, and the physical volumes that were found, by UUID.
pub(super) struct Layout<'a> {
    pub group: &'a Group,
    pub found: &'a [(String, Volume)],
}

impl Layout<'_> {
    pub fn facts(&self, volume: &LogicalVolume, name: String) -> Facts {
        let (mut parents, mut absent) = (Vec::new(), Vec::new());
        let segments = volume
            .segments
            .as_ref()
            .map_err(|it| Error::from(it.clone()));
        let source = segments.and_then(|segments| {
            let mut parts = Vec::<(std::ops::Range<u64>, _)>::new();
            for segment in segments {
                let start = parts.last().map_or(0, |(range, _)| range.end);
                let source = self.source(segment, &mut parents, &mut absent)?;
                parts.push((start..start + segment.size, source));
            }
            Ok(Joined(parts))
        });
        if source.is_err() || parents.is_empty() {
            let of_group = self
                .found
                .iter()
                .filter(|(id, _)| self.group.physical.contains(id));
            parents = of_group.map(|(_, volume)| volume.clone()).collect();
        }
        let view = View::new(
            missing(format!("{name} cannot be read")),
            name.clone(),
            volume.size,
        );
        let mut facts = Facts::new(VolumeKind::Logical, view, parents);
        facts.version = format!("{} {} {}", self.group.id, self.group.sequence, volume.name);
        match source {
            Ok(source) => facts.view.source = Arc::new(source),
            Err(error) => facts.refuse(Condition::Unreadable, error.on(&name)),
        }
        if let Ok(segments) = &volume.segments {
            let is_striped = segments.iter().any(|segment| segment.stripes.len() > 1);
            facts.description = if is_striped { "striped" } else { "linear" }.to_owned();
        }
        if let Some(id) = absent.first() {
            let reason = format!("its physical volume {id} was not found");
            let error = ErrorKind::NotEnoughMembers.because(reason).on(&name);
            facts.refuse(Condition::NeedsForce, error);
        }
        facts
    }

    fn source(
        &self,
        segment: &Segment,
        parents: &mut Vec<Volume>,
        absent: &mut Vec<String>,
    ) -> Result<Shared, Error> {
        let mut members = Vec::new();
        for &(index, start) in &segment.stripes {
            let id = &self.group.physical[index];
            let Some(volume) = physical_volume(self.found, id)? else {
                let id = id.escape_debug().to_string();
                members.push(missing(format!("physical volume {id} was not found")));
                absent.push(id);
                continue;
            };
            if !parents.contains(volume) {
                parents.push(volume.clone());
            }
            members.push(volume.0.view.slice(start));
        }
        if let [only] = &members[..] {
            return Ok(Arc::clone(only));
        }
        let shares = vec![segment.size / members.len() as u64; members.len()];
        let zones = Zones::striped(&shares, segment.chunk, false);
        Ok(Arc::new(Zoned { zones, members }))
    }
}
