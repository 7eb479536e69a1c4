//! Starting an array from its members, for serving or for a job on them.

use std::ops::Range;
use std::path::PathBuf;

use raidkit::array::{Array, Assemble, Error, ErrorKind, Presence, Remedy, Runtime, Update};
use raidkit::config::ArrayLine;
use raidkit::layout::{Layout, Level};
use serde::{Deserialize, Serialize};

use super::{bitmap, search};
use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{Failure, Result};
use crate::files::{self, FullPath, Need};
use crate::member;

/// It is stored while an array waits for `--run`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assembly {
    pub members: Vec<FullPath>,
    pub bitmap: Option<FullPath>,
    /// Whether it may start with fewer members than it last had.
    pub accepts_fewer: bool,
    pub force: bool,
    needs_all: bool,
    uuid: Option<String>,
    metadata: Option<String>,
    backup_file: Option<FullPath>,
    raid0_layout: Option<u32>,
    #[serde(skip)]
    pub updates: Vec<Update>,
}

/// Adds what to try next.
pub fn explain(error: Error) -> Failure {
    let advice = match (error.remedy(), error.kind()) {
        (Some(Remedy::RunDegraded), _) => {
            "List the other members too, or use --run to go on without them."
        }
        (Some(Remedy::FindMembers), _) => {
            "Find more of the members; --examine shows what a device holds."
        }
        (Some(Remedy::Force), _) => {
            "--force goes on, and lists the ranges at risk. With --copy-out or --readonly, it \
             writes nothing."
        }
        (_, ErrorKind::NoSuperblock) => {
            "If the superblocks are gone, --build --readonly reads the array from its level, \
             chunk and order."
        }
        (_, ErrorKind::InUse) => {
            "--mdstat lists the arrays that are running, and --stop stops one."
        }
        _ => return error.into(),
    };
    Failure::from(error).advise(advice)
}

pub fn list_ranges(what: &str, ranges: &[Range<u64>]) -> String {
    let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let lines = ranges
        .iter()
        .map(|range| format!("\n  bytes {}-{}", range.start, range.end - 1));
    format!(
        "{total} bytes of the array {what}:{}",
        lines.collect::<String>()
    )
}

pub fn warn_of_risk(at_risk: &[Range<u64>]) {
    if !at_risk.is_empty() {
        console::warn(list_ranges("are at risk, and may read wrong", at_risk));
    }
}

impl Assembly {
    /// With no members yet.
    pub fn of(args: &Arguments) -> Result<Self> {
        if args.has(Opt::NoDegraded) {
            args.refuse(&[Opt::Run], "contradicts --no-degraded")?;
        }
        let bitmap = bitmap::file(args)?.map(FullPath::of);
        if args.has(Opt::Bitmap) && bitmap.is_none() {
            console::inform(
                "only a bitmap file needs --bitmap here; the superblocks tell the rest",
            );
        }
        let layout = args
            .text(Opt::Layout)?
            .map(|name| Layout::parse(Level::Raid0, name))
            .transpose()?;
        Ok(Self {
            members: Vec::new(),
            bitmap,
            accepts_fewer: args.has(Opt::Run) || args.has(Opt::Force),
            force: args.has(Opt::Force),
            needs_all: args.has(Opt::NoDegraded),
            uuid: None,
            metadata: None,
            backup_file: args.path(Opt::BackupFile).map(FullPath::of),
            raid0_layout: layout.map(Layout::number),
            updates: Vec::new(),
        })
    }

    /// Takes those of the listed `devices` that fit `identity`, and tells the user of the others.
    pub fn choose(&mut self, identity: &ArrayLine, devices: &[PathBuf]) -> Result<()> {
        // The assembly itself goes by UUID and version, and sees each superblock of a device.
        let mut rest = identity.clone();
        (rest.uuid, rest.metadata) = (None, None);
        let foreign = member::find(devices)
            .into_iter()
            .filter(|found| !rest.matches(found));
        let foreign: Vec<_> = foreign
            .inspect(|found| {
                console::inform(format!(
                    "{}: is not of the array asked for, but of {}",
                    found.path.display(),
                    search::describe_array(found)
                ))
            })
            .collect();
        let members = devices
            .iter()
            .filter(|&device| foreign.iter().all(|found| found.path != *device));
        self.take(identity, members.cloned());
        if self.members.is_empty() {
            return Err(Failure::new(
                "none of the devices belongs to the array that was asked for",
            ));
        }
        Ok(())
    }

    pub fn take(&mut self, identity: &ArrayLine, members: impl Iterator<Item = PathBuf>) {
        self.members = members.map(FullPath::of).collect();
        self.uuid = identity.uuid.map(|uuid| uuid.to_string());
        self.metadata = identity.metadata.map(|metadata| metadata.to_string());
    }

    pub fn start(&self, need: Need, direct: bool, runtime: Runtime) -> Result<Array> {
        let plan = self.plan(need, direct)?;
        let array = plan.runtime(runtime).start().map_err(explain)?;
        warn_of_risk(&array.status()?.at_risk);
        Ok(array)
    }

    fn plan(&self, need: Need, direct: bool) -> Result<Assemble> {
        let presence = match (self.needs_all, self.accepts_fewer) {
            (true, _) => Presence::All,
            (_, true) => Presence::Enough,
            _ => Presence::AsBefore,
        };
        let mut plan = Array::assemble()
            .require(presence)
            .force(self.force)
            .read_only(need != Need::Write);
        let mut opened = 0;
        for path in &self.members {
            match member::open(path, need, direct) {
                Ok(device) => (plan, opened) = (plan.member(device), opened + 1),
                // Going on would drop a good member from the array.
                Err(cause)
                    if need == Need::Write && member::open(path, Need::Read, direct).is_ok() =>
                {
                    return Err(Failure::new(cause).advise(
                        "It can be read, which is all that --readonly and --copy-out need.",
                    ));
                }
                Err(cause) => console::warn(cause),
            }
        }
        if opened == 0 {
            return Err(Failure::new("none of the members can be opened"));
        }
        if let Some(uuid) = &self.uuid {
            plan = plan.uuid(uuid.parse().map_err(Failure::new)?);
        }
        if let Some(metadata) = &self.metadata {
            plan = plan.metadata(metadata.parse().map_err(Failure::new)?);
        }
        if let Some(path) = &self.bitmap {
            plan = plan.bitmap_device(files::open(path, need, false)?);
        }
        if let Some(path) = &self.backup_file {
            plan = plan.backup_device(files::open(path, need, false)?);
        }
        let plan = self
            .raid0_layout
            .map(Layout::from_number)
            .into_iter()
            .fold(plan, Assemble::raid0_layout);
        Ok(self.updates.iter().cloned().fold(plan, Assemble::update))
    }
}
