//! The progress bar of a long job.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use raidkit::rescue;

use crate::console;

pub const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
const BAR_WIDTH: u64 = 20;

/// Draws on a terminal only, and leaves nothing behind.
pub struct Progress;

impl Progress {
    /// `speed` is in bytes a second.
    pub fn show(&self, job: &str, done: u64, total: u64, speed: u64) {
        if console::has_status_line() {
            console::show_status_line(&line(job, done, total, speed));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        console::clear_status_line();
    }
}

/// Draws the bar of a rescue job.
pub fn observer(job: &'static str) -> impl FnMut(rescue::Progress) -> ControlFlow<()> {
    let (bar, mut drawn, mut start) = (Progress, Instant::now(), None);
    move |progress| {
        let (done, total, sync) = (progress.done, progress.total, progress.sync);
        // A resumed copy does not start at 0, and each sync of a scrub starts anew.
        start.take_if(|(_, first)| *first > done);
        let (began, first) = *start.get_or_insert((Instant::now(), done));
        if drawn.elapsed() >= REDRAW_INTERVAL {
            let job = sync.map_or(job.to_owned(), |sync| sync.to_string());
            let speed = (done - first) as f64 / began.elapsed().as_secs_f64();
            bar.show(&job, done, total, speed as u64);
            drawn = Instant::now();
        }
        ControlFlow::Continue(())
    }
}

/// `done` as a share of `total`, counted in `parts` and rounded down.
pub fn share(done: u64, total: u64, parts: u64) -> u64 {
    (u128::from(done.min(total)) * u128::from(parts) / u128::from(total.max(1))) as u64
}

/// The bar of /proc/mdstat.
pub fn bar(done: u64, total: u64) -> String {
    let filled = share(done, total, BAR_WIDTH) as usize;
    format!(
        "[{}>{}]",
        "=".repeat(filled),
        ".".repeat(BAR_WIDTH as usize - filled)
    )
}

fn line(job: &str, done: u64, total: u64, speed: u64) -> String {
    let rate = format!("{:.1} MB/s", speed as f64 / 1e6);
    if total == 0 {
        return format!("{job} {} MB, {rate}", done / 1_000_000);
    }
    let left = match total.saturating_sub(done).checked_div(speed) {
        Some(seconds) => format!(
            "{}:{:02}:{:02}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        ),
        None => "?".to_owned(),
    };
    format!(
        "{job} {} {:3}%, {rate}, {left} left",
        bar(done, total),
        share(done, total, 100)
    )
}

#[cfg(test)]
mod tests {
    use super::line;

    #[test]
    fn the_line_has_speed_and_time_left() {
        assert_eq!(
            line("check", 1 << 30, 4 << 30, 800_000),
            "check [=====>...............]  25%, 0.8 MB/s, 1:07:06 left"
        );
        assert!(line("check", 0, u64::MAX, 0).ends_with("0.0 MB/s, ? left"));
        assert_eq!(line("copy", 5_000_000, 0, 1_000_000), "copy 5 MB, 1.0 MB/s");
    }
}
