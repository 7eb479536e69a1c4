//! The engine against the real Linux md driver and the real mdadm, under `scripts/linux-md`.
//!
//! ```sh
//! cargo test --test linux -- --ignored
//! ```
//!
//! Each test is one boot with many cases. `LINUX_CASES=raid6,ppl` runs only the cases whose
//! names contain one of the texts. The images of a test that fails are kept, and it says where.
#![cfg(all(feature = "array", target_os = "linux"))]

mod changes;
mod crashes;
mod disk;
mod io_counts;
mod judge;
mod layouts;
mod machine;
mod members;
mod reshapes;
mod shape;
