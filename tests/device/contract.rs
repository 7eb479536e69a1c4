//! What every device promises, as checks to run on each.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread;

use raidkit::device::{Access, Device, MemoryDevice};
use rand::prelude::*;

pub fn read(device: &dyn Device, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0xa5; len];
    device.read_at(&mut bytes, offset).map(|()| bytes)
}

/// Overwrites the device, and returns what it then holds.
pub fn check(device: &dyn Device) -> Vec<u8> {
    refuses_what_passes_the_end(device);
    keeps_neighbouring_writes(device);
    agrees_with_a_vector(device, 1);
    agrees_with_a_vector(device, 2)
}

fn agrees_with_a_vector(device: &dyn Device, seed: u64) -> Vec<u8> {
    let mut rng = StdRng::seed_from_u64(seed);
    let size = device.size().unwrap() as usize;
    let mut model = vec![0; size];
    rng.fill_bytes(&mut model);
    device.write_at(&model, 0).unwrap();
    let mut room = vec![0; size + 8192];
    let aligned = room.as_ptr().align_offset(4096);
    for step in 0..300 {
        let unit = *[1, 512, 4096].choose(&mut rng).unwrap();
        let longest = *[10, 5000, 5000, 70_000, size].choose(&mut rng).unwrap();
        let len = rng.random_range(0..=longest) / unit * unit;
        let offset = rng.random_range(0..size + size / 8).min(size - len) / unit * unit;
        let buf = &mut room[aligned + rng.random_range(0..2)..][..len];
        let (expected, at) = (&mut model[offset..][..len], offset as u64);
        match rng.random_range(0..8) {
            0..3 => {
                rng.fill_bytes(buf);
                device.write_at(buf, at).unwrap();
                expected.copy_from_slice(buf);
            }
            3 => {
                device.write_zeroes(at, len as u64, rng.random()).unwrap();
                expected.fill(0);
            }
            4 => {
                device.discard(at, len as u64).unwrap();
                device.read_at(expected, at).unwrap();
            }
            _ => {
                device.read_at(buf, at).unwrap();
                assert!(buf == expected, "seed {seed}, step {step}");
            }
        }
    }
    device.flush().unwrap();
    assert_eq!(device.size().unwrap(), size as u64, "seed {seed}");
    assert!(read(device, 0, size).unwrap() == model, "seed {seed}");
    model
}

fn refuses_what_passes_the_end(device: &dyn Device) {
    let size = device.size().unwrap();
    device.write_at(&[7], size - 1).unwrap();
    device.write_at(&[], size).unwrap();
    for offset in [size - 1, size, 1 << 63, u64::MAX] {
        for error in [
            read(device, offset, 2).unwrap_err(),
            device.write_at(&[1, 1], offset).unwrap_err(),
            device.write_zeroes(offset, 2, true).unwrap_err(),
            device.write_zeroes(offset, u64::MAX, false).unwrap_err(),
        ] {
            assert_eq!(error.kind(), ErrorKind::UnexpectedEof, "{error}");
            let named = error.to_string().starts_with(&device.name());
            assert!(named || device.as_file().is_none(), "{error}");
        }
    }
    assert_eq!(device.size().unwrap(), size);
    assert_eq!(read(device, size - 1, 1).unwrap(), [7]);
}

/// Four threads write interleaved bytes on both sides of a block boundary.
fn keeps_neighbouring_writes(device: &dyn Device) {
    const START: u64 = 4096 - 100;
    thread::scope(|scope| {
        for first in 0..4 {
            scope.spawn(move || {
                for byte in (first..200).step_by(4) {
                    device.write_at(&[byte], START + u64::from(byte)).unwrap();
                }
            });
        }
    });
    assert_eq!(read(device, START, 200).unwrap(), Vec::from_iter(0..200));
}

pub fn is_busy(device: &dyn Device, access: Access) -> bool {
    let refusal = device.lock(access).err();
    refusal
        .inspect(|error| assert_eq!(error.kind(), ErrorKind::ResourceBusy, "{error}"))
        .is_some()
}

/// `open` gives a new handle to the same storage.
pub fn check_locks<D: Device>(open: impl Fn() -> D) {
    use Access::{Exclusive, Shared};
    let (a, b) = (open(), open());
    assert!(a.identity().is_some() && a.identity() == b.identity());

    assert!(!is_busy(&a, Exclusive) && !is_busy(&a, Exclusive));
    assert!(is_busy(&b, Shared) && is_busy(&b, Exclusive));
    b.unlock();
    assert!(is_busy(&b, Shared), "only its holder releases a lock");

    assert!(!is_busy(&a, Shared) && !is_busy(&b, Shared));
    assert!(is_busy(&a, Exclusive));
    assert!(is_busy(&b, Exclusive), "a failed conversion keeps the lock");
    a.unlock();
    assert!(!is_busy(&b, Exclusive) && is_busy(&a, Shared));
    drop(b);
    assert!(!is_busy(&a, Exclusive));
}

/// Has only the required methods.
struct Minimal(MemoryDevice);

impl Device for Minimal {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buf, offset)
    }
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_at(buf, offset)
    }
    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

#[test]
fn the_provided_methods_keep_the_contract() {
    check(&Minimal(MemoryDevice::new(2_500_001)));
}

#[test]
fn pointers_forward_the_provided_methods() {
    let memory = MemoryDevice::new(1).named("m");
    let open = || Arc::new(Box::new(memory.clone()) as Box<dyn Device>);
    check_locks(open);
    assert_eq!((open().name(), open().zeroes_cheaply()), ("m".into(), true));
}
