//! What a user can do about a member's bad blocks. [`Status`](super::Status) lists them.

use std::ops::Range;

use super::{Array, Running};
use crate::members::{Error, ErrorKind, MemberId, PAGE, Result, Side, SyncAction};

impl Array {
    /// Writes each of `member`'s bad blocks anew from the other members. Those that take the write
    /// are good again. Returns the ones that are left: the write failed, or the data is not known.
    pub fn retest_bad_blocks(&self, member: MemberId) -> Result<Vec<Range<u64>>, Error> {
        self.shared.beside_io(|running| {
            running.check_changeable()?;
            let Running {
                engine, members, ..
            } = running;
            let member = members.member(member)?;
            if engine.reshape_progress().is_some() {
                return Err(ErrorKind::Busy.because("cannot retest bad blocks during a reshape"));
            }
            let (start, end) = (
                member.data_offset(Side::Only),
                engine.sync_extent(SyncAction::Recover),
            );
            for bad in member.bad_blocks() {
                let range = bad.start.saturating_sub(start)..bad.end.saturating_sub(start).min(end);
                engine.restore(members, member, range.clone())?;
                // A block can take a write, and still not give it back.
                member.device().drop_cache(bad.start, bad.end - bad.start);
                for at in (start + range.start..start + range.end).step_by(PAGE) {
                    let page = at..(at + PAGE as u64).min(start + range.end);
                    let into = &mut [0; PAGE][..(page.end - at) as usize];
                    if !member.has_bad_blocks_in(page.clone())
                        && let Err(error) = members.read_one(member, at, into)
                    {
                        members.note_unreadable_block(member, page, error)?;
                    }
                }
            }
            members.flush().map(|()| member.bad_blocks())
        })
    }

    /// Empties `member`'s bad-block log, and writes nothing else.
    ///
    /// What those blocks hold is then returned as data, **right or wrong**, until a repair or a
    /// write replaces it. Try [`retest_bad_blocks`](Self::retest_bad_blocks) first.
    pub fn clear_bad_blocks(&self, member: MemberId) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_changeable()?;
            let (members, member) = (&running.members, running.members.member(member)?);
            member
                .bad_blocks()
                .into_iter()
                .for_each(|range| members.forget_bad_blocks(member, range));
            members.settle()
        })
    }
}
