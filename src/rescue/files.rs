//! Telling whether two names lead to one file, and naming a file in an error.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use crate::array::Error;

/// Makes the error for a failure in `doing` something to the file at `path`.
pub(super) fn cannot(doing: &str, path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| Error::io(&path.display().to_string(), doing, cause)
}

/// Whether both are one file, or one block device.
pub(super) fn is_same(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        one.rdev() == other.rdev()
    } else {
        (one.dev(), one.ino()) == (other.dev(), other.ino())
    }
}

pub(super) fn is_same_file(one: &Path, other: &Path) -> bool {
    one == other
        || matches!((fs::metadata(one), fs::metadata(other)), (Ok(a), Ok(b)) if is_same(&a, &b))
}

/// The same, for files that may not exist yet.
pub(super) fn would_be_same_file(one: &Path, other: &Path) -> bool {
    let folder = |path: &Path| path.with_file_name(".");
    is_same_file(one, other)
        || (one.file_name() == other.file_name() && is_same_file(&folder(one), &folder(other)))
}
