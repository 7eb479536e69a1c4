//! Feeds bytes to each parser. Most are private, so their sources are compiled in here.
//!
//! Checksums and magic numbers are made right first, so that the fuzzer gets past them.

#![allow(dead_code, unused_imports)]

mod disks;
#[path = "../src/format/mod.rs"]
mod format;
#[path = "../src/layout/mod.rs"]
pub mod layout;
#[path = "../src/bin/raidkit/daemon/protocol.rs"]
mod protocol;
#[path = "../src/nbd/wire/mod.rs"]
mod wire;

mod files {
    pub type FullPath = std::ffi::OsString;
}

pub use disks::{lvm, mapfile, partitions};
use format::{BadBlocks, Metadata, Placement, Superblock, Uuid};
use layout::{Layout, Level};

const BLOCK: usize = 4096;

/// `base`, with `bytes` xored over it from `start` on.
fn changed(base: &[u8], start: usize, bytes: &[u8]) -> [u8; BLOCK] {
    let mut block = [0; BLOCK];
    block[..base.len()].copy_from_slice(base);
    block[start..]
        .iter_mut()
        .zip(bytes)
        .for_each(|(old, new)| *old ^= new);
    block
}

fn put(block: &mut [u8], at: usize, word: u32) {
    block[at..at + 4].copy_from_slice(&word.to_le_bytes());
}

pub fn superblock(bytes: &[u8]) {
    let Some((&version, bytes)) = bytes.split_first() else {
        return;
    };
    let metadata = Metadata::ALL[usize::from(version) % Metadata::ALL.len()];
    let mut base = Superblock::new(metadata, Level::Raid5, Layout::LEFT_SYMMETRIC, 64 << 10, 4);
    base.place(1 << 30, &Placement::default()).unwrap();
    (base.component_size, base.roles[0]) = (1 << 29, format::Role::Slot(0));
    let (mut block, offset) = (changed(&base.encode(), 0, bytes), base.super_offset);
    if let Ok(sb) = Superblock::examine(metadata, &block, offset) {
        let at = if metadata == Metadata::V0_90 {
            152
        } else {
            216
        };
        put(&mut block, at, sb.checksum().expected);
    }
    let _ = Superblock::parse_sparc22(&block, offset);
    let Ok(mut sb) = Superblock::parse(metadata, &block, offset) else {
        return;
    };
    let _ = (
        sb.encode(),
        sb.bitmap_area(),
        sb.ppl_area(),
        sb.device_size_needed(),
    );
    if let Some(log) = sb.bad_block_log
        && let Ok(mut list) = BadBlocks::parse(&block[512..], &log)
    {
        list.insert(sb.data_offset..sb.data_offset + 1, &log);
        assert!(BadBlocks::parse(&list.encode(&log), &log).is_ok_and(|again| again == list));
    }
    let _ = sb.resize_device(1 << 31);
}

pub fn bitmap(bytes: &[u8]) {
    use format::bitmap::Header;
    let mut base = [0; 256];
    Header::new(4096, 1 << 20).encode(&mut base);
    let mut block = changed(&base, 0, bytes);
    if let Ok(header) = Header::parse(&block) {
        header.encode(&mut block);
        assert_eq!(
            Header::parse(&block).map(|again| again.image_bytes()),
            Ok(header.image_bytes())
        );
    }
}

pub fn journal(bytes: &[u8]) {
    let (codec, mut base) = (format::journal::Codec::new(Uuid::default()), [0; BLOCK]);
    format::journal::begin_header(&mut base, 1, 0);
    format::journal::push_data(&mut base, 0, 0);
    let mut block = changed(&base, 8, bytes);
    codec.seal(&mut block);
    let _ = codec.parse(&block, 0);
}

pub fn ppl(bytes: &[u8]) {
    let mut base = [0; BLOCK];
    format::ppl::Header::default().encode(&mut base, Uuid::default());
    let mut block = changed(&base, 516, bytes);
    put(&mut block, 532, 0);
    let checksum = format::ppl::checksum(&block);
    put(&mut block, 532, checksum);
    let _ = format::ppl::Header::parse(&block, Uuid::default()).map(|header| header.span());
}

pub fn backup(bytes: &[u8]) {
    use format::backup::{Header, Section};
    let section = Section {
        range: 0..0,
        at: 4096,
    };
    let base = Header::new([0; 16], 0, section).encode();
    let _ = Header::parse(changed(&base, 0, bytes).first_chunk().unwrap());
}

pub fn config(bytes: &[u8]) {
    let _ = raidkit::config::Config::parse(bytes, "mdadm.conf").map_err(|error| error.to_string());
}

pub fn nbd(bytes: &[u8]) {
    let export = wire::Export {
        size: 1 << 30,
        read_only: bytes.len() % 2 == 0,
        min_block: 1,
    };
    let handshake = changed(b"\0\0\0\x01IHAVEOPT", 0, bytes);
    let (flags, rest) = handshake.split_first_chunk().unwrap();
    let (option, data) = rest.split_first_chunk().unwrap();
    let mut client = wire::ClientFlags::parse(*flags)
        .or(wire::ClientFlags::parse([0; 4]))
        .unwrap();
    if let Ok(option) = wire::ClientOption::parse(option) {
        let data = data.get(..option.len as usize);
        let _ = data.map(|data| option.answer(data, &mut client, export));
    }
    let request = changed(&0x2560_9513_u32.to_be_bytes(), 0, bytes);
    if let Ok(request) = wire::Request::parse(request.first_chunk().unwrap()) {
        let _ = (
            request.payload(),
            request.reply(request.check(export, client), client),
        );
    }
}

pub fn control(bytes: &[u8]) {
    let _ = protocol::receive::<protocol::Request>(bytes, protocol::MAX_REQUEST_BYTES);
}
