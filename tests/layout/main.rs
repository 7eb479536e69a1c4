//! The public `layout` module. tests/compat holds it against mdadm and Linux.

mod geometry;
mod names;
