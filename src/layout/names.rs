//! mdadm's names for layouts.

use super::{Layout, Level};

/// A layout and its spellings, of which the first is the one printed.
type Entry = (Layout, &'static [&'static str]);

/// mdadm refuses more.
const MAX_COPIES: u8 = 200;

const RAID0: &[Entry] = &[
    (Layout::RAID0_ORIGINAL, &["original", "1"]),
    (Layout::RAID0_ALTERNATE, &["alternate", "2"]),
    (Layout::from_number(0), &["dangerous"]),
];

const RAID5_AND_6: &[Entry] = &[
    (Layout::LEFT_ASYMMETRIC, &["left-asymmetric", "la"]),
    (Layout::RIGHT_ASYMMETRIC, &["right-asymmetric", "ra"]),
    (Layout::LEFT_SYMMETRIC, &["left-symmetric", "ls", "default"]),
    (Layout::RIGHT_SYMMETRIC, &["right-symmetric", "rs"]),
    (Layout::PARITY_FIRST, &["parity-first"]),
    (Layout::PARITY_LAST, &["parity-last"]),
];

/// Without a Q, the DDF layouts are ordinary ones.
const RAID5_ONLY: &[Entry] = &[
    (Layout::RIGHT_ASYMMETRIC, &["ddf-zero-restart"]),
    (Layout::LEFT_ASYMMETRIC, &["ddf-N-restart"]),
    (Layout::LEFT_SYMMETRIC, &["ddf-N-continue"]),
];

const RAID6_ONLY: &[Entry] = &[
    (Layout::DDF_ZERO_RESTART, &["ddf-zero-restart"]),
    (Layout::DDF_N_RESTART, &["ddf-N-restart"]),
    (Layout::DDF_N_CONTINUE, &["ddf-N-continue"]),
    (Layout::LEFT_ASYMMETRIC_6, &["left-asymmetric-6"]),
    (Layout::RIGHT_ASYMMETRIC_6, &["right-asymmetric-6"]),
    (Layout::LEFT_SYMMETRIC_6, &["left-symmetric-6"]),
    (Layout::RIGHT_SYMMETRIC_6, &["right-symmetric-6"]),
    (Layout::PARITY_FIRST_6, &["parity-first-6"]),
];

const FAULTY: &[Entry] = &[
    (Layout::WRITE_TRANSIENT, &["write-transient", "wt"]),
    (Layout::READ_TRANSIENT, &["read-transient", "rt"]),
    (Layout::WRITE_PERSISTENT, &["write-persistent", "wp"]),
    (Layout::READ_PERSISTENT, &["read-persistent", "rp"]),
    (Layout::WRITE_ALL, &["write-all", "wa"]),
    (Layout::READ_FIXABLE, &["read-fixable", "rf"]),
    (Layout::CLEAR_FAULTS, &["clear", "none", "default"]),
    (Layout::FLUSH_FAULTS, &["flush"]),
];

impl Layout {
    /// The name that [`parse`](Self::parse) reads as this layout. `None` if there is none: the
    /// level has no layouts, or not this one, or it is a RAID10 that mdadm cannot spell.
    pub fn name(self, level: Level) -> Option<String> {
        let name = match level {
            Level::Raid10 if self.is_offset() => format!("o{}", self.far_copies()),
            Level::Raid10 if self.far_copies() == 1 => format!("n{}", self.near_copies()),
            Level::Raid10 => format!("f{}", self.far_copies()),
            Level::Faulty if self.fault_period() > 0 => {
                self.fault_mode().name(level)? + &self.fault_period().to_string()
            }
            _ => entries(level).find(|entry| entry.0 == self)?.1[0].to_owned(),
        };
        (find(level, &name) == Some(self)).then_some(name)
    }
}

pub(super) fn find(level: Level, name: &str) -> Option<Layout> {
    match level {
        Level::Raid10 => parse_raid10(name),
        Level::Faulty => parse_faulty(name),
        _ => by_name(level, name),
    }
}

/// Tells the user what `level` would have accepted.
pub(super) fn hint(level: Level) -> String {
    let names: Vec<_> = entries(level).map(|entry| entry.1[0]).collect();
    let names = names.join(", ");
    match level {
        Level::Raid10 => format!("use n, f or o and 1 to {MAX_COPIES} copies, as in n2"),
        Level::Faulty => format!("use one of {names}, and optionally a period"),
        _ if names.is_empty() => "this level takes no layout".to_owned(),
        _ => format!("use one of {names}"),
    }
}

fn entries(level: Level) -> impl Iterator<Item = &'static Entry> {
    let tables: &[&[Entry]] = match level {
        Level::Raid0 => &[RAID0],
        Level::Raid5 => &[RAID5_AND_6, RAID5_ONLY],
        Level::Raid6 => &[RAID5_AND_6, RAID6_ONLY],
        Level::Faulty => &[FAULTY],
        _ => &[],
    };
    tables.iter().copied().flatten()
}

fn by_name(level: Level, name: &str) -> Option<Layout> {
    Some(entries(level).find(|entry| entry.1.contains(&name))?.0)
}

fn split_at_first_digit(name: &str) -> (&str, &str) {
    let digit = name.find(|c: char| c.is_ascii_digit());
    name.split_at(digit.unwrap_or(name.len()))
}

fn parse_raid10(name: &str) -> Option<Layout> {
    let (kind, copies) = split_at_first_digit(name);
    match (kind, copies.parse().ok()?) {
        ("n", copies @ 1..=MAX_COPIES) => Some(Layout::near(copies)),
        ("f", copies @ 1..=MAX_COPIES) => Some(Layout::far(copies)),
        ("o", copies @ 1..=MAX_COPIES) => Some(Layout::offset(copies)),
        _ => None,
    }
}

fn parse_faulty(name: &str) -> Option<Layout> {
    let (mode, period) = split_at_first_digit(name);
    let mode = by_name(Level::Faulty, mode)?;
    if period.is_empty() {
        return Some(mode);
    }
    mode.with_fault_period(period.parse().ok()?)
}
