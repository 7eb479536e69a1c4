//! Deciding what one volume holds, where its signatures disagree.
//!
//! A member whose superblock is at its end shows the array's own content at its start: another
//! superblock, a partition table, an LVM label. Those are read through the array, never from one
//! member. And a disk that was used before keeps signatures of its earlier life.

use std::ops::Range;

use super::options::Scan;
use crate::array::{ErrorKind, Examination, Metadata};
use crate::device::Device;
use crate::format::lvm::Label;
use crate::format::partition::{Partition, Table, owns_superblock};
use crate::format::signature::{self, Signature};
use crate::layout::Level;
use crate::rescue::read::View;
use crate::rescue::volume::{Facts, VolumeKind};

/// What leads further.
#[derive(Default)]
pub(super) struct Contents {
    pub partitions: Vec<Partition>,
    pub label: Option<Label>,
}

/// The size below which the device of `sb` has been cut short.
pub(super) fn needed_size(sb: &Examination) -> u64 {
    match sb.metadata.is_at_end() {
        true => 0,
        false => sb.data_offset.saturating_add(sb.data_size),
    }
}

pub(super) fn part_of(view: &View, range: &Range<u64>, name: String) -> View {
    View::new(view.slice(range.start), name, range.end - range.start)
}

fn signature_of(view: &View) -> Option<Signature> {
    signature::identify(&mut |offset, into| view.fill(offset, into), view.size)
}

/// Every superblock of `view`, or why it cannot be decoded.
fn superblocks(view: &View) -> Vec<Result<Examination, String>> {
    let mut view = view.clone();
    view.checksummed = 0..u64::MAX;
    let examine = |version| {
        let sb = Examination::of_version(&view, version);
        // Being cut short is no defect here.
        let sb = sb.and_then(|sb| match needed_size(&sb) {
            size if size > view.size => Examination::of_version(
                &View {
                    size,
                    ..view.clone()
                },
                version,
            ),
            _ => Ok(sb),
        });
        match sb {
            Ok(sb) => Some(Ok(sb)),
            Err(error) if error.kind() == ErrorKind::NoSuperblock => None,
            Err(error) => Some(Err(error.message().to_owned())),
        }
    };
    Metadata::ALL.into_iter().filter_map(examine).collect()
}

/// Whether `inner` is only the content of the array that `outer` makes this device a member of.
fn is_inside(inner: &Examination, outer: &Examination, device_size: u64) -> bool {
    let end = needed_size(inner).max(inner.super_offset + 1);
    // A striped array is larger than its member, and so is whatever fills that array.
    let fits = end <= outer.data_size || (end > device_size && outer.created <= inner.created);
    outer.metadata.is_at_end() && outer.defect.is_none() && outer.uuid != inner.uuid && fits
}

fn belongs_to(sb: &Examination, partition: &Range<u64>) -> bool {
    sb.metadata == Metadata::V0_90 && owns_superblock(partition, sb.super_offset, sb.component_size)
}

/// Whether `view` holds something that is recognised, and fits it.
fn is_known(view: &View) -> bool {
    let mut superblocks = superblocks(view).into_iter().flatten();
    superblocks.any(|sb| sb.defect.is_none() && needed_size(&sb) <= view.size)
        || signature_of(view).is_some_and(|it| !matches!(it, Signature::Mbr | Signature::Gpt))
}

/// The partitions of `view`. Of those that overlap, one with a known content is kept.
pub(super) fn partitions_of(view: &View) -> Table {
    let holds_something = |range: &Range<u64>| is_known(&part_of(view, range, String::new()));
    let mut table = Table::read(&|at, into| view.fill(at, into), view.size, &holds_something);
    let mut listed = std::mem::take(&mut table.partitions);
    let is_member =
        |it: &Partition| !superblocks(&part_of(view, &it.range, String::new())).is_empty();
    listed.sort_by_cached_key(|it| {
        (
            !is_member(it),
            !holds_something(&it.range),
            it.range.end - it.range.start,
        )
    });
    for partition in listed {
        let Partition { number, range } = &partition;
        let mut kept = table.partitions.iter();
        match kept.find(|it| it.range.start < range.end && range.start < it.range.end) {
            Some(other) => table.notes.push(format!(
                "partition {number} overlaps partition {}, and is left out",
                other.number
            )),
            None => table.partitions.push(partition),
        }
    }
    table.partitions.sort_by_key(|partition| partition.number);
    table
}

/// Whether one of the partitions of `view` has an md superblock.
pub(in crate::rescue) fn has_members(view: &View) -> bool {
    let partitions = partitions_of(view).partitions.into_iter();
    let mut parts = partitions.map(|it| part_of(view, &it.range, String::new()));
    parts.any(|part| !superblocks(&part).is_empty())
}

impl Scan {
    /// Of the superblocks of `facts`, the one that makes it a member.
    fn membership(&self, facts: &mut Facts, table: &Table) -> Option<Examination> {
        let (view, mut found) = (facts.view.clone(), Vec::new());
        for outcome in superblocks(&view) {
            match outcome {
                Ok(sb) if table.partitions.iter().any(|it| belongs_to(&sb, &it.range)) => {}
                Ok(sb) => found.push(sb),
                Err(reason) if facts.notes.contains(&reason) => {}
                Err(reason) => facts.notes.push(reason),
            }
        }
        let outermost = found
            .iter()
            .filter(|sb| found.iter().all(|outer| !is_inside(sb, outer, view.size)));
        let is_asked_for = |sb: &Examination| {
            (
                Some(sb.uuid) == self.uuid,
                Some(sb.metadata) == self.metadata,
            )
        };
        let sb = outermost.max_by_key(|sb| (sb.defect.is_none(), is_asked_for(sb), sb.created))?;
        let is_newer = |partition: &Partition| {
            let inside = superblocks(&part_of(&view, &partition.range, String::new()));
            let mut inside = inside.iter().flatten();
            partition.range.start != sb.data_offset
                && inside.any(|it| it.defect.is_none() && it.created > sb.updated)
        };
        // Without redundancy, writes leave a superblock's time alone, so its age says nothing.
        let may_show_content =
            sb.metadata.is_at_end() && matches!(sb.level, Level::Linear | Level::Raid0);
        if Some(sb.uuid) != self.uuid && !may_show_content && table.partitions.iter().any(is_newer)
        {
            facts.notes.push(format!(
                "the superblock of array {} is older than the partitions, and is ignored",
                sb.uuid
            ));
            return None;
        }
        Some(sb.clone())
    }

    /// Fills in what `facts` holds. With `reads_superblocks` off, it looks only for partitions.
    pub(super) fn look_inside(&self, facts: &mut Facts, reads_superblocks: bool) -> Contents {
        let view = facts.view.clone();
        let mut start = vec![0; view.size.min(8 << 10) as usize];
        if let Err(cause) = view.read_at(&mut start, 0) {
            let note = format!("its start cannot be read, so something may be missed: {cause}");
            facts.note_damage(note);
        }
        let signature = signature_of(&view);
        let mut table = match facts.kind {
            VolumeKind::Partition => Table::default(),
            _ => partitions_of(&view),
        };
        if reads_superblocks && let Some(sb) = self.membership(facts, &table) {
            let (size, needed) = (view.size, needed_size(&sb));
            if size < needed {
                facts.note_damage(format!(
                    "is cut short: it has {size} of {needed} bytes, and is used as far as it goes"
                ));
            }
            facts.content = Some(format!("a member of array {}", sb.uuid));
            facts.membership = Some(sb);
            return Contents::default();
        }
        // A file system or a label on the whole disk is newer than any table that it left intact.
        let is_table = matches!(signature, None | Some(Signature::Gpt | Signature::Mbr));
        let is_used = |it: &Partition| is_known(&part_of(&view, &it.range, String::new()));
        if !is_table && !table.partitions.iter().any(is_used) {
            table = Table::default();
        }
        table
            .notes
            .into_iter()
            .for_each(|note| facts.note_damage(note));
        if !table.partitions.is_empty() {
            facts.content = Some("a partition table".to_owned());
            return Contents {
                partitions: table.partitions,
                label: None,
            };
        }
        facts.content = signature.map(|signature| signature.to_string());
        let label = Label::read(&|at, into| view.fill(at, into)).filter(|_| reads_superblocks);
        let label = label.and_then(|label| label.map_err(|it| facts.note_damage(it)).ok());
        Contents {
            partitions: Vec::new(),
            label,
        }
    }
}
