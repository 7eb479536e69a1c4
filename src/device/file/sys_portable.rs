//! The items of `sys_linux.rs`, for systems where only POSIX is assumed.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use super::Kind;
use crate::device::contract::SECTOR;

pub(super) const DIRECT: Option<i32> = None;
pub(super) const CLAIM: Option<i32> = None;

pub(super) fn path_of_descriptor(_: &File) -> Option<PathBuf> {
    None
}

pub(super) fn sector_size(_: &File) -> io::Result<u32> {
    Ok(SECTOR)
}

pub(super) fn is_write_protected(_: &File) -> io::Result<bool> {
    Ok(false)
}

pub(super) fn direct_alignment(_: &File) -> Option<(u32, u32)> {
    None
}

pub(super) fn zero(_: &File, _: Kind, _: &Range<u64>, _deallocate: bool) -> io::Result<bool> {
    Ok(false)
}

pub(super) fn allocate(_: &File, _: &Range<u64>) -> bool {
    false
}

pub(super) fn discard(_: &File, _: Kind, _: &Range<u64>) -> io::Result<bool> {
    Ok(false)
}

pub(super) fn zeroes_cheaply(_: &File, _: Kind) -> bool {
    false
}

pub(super) fn write_vectored(_: &File, _: &[io::IoSlice<'_>], _offset: u64) -> usize {
    0
}

pub(super) fn writes_back(_: &File) -> bool {
    true
}

pub(super) fn take_writeback_error(_: &File) -> io::Result<()> {
    Ok(())
}

pub(super) fn drop_cache(_: &File, _offset: u64, _len: u64) {}
