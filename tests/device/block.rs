//! Block devices, inside the emulated machine of `scripts/linux-md`.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::{env, fs};

use raidkit::array::{Array, SyncAction};
use raidkit::device::{Access, Device, FileDevice};
use raidkit::layout::Level;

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
    a_check_reads_the_medium();
    a_failed_writeback_is_not_read_as_old_bytes();
}

/// Puts memory behind a loop device, and returns that memory.
fn attach_loop(path: &str) -> File {
    const LOOP_SET_FD: libc::Ioctl = 0x4c00;
    let device = File::options().read(true).write(true).open(path).unwrap();
    // SAFETY: the name is a C string, nobody else has the new descriptor, and the request takes
    // an integer.
    unsafe {
        let memory = libc::memfd_create(c"disk".as_ptr(), libc::MFD_ALLOW_SEALING);
        assert_eq!(libc::ftruncate(memory, 4 << 20), 0);
        assert_eq!(libc::ioctl(device.as_raw_fd(), LOOP_SET_FD, memory), 0);
        File::from_raw_fd(memory)
    }
}

fn a_check_reads_the_medium() {
    let paths = ["/dev/loop1", "/dev/loop2"];
    let medium = paths.map(attach_loop);
    for options in [FileDevice::options(), FileDevice::options().direct(false)] {
        let create = Array::create(Level::Raid1).overwrite(true);
        let members = paths.map(|path| options.open(path).unwrap());
        let array = create.members(members).start().unwrap();
        array.wait().unwrap();
        array.write(&[1; 4096], 0).unwrap();
        array.flush().unwrap();
        let start = array.status().unwrap().members[1].data_offset;
        medium[1].write_all_at(&[2], start).unwrap();
        array.start_sync(SyncAction::Check).unwrap();
        array.wait().unwrap();
        assert_eq!(array.status().unwrap().mismatch_sectors, 8);
    }
    // By default, so does every read.
    let (device, mut byte) = (FileDevice::open(paths[0]).unwrap(), [0]);
    for value in [3, 4] {
        medium[0].write_all_at(&[value], 0).unwrap();
        device.read_at(&mut byte, 0).unwrap();
        assert_eq!(byte, [value]);
    }
}

fn a_failed_writeback_is_not_read_as_old_bytes() {
    let medium = attach_loop("/dev/loop3");
    let options = FileDevice::options().direct(false);
    let device = options.open("/dev/loop3").unwrap();
    // SAFETY: the call takes only integers.
    let sealed = unsafe { libc::fcntl(medium.as_raw_fd(), libc::F_ADD_SEALS, libc::F_SEAL_WRITE) };
    assert_eq!(sealed, 0);
    device.write_at(&[1; 4096], 0).unwrap();
    let evict = ["-c", "sync; echo 1 >/proc/sys/vm/drop_caches"];
    assert!(Command::new("sh").args(evict).status().unwrap().success());
    for _ in 0..2 {
        let error = device.read_at(&mut [0; 4096], 0).unwrap_err();
        assert!(error.to_string().contains("lost earlier writes"), "{error}");
    }
    assert!(device.flush().is_err());
}

fn set_loop_sector_size(path: &str, bytes: libc::c_ulong) {
    const LOOP_SET_BLOCK_SIZE: libc::Ioctl = 0x4c09;
    let device = fs::File::open(path).unwrap();
    // SAFETY: the request takes an integer.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), LOOP_SET_BLOCK_SIZE, bytes) };
    assert_eq!(status, 0);
}
