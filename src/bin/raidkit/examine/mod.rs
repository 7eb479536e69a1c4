//! `--examine`, `--examine-bitmap` and `--examine-badblocks`: reports on a member's metadata.

mod full;
mod inside;
mod json;
mod short;

use std::io;
use std::path::Path;

use raidkit::array::{BitmapExamination, ErrorKind, Examination, Metadata};
use raidkit::device::Device;
use raidkit::layout::Level;
use serde_json::Value;

use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::Result;
use crate::text::Report;
use inside::Subject;
pub use inside::subjects;

const SECTOR: u64 = 512;
const KIB: u64 = 1024;

/// A device and its superblock.
struct Member<'a> {
    path: &'a Path,
    sb: Examination,
    device_size: u64,
    bitmap_bits: Option<u64>,
}

/// Why a device has no report.
enum Unread {
    Unopened(String),
    NoSuperblock(String),
    Other(String),
}

impl From<io::Error> for Unread {
    fn from(error: io::Error) -> Self {
        Self::Unopened(error.to_string())
    }
}

impl From<raidkit::array::Error> for Unread {
    fn from(error: raidkit::array::Error) -> Self {
        match error.kind() {
            ErrorKind::NoSuperblock => Self::NoSuperblock(error.to_string()),
            _ => Self::Other(error.to_string()),
        }
    }
}

impl<'a> Member<'a> {
    /// `version` is the only one to look for.
    fn read(
        subject: &'a Subject,
        version: Option<Metadata>,
        sparc22: bool,
    ) -> Result<Self, Unread> {
        let (device, believed) = (subject.open()?, subject.membership());
        let version = version.or(believed.map(|sb| sb.metadata));
        let outcome = match version {
            _ if sparc22 => Examination::of_sparc22(&device),
            Some(version) => Examination::of_version(&device, version),
            None => Examination::of(&device),
        };
        let sb = match (outcome, believed) {
            // Some of its 4 KiB were never read, and its checksum shows that none of those matter.
            (Err(error), Some(sb))
                if error.kind() == ErrorKind::Io && version == Some(sb.metadata) =>
            {
                sb.clone()
            }
            (outcome, _) => outcome?,
        };
        let bitmap = sb.bitmap_offset.map(|_| BitmapExamination::of(&device));
        Ok(Self {
            path: &subject.path,
            sb,
            device_size: device.size()?,
            bitmap_bits: bitmap.and_then(|bitmap| Some(bitmap.ok()?.bits)),
        })
    }
}

/// The number of slots that mdadm reports: during a reshape, the new one.
fn raid_devices(sb: &Examination) -> usize {
    sb.reshape.as_ref().map_or(sb.raid_disks, |r| r.raid_disks)
}

/// The size that mdadm reports; `None` where it depends on the other members.
fn array_size(sb: &Examination) -> Option<u64> {
    let devices = raid_devices(sb);
    let copies = usize::from(sb.layout.near_copies()) * usize::from(sb.layout.far_copies());
    let (shares, copies) = match sb.level {
        Level::Raid1 => (1, 1),
        Level::Raid4 | Level::Raid5 | Level::Raid6 => {
            (devices.saturating_sub(sb.level.parity_count()), 1)
        }
        Level::Raid10 => (devices, copies),
        _ => return None,
    };
    let total = sb.component_size.checked_mul(shares as u64)?;
    total.checked_div(copies as u64).filter(|_| shares > 0)
}

/// Prints what the superblocks of `subjects` say, and returns the exit code.
pub fn run(subjects: &[Subject], args: &Arguments, homehost: Option<&str>) -> Result<u8> {
    // With --scan, the paths are only candidates.
    let (is_scan, brief) = (args.has(Opt::Scan), args.is_brief());
    let (version, sparc22) = (args.parsed(Opt::Metadata)?, args.has(Opt::Sparc22));
    let (members, code) = read_all(subjects, |it| match Member::read(it, version, sparc22) {
        Err(Unread::Unopened(_)) if is_scan => Ok(None),
        Err(Unread::NoSuperblock(_)) if is_scan || brief => Ok(None),
        Err(Unread::Other(reason)) if is_scan => {
            console::warn(reason);
            Ok(None)
        }
        outcome => outcome.map(Some),
    });
    let members: Vec<_> = members.into_iter().flatten().collect();
    if args.has(Opt::Json) {
        return console::json(&Value::from_iter(members.iter().map(json::member))).map(|()| code);
    }
    let mut report = Report::default();
    if brief {
        short::config_lines(&mut report, &members, args.has(Opt::Verbose));
    }
    for member in &members {
        match () {
            () if brief => {}
            () if args.has(Opt::Export) => short::export(&mut report, &member.sb),
            () => full::member(&mut report, member, homehost),
        }
        if let Some(defect) = member.sb.defect.as_ref().filter(|_| !sparc22) {
            console::warn(format_args!("{}: {defect}", member.path.display()));
        }
    }
    console::print(&report.to_string()).map(|()| code)
}

/// Prints the bitmaps of members or bitmap files, and returns the exit code.
pub fn run_bitmap(subjects: &[Subject], json: bool) -> Result<u8> {
    let (bitmaps, code) = read_all(subjects, |subject| {
        Ok((&subject.path, BitmapExamination::of(&subject.open()?)?))
    });
    if json {
        let reports = bitmaps.iter().map(|(path, it)| json::bitmap(path, it));
        return console::json(&Value::from_iter(reports)).map(|()| code);
    }
    let mut report = Report::with_label_width(16);
    for (path, bitmap) in &bitmaps {
        full::bitmap(&mut report, path, bitmap);
    }
    console::print(&report.to_string()).map(|()| code)
}

/// Prints the bad-block logs of members, and returns the exit code.
pub fn run_bad_blocks(subjects: &[Subject], json: bool) -> Result<u8> {
    let (members, code) = read_all(subjects, |subject| {
        let member = Member::read(subject, None, false)?;
        let reason = match (member.sb.metadata, &member.sb.bad_blocks) {
            (Metadata::V0_90, _) => "0.90 metadata has no bad-block log",
            (_, None) => member.sb.defect.as_deref().unwrap_or_default(),
            _ => return Ok(member),
        };
        Err(Unread::Other(format!(
            "{}: {reason}",
            member.path.display()
        )))
    });
    if json {
        return console::json(&Value::from_iter(members.iter().map(json::bad_block_log)))
            .map(|()| code);
    }
    let mut report = Report::default();
    for member in &members {
        full::bad_blocks(&mut report, member);
    }
    console::print(&report.to_string()).map(|()| code)
}

/// What could be read, and the exit code. Each failure is explained on standard error.
fn read_all<'a, T>(
    subjects: &'a [Subject],
    read: impl Fn(&'a Subject) -> Result<T, Unread>,
) -> (Vec<T>, u8) {
    let explain = |failure| {
        let (Unread::Unopened(why) | Unread::NoSuperblock(why) | Unread::Other(why)) = failure;
        console::warn(why);
    };
    let outcomes = subjects.iter().map(|it| read(it).map_err(explain));
    let found: Vec<_> = outcomes.flatten().collect();
    let code = u8::from(found.len() < subjects.len());
    (found, code)
}
