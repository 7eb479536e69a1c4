//! Linear and RAID0: each byte is in one place, and an error there is the array's error.

use std::ops::Range;

use crate::layout::zones::Zones;
use crate::members::{Batch, Engine, Error, ErrorKind, Member, Members, Result, Side, Urgency};

pub(crate) struct ConcatEngine(pub Zones);

#[inline]
fn holder<'a>(members: &'a Members, slot: usize, run: &Range<u64>) -> Result<&'a Member> {
    let reader = members.slots[slot].reader(Side::Only, run);
    reader.ok_or_else(|| bad_block(members, slot, run))
}

#[cold]
fn bad_block(members: &Members, slot: usize, run: &Range<u64>) -> Error {
    ErrorKind::DataLost
        .because(format!("has a bad block in bytes {run:?} of its data"))
        .on(&members.name_slot(slot))
}

impl ConcatEngine {
    /// The member and device range that hold the start of `range`.
    #[inline]
    fn first_run<'a>(
        &self,
        members: &'a Members,
        range: &Range<u64>,
    ) -> Result<(&'a Member, Range<u64>)> {
        let (place, len) = self.0.locate(range.start);
        let run = place.offset..place.offset + len.min(range.end - range.start);
        let member = holder(members, place.member, &run)?;
        Ok((member, member.on_device(Side::Only, &run)))
    }

    /// However long `range` is, each member gets one request for each zone.
    fn erase<'a>(
        &self,
        members: &'a Members,
        range: &Range<u64>,
        queue: impl Fn(&mut Batch<'a>, &'a Member, Range<u64>),
    ) -> Result<()> {
        let mut batch = Batch::default();
        for (slot, span) in self.0.spans(range) {
            let member = holder(members, slot, &span)?;
            queue(&mut batch, member, member.on_device(Side::Only, &span));
        }
        members.write(&mut batch).map(drop)
    }

    /// Has `queue` put each run of `range` into a batch, and `run` send each batch.
    #[inline(always)]
    fn in_batches<'a>(
        &self,
        members: &'a Members,
        mut range: Range<u64>,
        mut queue: impl FnMut(&mut Batch<'a>, &'a Member, Range<u64>),
        run: impl Fn(&mut Batch<'a>) -> Result<()>,
    ) -> Result<()> {
        while !range.is_empty() {
            let mut batch = Batch::default();
            while !range.is_empty() && batch.len() < Batch::INLINE.max(members.slots.len() + 1) {
                let (member, on_device) = self.first_run(members, &range)?;
                range.start += on_device.end - on_device.start;
                queue(&mut batch, member, on_device);
            }
            run(&mut batch)?;
        }
        Ok(())
    }
}

impl Engine for ConcatEngine {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&self, members: &Members, mut into: &mut [u8], offset: u64) -> Result<()> {
        let range = offset..offset + into.len() as u64;
        self.in_batches(
            members,
            range,
            |batch, member, run| {
                let (these, rest) =
                    std::mem::take(&mut into).split_at_mut((run.end - run.start) as usize);
                batch.read(member, run.start, these);
                into = rest;
            },
            |batch| {
                if members.read(batch) {
                    Ok(())
                } else {
                    batch.take_error("read")
                }
            },
        )
    }

    fn write(&self, members: &Members, mut bytes: &[u8], offset: u64, _: Urgency) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.in_batches(
            members,
            range,
            |batch, member, run| {
                let (these, rest) = bytes.split_at((run.end - run.start) as usize);
                batch.write(member, run.start, these);
                bytes = rest;
            },
            |batch| members.write(batch).map(drop),
        )
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        self.erase(members, &range, |batch, member, run| {
            batch.zero(member, run, deallocate)
        })
    }

    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        self.erase(members, &range, Batch::discard)
    }

    fn source<'a>(&self, members: &'a Members, range: Range<u64>) -> Option<(&'a Member, u64)> {
        let (member, run) = self.first_run(members, &range).ok()?;
        (run.end - run.start == range.end - range.start).then_some((member, run.start))
    }
}
