//! Where a running array's sockets are.
//!
//! The NBD socket is at the array's path. All else is in a private folder of the run directory,
//! under a name made from that path.

use std::env;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use crate::failure::{Context, Failure, Result};
use crate::{files, sys};

/// The longest path that fits a socket address everywhere.
const MAX_SOCKET_PATH: usize = 103;

const RUN_DIR_ADVICE: &str = "Set RAIDKIT_RUN_DIR to a folder of your own.";

fn run_directory() -> PathBuf {
    let variable = |name| {
        env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let chosen =
        variable("RAIDKIT_RUN_DIR").or_else(|| Some(variable("XDG_RUNTIME_DIR")?.join("raidkit")));
    let folder = chosen.unwrap_or_else(|| match sys::user_id() {
        0 => "/run/raidkit".into(),
        user => format!("/tmp/raidkit-{user}").into(),
    });
    files::absolute(&folder)
}

/// The private folder, which need not exist yet.
fn control_folder() -> Result<PathBuf> {
    let (run, user) = (run_directory(), sys::user_id());
    let folder = run.join(".control");
    // Whoever owns either could put their own sockets in the place of ours. A run directory that
    // the user has chosen is trusted.
    let is_foreign = env::var_os("RAIDKIT_RUN_DIR").is_none_or(|chosen| chosen.is_empty())
        && fs::symlink_metadata(&run).is_ok_and(|run| ![0, user].contains(&run.uid()));
    let is_open = fs::symlink_metadata(&folder)
        .is_ok_and(|it| !it.is_dir() || it.uid() != user || it.mode() & 0o077 != 0);
    if is_foreign || is_open {
        let failure = Failure::new("is not private to this user").about(if is_foreign {
            &run
        } else {
            &folder
        });
        return Err(failure.advise(RUN_DIR_ADVICE));
    }
    Ok(folder)
}

fn make_private_folder(folder: &Path) -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .cannot("make the folder", folder)
}

fn make_control_folder() -> Result<PathBuf> {
    make_private_folder(&control_folder()?).map_err(|failure| failure.advise(RUN_DIR_ADVICE))?;
    // Checked again, in case someone else has made it first.
    control_folder()
}

/// Opens a log of the private folder.
pub fn open_log(name: &Path) -> Result<File> {
    let path = make_control_folder()?.join(name);
    File::options()
        .create(true)
        .append(true)
        .open(&path)
        .cannot("open", &path)
}

/// A lock among the commands of this run directory.
pub struct Turn(File);

impl Turn {
    pub fn take(name: &str) -> Result<Self> {
        let file = open_log(name.as_ref())?;
        file.lock().cannot("lock", name.as_ref())?;
        Ok(Self(file))
    }
}

impl Drop for Turn {
    /// Closing is not enough: an array that was started meanwhile has a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

/// The files of the private folder that end in `extension`.
pub fn control_files(extension: &str) -> Result<Vec<PathBuf>> {
    let folder = control_folder()?;
    let entries = match fs::read_dir(&folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.cannot("list", &folder)?,
    };
    let paths = entries.flatten().map(|entry| entry.path());
    Ok(paths
        .filter(|path| path.extension().is_some_and(|its| its == extension))
        .collect())
}

/// The path of an array, running or not.
#[derive(Clone, Debug)]
pub struct ArrayPath {
    /// What reports call it: its path from the root, or its name under /dev.
    pub name: PathBuf,
    pub socket: PathBuf,
    /// Its files in the private folder, but for their extension.
    stem: PathBuf,
}

impl ArrayPath {
    pub const CONTROL: &str = "sock";
    pub const INACTIVE: &str = "inactive";

    pub fn of(path: &Path) -> Result<Self> {
        if path.as_os_str().is_empty() {
            return Err(Failure::usage("the path of an array cannot be empty"));
        }
        let is_device_name =
            |path: &Path| path.starts_with("/dev") && !path.starts_with("/dev/shm");
        let mut name = files::absolute(path);
        if !is_device_name(&name) {
            name = fs::canonicalize(&name)
                .ok()
                .filter(|target| !is_device_name(target))
                .unwrap_or(name);
        }
        let socket = match name.strip_prefix("/dev") {
            Ok(rest) if is_device_name(&name) => files::absolute(&run_directory().join(rest)),
            _ => name.clone(),
        };
        // FNV-1a, since the name must stay the same from one build to the next.
        let hash = socket
            .as_os_str()
            .as_bytes()
            .iter()
            .fold(0xcbf2_9ce4_8422_2325_u64, |hash, &byte| {
                (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
            });
        Ok(Self {
            name,
            socket,
            stem: control_folder()?.join(format!("{hash:016x}")),
        })
    }

    /// As [`of`](Self::of), but a name such as `md0` or `md_home` that means nothing in the current
    /// folder is the kernel's name for an array under /dev.
    pub fn of_existing(path: &Path) -> Result<Self> {
        let exists = |it: &Self| it.control().exists() || it.inactive_note().exists();
        let (here, name) = (Self::of(path)?, path.to_string_lossy());
        if exists(&here) || path.exists() || name.contains('/') || !name.starts_with("md") {
            return Ok(here);
        }
        let others = [name.to_string(), name.replacen("md_", "md/", 1)]
            .map(|name| Self::of(&Path::new("/dev").join(name)));
        Ok(others.into_iter().flatten().find(exists).unwrap_or(here))
    }

    pub fn control(&self) -> PathBuf {
        self.stem.with_extension(Self::CONTROL)
    }

    pub fn inactive_note(&self) -> PathBuf {
        self.stem.with_extension(Self::INACTIVE)
    }

    pub fn log(&self) -> PathBuf {
        self.stem.with_extension("log")
    }

    /// The 3 of `md3`, `md/3` or `md_d3`.
    pub fn minor(&self) -> Option<u32> {
        self.short_name().trim_start_matches('d').parse().ok()
    }

    /// The name that mdadm gives an array at this path: `3` for md3, and `home` for md/home.
    pub fn short_name(&self) -> String {
        let name = self.name.file_name().unwrap_or_default().to_string_lossy();
        let numbered = name
            .strip_prefix("md")
            .filter(|rest| rest.parse::<u32>().is_ok());
        numbered
            .or(name.strip_prefix("md_"))
            .unwrap_or(&name)
            .to_owned()
    }

    pub fn is_running(&self) -> bool {
        connect(&self.control()).is_ok()
    }

    /// Fails unless a new array could be served here.
    pub fn check_is_free(&self) -> Result<()> {
        let refuse = |reason: &str| Err(Failure::new(reason).about(&self.name));
        match fs::symlink_metadata(&self.socket) {
            _ if self.is_running() => refuse("is running already"),
            Err(_) => Ok(()),
            Ok(file) if !file.file_type().is_socket() => refuse(
                "exists, and is not a socket\nThe first path names the array; its members follow.",
            ),
            Ok(_) => match connect(&self.socket) {
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionRefused => Ok(()),
                _ => {
                    refuse("is in use by another program, or by an array of another run directory")
                }
            },
        }
    }

    /// Binds the NBD socket and the control socket, in place of any that a dead process left.
    pub fn claim(&self, makes_folders: bool) -> Result<[(UnixListener, Bound); 2]> {
        let folder = make_control_folder()?;
        if let Some(parent) = self.socket.parent().filter(|parent| !parent.exists()) {
            if !makes_folders && self.name == self.socket {
                return Err(Failure::new("there is no such folder")
                    .about(parent)
                    .advise("--auto makes it."));
            }
            make_private_folder(parent)?;
        }
        // Of two that start at once, the second must not take the first one's socket for stale.
        let turn = File::open(&folder).cannot("open", &folder)?;
        turn.lock().cannot("lock", &folder)?;
        self.check_is_free()?;
        Ok([bind(&self.socket)?, bind(&self.control())?])
    }
}

/// A socket's entry in its folder, which is removed when this is dropped.
pub struct Bound {
    path: PathBuf,
    file: fs::Metadata,
    /// While this listens, no one takes the entry for stale and replaces it.
    _listener: UnixListener,
}

impl Drop for Bound {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|now| files::is_same(&now, &self.file)) {
            // If it stays, the next start clears it.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn bind(path: &Path) -> Result<(UnixListener, Bound)> {
    let bound = || {
        if fs::symlink_metadata(path).is_ok() {
            fs::remove_file(path)?;
        }
        let listener = by_short_path(path, |path| sys::privately(|| UnixListener::bind(path)))?;
        let bound = Bound {
            path: path.to_owned(),
            file: fs::symlink_metadata(path)?,
            _listener: listener.try_clone()?,
        };
        Ok((listener, bound))
    };
    bound().cannot("make the socket", path)
}

pub fn connect(path: &Path) -> io::Result<UnixStream> {
    by_short_path(path, |path| UnixStream::connect(path))
}

/// Reaches a socket in a deep folder through a descriptor of that folder.
fn by_short_path<T>(path: &Path, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.as_os_str().len() > MAX_SOCKET_PATH => {
            let folder = File::open(parent)?;
            open(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
        _ => open(path),
    }
}
