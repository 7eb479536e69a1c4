//! Keeping a copy of the stripes that a step overwrites in place: in a file, at the end of each
//! spare, and at the end of each member that only the new shape uses.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::ReshapePlan;
use crate::device::Device;
use crate::format::backup::{HEADER_BYTES, HEADER_ROOM, Header, Section};
use crate::members::{Error, ErrorKind, Member, Members, Result, Side};

/// How much is copied at a time.
const PIECE: u64 = 1 << 20;
/// A backup this much older than the superblocks belongs to an earlier reshape.
const MAX_AGE_SECONDS: u64 = 2 * 60 * 60;

/// One place for a backup.
struct Backup {
    device: Arc<dyn Device>,
    name: String,
    /// Holds a header, the data, and on a member a second header, which is the one looked for.
    area: Range<u64>,
    member: Option<Arc<Member>>,
    sections: Vec<Section>,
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
        let header = Header::encode(
            uuid_of(members),
            members.env.clock.now().as_secs(),
            &section,
        );
        // The header that is looked for must not land before the data does.
        if self.member.is_some() {
            self.device.write_at(&header, section.at - HEADER_ROOM)?;
        }
        self.device
            .flush()
            .and_then(|()| self.device.write_at(&header, self.header_at()))?;
        self.sections = vec![section];
        self.device.flush()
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
                }
            });
        file.into_iter()
            .chain(holders)
            .filter(|place| place.room() >= plan.unit())
            .collect()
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

    /// The places that hold a backup of this reshape, spent or not.
    pub(super) fn find(
        members: &Members,
        plan: &ReshapePlan,
        file: Option<&Arc<dyn Device>>,
    ) -> Option<Self> {
        let updated = members.record.lock().updated.as_secs();
        let mut places = Self::places(members, plan, file);
        places.retain_mut(|place| {
            let mut bytes = [0; HEADER_BYTES];
            let read = place.device.read_at(&mut bytes, place.header_at()).ok();
            let Some(header) = read.and_then(|()| Header::parse(&bytes)) else {
                return false;
            };
            let is_fresh = header.seconds.saturating_add(MAX_AGE_SECONDS) >= updated;
            place.sections = header
                .sections
                .into_iter()
                .filter(|s| !s.range.is_empty())
                .collect();
            header.uuid == uuid_of(members) && (is_fresh || place.sections.is_empty())
        });
        (!places.is_empty()).then_some(Self(places))
    }

    pub(super) fn room(&self) -> u64 {
        self.0.iter().map(Backup::room).min().unwrap_or(0)
    }

    /// What a backup holds of the stripes that come next after `position`.
    pub(super) fn pending(&self, plan: &ReshapePlan, position: u64) -> Option<Range<u64>> {
        self.0
            .iter()
            .flat_map(|place| &place.sections)
            .find_map(|Section { range, .. }| {
                let rest = if plan.backwards {
                    range.start..position
                } else {
                    position..range.end
                };
                let is_whole = rest.start % plan.unit() == 0 && rest.end % plan.unit() == 0;
                let is_held =
                    range.start <= rest.start && rest.end <= range.end.min(plan.new_size());
                (is_whole && is_held && !rest.is_empty()).then_some(rest)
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
                    Some(member) => members.fail_on(member, error)?,
                    None => return Err(error),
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
        // A half-sealed backup could later be put back over newer writes.
        self.on_each(members, |place| place.seal(members, range.clone()))
            .inspect_err(|_| members.mark_broken())?;
        if self.0.is_empty() {
            return Err(
                ErrorKind::Io.because("the spare with the reshape's backup failed; add another")
            );
        }
        Ok(())
    }

    pub(super) fn read(&self, into: &mut [u8], offset: u64) -> Result<()> {
        let mut outcome = Err(ErrorKind::Corrupt.because("the reshape's backup lacks a stripe"));
        for place in &self.0 {
            let end = offset + into.len() as u64;
            let holds =
                |section: &&Section| section.range.start <= offset && end <= section.range.end;
            if let Some(section) = place
                .sections
                .iter()
                .find(holds)
                .filter(|_| outcome.is_err())
            {
                let read = place.device.read_at(
                    into,
                    section.at.saturating_add(offset - section.range.start),
                );
                outcome = read
                    .map_err(|cause| Error::io(&place.name, "read the reshape's backup", cause));
            }
        }
        outcome
    }

    /// Declares that no step is under way.
    pub fn invalidate(&mut self, members: &Members) -> Result<()> {
        self.on_each(members, |place| place.seal(members, 0..0))
    }
}
