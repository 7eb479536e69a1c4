//! Direct I/O at any alignment: what the kernel would refuse goes through a bounce buffer.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use parking_lot::Mutex;

use super::transfer::read_exact;
use super::{FileDevice, sys};
use crate::device::AlignedBuf;
use crate::device::contract::{pieces, relative};

const BOUNCE_SIZE: u64 = 512 << 10;
const SPARE_BUFFERS: usize = 4;
const PATCH_LOCKS: usize = 32;
/// The largest page size. Cached and direct writes must not meet in one page.
const TAIL_UNIT: u64 = 64 << 10;

pub(super) struct Direct {
    /// What addresses must be multiples of.
    memory: usize,
    /// What offsets and lengths must be multiples of.
    block: u64,
    /// Held, by block number, while part of a block is read, changed and written back.
    patching: [Mutex<()>; PATCH_LOCKS],
    spare: Mutex<Vec<AlignedBuf>>,
    /// For the tail of a file that ends inside a block: a direct write there would grow it.
    cached: OnceLock<File>,
}

impl Direct {
    pub(super) fn new(file: &File, sector: u32) -> io::Result<Self> {
        // Where the kernel does not tell, whole pages suit everything.
        let page = AlignedBuf::ALIGN as u32;
        let (memory, block) = sys::direct_alignment(file).unwrap_or((page, sector.max(page)));
        if !page.is_multiple_of(memory) || !TAIL_UNIT.is_multiple_of(block.into()) {
            return Err(Self::unsupported());
        }
        Ok(Self {
            memory: memory as usize,
            block: block.max(memory).into(),
            patching: Default::default(),
            spare: Mutex::default(),
            cached: OnceLock::new(),
        })
    }

    pub(super) fn unsupported() -> io::Error {
        io::Error::new(ErrorKind::Unsupported, "direct I/O is not supported here")
    }

    pub(super) fn block(&self) -> u64 {
        self.block
    }

    /// Whether the kernel takes this request as it is, on a file of `size` bytes.
    pub(super) fn fits(&self, buf: &[u8], offset: u64, size: u64) -> bool {
        let len = buf.len() as u64;
        buf.as_ptr().addr().is_multiple_of(self.memory)
            && (offset | len).is_multiple_of(self.block)
            && offset.saturating_add(len) <= self.tail_start(size)
    }

    pub(super) fn read(&self, device: &FileDevice, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let (file, size) = (&device.file, device.bounds.size());
        if self.fits(buf, offset, size) {
            return read_exact(file, buf, offset);
        }
        let (body, tail) = self.split_tail(offset, buf.len(), size);
        self.with_bounce(|bounce| {
            pieces(body, BOUNCE_SIZE).try_for_each(|piece| {
                let blocks = self.round_down(piece.start)..piece.end.next_multiple_of(self.block);
                let staged = &mut bounce[relative(&blocks, blocks.start)];
                read_exact(file, staged, blocks.start)?;
                let wanted = &staged[relative(&piece, blocks.start)];
                buf[relative(&piece, offset)].copy_from_slice(wanted);
                Ok(())
            })
        })?;
        if !tail.is_empty() {
            let out = &mut buf[relative(&tail, offset)];
            read_exact(self.cached(device)?, out, tail.start)?;
        }
        Ok(())
    }

    pub(super) fn write(&self, device: &FileDevice, buf: &[u8], offset: u64) -> io::Result<()> {
        let (file, size) = (&device.file, device.bounds.size());
        if self.fits(buf, offset, size) {
            return file.write_all_at(buf, offset);
        }
        let (body, tail) = self.split_tail(offset, buf.len(), size);
        let first = body.start.next_multiple_of(self.block).min(body.end);
        let whole = first..self.round_down(body.end).max(first);
        self.with_bounce(|bounce| {
            for part in [body.start..whole.start, whole.end..body.end] {
                self.patch(file, &buf[relative(&part, offset)], part.start, bounce)?;
            }
            pieces(whole, BOUNCE_SIZE).try_for_each(|piece| {
                let staged = &mut bounce[relative(&piece, piece.start)];
                staged.copy_from_slice(&buf[relative(&piece, offset)]);
                file.write_all_at(staged, piece.start)
            })
        })?;
        if !tail.is_empty() {
            let data = &buf[relative(&tail, offset)];
            self.cached(device)?.write_all_at(data, tail.start)?;
        }
        Ok(())
    }

    /// Writes `data`, which lies inside one block.
    fn patch(&self, file: &File, data: &[u8], offset: u64, bounce: &mut [u8]) -> io::Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let start = self.round_down(offset);
        let block = &mut bounce[..self.block as usize];
        let _alone = self.patching[(offset / self.block) as usize % PATCH_LOCKS].lock();
        read_exact(file, block, start)?;
        block[(offset - start) as usize..][..data.len()].copy_from_slice(data);
        file.write_all_at(block, start)
    }

    fn round_down(&self, offset: u64) -> u64 {
        offset - offset % self.block
    }

    pub(super) fn tail_start(&self, size: u64) -> u64 {
        match size % self.block {
            0 => size,
            _ => size - size % TAIL_UNIT,
        }
    }

    /// The parts of a request before and in the tail.
    fn split_tail(&self, offset: u64, len: usize, size: u64) -> (Range<u64>, Range<u64>) {
        let end = offset + len as u64;
        let cut = self.tail_start(size).clamp(offset, end);
        (offset..cut, cut..end)
    }

    fn cached(&self, device: &FileDevice) -> io::Result<&File> {
        if let Some(file) = self.cached.get() {
            return Ok(file);
        }
        let file = device.reopen(0)?;
        Ok(self.cached.get_or_init(|| file))
    }

    fn with_bounce(&self, work: impl FnOnce(&mut [u8]) -> io::Result<()>) -> io::Result<()> {
        let bounce = self.spare.lock().pop();
        let mut bounce = bounce.unwrap_or_else(|| AlignedBuf::new(BOUNCE_SIZE as usize));
        let result = work(&mut bounce);
        let mut spare = self.spare.lock();
        if spare.len() < SPARE_BUFFERS {
            spare.push(bounce);
        }
        result
    }
}
