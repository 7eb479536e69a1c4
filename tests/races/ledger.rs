//! The model. Each write gives a sector its next version, and the sector's bytes name both.

use std::ops::Range;

use crate::pages::{SECTOR, ZEROS};

#[derive(Clone, Copy, Debug, Default)]
struct Versions {
    begun: u32,
    returned: u32,
    durable: u32,
    /// The latest one that is all zeros.
    zeroed: u32,
}

#[derive(Clone)]
pub struct Ledger(Vec<Versions>);

/// Scrambled, so that no xor of other sectors passes for this one.
fn content(sector: usize, version: u32) -> [u8; SECTOR] {
    let mixed = ((sector as u64) << 32 | u64::from(version)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut bytes = [0; SECTOR];
    bytes[..4].copy_from_slice(&version.to_le_bytes());
    bytes[4..8].copy_from_slice(&(sector as u32).to_le_bytes());
    bytes[8..16].copy_from_slice(&(mixed ^ mixed >> 29).to_le_bytes());
    for filled in [16, 32, 64, 128, 256] {
        bytes.copy_within(..filled, filled);
    }
    bytes
}

impl Ledger {
    pub fn new(sectors: usize) -> Self {
        Self(vec![Versions::default(); sectors])
    }

    pub fn sectors(&self) -> usize {
        self.0.len()
    }

    /// The bytes to write; `None` if another thread is writing some of those sectors.
    pub fn begin(&mut self, sectors: Range<usize>, is_zero: bool) -> Option<Vec<u8>> {
        let all = &mut self.0[sectors.clone()];
        if all
            .iter()
            .any(|versions| versions.begun != versions.returned)
        {
            return None;
        }
        let mut bytes = Vec::with_capacity(sectors.len() * SECTOR);
        for (sector, versions) in sectors.zip(all) {
            versions.begun += 1;
            match is_zero {
                true => versions.zeroed = versions.begun,
                false => bytes.extend_from_slice(&content(sector, versions.begun)),
            }
        }
        Some(bytes)
    }

    pub fn end(&mut self, sectors: Range<usize>, is_durable: bool) {
        for versions in &mut self.0[sectors] {
            versions.returned = versions.begun;
            if is_durable {
                versions.durable = versions.begun;
            }
        }
    }

    /// Notes the end of a flush that began in the state `before`.
    pub fn flushed(&mut self, before: &Self) {
        for (versions, before) in self.0.iter_mut().zip(&before.0) {
            versions.durable = versions.durable.max(before.returned);
        }
    }

    /// A read that began in the state `before` has just returned `bytes` for `sector`.
    pub fn check_read(&self, before: &Self, sector: usize, bytes: &[u8]) {
        self.check(before.0[sector].returned, sector, bytes);
    }

    /// The power was cut in this state.
    pub fn check_after_cut(&self, sector: usize, bytes: &[u8]) {
        self.check(self.0[sector].durable, sector, bytes);
    }

    fn check(&self, oldest: u32, sector: usize, bytes: &[u8]) {
        let Versions { begun, zeroed, .. } = self.0[sector];
        let version = u32::from_le_bytes(bytes.as_chunks().0[0]);
        let is_right = match version {
            0 => zeroed >= oldest && *bytes == ZEROS[..SECTOR],
            _ => (oldest..=begun).contains(&version) && *bytes == content(sector, version),
        };
        assert!(
            is_right,
            "sector {sector} must hold a version from {oldest} to {begun}, and begins {:?}",
            &bytes[..16]
        );
    }
}
