//! The command line, read as mdadm reads it: in order, with letters that depend on the mode.

pub mod help;
mod mode;
mod table;
mod values;

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use lexopt::{Arg, Parser};

use crate::console;
use crate::failure::{Failure, Result};
pub use table::{Mode, Opt};
use table::{OPTIONS, REFUSED, Spec, Value};
pub use values::assignment;

const AUTO_KINDS: [&str; 6] = ["no", "yes", "md", "mdp", "part", "p"];
/// The options that may be given several values.
const REPEATABLE: &[Opt] = &[
    Opt::Attribute,
    Opt::Mapfile,
    Opt::Action,
    Opt::Update,
    Opt::Dump,
    Opt::Restore,
    Opt::Auto,
];

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Operand(PathBuf),
    Option(Opt, Option<OsString>),
}

#[derive(Debug)]
pub struct Arguments {
    pub mode: Mode,
    /// In the order given.
    pub items: Vec<Item>,
    /// The options that were left out, as they have no effect in this mode.
    pub idle: Vec<Opt>,
}

impl Arguments {
    pub fn parse(words: &[OsString]) -> Result<Self> {
        let mode = Mode::of(words);
        let mut arguments = Self {
            mode,
            items: Vec::new(),
            idle: Vec::new(),
        };
        let mut parser = Parser::from_args(words);
        while let Some(word) = parser.next()? {
            let spec = match word {
                Arg::Value(operand) => {
                    arguments.items.push(Item::Operand(operand.into()));
                    continue;
                }
                Arg::Short(letter) => by_letter(letter, mode)?,
                Arg::Long(name) => by_name(name, mode)?,
            };
            if spec.is_idle_in(mode) {
                take_value(spec, &mut parser)?;
                arguments.idle.push(spec.option);
                continue;
            }
            if !spec.is_in(mode) {
                let refusal = format!("{} is not an option of {}", spec.option, mode.option());
                return Err(
                    Failure::usage(refusal).advise(format!("Try raidkit {} --help", mode.option()))
                );
            }
            let value = take_value(spec, &mut parser)?;
            let differs = |(first, next)| first != next;
            let values = arguments.value(spec.option).zip(value.as_deref());
            if !REPEATABLE.contains(&spec.option) && values.is_some_and(differs) {
                return Err(Failure::usage(format!("{} is given twice", spec.option)));
            }
            arguments.items.push(Item::Option(spec.option, value));
        }
        Ok(arguments)
    }

    pub fn options(&self) -> impl Iterator<Item = (Opt, Option<&OsStr>)> {
        self.items.iter().filter_map(|item| match item {
            Item::Option(option, value) => Some((*option, value.as_deref())),
            Item::Operand(_) => None,
        })
    }

    pub fn operands(&self) -> Vec<PathBuf> {
        let operands = self.items.iter().filter_map(|item| match item {
            Item::Operand(path) => Some(path.clone()),
            Item::Option(..) => None,
        });
        operands.collect()
    }

    /// The first operand, which names the array, and the others.
    pub fn array_and_rest(&self) -> Result<(PathBuf, Vec<PathBuf>)> {
        let mut operands = self.operands().into_iter();
        let array = operands.next().ok_or_else(|| {
            Failure::usage(format!("{} needs the path of an array", self.mode.option()))
        })?;
        Ok((array, operands.collect()))
    }

    pub fn count(&self, wanted: Opt) -> usize {
        self.options()
            .filter(|(option, _)| *option == wanted)
            .count()
    }

    pub fn has(&self, option: Opt) -> bool {
        self.count(option) > 0
    }

    pub fn values(&self, wanted: Opt) -> impl Iterator<Item = &OsStr> {
        self.options()
            .filter_map(move |(option, value)| value.filter(|_| option == wanted))
    }

    pub fn value(&self, option: Opt) -> Option<&OsStr> {
        self.values(option).next()
    }

    /// Says that any of `options` has no effect, where mdadm too goes on. `reason` follows that.
    pub fn note_idle(&self, options: &[Opt], reason: &str) {
        for option in options.iter().filter(|&&option| self.has(option)) {
            console::inform(format!("{option} has no effect {reason}"));
        }
    }

    /// Refuses any of `options`. `reason` follows the option's name.
    pub fn refuse(&self, options: &[Opt], reason: &str) -> Result<()> {
        match options.iter().find(|&&option| self.has(option)) {
            Some(option) => Err(Failure::usage(format!("{option} {reason}"))),
            None => Ok(()),
        }
    }
}

fn take_value(spec: &Spec, parser: &mut Parser) -> Result<Option<OsString>> {
    Ok(match spec.value {
        Value::Nothing => None,
        // Today's mdadm also takes `--auto yes`.
        Value::Optional(_) if spec.option == Opt::Auto => {
            let is_kind = |word: &OsStr| AUTO_KINDS.iter().any(|kind| word == *kind);
            let own = parser.optional_value();
            own.or_else(|| parser.try_raw_args()?.next_if(is_kind))
        }
        Value::Optional(_) => parser.optional_value(),
        // Each mode has its own --help, and no one calls a file that.
        Value::Required(_) if Mode::selected_by(spec.option).is_some() && is_help_next(parser) => {
            None
        }
        Value::Required(_) => Some(parser.value()?),
    })
}

fn is_help_next(parser: &mut Parser) -> bool {
    let is_help = |word: &OsStr| word == "--help" || word == "-h";
    parser
        .try_raw_args()
        .is_some_and(|rest| rest.peek().is_some_and(is_help))
}

fn unknown(dashes: &str, name: &str) -> Failure {
    match REFUSED.iter().find(|(names, _)| names.contains(&name)) {
        Some((_, reason)) => Failure::usage(format!("{dashes}{name} {reason}")),
        None => Failure::usage(format!("unrecognized option '{dashes}{name}'"))
            .advise("Try raidkit --help"),
    }
}

/// The option that has `letter` in this mode, or else in any.
fn by_letter(letter: char, mode: Mode) -> Result<&'static Spec> {
    let in_mode = OPTIONS
        .iter()
        .find(|spec| spec.short_in(mode) == Some(letter));
    let in_mode = in_mode
        .or_else(|| (letter == 'r' && mode == Mode::Incremental).then(|| Opt::RebuildMap.spec()));
    let spec = in_mode.or_else(|| OPTIONS.iter().find(|spec| spec.short == Some(letter)));
    spec.ok_or_else(|| unknown("-", &letter.to_string()))
}

/// The option called `name`, or the only one that starts so. Those of this mode come first.
fn by_name(name: &str, mode: Mode) -> Result<&'static Spec> {
    if let Some(spec) = OPTIONS.iter().find(|spec| spec.names.contains(&name)) {
        return Ok(spec);
    }
    let is_refused = REFUSED.iter().any(|(names, _)| names.contains(&name));
    let starts_so =
        |spec: &&Spec| !is_refused && spec.names.iter().any(|full| full.starts_with(name));
    let mut matches: Vec<_> = OPTIONS.iter().filter(starts_so).collect();
    if matches.iter().any(|spec| spec.is_in(mode)) {
        matches.retain(|spec| spec.is_in(mode));
    }
    let originals = matches.iter().filter(|spec| spec.is_original_in(mode));
    if let [spec] = Vec::from_iter(originals)[..] {
        return Ok(spec);
    }
    match matches[..] {
        [] => Err(unknown("--", name)),
        [spec] => Ok(spec),
        _ => {
            let names: Vec<_> = matches.iter().map(|spec| spec.option.to_string()).collect();
            Err(Failure::usage(format!(
                "--{name} could be any of {}",
                names.join(", ")
            )))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mode, and each item under its full name.
    fn read(line: &str) -> String {
        let words: Vec<_> = line.split(' ').map(OsString::from).collect();
        let arguments = match Arguments::parse(&words) {
            Ok(arguments) => arguments,
            Err(failure) => return failure.message.lines().take(1).collect(),
        };
        let items = arguments.items.iter().map(|item| match item {
            Item::Operand(path) => path.display().to_string(),
            Item::Option(option, None) => option.to_string(),
            Item::Option(option, Some(value)) => format!("{option}={}", value.display()),
        });
        format!(
            "{:?}: {}",
            arguments.mode,
            items.collect::<Vec<_>>().join(" ")
        )
    }

    #[test]
    fn letters_and_prefixes_follow_the_mode() {
        for (line, meaning) in [
            (
                "-Ebsc partitions",
                "Misc: --examine --brief --scan --config=partitions",
            ),
            (
                "-Ac none -m 0 md",
                "Assemble: --assemble --config=none --super-minor=0 md",
            ),
            (
                "-Cf md -c64 -b internal -ap -W a",
                "Create: --create --force md --chunk=64 --bitmap=internal --auto=p \
                 --write-mostly a",
            ),
            (
                "-Ff1 -m me -p it",
                "Monitor: --monitor --daemonise --oneshot --mail=me --program=it",
            ),
            (
                "md -f a -r a -W -a a",
                "Manage: md --fail a --remove a --write-mostly --add a",
            ),
            (
                "-C x -a yes --auto a",
                "Create: --create x --auto=yes --auto a",
            ),
            ("-f md a", "Manage: --fail md a"),
            ("-fA md", "Assemble: --force --assemble md"),
            ("md -G -a a -n3", "Grow: md --grow --add a --raid-devices=3"),
            ("md --detail", "Misc: md --detail"),
            ("md --wait", "Misc: md --wait"),
            ("-W md", "Misc: --wait md"),
            ("md", "Misc: md"),
            ("-N -C -A md", "Assemble: --name=-C --assemble md"),
            ("--zero -- -A", "Misc: --zero-superblock -A"),
            (
                "--cre md --as --raid-d 2",
                "Create: --create md --assume-clean --raid-devices=2",
            ),
            ("--copy-out - a", "CopyOut: --copy-out=- a"),
            (
                "-C md --con=ppl --conf=x -c4",
                "Create: --create md --consistency-policy=ppl --config=x --chunk=4",
            ),
            (
                "-G md --config x --homehost=y -Y -n3",
                "Grow: --grow md --raid-devices=3",
            ),
            ("-If sda", "Incremental: --incremental --fail sda"),
            ("-A -C", "--create is not an option of --assemble"),
            ("-C -l1 -l5", "--level is given twice"),
            (
                "--exa",
                "--exa could be any of --examine, --examine-bitmap, --examine-badblocks",
            ),
        ] {
            assert_eq!(read(line), meaning);
        }
    }

    #[test]
    fn no_letter_has_two_meanings_in_one_mode() {
        for (mode, _) in Mode::ALL {
            let mut letters: Vec<_> = OPTIONS
                .iter()
                .filter_map(|spec| spec.short_in(mode))
                .collect();
            letters.sort_unstable();
            assert!(
                letters.windows(2).all(|pair| pair[0] != pair[1]),
                "{mode:?}"
            );
        }
    }
}
