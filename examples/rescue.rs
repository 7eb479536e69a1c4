//! Copies what can be read of the array on some disk images, and writes to none of them.
//!
//! ```sh
//! cargo run --example rescue volume.img disk*.img
//! ```

use std::env;
use std::error::Error;
use std::ops::ControlFlow;

use raidkit::rescue::{CopyOut, Scan};

fn main() -> Result<(), Box<dyn Error>> {
    let mut paths = env::args_os().skip(1);
    let target = paths.next().ok_or("usage: rescue TARGET IMAGE...")?;
    let survey = Scan::new().paths(paths).run()?;
    for problem in survey.problems() {
        eprintln!("{problem}");
    }

    let volume = survey.choose()?;
    let copy = CopyOut::new(&volume).force(true).progress(|progress| {
        eprint!("\r{} of {} MiB", progress.done >> 20, progress.total >> 20);
        ControlFlow::Continue(())
    });
    let report = copy.to_path(target)?;
    match (report.lost.ranges, report.at_risk.ranges) {
        (lost, at_risk) if lost.is_empty() && at_risk.is_empty() => Ok(()),
        (lost, at_risk) => Err(format!("lost: {lost:?}; at risk: {at_risk:?}").into()),
    }
}
