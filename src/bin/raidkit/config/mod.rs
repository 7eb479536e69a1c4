//! mdadm.conf: finding and reading it, and the devices and arrays that it names.

mod parse;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
pub use parse::{ArrayLine, Config, Error};
use raidkit::array::Examination;

/// The text of `--config --help`.
pub const HELP: &str = include_str!("help.txt");

const DEFAULT_PATHS: [&str; 2] = ["/etc/mdadm/mdadm.conf", "/etc/mdadm.conf"];
const MAX_FILE_BYTES: u64 = 4 << 20;
/// As in the shell, a wildcard matches neither `/` nor a leading dot.
const LIKE_THE_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

fn path_from_environment(variable: &str) -> Option<PathBuf> {
    let value = std::env::var_os(variable);
    value.filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn unreadable(path: &Path, reason: impl std::fmt::Display) -> Error {
    Error(format!("cannot read {}: {reason}", path.display()))
}

impl Config {
    /// Reads what `--config` chose: a file, a folder, `partitions` or `none`. Without a choice it
    /// reads the default file and its `.d` folder, either of which may be absent.
    pub fn load(choice: Option<&OsStr>) -> Result<Self, Error> {
        let mut config = Self::default();
        match choice {
            // Without a DEVICE line, the partitions are the candidates.
            Some(word) if word == "partitions" || word == "none" => {}
            Some(path) => config.read(Path::new(path))?,
            None => {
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
                    config.read(&path)?;
                }
            }
        }
        Ok(config)
    }

    /// Adds a file, or a folder's `*.conf` files in the order of their names.
    fn read(&mut self, path: &Path) -> Result<(), Error> {
        if !path.is_dir() {
            return self.read_file(path);
        }
        let list = || fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect();
        let files: io::Result<Vec<_>> = list();
        let mut files = files.map_err(|error| unreadable(path, error))?;
        files.retain(|file| {
            let name = file.file_name().unwrap_or_default().as_encoded_bytes();
            name.ends_with(b".conf") && !name.starts_with(b".") && file.is_file()
        });
        files.sort();
        files.iter().try_for_each(|file| self.read_file(file))
    }

    fn read_file(&mut self, path: &Path) -> Result<(), Error> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| unreadable(path, error))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            let limit = MAX_FILE_BYTES >> 20;
            return Err(unreadable(
                path,
                format!("a configuration file has at most {limit} MiB"),
            ));
        }
        let more = Self::parse(&bytes, &path.to_string_lossy())?;
        self.devices.extend(more.devices);
        self.arrays.extend(more.arrays);
        self.warnings.extend(more.warnings);
        self.mail_address = self.mail_address.take().or(more.mail_address);
        self.mail_from = self.mail_from.take().or(more.mail_from);
        self.program = self.program.take().or(more.program);
        self.homehost = self.homehost.take().or(more.homehost);
        Ok(())
    }

    /// The files and block devices that may be members, each once, in the order of the lines.
    pub fn candidate_devices(&self) -> Vec<PathBuf> {
        let mut paths = match &self.devices[..] {
            [] => partitions(),
            words => words.iter().flat_map(|word| expand(word)).collect(),
        };
        let mut seen = HashSet::new();
        paths.retain(|path| {
            let kind = fs::metadata(path).map(|metadata| metadata.file_type());
            kind.is_ok_and(|kind| kind.is_file() || kind.is_block_device())
                && fs::canonicalize(path).is_ok_and(|real| seen.insert(real))
        });
        paths
    }

    /// The host that arrays are local to: HOMEHOST, or else this machine.
    pub fn home_host(&self) -> Option<String> {
        match self.homehost.as_deref() {
            Some(host) if host.eq_ignore_ascii_case("<none>") => None,
            Some(host) if !host.eq_ignore_ascii_case("<system>") => Some(host.to_owned()),
            _ => host_name(),
        }
    }
}

#[allow(unsafe_code)]
fn host_name() -> Option<String> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes no more than the length that it is given.
    let status = unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    (status == 0 && !name.is_empty()).then(|| name.to_string_lossy().into_owned())
}

/// The paths that one word of a DEVICE line stands for.
fn expand(word: &Path) -> Vec<PathBuf> {
    match word.to_str() {
        Some("partitions") => partitions(),
        Some("containers") => Vec::new(),
        Some(pattern) if pattern.contains(['*', '?', '[']) => {
            let matches = glob::glob_with(pattern, LIKE_THE_SHELL);
            matches.into_iter().flatten().flatten().collect()
        }
        _ => vec![word.to_owned()],
    }
}

fn partitions() -> Vec<PathBuf> {
    let table = path_from_environment("RAIDKIT_PARTITIONS").unwrap_or("/proc/partitions".into());
    let folder = path_from_environment("RAIDKIT_DEV_DIR").unwrap_or("/dev".into());
    match fs::read(&table) {
        Ok(text) => partitions_in(&String::from_utf8_lossy(&text), &folder),
        Err(error) => {
            log::warn!("{}", unreadable(&table, error));
            Vec::new()
        }
    }
}

/// The devices in a table like `/proc/partitions`, except the kernel's own arrays.
fn partitions_in(table: &str, folder: &Path) -> Vec<PathBuf> {
    let device = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [major, _, _, name, ..] if major.parse::<u32>().is_ok() && !name.starts_with("md") => {
            Some(folder.join(name.replace('!', "/").trim_start_matches('/')))
        }
        _ => None,
    };
    table.lines().filter_map(device).collect()
}

impl ArrayLine {
    /// Whether the member at `path` has every identity that the line gives.
    pub fn matches(&self, member: &Examination, path: &Path) -> bool {
        let short_name = member.name.split_once(':').map(|(_host, name)| name);
        let is_named = |name: &str| name == member.name || Some(name) == short_name;
        let new_count = member.reshape.as_ref().map(|new| new.raid_disks);
        let has_slots = |count| count == member.raid_disks || Some(count) == new_count;
        self.uuid.is_none_or(|uuid| uuid == member.uuid)
            && self.name.as_deref().is_none_or(is_named)
            && self
                .super_minor
                .is_none_or(|minor| Some(minor) == member.preferred_minor)
            && self.level.is_none_or(|level| level == member.level)
            && self.num_devices.is_none_or(has_slots)
            && self
                .metadata
                .is_none_or(|version| version == member.metadata)
            && (self.devices.is_empty() || self.devices.iter().any(|glob| names(glob, path)))
    }
}

/// Whether `glob` matches `path`. Either may be relative to the current folder.
fn names(glob: &str, path: &Path) -> bool {
    let here = std::env::current_dir().unwrap_or_default();
    let anchored = Path::new(&Pattern::escape(&here.to_string_lossy())).join(glob);
    let [glob, path] =
        [anchored, here.join(path)].map(|path| PathBuf::from_iter(path.components()));
    Pattern::new(&glob.to_string_lossy())
        .is_ok_and(|glob| glob.matches_path_with(&path, LIKE_THE_SHELL))
}
