//! Numbers in a structure, which the caller knows to be long enough.

pub fn le(bytes: &[u8], at: usize, len: usize) -> u64 {
    let digits = bytes[at..at + len].iter().rev();
    digits.fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

pub fn be(bytes: &[u8], at: usize, len: usize) -> u64 {
    let digits = bytes[at..at + len].iter();
    digits.fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

#[inline]
pub fn has(bytes: &[u8], at: usize, magic: &[u8]) -> bool {
    bytes[at] == magic[0] && bytes[at..].starts_with(magic)
}

/// A UUID, short enough to compare and still unlike others.
pub fn id(bytes: &[u8], at: usize) -> u64 {
    le(bytes, at, 8) ^ le(bytes, at + 8, 8).rotate_left(17)
}
