//! Manage: operations on the members of one array, in the order given.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use raidkit::array::{MemberState, MemberStatus};

use super::{misc, search};
use crate::args::{Arguments, Item, Opt};
use crate::console;
use crate::daemon::Client;
use crate::daemon::protocol::{Joining, Request};
use crate::failure::{Failure, Result, SUCCESS};
use crate::files::FullPath;
use crate::member;

/// The exit code of `--test` when there was nothing to do.
const UNCHANGED: u8 = 2;

const OPERATIONS: &[Opt] = &[
    Opt::Add,
    Opt::ReAdd,
    Opt::AddSpare,
    Opt::AddJournal,
    Opt::Fail,
    Opt::Remove,
    Opt::Replace,
    Opt::With,
];

/// What is to be set or cleared on a device that is added.
#[derive(Clone, Copy, Default)]
pub struct Flags {
    write_mostly: Option<bool>,
    fail_fast: Option<bool>,
}

struct Step {
    operation: Opt,
    device: PathBuf,
    flags: Flags,
    /// The spare that takes over, for `--replace`.
    with: Option<PathBuf>,
}

/// The steps, and then the operations on the array as a whole.
fn plan(args: &Arguments) -> Result<(Vec<Step>, Vec<Opt>)> {
    let (mut steps, mut on_array, mut unpaired) = (Vec::<Step>::new(), Vec::new(), VecDeque::new());
    let (mut operation, mut flags, mut has_array) = (None, Flags::default(), false);
    // The last operation, and the last flag, that no device has followed yet.
    let (mut idle_operation, mut idle_flag) = (None, None);
    let mut idle = Vec::new();
    for item in &args.items {
        match item {
            Item::Operand(_) if !has_array => has_array = true,
            Item::Operand(device) => {
                let operation = operation.ok_or_else(|| {
                    Failure::usage(format!(
                        "what should be done with {}? Put --add, --fail or --remove before it",
                        device.display()
                    ))
                })?;
                idle_operation = None;
                idle_flag = idle_flag.filter(|_| joining(operation).is_none());
                if operation == Opt::With {
                    let replaced: usize = unpaired.pop_front().ok_or_else(|| {
                        Failure::usage("each spare of --with needs a member of --replace before it")
                    })?;
                    steps[replaced].with = Some(device.clone());
                    continue;
                }
                unpaired.extend((operation == Opt::Replace).then_some(steps.len()));
                steps.push(Step {
                    operation,
                    device: device.clone(),
                    flags,
                    with: None,
                });
            }
            Item::Option(flag @ (Opt::WriteMostly | Opt::ReadWrite), _) => {
                (flags.write_mostly, idle_flag) = (Some(*flag == Opt::WriteMostly), Some(*flag));
            }
            Item::Option(flag @ (Opt::FailFast | Opt::NoFailFast), _) => {
                (flags.fail_fast, idle_flag) = (Some(*flag == Opt::FailFast), Some(*flag));
            }
            Item::Option(option @ (Opt::Run | Opt::ReadOnly | Opt::Stop), _) => {
                on_array.push(*option)
            }
            Item::Option(option, _) if OPERATIONS.contains(option) => {
                idle.extend(idle_operation.replace(*option));
                operation = Some(*option);
            }
            Item::Option(..) => {}
        }
    }
    if idle_flag.take_if(|flag| *flag == Opt::ReadWrite).is_some() {
        on_array.insert(0, Opt::ReadWrite);
    }
    idle.extend(idle_operation.into_iter().chain(idle_flag));
    if steps.is_empty() && on_array.is_empty() {
        return Err(Failure::usage(match idle.first() {
            Some(option) => format!("{option} needs a device after it"),
            None => "--manage needs an operation, such as --add, --fail or --remove".to_owned(),
        }));
    }
    args.note_idle(&idle, "without a device after it");
    Ok((steps, on_array))
}

fn joining(operation: Opt) -> Option<Joining> {
    match operation {
        Opt::Add => Some(Joining::EitherWay),
        Opt::ReAdd => Some(Joining::AsBefore),
        Opt::AddSpare => Some(Joining::AsSpare),
        Opt::AddJournal => Some(Joining::AsJournal),
        _ => None,
    }
}

pub fn run(args: &Arguments) -> Result<u8> {
    let ((array, _), (steps, on_array)) = (args.array_and_rest()?, plan(args)?);
    if args.has(Opt::Force) && on_array.is_empty() {
        console::inform(
            "--force changes nothing here: a member that the array cannot lose is never failed",
        );
    }
    let searches =
        |step: &Step| step.operation == Opt::ReAdd && step.device == Path::new("missing");
    if !steps.iter().any(searches) {
        search::note_config_is_unused(args);
    }
    let mut changes = on_array.len();
    for step in &steps {
        changes += step.take(args, &array, &mut Client::connect(&array)?)?;
    }
    for operation in on_array {
        misc::change_state(args, operation, &array)?;
    }
    Ok(if changes == 0 && args.has(Opt::Test) {
        UNCHANGED
    } else {
        SUCCESS
    })
}

pub fn add(client: &mut Client, path: &Path, joining: Joining, flags: Flags) -> Result<()> {
    let role = client.ask(&Request::Add {
        path: FullPath::of(path),
        joining,
        write_mostly: flags.write_mostly,
    })?;
    if let Some(is_set) = flags.fail_fast {
        let number = find(client, path, false)?;
        let members = client.status()?.status.members;
        let member = members.iter().find(|it| it.id.number() == number);
        let state = format!("dev-{}/state", member.map_or("", |it| &it.name));
        client.set(&state, if is_set { "failfast" } else { "-failfast" })?;
    }
    console::inform(match (joining, role) {
        (Joining::AsBefore, _) => format!("re-added {}", path.display()),
        (_, MemberState::Journal) => format!("added {} as the journal", path.display()),
        _ => format!("added {}", path.display()),
    });
    Ok(())
}

pub fn find(client: &mut Client, path: &Path, prefer_faulty: bool) -> Result<usize> {
    client.ask(&Request::Find {
        path: FullPath::of(path),
        prefer_faulty,
    })
}

impl Step {
    /// Returns how many devices it has changed.
    fn take(&self, args: &Arguments, array: &Path, client: &mut Client) -> Result<usize> {
        let word = self.device.to_str().unwrap_or_default();
        match (joining(self.operation), word) {
            (Some(Joining::AsBefore), "missing") => return self.re_add_missing(args, client),
            (Some(Joining::AsBefore), "failed" | "faulty") | (None, _) => {}
            (Some(joining), _) => {
                return add(client, &self.device, joining, self.flags).map(|()| 1);
            }
        }
        let (members, array) = (self.members(client, word)?, array.display());
        for (number, path) in &members {
            let (member, name) = (*number, path.display());
            match self.operation {
                Opt::Fail => {
                    client.tell(&Request::Fail(member))?;
                    console::inform(format!("set {name} faulty in {array}"));
                }
                Opt::Replace => {
                    let spare = self.with.as_ref();
                    let with = spare.map(|it| find(client, it, false)).transpose()?;
                    client.tell(&Request::Replace { member, with })?;
                    console::inform(format!("marked {name} in {array} for replacement"));
                }
                _ => {
                    client.tell(&Request::Remove(member))?;
                    console::inform(format!("hot removed {name} from {array}"));
                    if self.operation == Opt::ReAdd {
                        add(client, path, Joining::AsBefore, self.flags)?;
                    }
                }
            }
        }
        Ok(members.len())
    }

    /// The number and path of each member that the device, or the `word` in its place, stands for.
    fn members(&self, client: &mut Client, word: &str) -> Result<Vec<(usize, PathBuf)>> {
        let (status, is_removal) = (client.status()?, self.operation == Opt::Remove);
        let set = word
            .strip_prefix("set-")
            .and_then(|letter| letter.parse::<char>().ok());
        let is_meant = |member: &&MemberStatus| match word {
            "failed" | "faulty" => member.state == MemberState::Faulty,
            "detached" => {
                // A name that is not UTF-8 has been changed on its way here.
                !member.name.contains(char::REPLACEMENT_CHARACTER)
                    && !Path::new(&member.name).exists()
                    && !member::is_served(member.name.as_ref())
                    && (is_removal || member.state != MemberState::Faulty)
            }
            _ => status.set_of(member) == set,
        };
        if !matches!(word, "failed" | "faulty" | "detached") && set.is_none() {
            let number = find(client, &self.device, is_removal)?;
            return Ok(vec![(number, self.device.clone())]);
        }
        let members: Vec<_> = status
            .members
            .iter()
            .filter(is_meant)
            .map(|it| (it.id.number(), PathBuf::from(&it.name)))
            .collect();
        if members.is_empty() && set.is_some() {
            return Err(Failure::new(format!(
                "{} has no working member in a {word}",
                status.array
            )));
        }
        Ok(members)
    }

    fn re_add_missing(&self, args: &Arguments, client: &mut Client) -> Result<usize> {
        let (uuid, mut count) = (client.status()?.stored_uuid(), 0);
        for found in member::find(search::load_config(args)?.candidate_devices()) {
            if Some(found.superblock.uuid) == uuid && find(client, &found.path, false).is_err() {
                match add(client, &found.path, Joining::AsBefore, self.flags) {
                    Ok(()) => count += 1,
                    Err(failure) => console::warn(failure.message),
                }
            }
        }
        Ok(count)
    }
}
