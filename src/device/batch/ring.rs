//! Batches of direct reads and writes through io_uring: one system call, and no thread to wake.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use io_uring::{IoUring, Probe, opcode, squeue, types};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{Op, Request};

const DEPTH: usize = 64;
/// Each ring is a descriptor. Callers beyond this many at once use the worker threads.
const MAX_RINGS: usize = 64;
/// Rings time nothing, so one batch in this many is left to the threads, which do.
const RETIME_EVERY: u32 = 256;

/// Rings, each lent to one caller at a time.
#[derive(Default)]
pub(super) struct Rings(Mutex<State>);

#[derive(Default)]
struct State {
    idle: Vec<IoUring>,
    made: usize,
    batches: u32,
    /// The system has refused a ring, as many containers do.
    refused: bool,
}

impl Rings {
    /// Runs all of `requests` and returns `true`, or runs none.
    pub(super) fn try_run(&self, requests: &mut [Request<'_>]) -> bool {
        let entries: Option<SmallVec<[_; 16]>> = requests.iter_mut().map(entry_for).collect();
        let Some(entries) = entries else {
            return false;
        };
        let Some(ring) = self.borrow() else {
            return false;
        };
        let mut ring = Some(ring);
        for (requests, entries) in requests.chunks_mut(DEPTH).zip(entries.chunks(DEPTH)) {
            let mut moved = [None; DEPTH];
            // SAFETY: the entries name these requests' buffers and their devices' descriptors,
            // which stay borrowed, and untouched, until `transfer` returns.
            ring = ring.and_then(|ring| unsafe { transfer(ring, entries, &mut moved) });
            for (request, moved) in requests.iter_mut().zip(moved) {
                match &request.op {
                    Op::Read(buf) if moved == Some(buf.len()) => request.result = Ok(()),
                    Op::Write(buf) if moved == Some(buf.len()) => request.result = Ok(()),
                    // The plain path finishes a short transfer, and words an error.
                    _ => request.execute(),
                }
            }
        }
        let mut state = self.0.lock();
        state.refused |= ring.is_none();
        state.idle.extend(ring);
        true
    }

    fn borrow(&self) -> Option<IoUring> {
        let mut state = self.0.lock();
        state.batches = state.batches.wrapping_add(1);
        if state.batches.is_multiple_of(RETIME_EVERY) {
            return None;
        }
        if state.idle.is_empty() && !state.refused && state.made < MAX_RINGS {
            state.made += 1;
            match new_ring() {
                Ok(ring) => return Some(ring),
                Err(error) => log::debug!("using threads in place of io_uring: {error}"),
            }
            state.refused = true;
        }
        state.idle.pop()
    }
}

fn new_ring() -> io::Result<IoUring> {
    let ring = IoUring::builder().dontfork().build(DEPTH as u32)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    if probe.is_supported(opcode::Read::CODE) && probe.is_supported(opcode::Write::CODE) {
        return Ok(ring);
    }
    Err(ErrorKind::Unsupported.into())
}

/// The ring entry for an aligned read or write of a direct file.
fn entry_for(request: &mut Request<'_>) -> Option<squeue::Entry> {
    let (device, offset) = (request.port.device().as_file()?, request.offset);
    match &mut request.op {
        Op::Read(buf) => {
            let fd = types::Fd(device.direct_source(buf, offset)?.as_raw_fd());
            let len = buf.len().try_into().ok()?;
            let read = opcode::Read::new(fd, buf.as_mut_ptr(), len);
            Some(read.offset(offset).build())
        }
        Op::Write(buf) => {
            let fd = types::Fd(device.direct_target(buf, offset)?.as_raw_fd());
            let write = opcode::Write::new(fd, buf.as_ptr(), buf.len().try_into().ok()?);
            Some(write.offset(offset).build())
        }
        Op::WriteVectored(_) | Op::Zero { .. } | Op::Discard { .. } | Op::Flush => None,
    }
}

/// Runs up to [`DEPTH`] entries and notes how many bytes each moved. On return the kernel is done
/// with all of them. Gives the ring back unless it has broken.
///
/// # Safety
///
/// The buffers and descriptors that `entries` name must be valid for the whole call.
unsafe fn transfer(
    mut ring: IoUring,
    entries: &[squeue::Entry],
    moved: &mut [Option<usize>],
) -> Option<IoUring> {
    for (index, entry) in (0..).zip(entries) {
        // SAFETY: the caller vouches for the entry, and nothing below returns while it is in
        // flight. Entries that were never submitted are dropped with the ring.
        unsafe { ring.submission().push(&entry.clone().user_data(index)) }.ok()?;
    }
    let mut awaited = entries.len();
    let mut broken = false;
    while awaited > 0 {
        if broken {
            // What the kernel has taken still completes, with no further call.
            thread::sleep(Duration::from_millis(1));
        } else if let Err(error) = ring.submit_and_wait(awaited)
            && error.kind() != ErrorKind::Interrupted
        {
            broken = true;
            awaited -= ring.submission().len();
        }
        for completion in ring.completion() {
            moved[completion.user_data() as usize] = completion.result().try_into().ok();
            awaited -= 1;
        }
    }
    (!broken).then_some(ring)
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::Arc;

    use super::*;
    use crate::device::{AlignedBuf, Dispatcher, FileDevice, Port};

    const BLOCK: usize = 4096;
    /// More than a ring holds.
    const BLOCKS: usize = DEPTH + 9;

    /// Beside the test program, since the temporary folder may not do direct I/O.
    fn direct_file() -> (Port, File) {
        let program = std::env::current_exe().unwrap();
        let file = tempfile::NamedTempFile::new_in(program.parent().unwrap()).unwrap();
        file.as_file().set_len((BLOCKS * BLOCK) as u64).unwrap();
        let device = FileDevice::options().direct(true).open(&file).unwrap();
        (Port::new(Arc::new(device)), file.into_file())
    }

    fn per_block<'a>(port: &'a Port, ops: impl Iterator<Item = Op<'a>>) -> Vec<Request<'a>> {
        let request = |(offset, op)| Request::new(port, offset, op);
        (0..).step_by(BLOCK).zip(ops).map(request).collect()
    }

    /// Writes the file and reads it back as if it were slow, then reads it cut in mid-block.
    fn exercise(dispatcher: &Dispatcher) {
        let run = |mut requests: Vec<Request<'_>>| {
            dispatcher.0.as_ref().unwrap().overlap(&mut requests);
            requests.iter().filter(|one| one.result.is_ok()).count()
        };
        let (port, file) = direct_file();
        let [mut data, mut seen] = [BLOCKS * BLOCK; 2].map(AlignedBuf::new);
        for (index, byte) in data.iter_mut().enumerate() {
            *byte = (index % 251) as u8;
        }
        let read_all =
            |seen: &mut [u8]| run(per_block(&port, seen.chunks_mut(BLOCK).map(Op::Read)));
        assert_eq!(
            run(per_block(&port, data.chunks(BLOCK).map(Op::Write))),
            BLOCKS
        );
        assert_eq!(read_all(&mut seen), BLOCKS);
        assert!(*seen == *data);
        // So that no write is left on trust.
        port.device().flush().unwrap();
        file.set_len(5 * BLOCK as u64 + 512).unwrap();
        assert_eq!(read_all(&mut seen), 5);
    }

    fn state(dispatcher: &Dispatcher) -> (usize, bool) {
        let state = dispatcher.0.as_ref().unwrap().rings.0.lock();
        (state.idle.len(), state.refused)
    }

    /// Makes one system call fail with `EPERM` on this thread, as a container would.
    fn forbid(call: libc::c_long) {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
        let step = |code: u32, jf, k| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let mut steps = [
            step(BPF_LD | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ, 1, call as u32),
            step(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
            step(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        ];
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the kernel only reads `program` and its steps, which outlive the call.
        unsafe {
            assert_eq!(
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused),
                0
            );
            assert_eq!(
                libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program),
                0
            );
        }
    }

    #[test]
    fn direct_batches_use_a_ring_where_there_are_rings() {
        let dispatcher = Dispatcher::parallel();
        exercise(&dispatcher);
        let allowed = new_ring().is_ok();
        assert_eq!(state(&dispatcher), (allowed.into(), !allowed));
    }

    #[test]
    fn everything_works_where_rings_are_forbidden() {
        for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
            let confined = thread::spawn(move || {
                if new_ring().is_ok() {
                    forbid(call);
                }
                let dispatcher = Dispatcher::parallel();
                exercise(&dispatcher);
                state(&dispatcher)
            });
            assert_eq!(confined.join().unwrap(), (0, true));
        }
    }

    #[test]
    fn an_unaligned_request_is_left_to_the_threads() {
        let (port, _file) = direct_file();
        let data = AlignedBuf::new(BLOCK);
        let mut requests = per_block(&port, [&data[..], &data[1..]].into_iter().map(Op::Write));
        assert!(!Rings::default().try_run(&mut requests));
    }
}
