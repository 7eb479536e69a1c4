//! Which pages of the array can be known, given what its members lack.

use std::ops::Range;

use raidkit::array::{MemberStatus, Status};
use raidkit::layout::{Geometry, Layout, Level, Location};

use crate::disk::Disk;
use crate::pages::PAGE;
use crate::promise::disk_of;

/// The state of the blocks that one page can be had from.
pub struct Row {
    /// The page is on a member as it is.
    pub is_direct: bool,
    /// The blocks of its parity that cannot be read, its own included.
    pub lost: usize,
    pub parities: usize,
    /// In the members' data.
    pub offset: u64,
}

impl Row {
    pub fn is_known(&self) -> bool {
        self.is_direct || self.lost <= self.parities
    }
}

pub fn covers(ranges: &[Range<u64>], page: usize) -> bool {
    let start = (page * PAGE) as u64;
    let overlaps = |range: &Range<u64>| range.start < start + PAGE as u64 && start < range.end;
    ranges.iter().any(overlaps)
}

fn raid10_copies(layout: Layout, slots: usize, chunk: u64, size: u64, at: u64) -> Vec<Location> {
    let members = slots as u64;
    let near = u64::from(layout.near_copies());
    let far = u64::from(layout.far_copies());
    let copy = |number: u64| {
        let (place, shift) = (at / chunk * near + number % near, number / near);
        let row = match layout.is_offset() {
            true => place / members * far + shift,
            false => place / members + shift * (size / chunk / far),
        };
        Location {
            member: ((place + shift * near) % members) as usize,
            offset: row * chunk + at % chunk,
        }
    };
    (0..near * far).map(copy).collect()
}

/// Without `disks`, only what the array itself knows to be wrong counts.
pub fn survey(status: &Status, disks: Option<&[Disk]>, page: usize) -> Row {
    let at = (page * PAGE) as u64;
    let reshape = status.reshape.as_ref();
    let new_shape = reshape.filter(|reshape| (at < reshape.position) != reshape.backwards);
    let page_on = |member: &MemberStatus, offset: u64| {
        let moved = member.new_data_offset.filter(|_| new_shape.is_some());
        (moved.unwrap_or(member.data_offset) + offset) as usize / PAGE
    };
    let holds = |member: &MemberStatus, offset: u64| {
        // During a reshape, a rebuild fills in only the new shape.
        let is_rebuilt = |to: u64| to > offset && reshape.is_some() == new_shape.is_some();
        member.recovered.is_none_or(is_rebuilt)
            && !covers(&member.bad_blocks, page_on(member, offset))
    };
    // After a read error, the other member of the slot is not tried.
    let is_readable = |slot: usize, offset: u64| {
        let members = status.members.iter().filter(|m| m.slot == Some(slot));
        let mut holders = members.filter(|member| holds(member, offset)).peekable();
        let answers = |m| disks.is_none_or(|disks| disks[disk_of(m)].can_read(page_on(m, offset)));
        holders.peek().is_some() && holders.all(answers)
    };
    let mirrored = |is_direct| Row {
        is_direct,
        lost: 1,
        parities: 0,
        offset: at,
    };
    let (layout, slots, chunk) = match new_shape {
        Some(new) => (new.layout, new.raid_disks, new.chunk),
        None => (status.layout, status.raid_disks, status.chunk),
    };
    let home = match status.level {
        Level::Raid1 => return mirrored((0..status.raid_disks).any(|s| is_readable(s, at))),
        Level::Raid10 => {
            let copies = raid10_copies(layout, slots, chunk, status.component_size, at);
            return mirrored(copies.iter().any(|c| is_readable(c.member, c.offset)));
        }
        Level::Raid0 => Location {
            member: (at / chunk) as usize % slots,
            offset: at / chunk / slots as u64 * chunk + at % chunk,
        },
        level => Geometry::new(level, layout, slots, chunk)
            .expect("the shape of a running array")
            .locate(at),
    };
    Row {
        is_direct: is_readable(home.member, home.offset),
        lost: (0..slots).filter(|&s| !is_readable(s, home.offset)).count(),
        parities: status.level.parity_count(),
        offset: home.offset,
    }
}
