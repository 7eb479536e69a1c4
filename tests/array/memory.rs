//! What an array allocates. A manual runtime has no threads, so one thread's count is all of its
//! heap. Buffers that it maps are not counted: their size follows from the chunk alone.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io;

use raidkit::array::*;
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::Level;

use crate::rig::*;

#[derive(Clone, Copy, Debug, Default)]
struct Usage {
    allocations: u64,
    bytes: isize,
    peak: isize,
}

thread_local! {
    /// `None` while this thread is not being counted.
    static USAGE: Cell<Option<Usage>> = const { Cell::new(None) };
}

fn note(bytes: isize) {
    USAGE.set(USAGE.get().map(|usage| Usage {
        allocations: usage.allocations + u64::from(bytes > 0),
        bytes: usage.bytes + bytes,
        peak: usage.peak.max(usage.bytes + bytes),
    }));
}

struct Counting;

// SAFETY: every request goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note(layout.size() as isize);
        // SAFETY: the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note(-(layout.size() as isize));
        // SAFETY: the caller's.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn usage_of(work: impl FnOnce()) -> Usage {
    USAGE.set(Some(Usage::default()));
    work();
    USAGE.take().unwrap()
}

/// A disk whose own pages are not counted.
struct Uncounted(MemoryDevice);

impl Device for Uncounted {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let usage = USAGE.take();
        let outcome = self.0.write_at(buf, offset);
        USAGE.set(usage);
        outcome
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

fn plan_of_size(level: Level, disks: &[MemoryDevice]) -> Create {
    let create = Array::create(level).members(disks.iter().cloned().map(Uncounted));
    let create = create.assume_clean(true).runtime(manual());
    if level == Level::Raid1 {
        create
    } else {
        create.chunk(CHUNK)
    }
}

fn blank(count: usize, size: u64) -> Vec<MemoryDevice> {
    (0..count).map(|_| MemoryDevice::new(size)).collect()
}

/// Streams, scattered writes, whole stripes and reads, spread over all of the array.
fn work(array: &Array, buffer: &mut [u8]) {
    let stride = array.size() / 16 / (12 * CHUNK) * (12 * CHUNK);
    for start in (0..16).map(|n| n * stride) {
        array.write(buffer, start).unwrap();
        for page in 0..30 {
            array
                .write(&buffer[..PAGE as usize], start + page * PAGE)
                .unwrap();
        }
        array.write(&buffer[..700], start + 9 * CHUNK + 1).unwrap();
        array
            .write_fua(&buffer[..PAGE as usize], start + 7 * CHUNK)
            .unwrap();
        array.read(&mut buffer[1..], start + 1).unwrap();
    }
}

#[test]
fn the_steady_path_allocates_nothing() {
    let mut buffer = vec![1; 12 * CHUNK as usize];
    let mut culprits = Vec::new();
    for (level, members) in REDUNDANT.into_iter().chain([(Level::Raid0, 3)]) {
        for is_degraded in [false, level != Level::Raid0] {
            let array = plan_of_size(level, &blank(members, 8 << 20))
                .start()
                .unwrap();
            if is_degraded {
                array.fail(array.member_in_slot(0).unwrap()).unwrap();
            }
            (0..4).for_each(|_| work(&array, &mut buffer));
            let usage = usage_of(|| work(&array, &mut buffer));
            culprits.extend((usage.allocations > 0).then_some((level, is_degraded, usage)));
        }
    }
    assert!(culprits.is_empty(), "{culprits:?}");
}

#[test]
fn memory_does_not_depend_on_the_size_of_the_members() {
    let mut buffer = vec![1; 12 * CHUNK as usize];
    let [small, large] = [1 << 30, 10 << 40].map(|size| {
        let disks = blank(7, size);
        let usage = usage_of(|| {
            let array = plan_of_size(Level::Raid6, &disks[1..])
                .bitmap(None)
                .start()
                .unwrap();
            work(&array, &mut buffer);
            array.fail(array.member_in_slot(0).unwrap()).unwrap();
            array.add(Uncounted(disks[0].clone())).unwrap();
            array.poll();
            work(&array, &mut buffer);
        });
        usage.peak
    });
    assert!(
        large <= small + 1024 && large < 16 << 20,
        "{small} and {large} bytes"
    );
}
