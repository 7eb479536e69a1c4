//! Answering on the control socket.

use std::io::{self, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use raidkit::array::{Array, BitmapOptions, Counter, Event, Grow, MemberId, MemberState};
use raidkit::layout::{Layout, Level};
use raidkit::nbd;
use serde::Serialize;
use serde_json::Value;

use super::detail::{Detail, Service};
use super::protocol::{
    self, Growth, Joining, MAX_REQUEST_BYTES, NewBitmap, Notice, Refusal, Request,
};
use crate::failure::{Failure, Result};
use crate::files::Need;
use crate::maybe::Maybe;
use crate::member;

/// How long a client that has just closed its connection may take to be noticed.
const DISCONNECT_GRACE: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(10);
const HEARTBEAT: Duration = Duration::from_secs(10);

pub struct Control {
    pub array: Arc<Array>,
    pub name: String,
    pub service: Service,
    pub direct: Option<bool>,
    /// `None` once the array is stopping.
    pub server: Mutex<Option<nbd::Server>>,
    /// Asks the main thread to stop the array, and to answer on the connection, if there is one.
    pub stop: Sender<Option<UnixStream>>,
}

fn reply(answer: impl Serialize) -> Result<Option<Value>> {
    Ok(Some(serde_json::to_value(answer).map_err(Failure::new)?))
}

pub fn send_outcome(to: &UnixStream, outcome: Result<impl Serialize>) -> io::Result<()> {
    let outcome = outcome.map_err(|failure| Refusal::Explained {
        message: failure.message,
        remedy: failure.remedy,
    });
    protocol::send(to, &outcome)
}

impl Control {
    /// Gives each connection a thread, so that none holds up another.
    pub fn listen(self: Arc<Self>, listener: &UnixListener) {
        for connection in listener.incoming() {
            let control = Arc::clone(&self);
            let started = connection
                .and_then(|stream| thread::Builder::new().spawn(move || control.converse(&stream)));
            if let Err(cause) = started {
                log::warn!("cannot take a control connection: {cause}");
                thread::sleep(DISCONNECT_GRACE);
            }
        }
    }

    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        let mut requests = BufReader::new(stream);
        loop {
            match protocol::receive(&mut requests, MAX_REQUEST_BYTES) {
                Ok(Some(request)) => {
                    if let Some(outcome) = self.answer(request, stream).transpose() {
                        send_outcome(stream, outcome)?;
                    }
                }
                Ok(None) => return Ok(()),
                Err(cause) => {
                    let refusal = Failure::new(format!("bad request: {cause}"));
                    return send_outcome(stream, Err::<(), _>(refusal));
                }
            }
        }
    }

    /// `None` if the answer is sent in another way.
    fn answer(&self, request: Request, stream: &UnixStream) -> Result<Option<Value>> {
        let (array, id) = (&*self.array, MemberId::from_number);
        match request {
            Request::Status => return reply(self.detail()?),
            Request::Watch => return self.watch(stream).map(|()| None),
            Request::Wait { millis } => {
                return reply(array.wait_timeout(Duration::from_millis(millis))?);
            }
            Request::Get(names) => return reply(self.get(names)?),
            Request::Find {
                path,
                prefer_faulty,
            } => return reply(self.find(&path, prefer_faulty)?),
            Request::Add {
                path,
                joining,
                write_mostly,
            } => {
                return reply(self.add(&path, joining, write_mostly)?);
            }
            Request::Stop { force } => {
                self.check_is_unused(force)?;
                self.stop
                    .send(Some(stream.try_clone()?))
                    .map_err(|_| Failure::new("is stopping already"))?;
                return Ok(None);
            }
            Request::Set { name, value } => match (name.as_str(), value.trim()) {
                ("array_state", "clear" | "inactive") => {
                    return self.answer(Request::Stop { force: false }, stream);
                }
                ("new_dev", path) => drop(self.add(Path::new(path), Joining::EitherWay, None)?),
                _ => array.set_attribute(&name, &value)?,
            },
            Request::ReadOnly { force } => {
                self.check_is_unused(force)?;
                array.set_read_only(true)?;
            }
            Request::ReadWrite => array.set_read_only(false)?,
            Request::Resume { force } => {
                if force {
                    array.accept_risk()?;
                }
                array.resume_sync()?;
            }
            Request::Append(path) => {
                array.append(member::open(&path, Need::Write, self.direct)?)?;
            }
            Request::Fail(member) => array.fail(id(member))?,
            Request::Remove(member) => drop(array.remove(id(member))?),
            Request::Replace { member, with } => array.replace(id(member), with.map(id))?,
            Request::AddBitmap(bitmap) => array.add_bitmap(&bitmap.options())?,
            Request::RemoveBitmap => array.remove_bitmap()?,
            Request::Grow(growth) => self.grow(growth)?,
        }
        Ok(Some(Value::Null))
    }

    fn clients(&self) -> usize {
        self.server.lock().as_ref().map_or(0, nbd::Server::clients)
    }

    fn check_is_unused(&self, force: bool) -> Result<()> {
        let began = Instant::now();
        while !force && self.clients() > 0 {
            if began.elapsed() > DISCONNECT_GRACE {
                return Err(Failure::new("is in use by an NBD client")
                    .advise("Disconnect it first, or use --force."));
            }
            thread::sleep(RETRY_DELAY);
        }
        Ok(())
    }

    fn detail(&self) -> Result<Detail> {
        let counters = Counter::ALL
            .iter()
            .map(|&counter| (counter.name().to_owned(), self.array.counter(counter)));
        let service = Service {
            clients: self.clients(),
            counters: counters.collect(),
            ..self.service.clone()
        };
        Ok(Detail {
            array: self.name.clone(),
            service,
            status: self.array.status()?,
        })
    }

    fn get(&self, names: Vec<String>) -> Result<Vec<(String, String)>> {
        if names.is_empty() {
            return Ok(self.array.attributes()?);
        }
        names
            .into_iter()
            .map(|name| Ok((name.clone(), self.array.attribute(&name)?)))
            .collect()
    }

    /// By name first: the file may be gone, or a new one may have taken its name.
    fn find(&self, path: &Path, prefer_faulty: bool) -> Result<usize> {
        let members = self.array.status()?.members;
        let named = members
            .iter()
            .filter(|member| member.name == path.to_string_lossy());
        let named =
            named.max_by_key(|member| (member.state == MemberState::Faulty) == prefer_faulty);
        let same_file = || {
            self.array
                .member_on(&member::open(path, Need::Read, None).ok()?)
        };
        let found = named.map(|member| member.id).or_else(same_file);
        found
            .map(MemberId::number)
            .ok_or_else(|| Failure::new("is not a member").about(path))
    }

    fn add(
        &self,
        path: &Path,
        joining: Joining,
        write_mostly: Option<bool>,
    ) -> Result<MemberState> {
        let (array, device) = (&*self.array, member::open(path, Need::Write, self.direct)?);
        if write_mostly == Some(true) && array.status()?.level != Level::Raid1 {
            return Err(Failure::new("only a raid1 has write-mostly members"));
        }
        let id = match joining {
            Joining::EitherWay => array.add(device),
            Joining::AsBefore => array.re_add(device),
            Joining::AsSpare => array.add_spare(device),
            Joining::AsJournal => array.add_journal(device),
        }?;
        if let Some(write_mostly) = write_mostly {
            array.set_write_mostly(id, write_mostly)?;
        }
        let added = array
            .status()?
            .members
            .into_iter()
            .find(|member| member.id == id);
        Ok(added.map_or(MemberState::Faulty, |member| member.state))
    }

    fn grow(&self, growth: Growth) -> Result<()> {
        let unknown = |number| Failure::new(format!("there is no level {number}"));
        let level = growth
            .level
            .map(|it| Level::from_number(it).ok_or_else(|| unknown(it)));
        let mut grow = self
            .array
            .grow()
            .maybe(level.transpose()?, Grow::level)
            .maybe(growth.layout.map(Layout::from_number), Grow::layout)
            .maybe(growth.raid_devices.map(|it| it as usize), Grow::raid_disks)
            .maybe(growth.chunk, Grow::chunk)
            .maybe(growth.size, Grow::component_size)
            .maybe(growth.backup_file.as_deref(), Grow::backup_file);
        if growth.max_size {
            grow = grow.max_component_size();
        }
        Ok(grow
            .assume_clean(growth.assume_clean)
            .force(growth.force)
            .start()?)
    }

    /// Ends with an error, once the array has stopped or the watcher has gone.
    fn watch(&self, stream: &UnixStream) -> Result<()> {
        let mut events = self.array.events();
        events.by_ref().for_each(drop);
        send_outcome(stream, self.detail())?;
        loop {
            let notice = match events.wait(HEARTBEAT) {
                Some(Event::MemberFailed { member, spare, .. }) => Notice::Failed { member, spare },
                Some(Event::SpareActive { member, .. }) => Notice::SpareActive(member),
                Some(Event::SyncStarted { .. }) => Notice::SyncStarted,
                Some(Event::SyncProgress { percent, .. }) => Notice::SyncProgress(percent),
                Some(Event::SyncFinished { .. }) => Notice::SyncFinished {
                    mismatch_sectors: self
                        .array
                        .status()
                        .map_or(0, |status| status.mismatch_sectors),
                },
                Some(Event::Missed { .. }) => Notice::Missed {
                    degraded: self.array.status()?.degraded > 0,
                },
                Some(_) => continue,
                None => self.array.status().map(|_| Notice::Alive)?,
            };
            protocol::send(stream, &notice)?;
        }
    }
}

impl NewBitmap {
    pub fn options(&self) -> BitmapOptions {
        let file = self.file.as_deref();
        self.apply_to(file.map_or_else(BitmapOptions::internal, BitmapOptions::file))
    }

    pub fn apply_to(&self, options: BitmapOptions) -> BitmapOptions {
        options
            .maybe(self.chunk, BitmapOptions::chunk)
            .maybe(self.delay, BitmapOptions::delay_seconds)
            .write_behind(self.write_behind)
    }
}
