//! The buffers that all contenders work on.

use std::cell::Cell;
use std::ffi::c_void;
use std::rc::Rc;
use std::sync::LazyLock;
use std::{fmt, fs, ptr};

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngCore, SeedableRng};

use super::table::size;
use super::timing::Turn;

pub type Block = *mut c_void;

const LINE: usize = 64;
const PAGE: usize = 4096;
const STAGGER: usize = 320;

/// Eight times the last-level cache, and at least 256 MiB.
static POOL_SIZE: LazyLock<usize> = LazyLock::new(|| {
    let kib = (0..8).filter_map(|index| {
        let path = format!("/sys/devices/system/cpu/cpu0/cache/index{index}/size");
        let text = fs::read_to_string(path).ok()?;
        text.trim().strip_suffix('K')?.parse::<usize>().ok()
    });
    (8 * 1024 * kib.max().unwrap_or(0)).max(256 << 20)
});

/// The address of a page-aligned pool of random bytes, which lasts as long as the process.
static POOL: LazyLock<usize> = LazyLock::new(|| {
    let pool = vec![0; *POOL_SIZE + 2 * PAGE].leak();
    SmallRng::seed_from_u64(0).fill_bytes(pool);
    pool.as_mut_ptr().expose_provenance().next_multiple_of(PAGE)
});

/// Where the blocks of a stripe lie.
#[derive(Clone, Copy, PartialEq)]
pub enum Placement {
    /// Side by side, as in one buffer. At a power of two they collide in the caches.
    Adjacent,
    /// Each starts a page, in no order, and touches no other, as from a page allocator.
    OwnPages,
    /// In order, with 320 bytes between them, so that they do not collide.
    Staggered,
}

impl Placement {
    pub const ALL: [Self; 3] = [Self::Adjacent, Self::OwnPages, Self::Staggered];

    fn stride(self, len: usize) -> usize {
        match self {
            Self::Adjacent => len.next_multiple_of(LINE),
            Self::OwnPages => len.next_multiple_of(PAGE) + PAGE,
            Self::Staggered => len.next_multiple_of(LINE) + STAGGER,
        }
    }
}

impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Adjacent => "adjacent",
            Self::OwnPages => "own pages",
            Self::Staggered => "staggered",
        })
    }
}

/// One row of a table.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The number of data blocks.
    pub width: usize,
    /// The number of blocks that follow them.
    pub parity: usize,
    pub len: usize,
    /// Whether each call takes the next stripe of the pool, and not the same one again.
    pub cold: bool,
    /// How far each block starts past a cache line.
    pub offset: usize,
}

impl Shape {
    pub const fn hot(width: usize, len: usize) -> Self {
        Self {
            width,
            parity: 2,
            len,
            cold: false,
            offset: 0,
        }
    }

    pub const fn cold(width: usize, len: usize) -> Self {
        Self {
            cold: true,
            ..Self::hot(width, len)
        }
    }

    /// Reads `8x4096`, or `8x4096cold`.
    pub fn parse(text: &str) -> Option<Self> {
        let hot = text.strip_suffix("cold").unwrap_or(text);
        let (width, len) = hot.split_once('x')?;
        Some(Self {
            cold: hot != text,
            ..Self::hot(width.parse().ok()?, len.parse().ok()?)
        })
    }

    pub fn blocks(self) -> usize {
        self.width + self.parity
    }

    pub fn data_bytes(self) -> usize {
        self.width * self.len
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} x {}", self.width, size(self.len))?;
        if self.offset != 0 {
            write!(f, " at +{}", self.offset)?;
        }
        f.write_str(if self.cold { " cold" } else { "" })
    }
}

/// Stripes in the pool: one if the shape is hot, and else as many as fit. No blocks overlap.
#[derive(Clone)]
pub struct Stripes {
    pub shape: Shape,
    blocks: Vec<Block>,
    count: usize,
    /// The stripe for the next call, whichever contender makes it.
    next: Rc<Cell<usize>>,
}

impl Stripes {
    pub fn new(shape: Shape, placement: Placement) -> Self {
        let stride = placement.stride(shape.len);
        let fitting = *POOL_SIZE / stride / shape.blocks();
        assert!(fitting > 0, "{shape} is larger than the pool");
        let count = if shape.cold { fitting } else { 1 };
        let block = |i| ptr::with_exposed_provenance_mut(*POOL + i * stride + shape.offset);
        let mut blocks: Vec<_> = (0..count * shape.blocks()).map(block).collect();
        if placement == Placement::OwnPages {
            blocks.shuffle(&mut SmallRng::seed_from_u64(0));
        }
        Self {
            shape,
            blocks,
            count,
            next: Rc::default(),
        }
    }

    /// The same stripes, moved to the start of a line and cut to a multiple of 128 bytes. ISA-L
    /// would refuse the rest, or do it in scalar code.
    pub fn aligned(&self) -> Self {
        let mut aligned = self.clone();
        for block in &mut aligned.blocks {
            *block = block.wrapping_byte_sub(self.shape.offset);
        }
        (aligned.shape.offset, aligned.shape.len) = (0, self.shape.len / 128 * 128);
        aligned
    }

    /// The same stripes, with only the blocks whose indices are in `order`, in that order.
    pub fn select(&self, order: &[usize]) -> Self {
        let stripes = self.blocks.chunks(self.blocks.len() / self.count);
        let blocks = stripes.flat_map(|stripe| order.iter().map(|&index| stripe[index]));
        Self {
            blocks: blocks.collect(),
            next: self.next.clone(),
            ..*self
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Parts of the pool differ in speed, so a cold turn covers all of it.
    pub fn turn(&self) -> Turn {
        match self.count {
            1 => Turn::Millisecond,
            count => Turn::Calls(count as u32),
        }
    }

    /// Gives the blocks of one stripe after another, for ever: the data, then the parity.
    pub fn walk(&self) -> Walk {
        Walk {
            each: self.blocks.len() / self.count,
            stripes: self.clone(),
        }
    }
}

pub struct Walk {
    stripes: Stripes,
    each: usize,
}

impl Walk {
    #[inline(always)]
    pub fn next(&self) -> &[Block] {
        let index = self.stripes.next.get();
        if self.stripes.count > 1 {
            let is_last = index + 1 == self.stripes.count;
            self.stripes.next.set(if is_last { 0 } else { index + 1 });
        }
        &self.stripes.blocks[index * self.each..][..self.each]
    }
}
