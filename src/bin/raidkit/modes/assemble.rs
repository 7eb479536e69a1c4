//! Assemble.

use std::path::{Path, PathBuf};

use raidkit::array::{MemberState, Remedy, Status, Update, Uuid};
use raidkit::config::{ArrayLine, Config, FoundMember};

use super::create::full_name;
use super::inactive::Inactive;
use super::offline::serve;
use super::search;
use super::start::Assembly;
use crate::args::{Arguments, Opt};
use crate::console;
use crate::console::for_each;
use crate::daemon::{ArrayPath, Serving, makes_folders, running_arrays};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::{FullPath, Need};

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
        let start = |runtime| serve::start(args, &devices, &identity, runtime);
        let launched = command
            .serving
            .launch(&location, start, |it| describe(&path, it));
        return launched.map(|()| SUCCESS);
    }
    if devices.is_empty() {
        return command.start_from(
            &path,
            &identity,
            &raidkit::config::find_members(config.candidate_devices()),
            &config,
        );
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
        let (config, wanted) = (
            search::load_config(args)?,
            search::identity(
                args,
                named
                    .first()
                    .map(|path| ArrayPath::of(path))
                    .transpose()?
                    .as_ref(),
            )?,
        );
        let mut found = raidkit::config::find_members(config.candidate_devices());
        found.retain(|found| wanted.matches(found));
        let mut arrays = Vec::new();
        for path in &named {
            let line = search::line_for(&config, &ArrayPath::of(path)?)
                .or(wanted.identifies().then_some(&wanted));
            arrays.push((
                path.clone(),
                line.ok_or_else(|| Failure::new("is not in the configuration").about(path))?
                    .clone(),
            ));
        }
        if named.is_empty() {
            arrays = stopped_arrays(&config, &found, wanted.identifies())?;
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
        Ok(for_each(arrays, |(path, line)| {
            self.start_from(&path, &line, &found, &config)
        }))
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
        if let Some(kind) = &identity.auto {
            serving.makes_folders = makes_folders(kind)?;
        }
        assembly.bitmap = assembly
            .bitmap
            .or(identity.bitmap.as_ref().map(FullPath::of));
        assembly.updates = self.updates(&location, &assembly, config)?;
        launch(
            path,
            Inactive {
                array: FullPath::of(&location.name),
                assembly,
                serving,
                read_only: self.args.has(Opt::ReadOnly),
            },
        )
    }

    fn updates(
        &self,
        location: &ArrayPath,
        assembly: &Assembly,
        config: &Config,
    ) -> Result<Vec<Update>> {
        let (args, host) = (self.args, search::home_host(self.args, config)?);
        let present_name = || {
            let members: Vec<_> = assembly
                .members
                .iter()
                .map(|path| path.to_path_buf())
                .collect();
            raidkit::config::find_members(&members)
                .first()
                .map(|found| search::bare_name(found).to_owned())
                .unwrap_or_default()
        };
        let update = |word: &std::ffi::OsStr| {
            Ok(match word.to_str().unwrap_or_default() {
                "uuid" => Update::Uuid(args.parsed(Opt::Uuid)?.unwrap_or_else(Uuid::random)),
                "name" => Update::Name(full_name(
                    host.as_deref(),
                    args.text(Opt::Name)?.unwrap_or(&location.short_name()),
                )),
                "homehost" => Update::Name(full_name(host.as_deref(), &present_name())),
                "super-minor" => Update::SuperMinor(search::minor_of(location)?),
                "summaries" => Update::Summaries,
                "resync" => Update::Resync,
                "byteorder" => Update::ByteOrder,
                "sparc2.2" => Update::Sparc22,
                _ => {
                    return Err(Failure::usage(format!(
                        "--update takes uuid, name, homehost, super-minor, summaries, resync, \
                         byteorder or sparc2.2, not '{}'",
                        word.display()
                    )));
                }
            })
        };
        let updates: Vec<_> = args
            .values(Opt::Update)
            .map(update)
            .collect::<Result<_>>()?;
        if !updates
            .iter()
            .any(|update| matches!(update, Update::Name(_)))
            && args.has(Opt::Homehost)
        {
            console::inform("--homehost matters only to --update=name and --update=homehost");
        }
        Ok(updates)
    }
}

/// The arrays of the configuration, or if it lists none, those that are `found`.
fn stopped_arrays(
    config: &Config,
    found: &[FoundMember],
    only_found: bool,
) -> Result<Vec<(PathBuf, ArrayLine)>> {
    let member_of = |line: &ArrayLine| found.iter().find(|found| line.matches(found));
    let mut lines: Vec<_> = config
        .arrays
        .iter()
        .filter(|line| !only_found || member_of(line).is_some())
        .cloned()
        .collect();
    if lines.is_empty() {
        for found in found {
            if lines
                .iter()
                .all(|line| line.uuid != Some(found.superblock.uuid))
            {
                lines.push_mut(ArrayLine::default()).uuid = Some(found.superblock.uuid);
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
        let unnamed = || {
            member
                .into_iter()
                .flat_map(search::paths_for_array)
                .find(is_free)
        };
        let path = line.path().or_else(unnamed);
        arrays.push((
            path.unwrap_or_else(|| format!("/dev/md/{}", uuid.unwrap_or_default()).into()),
            line,
        ));
    }
    Ok(arrays)
}

/// Starts the array, or if only `--run` is lacking, leaves it to wait for that.
pub fn launch(path: &Path, plan: Inactive) -> Result<u8> {
    let location = ArrayPath::of(path)?;
    let start = |runtime| {
        let started =
            plan.assembly
                .start(Need::of_array(plan.read_only), plan.serving.direct, runtime);
        started.or_else(|refusal| {
            if refusal.remedy == Some(Remedy::RunDegraded)
                && plan.assembly.updates.is_empty()
                && !plan.serving.foreground
            {
                plan.save(&location)?;
            }
            Err(refusal.about(path))
        })
    };
    plan.serving
        .launch(&location, start, |status| describe(path, status))
        .map(|()| SUCCESS)
}

fn describe(path: &Path, status: &Status) -> String {
    let count = |role| {
        status
            .members
            .iter()
            .filter(|member| member.state == role)
            .count()
    };
    let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let mut text = format!(
        "{} has been started with {}",
        path.display(),
        counted(count(MemberState::Active), "drive")
    );
    if status.degraded > 0 {
        text += &format!(" (out of {})", status.raid_disks);
    }
    if count(MemberState::Rebuilding) > 0 {
        text += &format!(" and {} rebuilding", count(MemberState::Rebuilding));
    }
    if count(MemberState::Spare) > 0 {
        text += &format!(" and {}", counted(count(MemberState::Spare), "spare"));
    }
    text + "."
}
