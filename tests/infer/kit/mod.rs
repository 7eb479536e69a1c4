//! Arrays without superblocks, computed from images of real file systems. The benchmark uses this
//! too.
#![allow(dead_code)]

pub mod cases;
pub mod content;
pub mod image;
pub mod members;
