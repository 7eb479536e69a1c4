//! The system calls that the standard library lacks.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::thread;

fn checked(outcome: libc::c_int) -> io::Result<libc::c_int> {
    if outcome < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(outcome)
    }
}

pub fn user_id() -> u32 {
    // SAFETY: it takes no arguments and cannot fail.
    unsafe { libc::geteuid() }
}

/// Runs `make` so that only its owner can open the file that it makes.
pub fn privately<T>(make: impl FnOnce() -> T) -> T {
    // SAFETY: umask only swaps a number of the process.
    let swap = |mask| unsafe { libc::umask(mask) };
    let before = swap(0o177);
    let made = make();
    swap(before);
    made
}

/// Lets a wide array with many clients have as many descriptors as the system allows.
pub fn raise_descriptor_limit() {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: both calls get a valid `rlimit`. If either fails, the old limit stays.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

fn numbered_entries(folder: &str) -> Vec<i32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect()
}

/// Returns the child's process id, and in the child, `None`.
pub fn fork() -> io::Result<Option<i32>> {
    if numbered_entries("/proc/self/task").len() > 1 {
        return Err(io::Error::other("the process has several threads"));
    }
    // SAFETY: the command starts no thread before it forks, as is checked above where the system
    // tells, so the child inherits no lock that is held.
    checked(unsafe { libc::fork() }).map(|pid| (pid != 0).then_some(pid))
}

/// Leaves the terminal, and lets go of every descriptor that the caller passed down, so that no
/// pipe of theirs stays open. Standard error goes to `log`.
pub fn detach(log: &File) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: it takes no arguments.
    checked(unsafe { libc::setsid() })?;
    for (standard, file) in [(0, &null), (1, &null), (2, log)] {
        // SAFETY: the standard descriptors stay open, and no `File` owns them.
        checked(unsafe { libc::dup2(file.as_raw_fd(), standard) })?;
    }
    for descriptor in numbered_entries("/dev/fd")
        .into_iter()
        .filter(|&number| number > 2)
    {
        // SAFETY: all that this program opens is close-on-exec, so nothing here owns the others.
        unsafe {
            if libc::fcntl(descriptor, libc::F_GETFD) == 0 {
                libc::close(descriptor);
            }
        }
    }
    Ok(())
}

static SIGNAL_PIPE: AtomicI32 = AtomicI32::new(-1);

extern "C" fn note_signal(signal: libc::c_int) {
    // One byte is all that is read, and the pipe always has room for it, so errno is left alone.
    let pipe: RawFd = SIGNAL_PIPE.swap(-1, Relaxed);
    if pipe >= 0 {
        // SAFETY: write is async-signal-safe, and the descriptor is never closed.
        unsafe { libc::write(pipe, [signal as u8].as_ptr().cast(), 1) };
    }
}

/// Calls `react`, on a thread of its own, with the first SIGTERM, SIGINT or SIGHUP.
pub fn on_termination(react: impl FnOnce(u8) + Send + 'static) -> io::Result<()> {
    let (mut reader, writer) = io::pipe()?;
    SIGNAL_PIPE.store(writer.into_raw_fd(), Relaxed);
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            let mut signal = [0];
            if reader.read_exact(&mut signal).is_ok() {
                react(signal[0]);
            }
        })?;
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        // SAFETY: the handler does only what a handler may.
        unsafe {
            let before = libc::signal(signal, note_signal as *const () as libc::sighandler_t);
            // Under nohup, a hangup is to stay ignored.
            if signal == libc::SIGHUP && before == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
    Ok(())
}
