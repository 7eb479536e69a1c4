//! Multipath: every member is a way to the same storage, and the first that works is used.

use std::ops::Range;

use crate::members::{Batch, Engine, ErrorKind, Member, Members, Result, Side, Urgency};

pub(crate) struct MultipathEngine {
    pub size: u64,
}

/// Tries `attempt` on each path in turn, and fails those on which it does not work.
fn on_some_path(members: &Members, mut attempt: impl FnMut(&Member) -> Result<()>) -> Result<()> {
    for path in members.active() {
        match attempt(path) {
            Ok(()) => return members.settle(),
            Err(error) if error.is_lack_of_space() => return Err(error),
            Err(error) => members.fail_on(path, error)?,
        }
    }
    Err(ErrorKind::ArrayFailed.because("no path is left"))
}

/// Runs a change on some path.
fn change(
    members: &Members,
    queue: impl for<'b> Fn(&mut Batch<'b>, &'b Member, &'b [u8]),
    bytes: &[u8],
) -> Result<()> {
    on_some_path(members, |path| {
        let mut batch = Batch::default();
        queue(&mut batch, path, bytes);
        members.write_uncontained(&mut batch);
        // Should this path fail before the flush, another has to do it.
        members.active().for_each(|path| path.mark_unflushed());
        batch.take_error("write")
    })
}

impl Engine for MultipathEngine {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        on_some_path(members, |path| {
            members.read_one(path, path.data_offset(Side::Only) + offset, into)
        })
    }

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, _: Urgency) -> Result<()> {
        change(
            members,
            |batch, path, bytes| batch.write(path, path.data_offset(Side::Only) + offset, bytes),
            bytes,
        )
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        change(
            members,
            |batch, path, _| batch.zero(path, path.on_device(Side::Only, &range), deallocate),
            &[],
        )
    }

    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        let mut batch = Batch::default();
        if let Some(path) = members.active().next() {
            batch.discard(path, path.on_device(Side::Only, &range));
        }
        members.write(&mut batch).map(drop)
    }
}
