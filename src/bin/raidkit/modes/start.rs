//! Starting an array from its members, for serving or for a job on them.

use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use raidkit::array::{Array, Assemble, Error, ErrorKind, Presence, Remedy, Runtime, Update};
use raidkit::config::{ArrayLine, FoundMember};
use raidkit::device::{Device, FileDevice};
use raidkit::layout::{Layout, Level};
use serde::{Deserialize, Serialize};

use super::{bitmap, search};
use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{Context, Failure, Result};
use crate::files::{self, FullPath, Need};
use crate::maybe::Maybe;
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
    #[serde(default)]
    without_backup: bool,
    #[serde(default)]
    pub freezes_reshape: bool,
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

/// A line for each range, with the line break before it.
pub fn range_lines(ranges: &[Range<u64>]) -> String {
    let line = |range: &Range<u64>| format!("\n  bytes {}-{}", range.start, range.end - 1);
    ranges.iter().map(line).collect()
}

pub fn total_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

pub fn warn_of_risk(at_risk: &[Range<u64>]) {
    if !at_risk.is_empty() {
        let (total, lines) = (total_bytes(at_risk), range_lines(at_risk));
        console::warn(format!(
            "{total} bytes of the array are at risk, and may read wrong:{lines}"
        ));
    }
}

/// Starts the array, with advice if it is refused and a warning if it is at risk.
pub fn start_plan(plan: Assemble, runtime: Runtime) -> Result<Array> {
    let array = plan.runtime(runtime).start().map_err(explain)?;
    warn_of_risk(&array.status()?.at_risk);
    Ok(array)
}

/// The layout that `--layout` gives a RAID0 whose superblocks do not record it.
pub fn raid0_layout(args: &Arguments) -> Result<Option<Layout>> {
    let parse = |name| Layout::parse(Level::Raid0, name);
    Ok(args.text(Opt::Layout)?.map(parse).transpose()?)
}

pub fn layout_of_update(word: &OsStr) -> Option<Layout> {
    match word.to_str()? {
        "layout-original" => Some(Layout::RAID0_ORIGINAL),
        "layout-alternate" => Some(Layout::RAID0_ALTERNATE),
        _ => None,
    }
}

/// A reshape that needs no backup makes no file. If it does need one, the assembly says so.
pub fn is_backup_present(path: &Path) -> bool {
    let is_present = !matches!(path.try_exists(), Ok(false));
    if !is_present {
        console::inform(format!(
            "{}: there is no such backup file; going on without it",
            path.display()
        ));
    }
    is_present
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
        let updated_layout = args.values(Opt::Update).find_map(layout_of_update);
        Ok(Self {
            members: Vec::new(),
            bitmap,
            accepts_fewer: args.has(Opt::Run) || args.has(Opt::Force),
            force: args.has(Opt::Force),
            needs_all: args.has(Opt::NoDegraded),
            uuid: None,
            metadata: None,
            backup_file: args.path(Opt::BackupFile).map(FullPath::of),
            raid0_layout: updated_layout.or(raid0_layout(args)?).map(Layout::number),
            without_backup: args.has(Opt::InvalidBackup),
            freezes_reshape: args.has(Opt::FreezeReshape),
            updates: Vec::new(),
        })
    }

    /// Takes those of the listed `devices` that fit `identity`, and tells the user of the others.
    pub fn choose(&mut self, identity: &ArrayLine, devices: &[PathBuf]) -> Result<()> {
        // The assembly itself goes by UUID and version, and sees each superblock of a device.
        let mut rest = identity.clone();
        (rest.uuid, rest.metadata) = (None, None);
        let mut members = devices.to_vec();
        for found in member::find(devices).iter().filter(|it| !rest.matches(it)) {
            let (path, other) = (found.path.display(), search::describe_array(found));
            console::inform(format!(
                "{path}: is not of the array asked for, but of {other}"
            ));
            members.retain(|member| *member != found.path);
        }
        self.take(identity, members.into_iter());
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

    /// Those of its members whose superblocks can be read.
    pub fn examine(&self) -> Vec<FoundMember> {
        member::find(self.members.iter().map(|path| &**path))
    }

    pub fn start(&self, need: Need, direct: Option<bool>, mut runtime: Runtime) -> Result<Array> {
        let is_reshaping = |it: &FoundMember| it.superblock.reshape.is_some();
        if self.freezes_reshape && self.examine().iter().any(is_reshaping) {
            runtime = runtime.attribute("sync_action", "frozen");
        }
        let new_backup = self.make_backup_for_revert()?;
        let plan = self.plan(need, direct);
        let array = plan.and_then(|plan| start_plan(plan, runtime));
        // It has a header if the way back needs it.
        if let Some((path, file)) = new_backup {
            let mut header = [0; 512];
            if file.read_at(&mut header, 0).is_ok() && header == [0; 512] {
                fs::remove_file(path).cannot("remove", path)?;
            }
        }
        array
    }

    /// The way back of a reshape can need a backup where the way there made none.
    fn make_backup_for_revert(&self) -> Result<Option<(&Path, FileDevice)>> {
        const BYTES: u64 = (32 << 20) + (8 << 10);
        match self.backup_file.as_deref() {
            Some(path) if self.updates.contains(&Update::RevertReshape) && !path.exists() => {
                Ok(Some((path, FileDevice::create(path, BYTES)?)))
            }
            _ => Ok(None),
        }
    }

    fn plan(&self, need: Need, direct: Option<bool>) -> Result<Assemble> {
        let presence = match (self.needs_all, self.accepts_fewer) {
            (true, _) => Presence::All,
            (_, true) => Presence::Enough,
            _ => Presence::AsBefore,
        };
        let mut plan = Array::assemble()
            .require(presence)
            .force(self.force)
            .without_backup(self.without_backup)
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
            plan = plan.bitmap_device(files::open(path, need, None)?);
        }
        if let Some(path) = &self.backup_file
            && is_backup_present(path)
        {
            plan = plan.backup_device(files::open(path, need, None)?);
        }
        let layout = self.raid0_layout.map(Layout::from_number);
        let plan = plan.maybe(layout, Assemble::raid0_layout);
        Ok(self.updates.iter().cloned().fold(plan, Assemble::update))
    }
}
