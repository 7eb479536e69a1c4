//! Monitor.
//!
//! A thread for each array passes on its events as they happen, so that none is missed however
//! short a rebuild is. The delay only sets how often new arrays are looked for.

mod alert;
mod spares;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use raidkit::config::{ArrayLine, Config};

use super::search;
use crate::args::{Arguments, Opt};
use crate::background::{self, Parent, PidFile};
use crate::daemon::detail::Detail;
use crate::daemon::protocol::{Notice, Request};
use crate::daemon::{ArrayPath, Client, open_log, running_arrays};
use crate::failure::{Failure, Result, SUCCESS};
use crate::{console, sys};
use alert::{Event, Recipients};

const DEFAULT_DELAY: u32 = 60;

/// Arrays are given by their index.
enum Message {
    Notice(usize, Notice),
    Gone(usize),
    /// Queued, so that a slow recipient holds up neither the start nor the move of a spare.
    Alert(Event, usize, Option<String>),
    Terminate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sight {
    NotYet,
    Absent,
    Present,
    /// It runs, at a level that has nothing to watch.
    WrongLevel,
}

struct Watched {
    /// As the user or the configuration wrote it.
    name: PathBuf,
    location: ArrayPath,
    spares: usize,
    spare_group: Option<String>,
    sight: Sight,
}

impl Watched {
    fn new(name: PathBuf, line: Option<&ArrayLine>, sight: Sight) -> Result<Self> {
        Ok(Self {
            location: ArrayPath::of(&name)?,
            name,
            spares: line.and_then(|line| line.spares).unwrap_or(0),
            spare_group: line.and_then(|line| line.spare_group.clone()),
            sight,
        })
    }
}

struct Monitor<'a> {
    args: &'a Arguments,
    config: Config,
    recipients: Recipients,
    arrays: Vec<Watched>,
    sender: Sender<Message>,
}

pub fn run(args: &Arguments) -> Result<u8> {
    let config = search::load_config(args)?;
    let recipients = Recipients {
        program: args
            .path(Opt::Program)
            .map(PathBuf::from)
            .or(config.program.clone()),
        mail_address: args
            .text(Opt::Mail)?
            .map(String::from)
            .or(config.mail_address.clone()),
        mail_from: config.mail_from.clone(),
        syslog: args.has(Opt::Syslog),
    };
    let is_heard =
        recipients.program.is_some() || recipients.mail_address.is_some() || recipients.syslog;
    if !is_heard && (args.has(Opt::Scan) || args.has(Opt::Daemonise)) {
        return Err(Failure::new(
            "no mail address or alert program, so not monitoring",
        ));
    }
    let delay = args.read(Opt::Delay, "a number of seconds, from 1", |text| {
        text.parse().ok().filter(|&seconds: &u32| seconds > 0)
    })?;
    let delay = Duration::from_secs(delay.unwrap_or(DEFAULT_DELAY).into());
    let mut names = args.operands();
    if names.is_empty() {
        names.extend(config.arrays.iter().filter_map(ArrayLine::path));
    }
    if names.is_empty() && !args.has(Opt::Scan) {
        return Err(Failure::new(
            "there is nothing to monitor; name an array, or use --scan",
        ));
    }
    let watch = |name: PathBuf| {
        let line = search::line_for(&config, &ArrayPath::of(&name)?);
        Watched::new(name, line, Sight::NotYet)
    };
    let arrays = names.into_iter().map(watch).collect::<Result<_>>()?;
    let (sender, messages) = mpsc::channel();
    let mut monitor = Monitor {
        args,
        config,
        recipients,
        arrays,
        sender,
    };
    if !args.has(Opt::Daemonise) {
        return monitor.run(&messages, delay, None).map(|()| SUCCESS);
    }
    let pid = background::spawn(|parent| monitor.run(&messages, delay, Some(parent)))?;
    if !args.has(Opt::PidFile) {
        console::print(&format!("{pid}\n"))?;
    }
    Ok(SUCCESS)
}

impl Monitor<'_> {
    fn run(
        &mut self,
        messages: &Receiver<Message>,
        delay: Duration,
        parent: Option<&mut Parent>,
    ) -> Result<()> {
        let on_signal = self.sender.clone();
        sys::on_termination(move |_| drop(on_signal.send(Message::Terminate)))?;
        let _pid_file = self
            .args
            .path(Opt::PidFile)
            .map(PidFile::write)
            .transpose()?;
        // Before the caller is let go, so that nothing that it does next is missed.
        self.look(self.args.has(Opt::Test))?;
        if let Some(parent) = parent {
            parent.release(open_log("monitor.log".as_ref())?)?;
        }
        let mut looked = Instant::now();
        while !self.args.has(Opt::Oneshot) {
            match messages.recv_timeout(delay.saturating_sub(looked.elapsed())) {
                Ok(Message::Terminate) => break,
                Ok(message) => self.handle(message),
                Err(_) => {}
            }
            if looked.elapsed() >= delay {
                self.look(false)
                    .unwrap_or_else(|failure| _ = failure.report());
                looked = Instant::now();
            }
        }
        messages.try_iter().for_each(|message| self.handle(message));
        Ok(())
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::Notice(index, notice) => self.pass_on(index, notice),
            Message::Gone(index) => self.lose_sight(index, Sight::Absent),
            Message::Alert(event, index, device) => {
                self.recipients
                    .alert(event, &self.arrays[index].name, device.as_deref())
            }
            Message::Terminate => {}
        }
    }

    fn alert(&self, event: Event, index: usize, device: Option<&str>) {
        // The receiver outlives the monitor.
        let _ = self
            .sender
            .send(Message::Alert(event, index, device.map(String::from)));
    }

    fn look(&mut self, test: bool) -> Result<()> {
        if self.args.has(Opt::Scan) {
            self.add_new_arrays()?;
        }
        for index in 0..self.arrays.len() {
            if self.arrays[index].sight != Sight::Present {
                self.attach(index, test)?;
            }
        }
        self.share_spares();
        Ok(())
    }

    fn add_new_arrays(&mut self) -> Result<()> {
        for array in running_arrays()?.iter().filter(|it| it.has_redundancy()) {
            let location = ArrayPath::of(array.array.as_ref())?;
            let is_new = |known: &Watched| known.location.socket != location.socket;
            if self.arrays.iter().all(is_new) {
                let (mut lines, uuid) = (self.config.arrays.iter(), array.stored_uuid());
                let by_uuid = lines.find(|line| uuid.is_some() && line.uuid == uuid);
                let line = search::line_for(&self.config, &location).or(by_uuid);
                self.arrays
                    .push(Watched::new(location.name, line, Sight::Absent)?);
            }
        }
        Ok(())
    }

    /// Starts to watch an array, if it is running.
    fn attach(&mut self, index: usize, test: bool) -> Result<()> {
        let watch = |mut client: Client| Ok((client.ask::<Detail>(&Request::Watch)?, client));
        let Ok((array, mut client)) =
            Client::connect(&self.arrays[index].location.name).and_then(watch)
        else {
            self.lose_sight(index, Sight::Absent);
            return Ok(());
        };
        if test {
            self.alert(Event::TestMessage, index, None);
        }
        if !array.has_redundancy() {
            self.lose_sight(index, Sight::WrongLevel);
            return Ok(());
        }
        if std::mem::replace(&mut self.arrays[index].sight, Sight::Present) != Sight::NotYet {
            self.alert(Event::NewArray, index, None);
        }
        if array.degraded > 0 {
            self.alert(Event::DegradedArray, index, None);
        }
        if array.spares() < self.arrays[index].spares {
            self.alert(Event::SparesMissing, index, None);
        }
        let sender = self.sender.clone();
        thread::Builder::new().spawn(move || {
            while let Some(notice) = client.notice() {
                sender.send(Message::Notice(index, notice))?;
            }
            sender.send(Message::Gone(index))
        })?;
        Ok(())
    }

    fn lose_sight(&mut self, index: usize, sight: Sight) {
        let before = std::mem::replace(&mut self.arrays[index].sight, sight);
        if matches!(before, Sight::NotYet | Sight::Present) {
            let remark = (sight == Sight::WrongLevel).then_some("Wrong-Level");
            self.alert(Event::DeviceDisappeared, index, remark);
        }
    }

    fn pass_on(&self, index: usize, notice: Notice) {
        let alert = |event, device: Option<&str>| self.alert(event, index, device);
        match notice {
            Notice::Failed { member, spare } => {
                let event = if spare { Event::FailSpare } else { Event::Fail };
                alert(event, Some(&member));
                self.share_spares();
            }
            Notice::SpareActive(member) => alert(Event::SpareActive, Some(&member)),
            Notice::SyncStarted => alert(Event::RebuildStarted, None),
            Notice::SyncProgress(percent) => alert(Event::Rebuild(percent), None),
            Notice::SyncFinished { mismatch_sectors } => {
                let remark = format!(" mismatches found: {mismatch_sectors}");
                let remark = (mismatch_sectors > 0).then_some(&*remark);
                alert(Event::RebuildFinished, remark);
            }
            Notice::Missed { degraded: true } => alert(Event::DegradedArray, None),
            Notice::Missed { .. } | Notice::Alive => {}
        }
    }

    fn share_spares(&self) {
        let is_sharing =
            |array: &&Watched| array.sight == Sight::Present && !self.args.has(Opt::NoSharing);
        let status = |array: &Watched| Client::connect(&array.location.name).ok()?.status().ok();
        let arrays = self.arrays.iter().enumerate();
        for (index, needy) in arrays.filter(|(_, array)| is_sharing(array)) {
            let Some(in_need) = status(needy).filter(spares::needs_spare) else {
                continue;
            };
            let mut group = self.arrays.iter().filter(is_sharing);
            let may_move = |other: &Watched, spare: &Path| {
                (needy.spare_group.is_some() && other.spare_group == needy.spare_group)
                    || search::is_in_domains(&self.config, spare, &in_need)
            };
            if let Some(donor) = group.find(|other| {
                status(other).is_some_and(|donor| {
                    spares::lend(&donor, &in_need, |spare| may_move(other, spare))
                })
            }) {
                self.alert(Event::MoveSpare, index, Some(&donor.name.to_string_lossy()));
            }
        }
    }
}
