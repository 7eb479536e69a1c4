use raidkit::device::{Access, Device, MemoryDevice};

use crate::contract::{self, is_busy, read};

#[test]
fn keeps_the_contract() {
    let device = MemoryDevice::new(5_000_003).named("m0");
    contract::check(&device);
    contract::check_locks(|| device.clone());
}

#[test]
fn any_size_costs_nothing() {
    for size in [10 << 40, u64::MAX] {
        let device = MemoryDevice::new(size);
        device.write_at(&[1, 2, 3], 0).unwrap();
        device.write_at(&[4, 5, 6], size - 3).unwrap();
        device.write_zeroes(1, size - 2, false).unwrap();
        assert_eq!(read(&device, 0, 3).unwrap(), [1, 0, 0]);
        assert_eq!(read(&device, size - 3, 3).unwrap(), [0, 0, 6]);
    }
}

#[test]
fn a_clone_shares_and_a_snapshot_does_not() {
    let device = MemoryDevice::new(2).named("m0");
    device.write_at(&[1, 1], 0).unwrap();
    device.lock(Access::Exclusive).unwrap();
    let (clone, snapshot) = (device.clone(), device.snapshot());
    clone.write_at(&[2], 0).unwrap();
    snapshot.write_zeroes(1, 1, false).unwrap();
    assert_eq!(read(&device, 0, 2).unwrap(), [2, 1]);
    assert_eq!(read(&snapshot, 0, 2).unwrap(), [1, 0]);
    assert_eq!(snapshot.name(), "m0");
    assert_ne!(snapshot.identity(), device.identity());
    assert!(!is_busy(&snapshot, Access::Exclusive));
}

#[test]
fn shrinking_loses_the_tail_for_good() {
    let device = MemoryDevice::new(4);
    device.write_at(&[1; 4], 0).unwrap();
    device.clone().resize(2);
    assert!(read(&device, 0, 3).is_err());
    device.resize(5);
    assert_eq!(read(&device, 0, 5).unwrap(), [1, 1, 0, 0, 0]);
}
