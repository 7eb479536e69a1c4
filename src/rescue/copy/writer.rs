//! Putting the bytes of a copy into its file: zeros as holes, and long runs past the page cache.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use crate::device::{AlignedBuf, pieces, start_writeback};

/// Runs of zeros this long become holes in a file.
const HOLE_BYTES: usize = 64 << 10;
static ZEROS: [u8; HOLE_BYTES] = [0; HOLE_BYTES];
/// How much is left in the cache before the disk is told to begin on it.
const WRITEBACK_BYTES: usize = 16 << 20;
/// A direct write waits for the disk, so shorter runs gather in the cache.
const MIN_DIRECT_BYTES: usize = 512 << 10;

/// Opens `file`, which is at `path`, again for direct I/O, if it is on a local disk.
///
/// Nobody reads a copy while it is made, and filling the page cache with it costs more than all
/// the rest. A file system without a disk of its own, such as NFS, needs its cache to be fast.
#[cfg(target_os = "linux")]
fn open_direct(path: &Path, file: &File) -> Option<File> {
    use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

    let found = file.metadata().ok()?;
    let is_on_disk = found.is_file() && libc::major(found.dev()) != 0;
    if !is_on_disk && !found.file_type().is_block_device() {
        return None;
    }
    let mut options = File::options();
    options.write(true).custom_flags(libc::O_DIRECT);
    let direct = options.open(path).ok()?;
    crate::rescue::files::is_same(&direct.metadata().ok()?, &found).then_some(direct)
}

#[cfg(not(target_os = "linux"))]
fn open_direct(_: &Path, _: &File) -> Option<File> {
    None
}

pub(super) struct Writer {
    pub name: String,
    file: File,
    /// The same file, past the page cache.
    direct: Option<File>,
    /// It ends where the copy stands, so what is skipped reads as zeros, and they cost nothing.
    pub is_sparse: bool,
    in_cache: usize,
}

impl Writer {
    /// For a file that someone else has opened, and that is written to as it is.
    pub fn of_stream(file: File, name: String) -> Self {
        Self {
            name,
            file,
            direct: None,
            is_sparse: false,
            in_cache: 0,
        }
    }

    /// For the `file` at `path`. A regular one must end where it stands.
    pub fn of_path(file: File, path: &Path) -> Self {
        Self {
            direct: open_direct(path, &file),
            is_sparse: file.metadata().is_ok_and(|it| it.is_file()),
            ..Self::of_stream(file, path.display().to_string())
        }
    }

    /// Whether long runs go past the page cache.
    pub fn is_direct(&self) -> bool {
        self.direct.is_some()
    }

    pub fn write_zeros(&mut self, len: u64) -> io::Result<()> {
        if self.is_sparse {
            return self.skip(len);
        }
        let mut lens = pieces(0..len, HOLE_BYTES as u64).map(|it| (it.end - it.start) as usize);
        lens.try_for_each(|len| self.write_data(&ZEROS[..len]))
    }

    /// Whether `bytes` suited direct I/O, and are written.
    fn write_direct(&mut self, bytes: &[u8]) -> io::Result<bool> {
        let (Some(direct), MIN_DIRECT_BYTES..) = (&self.direct, bytes.len()) else {
            return Ok(false);
        };
        let offset = self.file.stream_position()?;
        let low_bits = bytes.as_ptr().addr() | bytes.len() | offset as usize;
        if !low_bits.is_multiple_of(AlignedBuf::ALIGN) {
            return Ok(false);
        }
        match direct.write_all_at(bytes, offset) {
            // It wants more alignment, or a limit on the file's size has spoilt what there was.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                self.direct = None;
                Ok(false)
            }
            outcome => outcome
                .and_then(|()| self.skip(bytes.len() as u64))
                .map(|()| true),
        }
    }

    fn skip(&mut self, len: u64) -> io::Result<()> {
        self.file.seek(SeekFrom::Current(len as i64)).map(drop)
    }

    fn write_data(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.write_direct(bytes)? {
            return Ok(());
        }
        self.file.write_all(bytes)?;
        self.in_cache += bytes.len();
        if self.in_cache >= WRITEBACK_BYTES {
            start_writeback(&self.file);
            self.in_cache = 0;
        }
        Ok(())
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let is_sparse = self.is_sparse;
        let is_hole = |piece: &[u8]| is_sparse && *piece == ZEROS[..piece.len()];
        while let Some(starts_with_hole) = bytes.chunks(HOLE_BYTES).next().map(is_hole) {
            let alike = bytes
                .chunks(HOLE_BYTES)
                .take_while(|piece| is_hole(piece) == starts_with_hole);
            let (run, rest) = bytes.split_at(alike.map(<[u8]>::len).sum());
            if starts_with_hole {
                self.write_zeros(run.len() as u64)?;
            } else {
                self.write_data(run)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Makes durable its first `len` bytes, which are all that has been copied.
    pub fn flush(&mut self, len: u64) -> io::Result<()> {
        if self.is_sparse {
            self.file.set_len(len)?;
        }
        let kind = self.file.metadata()?.file_type();
        if kind.is_file() || kind.is_block_device() {
            self.file.sync_all()?;
        }
        Ok(())
    }
}
