//! Jobs on the members of a stopped array, with no background process.

mod copy_in;
mod copy_out;
mod scrub;

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::Arc;

use raidkit::array::{Array, Runtime};

use super::assembly::{self, Assembly};
use super::create::{self, Listed};
use super::{bitmap, search};
use crate::args::{Arguments, Opt};
use crate::failure::{Failure, Result};
use crate::files::{self, Need};
use crate::{console, sys};
pub use copy_in::copy_in;
pub use copy_out::copy_out;
pub use scrub::scrub;

/// About how much is copied at a time.
const BUFFER_BYTES: u64 = 4 << 20;
const MAX_BUFFER_BYTES: u64 = 64 << 20;

/// Starts the array that the operands are the members of.
fn open(args: &Arguments, need: Need) -> Result<Arc<Array>> {
    let (members, direct) = (args.operands(), args.has(Opt::Direct));
    if members.is_empty() {
        return Err(Failure::usage(format!(
            "{} needs the array's members",
            args.mode.option()
        )));
    }
    sys::raise_descriptor_limit();
    let array = if args.has(Opt::Level) {
        let of_superblocks = [
            Opt::Uuid,
            Opt::Name,
            Opt::SuperMinor,
            Opt::Metadata,
            Opt::Bitmap,
            Opt::BackupFile,
        ];
        args.refuse(
            &of_superblocks,
            "does not go with --level, which ignores superblocks",
        )?;
        let plan = create::geometry(args)?
            .0
            .assume_clean(true)
            .read_only(need == Need::Read);
        Listed::of(args, 0)?.join(plan, need, direct)?.start()?
    } else {
        args.refuse(
            &[Opt::RaidDevices, Opt::Chunk, Opt::Size, Opt::DataOffset],
            "goes only with --level",
        )?;
        let mut assembly = Assembly::of(args)?;
        assembly.choose(&search::identity(args, None)?, &members)?;
        assembly.accepts_fewer |= need == Need::Read;
        assembly
            .start(need, direct, Runtime::new())
            .map_err(assembly::explain)?
    };
    let array = Arc::new(array);
    if need == Need::Write {
        // Not a strong reference: that would keep the array from stopping when it is dropped.
        let interrupted = Arc::downgrade(&array);
        sys::on_termination(move |signal| {
            let stopped = interrupted.upgrade().map_or(Ok(()), |array| array.stop());
            console::warn(
                stopped.map_or_else(|error| error.to_string(), |()| "interrupted".to_owned()),
            );
            process::exit(128 + i32::from(signal));
        })?;
    }
    Ok(array)
}

/// Whole stripes, so that parity is neither read nor computed twice.
fn buffer_bytes(array: &Array) -> Result<usize> {
    let status = array.status()?;
    let stripe = status.chunk.saturating_mul(
        status
            .raid_disks
            .saturating_sub(status.level.parity_count()) as u64,
    );
    let bytes = if (1..=MAX_BUFFER_BYTES).contains(&stripe) {
        BUFFER_BYTES.next_multiple_of(stripe)
    } else {
        BUFFER_BYTES
    };
    Ok(bytes as usize)
}

/// Refuses to copy to or from a file that is part of the array.
fn check_is_outside(args: &Arguments, name: &Path, file: &Metadata) -> Result<()> {
    let mut parts = args.operands();
    parts.extend(
        bitmap::file(args)?
            .into_iter()
            .chain(args.path(Opt::BackupFile))
            .map(PathBuf::from),
    );
    match parts
        .iter()
        .find(|part| fs::metadata(part).is_ok_and(|part| files::is_same(&part, file)))
    {
        Some(part) => Err(Failure::new(format!(
            "is the same file as {}, a member or part of the array",
            part.display()
        ))
        .about(name)),
        None => Ok(()),
    }
}
