//! Finds the file systems of a volume, and walks them.

use super::marks::Inventory;
use super::walk::Walk;
use super::{btrfs, ext4, ntfs, xfs};
use crate::rescue::infer::page::{PAGE, PAGE_BYTES, Page};
use crate::rescue::infer::sample::{Pile, Sample};
use crate::rescue::infer::shape::Hypothesis;
use crate::rescue::infer::structures::{HEADER_PAGES, Header};

const MAX_VOLUMES: usize = 6;

/// Reads through `guides`, which share a start. Each structure is taken from the first that has it.
/// Only the pages of the array that `is_wanted` are marked.
pub fn take(
    pile: &Pile,
    sample: &Sample,
    guides: &[Hypothesis],
    is_wanted: impl Fn(u64) -> bool,
) -> Inventory {
    let mut walk = Walk::new(pile, sample, guides);
    let (mut bases, mut volumes) = (vec![0], 0);
    for index in 0..MAX_VOLUMES {
        let Some(&base) = bases.get(index) else {
            break;
        };
        walk.base = base;
        let header_at = |guide, number: u64| {
            let page = Page::try_from(walk.bytes(guide, number * PAGE_BYTES, PAGE)?).ok()?;
            let header = Header::of(&page).filter(|it| !it.is_backup && it.page == number)?;
            Some((header, page))
        };
        // Any header would pass, so a worse guide must not come before a better one's second page.
        let header_by = |guide| HEADER_PAGES.into_iter().find_map(|it| header_at(guide, it));
        let found = guides.iter().find_map(header_by);
        let Some((header, page)) = found else {
            continue;
        };
        volumes += 1;
        walk.structure(header.page * PAGE_BYTES);
        for landmark in &header.landmarks {
            walk.structure(landmark.address);
        }
        bases.extend(header.payloads.iter().map(|it| base + it));
        // Parity can have both a container's label and the first page of what it contains.
        if header.payloads.is_empty() {
            for follow in [ext4::follow, xfs::follow, btrfs::follow, ntfs::follow] {
                follow(&mut walk, &page);
            }
        }
    }
    // A partition may hold anything, but if none holds a file system, that may be what is lost.
    walk.lost += usize::from(volumes == 0 || volumes == 1 && bases.len() > 1);
    walk.marks.retain(|it| is_wanted(it.page));
    Inventory::new(walk.marks, walk.lost, walk.garbled)
}
