use std::ops::Range;

use proptest::collection::vec;
use proptest::prelude::*;

use super::seeded;
use crate::format::{BadBlockLog, BadBlocks, SECTOR};

fn log(size: u64, shift: u8) -> BadBlockLog {
    BadBlockLog {
        offset: 4096,
        size,
        shift,
    }
}

fn sectors(range: Range<u64>) -> Range<u64> {
    range.start * SECTOR..range.end * SECTOR
}

/// One sector of log, with entries of a start and a length.
fn stored(entries: &[(u64, u64)]) -> Vec<u8> {
    let pack = |(start, length): &(u64, u64)| ((start << 10) | length).to_le_bytes();
    let mut bytes: Vec<u8> = entries.iter().flat_map(pack).collect();
    bytes.resize(512, 0xff);
    bytes
}

#[test]
fn entries_are_sorted_merged_and_split() {
    let log = log(512, 0);
    let bytes = stored(&[(5000, 1000), (10, 4), (10, 4), (14, 2), (12, 1)]);
    let blocks = BadBlocks::parse(&bytes, &log).unwrap();
    assert!(blocks.iter().eq([10..16, 5000..6000].map(sectors)));
    let canonical = stored(&[(10, 6), (5000, 512), (5512, 488)]);
    assert_eq!(blocks.encode(&log), canonical);
}

#[test]
fn damage_is_named() {
    for (bytes, shift, cause) in [
        (vec![0; 512], 0, "no length"),
        (vec![0xff; 100], 0, "cut short"),
        (stored(&[(1 << 53, 1)]), 3, "beyond any device"),
    ] {
        let error = BadBlocks::parse(&bytes, &log(512, shift)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_full_log_stays_as_it_is() {
    let log = log(512, 0);
    let mut blocks = BadBlocks::default();
    for entry in 0..64 {
        assert!(blocks.insert(sectors(entry * 10..entry * 10 + 3), &log));
    }
    let full = blocks.clone();
    assert_eq!(BadBlocks::parse(&full.encode(&log), &log), Ok(full.clone()));
    assert!(!blocks.insert(sectors(5..6), &log));
    assert!(!blocks.insert(sectors(630..2000), &log));
    assert!(!blocks.insert(0..u64::MAX, &log));
    assert!(!blocks.remove(sectors(1..2), &log));
    assert_eq!(blocks, full);
    assert!(blocks.insert(sectors(3..10), &log));
    assert!(blocks.remove(0..u64::MAX, &log) && blocks.is_empty());
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn changes_agree_with_a_flag_per_unit(
        shift in 0..3_u8,
        changes in vec((any::<bool>(), 0..50_000_u64, 0..9000_u64), 0..30),
    ) {
        let (log, unit) = (log(4096, shift), SECTOR << shift);
        let mut blocks = BadBlocks::default();
        let mut model = [false; 128];
        for (insert, start, length) in changes {
            let (range, before) = (start..start + length, model);
            let mut overlapped = false;
            for (bad, at) in model.iter_mut().zip((0..).step_by(unit as usize)) {
                let touched = length > 0 && at < range.end && start < at + unit;
                let covered = start <= at && at + unit <= range.end;
                overlapped |= touched && *bad;
                *bad = if insert { *bad || touched } else { *bad && !covered };
            }
            prop_assert_eq!(blocks.overlaps(range.clone()), overlapped);
            if insert {
                prop_assert!(blocks.insert(range, &log));
            } else {
                prop_assert_eq!(blocks.remove(range, &log), model != before);
            }
            let listed = blocks.iter().flat_map(|bad| bad.start / unit..bad.end / unit);
            prop_assert!(listed.eq((0..128).filter(|&index| model[index as usize])));
        }
        prop_assert_eq!(BadBlocks::parse(&blocks.encode(&log), &log), Ok(blocks));
    }

    #[test]
    fn any_log_gives_an_error_or_survives(
        shift in prop_oneof![0..4_u8, any::<u8>()],
        entries in vec((any::<u64>(), 0..56_u32), 0..70),
    ) {
        let log = log(512, shift);
        let unpack = |(bits, drop): &(u64, u32)| (bits >> drop >> 10, bits & 1023);
        let bytes = stored(&entries.iter().map(unpack).collect::<Vec<_>>());
        if let Ok(blocks) = BadBlocks::parse(&bytes, &log) {
            prop_assert_eq!(BadBlocks::parse(&blocks.encode(&log), &log), Ok(blocks));
        }
    }
}
