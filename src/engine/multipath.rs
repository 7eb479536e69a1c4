//! Multipath: every member is a way to the same storage, and the first that works is used.

use std::ops::Range;

use crate::roster::{Batch, Engine, ErrorKind, Member, Result, Roster, Side, Urgency};

pub(crate) struct MultipathEngine {
    pub size: u64,
}

/// Tries `attempt` on each path in turn, and fails those on which it does not work.
fn on_some_path(roster: &Roster, mut attempt: impl FnMut(&Member) -> Result<()>) -> Result<()> {
    for path in roster.active() {
        match attempt(path) {
            Ok(()) => return roster.settle(),
            Err(error) => roster.fail_on(path, error)?,
        }
    }
    Err(ErrorKind::ArrayFailed.because("no path is left"))
}

/// Runs a change on some path.
fn change(
    roster: &Roster,
    queue: impl for<'b> Fn(&mut Batch<'b>, &'b Member, &'b [u8]),
    bytes: &[u8],
) -> Result<()> {
    on_some_path(roster, |path| {
        let mut batch = Batch::default();
        queue(&mut batch, path, bytes);
        roster.write_uncontained(&mut batch);
        // Should this path fail before the flush, another has to do it.
        roster.active().for_each(|path| path.mark_unflushed());
        batch.take_error("write")
    })
}

impl Engine for MultipathEngine {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, roster: &Roster, into: &mut [u8], offset: u64) -> Result<()> {
        on_some_path(roster, |path| {
            roster.read_one(path, path.data_offset(Side::Only) + offset, into)
        })
    }

    fn write(&self, roster: &Roster, bytes: &[u8], offset: u64, _: Urgency) -> Result<()> {
        change(
            roster,
            |batch, path, bytes| batch.write(path, path.data_offset(Side::Only) + offset, bytes),
            bytes,
        )
    }

    fn write_zeroes(&self, roster: &Roster, range: Range<u64>, deallocate: bool) -> Result<()> {
        change(
            roster,
            |batch, path, _| batch.zero(path, path.on_device(Side::Only, &range), deallocate),
            &[],
        )
    }

    fn discard(&self, roster: &Roster, range: Range<u64>) -> Result<()> {
        let mut batch = Batch::default();
        if let Some(path) = roster.active().next() {
            batch.discard(path, path.on_device(Side::Only, &range));
        }
        roster.write(&mut batch).map(drop)
    }
}
