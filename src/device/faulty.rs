//! A device that fails on demand.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use parking_lot::{Mutex, MutexGuard};

use super::Device;
use super::contract::{Access, Identity, SECTOR};
use super::range_set::RangeSet;
use crate::layout::Layout;

/// Once this many separate ranges are bad, further lasting faults are only transient.
const MAX_REMEMBERED: usize = 4096;

/// A failure mode of md's "faulty" level, for [`FaultyDevice::inject`].
///
/// A lasting fault sticks to the first 512-byte sector of the request that it struck. Beyond 4096
/// separate bad ranges, it is transient instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fault {
    /// A write fails, and may be tried again.
    WriteTransient,
    /// A read fails, and may be tried again.
    ReadTransient,
    /// A write fails, as do later writes to that sector.
    WritePersistent,
    /// A read fails, as do later reads of that sector.
    ReadPersistent,
    /// Every write fails, whatever the period.
    WriteAll,
    /// A read fails, as do later reads of that sector until it is written.
    ReadFixable,
}

/// The requests that a [`FaultyDevice`] has received, failed ones included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoCounts {
    /// Calls of [`Device::read_at`].
    pub reads: u64,
    /// The bytes that they asked for.
    pub bytes_read: u64,
    /// Calls of [`Device::write_at`].
    pub writes: u64,
    /// The bytes that they carried.
    pub bytes_written: u64,
    /// Calls of [`Device::write_zeroes`].
    pub zeroings: u64,
    /// Calls of [`Device::discard`].
    pub discards: u64,
    /// Calls of [`Device::flush`].
    pub flushes: u64,
}

/// Wraps a device to fail, delay and count its requests.
///
/// Clones share everything, the lock included: give one to an array and steer it with another.
/// Ranges are in bytes. A request that touches a bad byte fails whole and changes nothing.
/// Zeroing and discarding fail as writes do.
#[derive(Clone)]
pub struct FaultyDevice {
    inner: Arc<dyn Device>,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    modes: Vec<Mode>,
    unreadable: RangeSet,
    unreadable_until_written: RangeSet,
    unwritable: RangeSet,
    flushes_fail: bool,
    dead: bool,
    delay: Duration,
    counts: IoCounts,
}

#[derive(Debug)]
struct Mode {
    fault: Fault,
    period: u32,
    /// Requests to go, the one that fails included; zero when spent.
    countdown: u32,
}

impl FaultyDevice {
    /// Wraps `inner`, with no faults yet.
    pub fn new(inner: impl Device + 'static) -> Self {
        Self {
            inner: Arc::new(inner),
            state: Arc::default(),
        }
    }

    /// Makes every `period`th read or write suffer `fault`; with a period of 0, only the next one.
    ///
    /// Different faults run side by side. Injecting the same one again replaces its period.
    pub fn inject(&self, fault: Fault, period: u32) {
        let mut state = self.state.lock();
        state.modes.retain(|mode| mode.fault != fault);
        state.modes.push(Mode {
            fault,
            period,
            countdown: period.max(1),
        });
    }

    /// Injects or clears as a `layout` of md's faulty level says. Fails if it names no mode.
    pub fn apply_layout(&self, layout: Layout) -> io::Result<()> {
        let inject = |fault| self.inject(fault, layout.fault_period());
        match layout.fault_mode() {
            Layout::WRITE_TRANSIENT => inject(Fault::WriteTransient),
            Layout::READ_TRANSIENT => inject(Fault::ReadTransient),
            Layout::WRITE_PERSISTENT => inject(Fault::WritePersistent),
            Layout::READ_PERSISTENT => inject(Fault::ReadPersistent),
            Layout::WRITE_ALL => inject(Fault::WriteAll),
            Layout::READ_FIXABLE => inject(Fault::ReadFixable),
            Layout::CLEAR_FAULTS => self.clear_modes(),
            Layout::FLUSH_FAULTS => self.clear_ranges(),
            unknown => {
                let message = format!("{} is not a failure mode", unknown.number());
                return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
            }
        }
        Ok(())
    }

    /// Withdraws every injected [`Fault`], leaving bad ranges bad: md's `clear`.
    pub fn clear_modes(&self) {
        self.state.lock().modes.clear();
    }

    /// Makes every bad range good, leaving injected [`Fault`]s at work: md's `flush`.
    pub fn clear_ranges(&self) {
        let mut state = self.state.lock();
        state.unreadable = RangeSet::default();
        state.unreadable_until_written = RangeSet::default();
        state.unwritable = RangeSet::default();
    }

    /// Fails reads of `range`, even after it is written.
    pub fn fail_reads(&self, range: Range<u64>) {
        self.state.lock().unreadable.insert(range);
    }

    /// Fails reads of each byte of `range` until it is written or zeroed.
    pub fn fail_reads_until_written(&self, range: Range<u64>) {
        self.state.lock().unreadable_until_written.insert(range);
    }

    /// Fails writes to `range`.
    pub fn fail_writes(&self, range: Range<u64>) {
        self.state.lock().unwritable.insert(range);
    }

    /// Sets whether flushes fail.
    pub fn fail_flushes(&self, fail: bool) {
        self.state.lock().flushes_fail = fail;
    }

    /// Fails every read, write and flush until [`revive`](Self::revive).
    pub fn kill(&self) {
        self.state.lock().dead = true;
    }

    /// Undoes [`kill`](Self::kill). The content and the other faults are as they were.
    pub fn revive(&self) {
        self.state.lock().dead = false;
    }

    /// Makes each request sleep first. Requests from different threads sleep at the same time.
    pub fn set_delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// The requests received since the start, or since [`reset_counts`](Self::reset_counts).
    pub fn counts(&self) -> IoCounts {
        self.state.lock().counts
    }

    /// Starts counting afresh.
    pub fn reset_counts(&self) {
        self.state.lock().counts = IoCounts::default();
    }

    /// Counts and delays a request, then fails it if the device is dead or `fails` says so.
    fn admit(
        &self,
        what: fmt::Arguments<'_>,
        count: impl FnOnce(&mut IoCounts),
        fails: impl FnOnce(&mut State) -> bool,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        count(&mut state.counts);
        let delay = state.delay;
        if !delay.is_zero() {
            MutexGuard::unlocked(&mut state, || thread::sleep(delay));
        }
        if state.dead || fails(&mut state) {
            return Err(io::Error::other(format!("injected fault: cannot {what}")));
        }
        Ok(())
    }

    /// Admits a request that changes `len` bytes at `offset`, and returns that range.
    fn admit_change(
        &self,
        offset: u64,
        len: u64,
        count: impl FnOnce(&mut IoCounts),
    ) -> io::Result<Range<u64>> {
        let range = offset..offset.saturating_add(len);
        let what = format_args!("write {len} bytes at offset {offset}");
        self.admit(what, count, |state| state.write_fails(&range))?;
        Ok(range)
    }

    fn mend(&self, written: &Range<u64>) {
        self.state.lock().unreadable_until_written.remove(written);
    }
}

impl State {
    fn read_fails(&mut self, range: &Range<u64>) -> bool {
        // No short circuit: every mode counts every request.
        self.unreadable.overlaps(range)
            | self.unreadable_until_written.overlaps(range)
            | self.strikes(Fault::ReadTransient, range)
            | self.strikes(Fault::ReadPersistent, range)
            | self.strikes(Fault::ReadFixable, range)
    }

    fn write_fails(&mut self, range: &Range<u64>) -> bool {
        self.unwritable.overlaps(range)
            | self.modes.iter().any(|mode| mode.fault == Fault::WriteAll)
            | self.strikes(Fault::WriteTransient, range)
            | self.strikes(Fault::WritePersistent, range)
    }

    /// Counts a request towards `fault`. If that is now due, leaves the mark that it leaves.
    fn strikes(&mut self, fault: Fault, range: &Range<u64>) -> bool {
        let mode = self.modes.iter_mut().find(|mode| mode.fault == fault);
        if !mode.is_some_and(Mode::advance) {
            return false;
        }
        let marks = match fault {
            Fault::ReadPersistent => &mut self.unreadable,
            Fault::ReadFixable => &mut self.unreadable_until_written,
            Fault::WritePersistent => &mut self.unwritable,
            Fault::ReadTransient | Fault::WriteTransient | Fault::WriteAll => return true,
        };
        if marks.range_count() < MAX_REMEMBERED {
            let sector = range.start - range.start % u64::from(SECTOR);
            marks.insert(sector..sector.saturating_add(SECTOR.into()));
        }
        true
    }
}

impl Mode {
    fn advance(&mut self) -> bool {
        let due = self.countdown == 1;
        self.countdown = if due {
            self.period
        } else {
            self.countdown.saturating_sub(1)
        };
        due
    }
}

impl Device for FaultyDevice {
    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buf.len() as u64;
        self.admit(
            format_args!("read {len} bytes at offset {offset}"),
            |counts| {
                counts.reads += 1;
                counts.bytes_read += len;
            },
            |state| state.read_fails(&(offset..offset.saturating_add(len))),
        )?;
        self.inner.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let len = buf.len() as u64;
        let range = self.admit_change(offset, len, |counts| {
            counts.writes += 1;
            counts.bytes_written += len;
        })?;
        self.inner.write_at(buf, offset)?;
        self.mend(&range);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(
            format_args!("flush"),
            |counts| counts.flushes += 1,
            |state| state.flushes_fail,
        )?;
        self.inner.flush()
    }

    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        let range = self.admit_change(offset, len, |counts| counts.zeroings += 1)?;
        self.inner.write_zeroes(offset, len, deallocate)?;
        self.mend(&range);
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.admit_change(offset, len, |counts| counts.discards += 1)?;
        self.inner.discard(offset, len)
    }

    fn reserve(&self, offset: u64, len: u64) -> bool {
        self.inner.reserve(offset, len)
    }

    fn drop_cache(&self, offset: u64, len: u64) {
        self.inner.drop_cache(offset, len);
    }

    fn zeroes_cheaply(&self) -> bool {
        self.inner.zeroes_cheaply()
    }

    fn name(&self) -> String {
        self.inner.name()
    }

    fn block_size(&self) -> u32 {
        self.inner.block_size()
    }

    fn is_read_only(&self) -> bool {
        self.inner.is_read_only()
    }

    fn identity(&self) -> Option<Identity> {
        self.inner.identity()
    }

    fn lock(&self, access: Access) -> io::Result<()> {
        self.inner.lock(access)
    }

    fn unlock(&self) {
        self.inner.unlock();
    }
}

impl fmt::Debug for FaultyDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FaultyDevice")
            .field("name", &self.name())
            .field("state", &self.state)
            .finish_non_exhaustive()
    }
}
