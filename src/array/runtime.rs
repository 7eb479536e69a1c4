//! How an array runs, as opposed to what is on its members.

use std::fmt;
use std::sync::Arc;

use crossbeam_utils::sync::ShardedLock;
use parking_lot::{Condvar, Mutex};

use super::attributes::check_name;
use super::{Array, Running, Shared};
use crate::array::sync::background::Timers;
use crate::array::sync::choose::Control;
use crate::device::Dispatcher;
use crate::members::{Clock, Environment, ErrorKind, Result, SystemClock};

/// Threads, time and first settings for an array. The default suits most programs.
#[derive(Clone, Default)]
#[must_use]
pub struct Runtime {
    clock: Option<Arc<dyn Clock>>,
    attributes: Vec<(String, String)>,
}

impl Runtime {
    /// An array with a thread for its timers and syncs, and threads for slow members on demand.
    pub fn new() -> Self {
        Self::default()
    }

    /// An array with no threads. Timers and syncs advance in [`Array::poll`] and [`Array::wait`],
    /// and member I/O is made one request at a time, so the same calls give the same I/O.
    pub fn manual(clock: impl Clock + 'static) -> Self {
        Self {
            clock: Some(Arc::new(clock)),
            attributes: Vec::new(),
        }
    }

    /// [Sets an attribute](Array::set_attribute) as the array starts, before any sync does. A value
    /// that is refused fails the start; an array that was being created exists by then.
    pub fn attribute(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.attributes.push((name.into(), value.into()));
        self
    }

    pub(super) fn check_names(&self) -> Result<()> {
        self.attributes
            .iter()
            .try_for_each(|(name, _)| check_name(name))
    }

    pub(super) fn environment(&self) -> Arc<Environment> {
        Arc::new(match &self.clock {
            Some(clock) => Environment::new(Arc::clone(clock), Dispatcher::serial()),
            None => Environment::new(Arc::new(SystemClock::new()), Dispatcher::parallel()),
        })
    }

    pub(super) fn launch(&self, running: Running) -> Result<Array> {
        let env = Arc::clone(&running.members.env);
        let shared = Arc::new(Shared {
            is_manual: self.clock.is_some(),
            polling: Mutex::new(Timers::new(env.clock.now())),
            control: Mutex::new(Control::default()),
            changed: Condvar::new(),
            gate: ShardedLock::new(Some(running)),
            env,
        });
        let array = Array {
            shared: Arc::clone(&shared),
            background: Mutex::new(None),
        };
        for (name, value) in &self.attributes {
            array.set_attribute(name, value)?;
        }
        shared.change(|_, _| Ok(()))?;
        if !shared.is_manual {
            let thread = std::thread::Builder::new().name("raidkit".into());
            let thread = thread
                .spawn(move || shared.run_in_background())
                .map_err(|cause| {
                    ErrorKind::Io.because(format!("cannot start the array's thread: {cause}"))
                })?;
            *array.background.lock() = Some(thread);
        }
        Ok(array)
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Runtime");
        fields
            .field("manual", &self.clock.is_some())
            .field("attributes", &self.attributes)
            .finish()
    }
}
