//! Create and Build.

use std::fs;
use std::path::{Path, PathBuf};

use raidkit::array::{Array, BitmapOptions, Create, Metadata, Status, contents_of};
use raidkit::device::{Access, Device};
use raidkit::layout::{Layout, Level};

use super::{bitmap, search};
use crate::args::{Arguments, Item, Mode, Opt};
use crate::console;
use crate::daemon::protocol::NewBitmap;
use crate::daemon::{ArrayPath, Serving};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::{self, Need};
use crate::maybe::Maybe;
use crate::member;

/// What mdadm takes for a linear array or a RAID0 that has no superblocks.
const BUILD_CHUNK: u64 = 64 << 10;
const MAX_NAME_BYTES: usize = 32;

/// A device, and the flags that came before it.
struct Entry {
    path: PathBuf,
    write_mostly: bool,
    fail_fast: bool,
}

/// The devices on the command line.
pub struct Listed {
    /// `None` where it says `missing`.
    slots: Vec<Option<Entry>>,
    spares: Vec<Entry>,
}

pub fn is_missing(operand: &Path) -> bool {
    operand.as_os_str().eq_ignore_ascii_case("missing")
}

impl Listed {
    /// Leaves out the first `skip` operands. Without `--raid-devices`, every device fills a slot.
    pub fn of(args: &Arguments, skip: usize) -> Result<Self> {
        let (mut slots, mut write_mostly, mut fail_fast) = (Vec::new(), false, false);
        if matches!(args.items.last(), Some(Item::Option(Opt::WriteMostly, _))) {
            args.note_idle(&[Opt::WriteMostly], "without a device after it");
        }
        for item in &args.items {
            match item {
                Item::Option(Opt::WriteMostly, _) => write_mostly = true,
                Item::Option(Opt::FailFast, _) => fail_fast = true,
                Item::Operand(path) if is_missing(path) => slots.push(None),
                Item::Operand(path) => slots.push(Some(Entry {
                    path: path.clone(),
                    write_mostly,
                    fail_fast,
                })),
                Item::Option(..) => {}
            }
        }
        slots.drain(..skip);
        let count = args
            .number(Opt::RaidDevices)?
            .map_or(slots.len(), |count| count as usize);
        let needed = count + args.number(Opt::SpareDevices)?.unwrap_or(0) as usize;
        if slots.len() != needed {
            let refusal = format!(
                "the array needs {needed} devices, real or missing, and {} are listed",
                slots.len()
            );
            return Err(Failure::new(refusal));
        }
        let spares: Option<_> = slots.drain(count..).collect();
        let spares = spares.ok_or_else(|| Failure::usage("a spare cannot be missing"))?;
        let listed = Self { slots, spares };
        if !listed.entries().any(|it| it.fail_fast) {
            args.note_idle(&[Opt::FailFast], "without a device after it");
        }
        Ok(listed)
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten().chain(&self.spares)
    }

    fn paths(&self) -> impl Iterator<Item = &Path> {
        self.entries().map(|it| it.path.as_path())
    }

    /// Opens the devices, and adds them to `plan`.
    fn join(&self, mut plan: Create, need: Need, direct: Option<bool>) -> Result<Create> {
        let open = |it: &Entry| member::open(&it.path, need, direct);
        for slot in &self.slots {
            plan = match slot {
                None => plan.missing(),
                Some(it) if it.write_mostly => plan.write_mostly_member(open(it)?),
                Some(it) => plan.member(open(it)?),
            };
        }
        for spare in &self.spares {
            plan = plan.spare(open(spare)?);
        }
        Ok(plan)
    }
}

/// The plan for an array of the level, layout and sizes that `args` ask for.
pub fn geometry(args: &Arguments) -> Result<(Create, Level)> {
    let level: Level = args
        .parsed(Opt::Level)?
        .ok_or_else(|| Failure::usage("a new array needs --level"))?;
    let mut plan = match level {
        _ if args.mode == Mode::Create => Array::create(level),
        Level::Linear | Level::Raid0 => Array::build(level).chunk(BUILD_CHUNK),
        _ => Array::build(level),
    };
    if let Some(name) = args.text(Opt::Layout)? {
        plan = plan.layout(Layout::parse(level, name)?);
    }
    match (args.size(Opt::Chunk)?, level) {
        (_, Level::Raid1 | Level::Multipath | Level::Faulty) => {
            args.note_idle(&[Opt::Chunk], &format!("on a {level}"))
        }
        (chunk, _) => plan = plan.maybe(chunk, Create::chunk),
    }
    plan = plan.maybe(args.size(Opt::DataOffset)?, Create::data_offset);
    let size = args.size_or_max(Opt::Size)?.flatten();
    Ok((plan.maybe(size, Create::component_size), level))
}

/// mdadm's `host:name`, or if that is too long, the name alone.
pub fn full_name(host: Option<&str>, name: &str) -> String {
    let fits = |host: &&str| {
        !name.contains(':') && !host.is_empty() && host.len() + name.len() < MAX_NAME_BYTES
    };
    host.filter(fits)
        .map_or_else(|| name.to_owned(), |host| format!("{host}:{name}"))
}

pub fn run(args: &Arguments) -> Result<u8> {
    let (path, _) = args.array_and_rest()?;
    let (location, serving) = (ArrayPath::of(&path)?, Serving::of(args)?);
    let (mut plan, level) = geometry(args)?;
    match args.number(Opt::RaidDevices)? {
        None | Some(0) => {
            return Err(Failure::usage(
                "a new array needs --raid-devices, of 1 or more",
            ));
        }
        Some(1) if level != Level::Faulty && !args.has(Opt::Force) => {
            return Err(Failure::usage(
                "an array of one device is probably a mistake; if not, use --force",
            ));
        }
        Some(_) => {}
    }
    let (listed, bitmap) = (Listed::of(args, 1)?, bitmap::wanted(args)?);
    let (is_create, read_only) = (args.mode == Mode::Create, args.has(Opt::ReadOnly));
    plan = plan
        .assume_clean(args.has(Opt::AssumeClean))
        .read_only(read_only);
    if listed.spares.iter().any(|it| it.write_mostly) && (level != Level::Raid1 || read_only) {
        return Err(Failure::usage(
            "only a raid1 that is writable can be given write-mostly spares",
        ));
    }
    if read_only {
        args.refuse(&[Opt::FailFast], "does not go with --readonly")?;
    }
    if is_create {
        plan = policy(args, level, identity(args, &location, plan)?)?;
    }
    location.check_is_free()?;
    let members = listed.paths().filter(|_| level != Level::Multipath);
    let journal = args.path(Opt::WriteJournal);
    check_are_distinct(members.chain(journal).chain(bitmap::file(args)?))?;
    if is_create {
        plan = plan.overwrite(confirm(args, level, &listed)?);
    }

    let start = |runtime| {
        let need = Need::of_array(read_only && !is_create);
        let mut plan = listed.join(plan, need, serving.direct)?.runtime(runtime);
        if let Some(journal) = journal {
            plan = plan.journal(member::open(journal, need, serving.direct)?);
        }
        if let Some(bitmap) = &bitmap {
            plan = plan.bitmap(Some(bitmap_options(args, bitmap, need)?));
        }
        let array = plan.start()?;
        let name = |it: &Entry| files::absolute(&it.path).display().to_string();
        let spares = listed.spares.iter().filter(|it| it.write_mostly);
        for spare in spares.filter_map(|it| array.member_named(&name(it))) {
            array.set_write_mostly(spare, true)?;
        }
        for member in listed.entries().filter(|it| it.fail_fast) {
            array.set_attribute(&format!("dev-{}/state", name(member)), "failfast")?;
        }
        Ok(array)
    };
    let built = if is_create { "" } else { "built and " };
    let describe = |_: &Status| format!("array {} {built}started.", path.display());
    serving.launch(&location, start, describe).map(|()| SUCCESS)
}

fn bitmap_options(args: &Arguments, bitmap: &NewBitmap, need: Need) -> Result<BitmapOptions> {
    let force = args.has(Opt::Force);
    match bitmap.file.as_deref() {
        // An array that is built again carries on with its bitmap.
        Some(path) if args.mode == Mode::Build && path.exists() && !force => {
            let file = files::open(path, need, None)?;
            let mut magic = [0; 4];
            if file.read_at(&mut magic, 0).is_err() || &magic != b"bitm" {
                return Err(Failure::new("exists, and is not a bitmap")
                    .about(path)
                    .advise("--force replaces it."));
            }
            Ok(bitmap.apply_to(BitmapOptions::device(file)))
        }
        _ => bitmap::clear_way(bitmap, force).map(|()| bitmap.options()),
    }
}

fn identity(args: &Arguments, location: &ArrayPath, plan: Create) -> Result<Create> {
    let metadata: Metadata = args.parsed(Opt::Metadata)?.unwrap_or_default();
    let uuid = args.parsed(Opt::Uuid)?;
    let plan = plan.metadata(metadata).maybe(uuid, Create::uuid);
    if metadata == Metadata::V0_90 {
        args.note_idle(
            &[Opt::Name, Opt::Homehost, Opt::Config],
            "with 0.90 metadata, which has no room for a name",
        );
        return Ok(plan.preferred_minor(location.minor().unwrap_or(0)));
    }
    let mut from_path = location.short_name();
    from_path.truncate(from_path.floor_char_boundary(MAX_NAME_BYTES));
    let host = search::configured_host(args)?;
    Ok(plan.name(full_name(
        host.as_deref(),
        args.text(Opt::Name)?.unwrap_or(&from_path),
    )))
}

fn policy(args: &Arguments, level: Level, plan: Create) -> Result<Create> {
    let (has_journal, no_bitmap) = (args.has(Opt::WriteJournal), args.is(Opt::Bitmap, "none"));
    let has_neither = !has_journal && (no_bitmap || !args.has(Opt::Bitmap));
    let plan = if no_bitmap { plan.bitmap(None) } else { plan };
    let refuse = |reason: &str| Err(Failure::usage(format!("--consistency-policy {reason}")));
    match args.text(Opt::ConsistencyPolicy)? {
        None => Ok(plan),
        Some("ppl") => Ok(plan.ppl(true)),
        Some("bitmap") if !no_bitmap => Ok(plan),
        Some("journal") if has_journal => Ok(plan),
        Some("journal") => refuse("journal needs --write-journal"),
        Some("resync") if has_neither => Ok(plan.bitmap(None)),
        Some("none") if matches!(level, Level::Linear | Level::Raid0) => Ok(plan),
        Some(policy @ ("bitmap" | "resync" | "none")) => {
            refuse(&format!("{policy} contradicts the other options"))
        }
        Some(other) => refuse(&format!(
            "takes resync, bitmap, journal or ppl, not '{other}'"
        )),
    }
}

fn check_are_distinct<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<()> {
    let mut seen: Vec<(&Path, fs::Metadata)> = Vec::new();
    for (path, file) in paths.filter_map(|path| Some((path, fs::metadata(path).ok()?))) {
        if let Some((first, _)) = seen.iter().find(|(_, other)| files::is_same(&file, other)) {
            return Err(
                Failure::new(format!("is the same device as {}", first.display())).about(path),
            );
        }
        seen.push((path, file));
    }
    Ok(())
}

/// Looks at each device, and asks if there is cause. Returns whether overwriting was agreed to.
fn confirm(args: &Arguments, level: Level, listed: &Listed) -> Result<bool> {
    let (mut concerns, mut sizes) = (Vec::new(), Vec::new());
    for path in listed.paths().chain(args.path(Opt::WriteJournal)) {
        let device = member::open(path, Need::Write, None)?;
        device.lock(Access::Exclusive)?;
        concerns.extend(
            contents_of(&device)?.map(|contents| format!("{} holds {contents}", path.display())),
        );
        sizes.push((device.size()?, path));
    }
    sizes.truncate(listed.paths().count());
    if let (Some((least, small)), Some((most, large))) = (sizes.iter().min(), sizes.iter().max())
        && most - least > most / 100
        && !matches!(level, Level::Linear | Level::Raid0)
        && !args.has(Opt::Size)
    {
        concerns.push(format!(
            "{} is larger than {} by more than 1%, which would go unused",
            large.display(),
            small.display()
        ));
    }
    if concerns.is_empty() || args.has(Opt::Run) {
        concerns.iter().for_each(console::inform);
        return Ok(args.has(Opt::Run));
    }
    concerns.iter().for_each(console::warn);
    match console::ask("Continue creating array?") {
        Some(true) => Ok(true),
        Some(false) => Err(Failure::new("create aborted; nothing was written")),
        None => Err(Failure::new(
            "create aborted, as there is no terminal to ask on; nothing was written",
        )
        .advise("--run goes ahead without asking. To start an existing array, use --assemble.")),
    }
}
