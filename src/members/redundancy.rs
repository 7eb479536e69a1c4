//! Which losses an array survives. Every choice to do without a member is judged here.

use std::ops::Range;

use super::{Member, Members, PAGE, Side};
use crate::device::pieces;
use crate::layout::Location;
use crate::layout::raid10::Raid10;

#[derive(Clone, Default)]
pub(crate) struct Redundancy {
    groups: Vec<Group>,
    /// A write that reaches only some members spoils data that it did not touch.
    pub parity: bool,
}

/// Slots that hold some data between them, and how many of them it takes to read it.
#[derive(Clone, PartialEq)]
struct Group {
    side: Side,
    slots: Vec<usize>,
    needed: usize,
    /// Where the copies are, if they are not at the same offset of each slot.
    raid10: Option<Raid10>,
}

/// The places that stand in for each other at some offset, and how many of them are needed.
struct Peers {
    side: Side,
    places: Vec<Location>,
    needed: usize,
}

impl Redundancy {
    pub fn require(&mut self, side: Side, needed: usize, slots: impl IntoIterator<Item = usize>) {
        self.add(Group {
            side,
            slots: slots.into_iter().collect(),
            needed,
            raid10: None,
        });
    }

    /// Requires a copy of every chunk of a RAID10 of `slots` members.
    pub fn require_copies(&mut self, side: Side, map: Raid10, slots: usize) {
        for chunk in 0..slots as u64 {
            self.add(Group {
                side,
                slots: map.copies(chunk * map.chunk()).map(|c| c.member).collect(),
                needed: 1,
                raid10: Some(map),
            });
        }
    }

    fn add(&mut self, group: Group) {
        if !self.groups.contains(&group) {
            self.groups.push(group);
        }
    }

    /// Whether all data can be read from the slots that are `present`.
    pub fn survives(&self, present: impl Fn(usize) -> bool) -> bool {
        self.survives_on(|_, slot| present(slot))
    }

    /// The same, where a slot may hold only one side of a reshape.
    pub fn survives_on(&self, holds: impl Fn(Side, usize) -> bool) -> bool {
        self.groups.iter().all(|group| {
            let holders = group.slots.iter().filter(|&&slot| holds(group.side, slot));
            holders.count() >= group.needed
        })
    }

    /// Whether the complete array can lose anything at all.
    pub fn exists(&self) -> bool {
        self.groups
            .iter()
            .any(|group| group.slots.len() > group.needed)
    }

    /// Whether two sets of members could each run without the other.
    pub fn can_split(&self) -> bool {
        self.groups
            .iter()
            .all(|group| group.slots.len() >= 2 * group.needed)
    }
}

impl Group {
    /// The peers of `range` of a slot's data area, with the length over which they stay the same.
    fn peers(&self, slot: usize, range: Range<u64>) -> impl Iterator<Item = (Peers, u64)> {
        let unit = self.raid10.map_or(1 << 63, |map| map.chunk());
        pieces(range, unit).filter_map(move |run| {
            let at = |member| Location {
                member,
                offset: run.start,
            };
            let places = match &self.raid10 {
                Some(map) => map.copies(map.array_offset(at(slot))?).collect(),
                None => self.slots.iter().copied().map(at).collect(),
            };
            let Group { side, needed, .. } = *self;
            Some((
                Peers {
                    side,
                    places,
                    needed,
                },
                run.end - run.start,
            ))
        })
    }
}

/// Why the array cannot do without some members.
pub(crate) enum Need<'a> {
    /// Too few whole members would be left.
    Everywhere,
    /// Another member lacks this range of its device.
    For(&'a Member, Range<u64>),
}

impl Members {
    /// Whether enough whole members are left without those that are `gone`.
    pub(super) fn survives_without(&self, gone: impl Fn(&Member) -> bool) -> bool {
        self.redundancy.survives(|slot| {
            self.slots[slot]
                .occupants()
                .any(|other| !gone(other) && other.is_complete())
        })
    }

    /// `None` if all that can be read now can be read without the members that are `gone`.
    /// `unwritten` is from [`unwritten`](Self::unwritten).
    pub(super) fn need_given<'a>(
        &'a self,
        gone: &dyn Fn(&Member) -> bool,
        unwritten: &[(&Member, Range<u64>)],
    ) -> Option<Need<'a>> {
        let loses_whole = self.active().any(|m| gone(m) && m.is_complete());
        if loses_whole && !self.survives_without(gone) {
            return Some(Need::Everywhere);
        }
        // Elsewhere the whole members are enough.
        for member in self.active().filter(|member| !gone(member)) {
            let slot = self.slot_of(member)?;
            let waiting = unwritten.iter().filter(|(other, _)| other.id == member.id);
            let mut gaps = member.bad_blocks();
            gaps.extend(waiting.map(|(_, range)| range.clone()));
            let groups = self.redundancy.groups.iter();
            for group in groups.filter(|group| group.slots.contains(&slot)) {
                let size = member.superblock.lock().component_size;
                let (start, page) = (member.data_offset(group.side), PAGE as u64);
                for gap in &gaps {
                    let end = gap.end.saturating_sub(start).next_multiple_of(page);
                    let end = end.min(size);
                    let range = (gap.start.saturating_sub(start) / page * page).min(end)..end;
                    let mut runs = group.peers(slot, range);
                    if runs.any(|(peers, len)| self.is_lost(&peers, 0..len, gone, unwritten)) {
                        return Some(Need::For(member, gap.clone()));
                    }
                }
            }
        }
        None
    }

    /// `None` if all that can be read now can be read without the members that are `gone`.
    pub fn need_of(&self, gone: impl Fn(&Member) -> bool) -> Option<Need<'_>> {
        self.need_given(&gone, &self.unwritten())
    }

    /// What waits for space. A crash would take it, so it counts as no copy.
    pub(super) fn unwritten(&self) -> Vec<(&Member, Range<u64>)> {
        let members = self.active().filter(|_| self.has_backlog());
        let ranges = members.flat_map(|member| {
            let ranges = self.backlog_of(member, 0..u64::MAX).into_iter();
            ranges.map(|range| (&**member, range))
        });
        ranges.collect()
    }

    /// Whether a page of `part`, which counts from each place, needs a member that is `gone`.
    fn is_lost(
        &self,
        peers: &Peers,
        part: Range<u64>,
        gone: &dyn Fn(&Member) -> bool,
        unwritten: &[(&Member, Range<u64>)],
    ) -> bool {
        let (mut left, mut is_held) = (0, false);
        for place in &peers.places {
            let range = place.offset + part.start..place.offset + part.end;
            let occupants = || self.slots[place.member].occupants();
            let supplies = |member: &Member| {
                let on_device = member.on_device(peers.side, &range);
                member.can_read(peers.side, &range)
                    && !unwritten.iter().any(|(other, waiting)| {
                        other.id == member.id
                            && waiting.start < on_device.end
                            && on_device.start < waiting.end
                    })
            };
            let stays = occupants().any(|member| !gone(member) && supplies(member));
            left += usize::from(stays);
            is_held |=
                !stays && occupants().any(|m| gone(m) && m.can_read_some(peers.side, &range));
        }
        if left >= peers.needed || !is_held {
            return false;
        }
        let middle = part.start + ((part.end - part.start) / 2).next_multiple_of(PAGE as u64);
        middle >= part.end
            || self.is_lost(peers, part.start..middle, gone, unwritten)
            || self.is_lost(peers, middle..part.end, gone, unwritten)
    }
}

impl Member {
    /// Whether this can be read wherever `other`, which shares its slot, can. `other` is tried,
    /// as a block that gives errors is not always in its log.
    pub(super) fn has_all_of(&self, other: &Member) -> bool {
        let start = self.data_offset(Side::Only);
        let size = self.superblock.lock().component_size;
        let is_listed = |range: &Range<u64>| other.can_read_some(Side::Only, range);
        let is_readable = |page: Range<u64>| {
            let into = &mut [0; PAGE][..(page.end - page.start) as usize];
            let offset = other.on_device(Side::Only, &page).start;
            is_listed(&page) && other.device().read_at(into, offset).is_ok()
        };
        self.bad_blocks().into_iter().all(|bad| {
            let range = bad.start.saturating_sub(start)..bad.end.saturating_sub(start).min(size);
            !is_listed(&range) || !pieces(range, PAGE as u64).any(is_readable)
        })
    }
}
