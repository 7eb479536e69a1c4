use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use raidkit::device::{Access, Device, FileDevice};
use tempfile::TempDir;

use crate::contract::{self, read};

const MIB: u64 = 1 << 20;

/// A new image in the build folder, whose file system is likelier than `/tmp` to do direct I/O.
fn image(size: u64) -> (TempDir, PathBuf) {
    image_in(env!("CARGO_TARGET_TMPDIR"), size)
}

fn image_in(parent: &str, size: u64) -> (TempDir, PathBuf) {
    let folder = TempDir::new_in(parent).unwrap();
    let path = folder.path().join("d0");
    FileDevice::create(&path, size).unwrap();
    (folder, path)
}

fn resize(path: &Path, size: u64) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(size).unwrap();
}

fn check_contract(parent: &str, size: u64, direct: bool) {
    let (_folder, path) = image_in(parent, size);
    let device = FileDevice::options().direct(direct).open(&path).unwrap();
    assert!(contract::check(&device) == fs::read(&path).unwrap());
}

#[test]
fn keeps_the_contract() {
    check_contract(env!("CARGO_TARGET_TMPDIR"), MIB + 3, false);
}

#[test]
#[cfg(target_os = "linux")]
fn keeps_the_contract_on_tmpfs() {
    check_contract("/dev/shm", MIB + 3, false);
}

#[test]
#[cfg(target_os = "linux")]
fn keeps_the_contract_with_direct_io_even_if_it_ends_inside_a_block() {
    for size in [MIB + 4096, MIB + 5003] {
        check_contract(env!("CARGO_TARGET_TMPDIR"), size, true);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn zeroing_frees_space_only_when_asked() {
    use std::os::unix::fs::MetadataExt;
    let (_folder, path) = image_in("/dev/shm", 1 << 40);
    let device = FileDevice::open(&path).unwrap();
    let used = || fs::metadata(&path).unwrap().blocks() * 512;
    assert!(device.zeroes_cheaply());
    assert_eq!(used(), 0);
    device.write_zeroes(0, 8 * MIB, false).unwrap();
    assert_eq!(used(), 8 * MIB);
    device.discard(0, 4 * MIB).unwrap();
    assert_eq!(used(), 4 * MIB);
    device.write_zeroes(0, 1 << 40, true).unwrap();
    assert_eq!(used(), 0);
}

#[test]
fn locks_and_identity_see_through_other_names() {
    let (folder, path) = image(1);
    contract::check_locks(|| FileDevice::open(&path).unwrap());
    let [soft, hard, other] = ["soft", "hard", "other"].map(|name| folder.path().join(name));
    symlink(&path, &soft).unwrap();
    fs::hard_link(&path, &hard).unwrap();
    let device = FileDevice::open(&soft).unwrap();
    assert_eq!(device.path(), Some(&*soft));
    assert_eq!(device.name(), soft.to_str().unwrap());
    assert_eq!(
        device.identity(),
        FileDevice::open(hard).unwrap().identity()
    );
    assert_ne!(
        device.identity(),
        FileDevice::create(other, 1).unwrap().identity()
    );

    device.lock(Access::Exclusive).unwrap();
    assert!(File::open(&path).unwrap().try_lock_shared().is_err());
}

#[test]
fn read_only_changes_nothing() {
    let (_folder, path) = image(0);
    fs::write(&path, [5; 8]).unwrap();
    let adopted = FileDevice::from_file(File::open(&path).unwrap()).unwrap();
    assert_eq!(adopted.path(), None);
    for device in [FileDevice::open_read_only(&path).unwrap(), adopted] {
        assert!(device.is_read_only() && !device.zeroes_cheaply());
        for result in [
            device.write_at(&[1], 0),
            device.write_zeroes(0, 8, true),
            device.discard(0, 8),
        ] {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
        }
        device.flush().unwrap();
        assert_eq!(read(&device, 0, 8).unwrap(), [5; 8]);
    }
}

#[test]
fn what_is_no_disk_is_refused_by_name() {
    let folder = TempDir::new().unwrap();
    let [fifo, socket, absent] = ["a", "b", "c"].map(|name| folder.path().join(name));
    let c_fifo = std::ffi::CString::new(fifo.to_str().unwrap()).unwrap();
    // SAFETY: the path is a C string that outlives the call.
    assert_eq!(unsafe { libc::mkfifo(c_fifo.as_ptr(), 0o600) }, 0);
    UnixListener::bind(&socket).unwrap();
    for (path, why) in [
        (folder.path(), "a directory"),
        (&fifo, "a FIFO"),
        (&socket, "a socket"),
        (&absent, "No such file"),
        (Path::new("/dev/null"), "a character device"),
    ] {
        let message = FileDevice::open_read_only(path).unwrap_err().to_string();
        assert!(message.starts_with(path.to_str().unwrap()), "{message}");
        assert!(message.contains(why), "{message}");
    }
}

#[test]
fn a_descriptor_in_the_wrong_mode_is_refused() {
    let (_folder, path) = image(1);
    for (file, why) in [
        (File::options().write(true).open(&path), "writing only"),
        (
            File::options().read(true).append(true).open(&path),
            "append",
        ),
    ] {
        let message = FileDevice::from_file(file.unwrap())
            .unwrap_err()
            .to_string();
        assert!(message.contains(why), "{message}");
    }
}

#[test]
fn a_failed_create_changes_nothing() {
    let (folder, path) = image(9);
    let error = FileDevice::create(&path, 1).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::metadata(&path).unwrap().len(), 9);
    let huge = folder.path().join("huge");
    assert!(FileDevice::create(&huge, u64::MAX).is_err());
    assert!(!huge.exists());
}

#[test]
fn growth_is_noticed() {
    let (_folder, path) = image(10);
    let device = FileDevice::open(&path).unwrap();
    resize(&path, 20);
    assert_eq!(read(&device, 19, 1).unwrap(), [0]);
    resize(&path, 30);
    device.write_at(&[1], 29).unwrap();
    resize(&path, 40);
    assert_eq!(device.size().unwrap(), 40);
}

#[test]
fn what_was_truncated_can_be_neither_read_nor_rewritten() {
    let (_folder, path) = image(MIB);
    let device = FileDevice::open(&path).unwrap();
    device.write_at(&[1; 100], 0).unwrap();
    device.flush().unwrap();
    resize(&path, 50);
    let message = read(&device, 0, 100).unwrap_err().to_string();
    assert!(message.contains("truncated"), "{message}");
    assert!(device.write_at(&[1; 100], 0).is_err());
    assert_eq!(read(&device, 0, 50).unwrap(), [1; 50]);
    assert_eq!(fs::metadata(&path).unwrap().len(), 50);
}

#[test]
fn a_write_cannot_turn_truncated_bytes_into_zeros() {
    for (offset, len) in [(8192, 1), (8192, 65536), (MIB - 1, 1)] {
        let (_folder, path) = image_in(std::env::temp_dir().to_str().unwrap(), MIB);
        let device = FileDevice::open(&path).unwrap();
        device.write_at(&[1; 100], 0).unwrap();
        resize(&path, 0);
        if device.write_at(&vec![1; len], offset).is_ok() {
            assert_eq!((offset, len), (8192, 1), "only a small write goes on trust");
            thread::sleep(Duration::from_millis(30));
        }
        assert!(read(&device, 0, 100).is_err());
    }
}

#[test]
fn a_writer_waits_for_a_reader_that_only_takes_a_look() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk");
    let device = FileDevice::create(&path, 4096).unwrap();
    let udev = std::fs::File::open(&path).unwrap();
    udev.lock_shared().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(std::time::Duration::from_millis(30));
            udev.unlock().unwrap();
        });
        device.lock(Access::Exclusive).unwrap();
    });
    assert!(udev.try_lock_shared().is_err());
}
