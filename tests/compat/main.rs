//! Other people's programs and build tools, against the installed C libraries.
//!
//! These tests need the peers, Linux md, CMake and valgrind, so they are ignored unless asked
//! for. `.ci/run` installs the tools and runs them.

mod abi;
mod docs;
mod erasure;
mod isal;
mod mdadm;
mod packaging;
mod sandbox;
