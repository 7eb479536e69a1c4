//! The process that runs an array, and how other commands reach it.

mod client;
mod control;
pub mod detail;
mod paths;
pub mod protocol;

use std::collections::BTreeMap;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZero;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::{env, process, thread};

use parking_lot::Mutex;
use raidkit::array::{Array, Runtime, Status};
use raidkit::config::ArrayLine;
use raidkit::nbd;
use serde::{Deserialize, Serialize};

use crate::args::{Arguments, Opt, assignment};
use crate::background::{self, Parent, PidFile};
use crate::failure::{Context, Failure, Result};
use crate::files::FullPath;
use crate::{console, sys};
pub use client::{Client, running_arrays};
use control::Control;
use detail::Service;
pub use paths::{ArrayPath, Turn, control_files, open_log};

/// How to serve an array.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Serving {
    pub foreground: bool,
    pub direct: Option<bool>,
    pub makes_folders: bool,
    tcp: Option<SocketAddr>,
    pid_file: Option<FullPath>,
    attributes: Vec<(String, String)>,
}

/// Whether `kind`, of `--auto` or of `auto=`, asks for the array's folders to be made.
fn makes_folders(kind: &str) -> Result<bool> {
    match kind
        .to_lowercase()
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .trim_end_matches('-')
    {
        "no" => Ok(false),
        "" | "yes" | "md" => Ok(true),
        "mdp" | "part" | "p" => {
            console::inform(
                "partition nodes have no meaning outside the kernel; the NBD client finds the \
                 partitions",
            );
            Ok(true)
        }
        _ => Err(Failure::usage(format!(
            "--auto takes no, yes, md, mdp, part or p, not '{kind}'"
        ))),
    }
}

/// What Linux has in /proc/sys/dev/raid/speed_limit_max, as an attribute.
fn speed_limit() -> Result<Option<(String, String)>> {
    let Some(given) = env::var_os("RAIDKIT_SPEED_LIMIT_MAX").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    let refusal = |_| Failure::usage("RAIDKIT_SPEED_LIMIT_MAX takes KiB a second, from 1");
    let limit: NonZero<u32> = given.to_string_lossy().parse().map_err(refusal)?;
    Ok(Some(("sync_speed_max".into(), limit.to_string())))
}

impl Serving {
    pub fn of(args: &Arguments) -> Result<Self> {
        let address = |text: &str| {
            let on_loopback = text
                .parse()
                .map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
            on_loopback.or_else(|_| text.parse()).ok()
        };
        let kind = args.values(Opt::Auto).last().unwrap_or_default();
        Ok(Self {
            foreground: args.has(Opt::Foreground),
            direct: args.direct()?,
            makes_folders: args.has(Opt::Auto) && makes_folders(&kind.to_string_lossy())?,
            tcp: args.read(Opt::Tcp, "a port, or an IP address and a port", address)?,
            pid_file: args.path(Opt::PidFile).map(FullPath::of),
            attributes: speed_limit()?
                .map(Ok)
                .into_iter()
                .chain(args.values(Opt::Attribute).map(assignment))
                .collect::<Result<_>>()?,
        })
    }

    /// Adds what a later command asks for, while the array waits to start.
    pub fn extend(&mut self, later: Self) {
        self.makes_folders |= later.makes_folders;
        self.attributes.retain(|it| !later.attributes.contains(it));
        self.attributes.extend(later.attributes);
    }

    /// Takes what the array's line in the configuration says.
    pub fn heed(&mut self, line: &ArrayLine) -> Result<()> {
        if let Some(kind) = &line.auto {
            self.makes_folders = makes_folders(kind)?;
        }
        Ok(())
    }

    /// Serves at `location` the array that `start` starts. Returns once it serves, or in the
    /// foreground, once it has stopped. `describe` words the message that it has started.
    pub fn launch(
        &self,
        location: &ArrayPath,
        start: impl FnOnce(Runtime) -> Result<Array>,
        describe: impl FnOnce(&Status) -> String,
    ) -> Result<()> {
        if self.foreground {
            return self.serve(location, start, describe, None);
        }
        background::spawn(|parent| self.serve(location, start, describe, Some(parent))).map(drop)
    }

    fn serve(
        &self,
        location: &ArrayPath,
        start: impl FnOnce(Runtime) -> Result<Array>,
        describe: impl FnOnce(&Status) -> String,
        parent: Option<&mut Parent>,
    ) -> Result<()> {
        // Whatever can refuse comes before anything is written to a member.
        if location.name.to_str().is_none() {
            return Err(Failure::usage("the path of an array must be UTF-8").about(&location.name));
        }
        sys::raise_descriptor_limit();
        let [(unix, nbd_entry), (control_listener, control_entry)] =
            location.claim(self.makes_folders)?;
        let tcp = self.bind_tcp()?;
        let pid_file = self.pid_file.as_deref().map(PidFile::write).transpose()?;
        let log_path = parent.is_some().then(|| location.log());
        let service = Service {
            socket: location.socket.display().to_string(),
            tcp: tcp
                .as_ref()
                .map(TcpListener::local_addr)
                .transpose()?
                .map(|address| address.to_string()),
            pid: process::id(),
            log: log_path.as_ref().map(|path| path.display().to_string()),
            clients: 0,
            counters: BTreeMap::new(),
        };
        let (stop, stops) = mpsc::channel();
        let on_signal = stop.clone();
        sys::on_termination(move |_| drop(on_signal.send(None)))?;

        let mut runtime = Runtime::new();
        for (name, value) in &self.attributes {
            runtime = runtime.attribute(name, value);
        }
        let array = Arc::new(start(runtime)?);
        // It is no longer waiting to be run, if it was.
        let _ = fs::remove_file(location.inactive_note());
        let listeners = [Some(nbd::Listener::Unix(unix)), tcp.map(nbd::Listener::Tcp)];
        let server = nbd::Server::start(Arc::clone(&array), listeners.into_iter().flatten())?;
        console::inform(describe(&array.status()?));
        if location.name != location.socket {
            console::inform(format!("its NBD socket is {}", service.socket));
        }
        if let Some(address) = &service.tcp {
            console::inform(format!("it is served at nbd://{address} too"));
        }
        let control = Arc::new(Control {
            array,
            name: location.name.display().to_string(),
            service,
            direct: self.direct,
            server: Mutex::new(Some(server)),
            stop,
        });
        let listening = Arc::clone(&control);
        thread::Builder::new()
            .name("control".into())
            .spawn(move || listening.listen(&control_listener))?;
        if let Some((parent, path)) = parent.zip(log_path.as_ref()) {
            // So that it keeps no file system busy but those of its members.
            env::set_current_dir("/").cannot("change to", Path::new("/"))?;
            parent.release(open_log(path)?)?;
        }

        let requester = stops.recv().ok().flatten();
        let outcome = control.shut_down().map_err(Failure::from);
        drop((pid_file, nbd_entry, control_entry));
        if let Some(path) = log_path
            .filter(|path| outcome.is_ok() && fs::metadata(path).is_ok_and(|log| log.len() == 0))
        {
            let _ = fs::remove_file(path);
        }
        for waiting in requester.into_iter().chain(stops.try_iter().flatten()) {
            // One who has gone has no need to know.
            let _ = control::send_outcome(&waiting, outcome.as_ref().map_err(Failure::clone));
        }
        outcome
    }

    fn bind_tcp(&self) -> Result<Option<TcpListener>> {
        let Some(address) = self.tcp else {
            return Ok(None);
        };
        if !address.ip().is_loopback() {
            console::warn(format!(
                "whoever can reach {address} can read and write this array"
            ));
        }
        let bound = TcpListener::bind(address);
        bound
            .map(Some)
            .map_err(|cause| Failure::new(format!("cannot listen on {address}: {cause}")))
    }
}

impl Control {
    fn shut_down(&self) -> Result<(), raidkit::array::Error> {
        // Requests in a suspended range would never finish.
        let array = &self.array;
        if array.attribute("suspend_hi").is_ok_and(|end| end != "0") {
            let lifted = array.set_attribute("suspend_hi", "0");
            lifted.unwrap_or_else(console::warn);
        }
        let server = self.server.lock().take();
        server.into_iter().for_each(nbd::Server::shutdown);
        self.array.stop()
    }
}
