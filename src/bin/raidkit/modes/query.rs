//! `--query`: whether a path is an array, a member or neither.

use std::fs;
use std::path::{Path, PathBuf};

use raidkit::array::{ErrorKind, Examination, MemberState, Uuid};
use serde::Serialize;

use crate::console::{self, for_each};
use crate::daemon::detail::Detail;
use crate::daemon::{ArrayPath, Client, running_arrays};
use crate::failure::{Result, SUCCESS};
use crate::files::{self, Need};
use crate::member;
use crate::text::{Report, binary_size, counted};

#[derive(Serialize)]
struct Answer {
    path: String,
    array: Option<Detail>,
    member: Option<Membership>,
}

#[derive(Serialize)]
struct Membership {
    uuid: Uuid,
    level: String,
    raid_devices: usize,
    state: MemberState,
    slot: Option<usize>,
    /// Where its array is served, if that is running.
    running_array: Option<String>,
}

pub fn run(paths: &[PathBuf], json: bool) -> Result<u8> {
    let mut answers = Vec::new();
    let code = for_each(paths, |path| {
        answers.push(Answer::about(path)?);
        Ok(SUCCESS)
    });
    if json {
        return console::json(&answers).map(|()| code);
    }
    let mut report = Report::default();
    answers.iter().for_each(|answer| answer.write(&mut report));
    console::print(&report.to_string()).map(|()| code)
}

impl Answer {
    fn about(path: &Path) -> Result<Self> {
        let mut answer = Self {
            path: path.display().to_string(),
            array: None,
            member: None,
        };
        if ArrayPath::of(path)?.is_running() {
            answer.array = Some(Client::connect(path)?.status()?);
            return Ok(answer);
        }
        let superblock = match Examination::of(&member::open(path, Need::Read, None)?) {
            Err(error) if error.kind() == ErrorKind::NoSuperblock => return Ok(answer),
            outcome => outcome?,
        };
        let uuid = superblock.uuid;
        let is_this = |other: &str| match (fs::metadata(path), fs::metadata(other)) {
            (Ok(own), Ok(other)) => files::is_same(&own, &other),
            _ => files::absolute(path) == Path::new(other),
        };
        let running = running_arrays()?
            .into_iter()
            .filter(|array| array.stored_uuid() == Some(uuid))
            .find(|array| array.members.iter().any(|member| is_this(&member.name)));
        answer.member = Some(Membership {
            uuid,
            level: superblock.level.to_string(),
            raid_devices: superblock.raid_disks,
            state: superblock.state,
            slot: superblock.slot,
            running_array: running.map(|array| array.array),
        });
        Ok(answer)
    }

    fn write(&self, report: &mut Report) {
        let path = &self.path;
        if let Some(array) = &self.array {
            let (size, spares) = (binary_size(array.size), counted(array.spares(), "spare"));
            return report.line(format_args!(
                "{path}: {size} {} {} devices, {spares}. Use raidkit --detail for more detail.",
                array.level, array.raid_disks
            ));
        }
        report.line(format_args!("{path}: is not an md array"));
        if let Some(member) = &self.member {
            let (level, raid_devices) = (&member.level, member.raid_devices);
            let role = match member.slot {
                Some(slot) => format!("device {slot}"),
                None => format!("{} device", member.state),
            };
            let (activity, array) = match &member.running_array {
                Some(array) => ("active", array.as_str()),
                None => ("inactive", "array"),
            };
            report.line(format_args!(
                "{path}: {role} in {raid_devices} device {activity} {level} {array}.  Use \
                 raidkit --examine for more detail."
            ));
        }
    }
}
