//! Watching a long job, and cancelling it.

use std::fmt;
use std::ops::ControlFlow;

use crate::array::{ErrorKind, SyncAction};
use crate::members::Result;

/// How far a job has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes that are behind it.
    pub done: u64,
    /// The bytes that it covers; 0 if that is not known.
    pub total: u64,
    /// The sync that a scrub is waiting for. `done` starts anew with each.
    pub sync: Option<SyncAction>,
}

/// Whoever wants to hear of progress.
#[derive(Default)]
pub(super) struct Observer<'a>(Option<Box<dyn FnMut(Progress) -> ControlFlow<()> + 'a>>);

impl<'a> Observer<'a> {
    pub fn new(observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        Self(Some(Box::new(observe)))
    }

    /// Fails if the job is cancelled.
    pub fn tell(&mut self, done: u64, total: u64, sync: Option<SyncAction>) -> Result<()> {
        let progress = Progress { done, total, sync };
        match self.0.as_mut().map(|observe| observe(progress)) {
            Some(ControlFlow::Break(())) => Err(ErrorKind::Interrupted.because("interrupted")),
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Observer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
