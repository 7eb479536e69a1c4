//! From an array's members to a source of its bytes.

use std::sync::Arc;

use super::read::{
    Copies, Grade, Joined, Marked, ParityArray, Raid10Array, Shared, Slice, View, Zoned, missing,
};
use super::volume::{Condition, Facts, Volume, VolumeKind};
use crate::array::{Create, Error, ErrorKind, Holder, Part, Runtime, Shape, Stored};
use crate::device::{Device, RangeSet};
use crate::members::ManualClock;

/// The data area of `holder`, whose device `view` is, for one shape of the array.
fn data_of(holder: &Holder, view: &View, area: usize, fresher: usize) -> Shared {
    let (name, area) = (&view.name, &holder.areas[area]);
    let mark = |source, ranges: &[_], grade, cause: &str| {
        Marked::over(source, ranges.to_vec(), grade, format!("{name}: {cause}"))
    };
    let (source, lost) = (Arc::clone(&view.source), Grade::LOST);
    let source = mark(source, &holder.bad_blocks, lost, "lists a bad block there");
    let unbuilt = area.end..u64::MAX;
    let source = mark(source, &[unbuilt], lost, "was not rebuilt so far");
    let data = Slice::of(source, view.size, name, area.start);
    let all = Vec::from_iter(holder.is_stale.then_some(0..u64::MAX));
    let data = mark(data, &all, Grade::SECOND_CHOICE, "has left the array");
    mark(data, &holder.missed, Grade::stale(fresher), "is stale")
}

/// What each slot has of `part`, and the name of its best holder.
fn slots_of(stored: &Stored, part: &Part, views: &[View]) -> (Vec<Shared>, Vec<String>) {
    let mut slots: Vec<(Vec<Shared>, String)> = vec![Default::default(); stored.slots];
    let mut fresher = 0;
    for holder in &stored.holders {
        if let Some(view) = views.iter().find(|it| it.identity() == holder.identity) {
            let (copies, name) = &mut slots[holder.slot];
            if copies.is_empty() {
                name.clone_from(&view.name);
            }
            copies.push(data_of(holder, view, part.area, fresher));
            fresher += usize::from(holder.is_stale);
        }
    }
    let best = |(slot, (mut copies, name)): (usize, (Vec<Shared>, String))| match copies.len() {
        0 => (missing(format!("slot {slot} has no member")), name),
        1 => (copies.remove(0), name),
        _ => (Arc::new(Copies(copies)) as Shared, name),
    };
    slots.into_iter().enumerate().map(best).collect()
}

/// The array that `stored` describes, on the devices that `views` are.
pub(super) fn array_source(mut stored: Stored, views: &[View]) -> Shared {
    let mut parts = Vec::new();
    for part in std::mem::take(&mut stored.parts) {
        let (mut slots, names) = slots_of(&stored, &part, views);
        let source: Shared = match part.shape {
            Shape::Zones(zones) => Arc::new(Zoned {
                zones,
                members: slots,
            }),
            Shape::Mirror => Arc::new(Copies(slots)),
            Shape::Raid10(map) => Arc::new(Raid10Array { map, slots }),
            Shape::Parity(geometry) => {
                let mut unsynced = RangeSet::default();
                for range in &stored.unsynced {
                    unsynced.insert(range.clone());
                }
                slots.truncate(geometry.members());
                Arc::new(ParityArray {
                    geometry,
                    slots,
                    names,
                    unsynced,
                })
            }
        };
        let from_start = Slice::of(source, part.range.end, "the array", part.range.start);
        parts.push((part.range, from_start));
    }
    let cause = "the array's state leaves it in doubt".to_owned();
    Marked::over(
        Arc::new(Joined(parts)),
        stored.at_risk,
        Grade::AT_RISK,
        cause,
    )
}

impl Volume {
    /// The array that `plan`, from [`Array::build`](crate::array::Array::build), makes of
    /// `members`: one for each slot in order, and `None` for a gap. No superblock is read.
    ///
    /// # Errors
    ///
    /// If the plan makes no sense, or does not fit the members.
    pub fn build(plan: Create, members: Vec<Option<Self>>) -> Result<Self, Error> {
        if plan.has_superblocks() {
            let reason = "a rescue takes a plan from Array::build, not from Array::create";
            return Err(ErrorKind::InvalidArgument.because(reason));
        }
        let present: Vec<_> = members.iter().flatten().cloned().collect();
        for (index, member) in present.iter().enumerate() {
            if present[..index].contains(member) {
                let error = ErrorKind::InvalidArgument.because("is given twice");
                return Err(error.on(&member.name()));
            }
        }
        // A gap is a device that has nothing, so that the rest is read even if there are too many.
        let size = present.iter().map(|it| it.0.view.size).min().unwrap_or(0);
        let needed = plan.member_size().unwrap_or(0);
        let view = |(slot, member): (usize, &Option<Self>)| match member {
            // One that was cut short is used as far as it goes, if the plan states a size.
            Some(Self(facts)) => {
                let own = &facts.view;
                View::new(own.slice(0), own.name.clone(), needed.max(own.size))
            }
            None => {
                let source = missing(format!("slot {slot} has no member"));
                View::new(source, "missing".to_owned(), size.max(needed))
            }
        };
        let views: Vec<_> = members.iter().enumerate().map(view).collect();
        let array = plan
            .members(views.clone())
            .assume_clean(true)
            .read_only(true)
            .runtime(Runtime::manual(ManualClock::default()))
            .start()?;
        let (stored, status) = (array.stored()?, array.status()?);
        let size = stored.size();
        let view = View::new(array_source(stored, &views), "the array".to_owned(), size);
        let mut facts = Facts::new(VolumeKind::Array, view, present);
        let (level, slots, present) = (status.level, members.len(), facts.parents.len());
        facts.description = format!("{level}, {present} of {slots} members");
        if present < slots || facts.parents.iter().any(|it| it.0.view.size < needed) {
            facts.condition = facts.condition.max(Condition::Damaged);
        }
        let order = status.members.iter().map(|it| (&it.name, it.data_offset));
        let order: Vec<_> = order.collect();
        let (layout, chunk) = (status.layout.number(), status.chunk);
        facts.version = format!("{level} {layout} {chunk} {order:?}");
        Ok(Self::new(facts))
    }
}
