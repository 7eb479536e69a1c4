//! What is kept of a page once it has been read.

use crate::parity::Parity;

/// Every chunk size and data offset that mdadm makes is a multiple of this.
pub const PAGE: usize = 4096;
pub const PAGE_BYTES: u64 = PAGE as u64;
pub type Page = [u8; PAGE];

/// The bytes at each end of a page that are compared with its neighbours'.
const WINDOW: usize = 384;
/// Random bytes take about 199 values in a window, and under this many once in a million.
const RANDOM_VARIETY: u8 = 172;

/// A page whose [`Summary::variety`] is less is not noise.
pub const PLAIN_VARIETY: u8 = 140;

pub fn is_blank(bytes: &[u8]) -> bool {
    static ZEROS: Page = [0; PAGE];
    bytes == &ZEROS[..bytes.len()]
}

/// The bytes of a page up to its last that is not zero.
pub fn used_bytes(page: &Page) -> usize {
    let words = page.as_chunks::<16>().0.iter().rev();
    let end = PAGE - 16 * words.take_while(|it| **it == [0; 16]).count();
    page[..end]
        .iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |last| last + 1)
}

pub fn xor_into(sum: &mut [u8], bytes: &[u8]) {
    let words = sum.as_chunks_mut::<16>().0.iter_mut();
    for (sum, word) in words.zip(bytes.as_chunks::<16>().0) {
        *sum = (u128::from_ne_bytes(*sum) ^ u128::from_ne_bytes(*word)).to_ne_bytes();
    }
}

/// Scatters the bits of a number, to choose samples that follow no pattern of the data.
pub fn scatter(number: u64) -> u64 {
    let mixed = (number ^ number >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 24
}

/// Shortens a page by a map that is linear over GF(2^8), so that P and Q hold among the results
/// as among the pages. It is the Q of the page's own pieces, in which equal pieces do not cancel.
pub fn condense(parity: Parity, page: &Page) -> [u8; 128] {
    let pieces: [&[u8]; 32] = std::array::from_fn(|index| &page[index * 128..][..128]);
    let (mut p, mut q) = ([0; 128], [0; 128]);
    let is_done = parity.pq_gen(&pieces, &mut p, &mut q).is_ok();
    debug_assert!(is_done);
    q
}

/// Multiplies each byte by the generator.
pub fn double(bytes: u32) -> u32 {
    ((bytes & 0x7f7f_7f7f) << 1) ^ ((bytes >> 7 & 0x0101_0101) * 0x1d)
}

fn variety<'a>(bytes: impl Iterator<Item = &'a u8>) -> u8 {
    let mut seen = [0u8; 256];
    bytes.for_each(|&byte| seen[usize::from(byte)] = 1);
    // No byte of the sum passes 16, so nothing carries.
    let words = seen.as_chunks::<16>().0.iter();
    let sum: u128 = words.map(|word| u128::from_ne_bytes(*word)).sum();
    sum.to_ne_bytes().into_iter().fold(0, u8::saturating_add)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Blank,
    Filled,
    /// An md superblock or bitmap, which is no part of the array.
    Metadata,
    Unread,
}

/// A page in twelve bytes.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// Linear, as [`condense`] is.
    pub digest: u32,
    /// CRC-32C, which Btrfs keeps of its data.
    pub crc: u32,
    /// See [`used_bytes`].
    pub used: u16,
    /// How many values 256 of its bytes take: about 35 for text, and 162 for noise.
    pub variety: u8,
    pub state: State,
}

impl Summary {
    pub const BLANK: Self = Self {
        digest: 0,
        crc: 0x98f9_4189,
        used: 0,
        variety: 0,
        state: State::Blank,
    };

    pub fn of(parity: Parity, page: &Page) -> Self {
        if is_blank(page) {
            return Self::BLANK;
        }
        let short = condense(parity, page);
        let words = short.as_chunks::<4>().0.iter();
        let step =
            |sum: u32, word: &[u8; 4]| double(sum).rotate_left(8) ^ u32::from_le_bytes(*word);
        Self {
            digest: words.fold(0, step),
            crc: crc32c::crc32c(page),
            used: used_bytes(page) as u16,
            variety: variety(page.iter().step_by(15).take(256)),
            state: State::Filled,
        }
    }

    pub fn is_filled(self) -> bool {
        self.state == State::Filled
    }

    /// Whether the array's bytes at this place were seen.
    pub fn is_known(self) -> bool {
        matches!(self.state, State::Blank | State::Filled)
    }

    /// Whether it is so much more orderly than `other` that it cannot be a sum that includes it.
    pub fn is_plainer_than(self, other: Self) -> bool {
        let (own, others) = (u16::from(self.variety), u16::from(other.variety));
        match self.state {
            State::Blank => other.is_filled(),
            _ => own + own / 8 + 12 < others,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Texture {
    Unknown,
    Zeros,
    Noise,
    Patterned,
}

/// One end of a page.
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    /// A bit for each run of three bytes.
    trigrams: [u64; 8],
    bits: u16,
    variety: u8,
    texture: Texture,
    /// Zeros follow, as after the end of a file.
    is_padded: bool,
}

impl Edge {
    pub const UNKNOWN: Self = Self::plain(Texture::Unknown);
    pub const ZEROS: Self = Self::plain(Texture::Zeros);

    const fn plain(texture: Texture) -> Self {
        Self {
            trigrams: [0; 8],
            bits: 0,
            variety: 0,
            texture,
            is_padded: false,
        }
    }

    fn of(window: &[u8], is_padded: bool) -> Self {
        let mut edge = Self {
            variety: variety(window.iter()),
            is_padded,
            ..Self::plain(Texture::Noise)
        };
        if edge.variety < RANDOM_VARIETY {
            let mut run = 0u32;
            for &byte in window {
                run = (run << 8 | u32::from(byte)) & 0xff_ffff;
                let bit = run.wrapping_mul(0x9e37_79b1) >> 23;
                edge.trigrams[bit as usize / 64] |= 1 << (bit % 64);
            }
            edge.bits = edge.trigrams.iter().map(|it| it.count_ones() as u16).sum();
            edge.texture = Texture::Patterned;
        }
        edge
    }

    pub fn head(page: &Page) -> Self {
        let zeros = page.chunks(64).take_while(|it| is_blank(it)).count() * 64;
        Self::of(&page[zeros.min(PAGE - WINDOW)..][..WINDOW], false)
    }

    pub fn tail(page: &Page) -> Self {
        let zeros = page.rchunks(64).take_while(|it| is_blank(it)).count() * 64;
        let end = (PAGE - zeros).max(WINDOW);
        Self::of(&page[end - WINDOW..end], zeros > 0)
    }

    /// The correlation of two sets of trigrams.
    fn likeness(&self, other: &Self) -> f32 {
        let pairs = self.trigrams.iter().zip(&other.trigrams);
        let shared: u32 = pairs.map(|(a, b)| (a & b).count_ones()).sum();
        let (a, b) = (f32::from(self.bits), f32::from(other.bits));
        (512.0 * shared as f32 - a * b) / (a * (512.0 - a) * b * (512.0 - b)).sqrt()
    }

    /// How well `head` would follow this tail, as a logarithm of odds. Only differences count.
    /// Noise follows all noise exactly alike, so that encrypted data yields no opinion.
    pub fn fit(&self, head: &Self) -> f32 {
        use Texture::{Noise, Patterned, Unknown};
        let fit = match (self.texture, head.texture) {
            (Unknown, _) | (_, Unknown) => 1.5,
            (Noise, Noise) => 3.0,
            (Patterned, Patterned) => {
                let apart = f32::from(self.variety.abs_diff(head.variety));
                1.5 + 10.0 * self.likeness(head).clamp(0.0, 0.7) - (apart / 30.0).min(2.0)
            }
            _ => 0.0,
        };
        match (self.is_padded, head.texture) {
            (true, _) => fit * 0.6,
            (false, Texture::Zeros) => -1.0,
            (false, _) => fit,
        }
    }

    pub fn is_filled(&self) -> bool {
        matches!(self.texture, Texture::Noise | Texture::Patterned)
    }

    pub fn is_known(&self) -> bool {
        self.texture != Texture::Unknown
    }
}
