//! Deciding whose superblock to believe, and which of the others belong to the same history.

use super::Assemble;
use super::gather::Candidate;
use crate::array::history::has_run_without;
use crate::array::running::redundancy_of;
use crate::format::{Role, Superblock};
use crate::layout::Level;
use crate::members::{ErrorKind, Record, Result};

pub(super) fn is_active(role: Role) -> bool {
    matches!(role, Role::Slot(_) | Role::Journal)
}

/// The role that `judge` gives to the device of `sb`.
fn role_given(judge: &Superblock, sb: &Superblock) -> Role {
    judge.roles.get(sb.number).copied().unwrap_or(Role::Spare)
}

/// The superblocks with the highest event count. `candidates` has them first.
fn newest(candidates: &[Candidate]) -> impl Iterator<Item = &Superblock> {
    let superblocks = candidates.iter().map(|it| &it.sb);
    superblocks.take_while(|sb| sb.events == candidates[0].sb.events)
}

/// Those of them whose place in the array none of the others denies.
fn believable(candidates: &[Candidate]) -> impl Iterator<Item = &Superblock> {
    newest(candidates).filter(|sb| {
        !is_active(sb.role()) || newest(candidates).all(|judge| is_active(role_given(judge, sb)))
    })
}

/// A save that only lets members catch up can record a takeover without raising the event count.
fn has_replaced(new: &Superblock, old: &Superblock) -> bool {
    new.metadata.records_recovery()
        && (new.events, new.role()) == (old.events, old.role())
        && matches!(new.role(), Role::Slot(_))
        && is_active(role_given(old, new))
        && !is_active(role_given(new, old))
}

/// The role that `authority` gives to the device of `sb`. `None` if that is stale.
pub(super) fn current_role(authority: &Superblock, sb: &Superblock) -> Option<Role> {
    let is_current = authority.events - sb.events <= 1;
    // 0.90 renumbers its devices, so there a number says nothing about a spare.
    let numbers_last = sb.metadata.records_recovery();
    match (sb.role(), role_given(authority, sb)) {
        (Role::Slot(own), Role::Slot(slot)) if is_current && (numbers_last || own == slot) => {
            Some(Role::Slot(slot))
        }
        (Role::Journal, Role::Journal) if is_current => Some(Role::Journal),
        (Role::Spare, Role::Slot(slot)) if is_current && numbers_last => Some(Role::Slot(slot)),
        (Role::Spare, Role::Faulty) if is_current && numbers_last => None,
        (Role::Spare, _) => Some(Role::Spare),
        _ => None,
    }
}

/// Whether each candidate has been replaced, or may be of another half, whatever its event count.
pub(super) fn left_out(
    candidates: &[Candidate],
    authority: &Superblock,
    can_split: bool,
    is_one_half: bool,
) -> Vec<bool> {
    let is_of_that_save = |sb: &&Superblock| sb.updated == authority.updated;
    let judges: Vec<_> = believable(candidates).filter(is_of_that_save).collect();
    let is_of_other_half = |sb: &Superblock| {
        let is_apart =
            is_one_half && sb.events == authority.events && sb.updated != authority.updated;
        // It may know some of the newest members by their numbers, and not others.
        let mut judges = judges.iter().chain([&authority]);
        can_split && (is_apart || judges.any(|judge| has_run_without(sb, judge)))
    };
    let is_disowned = |old: &Superblock| {
        is_of_other_half(old) || candidates.iter().any(|new| has_replaced(&new.sb, old))
    };
    let is_behind = |sb: &Superblock| {
        let roles = (sb.role(), current_role(authority, sb));
        sb.events != authority.events && matches!(roles, (Role::Slot(_), Some(Role::Slot(_))))
    };
    // Members that missed only the last save all have the time of the one before. If they differ,
    // some are of a half that has met our count, and there is no telling which.
    let superblocks = candidates.iter().map(|it| &it.sb);
    let behind = superblocks
        .clone()
        .filter(|sb| is_behind(sb) && !is_disowned(sb));
    let times: Vec<_> = behind.map(|sb| sb.updated.as_secs()).collect();
    let are_mixed = can_split && times.iter().any(|&time| time != times[0]);
    superblocks
        .map(|sb| is_disowned(sb) || (are_mixed && is_behind(sb)))
        .collect()
}

impl Assemble {
    /// The superblock to believe, and whether that took force.
    pub(super) fn authority(&self, candidates: &[Candidate]) -> Result<(Superblock, bool)> {
        let Some(first) = candidates.first() else {
            return Err(
                ErrorKind::NotEnoughMembers.because("none of the array's devices can be used")
            );
        };
        let undisputed =
            believable(candidates).min_by_key(|sb| !matches!(sb.role(), Role::Slot(_)));
        let can_split = redundancy_of(&Record::of(&first.sb))?.can_split();
        // One save gives all of its members the same time.
        let is_disputed = |sb: &Superblock| {
            let is_apart = |other: &Superblock| {
                other.updated.as_secs() != sb.updated.as_secs()
                    && matches!((sb.role(), other.role()), (Role::Slot(_), Role::Slot(_)))
            };
            can_split && newest(candidates).any(is_apart)
        };
        match undisputed {
            _ if first.sb.level == Level::Multipath => Ok((undisputed.unwrap_or(&first.sb).clone(), false)),
            Some(sb) if !is_disputed(sb) => Ok((sb.clone(), false)),
            _ if self.force => Ok((undisputed.unwrap_or(&first.sb).clone(), true)),
            _ => Err(ErrorKind::NeedsForce.because(
                "the members have each been running without the others; give only those of the half to keep",
            )),
        }
    }
}
