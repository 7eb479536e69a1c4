//! The faulty level: one member, with errors put into the array's I/O on purpose.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::device::{Device, FaultyDevice};
use crate::layout::Layout;
use crate::members::{
    Engine, Error, ErrorKind, Member, Members, Result, Side, Urgency, write_zero_bytes,
};

pub(crate) struct FaultyEngine {
    member: Arc<Member>,
    /// Over the member's device. Its metadata is written past this, and has no faults.
    device: FaultyDevice,
    size: u64,
}

impl FaultyEngine {
    pub fn new(member: Arc<Member>, size: u64, layout: Layout) -> Result<Self> {
        let engine = Self {
            device: FaultyDevice::new(member.device().clone()),
            member,
            size,
        };
        engine.inject(layout).map(|()| engine)
    }

    fn at(&self, offset: u64) -> u64 {
        self.member.data_offset(Side::Only) + offset
    }

    fn named(&self, doing: &str, outcome: io::Result<()>) -> Result<()> {
        outcome.map_err(|cause| Error::io(&self.member.name, doing, cause))
    }
}

impl Engine for FaultyEngine {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, _: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        self.named("read", self.device.read_at(into, self.at(offset)))
    }

    fn write(&self, _: &Members, bytes: &[u8], offset: u64, _: Urgency) -> Result<()> {
        let outcome = self.device.write_at(bytes, self.at(offset));
        self.member.mark_unflushed();
        self.named("write", outcome)
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, _deallocate: bool) -> Result<()> {
        write_zero_bytes(self, members, range)
    }

    fn discard(&self, _: &Members, range: Range<u64>) -> Result<()> {
        self.named(
            "discard",
            self.device
                .discard(self.at(range.start), range.end - range.start),
        )
    }

    fn inject(&self, layout: Layout) -> Result<()> {
        let outcome = self.device.apply_layout(layout);
        outcome.map_err(|cause| ErrorKind::InvalidArgument.because(cause.to_string()))
    }
}
