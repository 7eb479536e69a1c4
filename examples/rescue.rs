//! Copies what can be read of a stopped array, and writes to none of its members.
//!
//! ```sh
//! cargo run --example rescue volume.img disk*.img
//! ```

use std::env;
use std::error::Error;
use std::ops::ControlFlow;

use raidkit::array::Array;
use raidkit::device::FileDevice;
use raidkit::rescue::CopyOut;

fn main() -> Result<(), Box<dyn Error>> {
    let mut paths = env::args_os().skip(1);
    let target = paths.next().ok_or("usage: rescue TARGET IMAGE...")?;
    let images: Result<Vec<_>, _> = paths.map(FileDevice::open_read_only).collect();
    let array = Array::assemble().members(images?).read_only(true).start()?;

    let copy = CopyOut::new(&array).force(true).progress(|progress| {
        eprint!("\r{} of {} MiB", progress.done >> 20, progress.total >> 20);
        ControlFlow::Continue(())
    });
    match &copy.to_path(target)?.lost[..] {
        [] => Ok(()),
        lost => Err(format!("these bytes are lost: {lost:?}").into()),
    }
}
