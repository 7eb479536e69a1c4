//! `--get` and `--set`.

use std::collections::BTreeMap;

use crate::args::{Arguments, Opt, assignment};
use crate::daemon::Client;
use crate::daemon::protocol::Request;
use crate::failure::{Failure, Result, SUCCESS};
use crate::text::printable;
use crate::{console, files};

pub fn get(args: &Arguments) -> Result<u8> {
    let (array, names) = args.array_and_rest()?;
    let request = Request::Get(
        names
            .iter()
            .map(|name| name.display().to_string())
            .collect(),
    );
    let attributes: Vec<(String, String)> = Client::connect(&array)?.ask(&request)?;
    if args.has(Opt::Json) {
        return console::json(&BTreeMap::from_iter(attributes)).map(|()| SUCCESS);
    }
    let lines = attributes.iter().map(|(name, value)| {
        // Only a list of bad blocks has several lines.
        let parts: Vec<_> = if name.ends_with("/bad_blocks") {
            value.lines().map(printable).collect()
        } else {
            vec![printable(value)]
        };
        if names.is_empty() {
            format!("{}={}\n", printable(name), parts.join(", "))
        } else {
            parts.join("\n") + "\n"
        }
    });
    console::print(&lines.collect::<String>()).map(|()| SUCCESS)
}

pub fn set(args: &Arguments) -> Result<u8> {
    let (array, words) = args.array_and_rest()?;
    let assignments: Vec<_> = words
        .iter()
        .map(|word| assignment(word.as_os_str()))
        .collect::<Result<_>>()?;
    if assignments.is_empty() {
        return Err(Failure::usage("--set needs ATTRIBUTE=VALUE"));
    }
    let mut client = Client::connect(&array)?;
    for (name, mut value) in assignments {
        if name == "new_dev" {
            value = files::absolute(value.as_ref()).display().to_string();
        }
        client.set(&name, &value)?;
    }
    Ok(SUCCESS)
}
