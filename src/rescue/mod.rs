//! Jobs on stopped arrays: copying one out, filling one, and checking its redundancy.

mod copy_in;
mod copy_out;
mod progress;
mod scrub;
mod target;

pub use copy_in::CopyIn;
pub use copy_out::{CopyOut, CopyReport};
pub use progress::Progress;
pub use scrub::{Finding, Scrub, ScrubReport};
