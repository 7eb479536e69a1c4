//! The `raidkit` command: mdadm's modes, with no root and no kernel driver.

#![deny(unsafe_code)]

mod args;
mod background;
mod console;
mod daemon;
mod examine;
mod failure;
mod files;
mod maybe;
mod member;
mod modes;
mod progress;
mod report;
mod sys;
mod text;

use std::env;
use std::ffi::OsString;
use std::process::ExitCode;

use args::{Arguments, Opt, help};
use failure::{Failure, Result, SUCCESS};

fn main() -> ExitCode {
    let words: Vec<_> = env::args_os().skip(1).collect();
    ExitCode::from(run(&words).unwrap_or_else(Failure::report))
}

fn run(words: &[OsString]) -> Result<u8> {
    if words.is_empty() {
        return Err(Failure::usage("nothing to do; try raidkit --help"));
    }
    let args = Arguments::parse(words)?;
    console::set_verbosity(if args.has(Opt::Quiet) {
        -1
    } else {
        args.has(Opt::Verbose).into()
    });
    for option in &args.idle {
        console::inform(format!("{option} has no effect in {}", args.mode.option()));
    }
    match text_asked_for(&args)? {
        Some(text) => console::print(&text).map(|()| SUCCESS),
        None => modes::run(&args),
    }
}

/// The help or the like that takes the place of the mode's work.
fn text_asked_for(args: &Arguments) -> Result<Option<String>> {
    Ok(Some(
        if args.is(Opt::Config, "--help") || args.is(Opt::Config, "-h") {
            help::ON_CONFIG.to_owned()
        } else if args.has(Opt::Help)
            && args.options().any(|(option, _)| help::names_a_mode(option))
        {
            help::on_mode(args.mode)
        } else if args.has(Opt::Help) {
            help::general()
        } else if args.has(Opt::HelpOptions) {
            help::on_options()
        } else if args.has(Opt::Version) {
            format!("raidkit {}\n", env!("CARGO_PKG_VERSION"))
        } else if args.has(Opt::ManPage) {
            help::man_page()
        } else {
            return args.read(Opt::Completions, "bash, zsh or fish", help::completions);
        },
    ))
}
