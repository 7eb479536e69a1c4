//! Gathers the structures that state their own address.
//!
//! Addresses count from some origin that a *family* shares and that need not be known: a file
//! system may lie in a partition, and Btrfs numbers its own way. Only distances are used.

use std::collections::HashMap;

use super::bytes::{be, has, id, le};
use super::ext4;
use super::files::{self, FileEnd};
use super::header::{Header, ntfs_cluster};
use super::xfs::Groups;
use crate::rescue::infer::page::{PAGE, PAGE_BYTES, Page, scatter, used_bytes};

/// Of each kind.
const MAX_FOUND: usize = 1 << 16;
/// Mapped addresses this many pages apart are nearly always in one piece.
const NEAR: u64 = 256;
const MAX_HEADERS: usize = 2048;
/// With more files, hardly any has a length of its own.
const MAX_FILES: usize = 8192;
/// A page, its parity and its mirrors.
const MAX_ENDINGS: usize = 4;
const MAX_FILE_SYSTEMS: usize = 16;

/// A page of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub column: usize,
    pub row: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Anchor {
    pub family: u64,
    /// The page's number, from the family's origin.
    pub page: u64,
    pub place: Place,
    /// Its addresses are mapped to the volume piece by piece, as Btrfs's are.
    is_mapped: bool,
    /// It rests on no more than a file's length.
    pub is_guess: bool,
}

impl Anchor {
    /// Whether the distance to a `later` one can be relied on.
    pub fn reaches(&self, later: &Self) -> bool {
        self.family == later.family && (!self.is_mapped || later.page - self.page < NEAR)
    }
}

/// A structure whose address can be worked out only with a superblock, which may be read later.
#[derive(Clone, Copy)]
enum Pending {
    Inodes { first: u32, index: u32 },
    Directory { inode: u64 },
    Journal,
    Descriptors { bitmap: u64, size: u64 },
    XfsInodes { id: u64, first: u64 },
    XfsGroup { id: u64, number: u64 },
    NtfsRecords { offset: u64 },
}

/// The file system that a file is in.
#[derive(Clone, Copy)]
enum Owner {
    Ext4 { disguised_number: u32 },
    Xfs { id: u64 },
    Btrfs { family: u64 },
    Ntfs,
}

#[derive(Default)]
pub struct Anchors {
    pub headers: Vec<(Place, Header)>,
    found: Vec<Anchor>,
    pending: Vec<(Place, Pending)>,
    /// The first block of each ext4 directory, by its inode's disguised number.
    directories: HashMap<u32, u64>,
    ext4: Vec<ext4::Superblock>,
    xfs: HashMap<u64, Groups>,
    /// The serial number, the size of a cluster, and the address of the table of files.
    ntfs: Option<(u64, u64, u64)>,
    /// The row of that boot sector, and the size that it states.
    ntfs_rank: Option<(u64, Option<u64>)>,
    /// The columns with NTFS's spare boot sector or first records, which state no usable address.
    ntfs_spares: u64,
    files: Vec<(Owner, FileEnd)>,
    /// The pages that end in zeros, by the bytes before those.
    endings: HashMap<u64, Vec<Place>>,
}

impl Anchors {
    /// `pages` are the one at `place`, and those that follow it on its disk if they are at hand.
    pub fn look_at(&mut self, pages: &[Page], place: Place) {
        let page = &pages[0];
        if let used @ 16..PAGE = used_bytes(page) {
            let places = self.endings.entry(used as u64).or_default();
            places.extend((places.len() <= MAX_ENDINGS).then_some(place));
        }
        if has(page, 0, b"FILE0\0") || has(page, PAGE - 512 + 3, b"NTFS    ") {
            self.ntfs_spares |= 1 << place.column;
        }
        if let Some(header) = Header::of(page) {
            self.note_file_system(page, &header, place.row);
            if self.headers.len() < MAX_HEADERS {
                self.headers.push((place, header));
            }
        } else if let Some(anchor) = stated_address(page, place) {
            if self.found.len() < MAX_FOUND {
                self.found.push(anchor);
            }
            if let Some(leaf) = pages.get(..4).filter(|_| anchor.is_mapped) {
                self.note_files(
                    Owner::Btrfs {
                        family: anchor.family,
                    },
                    files::in_btrfs(leaf.as_flattened()),
                );
            }
        } else if self.pending.len() < MAX_FOUND
            && let Some(pending) = self.pending_in(page)
        {
            self.pending.push((place, pending));
        }
    }

    fn note_file_system(&mut self, page: &Page, header: &Header, row: u64) {
        if let Some(sb) = ext4::superblock(page) {
            if self.ext4.len() < MAX_FILE_SYSTEMS && !self.ext4.contains(&sb) {
                self.ext4.push(sb);
            }
        } else if let Some(cluster) = ntfs_cluster(page).filter(|_| header.payloads.is_empty()) {
            // Not parity that has both a boot sector and the label of what contains it.
            let table = le(page, 48, 8).saturating_mul(cluster);
            // Nor parity with some records, whose numbers add terabytes to the size.
            if self
                .ntfs_rank
                .is_none_or(|(first, size)| first == row && header.size < size)
            {
                self.ntfs = Some((header.id, cluster, table));
                self.ntfs_rank = Some((row, header.size));
            }
        } else if has(page, 0, b"XFSB") && self.xfs.len() < MAX_FILE_SYSTEMS {
            self.xfs.entry(header.id).or_insert(Groups::of(page));
        }
    }

    fn note_files(&mut self, owner: Owner, files: impl IntoIterator<Item = FileEnd>) {
        let room = MAX_FILES - self.files.len();
        self.files
            .extend(files.into_iter().take(room).map(|it| (owner, it)));
    }

    fn pending_in(&mut self, page: &Page) -> Option<Pending> {
        if has(page, 0, b"IN") && page[4] == 3 {
            let (id, first) = (id(page, 160), be(page, 152, 8));
            self.note_files(
                Owner::Xfs { id },
                page.chunks(512).filter_map(files::in_xfs),
            );
            return Some(Pending::XfsInodes { id, first });
        }
        if has(page, 0, b"XAGF") {
            let (id, number) = (id(page, 64), be(page, 8, 4));
            return Some(Pending::XfsGroup { id, number });
        }
        if let Some(at) = [0, 512].into_iter().find(|&at| has(page, at, b"FILE0\0")) {
            let offset = le(page, at + 44, 4) * le(page, at + 28, 4);
            self.note_files(
                Owner::Ntfs,
                page[at..].chunks_exact(1024).filter_map(files::in_ntfs),
            );
            return (offset > 0).then_some(Pending::NtfsRecords { offset });
        }
        if let Some(inode) = ext4::directory(page) {
            return Some(Pending::Directory { inode });
        }
        if ext4::is_journal(page) {
            return Some(Pending::Journal);
        }
        let mut inodes = None;
        for (index, inode) in (0..).zip(page.chunks(ext4::INODE)) {
            if !ext4::is_inode(inode) {
                continue;
            }
            let first = || ext4::disguised_number(inode);
            inodes.get_or_insert_with(|| Pending::Inodes {
                first: first(),
                index,
            });
            if let Some(block) = ext4::first_directory_block(inode)
                && self.directories.len() < MAX_FOUND
            {
                self.directories.insert(first(), block);
            }
            if self.files.len() < MAX_FILES {
                self.note_files(
                    Owner::Ext4 {
                        disguised_number: first(),
                    },
                    files::in_ext4(inode),
                );
            }
        }
        let descriptors = |(bitmap, size)| Pending::Descriptors { bitmap, size };
        inodes.or_else(|| ext4::descriptors(page).map(descriptors))
    }

    /// The family and the address in bytes.
    fn resolve(&self, place: Place, pending: Pending, disks: usize) -> Option<(u64, u64)> {
        match pending {
            Pending::Inodes { first, index } => self.ext4.iter().find_map(|sb| {
                let number = u64::from(first ^ sb.seed).checked_sub(1 + u64::from(index))?;
                // The tables of sixteen groups lie together.
                let table = scatter(1 + number / sb.inodes_per_group / 16);
                (number < sb.inodes).then_some((sb.id ^ table, number * ext4::INODE as u64))
            }),
            Pending::Directory { inode } => self.ext4.iter().find_map(|sb| {
                let block = self.directories.get(&(inode as u32 ^ sb.seed))?;
                Some((sb.id, block.checked_mul(sb.block)?))
            }),
            Pending::Journal => {
                let sb = self.ext4.iter().max_by_key(|sb| sb.inodes)?;
                Some((sb.id, sb.journal?.checked_mul(sb.block)?))
            }
            Pending::Descriptors { bitmap, size } => {
                let sb = self.ext4.iter().max_by_key(|sb| sb.inodes)?;
                let offset = bitmap / sb.blocks_per_group * size;
                // A copy of the table follows each superblock, and the nearest is taken.
                let row = place.row.saturating_sub(offset / PAGE_BYTES / disks as u64);
                let copies = self.headers.iter().filter(|(_, it)| it.id == sb.id);
                let (_, copy) = copies.min_by_key(|(at, _)| at.row.abs_diff(row))?;
                let is_placed = sb.block == PAGE_BYTES && offset.is_multiple_of(PAGE_BYTES);
                is_placed.then(|| (sb.id, ((copy.page + 1) * PAGE_BYTES).saturating_add(offset)))
            }
            Pending::XfsInodes { id, first } => {
                let xfs = self.xfs.get(&id)?;
                Some((id, xfs.address(first >> xfs.inode_bits)?))
            }
            Pending::XfsGroup { id, number } => {
                let xfs = self.xfs.get(&id)?;
                let start = (number * xfs.group_blocks).checked_mul(xfs.block)?;
                Some((id, start.checked_add(PAGE_BYTES)?))
            }
            Pending::NtfsRecords { offset } => {
                let (id, _, table) = self.ntfs.unwrap_or_default();
                Some((id, table.checked_add(offset)?))
            }
        }
    }

    /// The family, and the address at which a file's last page ends.
    fn locate(&self, owner: Owner, end: u64) -> Option<(u64, u64)> {
        match owner {
            Owner::Ext4 { disguised_number } => {
                let has_it =
                    |sb: &&ext4::Superblock| u64::from(disguised_number ^ sb.seed) <= sb.inodes;
                let sb = self
                    .ext4
                    .iter()
                    .find(has_it)
                    .filter(|sb| sb.block == PAGE_BYTES)?;
                Some((sb.id, end * sb.block))
            }
            Owner::Xfs { id } => Some((id, self.xfs.get(&id)?.address(end)?)),
            Owner::Btrfs { family } => Some((family, end)),
            Owner::Ntfs => {
                let (id, ..) = self.ntfs.filter(|it| it.1 == PAGE_BYTES)?;
                Some((id, end.checked_mul(PAGE_BYTES)?))
            }
        }
    }

    /// The last pages of the files whose length no other shares. Some are false, so they make
    /// families of their own, in which they part no pair of better anchors.
    fn file_anchors(&self) -> Vec<Anchor> {
        let located = self.files.iter().filter_map(|&(owner, file)| {
            let (family, end) = self.locate(owner, file.end)?;
            let is_mapped = matches!(owner, Owner::Btrfs { .. });
            Some((
                file.size % PAGE_BYTES,
                family,
                end.checked_sub(PAGE_BYTES)?,
                is_mapped,
            ))
        });
        let mut located: Vec<_> = located.collect();
        located.sort_unstable();
        located.dedup();
        let mut all = Vec::new();
        for files in located.chunk_by(|a, b| a.0 == b.0) {
            let places = self
                .endings
                .get(&files[0].0)
                .filter(|it| it.len() <= MAX_ENDINGS);
            if let (&[(_, family, address, is_mapped)], Some(places)) = (files, places) {
                let anchors = places
                    .iter()
                    .filter_map(|&it| anchor(scatter(family), address, it));
                all.extend(anchors.map(|it| Anchor {
                    is_mapped,
                    is_guess: true,
                    ..it
                }));
            }
        }
        let has_files = |id| all.iter().any(|file| file.family == scatter(id));
        let headers = self
            .headers
            .iter()
            .filter(|(_, it)| !it.is_backup && has_files(it.id));
        let headers =
            headers.filter_map(|(place, it)| anchor(scatter(it.id), it.page * PAGE_BYTES, *place));
        all.extend(headers.collect::<Vec<_>>());
        all
    }

    /// Whether any structure of a file system lies on these disks, which have a bit each.
    pub fn are_any_on(&self, disks: u64) -> bool {
        let backups = self
            .headers
            .iter()
            .filter(|it| it.1.is_backup)
            .map(|it| it.0);
        let places = self.found.iter().map(|it| it.place).chain(backups);
        let mut places = places.chain(self.pending.iter().map(|it| it.0));
        self.ntfs_spares & disks != 0 || places.any(|it| disks >> it.column & 1 == 1)
    }

    /// Those that state an address of this family outright.
    pub fn stated(&self, family: u64) -> impl Iterator<Item = &Anchor> {
        self.found.iter().filter(move |it| it.family == family)
    }

    /// Every anchor, sorted by family and address.
    pub fn all(&self, disks: usize) -> Vec<Anchor> {
        let mut all = self.found.clone();
        all.extend(self.headers.iter().map(|&(place, ref header)| Anchor {
            family: header.id,
            page: header.page,
            place,
            is_mapped: false,
            is_guess: false,
        }));
        all.extend(self.pending.iter().filter_map(|&(place, pending)| {
            let (family, address) = self.resolve(place, pending, disks)?;
            anchor(family, address, place)
        }));
        all.extend(self.file_anchors());
        all.sort_unstable();
        all
    }
}

fn anchor(family: u64, address: u64, place: Place) -> Option<Anchor> {
    let page = address / PAGE_BYTES;
    (address < 1 << 56).then_some(Anchor {
        family,
        page,
        place,
        is_mapped: false,
        is_guess: false,
    })
}

/// XFS's trees and directories, and Btrfs's nodes.
fn stated_address(page: &Page, place: Place) -> Option<Anchor> {
    let xfs = |address, uuid| {
        anchor(
            id(page, uuid),
            be(page, address, 8).checked_mul(512)?,
            place,
        )
    };
    match &page[..4] {
        b"AB3B" | b"AB3C" | b"IAB3" | b"FIB3" | b"R3FC" | b"RMB3" => xfs(16, 32),
        b"XDB3" | b"XDD3" | b"XDF3" => xfs(8, 24),
        _ => {
            let (address, items) = (le(page, 48, 8), le(page, 96, 4));
            let is_node = le(page, 56, 8) & !2 == 1 << 56 | 1 && page[100] < 8 && items < 4096;
            let is_node = is_node && address.is_multiple_of(PAGE_BYTES);
            let anchor = is_node.then(|| anchor(!id(page, 32), address, place))??;
            Some(Anchor {
                is_mapped: true,
                ..anchor
            })
        }
    }
}
