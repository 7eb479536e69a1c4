//! Copying a member's metadata without its data.

use super::{BitmapExamination, Examination};
use crate::device::{Device, pieces};
use crate::format::{SUPERBLOCK_BYTES, bitmap};
use crate::members::{Error, ErrorKind};

/// Copies a member's superblock, internal bitmap and bad-block log to the same places on `to`, and
/// nothing else: mdadm's `--dump` and `--restore`. It takes no locks.
///
/// # Errors
///
/// [`NoSuperblock`](ErrorKind::NoSuperblock) if `from` has none, and
/// [`InvalidArgument`](ErrorKind::InvalidArgument) if the sizes of the two differ, or the
/// superblock is damaged, so that its offsets cannot be believed.
pub fn copy_metadata(from: &dyn Device, to: &dyn Device) -> Result<(), Error> {
    let (member, source, target) = (Examination::of(from)?, from.name(), to.name());
    let reading = |cause| Error::io(&source, "read its metadata", cause);
    let writing = |cause| Error::io(&target, "write metadata", cause);
    let (size, room) = (from.size().map_err(reading)?, to.size().map_err(writing)?);
    if let Some(defect) = member.defect {
        return Err(ErrorKind::InvalidArgument.because(defect).on(&source));
    } else if size != room {
        let reason = format!("has {room} bytes, and the metadata is for {size}");
        return Err(ErrorKind::InvalidArgument.because(reason).on(&target));
    }
    let mut areas = Vec::from_iter(member.bad_block_log);
    if let Some(start) = member.bitmap_offset {
        let bytes = bitmap::HEADER_BYTES as u64 + BitmapExamination::of(from)?.bits.div_ceil(8);
        areas.push(start..start + bytes);
    }
    // Last, so that it never describes what is not there yet.
    areas.push(member.super_offset..member.super_offset + SUPERBLOCK_BYTES as u64);
    for area in areas {
        for piece in pieces(area.start..area.end.min(size), 1 << 20) {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            from.read_at(&mut bytes, piece.start).map_err(reading)?;
            to.write_at(&bytes, piece.start).map_err(writing)?;
        }
        to.flush().map_err(writing)?;
    }
    Ok(())
}
