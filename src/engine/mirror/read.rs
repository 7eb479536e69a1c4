//! Choosing a copy to read, and falling back on the others.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::{MirrorEngine, pages, span};
use crate::members::{Batch, Member, Members, Result, Trust};

pub(super) struct Balancer(Box<[CachePadded<Load>]>);

#[derive(Default)]
struct Load {
    pending: AtomicUsize,
    /// Where the latest read of the slot ended.
    head: AtomicU64,
}

impl Balancer {
    pub fn new(slots: usize) -> Self {
        Self((0..slots).map(|_| CachePadded::default()).collect())
    }
}

/// A copy that is being read, and counts towards its slot's load until dropped.
pub(super) struct Choice<'m, 'e> {
    pub member: &'m Member,
    /// On the device.
    pub offset: u64,
    load: &'e Load,
}

impl Drop for Choice<'_, '_> {
    fn drop(&mut self) {
        self.load.pending.fetch_sub(1, Relaxed);
    }
}

impl MirrorEngine {
    /// Prefers a near copy, on the least busy member, whose head is closest.
    pub(super) fn choose<'m>(
        &self,
        members: &'m Members,
        run: &Range<u64>,
    ) -> Option<Choice<'m, '_>> {
        // Where copies may differ, reads keep to the one that resync will keep.
        let is_free = members.trust(run.clone()) == Trust::Synced;
        let len = run.end - run.start;
        let copies = self.copies.of(run.start).enumerate();
        let readable = copies.filter_map(|(index, copy)| {
            Some((
                index,
                copy,
                members.slots[copy.member].reader(self.side, &span(copy, len))?,
            ))
        });
        let (_, copy, member) = readable.min_by_key(|&(index, copy, member)| {
            let load = &self.balancer.0[copy.member];
            let distance = load.head.load(Relaxed).abs_diff(copy.offset);
            let is_far = index >= self.copies.near();
            is_free.then(|| {
                (
                    member.is_write_mostly(),
                    is_far,
                    load.pending.load(Relaxed),
                    distance,
                )
            })
        })?;
        let load = &self.balancer.0[copy.member];
        load.pending.fetch_add(1, Relaxed);
        load.head.store(copy.offset + len, Relaxed);
        Some(Choice {
            member,
            offset: member.data_offset(self.side) + copy.offset,
            load,
        })
    }

    #[inline(always)]
    pub(super) fn read_range(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        let mut done = 0;
        while done < into.len() {
            let (rest, offset) = (&mut into[done..], offset + done as u64);
            let (len, is_read) = self.read_batch(members, rest, offset)?;
            if !is_read {
                let range = offset..offset + len as u64;
                let _lock = self.locks.exclusive(range.clone());
                self.behind.drain(self, members)?;
                for page in pages(range) {
                    let into =
                        &mut rest[(page.start - offset) as usize..(page.end - offset) as usize];
                    self.salvage(members, &page, into)?;
                }
            }
            done += len;
        }
        Ok(())
    }

    /// Takes on as much as one batch holds. Returns how much that was, and whether it is read.
    #[inline(always)]
    fn read_batch(
        &self,
        members: &Members,
        mut into: &mut [u8],
        offset: u64,
    ) -> Result<(usize, bool)> {
        let (mut batch, mut len) = (Batch::default(), 0);
        let mut choices: SmallVec<[Choice<'_, '_>; Batch::INLINE]> = SmallVec::new();
        for run in self
            .copies
            .runs(offset..offset + into.len() as u64)
            .take(Batch::INLINE)
        {
            let (these, rest) = into.split_at_mut((run.end - run.start) as usize);
            let Some(choice) = self.choose(members, &run) else {
                if batch.is_empty() {
                    return Ok((these.len(), false));
                }
                break;
            };
            if choice.member.is_write_mostly() {
                self.behind.drain(self, members)?;
            }
            len += these.len();
            batch.read(choice.member, choice.offset, these);
            choices.push(choice);
            into = rest;
        }
        Ok((len, members.read(&mut batch)))
    }

    /// Reads a page, or part of one, from any copy, and mends those that fail. It is locked.
    pub(super) fn salvage(
        &self,
        members: &Members,
        page: &Range<u64>,
        into: &mut [u8],
    ) -> Result<()> {
        let (mut known, mut failed) = (false, Vec::new());
        let mut other = vec![0; into.len()];
        // All are tried, as the one that sent us here may not be the first.
        for (member, offset) in self.readers(members, page) {
            match members.read_one(member, offset, if known { &mut other } else { &mut *into }) {
                Ok(()) => known = true,
                Err(_) => failed.push((member, offset)),
            }
        }
        if !known {
            return Err(self.data_lost(members, page));
        }
        for (member, offset) in failed {
            if let Err(error) = members.correct(member, offset, into) {
                log::warn!("{error}");
            }
        }
        Ok(())
    }
}
