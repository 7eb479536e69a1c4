//! Assemble.

use std::path::{Path, PathBuf};

use raidkit::array::{Examination, Update, Uuid};
use raidkit::config::{ArrayLine, Config, FoundMember};

use super::create::full_name;
use super::inactive::{Inactive, describe};
use super::offline::serve;
use super::search;
use super::start::{self, Assembly};
use crate::args::{Arguments, Opt};
use crate::console::{self, for_each};
use crate::daemon::{ArrayPath, Serving, running_arrays};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::FullPath;
use crate::member;

pub fn run(args: &Arguments) -> Result<u8> {
    let command = Command {
        args,
        assembly: Assembly::of(args)?,
        serving: Serving::of(args)?,
    };
    if args.has(Opt::Scan) {
        args.refuse(&[Opt::Volume, Opt::Mapfile], "does not go with --scan")?;
        return command.scan();
    }
    let (path, devices) = args.array_and_rest()?;
    let location = ArrayPath::of(&path)?;
    location.check_is_free()?;
    let mut identity = search::identity(args, Some(&location))?;
    let config = if devices.is_empty() || args.has(Opt::Config) {
        search::load_config(args)?
    } else {
        let mut config = Config::default();
        config.homehost = search::config_if_sound(args)?.homehost;
        config
    };
    if !identity.identifies() {
        match search::line_for(&config, &location) {
            Some(line) => identity = line.clone(),
            None if devices.is_empty() => {
                let advice = "List its members, or name it with --uuid, --name or --super-minor.";
                return Err(Failure::new("is not in the configuration")
                    .about(&path)
                    .advise(advice));
            }
            None => {}
        }
    }
    if serve::needs_scan(args, &devices, &identity)? {
        let reason = "on partitions, volumes or images with gaps; --force goes on without a backup";
        args.note_idle(&[Opt::InvalidBackup], reason);
        let start = |runtime| serve::start(args, &devices, &identity, runtime);
        let launched = command
            .serving
            .launch(&location, start, |it| describe(&path, it));
        return launched.map(|()| SUCCESS);
    }
    if devices.is_empty() {
        return command.start_from(&path, &identity, &find_all(&config)?, &config);
    }
    let mut assembly = command.assembly.clone();
    assembly.choose(&identity, &devices)?;
    command.start(&path, &identity, assembly, &config)
}

struct Command<'a> {
    args: &'a Arguments,
    assembly: Assembly,
    serving: Serving,
}

impl Command<'_> {
    fn scan(&self) -> Result<u8> {
        let (args, named) = (self.args, self.args.operands());
        let config = search::load_config(args)?;
        let first = named.first().map(|path| ArrayPath::of(path)).transpose()?;
        let wanted = search::identity(args, first.as_ref())?;
        let mut found = find_all(&config)?;
        found.retain(|found| wanted.matches(found));
        let mut arrays = Vec::new();
        for path in &named {
            let line = search::line_for(&config, &ArrayPath::of(path)?)
                .or(wanted.identifies().then_some(&wanted));
            let line =
                line.ok_or_else(|| Failure::new("is not in the configuration").about(path))?;
            arrays.push((path.clone(), line.clone()));
        }
        if named.is_empty() {
            arrays = self.stopped_arrays(&config, &found, wanted.identifies())?;
        }
        if arrays.len() > 1 {
            let for_one = [
                Opt::Foreground,
                Opt::Tcp,
                Opt::PidFile,
                Opt::Bitmap,
                Opt::BackupFile,
                Opt::Update,
            ];
            args.refuse(&for_one, "is for one array; name the one that is meant")?;
        }
        // An array may be a member of another, whichever is listed first.
        let mut code = SUCCESS;
        let mut tried: Vec<Uuid> = Vec::new();
        loop {
            let (ready, mut later): (Vec<_>, Vec<_>) = arrays
                .into_iter()
                .partition(|(_, line)| is_complete(line, &found));
            // The incomplete ones go one by one, as each may complete another.
            let now = if ready.is_empty() {
                take_lowest(&mut later, &found)
            } else {
                ready
            };
            if now.is_empty() {
                return Ok(code);
            }
            for (_, line) in &now {
                tried.extend(superblocks(line, &found).map(|it| it.uuid));
            }
            code = code.max(for_each(now, |(path, line)| {
                self.start_from(&path, &line, &found, &config)
            }));
            found = find_all(&config)?;
            found.retain(|found| wanted.matches(found));
            arrays = later;
            if named.is_empty() && config.arrays.is_empty() {
                let running = running_arrays()?;
                found.retain(|found| {
                    let uuid = found.superblock.uuid;
                    !tried.contains(&uuid)
                        && running.iter().all(|it| it.stored_uuid() != Some(uuid))
                });
                arrays = self
                    .stopped_arrays(&config, &found, wanted.identifies())
                    .unwrap_or_default();
            }
        }
    }

    /// Starts the array that `identity` picks out of `found`.
    fn start_from(
        &self,
        path: &Path,
        identity: &ArrayLine,
        found: &[FoundMember],
        config: &Config,
    ) -> Result<u8> {
        let members = identity
            .select(found)
            .map_err(|error| Failure::from(error).about(path))?;
        let mut assembly = self.assembly.clone();
        assembly.take(identity, members.iter().map(|found| found.path.clone()));
        assembly.accepts_fewer = true;
        self.start(path, identity, assembly, config)
    }

    fn start(
        &self,
        path: &Path,
        identity: &ArrayLine,
        mut assembly: Assembly,
        config: &Config,
    ) -> Result<u8> {
        let (location, mut serving) = (ArrayPath::of(path)?, self.serving.clone());
        serving.heed(identity)?;
        assembly.bitmap = assembly
            .bitmap
            .or(identity.bitmap.as_ref().map(FullPath::of));
        assembly.updates = self.updates(&location, &assembly, config)?;
        let plan = Inactive {
            array: FullPath::of(&location.name),
            assembly,
            serving,
            read_only: self.args.has(Opt::ReadOnly),
        };
        plan.start(path)
    }

    fn updates(
        &self,
        location: &ArrayPath,
        assembly: &Assembly,
        config: &Config,
    ) -> Result<Vec<Update>> {
        let (args, host) = (self.args, search::home_host(self.args, config)?);
        let update = |word: &std::ffi::OsStr| {
            Ok(match word.to_str().unwrap_or_default() {
                "uuid" => Update::Uuid(args.parsed(Opt::Uuid)?.unwrap_or_else(Uuid::random)),
                "name" => Update::Name(full_name(
                    host.as_deref(),
                    args.text(Opt::Name)?.unwrap_or(&location.short_name()),
                )),
                "homehost" => {
                    let members = assembly.examine();
                    let name = members.first().map_or("", search::bare_name);
                    Update::Name(full_name(host.as_deref(), name))
                }
                "super-minor" => Update::SuperMinor(search::minor_of(location)?),
                "summaries" => Update::Summaries,
                "resync" => Update::Resync,
                "byteorder" => Update::ByteOrder,
                "sparc2.2" => Update::Sparc22,
                "metadata" => Update::Metadata,
                "devicesize" => Update::DeviceSize,
                "no-bitmap" => Update::NoBitmap,
                "bbl" => Update::BadBlockLog,
                "no-bbl" => Update::NoBadBlockLog,
                "force-no-bbl" => Update::ForceNoBadBlockLog,
                "ppl" => Update::Ppl,
                "no-ppl" => Update::NoPpl,
                "layout-unspecified" => Update::UnspecifiedLayout,
                "revert-reshape" => Update::RevertReshape,
                _ => {
                    let refusal = format!("--update does not take '{}'", word.display());
                    return Err(Failure::usage(refusal)
                        .advise("raidkit --assemble --help lists what it takes."));
                }
            })
        };
        let updates: Vec<_> = args
            .values(Opt::Update)
            .filter(|word| start::layout_of_update(word).is_none())
            .map(update)
            .collect::<Result<_>>()?;
        let renames = updates.iter().any(|it| matches!(it, Update::Name(_)));
        if !renames && args.has(Opt::Homehost) {
            console::inform("--homehost matters only to --update=name and --update=homehost");
        }
        Ok(updates)
    }

    /// The arrays of the configuration, or if it lists none, those that are `found`.
    fn stopped_arrays(
        &self,
        config: &Config,
        found: &[FoundMember],
        only_found: bool,
    ) -> Result<Vec<(PathBuf, ArrayLine)>> {
        let member_of = |line: &ArrayLine| found.iter().find(|found| line.matches(found));
        let mut lines = config.arrays.clone();
        lines.retain(|line| !only_found || member_of(line).is_some());
        if lines.is_empty() {
            let host = search::home_host(self.args, config)?;
            for sb in found.iter().map(|it| &it.superblock) {
                let is_new = lines.iter().all(|line| line.uuid != Some(sb.uuid));
                if is_new && (only_found || config.allows_unlisted(sb, host.as_deref())) {
                    lines.push_mut(ArrayLine::default()).uuid = Some(sb.uuid);
                }
            }
        }
        if lines.is_empty() {
            return Err(Failure::new(
                "no arrays were found, in the configuration or on its devices",
            ));
        }
        let (running, mut arrays) = (running_arrays()?, Vec::<(PathBuf, ArrayLine)>::new());
        for line in lines.into_iter().filter(|line| !line.ignored) {
            let member = member_of(&line);
            let uuid = member.map(|found| found.superblock.uuid).or(line.uuid);
            if let Some(array) = running
                .iter()
                .find(|array| uuid.is_some() && array.stored_uuid() == uuid)
            {
                console::inform(format!("{} is running already", array.array));
                continue;
            }
            let is_free = |path: &PathBuf| {
                arrays.iter().all(|(other, _)| other != path)
                    && !ArrayPath::of(path).is_ok_and(|location| location.is_running())
            };
            let unnamed = || search::paths_for_array(member?).find(is_free);
            let by_uuid = || format!("/dev/md/{}", uuid.unwrap_or_default()).into();
            let path = line.path().or_else(unnamed).unwrap_or_else(by_uuid);
            arrays.push((path, line));
        }
        Ok(arrays)
    }
}

/// The members among the configuration's devices, and among the running arrays.
fn find_all(config: &Config) -> Result<Vec<FoundMember>> {
    let arrays = running_arrays()?
        .into_iter()
        .map(|array| PathBuf::from(array.array));
    let mut found = member::find(config.candidate_devices());
    found.extend(member::find(
        arrays.filter(|array| config.permits_device(array)),
    ));
    Ok(found)
}

/// Those of the members that fit `line`.
fn superblocks<'a>(
    line: &ArrayLine,
    found: &'a [FoundMember],
) -> impl Iterator<Item = &'a Examination> {
    let members = found.iter().filter(|it| line.matches(it));
    members.map(|it| &it.superblock)
}

fn is_complete(line: &ArrayLine, found: &[FoundMember]) -> bool {
    let is_filled = |slot| superblocks(line, found).any(|it| it.slot == Some(slot));
    let first = superblocks(line, found).next();
    first.is_some_and(|first| (0..first.raid_disks).all(is_filled))
}

/// Of arrays that lack members, the oldest that has any: one that lies on others was made after them.
fn take_lowest(
    arrays: &mut Vec<(PathBuf, ArrayLine)>,
    found: &[FoundMember],
) -> Vec<(PathBuf, ArrayLine)> {
    let age = |index: &usize| {
        let first = superblocks(&arrays[*index].1, found).next();
        (first.is_none(), first.map(|it| it.created))
    };
    let lowest = (0..arrays.len()).min_by_key(age);
    Vec::from_iter(lowest.map(|index| arrays.remove(index)))
}
