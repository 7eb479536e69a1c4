//! The buffers that all contenders work on.

use std::cell::Cell;
use std::ffi::c_void;
use std::fmt;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

const POOL_SIZE: usize = 1 << 30;
const PAGE: usize = 4096;

/// The address of a page-aligned pool of random bytes, which lasts as long as the process.
static POOL: LazyLock<usize> = LazyLock::new(|| {
    let pool = vec![0; POOL_SIZE + PAGE].leak();
    SmallRng::seed_from_u64(0).fill_bytes(pool);
    pool.as_mut_ptr().expose_provenance().next_multiple_of(PAGE)
});

/// One cell of a table.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The number of data blocks.
    pub width: usize,
    pub len: usize,
    /// Whether each call takes the next stripe of the pool, and not the same one again.
    pub cold: bool,
    /// How far each block starts past a cache line.
    pub offset: usize,
}

impl Shape {
    pub fn hot(width: usize, len: usize) -> Self {
        Self {
            width,
            len,
            cold: false,
            offset: 0,
        }
    }

    pub fn cold(width: usize, len: usize) -> Self {
        Self {
            cold: true,
            ..Self::hot(width, len)
        }
    }

    pub fn data_bytes(self) -> usize {
        self.width * self.len
    }

    /// A cold turn must be long enough to write back most of what it leaves in the cache.
    pub fn turn(self) -> Duration {
        Duration::from_millis(if self.cold { 6 } else { 1 })
    }
}

/// A size as a person would write it.
pub fn size(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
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

/// Stripes of adjacent blocks in the pool: the data, then P and Q.
pub struct Stripes {
    pub shape: Shape,
    pub all: Vec<Vec<*mut c_void>>,
    next: Rc<Cell<usize>>,
}

impl Stripes {
    pub fn new(shape: Shape) -> Self {
        let (stride, blocks) = (shape.len.next_multiple_of(64), shape.width + 2);
        let count = if shape.cold {
            (POOL_SIZE - PAGE) / (stride * blocks)
        } else {
            1
        };
        let block = |i| std::ptr::with_exposed_provenance_mut(*POOL + i * stride + shape.offset);
        let stripe = |i| (i * blocks..(i + 1) * blocks).map(block).collect();
        Self {
            shape,
            all: (0..count).map(stripe).collect(),
            next: Rc::default(),
        }
    }

    /// The same stripes and the same place among them, cut to whole cache lines.
    pub fn aligned(&self) -> Self {
        let (offset, len) = (self.shape.offset, self.shape.len / 64 * 64);
        let align = |blocks: &Vec<*mut c_void>| {
            blocks
                .iter()
                .map(|it| it.wrapping_byte_sub(offset))
                .collect()
        };
        Self {
            shape: Shape {
                len,
                offset: 0,
                ..self.shape
            },
            all: self.all.iter().map(align).collect(),
            next: self.next.clone(),
        }
    }

    /// The index in `all` of the stripe for the next call, whoever makes it.
    pub fn advance(&self) -> usize {
        let index = self.next.get();
        self.next.set(if index + 1 == self.all.len() {
            0
        } else {
            index + 1
        });
        index
    }

    pub fn next(&self) -> &[*mut c_void] {
        &self.all[self.advance()]
    }
}
