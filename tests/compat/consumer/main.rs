//! A program that depends on raidkit without its default features.

use raidkit::layout::{Geometry, Layout, Level};
use raidkit::parity::Parity;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut p, mut q) = ([0], [0]);
    Parity::new().pq_gen(&[[1], [0x80]], &mut p, &mut q)?;
    let geometry = Geometry::new(Level::Raid6, Layout::LEFT_SYMMETRIC, 4, 4096)?;
    println!("{p:x?} {q:x?} {}", geometry.locate(0).member);
    Ok(())
}
