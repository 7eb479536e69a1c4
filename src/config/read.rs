//! Finding the configuration's files, and reading them.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{Config, Error, ErrorKind};

const DEFAULT_PATHS: [&str; 2] = ["/etc/mdadm/mdadm.conf", "/etc/mdadm.conf"];
pub(super) const MAX_FILE_BYTES: u64 = 4 << 20;
const PIPE_PATIENCE_SECONDS: i32 = 3;

pub(super) fn path_from_environment(variable: &str) -> Option<PathBuf> {
    let value = std::env::var_os(variable);
    value.filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub(super) fn device_folder() -> PathBuf {
    path_from_environment("RAIDKIT_DEV_DIR").unwrap_or("/dev".into())
}

pub(super) fn unreadable(path: &Path, reason: impl std::fmt::Display) -> Error {
    ErrorKind::Unreadable.because(format!("cannot read {}: {reason}", path.display()))
}

impl Config {
    /// Reads a file of at most 4 MiB, or a folder's `*.conf` files in the order of their names. A
    /// pipe is given up on when it has been silent for 3 s.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let mut config = Self::default();
        config.add(path.as_ref()).map(|()| config)
    }

    /// Reads `$RAIDKIT_CONFIG`, or else `/etc/mdadm/mdadm.conf` or `/etc/mdadm.conf`, and then the
    /// folder of that name with `.d` added. All may be absent.
    pub fn system() -> Result<Self, Error> {
        let mut config = Self::default();
        let chosen = path_from_environment("RAIDKIT_CONFIG");
        let files = chosen.map_or_else(
            || DEFAULT_PATHS.map(PathBuf::from).into(),
            |path| vec![path],
        );
        let present = |file: &PathBuf| {
            let mut folder = file.clone().into_os_string();
            folder.push(".d");
            let mut paths = vec![file.clone(), folder.into()];
            paths.retain(|path| !matches!(path.try_exists(), Ok(false)));
            Some(paths).filter(|paths| !paths.is_empty())
        };
        for path in files.iter().find_map(present).unwrap_or_default() {
            config.add(&path)?;
        }
        Ok(config)
    }

    fn add(&mut self, path: &Path) -> Result<(), Error> {
        if !path.is_dir() {
            return self.add_file(path);
        }
        let list = || fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect();
        let files: io::Result<Vec<_>> = list();
        let mut files = files.map_err(|error| unreadable(path, error))?;
        files.retain(|file| {
            let name = file.file_name().unwrap_or_default().as_encoded_bytes();
            name.ends_with(b".conf") && !name.starts_with(b".") && file.is_file()
        });
        files.sort();
        files.iter().try_for_each(|file| self.add_file(file))
    }

    fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        let bytes = read_file(path).map_err(|error| unreadable(path, error))?;
        let more = Self::parse(&bytes, &path.to_string_lossy())?;
        self.devices.extend(more.devices);
        self.arrays.extend(more.arrays);
        self.policies.extend(more.policies);
        self.auto = self.auto.take().or(more.auto);
        self.warnings.extend(more.warnings);
        self.mail_address = self.mail_address.take().or(more.mail_address);
        self.mail_from = self.mail_from.take().or(more.mail_from);
        self.program = self.program.take().or(more.program);
        more.homehost.iter().for_each(|host| self.offer_host(host));
        Ok(())
    }

    /// The host that arrays are local to: HOMEHOST, or else this machine.
    pub fn home_host(&self) -> Option<String> {
        let host = self.homehost.as_deref().unwrap_or("<system>");
        match &*host.to_ascii_lowercase() {
            "<none>" => None,
            "<system>" | "<ignore>" => host_name(),
            _ => Some(host.to_owned()),
        }
    }
}

fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = Patient(File::options().read(true).custom_flags(flags).open(path)?);
    let mut bytes = Vec::new();
    if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        let reason = format!("a configuration file has at most {limit} MiB");
        return Err(io::Error::other(reason));
    }
    Ok(bytes)
}

#[allow(unsafe_code)]
fn host_name() -> Option<String> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes no more than the length that it is given.
    let status = unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    (status == 0 && !name.is_empty()).then(|| name.to_string_lossy().into_owned())
}

/// A file that may be a pipe, which may have no writer.
struct Patient(File);

impl Read for Patient {
    #[allow(unsafe_code)]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut entry = libc::pollfd {
            fd: self.0.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: the pointer is to one entry, whose descriptor is borrowed.
        match unsafe { libc::poll(&mut entry, 1, PIPE_PATIENCE_SECONDS * 1000) } {
            0 => Err(io::Error::other(format!(
                "it is not a regular file, and nothing came from it for {PIPE_PATIENCE_SECONDS} s"
            ))),
            1 => self.0.read(into),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
