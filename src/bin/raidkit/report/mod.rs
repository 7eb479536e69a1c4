//! Reports on running arrays, in the formats of mdadm and of Linux.

pub mod detail;
pub mod mdstat;
