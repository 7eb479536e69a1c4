//! What an inference returns.

use std::fmt;
use std::ops::Range;

use crate::array::{Array, Error, ErrorKind};
use crate::layout::{Layout, Level};
use crate::rescue::volume::Volume;

/// How an [`Inference`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// One geometry fits, and no other comes close.
    Found,
    /// The disks belong together, but the evidence does not settle how.
    Undecided,
    /// Nothing shows that the disks belong together.
    NoArray,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Found => "found",
            Self::Undecided => "undecided",
            Self::NoArray => "no array found",
        })
    }
}

/// A geometry, with its members in order.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The level.
    pub level: Level,
    /// The layout, where the level has any.
    pub layout: Option<Layout>,
    /// The chunk size in bytes, where the level has chunks.
    pub chunk: Option<u64>,
    /// Where the data starts on each member, in bytes.
    pub data_offset: u64,
    /// The bytes of each member that are used, unless that is all that follow the data offset.
    pub component_size: Option<u64>,
    /// One for each slot, and `None` for a gap.
    pub members: Vec<Option<Volume>>,
}

impl Candidate {
    /// The array that this geometry makes, whether or not it is the right one.
    ///
    /// # Errors
    ///
    /// Those of [`Volume::build`].
    pub fn volume(&self) -> Result<Volume, Error> {
        let mut plan = Array::build(self.level).data_offset(self.data_offset);
        plan = self
            .layout
            .into_iter()
            .fold(plan, |plan, it| plan.layout(it));
        plan = self.chunk.into_iter().fold(plan, |plan, it| plan.chunk(it));
        plan = self
            .component_size
            .into_iter()
            .fold(plan, |plan, it| plan.component_size(it));
        Volume::build(plan, self.members.clone())
    }
}

/// What [`Infer`](super::Infer) has worked out. The texts are for people, and may change.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inference {
    /// Whether the geometry is settled.
    pub verdict: Verdict,
    /// The geometry if it was found, and else up to twelve that may be right, the best first.
    pub candidates: Vec<Candidate>,
    /// What is known, and how.
    pub evidence: Vec<String>,
    /// What stands in the way of an answer.
    pub unknown: Vec<String>,
    /// The disks that the first candidate does not use, each with the reason.
    pub left_out: Vec<(Volume, String)>,
    /// Bytes of the first candidate's array that may be wrong although its geometry is right: md
    /// metadata was written over them, the members disagree there, or they are not what the file
    /// system says and no redundancy vouches for them.
    pub doubtful: Vec<Range<u64>>,
}

impl Inference {
    /// The array that was found. See [`doubtful`](Self::doubtful) before you rely on every byte.
    ///
    /// # Errors
    ///
    /// [`NotEnoughMembers`](ErrorKind::NotEnoughMembers) if there is no array, and
    /// [`InvalidArgument`](ErrorKind::InvalidArgument) if its geometry is undecided.
    pub fn volume(&self) -> Result<Volume, Error> {
        let error = match (self.verdict, &self.candidates[..]) {
            (Verdict::Found, [found]) => return found.volume(),
            (Verdict::NoArray, _) => ErrorKind::NotEnoughMembers.because("no array found"),
            _ => ErrorKind::InvalidArgument.because("the geometry is undecided"),
        };
        Err(self
            .unknown
            .iter()
            .fold(error, |error, it| error.and(format_args!("  {it}"))))
    }
}
