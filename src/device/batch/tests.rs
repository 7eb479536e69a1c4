//! Overlap is shown by counting the requests inside a device at once, never by timing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::pool::MAX_WORKERS;
use super::*;
use crate::device::{Device, FaultyDevice, MemoryDevice};

/// A device whose writes call a function with their offset.
struct Scripted<F>(F);

impl<F: Fn(u64) + Send + Sync> Device for Scripted<F> {
    fn size(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        Ok(())
    }
    fn write_at(&self, _: &[u8], offset: u64) -> io::Result<()> {
        self.0(offset);
        Ok(())
    }
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

fn ports(count: usize, on_write: impl Fn(u64) + Send + Sync + 'static) -> Vec<Port> {
    let device: Arc<dyn Device> = Arc::new(Scripted(on_write));
    (0..count).map(|_| Port::new(device.clone())).collect()
}

/// Writes to each port at its own index.
fn write_to_all<'a>(dispatcher: &Dispatcher, ports: &'a [Port]) -> Vec<Request<'a>> {
    let write = |(index, port)| Request::new(port, index, Op::Write(&[1]));
    let mut requests: Vec<_> = (0..).zip(ports).map(write).collect();
    dispatcher.run(&mut requests);
    requests
}

fn workers(dispatcher: &Dispatcher) -> usize {
    dispatcher.0.as_ref().unwrap().pool.workers()
}

/// Well above the threshold, and long enough that the thread does leave the processor.
fn nap() {
    thread::sleep(Duration::from_millis(2));
}

/// Holds those who attend until enough of them are there at once.
#[derive(Default)]
struct Meeting {
    absent: Mutex<usize>,
    complete: Condvar,
}

impl Meeting {
    fn expect(&self, count: usize) {
        *self.absent.lock() = count;
    }

    fn attend(&self) {
        nap();
        let mut absent = self.absent.lock();
        *absent = absent.saturating_sub(1);
        self.complete.notify_all();
        let patience = Duration::from_secs(20);
        self.complete
            .wait_while_for(&mut absent, |absent| *absent > 0, patience);
        assert_eq!(*absent, 0, "the requests did not overlap");
    }
}

fn assert_all_ok(requests: &[Request<'_>]) {
    for request in requests {
        request.result.as_ref().unwrap();
    }
}

#[test]
fn every_op_reaches_its_device_and_gets_its_own_result() {
    for (dispatcher, delay) in [
        (Dispatcher::serial(), 0),
        (Dispatcher::parallel(), 0),
        (Dispatcher::parallel(), 1),
    ] {
        let device = FaultyDevice::new(MemoryDevice::new(8));
        device.write_at(&[1; 8], 0).unwrap();
        device.fail_writes(7..8);
        device.set_delay(Duration::from_millis(delay));
        let port = Port::new(Arc::new(device.clone()));
        let mut read = [0];
        let zero = Op::Zero {
            len: 2,
            deallocate: false,
        };
        let mut requests = [
            Request::new(&port, 0, Op::Read(&mut read)),
            Request::new(&port, 1, Op::Write(&[2])),
            Request::new(&port, 7, Op::Write(&[3])),
            Request::new(&port, 2, zero),
            Request::new(&port, 5, Op::Discard { len: 1 }),
            Request::new(&port, 0, Op::Flush),
        ];
        dispatcher.run(&mut requests);
        let succeeded = requests.map(|request| request.result.is_ok());
        assert_eq!(succeeded, [true, true, false, true, true, true]);
        let mut content = [9; 8];
        device.read_at(&mut content, 0).unwrap();
        assert_eq!((read, content), ([1], [1, 2, 0, 0, 1, 0, 1, 1]));
        assert_eq!(device.counts().flushes, 1);
    }
}

#[test]
fn serial_keeps_order_and_thread_however_slow_the_device() {
    let log = Arc::new(Mutex::new(Vec::<(u64, ThreadId)>::new()));
    let seen = log.clone();
    let ports = ports(4, move |offset| {
        nap();
        seen.lock().push((offset, thread::current().id()));
    });
    let dispatcher = Dispatcher::serial();
    write_to_all(&dispatcher, &ports);
    write_to_all(&dispatcher, &ports);
    let expected = [0, 1, 2, 3, 0, 1, 2, 3].map(|offset| (offset, thread::current().id()));
    assert_eq!(*log.lock(), expected);
}

#[test]
fn sleeping_devices_overlap_after_one_request_and_for_every_caller() {
    let meeting = Arc::new(Meeting::default());
    let (theirs, first) = (meeting.clone(), AtomicBool::new(true));
    let ports = ports(8, move |_| match first.swap(false, SeqCst) {
        true => nap(),
        false => theirs.attend(),
    });
    let dispatcher = Dispatcher::parallel();
    for together in [7, 8, 8] {
        meeting.expect(together);
        assert_all_ok(&write_to_all(&dispatcher, &ports));
    }
    assert_eq!(workers(&dispatcher), 7);

    meeting.expect(4 * 8);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_all_ok(&write_to_all(&dispatcher, &ports)));
        }
    });
}

#[test]
fn devices_that_only_compute_stay_on_the_callers_thread() {
    let strays = Arc::new(AtomicUsize::new(0));
    let (theirs, caller) = (strays.clone(), thread::current().id());
    let ports = ports(8, move |_| {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(100) {}
        theirs.fetch_add((thread::current().id() != caller).into(), SeqCst);
    });
    let dispatcher = Dispatcher::parallel();
    for _ in 0..200 {
        write_to_all(&dispatcher, &ports);
    }
    // A page fault can sleep, and send off the odd batch.
    assert!(strays.load(SeqCst) < 160, "{strays:?} of 1600 left");
}

#[test]
fn ports_follow_a_device_that_turns_slow_and_quick_again() {
    let slow = Arc::new(AtomicBool::new(false));
    let theirs = slow.clone();
    let ports = ports(8, move |_| {
        if theirs.load(SeqCst) {
            nap();
        }
    });
    let dispatcher = Dispatcher::parallel();
    for (sleeps, batches, pace) in [(false, 9, Pace::Quick), (true, 4, Pace::Slow)].repeat(2) {
        slow.store(sleeps, SeqCst);
        let mut last = Vec::new();
        for _ in 0..batches {
            last = write_to_all(&dispatcher, &ports);
        }
        let agreeing = last.iter().filter(|request| request.pace() == pace).count();
        assert!(agreeing >= 7, "{agreeing} of 8 are {pace:?}");
        assert!(!Request::new(&ports[0], 0, Op::Read(&mut [])).is_slow());
    }
}

#[test]
fn workers_are_bounded_and_end_with_the_dispatcher() {
    thread_local!(static WITNESS: Mutex<Option<Arc<()>>> = const { Mutex::new(None) });
    let (living, done) = (Arc::new(()), Arc::new(AtomicUsize::new(0)));
    let (witness, count, caller) = (
        Arc::downgrade(&living),
        done.clone(),
        thread::current().id(),
    );
    let ports = ports(3 * MAX_WORKERS, move |_| {
        nap();
        count.fetch_add(1, SeqCst);
        if thread::current().id() != caller {
            WITNESS.with(|slot| *slot.lock() = witness.upgrade());
        }
    });
    let dispatcher = Dispatcher::parallel();
    write_to_all(&dispatcher, &ports);
    assert_eq!(done.load(SeqCst), ports.len());
    assert!(workers(&dispatcher) <= MAX_WORKERS);
    assert!(Arc::strong_count(&living) > 1);
    drop(dispatcher);
    assert_eq!(Arc::strong_count(&living), 1);
}

#[test]
fn a_panic_fails_its_own_request_on_any_thread() {
    let ports = ports(6, |offset| {
        nap();
        assert!(offset % 2 == 1, "firmware bug");
    });
    for dispatcher in [Dispatcher::serial(), Dispatcher::parallel()] {
        for request in (0..2).flat_map(|_| write_to_all(&dispatcher, &ports)) {
            let message = request.result.err().map(|error| error.to_string());
            let expected = (request.offset % 2 == 0).then_some("the device panicked: firmware bug");
            assert_eq!(message.as_deref(), expected);
        }
    }
}
