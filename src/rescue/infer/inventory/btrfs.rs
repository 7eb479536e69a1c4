//! Btrfs: its trees, each copy of their nodes, and the checksums of its data.

use std::collections::{BTreeMap, BTreeSet};

use super::walk::Walk;
use crate::rescue::infer::page::{PAGE, PAGE_BYTES, Page};
use crate::rescue::infer::structures::bytes::{has, id, le};
use crate::rescue::infer::structures::file_ends_in_btrfs;

const HEADER: usize = 101;
const KEY: usize = 17;
const CHECKSUM_ITEM: u8 = 128;
const ROOT_ITEM: u8 = 132;
const CHUNK_ITEM: u8 = 228;
const CHECKSUM_TREE: u64 = 7;
/// Of the children of a node, and of the checksums of an item.
const SOME: usize = 64;
const MAX_CHUNKS: usize = 1 << 16;
const MAX_ROOTS: usize = 64;
/// mkfs builds its first trees below this address, each at the same place on the device, and then
/// abandons them.
const FIRST_TREES_END: u64 = 13 << 20;

/// A range of Btrfs's own addresses, and where its copies lie on this device.
struct Chunk {
    len: u64,
    copies: Vec<u64>,
}

/// A node's address and generation.
type Pointer = (u64, u64);

struct Btrfs {
    family: u64,
    device: u64,
    node_size: usize,
    /// Whether its checksums are CRC-32C, and those of data cover a page each.
    has_crcs: bool,
    chunks: BTreeMap<u64, Chunk>,
    roots: Vec<Pointer>,
}

pub fn follow(walk: &mut Walk, sb: &Page) -> Option<()> {
    let node_size = le(sb, 148, 4) as usize;
    if !has(sb, 64, b"_BHRfS_M") || !node_size.is_power_of_two() {
        return None;
    }
    let mut fs = Btrfs {
        family: !id(sb, 32),
        device: le(sb, 201, 8),
        node_size: (PAGE..=16 * PAGE)
            .contains(&node_size)
            .then_some(node_size)?,
        has_crcs: le(sb, 196, 2) == 0 && le(sb, 144, 4) == PAGE_BYTES,
        chunks: BTreeMap::new(),
        roots: Vec::new(),
    };
    // The superblock has the chunks that hold the tree of all chunks.
    let mut rest = &sb[811..][..le(sb, 160, 4).min(2048) as usize];
    while let Some(len) = rest
        .get(KEY..)
        .and_then(|it| fs.add_chunk(le(rest, 9, 8), it))
    {
        rest = &rest[KEY + len..];
    }
    fs.tree(walk, (le(sb, 88, 8), le(sb, 164, 8)), u8::MAX);
    fs.tree(walk, (le(sb, 80, 8), le(sb, 72, 8)), u8::MAX);
    for root in fs.roots.clone() {
        fs.tree(walk, root, u8::MAX);
    }
    // Nothing points to those, so they help a search, and show no fault.
    if walk.is_checking() {
        return Some(());
    }
    for logical in first_trees(walk, fs.family) {
        if fs.copies(logical).is_empty()
            && let Some(node) = fs.sampled(walk, logical, &|it| fs.is_node(it, logical))
        {
            fs.note_node(walk, logical, &node);
        }
    }
    Some(())
}

/// The addresses that nodes of mkfs's first trees state. The parity of three nodes is a node too,
/// with a right checksum and an address that is false, so rows that have so many are left out.
fn first_trees(walk: &Walk, family: u64) -> BTreeSet<u64> {
    let mut rows = BTreeMap::<u64, BTreeSet<u64>>::new();
    for anchor in walk.sample.structures.stated(family) {
        rows.entry(anchor.place.row)
            .or_default()
            .insert(anchor.page * PAGE_BYTES);
    }
    let stated = rows.into_values().filter(|it| it.len() < 3).flatten();
    stated.filter(|&it| it < FIRST_TREES_END).collect()
}

impl Btrfs {
    /// Returns the length of the item.
    fn add_chunk(&mut self, logical: u64, item: &[u8]) -> Option<usize> {
        const STRIPED: u64 = 0x1c8;
        let end = 48 + 32 * le(item.get(..48)?, 44, 2) as usize;
        let here = item
            .get(48..end)?
            .chunks(32)
            .filter(|it| le(it, 0, 8) == self.device);
        if le(item, 24, 8) & STRIPED == 0 && self.chunks.len() < MAX_CHUNKS {
            let (len, copies) = (
                le(item, 0, 8),
                here.map(|it| le(it, 8, 8)).take(2).collect(),
            );
            self.chunks.insert(logical, Chunk { len, copies });
        }
        Some(end)
    }

    fn copies(&self, logical: u64) -> Vec<u64> {
        match self.chunks.range(..=logical).next_back() {
            Some((start, chunk)) if logical - start < chunk.len => chunk
                .copies
                .iter()
                .map(|it| it.saturating_add(logical - start))
                .collect(),
            _ => Vec::new(),
        }
    }

    fn is_node(&self, node: &[u8], logical: u64) -> bool {
        (!id(node, 32), le(node, 48, 8)) == (self.family, logical)
            && (!self.has_crcs || u64::from(crc32c::crc32c(&node[32..])) == le(node, 0, 4))
    }

    /// A node states its address, so the sample may have met it where no guide looks.
    fn sampled(
        &self,
        walk: &mut Walk,
        logical: u64,
        is_it: &dyn Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        let (pile, pages) = (walk.pile, self.node_size / PAGE);
        let stated = walk.sample.structures.stated(self.family);
        let places = stated
            .filter(|it| it.page == logical / PAGE_BYTES)
            .map(|it| it.place);
        places.take_while(|_| walk.spend(1)).find_map(|place| {
            let mut node = Vec::new();
            for row in place.row..place.row + pages as u64 {
                pile.disks.get(place.column)?;
                node.extend_from_slice(&pile.page(place.column, row)?[..]);
            }
            is_it(&node).then_some(node)
        })
    }

    fn note_node(&self, walk: &mut Walk, address: u64, node: &[u8]) {
        match self.has_crcs {
            true => walk.checksum(address, crc32c::crc32c(&node[..PAGE])),
            false => walk.structure(address),
        }
    }

    /// Each node must be of a lower level than the one `above` it, so that there is an end.
    fn tree(&mut self, walk: &mut Walk, (logical, generation): Pointer, above: u8) -> Option<()> {
        let is_it = |it: &[u8]| {
            self.is_node(it, logical) && le(it, 80, 8) == generation && it[100] < above.min(8)
        };
        let copies = walk.spend(1).then(|| self.copies(logical))?;
        copies.iter().for_each(|&it| walk.structure(it));
        let node = copies
            .iter()
            .find_map(|&it| walk.find(it, self.node_size, is_it));
        let Some(node) = node.or_else(|| self.sampled(walk, logical, &is_it)) else {
            copies.iter().for_each(|&it| walk.not_there(it));
            return None;
        };
        copies
            .iter()
            .for_each(|&it| self.note_node(walk, it, &node));
        let count = le(&node, 96, 4) as usize;
        if node[100] == 0 {
            self.leaf(walk, &node, count);
            return Some(());
        }
        let children = node[HEADER..].chunks_exact(KEY + 16).take(count);
        for child in children.step_by(count.div_ceil(SOME).max(1)) {
            self.tree(walk, (le(child, KEY, 8), le(child, KEY + 8, 8)), node[100]);
        }
        Some(())
    }

    fn leaf(&mut self, walk: &mut Walk, leaf: &[u8], count: usize) {
        for key in leaf[HEADER..].chunks_exact(KEY + 8).take(count) {
            let item = leaf[HEADER..].get(le(key, KEY, 4) as usize..);
            let Some(item) = item.and_then(|it| it.get(..le(key, KEY + 4, 4) as usize)) else {
                continue;
            };
            match key[8] {
                CHUNK_ITEM => drop(self.add_chunk(le(key, 9, 8), item)),
                ROOT_ITEM if item.len() >= 184 && self.roots.len() < MAX_ROOTS => {
                    // The checksums say most, so they are read before the allowance is spent.
                    let is_first = le(key, 0, 8) == CHECKSUM_TREE;
                    let index = if is_first { 0 } else { self.roots.len() };
                    self.roots
                        .insert(index, (le(item, 176, 8), le(item, 160, 8)));
                }
                CHECKSUM_ITEM if self.has_crcs => self.checksums(walk, le(key, 9, 8), item),
                _ => {}
            }
        }
        for file in file_ends_in_btrfs(leaf).iter().filter(|_| !self.has_crcs) {
            for address in self.copies(file.end.saturating_sub(PAGE_BYTES)) {
                walk.file_extent(address, PAGE_BYTES, file.size % PAGE_BYTES);
            }
        }
    }

    fn checksums(&self, walk: &mut Walk, first: u64, item: &[u8]) {
        let all = (0..).zip(item.chunks_exact(4));
        for (index, crc) in all.step_by((item.len() / 4 / SOME) | 1) {
            if walk.is_spent() {
                return;
            }
            for address in self.copies(first.saturating_add(index * PAGE_BYTES)) {
                walk.checksum(address, le(crc, 0, 4) as u32);
            }
        }
    }
}
