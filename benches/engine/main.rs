//! The engine against plain I/O.

fn main() {}
