//! The bytes of a volume, in memory.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};

pub const PAGE: usize = 4096;
pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// Blank pages take no room, and clones share the rest.
#[derive(Clone, Default)]
pub struct Image(pub Vec<Option<Arc<[u8; PAGE]>>>);

fn noise_page(random: &mut SmallRng) -> Arc<[u8; PAGE]> {
    let mut page = [0; PAGE];
    random.fill_bytes(&mut page);
    Arc::new(page)
}

impl Image {
    pub fn load(path: &Path) -> Self {
        let (mut file, mut pages) = (File::open(path).unwrap(), Vec::new());
        let mut buffer = Vec::new();
        while (&mut file).take(MIB).read_to_end(&mut buffer).unwrap() > 0 {
            let read = buffer.as_chunks::<PAGE>().0.iter();
            pages.extend(read.map(|page| (*page != ZEROS).then(|| Arc::new(*page))));
            buffer.clear();
        }
        Self(pages)
    }

    pub fn save(&self, path: &Path) {
        let file = File::create(path).unwrap();
        file.set_len(self.size()).unwrap();
        for (number, page) in self.0.iter().enumerate() {
            let write =
                |page: &Arc<[u8; PAGE]>| file.write_all_at(&page[..], (number * PAGE) as u64);
            page.iter().try_for_each(write).unwrap();
        }
    }

    pub fn noise(bytes: u64, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        Self(
            (0..bytes / PAGE as u64)
                .map(|_| Some(noise_page(&mut random)))
                .collect(),
        )
    }

    /// A swap header, and then words from a vocabulary that drifts. It needs no tool to make.
    pub fn prose(bytes: u64, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let word = |random: &mut SmallRng| -> Vec<u8> {
            let letters = (0..random.random_range(3..9)).map(|_| random.random_range(b'a'..=b'z'));
            letters.chain([b' ']).collect()
        };
        let mut words: Vec<_> = (0..24).map(|_| word(&mut random)).collect();
        let mut text = vec![0; PAGE];
        text[1028..1032].copy_from_slice(&(bytes as u32 / PAGE as u32 - 1).to_le_bytes());
        text[PAGE - 10..].copy_from_slice(b"SWAPSPACE2");
        while text.len() < bytes as usize {
            let index = random.random_range(0..words.len());
            text.extend(&words[index]);
            if random.random_ratio(1, 20) {
                words[index] = word(&mut random);
            }
        }
        let pages = text[..bytes as usize].as_chunks::<PAGE>().0.iter();
        Self(pages.map(|page| Some(Arc::new(*page))).collect())
    }

    /// With these bytes at the start of a page that is otherwise blank.
    pub fn with_page(mut self, number: usize, bytes: &[u8]) -> Self {
        let mut page = [0; PAGE];
        page[..bytes.len()].copy_from_slice(bytes);
        self.0[number] = (page != ZEROS).then(|| Arc::new(page));
        self
    }

    pub fn size(&self) -> u64 {
        (self.0.len() * PAGE) as u64
    }

    /// Zeros follow the end.
    pub fn page(&self, number: u64) -> &[u8; PAGE] {
        self.filled(number).unwrap_or(&ZEROS)
    }

    pub fn filled(&self, number: u64) -> Option<&[u8; PAGE]> {
        self.0.get(number as usize)?.as_deref()
    }

    /// This image with `inner` laid over it at `offset`.
    pub fn holding(&self, inner: &Self, offset: u64) -> Self {
        let (mut pages, first) = (self.0.clone(), offset as usize / PAGE);
        pages.resize(pages.len().max(first + inner.0.len()), None);
        pages[first..first + inner.0.len()].clone_from_slice(&inner.0);
        Self(pages)
    }

    /// What a cipher makes of it, where only the pages in use were ever written.
    pub fn enciphered(&self, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        Self(
            self.0
                .iter()
                .map(|page| page.as_ref().map(|_| noise_page(&mut random)))
                .collect(),
        )
    }

    /// As it was some time ago: some runs were still blank, and some held other data.
    pub fn older(&self, seed: u64) -> Self {
        let (mut random, mut pages) = (SmallRng::seed_from_u64(seed), self.0.clone());
        let used: Vec<_> = (0..pages.len()).filter(|&it| pages[it].is_some()).collect();
        let mut left = used.len() * random.random_range(3..30) / 100;
        while left > 0 {
            let length = random.random_range(1..=(used.len() / 100).max(2)).min(left);
            let [to, from] = [(); 2].map(|()| random.random_range(0..=used.len() - length));
            let was_blank = random.random_bool(0.7);
            for index in 0..length {
                pages[used[to + index]] = self.0[used[from + index]].clone().filter(|_| !was_blank);
            }
            left -= length;
        }
        Self(pages)
    }
}
