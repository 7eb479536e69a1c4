//! Where an array keeps its bytes, for a reader that chooses among the members itself.

use std::ops::Range;

use super::running::{copies_of, geometry_of, zones_of};
use super::{Array, Running};
use crate::device::Identity;
use crate::engine::Copies;
use crate::engine::reshape::{Raid10Plan, ReshapePlan};
use crate::layout::raid10::Raid10;
use crate::layout::zones::Zones;
use crate::layout::{Geometry, Level};
use crate::members::{Member, Members, Result, Side};

pub(crate) struct Stored {
    /// End to end. There are two only during a reshape.
    pub parts: Vec<Part>,
    pub slots: usize,
    /// Every device that holds, or once held, data of a slot. The best come first.
    pub holders: Vec<Holder>,
    /// What may be wrong in the array, whichever member it is read from.
    pub at_risk: Vec<Range<u64>>,
    /// Where parity and copies may not match the data, in the address space of resync.
    pub unsynced: Vec<Range<u64>>,
}

/// A range of the array that has one shape.
pub(crate) struct Part {
    pub range: Range<u64>,
    pub shape: Shape,
    /// Which of each holder's `areas` it is in.
    pub area: usize,
}

pub(crate) enum Shape {
    Zones(Zones),
    /// Each member holds all of it.
    Mirror,
    Raid10(Raid10),
    Parity(Geometry),
}

pub(crate) struct Holder {
    pub identity: Option<Identity>,
    pub slot: usize,
    /// What it holds of the old shape and of the new one, as bytes of its device.
    pub areas: [Range<u64>; 2],
    /// As bytes of its device.
    pub bad_blocks: Vec<Range<u64>>,
    /// It has left the array.
    pub is_stale: bool,
    /// Where in its data it may have missed writes since.
    pub missed: Vec<Range<u64>>,
}

impl Holder {
    pub(super) fn of(member: &Member, slot: usize) -> Self {
        let area = |side, valid: u64| {
            let start = member.data_offset(side);
            start..start.saturating_add(valid)
        };
        let rebuilt = member.recovered();
        // During a reshape, a rebuild counts in the new shape alone.
        let old = rebuilt.map_or(u64::MAX, |_| 0);
        let new = rebuilt.unwrap_or(u64::MAX);
        Self {
            identity: member.device().identity(),
            slot,
            areas: [area(Side::Old, old), area(Side::New, new)],
            bad_blocks: member.bad_blocks(),
            is_stale: false,
            missed: Vec::new(),
        }
    }
}

impl Stored {
    /// `zones` stands in for those of a linear array or a RAID0 that lacks members.
    pub(super) fn of(members: &Members, zones: Option<Zones>) -> Result<Self> {
        let record = members.record.lock().clone();
        let part = |range, shape, area| Part { range, shape, area };
        let size_of =
            |geometry: &Geometry, used: u64| used / geometry.chunk() * geometry.stripe_data_len();
        let halves = |old, new, size: u64| {
            let reshape = record.reshape;
            let position = reshape.map_or(0, |reshape| reshape.position).min(size);
            let mut sides = [(new, 1), (old, 0)];
            sides.rotate_left(reshape.is_some_and(|reshape| reshape.backwards).into());
            let sides = sides.into_iter().zip([0..position, position..size]);
            sides
                .map(|((shape, area), range)| part(range, shape, area))
                .collect()
        };
        let mut parts = match (ReshapePlan::of(members, &record)?, record.level) {
            (Some((plan, _)), _) => {
                let used = plan.component_size;
                let size = size_of(&plan.old, used).min(size_of(&plan.new, used));
                halves(Shape::Parity(plan.old), Shape::Parity(plan.new), size)
            }
            _ if let Some(plan) = Raid10Plan::of(&record)? => halves(
                Shape::Raid10(plan.old),
                Shape::Raid10(plan.new),
                plan.size(),
            ),
            (_, Level::Linear | Level::Raid0) => {
                let zones = zones.map_or_else(|| zones_of(members, &record), Ok)?;
                vec![part(0..zones.size(), Shape::Zones(zones), 1)]
            }
            (_, Level::Raid4 | Level::Raid5 | Level::Raid6) => {
                let geometry = geometry_of(&record)?;
                let size = size_of(&geometry, record.component_size);
                vec![part(0..size, Shape::Parity(geometry), 1)]
            }
            _ => vec![match copies_of(&record)? {
                Copies::Chunked(map) => part(0..map.size(), Shape::Raid10(map), 1),
                Copies::Whole { size, .. } => part(0..size, Shape::Mirror, 1),
            }],
        };
        parts.retain(|part| !part.range.is_empty());
        let slots = members.slots.iter().enumerate();
        let holders = slots.flat_map(|(index, slot)| {
            let working = slot.occupants().filter(|member| !member.is_faulty());
            working.map(move |member| Holder::of(member, index))
        });
        Ok(Self {
            parts,
            slots: members.slots.len(),
            holders: holders.collect(),
            at_risk: Vec::new(),
            unsynced: members.unsynced(),
        })
    }

    pub(super) fn of_running(running: &Running) -> Result<Self> {
        Ok(Self {
            at_risk: running.at_risk.clone(),
            ..Self::of(&running.members, None)?
        })
    }

    pub fn size(&self) -> u64 {
        self.parts.last().map_or(0, |part| part.range.end)
    }
}

impl Array {
    pub(crate) fn stored(&self) -> Result<Stored> {
        self.shared.beside_io(Stored::of_running)
    }
}
