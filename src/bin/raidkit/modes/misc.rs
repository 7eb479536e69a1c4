//! Misc: operations on whole arrays and on single devices.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use raidkit::array::{ArrayState, ErrorKind, Remedy, zero_superblock};

use super::inactive::Inactive;
use super::{dump, offline, query, search, start};
use crate::args::{Arguments, Item, Opt};
use crate::console::for_each;
use crate::daemon::detail::Detail;
use crate::daemon::protocol::Request;
use crate::daemon::{ArrayPath, Client, running_arrays};
use crate::failure::{Failure, Result, SUCCESS, UNKNOWN};
use crate::files::Need;
use crate::member;
use crate::progress::{Progress, REDRAW_INTERVAL};
use crate::report::{detail, mdstat};
use crate::{console, examine};

const ON_DEVICES: &[Opt] = &[
    Opt::Examine,
    Opt::ExamineBitmap,
    Opt::ExamineBadBlocks,
    Opt::ZeroSuperblock,
    Opt::Dump,
    Opt::Restore,
];
/// These apply only to the paths that are named for them.
const OVERWRITING: &[Opt] = &[Opt::ZeroSuperblock, Opt::Restore];
const ON_ARRAYS: &[Opt] = &[
    Opt::Query,
    Opt::Detail,
    Opt::Stop,
    Opt::Wait,
    Opt::WaitClean,
    Opt::Action,
    Opt::Run,
    Opt::ReadOnly,
    Opt::ReadWrite,
];

/// Options that only some operations heed.
const MODIFIERS: &[(Opt, &[Opt])] = &[
    (Opt::Brief, &[Opt::Detail, Opt::Examine]),
    (Opt::Export, &[Opt::Detail, Opt::Examine]),
    (
        Opt::Json,
        &[
            Opt::Detail,
            Opt::Examine,
            Opt::ExamineBitmap,
            Opt::ExamineBadBlocks,
            Opt::Query,
        ],
    ),
    (Opt::Homehost, &[Opt::Detail, Opt::Examine]),
    (Opt::Test, &[Opt::Detail]),
    (Opt::Sparc22, &[Opt::Examine]),
    (Opt::Metadata, &[Opt::Examine]),
    (
        Opt::Mapfile,
        &[Opt::Examine, Opt::ExamineBitmap, Opt::ExamineBadBlocks],
    ),
    (
        Opt::Force,
        &[Opt::ZeroSuperblock, Opt::Stop, Opt::ReadOnly, Opt::Run],
    ),
];

/// An operation, and the paths that it applies to.
struct Group<'a> {
    operation: Opt,
    value: Option<&'a OsStr>,
    paths: Vec<PathBuf>,
}

/// Paths before the first operation belong to it, and one that has none shares its neighbour's.
fn groups(args: &Arguments) -> Vec<Group<'_>> {
    let (mut groups, mut leading) = (Vec::<Group>::new(), Vec::new());
    for item in &args.items {
        match item {
            Item::Option(operation, value)
                if ON_ARRAYS.contains(operation) || ON_DEVICES.contains(operation) =>
            {
                groups.push(Group {
                    operation: *operation,
                    value: value.as_deref(),
                    paths: std::mem::take(&mut leading),
                });
            }
            Item::Operand(path) => groups
                .last_mut()
                .map_or(&mut leading, |group| &mut group.paths)
                .push(path.clone()),
            Item::Option(..) => {}
        }
    }
    if groups.is_empty() {
        groups.push(Group {
            operation: Opt::Query,
            value: None,
            paths: leading,
        });
    }
    for index in 0..groups.len() {
        let neighbours = groups[index..].iter().chain(groups[..index].iter().rev());
        let paths = neighbours
            .map(|group| &group.paths)
            .find(|paths| !paths.is_empty());
        if !OVERWRITING.contains(&groups[index].operation) {
            groups[index].paths = paths.cloned().unwrap_or_default();
        }
    }
    groups
}

pub fn run(args: &Arguments) -> Result<u8> {
    let groups = groups(args);
    for &(modifier, operations) in MODIFIERS {
        // With --zero-superblock and --metadata, mdadm would erase only the one version.
        let erases = modifier == Opt::Metadata && args.has(Opt::ZeroSuperblock);
        if !groups.iter().any(|it| operations.contains(&it.operation)) {
            let names: Vec<_> = operations.iter().map(Opt::to_string).collect();
            if modifier == Opt::Json || erases {
                args.refuse(&[modifier], &format!("goes only with {}", names.join(", ")))?;
            }
            args.note_idle(&[modifier], &format!("without {}", names.join(" or ")));
        }
    }
    if args.has(Opt::Json) {
        args.refuse(&[Opt::Export, Opt::Brief], "does not go with --json")?;
    }
    let may_scan = |group: &Group| args.has(Opt::Scan) && !OVERWRITING.contains(&group.operation);
    if let Some(group) = groups
        .iter()
        .find(|group| group.paths.is_empty() && !may_scan(group))
    {
        return Err(Failure::usage(format!(
            "no devices given for {}",
            group.operation
        )));
    }
    let reads_config = |group: &Group| {
        matches!(group.operation, Opt::Detail | Opt::Examine)
            || (group.paths.is_empty() && ON_DEVICES.contains(&group.operation))
    };
    if !groups.iter().any(reads_config) {
        search::note_config_is_unused(args);
    }
    Ok(for_each(groups, |mut group| {
        if group.paths.is_empty() {
            group.paths = scan(args, group.operation)?;
        }
        group.run(args)
    }))
}

fn scan(args: &Arguments, operation: Opt) -> Result<Vec<PathBuf>> {
    if ON_DEVICES.contains(&operation) {
        let devices = search::load_config(args)?.candidate_devices();
        let has_it = |found: &raidkit::config::FoundMember| match operation {
            Opt::ExamineBitmap => found.superblock.bitmap_offset.is_some(),
            Opt::ExamineBadBlocks => found.superblock.bad_block_log.is_some(),
            _ => true,
        };
        return Ok(match operation {
            Opt::Examine => devices,
            _ => member::find(&devices)
                .into_iter()
                .filter(has_it)
                .map(|found| found.path)
                .collect(),
        });
    }
    let (mut running, mut arrays) = (running_arrays()?, Vec::new());
    while !running.is_empty() {
        // One that is a member of another can stop only after that.
        let members = || running.iter().flat_map(|other| &other.members);
        let is_held = |array: &Detail| members().any(|it| it.name == array.array);
        let next = running
            .iter()
            .position(|array| operation != Opt::Stop || !is_held(array));
        arrays.push(PathBuf::from(running.remove(next.unwrap_or(0)).array));
    }
    if matches!(operation, Opt::Stop | Opt::Run) {
        arrays.extend(Inactive::all()?.iter().map(|it| it.array.to_path_buf()));
    }
    Ok(arrays)
}

impl Group<'_> {
    fn run(&self, args: &Arguments) -> Result<u8> {
        let (paths, json) = (&self.paths, args.has(Opt::Json));
        let each =
            |job: &dyn Fn(&Path) -> Result<()>| for_each(paths, |path| job(path).map(|()| SUCCESS));
        let subjects =
            || examine::subjects(paths, offline::mapfiles(args, paths)?, args.has(Opt::Scan));
        Ok(match self.operation {
            Opt::Query => query::run(paths, json)?,
            Opt::Detail => describe(args, paths)?,
            Opt::Examine => examine::run(
                &subjects()?,
                args,
                search::configured_host(args)?.as_deref(),
            )?,
            Opt::ExamineBitmap => examine::run_bitmap(&subjects()?, json)?,
            Opt::ExamineBadBlocks => examine::run_bad_blocks(&subjects()?, json)?,
            Opt::ZeroSuperblock => each(&|path| erase(path, args.has(Opt::Force))),
            Opt::Dump => each(&|path| dump::dump(path, self.value.unwrap_or_default().as_ref())),
            Opt::Restore => {
                let from = Path::new(self.value.unwrap_or_default());
                if paths.len() > 1 && !from.is_dir() {
                    return Err(Failure::usage(
                        "--restore of several members needs a folder",
                    ));
                }
                each(&|path| dump::restore(path, from))
            }
            Opt::Wait => each(&|path| wait(&mut Client::connect(path)?)),
            Opt::WaitClean => each(&mark_clean),
            Opt::Action => {
                let action = self.value.unwrap_or_default().to_string_lossy();
                each(&|path| Client::connect(path)?.set("sync_action", &action))
            }
            operation => each(&|path| change_state(args, operation, path)),
        })
    }
}

fn describe(args: &Arguments, paths: &[PathBuf]) -> Result<u8> {
    let (test, verbose) = (args.has(Opt::Test), args.has(Opt::Verbose));
    let (host, mut for_json) = (search::configured_host(args)?, Vec::new());
    let code = for_each(paths, |path| {
        let status = Client::connect(path).and_then(|mut client| client.status());
        let array = status.map_err(|it| if test { it.with_code(UNKNOWN) } else { it })?;
        let health = if array.is_broken() {
            2
        } else {
            u8::from(array.degraded > 0)
        };
        match () {
            () if args.has(Opt::Json) => for_json.push(array),
            () if args.has(Opt::Export) => console::print(&detail::export(&array))?,
            () if args.is_brief() => console::print(&detail::brief(&array, verbose))?,
            () => console::print(&detail::full(&array, path, host.as_deref()))?,
        }
        Ok(if test { health } else { SUCCESS })
    });
    if args.has(Opt::Json) {
        console::json(&for_json)?;
    }
    Ok(code)
}

pub fn mdstat(args: &Arguments) -> Result<u8> {
    if !args.operands().is_empty() {
        return Err(Failure::usage(
            "--mdstat takes no operands; --detail describes one array",
        ));
    }
    if args.has(Opt::Json) {
        return console::json(&running_arrays()?).map(|()| SUCCESS);
    }
    let inactive: Vec<_> = Inactive::all()?
        .into_iter()
        .map(|it| (it.array, it.assembly.members))
        .collect();
    console::print(&mdstat::text(&running_arrays()?, &inactive)).map(|()| SUCCESS)
}

fn erase(path: &Path, force: bool) -> Result<()> {
    match zero_superblock(member::open(path, Need::Write, None)?, force) {
        // Scripts count on mdadm's success here.
        Err(error) if error.kind() == ErrorKind::NoSuperblock => console::inform(error),
        outcome => drop(outcome?),
    }
    Ok(())
}

/// Whether the array will not rebuild from parity that a crash has left in doubt.
fn needs_force(failure: &Failure) -> bool {
    matches!(failure.remedy, Some(Remedy::AcceptRisk | Remedy::Force))
}

fn explain(failure: Failure) -> Failure {
    match needs_force(&failure) {
        true => failure.advise("--run --force goes on, and lists the ranges at risk."),
        false => failure,
    }
}

pub fn wait(client: &mut Client) -> Result<()> {
    let progress = Progress;
    let request = Request::Wait {
        millis: REDRAW_INTERVAL.as_millis() as u64,
    };
    while !client.ask::<bool>(&request).map_err(explain)? {
        if console::has_status_line()
            && let Some(sync) = client.status()?.status.sync
        {
            let job = sync.action.to_string();
            progress.show(&job, sync.completed, sync.total, sync.speed);
        }
    }
    Ok(())
}

fn mark_clean(array: &Path) -> Result<()> {
    let mut client = Client::connect(array)?;
    if client.status()?.state == ArrayState::Active {
        client.set("array_state", "clean")
    } else {
        Ok(())
    }
}

/// Carries out `--run`, `--stop`, `--readonly` or `--readwrite`.
pub fn change_state(args: &Arguments, operation: Opt, array: &Path) -> Result<()> {
    let (force, location) = (args.has(Opt::Force), ArrayPath::of_existing(array)?);
    match operation {
        Opt::ReadOnly => Client::connect(array)?.tell(&Request::ReadOnly { force }),
        Opt::ReadWrite => Client::connect(array)?.tell(&Request::ReadWrite),
        Opt::Stop => {
            if !Inactive::forget(&location) {
                Client::connect(array)?.tell(&Request::Stop { force })?;
            }
            console::inform(format!("stopped {}", array.display()));
            Ok(())
        }
        _ => match Inactive::at(&location) {
            Some(mut plan) => {
                plan.assembly.accepts_fewer = true;
                plan.assembly.force |= force;
                // As in mdadm, such an array can be looked at. Its ranges at risk are listed.
                if !plan.assembly.force && plan.lacks_journal() {
                    (plan.assembly.force, plan.read_only) = (true, true);
                    console::warn("the journal is missing, so the array starts read-only");
                }
                plan.start(array).map(drop)
            }
            None => {
                let mut client = Client::connect(array)?;
                client.tell(&Request::Resume { force })?;
                start::warn_of_risk(&client.status()?.at_risk);
                match client.ask::<bool>(&Request::Wait { millis: 0 }) {
                    Err(failure) if needs_force(&failure) => Err(explain(failure)),
                    _ => Ok(()),
                }
            }
        },
    }
}
