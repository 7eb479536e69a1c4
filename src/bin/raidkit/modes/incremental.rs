//! Incremental: devices join their arrays one by one, as they appear.

use std::fs;
use std::path::{Path, PathBuf};

use raidkit::array::{ErrorKind, Examination, MemberState};
use raidkit::config::{Action, ArrayLine, Config, FoundMember};
use raidkit::device::Device;

use super::inactive::Inactive;
use super::start::Assembly;
use super::{manage, search};
use crate::args::{Arguments, Opt};
use crate::console::{self, for_each};
use crate::daemon::detail::Detail;
use crate::daemon::protocol::{Joining, Request};
use crate::daemon::{ArrayPath, Client, Serving, Turn, running_arrays};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::{self, FullPath, Need};
use crate::member;
use crate::text::Report;

/// How much of each end of a device is looked at, to see whether it is blank.
const BLANK_BYTES: u64 = 128 << 10;
/// The options that bear on an array when it starts.
const FOR_STARTING: &[Opt] = &[Opt::Auto, Opt::Attribute, Opt::FreezeReshape];
/// Those that bear on a device that has appeared.
const FOR_ARRIVAL: &[Opt] = &[Opt::Config, Opt::Metadata, Opt::Homehost, Opt::Export];

pub fn run(args: &Arguments) -> Result<u8> {
    let names = args.operands();
    // Devices appear together, and each must see what the others have done.
    let _turn = Turn::take("incremental.lock")?;
    if args.has(Opt::Scan) {
        if !args.has(Opt::Run) || !names.is_empty() {
            return Err(Failure::usage(
                "in --incremental, --scan goes with --run and no device",
            ));
        }
        let idle = [FOR_ARRIVAL, &[Opt::Fail, Opt::Remove]].concat();
        args.note_idle(&idle, "with --scan");
        return Ok(for_each(Inactive::all()?, |mut waiting| {
            heed_options(args, &mut waiting)?;
            waiting.start_if_ready(|_| Ok(()))
        }));
    }
    if names.is_empty() && args.idle.contains(&Opt::RebuildMap) {
        return Ok(SUCCESS);
    }
    let device = names
        .first()
        .ok_or_else(|| Failure::usage("--incremental needs a device"))?;
    if args.has(Opt::Fail) || args.has(Opt::Remove) {
        let idle = [FOR_STARTING, FOR_ARRIVAL, &[Opt::Run]].concat();
        args.note_idle(&idle, "with --fail");
        if names.len() > 1 {
            console::warn(
                "--fail takes out only the first device; the others count as its aliases",
            );
        }
        return remove(device).map(|()| SUCCESS);
    }
    let config = search::load_config(args)?;
    if !names.iter().any(|name| config.permits_device(name)) {
        return Err(Failure::new("is on no DEVICE line of the configuration").about(device));
    }
    let opened = member::open(device, Need::Read, None)?;
    let found = match Examination::of(&opened) {
        Err(error) if error.kind() == ErrorKind::NoSuperblock && is_blank(&opened)? => {
            let idle = [FOR_STARTING, &[Opt::Run, Opt::Export]].concat();
            args.note_idle(&idle, "on a blank device");
            return make_spare(device, &config)?
                .then_some(SUCCESS)
                .ok_or(error.into());
        }
        superblock => FoundMember::new(device, superblock?),
    };
    drop(opened);
    if let Some(defect) = &found.superblock.defect {
        return Err(Failure::new(defect).about(device));
    } else if !search::identity(args, None)?.matches(&found) {
        return Err(Failure::new("has another version of metadata").about(device));
    }
    let line = line_for(args, &config, &found)?;
    let is_foreign = is_foreign(args, &config, &found)?;
    let export = |array: &Path, started: &str| match args.has(Opt::Export) {
        true => console::print(&export_lines(array, is_foreign, started)),
        false => Ok(()),
    };
    let uuid = Some(found.superblock.uuid);
    match running_arrays()?
        .iter()
        .find(|array| array.stored_uuid() == uuid)
    {
        Some(array) => {
            args.note_idle(FOR_STARTING, "on an array that is running");
            join_running(args, &config, &found, array)?;
            export(array.array.as_ref(), "already")?;
        }
        None => {
            let waiting = join_waiting(args, &found, &line)?;
            let array = &waiting.array;
            waiting
                .start_if_ready(|can_run| export(array, if can_run { "unsafe" } else { "no" }))?;
            if ArrayPath::of(array)?.is_running() {
                export(array, "yes")?;
            }
        }
    }
    Ok(SUCCESS)
}

/// Whether the array is neither listed nor named for this host, nor let off by `<ignore>`.
fn is_foreign(args: &Arguments, config: &Config, found: &FoundMember) -> Result<bool> {
    let host = search::home_host(args, config)?;
    let is_ours = |(its, _)| its == "any" || Some(its) == host.as_deref();
    let is_listed = config.arrays.iter().any(|line| line.matches(found));
    let is_named_for_us = found.superblock.name.split_once(':').is_some_and(is_ours);
    let own_path = Some(format!("/dev/md/{}", found.superblock.name).into());
    let is_taken = config.arrays.iter().any(|line| line.path() == own_path);
    let is_let_off = search::ignores_hosts(args, config)? && !is_taken;
    Ok(!is_listed && !is_named_for_us && !is_let_off)
}

fn export_lines(array: &Path, is_foreign: bool, started: &str) -> String {
    let device = array.strip_prefix("/dev").unwrap_or(array);
    let name = array.strip_prefix("/dev/md").unwrap_or(array);
    let mut report = Report::default();
    report.variable("DEVICE", Some(device.display()));
    report.variable("DEVNAME", Some(name.display()));
    report.variable("FOREIGN", Some(if is_foreign { "yes" } else { "no" }));
    report.variable("STARTED", Some(started));
    report.to_string()
}

fn line_for(args: &Arguments, config: &Config, found: &FoundMember) -> Result<ArrayLine> {
    let refuse = |reason: &str| Err(Failure::new(reason).about(&found.path));
    let host = search::home_host(args, config)?;
    match Vec::from_iter(config.arrays.iter().filter(|line| line.matches(found)))[..] {
        [line] if line.ignored => refuse("is of an array that the configuration says to ignore"),
        [line] => Ok(line.clone()),
        [] if config.allows_unlisted(&found.superblock, host.as_deref()) => {
            Ok(ArrayLine::default())
        }
        [] => refuse("is of an array that is not listed, and the AUTO line rules it out"),
        _ => refuse("matches several ARRAY lines of the configuration"),
    }
}

/// Returns the array that waits for the device, with the device among its members.
fn join_waiting(args: &Arguments, found: &FoundMember, line: &ArrayLine) -> Result<Inactive> {
    let all = Inactive::all()?;
    let is_free = |path: &PathBuf| {
        ArrayPath::of(path)
            .is_ok_and(|at| at.check_is_free().is_ok() && Inactive::at(&at).is_none())
    };
    let is_fellow = |other: &FoundMember| other.superblock.uuid == found.superblock.uuid;
    let is_of_array = |waiting: &Inactive| waiting.assembly.examine().iter().any(is_fellow);
    let mut waiting = match all.into_iter().find(is_of_array) {
        Some(mut waiting) => {
            heed_options(args, &mut waiting)?;
            waiting
        }
        None => {
            let unlisted = || search::paths_for_array(found).take(1000).find(is_free);
            let path = line
                .path()
                .map_or_else(unlisted, |path| Some(path).filter(is_free));
            let path = path.ok_or_else(|| {
                Failure::new("is of an array whose path is taken").about(&found.path)
            })?;
            let (mut assembly, mut serving) = (Assembly::of(args)?, Serving::of(args)?);
            assembly.bitmap = line.bitmap.as_ref().map(FullPath::of);
            serving.heed(line)?;
            Inactive {
                array: FullPath::of(ArrayPath::of(&path)?.name),
                assembly,
                serving,
                read_only: false,
            }
        }
    };
    let path = FullPath::of(&found.path);
    waiting.assembly.members.retain(|other| **other != *path);
    waiting.assembly.members.push(path);
    Ok(waiting)
}

/// Any of the commands that bring an array's members may say how it is to start.
fn heed_options(args: &Arguments, waiting: &mut Inactive) -> Result<()> {
    waiting.assembly.accepts_fewer = args.has(Opt::Run);
    waiting.assembly.freezes_reshape |= args.has(Opt::FreezeReshape);
    waiting.serving.extend(Serving::of(args)?);
    Ok(())
}

fn join_running(
    args: &Arguments,
    config: &Config,
    found: &FoundMember,
    array: &Detail,
) -> Result<()> {
    let (device, mut client) = (&found.path, Client::connect(array.array.as_ref())?);
    if manage::find(&mut client, device, false).is_ok() {
        console::inform(format!(
            "{} is in {} already",
            device.display(),
            array.array
        ));
        return Ok(());
    }
    let action = config.policy_for(device, found.superblock.metadata).action;
    let joining = match () {
        () if found.superblock.state == MemberState::Spare => Joining::AsSpare,
        () if action == Action::ForceSpare => Joining::EitherWay,
        () if action >= Action::ReAdd || args.has(Opt::Run) => Joining::AsBefore,
        () => {
            let refusal =
                Failure::new(format!("is not added to {}, which is running", array.array));
            return Err(refusal
                .about(device)
                .advise("--run or a POLICY line with action=re-add allows it."));
        }
    };
    manage::add(&mut client, device, joining, Default::default())
}

/// Whether both ends hold one repeated byte, of those that erasing leaves.
fn is_blank(device: &dyn Device) -> Result<bool> {
    let (size, mut bytes) = (device.size()?, Vec::new());
    let len = size.min(BLANK_BYTES);
    for offset in [0, size - len] {
        let mut end = vec![0; len as usize];
        device.read_at(&mut end, offset)?;
        bytes.append(&mut end);
    }
    Ok([0, 0x5a, 0xff]
        .into_iter()
        .any(|blank| bytes.iter().all(|&byte| byte == blank)))
}

/// Gives a blank device to the array of its domains that needs it most. Returns whether one took it.
fn make_spare(device: &Path, config: &Config) -> Result<bool> {
    let mut arrays = running_arrays()?;
    arrays.retain(|array| {
        let allows = |metadata| config.policy_for(device, metadata).action >= Action::Spare;
        array.has_redundancy()
            && array.metadata.is_some_and(allows)
            && search::is_in_domains(config, device, array)
    });
    arrays.sort_by_key(|array| array.spares() as isize - array.degraded as isize);
    for array in arrays {
        let mut client = Client::connect(array.array.as_ref())?;
        match manage::add(&mut client, device, Joining::AsSpare, Default::default()) {
            Ok(()) => return Ok(true),
            Err(failure) => console::inform(failure.message),
        }
    }
    Ok(false)
}

/// Takes a device that has gone out of its array. A bare name is the kernel's, such as `sdb1`.
fn remove(device: &Path) -> Result<()> {
    let is_meant = |path: &Path| match device.parent() == Some(Path::new(""))
        && fs::metadata(device).is_err()
    {
        true => path.file_name() == Some(device.as_os_str()),
        false => path == files::absolute(device),
    };
    for array in running_arrays()? {
        if let Some(member) = array.members.iter().find(|it| is_meant(it.name.as_ref())) {
            let mut client = Client::connect(array.array.as_ref())?;
            client.tell(&Request::Fail(member.id.number()))?;
            client.tell(&Request::Remove(member.id.number()))?;
            console::inform(format!("hot removed {} from {}", member.name, array.array));
            return Ok(());
        }
    }
    for mut waiting in Inactive::all()? {
        let members = &mut waiting.assembly.members;
        if members.extract_if(.., |path| is_meant(path)).count() > 0 {
            let location = ArrayPath::of(&waiting.array)?;
            Inactive::forget(&location);
            if !members.is_empty() {
                waiting.save(&location)?;
            }
            return Ok(());
        }
    }
    Err(Failure::new("is in no array").about(device))
}
