//! What AUTO and POLICY lines allow for a device that appears.

use std::fs;
use std::path::Path;

use glob::Pattern;

use super::Config;
use super::read::device_folder;
use crate::array::{Examination, Metadata};

/// What may be done unasked with a device. Each allows all that those before it do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Action {
    /// It may join an array that has not started yet.
    #[default]
    Include,
    /// It may return to its slot in a running array.
    ReAdd,
    /// If it is blank, it may become a spare.
    Spare,
    /// A former member that cannot return to its slot may become a spare of its array.
    ForceSpare,
}

/// All that the POLICY lines say of one device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DevicePolicy {
    /// The most that any line allows.
    pub action: Action,
    /// It may be a spare for an array whose members, between them, are in all of these.
    pub domains: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct PolicyLine {
    paths: Vec<Pattern>,
    /// Whether it is only for partitions, or only for whole disks.
    partitions: Option<bool>,
    metadata: Option<String>,
    policy: DevicePolicy,
}

impl PolicyLine {
    /// Returns whether the word is understood.
    pub fn take(&mut self, word: &str) -> bool {
        let (tag, value) = word.split_once('=').unwrap_or_default();
        let mut allow = |action| self.policy.action = self.policy.action.max(action);
        match (&*tag.to_ascii_lowercase(), value) {
            ("action", "include") => {}
            ("action", "re-add") => allow(Action::ReAdd),
            ("action", "spare" | "spare-same-slot") => allow(Action::Spare),
            ("action", "force-spare") => allow(Action::ForceSpare),
            ("domain", _) => self.policy.domains.push(value.to_owned()),
            ("metadata", _) => self.metadata = Some(value.to_owned()),
            ("path", _) => {
                return Pattern::new(value)
                    .map(|path| self.paths.push(path))
                    .is_ok();
            }
            ("type", "disk" | "part") => self.partitions = Some(value == "part"),
            _ => return false,
        }
        true
    }
}

/// Whether `name`, such as `1.x` or `0.90`, covers `version`.
fn covers(name: &str, version: Metadata) -> bool {
    match name {
        "1" | "1.x" => version != Metadata::V0_90,
        _ => name.parse() == Ok(version),
    }
}

/// The names that `device` has in /dev/disk/by-path.
fn hardware_paths(device: &Path) -> Vec<String> {
    let device = fs::canonicalize(device).ok();
    let links = fs::read_dir(device_folder().join("disk/by-path"))
        .into_iter()
        .flatten()
        .flatten();
    links
        .filter(|link| device.is_some() && fs::canonicalize(link.path()).ok() == device)
        .map(|link| link.file_name().to_string_lossy().into_owned())
        .collect()
}

impl Config {
    /// Whether the AUTO line lets an array that no ARRAY line names be assembled on `host`.
    pub fn allows_unlisted(&self, member: &Examination, host: Option<&str>) -> bool {
        let is_local = host.is_some() && member.name.split_once(':').map(|(its, _)| its) == host;
        let verdict = |word: &String| match word.split_at_checked(1)? {
            _ if word == "homehost" => is_local.then_some(true),
            (sign, name) => (name == "all" || covers(name, member.metadata)).then_some(sign == "+"),
        };
        self.auto.iter().flatten().find_map(verdict).unwrap_or(true)
    }

    /// What the POLICY lines say of `device`, as a member of an array with this `metadata`.
    pub fn policy_for(&self, device: &Path, metadata: Metadata) -> DevicePolicy {
        let (names, mut all) = (hardware_paths(device), DevicePolicy::default());
        let mut stems = names
            .iter()
            .map(|it| it.trim_end_matches(|c: char| c.is_ascii_digit()));
        let is_partition = stems.any(|stem| stem.ends_with("-part"));
        for line in &self.policies {
            let is_named = |pattern: &Pattern| names.iter().any(|name| pattern.matches(name));
            if (line.paths.is_empty() || line.paths.iter().any(is_named))
                && line.partitions.is_none_or(|wanted| wanted == is_partition)
                && line.metadata.iter().all(|name| covers(name, metadata))
            {
                all.action = all.action.max(line.policy.action);
                all.domains.extend(line.policy.domains.iter().cloned());
            }
        }
        all
    }
}
