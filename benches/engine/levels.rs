//! RAID0, 1 and 10, and a reshape, against plain I/O of the same member bytes.

use std::cell::RefCell;

use raidkit::layout::{Geometry, Layout, Level};

use crate::rig::{
    Buffer, KIB, MIB, Medium, PAGE, Rig, random_pages, read_all, write_all, write_pages,
};
use crate::timing::{print_table, share, timed};

const CHUNK: u64 = 512 * KIB;
const REQUEST: u64 = MIB;
const RANDOM_PAGES: usize = 20_000;

pub fn run() {
    let rows = [
        "sequential read",
        "sequential write",
        "random 4 KiB read",
        "random 4 KiB write",
    ];
    let levels = [
        (Level::Raid0, 4, 1),
        (Level::Raid1, 2, 2),
        (Level::Raid10, 4, 2),
    ];
    let columns = levels.map(|(level, members, copies)| {
        (
            format!("{level} of {members}"),
            cells(level, members, copies),
        )
    });
    print_table("tmpfs", &rows, &columns);
    let columns =
        [64 * KIB, 512 * KIB].map(|chunk| (format!("{} KiB", chunk / KIB), vec![reshape(chunk)]));
    print_table("tmpfs", &["reshape of RAID6 from 6+2 to 7+2"], &columns);
}

fn cells(level: Level, members: usize, copies: usize) -> Vec<String> {
    let width = (members / copies) as u64;
    let rig = Rig::new(Medium::Tmpfs, members, 96 * MIB / width);
    let create = rig.create(level, members);
    let array = if level == Level::Raid1 {
        create
    } else {
        create.chunk(CHUNK)
    }
    .start()
    .unwrap();
    let (size, buffer) = (array.size(), RefCell::new(Buffer::new(REQUEST)));
    let with = |len: u64, work: &dyn Fn(&mut [u8])| {
        timed(|| work(&mut buffer.borrow_mut().get()[..len as usize]))
    };
    let piece = if width == 1 { REQUEST } else { CHUNK };
    let plain = |bytes: &mut [u8], offset: u64, is_write: bool| {
        for (index, bytes) in bytes.chunks_mut(piece as usize).enumerate() {
            let offset = offset + index as u64 * piece;
            let (chunk, within) = (offset / CHUNK, offset % CHUNK);
            let (first, at) = (
                (chunk % width) as usize * copies,
                chunk / width * CHUNK + within,
            );
            if is_write {
                (first..first + copies).for_each(|member| rig.write(member, bytes, at));
            } else {
                rig.read(first, bytes, at);
            }
        }
    };
    let sequential: Vec<u64> = (0..size).step_by(REQUEST as usize).collect();
    let (random, page) = (random_pages(1, size, RANDOM_PAGES), PAGE as u64);
    let baseline = |len, offsets: &[u64], is_write| {
        with(len, &|bytes| {
            offsets.iter().for_each(|&at| plain(bytes, at, is_write))
        })
    };
    let read_pages = |into: &mut [u8]| random.iter().for_each(|&at| array.read(into, at).unwrap());
    let random_bytes = RANDOM_PAGES as u64 * page;
    vec![
        share(
            size,
            || with(REQUEST, &|into| read_all(&array, into)),
            || baseline(REQUEST, &sequential, false),
        ),
        share(
            size,
            || with(REQUEST, &|bytes| write_all(&array, bytes)),
            || baseline(REQUEST, &sequential, true),
        ),
        share(
            random_bytes,
            || with(page, &read_pages),
            || baseline(page, &random, false),
        ),
        share(
            random_bytes,
            || with(page, &|bytes| write_pages(&array, bytes, &random)),
            || baseline(page, &random, true),
        ),
    ]
}

/// The baseline reads the data and writes its new stripes, and leaves the added space alone.
fn reshape(chunk: u64) -> String {
    let rig = Rig::new(Medium::Tmpfs, 9, 28 * MIB);
    let old = Geometry::new(Level::Raid6, Layout::LEFT_SYMMETRIC, 8, chunk).unwrap();
    let mut buffer = Buffer::new(9 * chunk);
    let ours = || {
        let array = rig
            .create(Level::Raid6, 8)
            .chunk(chunk)
            .spare(rig.device(8))
            .start()
            .unwrap();
        timed(|| {
            array.grow().raid_disks(9).start().unwrap();
            array.wait().unwrap();
        })
    };
    let baseline = || {
        timed(|| {
            for stripe in 0..rig.size * 6 / 7 / chunk {
                for (index, block) in buffer.get().chunks_mut(chunk as usize).take(7).enumerate() {
                    let place = old.locate((stripe * 7 + index as u64) * chunk);
                    rig.read(place.member, block, place.offset);
                }
                let blocks = buffer.get().chunks(chunk as usize).enumerate();
                blocks.for_each(|(member, block)| rig.write(member, block, stripe * chunk));
            }
        })
    };
    share(6 * rig.size, ours, baseline)
}
