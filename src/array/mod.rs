//! Linux md arrays in user space.
//!
//! An [`Array`] is [created](Array::create), [assembled](Array::assemble) from members that have
//! superblocks, or [built](Array::build) from members that have none. From then on any number of
//! threads can read and write it, while it fails, rebuilds, checks and reshapes its members.
//!
//! ```
//! use raidkit::array::Array;
//! use raidkit::device::MemoryDevice;
//! use raidkit::layout::Level;
//!
//! let disks: Vec<_> = (0..5).map(|_| MemoryDevice::new(16 << 20)).collect();
//! let array = Array::create(Level::Raid6).members(disks.clone()).start()?;
//! array.write(b"the only copy", 1_000_000)?;
//! array.wait()?; // for the first resync
//! array.stop()?;
//!
//! // Two of the five are gone.
//! let array = Array::assemble().members(disks[2..].to_vec()).start()?;
//! let mut text = [0; 13];
//! array.read(&mut text, 1_000_000)?;
//! assert_eq!(&text, b"the only copy");
//! # Ok::<(), raidkit::array::Error>(())
//! ```
//!
//! # What is durable when
//!
//! A write that has returned is seen by every later read, and is durable once a later
//! [`flush`](Array::flush) has returned. [`write_fua`](Array::write_fua) is durable on return.
//! Until then a write may be in the stripe cache, where the death of the process loses it, or in
//! a member's own cache, where a power cut does.

mod assemble;
mod attributes;
mod bad_blocks;
mod bitmap;
mod create;
mod departure;
mod dump;
mod examine;
mod grow;
mod history;
mod io;
mod join;
mod manage;
mod policy;
mod probe;
mod rejection;
mod running;
mod runtime;
#[cfg(feature = "nbd")]
mod sectors;
#[cfg(feature = "serde")]
mod serialize;
mod status;
mod stored;
mod sync;

use std::fmt;
use std::sync::{Arc, PoisonError};
use std::thread::JoinHandle;

use crossbeam_utils::sync::ShardedLock;
use parking_lot::{Condvar, Mutex};

pub use crate::format::{
    DeviceEntry, DeviceTable, Metadata, ParseMetadataError, ParseUuidError, Uuid,
};
pub use crate::members::{
    Clock, Counter, Error, ErrorKind, Event, Events, ManualClock, MemberId, Remedy, SyncAction,
};
use crate::members::{Environment, Result};
pub(crate) use assemble::Salvage;
pub use assemble::{Assemble, Presence, Update};
pub use bitmap::BitmapOptions;
pub use create::Create;
pub use dump::copy_metadata;
pub use examine::{BitmapExamination, Examination, contents_of, zero_superblock};
pub use grow::Grow;
pub use io::Request;
pub use policy::{JournalMode, Policy};
pub use rejection::{Rejection, RejectionKind};
use running::Running;
pub use runtime::Runtime;
pub use status::{
    ArrayState, BitmapStatus, MemberState, MemberStatus, ReshapeStatus, Status, SyncStatus,
};
pub(crate) use stored::{Holder, Part, Shape, Stored};
use sync::background;
use sync::choose::Control;

/// A running array. Dropping it [stops](Array::stop) it.
pub struct Array {
    shared: Arc<Shared>,
    background: Mutex<Option<JoinHandle<()>>>,
}

/// Locks are taken in the order of these fields.
struct Shared {
    env: Arc<Environment>,
    /// Without a background thread, whoever waits for a sync does its work.
    is_manual: bool,
    /// Held while background work is done.
    polling: Mutex<background::Timers>,
    control: Mutex<Control>,
    /// Signals, with `control`, that a sync has ended or a suspension has changed.
    changed: Condvar,
    /// I/O holds this shared, which touches a cache line of the thread's own. Whatever changes
    /// the members or the shape holds it exclusively. `None` once stopped.
    gate: ShardedLock<Option<Running>>,
}

fn stopped() -> Error {
    ErrorKind::Stopped.because("the array has been stopped")
}

impl Shared {
    /// Runs `work` beside I/O. It must not come back here, or it could wait for itself.
    #[inline(always)]
    fn beside_io<T>(&self, work: impl FnOnce(&Running) -> Result<T>) -> Result<T> {
        let gate = self.gate.read().unwrap_or_else(PoisonError::into_inner);
        work(gate.as_ref().ok_or_else(stopped)?)
    }

    /// Runs `work` once all I/O has ended, and keeps new I/O waiting.
    fn without_io<T>(&self, work: impl FnOnce(&mut Running) -> Result<T>) -> Result<T> {
        let mut gate = self.gate.write().unwrap_or_else(PoisonError::into_inner);
        work(gate.as_mut().ok_or_else(stopped)?)
    }

    /// Makes a change that the user asked for, and starts whatever sync follows from it.
    fn change<T>(&self, work: impl FnOnce(&mut Running, &mut Control) -> Result<T>) -> Result<T> {
        let mut control = self.control.lock();
        let outcome = self.without_io(|running| {
            let outcome = work(running, &mut control)?;
            control.stalled = None;
            control.start_needed_sync(running);
            Ok(outcome)
        });
        self.changed.notify_all();
        self.env.alarm.ring();
        outcome
    }

    fn stop(&self) -> Result<()> {
        let mut control = self.control.lock();
        let mut gate = self.gate.write().unwrap_or_else(PoisonError::into_inner);
        let outcome = gate.take().map_or(Ok(()), |mut running| {
            let was_syncing = control.end_job(&running.members, Some("the array was stopped"));
            match running.come_to_rest(was_syncing) {
                // Only the cache is lost, so a degraded array need not be left dirty for it.
                Err(error) if error.is_lack_of_space() && running.policy() != Policy::Journal => {
                    running.members.flush()?;
                    running.members.end_writes();
                    running.members.mark_clean().and(Err(error))
                }
                rested => rested.and_then(|()| running.engine.park(&running.members)),
            }
        });
        self.env.events.close();
        self.changed.notify_all();
        self.env.alarm.ring();
        outcome
    }
}

impl Array {
    /// Writes out what is cached, marks the members clean, and releases them. A sync that is
    /// running resumes at the next assembly. Stopping again does nothing.
    ///
    /// # Errors
    ///
    /// If some data could not be made durable. The members are released all the same.
    pub fn stop(&self) -> Result<(), Error> {
        let outcome = self.shared.stop();
        if let Some(thread) = self.background.lock().take() {
            // A panic there has been reported already, and has no bearing on the members.
            let _ = thread.join();
        }
        outcome
    }

    /// The array's size in bytes; 0 once it is stopped.
    pub fn size(&self) -> u64 {
        self.shared
            .beside_io(|running| Ok(running.size()))
            .unwrap_or(0)
    }

    /// The present value of a counter.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.shared.env.counters.get(counter)
    }

    /// A new reader of the array's events.
    pub fn events(&self) -> Events {
        self.shared.env.events.reader()
    }

    /// Makes the array read-only, which marks it clean and pauses any sync, or writable again.
    ///
    /// An array that was assembled read-only is assembled anew, with the same options.
    pub fn set_read_only(&self, read_only: bool) -> Result<(), Error> {
        self.shared.change(|running, control| {
            control.awaits_first_write = false;
            if !read_only {
                return running.make_writable();
            }
            let was_syncing = control.end_job(&running.members, Some("the array became read-only"));
            running.come_to_rest(was_syncing)?;
            running.members.read_only = true;
            Ok(())
        })
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::error!("{error}");
        }
    }
}

impl fmt::Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Array")
            .field("size", &self.size())
            .finish_non_exhaustive()
    }
}
