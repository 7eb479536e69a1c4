//! Help, the manual page and shell completions.

use super::table::{OPTIONS, Spec, Value};
use super::{Mode, Opt};

pub const ON_CONFIG: &str = include_str!("config-help.txt");

const WIDTH: usize = 80;
const HELP_COLUMN: usize = 32;

const SUMMARY: &str = "run Linux md arrays with no root and no kernel driver";

const DESCRIPTION: &str = "raidkit takes mdadm's modes and options, and reads and writes the same \
    members: image files or block devices. A running array is a background process, which serves \
    it by NBD on a Unix socket at the path ARRAY. A path under /dev stands for a socket of that \
    name in the run directory.";

const SYNTAX: &str = "The first option that names a mode selects it. Without one, --add, --fail, \
    --remove and their like mean Manage, and all else means Misc. Letters can be bundled, as in \
    -Ebsc partitions, and their meaning depends on the mode. A long option can be cut to any \
    unique prefix. A value follows after = or as the next word; an optional value must be in the \
    same word. A SIZE is in KiB, or ends in K, M, G, T or s (sectors of 512 bytes). After --, \
    every word is an operand.";

const EXAMPLES: &str = "\
raidkit --create ./md0 --level=6 --raid-devices=5 d0 d1 d2 d3 d4
nbdcopy disk.img 'nbd+unix:///?socket=./md0'
raidkit ./md0 --fail d1 --remove d1 --add d5
raidkit --wait ./md0
raidkit --stop ./md0
raidkit --copy-out=rescued.img d0 d2 d3";

const ENVIRONMENT: &[(&str, &str)] = &[
    (
        "RAIDKIT_RUN_DIR",
        "The run directory. By default $XDG_RUNTIME_DIR/raidkit, or else /run/raidkit for root \
         and /tmp/raidkit-UID for others",
    ),
    (
        "RAIDKIT_CONFIG",
        "The configuration file to read when --config is not given",
    ),
    (
        "RAIDKIT_PARTITIONS",
        "The file to read in place of /proc/partitions",
    ),
    (
        "RAIDKIT_DEV_DIR",
        "The folder that holds those partitions, in place of /dev",
    ),
    (
        "RAIDKIT_SPEED_LIMIT_MAX",
        "The sync_speed_max that arrays start with, in KiB a second",
    ),
    (
        "RAIDKIT_NBD_TIMEOUT",
        "The seconds after which a member's NBD server has failed (30)",
    ),
    ("RAIDKIT_SENDMAIL", "The program that sends mail"),
    ("RAIDKIT_SYSLOG", "The syslog socket, in place of /dev/log"),
    ("RAIDKIT_BACKEND", "The parity back end; --bench lists them"),
];

const EXIT_CODES: &[(&str, &str)] = &[
    ("0", "Success"),
    (
        "1",
        "Failure; for --detail --test, a degraded array; for --scrub, mismatches remain",
    ),
    (
        "2",
        "A mistake on the command line; for --detail --test, a failed array",
    ),
    ("4", "--detail --test or --scrub could not find out"),
];

/// A mode's operands, and what it does.
fn topic(mode: Mode) -> (&'static str, &'static str) {
    match mode {
        Mode::Create => (
            "--create ARRAY --level=LEVEL --raid-devices=N [OPTION]... DEVICE...",
            "Writes superblocks, and returns once the array serves. The word missing leaves a slot \
             empty. If a device holds a superblock or a file system, or the sizes differ by over \
             1%, it asks first; without a terminal it refuses, unless given --run. The defaults \
             are metadata 1.2 and chunks of 512K.",
        ),
        Mode::Assemble => (
            "--assemble ARRAY [OPTION]... DEVICE...\n--assemble --scan [OPTION]... [ARRAY]...",
            "Starts an array from its members, in any order. Without devices, it searches those \
             of the configuration; --scan starts each array that the configuration lists, or if \
             it lists none, each that is found. An array with fewer members than when it last ran \
             needs --run or --scan, and one that may hold wrong data needs --force.",
        ),
        Mode::Build => (
            "--build ARRAY --level=LEVEL --raid-devices=N [OPTION]... DEVICE...",
            "Starts an array over whatever the devices hold. A wrong order or geometry cannot be \
             noticed, so use --readonly until the data looks right. As in mdadm, the chunk of a \
             RAID0 and the rounding of a linear array are 64K by default.",
        ),
        Mode::Manage => (
            "ARRAY OPERATION DEVICE... [OPERATION DEVICE...]...",
            "Each operation applies to the devices that follow it. They are carried out in the \
             order given, up to the first that fails.",
        ),
        Mode::Misc => (
            "OPERATION [OPTION]... ARRAY-OR-DEVICE...",
            "Each operation applies to the paths that follow it. With --scan and no path, it \
             applies to every running array, or for --examine, to the configuration's devices.",
        ),
        Mode::Grow => (
            "--grow ARRAY OPTION... [--add DEVICE...]",
            "Changes a running array. If data has to move, it returns once the reshape has begun; \
             --wait waits for its end. A shrink is refused until --array-size has hidden the part \
             that would be lost.",
        ),
        Mode::Monitor => (
            "--monitor [OPTION]... [ARRAY]...",
            "Watches the arrays given, or those of the configuration and with --scan all others \
             too, and moves spares within spare groups. The events are DeviceDisappeared, \
             RebuildStarted, Rebuild20 to Rebuild80, RebuildFinished, SpareActive, NewArray and \
             MoveSpare, and those that are also mailed: Fail, FailSpare, DegradedArray, \
             SparesMissing and TestMessage. With no program, no address and no --syslog, \
             they are printed; --scan and --daemonise then refuse to start.",
        ),
        Mode::Incremental => (
            "--incremental [OPTION]... DEVICE [ALIAS]...\n--incremental --run --scan\n--incremental --fail DEVICE",
            "Keeps the device for its array, and starts that once it has as many members as when \
             it last ran, or with --run, as soon as it has enough. --run --scan starts all that \
             have enough. --fail takes a device that has gone out of its array. The DEVICE, \
             ARRAY, AUTO and POLICY lines of the configuration say what is allowed. --export prints \
             MD_DEVICE, MD_DEVNAME, MD_FOREIGN and MD_STARTED.",
        ),
        Mode::Survey => (
            "--survey [OPTION]... DISK...",
            "Looks into images or devices for partitions, arrays, arrays on arrays and LVM. It \
             shows how each stands, what it holds, and the command that copies it. It writes \
             nothing, and exits 1 if a disk cannot be opened or nothing is found.",
        ),
        Mode::Infer => (
            "--infer [OPTION]... DISK...",
            "Works out the level, order, chunk size, layout and data offset from the data, and \
             ignores superblocks. It shows the evidence and the command that copies the array, \
             and takes what options say of the geometry as known. It reads at most 1 GiB of each \
             disk, and writes nothing. If the evidence leaves a doubt, it lists the candidates and \
             exits 1. With --copy-out, it copies what it finds.",
        ),
        Mode::CopyOut => (
            "--copy-out=FILE [OPTION]... DISK...",
            "Finds the array on the disks as --survey does, and reads it as it lies: degraded, \
             dirty or half-reshaped. It never writes to a member. A FILE of - is standard output. \
             --force goes on where data may be wrong or is lost, and lists those ranges. With \
             --level, the members are taken in the order given, and need no superblocks; DISK#2 \
             is a partition.",
        ),
        Mode::CopyIn => (
            "--copy-in=FILE [OPTION]... MEMBER...",
            "Overwrites the start of the array, and leaves the rest. A FILE of - is standard \
             input.",
        ),
        Mode::Scrub => (
            "--scrub [--repair] [OPTION]... MEMBER...",
            "Exits 0 if the array is consistent or has been repaired, 1 if mismatches remain, and \
             4 if it could not be checked. Without --repair, it writes nothing. A complete RAID6 \
             also tells which member is wrong.",
        ),
        Mode::Get => (
            "--get ARRAY [ATTRIBUTE]...",
            "Prints the value of each attribute, such as sync_action or rd0/state. Without any, it \
             prints them all as ATTRIBUTE=VALUE.",
        ),
        Mode::Set => (
            "--set ARRAY ATTRIBUTE=VALUE...",
            "Sets attributes in the order given, up to the first that fails.",
        ),
        Mode::Mdstat => (
            "--mdstat [--json]",
            "Lists the arrays of this run directory.",
        ),
        Mode::Bench => (
            "--bench [--json]",
            "Measures one core, on 8 data blocks of 64 KiB that stay in the cache.",
        ),
    }
}

/// Fills lines from column `indent`; the first is taken to be there already.
fn wrap(text: &str, indent: usize) -> String {
    let (mut filled, mut column) = (String::new(), indent);
    for word in text.split_whitespace() {
        if column > indent && column + word.len() >= WIDTH {
            filled += &format!("\n{:indent$}", "");
            column = indent;
        } else if column > indent {
            filled.push(' ');
            column += 1;
        }
        filled += word;
        column += word.len();
    }
    filled + "\n"
}

fn entry(term: &str, text: &str) -> String {
    let mut term = format!("  {term} ");
    if term.len() > HELP_COLUMN {
        term = format!("{}\n{:HELP_COLUMN$}", term.trim_end(), "");
    }
    format!("{term:HELP_COLUMN$}{}", wrap(text, HELP_COLUMN))
}

fn spelling(spec: &Spec, short: Option<char>) -> String {
    let short = short.map_or("    ".to_owned(), |letter| format!("-{letter}, "));
    let value = match spec.value {
        Value::Nothing => String::new(),
        Value::Required(name) => format!("={name}"),
        Value::Optional(name) => format!("[={name}]"),
    };
    format!("{short}--{}{value}", spec.names.join(", --"))
}

/// The spelling and help of the options that are a mode's own, or for `None`, common to all.
fn options_of(mode: Option<Mode>) -> Vec<(String, &'static str)> {
    let is_listed = move |spec: &&Spec| match mode {
        Some(mode) => spec.is_in(mode) && !spec.is_in_every_mode() && spec.option != mode.option(),
        None => spec.is_in_every_mode(),
    };
    let row = |spec: &Spec| {
        (
            spelling(spec, spec.short_in(mode.unwrap_or(Mode::Misc))),
            spec.help,
        )
    };
    OPTIONS.iter().filter(is_listed).map(row).collect()
}

/// Terms and their explanations, each set by `style`.
fn list(rows: &[(impl AsRef<str>, &str)], style: fn(&str, &str) -> String) -> String {
    let row = |(term, text): &(_, &str)| style(AsRef::as_ref(term), text);
    rows.iter().map(row).collect()
}

pub fn general() -> String {
    let specs = Mode::ALL.map(|(_, option)| option.spec());
    let modes = list(&specs.map(|it| (spelling(it, it.short), it.help)), entry);
    format!(
        "Usage: raidkit [MODE] ARRAY [OPTION]... [DEVICE]...\n\n{}\nModes, each with its own \
         --help:\n{modes}\n\
         Misc is the mode of --detail, --examine, --query, --stop and --wait.\n\nIn every mode:\n\
         {}\nExamples:\n  {}\n",
        wrap(DESCRIPTION, 0),
        list(&options_of(None), entry),
        EXAMPLES.replace('\n', "\n  ")
    )
}

pub fn on_mode(mode: Mode) -> String {
    let (usage, description) = topic(mode);
    let usage = usage.replace('\n', "\n       raidkit ");
    format!(
        "Usage: raidkit {usage}\n\n{}\n{}",
        wrap(description, 0),
        list(&options_of(Some(mode)), entry)
    )
}

pub fn on_options() -> String {
    format!(
        "{}\nIn every mode:\n{}\nEnvironment:\n{}\nExit codes:\n{}",
        wrap(SYNTAX, 0),
        list(&options_of(None), entry),
        list(ENVIRONMENT, entry),
        list(EXIT_CODES, entry)
    )
}

/// Whether `option` asks for a mode by name, so that help should be on that mode.
pub fn names_a_mode(option: Opt) -> bool {
    Mode::selected_by(option).is_some() || !option.spec().is_in_every_mode()
}

pub fn man_page() -> String {
    let item = |term: &str, text: &str| format!(".TP\n\\fB{}\\fR\n\\&{text}.\n", term.trim_start());
    let options = |mode| list(&options_of(mode), item);
    let modes = Mode::ALL.map(|(mode, option)| {
        let (spec, (usage, description)) = (option.spec(), topic(mode));
        let usage = usage.replace('\n', "\n.br\nraidkit ");
        let title = spelling(spec, spec.short);
        format!(
            ".SS {}\nraidkit {usage}\n.PP\n{description}\n{}",
            title.trim_start(),
            options(Some(mode))
        )
    });
    let page = format!(
        ".TH RAIDKIT 8 \"\" \"raidkit {}\"\n.SH NAME\nraidkit - {SUMMARY}\n\
         .SH SYNOPSIS\n.B raidkit\n[MODE] ARRAY [OPTION]... [DEVICE]...\n\
         .SH DESCRIPTION\n{DESCRIPTION}\n.PP\n{SYNTAX}\n.SH OPTIONS\n{}.SH MODES\n{}\
         .SH ENVIRONMENT\n{}.SH EXIT STATUS\n{}.SH EXAMPLES\n.nf\n{EXAMPLES}\n.fi\n\
         .SH SEE ALSO\nmdadm(8), mdadm.conf(5), md(4), nbd-client(8), nbdfuse(1)\n",
        env!("CARGO_PKG_VERSION"),
        options(None),
        modes.concat(),
        list(ENVIRONMENT, item),
        list(EXIT_CODES, item)
    );
    page.replace('-', "\\-").replace('\'', "\\(aq")
}

/// `None` for a shell that is not known.
pub fn completions(shell: &str) -> Option<String> {
    let names = OPTIONS.iter().flat_map(|spec| {
        let summary = spec.help.split([';', ':']).next().unwrap_or_default();
        let needs_value = matches!(spec.value, Value::Required(_));
        let row = move |name| (name, summary.replace('\'', "'\\''"), needs_value);
        spec.names.iter().map(row)
    });
    Some(match shell {
        "bash" => {
            let words: Vec<_> = names.map(|(name, ..)| format!("--{name}")).collect();
            format!(
                "_raidkit() {{\n    [[ $2 != -* ]] || mapfile -t COMPREPLY < <(compgen -W '{}' \
                 -- \"$2\")\n}}\n\
                 complete -o default -F _raidkit raidkit\n",
                words.join(" ")
            )
        }
        "zsh" => {
            let lines = names.map(|(name, summary, needs_value)| match needs_value {
                true => format!("  '*--{name}=[{summary}]:value:_files' \\\n"),
                false => format!("  '*--{name}[{summary}]' \\\n"),
            });
            let lines: String = lines.collect();
            format!("#compdef raidkit\n_arguments \\\n{lines}  '*:path:_files'\n")
        }
        "fish" => {
            let lines = names.map(|(name, summary, needs_value)| {
                let value = if needs_value { " -r" } else { "" };
                format!("complete -c raidkit -l {name}{value} -d '{summary}'\n")
            });
            lines.collect()
        }
        _ => return None,
    })
}
