//! Scanning the operands, and choosing the volume that a command line means.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use raidkit::array::{Error, ErrorKind, Remedy};
use raidkit::config::{ArrayLine, FoundMember};
use raidkit::device::Device;
use raidkit::rescue::{Condition, Scan, Survey, Volume, VolumeKind};

use super::cut_short;
use crate::args::{Arguments, Opt};
use crate::failure::{Failure, Result};
use crate::files::Need;
use crate::maybe::Maybe;
use crate::modes::{bitmap, start};
use crate::text::{human_size, shell_word};
use crate::{console, files, member, sys};

/// The operands, of which there must be some.
pub fn operands(args: &Arguments) -> Result<Vec<PathBuf>> {
    let needs_members =
        || Failure::usage(format!("{} needs the array's members", args.mode.option()));
    Some(args.operands())
        .filter(|it| !it.is_empty())
        .ok_or_else(needs_members)
}

/// Splits `MEMBER=FILE` at the `=` that has one of `paths` before it, or else at the first.
pub fn split_mapfile(word: &OsStr, paths: &[PathBuf]) -> Result<(PathBuf, PathBuf)> {
    let bytes = word.as_bytes();
    let path = |bytes| PathBuf::from(OsStr::from_bytes(bytes));
    let signs = (1..bytes.len().saturating_sub(1)).filter(|&at| bytes[at] == b'=');
    let mut splits = signs.map(|at| (path(&bytes[..at]), path(&bytes[at + 1..])));
    let split = splits.clone().find(|(member, _)| paths.contains(member));
    let usage = || {
        Failure::usage(format!(
            "--mapfile takes MEMBER=FILE, not '{}'",
            word.display()
        ))
    };
    split.or_else(|| splits.next()).ok_or_else(usage)
}

/// Each member that has been given a mapfile, and that file.
pub fn mapfiles(args: &Arguments, paths: &[PathBuf]) -> Result<Vec<(PathBuf, PathBuf)>> {
    let words = args.values(Opt::Mapfile);
    words.map(|word| split_mapfile(word, paths)).collect()
}

/// The scan of `paths`, with their mapfiles.
pub fn scan(args: &Arguments, paths: &[PathBuf]) -> Result<Scan> {
    sys::raise_descriptor_limit();
    let repair = args.has(Opt::Repair);
    let need = if repair { Need::Write } else { Need::Read };
    let mut scan = Scan::new().writable(repair);
    scan = scan.maybe(args.direct()?, Scan::direct);
    for path in paths {
        scan = match member::is_served(path) {
            true => scan.device(member::open(path, need, None)?),
            false => scan.paths([files::absolute(path)]),
        };
    }
    for (member, mapfile) in mapfiles(args, paths)? {
        scan = scan.mapfile(files::absolute(&member), mapfile);
    }
    Ok(scan)
}

/// All that `paths` hold, by their superblocks.
pub fn survey(args: &Arguments, paths: &[PathBuf], identity: &ArrayLine) -> Result<Survey> {
    let scan = scan(args, paths)?;
    let bitmap = bitmap::file(args)?.or(identity.bitmap.as_deref());
    let backup = args.path(Opt::BackupFile);
    let scan = scan
        .maybe(identity.uuid, Scan::prefer_uuid)
        .maybe(identity.metadata, Scan::prefer_metadata)
        .maybe(bitmap, Scan::bitmap_file)
        .maybe(
            backup.filter(|it| start::is_backup_present(it)),
            Scan::backup_file,
        )
        .maybe(start::raid0_layout(args)?, Scan::raid0_layout);
    Ok(scan.run()?)
}

/// Whether it is worth offering: it is more than a piece of a disk.
pub fn is_offered(volume: &Volume) -> bool {
    match volume.kind() {
        VolumeKind::Disk => false,
        VolumeKind::Partition => volume.parents().iter().any(is_offered),
        _ => true,
    }
}

/// The option that picks `volume`, as a word for the shell.
pub fn option_for(volume: &Volume) -> String {
    format!("--volume={}", shell_word(&volume.name()))
}

/// A file for a copy that is named after `stem`, and does not exist yet.
pub fn new_target(stem: &str) -> String {
    let others = (2..).map(|number| format!("{stem}_{number}.img"));
    let mut names = [format!("{stem}.img")].into_iter().chain(others);
    let name = names.find(|name| !Path::new(name).exists());
    name.unwrap_or_default()
}

/// Passes on what the owner of `volume` should know.
pub fn warn_of_notes(volume: &Volume) {
    for note in volume.notes() {
        console::warn(format_args!("{}: {note}", volume.name()));
    }
}

/// What `volume` is, in one line.
pub fn summary(volume: &Volume) -> String {
    let (kind, size) = (volume.kind(), volume.size().unwrap_or(0));
    let mut parts = vec![kind.to_string(), volume.description().to_owned()];
    parts.extend((size > 0).then(|| format!("{size} bytes{}", human_size(size))));
    parts.push(volume.condition().to_string());
    parts.extend(volume.content().map(|content| format!("holds {content}")));
    parts.retain(|part| !part.is_empty());
    parts.join(", ")
}

/// Adds what there is to choose from.
pub fn with_choices(failure: Failure, survey: &Survey) -> Failure {
    let offered = survey.volumes().iter().filter(|it| is_offered(it));
    let line = |volume: &Volume| {
        let uuid = volume
            .superblock()
            .map(|sb| format!(" or --uuid={}", sb.uuid));
        let (option, uuid) = (option_for(volume), uuid.unwrap_or_default());
        format!("  {option}{uuid}: {}", summary(volume))
    };
    offered.map(line).fold(failure, Failure::advise).advise(
        "Choose one with --volume, or an array with --uuid or --name. --survey shows how they \
         are made up.",
    )
}

/// The volume that `--volume` or `identity` picks, or else the one that there is.
pub fn choose(args: &Arguments, survey: &Survey, identity: &ArrayLine) -> Result<Volume> {
    let explain = |error: Error| match error.remedy() {
        Some(Remedy::ChooseVolume) => with_choices(error.into(), survey),
        _ if error.kind() == ErrorKind::NoSuperblock => start::explain(error).advise(
            "So does --copy-out with --level, and --infer works those out. An image that is cut \
             short has lost a 0.90 or 1.0 superblock: give --size too, and do not pad it.",
        ),
        _ => start::explain(error),
    };
    if let Some(name) = args.text(Opt::Volume)? {
        let of_arrays = [Opt::Uuid, Opt::Name, Opt::SuperMinor];
        args.refuse(&of_arrays, "does not go with --volume")?;
        let as_path = || survey.find(&files::absolute(Path::new(name)).to_string_lossy());
        let found = survey.find(name).or_else(|error| as_path().or(Err(error)));
        return found.map_err(explain);
    }
    let is_meant = |volume: &&Volume| match (volume.superblock(), volume.parents()) {
        (Some(sb), [member, ..]) => identity.matches(&FoundMember::new(member.name(), sb.clone())),
        _ => false,
    };
    let usual = survey.choose();
    if !identity.identifies() && identity.metadata.is_none() {
        return usual.map_err(explain);
    }
    let meant: Vec<_> = survey.volumes().iter().filter(is_meant).collect();
    let reason = match (&meant[..], usual) {
        ([only], _) => return Ok((*only).clone()),
        (_, Ok(usual)) if meant.contains(&&usual) => return Ok(usual),
        (_, Err(error)) if error.remedy().is_none() => return Err(explain(error)),
        ([], _) => "none of the devices belongs to the array that was asked for",
        _ => "the devices belong to different arrays that fit what was asked for",
    };
    Err(with_choices(Failure::new(reason), survey))
}

/// `volume` and all that it lies on, each after its parents.
fn stack(volume: &Volume, found: &mut Vec<Volume>) {
    if !found.contains(volume) {
        volume.parents().iter().for_each(|it| stack(it, found));
        found.push(volume.clone());
    }
}

/// Tells the user what bears on `volume`, and which disks of `survey` it does not use. With
/// `is_started`, an array has said the rest for itself.
pub fn tell_notes(survey: &Survey, volume: &Volume, is_started: bool) {
    let mut used = Vec::new();
    stack(volume, &mut used);
    let advice = Vec::from_iter(used.iter().filter_map(|it| cut_short::advice(survey, it)));
    for part in survey.volumes().iter().chain([volume]) {
        let name = part.name();
        let is_used = used.extract_if(.., |it| it == part).count() > 0;
        let is_unused_disk = !is_used && part != volume && part.kind() == VolumeKind::Disk;
        if is_unused_disk {
            console::warn(match (part.membership(), part.content()) {
                (Some(sb), _) => format!("{name}: belongs to another array, {}", sb.uuid),
                (_, Some(content)) => format!("{name}: is not used; it holds {content}"),
                _ => format!("{name}: has no md superblock"),
            });
        }
        if is_unused_disk || (is_used && !(is_started && part == volume)) {
            warn_of_notes(part);
        }
    }
    advice.iter().for_each(console::warn);
    if let Some(sb) = volume
        .membership()
        .filter(|_| volume.condition() != Condition::Unreadable)
    {
        let (name, uuid) = (volume.name(), sb.uuid);
        console::inform(format!("{name}: is itself a member of the array {uuid}"));
    }
}

/// Scans `paths`, chooses a volume, and tells the user what bears on it.
pub fn volume(
    args: &Arguments,
    paths: &[PathBuf],
    identity: &ArrayLine,
    is_started: bool,
) -> Result<Volume> {
    let survey = survey(args, paths, identity)?;
    survey.problems().iter().for_each(console::warn);
    let volume = choose(args, &survey, identity)?;
    tell_notes(&survey, &volume, is_started);
    Ok(volume)
}
