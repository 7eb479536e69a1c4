//! Block devices, inside the emulated machine of `scripts/linux-md`.

use std::process::Command;
use std::{env, fs};

use raidkit::device::{Access, Device, FileDevice};

use crate::contract::{self, is_busy};

/// Set only in the machine, where this program is run again and the devices below exist.
const INSIDE: &str = "RAIDKIT_TEST_MACHINE";

const SCRIPT: &str = "
mdadm --create /dev/md0 --run --level=1 --force --raid-devices=1 /dev/vdb
blockdev --setro /dev/vdc
truncate -s 512K /tmp/image
losetup /dev/loop0 /tmp/image
RAIDKIT_TEST_MACHINE=1 /in/* --ignored --exact block::block_devices_work
";

#[test]
#[ignore = "needs scripts/linux-md"]
fn block_devices_work() {
    if env::var_os(INSIDE).is_some() {
        return check_inside();
    }
    let folder = tempfile::tempdir().unwrap();
    let script = folder.path().join("script");
    fs::write(&script, SCRIPT).unwrap();
    let images = [("a", 1 << 19), ("b", 8 << 20), ("c", 1 << 19)].map(|(name, size)| {
        let path = folder.path().join(name);
        FileDevice::create(&path, size).unwrap();
        path
    });
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-md"))
        .arg("--put")
        .args([env::current_exe().unwrap(), script])
        .args(images)
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && said.contains("1 passed"),
        "{said}"
    );
}

fn check_inside() {
    set_loop_sector_size("/dev/loop0", 4096);
    for (path, sector) in [("/dev/vda", 512), ("/dev/loop0", 4096)] {
        contract::check_locks(|| FileDevice::open(path).unwrap());
        for direct in [false, true] {
            let device = FileDevice::options().direct(direct).open(path).unwrap();
            assert_eq!(
                (device.size().unwrap(), device.block_size()),
                (1 << 19, sector)
            );
            device.lock(Access::Exclusive).unwrap();
            assert!(contract::check(&device) == fs::read(path).unwrap());
        }
    }
    assert!(FileDevice::open("/dev/vda").unwrap().zeroes_cheaply());
    let member = FileDevice::open("/dev/vdb").unwrap();
    assert!(is_busy(&member, Access::Shared) && is_busy(&member, Access::Exclusive));
    assert!(FileDevice::open("/dev/vdc").unwrap().is_read_only());
}

fn set_loop_sector_size(path: &str, bytes: libc::c_ulong) {
    use std::os::fd::AsRawFd;
    const LOOP_SET_BLOCK_SIZE: libc::Ioctl = 0x4c09;
    let device = fs::File::open(path).unwrap();
    // SAFETY: the request takes an integer.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), LOOP_SET_BLOCK_SIZE, bytes) };
    assert_eq!(status, 0);
}
