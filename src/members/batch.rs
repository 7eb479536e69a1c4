//! Member I/Os that go out together.

use std::io;
use std::ops::Range;

use smallvec::SmallVec;

use super::{Error, Member, Result};
use crate::device::{Op, Request};

/// Offsets count from the start of each device.
#[derive(Default)]
pub(crate) struct Batch<'a> {
    pub(super) requests: SmallVec<[Request<'a>; Batch::INLINE]>,
    pub(super) members: SmallVec<[&'a Member; Batch::INLINE]>,
}

impl Batch<'_> {
    /// A batch of up to this many requests allocates nothing.
    pub const INLINE: usize = 32;
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn push(&mut self, member: &'a Member, offset: u64, op: Op<'a>) {
        self.requests.push(Request::new(&member.port, offset, op));
        self.members.push(member);
    }

    #[inline]
    pub fn read(&mut self, member: &'a Member, offset: u64, into: &'a mut [u8]) {
        self.push(member, offset, Op::Read(into));
    }

    #[inline]
    pub fn write(&mut self, member: &'a Member, offset: u64, bytes: &'a [u8]) {
        self.push(member, offset, Op::Write(bytes));
    }

    pub fn zero(&mut self, member: &'a Member, range: Range<u64>, deallocate: bool) {
        self.erase(
            member,
            range.start,
            Op::Zero {
                len: range.end - range.start,
                deallocate,
            },
        );
    }

    pub fn discard(&mut self, member: &'a Member, range: Range<u64>) {
        self.erase(
            member,
            range.start,
            Op::Discard {
                len: range.end - range.start,
            },
        );
    }

    /// Chunk after chunk of one member becomes one request. A batch holds one kind of erasure.
    fn erase(&mut self, member: &'a Member, offset: u64, op: Op<'a>) {
        let (Op::Zero { len: more, .. } | Op::Discard { len: more }) = op else {
            return self.push(member, offset, op);
        };
        for (other, request) in self.members.iter().zip(&mut self.requests).rev() {
            if let Op::Zero { len, .. } | Op::Discard { len } = &mut request.op
                && other.id == member.id
                && request.offset + *len == offset
            {
                *len += more;
                return;
            }
        }
        self.push(member, offset, op);
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The bytes that the batch transfers.
    #[inline]
    pub fn bytes(&self) -> u64 {
        let transferred = self.requests.iter().map(|request| match &request.op {
            Op::Read(bytes) => bytes.len(),
            Op::Write(bytes) => bytes.len(),
            Op::WriteVectored(parts) => parts.iter().map(|part| part.len()).sum(),
            _ => 0,
        });
        transferred.sum::<usize>() as u64
    }

    /// After a run: the error of the first request that failed.
    pub fn take_error(&mut self, doing: &str) -> Result<()> {
        self.members
            .iter()
            .zip(&mut self.requests)
            .try_for_each(|(member, request)| {
                let outcome = std::mem::replace(&mut request.result, Ok(()));
                let doing = format_args!("{doing} at byte {}", request.offset);
                outcome.map_err(|cause| Error::io(&member.name, doing, cause))
            })
    }

    /// After a run: the position, member and error of each request that failed.
    pub fn failures(&self) -> impl Iterator<Item = (usize, &'a Member, &io::Error)> {
        let outcomes = self.members.iter().zip(&self.requests).enumerate();
        outcomes.filter_map(|(index, (&member, request))| {
            Some((index, member, request.result.as_ref().err()?))
        })
    }
}
