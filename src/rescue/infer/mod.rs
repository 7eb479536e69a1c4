//! Works out an array's geometry from its data.
//!
//! | step | module | what it does |
//! |---|---|---|
//! | 1 | `sample` | reads the disks once, and keeps a few bytes of each page |
//! | 2 | `relations` | finds the disks that are equal, or add up |
//! | 3 | `search` | scores geometries by Q, by what parity looks like, by seams and by addresses |
//! | 4 | `judge` | tests the best of them, and refuses unless one stands alone |
//! | 5 | `inventory` | asks the file system about its pages; `rounds` repeats 3 and 4 with that |
//! | 6 | `report` | says what is known and what is not |

mod inventory;
mod job;
mod judge;
mod math;
mod outcome;
mod page;
mod relations;
mod report;
mod rounds;
mod sample;
mod search;
mod shape;
mod structures;
mod view;

pub use job::Infer;
pub use outcome::{Candidate, Inference, Verdict};
