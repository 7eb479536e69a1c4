//! Keeping a copy of the stripes that a step overwrites in place: in a file, at the end of each
//! spare, and at the end of each member that only the new shape uses.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::plan::ReshapePlan;
use crate::device::Device;
use crate::format::backup::{HEADER_BYTES, HEADER_ROOM, Header, Section};
use crate::members::{BackupHeader, Error, ErrorKind, Member, MemberId, Members, Result, Side};

/// How much is copied at a time.
const PIECE: u64 = 1 << 20;
/// A backup without a stamp that is this much older than the superblocks belongs to an earlier reshape.
const MAX_AGE_SECONDS: u64 = 2 * 60 * 60;

/// One place for a backup.
struct Backup {
    device: Arc<dyn Device>,
    name: String,
    /// Holds a header, the data, and on a member a second header, which is the one looked for.
    area: Range<u64>,
    member: Option<Arc<Member>>,
    sections: Vec<Section>,
    /// Its header has a stamp that proves it current.
    is_proved: bool,
}

/// All places hold the same data, so any one of them is enough.
pub(crate) struct Backups(Vec<Backup>);

impl Backup {
    fn room(&self) -> u64 {
        let headers = HEADER_ROOM * (1 + u64::from(self.member.is_some()));
        (self.area.end - self.area.start).saturating_sub(headers)
    }

    fn header_at(&self) -> u64 {
        if self.member.is_some() {
            self.area.end - HEADER_ROOM
        } else {
            0
        }
    }

    fn data_at(&self, len: u64) -> u64 {
        if self.member.is_some() {
            self.header_at() - len
        } else {
            HEADER_ROOM
        }
    }

    /// Declares that the data, which is written, is that of `range`.
    fn seal(&mut self, members: &Members, range: Range<u64>) -> io::Result<()> {
        let section = Section {
            at: self.data_at(range.end - range.start),
            range,
        };
        let seconds = members.env.clock.now().as_secs();
        let content = Header::new(uuid_of(members), seconds, section.clone());
        // The header that is looked for must not land before the data does.
        if self.member.is_some() && !section.range.is_empty() {
            self.device
                .write_at(&content.encode(), section.at - HEADER_ROOM)?;
        }
        self.device.flush()?;
        self.sections = vec![section];
        members.write_backup_header(BackupHeader {
            device: Arc::clone(&self.device),
            member: self.member.clone(),
            offset: self.header_at(),
            content,
        })
    }

    fn pending(&self, plan: &ReshapePlan, position: u64) -> Option<Range<u64>> {
        self.sections.iter().find_map(|Section { range, .. }| {
            let rest = if plan.backwards {
                range.start..position
            } else {
                position..range.end
            };
            let is_whole = rest.start % plan.unit() == 0 && rest.end % plan.unit() == 0;
            let is_held = range.start <= rest.start && rest.end <= range.end.min(plan.new_size());
            (is_whole && is_held && !rest.is_empty()).then_some(rest)
        })
    }

    fn read_header(&self) -> Option<Header> {
        let mut bytes = [0; HEADER_BYTES];
        self.device.read_at(&mut bytes, self.header_at()).ok()?;
        Header::parse(&bytes)
    }
}

fn uuid_of(members: &Members) -> [u8; 16] {
    members
        .active()
        .next()
        .map_or([0; 16], |member| member.superblock.lock().bitmap_uuid())
}

impl Backups {
    fn places(
        members: &Members,
        plan: &ReshapePlan,
        file: Option<&Arc<dyn Device>>,
    ) -> Vec<Backup> {
        let file = file.map(|file| Backup {
            device: Arc::clone(file),
            name: Some(file.name())
                .filter(|name| !name.is_empty())
                .unwrap_or("the backup".into()),
            area: 0..file.size().unwrap_or(0),
            member: None,
            sections: Vec::new(),
            is_proved: false,
        });
        let newcomers = members
            .slots
            .iter()
            .skip(plan.old.members())
            .flat_map(|s| s.occupants());
        let newcomers = newcomers.map(|member| (member, plan.critical_member_bytes()));
        let holders = newcomers.chain(members.spares().map(|spare| (spare, 0)));
        let holders = holders
            .filter(|(member, _)| !member.is_faulty())
            .map(|(member, taken)| {
                let end = member.superblock.lock().component_size;
                Backup {
                    device: Arc::clone(member.device()),
                    name: member.name.clone(),
                    area: member.on_device(Side::Old, &(taken.min(end)..end)),
                    member: Some(Arc::clone(member)),
                    sections: Vec::new(),
                    is_proved: false,
                }
            });
        file.into_iter()
            .chain(holders)
            .filter(|place| place.room() >= plan.unit())
            .collect()
    }

    pub fn is_of_array(members: &Members, file: &dyn Device) -> bool {
        let mut bytes = [0; HEADER_BYTES];
        file.read_at(&mut bytes, 0).is_ok()
            && Header::parse(&bytes).is_some_and(|header| header.uuid == uuid_of(members))
    }

    /// The places that can take a backup now.
    pub fn available(
        members: &Members,
        plan: &ReshapePlan,
        file: Option<&Arc<dyn Device>>,
    ) -> Result<Self> {
        let places = Self::places(members, plan, file);
        if places.is_empty() {
            return Err(ErrorKind::InvalidArgument.because(format!(
                "the members have no room to move their data, so the reshape needs a spare or a \
                 backup file, with room for {} bytes",
                plan.unit() + 2 * HEADER_ROOM
            )));
        }
        Ok(Self(places))
    }

    /// The places that tell whether a step is under way at `position`, and if so, hold it.
    /// `stale_spares` have missed saves.
    pub(super) fn find(
        members: &Members,
        plan: &ReshapePlan,
        file: Option<&Arc<dyn Device>>,
        position: u64,
        stale_spares: &[MemberId],
    ) -> Option<Self> {
        let record = members.record.lock().clone();
        let mut reverted = record.clone();
        reverted.turn_round();
        let mut places = Self::places(members, plan, file);
        places.retain_mut(|place| {
            let Some(header) = place.read_header().filter(|h| h.uuid == uuid_of(members)) else {
                return false;
            };
            place.sections = header.sections;
            place.sections.retain(|section| !section.range.is_empty());
            if let Some(stamp) = header.stamp {
                // It is stamped ahead of the superblocks, and so may be the first to tell of a
                // revert. That happens only between steps.
                let is_reverted =
                    stamp.reshape == reverted.reshape_id() && place.sections.is_empty();
                place.is_proved = (stamp.reshape == record.reshape_id() || is_reverted)
                    && stamp.events.wrapping_sub(record.events) <= 1;
                return place.is_proved;
            }
            let is_fresh =
                header.seconds.saturating_add(MAX_AGE_SECONDS) >= record.updated.as_secs();
            if place.pending(plan, position).is_some() {
                return is_fresh;
            }
            // raidkit 0.1 left the last step's section, or none, between steps. mdadm may have
            // let Linux run ahead of what its header says.
            let is_last = |Section { range, .. }: &Section| {
                position
                    == if plan.backwards {
                        range.start
                    } else {
                        range.end
                    }
            };
            let is_stale = |member: &Arc<Member>| stale_spares.contains(&member.id);
            !header.is_mdadms
                && place.sections.iter().all(is_last)
                && !place.member.as_ref().is_some_and(is_stale)
        });
        if places.iter().any(|place| place.is_proved) {
            places.retain(|place| place.is_proved);
        }
        (!places.is_empty()).then_some(Self(places))
    }

    /// Whether the headers alone prove that the backups are current.
    pub(super) fn are_proved(&self) -> bool {
        self.0.iter().all(|place| place.is_proved)
    }

    pub(super) fn room(&self) -> u64 {
        self.0.iter().map(Backup::room).min().unwrap_or(0)
    }

    /// What the backups hold of the stripes that come next after `position`. mdadm's two sections
    /// may both be part of it.
    pub(super) fn pending(&self, plan: &ReshapePlan, position: u64) -> Option<Range<u64>> {
        let next = |position| {
            self.0
                .iter()
                .find_map(|place| place.pending(plan, position))
        };
        let mut all = next(position)?;
        while let Some(more) = next(if plan.backwards { all.start } else { all.end }) {
            all = all.start.min(more.start)..all.end.max(more.end);
        }
        Some(all)
    }

    /// Has the saves from now on stamp the headers that were found with a stamp. One that the cut
    /// kept from being sealed denies the step that `is_under_way`, and is left to go out of date.
    pub(super) fn keep_current(&mut self, members: &Members, is_under_way: bool) -> Result<()> {
        self.on_each(members, |place| match &place.sections[..] {
            [section] if place.is_proved => place.seal(members, section.range.clone()),
            [] if place.is_proved && !is_under_way => place.seal(members, 0..0),
            _ => Ok(()),
        })
    }

    /// A place must not be left out quietly, or it would later claim that no step was under way.
    /// A member that cannot keep up is failed.
    fn on_each(
        &mut self,
        members: &Members,
        mut work: impl FnMut(&mut Backup) -> io::Result<()>,
    ) -> Result<()> {
        for place in &mut self.0 {
            if let Err(cause) = work(place) {
                let error = Error::io(&place.name, "write the reshape's backup", cause);
                match &place.member {
                    Some(member) if !error.is_lack_of_space() => members.fail_on(member, error)?,
                    _ => return Err(error),
                }
            }
        }
        self.0.retain(|place| {
            !place
                .member
                .as_ref()
                .is_some_and(|member| member.is_faulty())
        });
        members.settle()
    }

    /// Makes a durable copy of `range`, which `source` supplies.
    pub(super) fn store(
        &mut self,
        members: &Members,
        range: &Range<u64>,
        source: &mut dyn FnMut(&mut [u8], u64) -> Result<()>,
    ) -> Result<()> {
        let len = range.end - range.start;
        let mut buffer = vec![0; PIECE.min(len) as usize];
        for done in (0..len).step_by(PIECE as usize) {
            let piece = &mut buffer[..PIECE.min(len - done) as usize];
            source(piece, range.start + done)?;
            self.on_each(members, |place| {
                place.device.write_at(piece, place.data_at(len) + done)
            })?;
        }
        if let Err(error) = self.on_each(members, |place| place.seal(members, range.clone())) {
            // Writes to the range go on, and a place that was sealed could later undo them.
            members.forget_backup_headers();
            members.require_save();
            for place in &mut self.0 {
                let _ = place.seal(members, 0..0);
            }
            return Err(error);
        }
        if self.0.is_empty() {
            return Err(
                ErrorKind::Io.because("the spare with the reshape's backup failed; add another")
            );
        }
        Ok(())
    }

    pub(super) fn read(&self, mut into: &mut [u8], mut offset: u64) -> Result<()> {
        while !into.is_empty() {
            let len = self.read_in_section(into, offset)?;
            (into, offset) = (&mut into[len..], offset + len as u64);
        }
        Ok(())
    }

    /// Reads as far as the section that has `offset` goes, and returns how much that is.
    fn read_in_section(&self, into: &mut [u8], offset: u64) -> Result<usize> {
        let mut failure = ErrorKind::Corrupt.because("the reshape's backup lacks a stripe");
        for place in &self.0 {
            let Some(section) = place.sections.iter().find(|s| s.range.contains(&offset)) else {
                continue;
            };
            let len = (section.range.end - offset).min(into.len() as u64) as usize;
            let at = section.at.saturating_add(offset - section.range.start);
            match place.device.read_at(&mut into[..len], at) {
                Ok(()) => return Ok(len),
                Err(cause) => failure = Error::io(&place.name, "read the reshape's backup", cause),
            }
        }
        Err(failure)
    }

    /// Declares that no step is under way.
    pub fn invalidate(&mut self, members: &Members) -> Result<()> {
        self.on_each(members, |place| place.seal(members, 0..0))
    }
}
