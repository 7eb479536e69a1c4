//! What each mode does.

mod assemble;
mod attributes;
mod bench;
mod bitmap;
mod create;
mod dump;
mod grow;
mod inactive;
mod incremental;
mod manage;
mod misc;
mod monitor;
mod offline;
mod query;
mod search;
mod start;

use crate::args::{Arguments, Mode};
use crate::failure::{Result, UNKNOWN, USAGE};

/// Returns the exit code.
pub fn run(args: &Arguments) -> Result<u8> {
    match args.mode {
        Mode::Create | Mode::Build => create::run(args),
        Mode::Assemble => assemble::run(args),
        Mode::Manage => manage::run(args),
        Mode::Misc => misc::run(args),
        Mode::Grow => grow::run(args),
        Mode::Monitor => monitor::run(args),
        Mode::Incremental => incremental::run(args),
        Mode::Infer => offline::infer(args),
        Mode::Survey => offline::survey(args),
        Mode::CopyOut => offline::copy_out(args),
        Mode::CopyIn => offline::unless_interrupted(offline::copy_in(args)),
        Mode::Scrub => offline::unless_interrupted(offline::scrub(args)).map_err(|failure| {
            match failure.code {
                USAGE => failure,
                _ => failure.with_code(UNKNOWN),
            }
        }),
        Mode::Get => attributes::get(args),
        Mode::Set => attributes::set(args),
        Mode::Mdstat => misc::mdstat(args),
        Mode::Bench => bench::run(args),
    }
}
