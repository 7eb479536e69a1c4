//! Jobs on the members of a stopped array, with no background process.

mod copy_in;
mod copy_out;
mod open;
mod scrub;

pub use copy_in::copy_in;
pub use copy_out::copy_out;
pub use open::unless_interrupted;
pub use scrub::scrub;
