//! One connection, from the greeting to the last reply.

use std::io::{self, BufReader, Read};
use std::net::Shutdown;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use parking_lot::Mutex;

use super::buffers::{Buffer, Buffers, Pool};
use super::socket::Stream;
use super::wire::{
    self, ClientFlags, ClientOption, Command, Errno, Export, Next, Request, Violation,
};
use super::workers::{Cost, SharedThreads, Workers};
use crate::array::{Array, ArrayState, Error, ErrorKind};

/// One system call reads this much, which is many small requests.
const INPUT_BYTES: usize = 64 << 10;
/// Replies are gathered up to this size while more requests are at hand.
const GATHER_BYTES: usize = 32 << 10;

type Input<'a> = BufReader<&'a Stream>;

/// What the connections of a server share.
#[derive(Default)]
pub struct Common {
    memory: Pool,
    threads: SharedThreads,
}

/// Serves one client. `on_ready` is called just before it learns that the handshake is done.
pub fn run(stream: &Stream, array: &Array, common: &Common, on_ready: impl FnOnce()) {
    let mut input = BufReader::with_capacity(INPUT_BYTES, stream);
    match negotiate(&mut input, array, on_ready) {
        Ok(Some((export, client))) => {
            let session = Session {
                stream,
                array,
                export,
                client,
                workers: Workers::new(input, &common.threads),
                buffers: Buffers::new(&common.memory),
                gathered: Mutex::default(),
                has_gathered: AtomicBool::new(false),
                has_logged_failure: AtomicBool::new(false),
            };
            session.workers.run(|| session.work());
        }
        Ok(None) => {}
        Err(error) => log_end(&error),
    }
    stream.close(Shutdown::Both);
}

/// A client that merely goes away is not worth a warning.
fn log_end(error: &io::Error) {
    match error.kind() {
        io::ErrorKind::InvalidData => log::warn!("an NBD client was disconnected for {error}"),
        _ => log::debug!("an NBD client has gone: {error}"),
    }
}

fn read_bytes<const N: usize>(input: &mut Input<'_>) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

/// The handshake; `None` if the client wants no more than that.
fn negotiate(
    input: &mut Input<'_>,
    array: &Array,
    on_ready: impl FnOnce(),
) -> io::Result<Option<(Export, ClientFlags)>> {
    let stream = *input.get_ref();
    stream.send([wire::GREETING])?;
    let mut client = ClientFlags::parse(read_bytes(input)?)?;
    loop {
        let option = ClientOption::parse(&read_bytes(input)?)?;
        if option.len > wire::MAX_OPTION {
            stream.send([&option.refusal()])?;
            return Err(Violation("an option that is too long").into());
        }
        let mut data = vec![0; option.len as usize];
        input.read_exact(&mut data)?;
        let status = array.status()?;
        let block = array.block_size()?;
        let is_usable = block > 512
            && block <= 64 << 10
            && block.is_power_of_two()
            && status.size.is_multiple_of(block.into());
        let export = Export {
            min_block: if is_usable { block } else { 1 },
            size: status.size,
            read_only: status.state == ArrayState::ReadOnly,
        };
        match option.answer(&data, &mut client, export) {
            (answer, Next::Option) => stream.send([&answer])?,
            (answer, Next::Close) => return stream.send([&answer]).map(|()| None),
            (answer, Next::Transmission) => {
                on_ready();
                return stream.send([&answer]).map(|()| Some((export, client)));
            }
        }
    }
}

struct Session<'a> {
    stream: &'a Stream,
    array: &'a Array,
    export: Export,
    client: ClientFlags,
    workers: Workers<'a, Input<'a>>,
    buffers: Buffers<'a>,
    /// Replies that are not sent yet. It is locked for any sending, which keeps replies whole.
    gathered: Mutex<Vec<u8>>,
    has_gathered: AtomicBool,
    has_logged_failure: AtomicBool,
}

impl<'a> Session<'a> {
    /// The life of a worker.
    fn work(&self) {
        let outcome = self.serve_requests();
        if outcome.is_err() {
            self.workers.end();
        }
        if let Err(error) = outcome.and(self.send_gathered()) {
            log_end(&error);
            // Another worker may be waiting for a request.
            self.stream.close(Shutdown::Read);
        }
    }

    fn serve_requests(&self) -> io::Result<()> {
        let mut kept = None;
        while let Some(mut input) = kept.or_else(|| self.workers.take_input()) {
            let Some((request, mut data)) = self.receive(&mut input)? else {
                self.workers.end();
                break;
            };
            let cost = match request.command {
                Command::Read => Cost::Bytes(data.len()),
                Command::Write if !request.is_fua() => Cost::Bytes(data.len()),
                _ => Cost::Waits,
            };
            let may_gather = self.workers.start(input, cost);
            if !may_gather {
                self.send_gathered()?;
            }
            let start = Instant::now();
            let mut runs = Vec::new();
            let outcome = self.execute(&request, &mut data, &mut runs);
            let time = start.elapsed();
            let has_data = request.command == Command::Read && outcome.is_ok();
            if runs.is_empty() {
                let header = request.reply(outcome, self.client);
                self.reply(&header, if has_data { &data } else { &[] }, may_gather)?;
            } else {
                let (header, runs) = request.status_reply(&runs);
                self.reply(&header, &runs, may_gather)?;
            }
            drop(data);
            kept = self.workers.finish(cost, time);
            if kept.is_none() {
                self.send_gathered()?;
            }
        }
        Ok(())
    }

    /// The next request that is to be run, with its data or room for it; `None` after the last.
    fn receive(&self, input: &mut Input<'a>) -> io::Result<Option<(Request, Buffer<'_>)>> {
        loop {
            self.before_reading(input, wire::REQUEST_BYTES)?;
            let request = Request::parse(&read_bytes(input)?)?;
            if request.command == Command::Disconnect {
                return Ok(None);
            }
            if let Err(errno) = request.check(self.export, self.client) {
                self.refuse(input, &request, errno)?;
                continue;
            }
            let payload = request.payload() as usize;
            self.before_reading(input, payload)?;
            let mut data = self.buffer(match request.command {
                Command::Read => request.len as usize,
                _ => payload,
            })?;
            input.read_exact(&mut data[..payload])?;
            return Ok(Some((request, data)));
        }
    }

    fn buffer(&self, len: usize) -> io::Result<Buffer<'_>> {
        let mut buffer = self.buffers.try_take(len);
        loop {
            match buffer {
                Some(buffer) => return Ok(buffer),
                None if self.stream.is_closed() => return Err(io::ErrorKind::BrokenPipe.into()),
                None => self.send_gathered()?,
            }
            buffer = self.buffers.take_soon(len);
        }
    }

    /// The client may want its replies before it sends `len` more bytes.
    fn before_reading(&self, input: &Input<'a>, len: usize) -> io::Result<()> {
        if input.buffer().len() < len {
            self.send_gathered()
        } else {
            Ok(())
        }
    }

    fn refuse(&self, input: &mut Input<'a>, request: &Request, errno: Errno) -> io::Result<()> {
        let reply = request.reply(Err(errno), self.client);
        if request.payload() > wire::MAX_PAYLOAD {
            self.reply(&reply, &[], false)?;
            return Err(Violation("a write that is too long").into());
        }
        self.send_gathered()?;
        let payload = u64::from(request.payload());
        if io::copy(&mut input.take(payload), &mut io::sink())? < payload {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.reply(&reply, &[], false)
    }

    fn execute(
        &self,
        request: &Request,
        data: &mut [u8],
        runs: &mut Vec<(u64, bool)>,
    ) -> Result<(), Errno> {
        let (array, offset, len) = (self.array, request.offset, u64::from(request.len));
        let settle = |()| {
            if request.is_fua() {
                array.flush()
            } else {
                Ok(())
            }
        };
        let run = || match request.command {
            Command::Read => array.read(data, offset),
            Command::Write if request.is_fua() => array.write_fua(data, offset),
            Command::Write => array.write(data, offset),
            Command::Trim => array.discard(offset, len).and_then(settle),
            Command::WriteZeroes => array
                .write_zeroes(offset, len, request.may_deallocate())
                .and_then(settle),
            Command::Flush => array.flush(),
            Command::BlockStatus => array
                .zero_runs(offset..offset + len)
                .map(|found| *runs = found),
            Command::Disconnect | Command::Unknown => unreachable!("it was not to be run"),
        };
        // The array guards its own state against a panic; the client must not wait for ever.
        let outcome = catch_unwind(AssertUnwindSafe(run)).map_err(|_| Errno::Io)?;
        outcome.map_err(|error| self.errno(request, &error))
    }

    fn errno(&self, request: &Request, error: &Error) -> Errno {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        if !self.has_logged_failure.swap(true, Relaxed) {
            log::warn!("an NBD request failed; later ones of this client are not logged: {error}");
        }
        match (error.kind(), error.io_error().map(io::Error::kind)) {
            (ErrorKind::ReadOnly, _) => Errno::ReadOnly,
            (ErrorKind::OutOfRange, _) => request.past_the_end(),
            (ErrorKind::Stopped, _) => Errno::Shutdown,
            (_, Some(StorageFull | QuotaExceeded | FileTooLarge)) => Errno::NoSpace,
            _ => Errno::Io,
        }
    }

    fn reply(&self, header: &[u8], data: &[u8], may_gather: bool) -> io::Result<()> {
        let mut gathered = self.gathered.lock();
        if may_gather && gathered.len() + data.len() < GATHER_BYTES {
            gathered.extend_from_slice(header);
            gathered.extend_from_slice(data);
            self.has_gathered.store(true, Release);
            return Ok(());
        }
        self.has_gathered.store(false, Release);
        let outcome = self.stream.send([&gathered, header, data]);
        gathered.clear();
        outcome
    }

    fn send_gathered(&self) -> io::Result<()> {
        if self.has_gathered.load(Acquire) {
            self.reply(&[], &[], false)
        } else {
            Ok(())
        }
    }
}
