//! Jobs on the disks of a stopped array.

mod bare;
mod copy_in;
mod copy_out;
mod cut_short;
mod find;
mod infer;
mod scrub;
pub mod serve;
mod signals;
mod survey;

pub use copy_in::copy_in;
pub use copy_out::copy_out;
pub use find::mapfiles;
pub use infer::infer;
pub use scrub::scrub;
pub use signals::unless_interrupted;
pub use survey::survey;
