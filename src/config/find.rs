//! Which devices may be members, and which of them belong to an array.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use unicode_normalization::UnicodeNormalization;

use super::read::{device_folder, path_from_environment, unreadable};
use super::{ArrayLine, Config, Error, ErrorKind};
use crate::array::Examination;
use crate::device::FileDevice;

/// As in the shell, a wildcard matches neither `/` nor a leading dot.
const LIKE_THE_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// A device that has a superblock.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FoundMember {
    /// The path as it was given.
    pub path: PathBuf,
    /// What the superblock says.
    pub superblock: Examination,
}

impl FoundMember {
    /// For a member that was found in another way.
    pub fn new(path: impl Into<PathBuf>, superblock: Examination) -> Self {
        let path = path.into();
        Self { path, superblock }
    }
}

/// Those of `devices` that have a superblock which can be read. Nothing is locked or written.
pub fn find_members(devices: impl IntoIterator<Item = impl AsRef<Path>>) -> Vec<FoundMember> {
    let examine = |path: &Path| {
        let superblock = Examination::of(&FileDevice::open_read_only(path).ok()?).ok()?;
        Some(FoundMember::new(path, superblock))
    };
    devices
        .into_iter()
        .filter_map(|path| examine(path.as_ref()))
        .collect()
}

impl Config {
    /// Whether the DEVICE lines let `device` be a member. With none, or with `partitions`, any may.
    pub fn permits_device(&self, device: &Path) -> bool {
        let permits = |word: &PathBuf| {
            word == "partitions" || word == device || names(&word.to_string_lossy(), device)
        };
        self.devices.is_empty() || self.devices.iter().any(permits)
    }

    /// The files, block devices and NBD addresses that may be members, each once, in the order of the lines.
    /// `$RAIDKIT_PARTITIONS` and `$RAIDKIT_DEV_DIR` take the place of `/proc/partitions` and `/dev`.
    pub fn candidate_devices(&self) -> Vec<PathBuf> {
        let mut paths = match &self.devices[..] {
            [] => partitions(),
            words => words.iter().flat_map(|word| expand(word)).collect(),
        };
        let mut seen = HashSet::new();
        paths.retain(|path| {
            let kind = fs::metadata(path).map(|metadata| metadata.file_type());
            if is_nbd_address(path) {
                return seen.insert(path.clone());
            }
            kind.is_ok_and(|kind| kind.is_file() || kind.is_block_device())
                && fs::canonicalize(path).is_ok_and(|real| seen.insert(real))
        });
        paths
    }
}

fn is_nbd_address(word: &Path) -> bool {
    word.starts_with("nbd:") || word.starts_with("nbd+unix:")
}

/// The paths that one word of a DEVICE line stands for.
fn expand(word: &Path) -> Vec<PathBuf> {
    match word.to_str() {
        Some("partitions") => partitions(),
        Some("containers") => Vec::new(),
        Some(pattern) if pattern.contains(['*', '?', '[']) && !is_nbd_address(word) => {
            let matches = glob::glob_with(pattern, LIKE_THE_SHELL);
            matches.into_iter().flatten().flatten().collect()
        }
        _ => vec![word.to_owned()],
    }
}

fn partitions() -> Vec<PathBuf> {
    let table = path_from_environment("RAIDKIT_PARTITIONS").unwrap_or("/proc/partitions".into());
    let folder = device_folder();
    match fs::read(&table) {
        Ok(text) => partitions_in(&String::from_utf8_lossy(&text), &folder),
        Err(error) => {
            log::warn!("{}", unreadable(&table, error));
            Vec::new()
        }
    }
}

/// The devices in a table like `/proc/partitions`, except the kernel's own arrays.
pub(super) fn partitions_in(table: &str, folder: &Path) -> Vec<PathBuf> {
    let device = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [major, _, _, name, ..] if major.parse::<u32>().is_ok() && !name.starts_with("md") => {
            Some(folder.join(name.replace('!', "/").trim_start_matches('/')))
        }
        _ => None,
    };
    table.lines().filter_map(device).collect()
}

impl ArrayLine {
    /// Those of `found` that are the members of this line's array.
    ///
    /// # Errors
    ///
    /// [`NoMember`](ErrorKind::NoMember) if none matches, or the line does not
    /// [identify](Self::identifies) an array, and [`Ambiguous`](ErrorKind::Ambiguous).
    pub fn select<'a>(&self, found: &'a [FoundMember]) -> Result<Vec<&'a FoundMember>, Error> {
        let mut members: Vec<_> = found.iter().filter(|found| self.matches(found)).collect();
        let is_exact = |found: &&FoundMember| {
            names_of(&found.superblock).any(|name| Some(name) == self.name.as_deref())
        };
        if members.iter().any(is_exact) {
            members.retain(is_exact);
        }
        let mut arrays = members.iter().map(|found| &found.superblock);
        let Some(first) = arrays.next().filter(|_| self.identifies()) else {
            // In a file of another code page, such a name is not what its writer sees.
            let reason = match self.name.as_deref().filter(|name| !name.is_ascii()) {
                Some(name) => format!(
                    "no member was found; the name was read, as UTF-8 or else Latin-1, as '{:.64}'",
                    name.escape_debug().to_string()
                ),
                None => "no member was found".to_owned(),
            };
            return Err(ErrorKind::NoMember.because(reason));
        };
        if let Some(other) = arrays.find(|other| other.uuid != first.uuid) {
            let [one, other] = [first, other].map(|array| match &*array.name {
                "" => array.uuid.to_string(),
                name => format!("{} ({})", array.uuid, name.escape_debug()),
            });
            return Err(ErrorKind::Ambiguous.because(format!("could be {one} or {other}")));
        }
        Ok(members)
    }

    /// Whether `found` has every identity that the line gives. A name matches however its accents
    /// are encoded.
    pub fn matches(&self, found: &FoundMember) -> bool {
        let (member, path) = (&found.superblock, &found.path);
        let is_named = |name: &str| names_of(member).any(|stored| is_same_name(name, stored));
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

/// The array's name, with and without its host.
fn names_of(member: &Examination) -> impl Iterator<Item = &str> {
    let short_name = member.name.split_once(':').map(|(_host, name)| name);
    [&*member.name].into_iter().chain(short_name)
}

fn is_same_name(given: &str, stored: &str) -> bool {
    // A name that was stored in Latin-1 has lost its accents on the way here.
    let latin1: Result<Vec<u8>, _> = given.nfc().map(u8::try_from).collect();
    given.nfc().eq(stored.nfc())
        || latin1.is_ok_and(|bytes| String::from_utf8_lossy(&bytes) == stored)
}
