//! Keeping a copy of the stripes that a step overwrites in place: in a file, at the end of each
//! spare, and at the end of each member that only the new shape uses.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Course;
use crate::device::Device;
use crate::format::backup::{HEADER_BYTES, HEADER_ROOM, Header, Section};
use crate::roster::{Error, ErrorKind, Member, Result, Roster, Side};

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
    fn seal(&mut self, roster: &Roster, range: Range<u64>) -> io::Result<()> {
        let section = Section {
            at: self.data_at(range.end - range.start),
            range,
        };
        let header = Header::encode(uuid_of(roster), roster.env.clock.now().as_secs(), &section);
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

fn uuid_of(roster: &Roster) -> [u8; 16] {
    roster
        .active()
        .next()
        .map_or([0; 16], |member| member.superblock.lock().bitmap_uuid())
}

impl Backups {
    fn places(roster: &Roster, course: &Course, file: Option<&Arc<dyn Device>>) -> Vec<Backup> {
        let file = file.map(|file| Backup {
            device: Arc::clone(file),
            name: Some(file.name())
                .filter(|name| !name.is_empty())
                .unwrap_or("the backup".into()),
            area: 0..file.size().unwrap_or(0),
            member: None,
            sections: Vec::new(),
        });
        let newcomers = roster
            .slots
            .iter()
            .skip(course.old.members())
            .flat_map(|s| s.occupants());
        let newcomers = newcomers.map(|member| (member, course.critical_member_bytes()));
        let members = newcomers.chain(roster.spares().map(|spare| (spare, 0)));
        let members = members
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
            .chain(members)
            .filter(|place| place.room() >= course.unit())
            .collect()
    }

    /// The places that can take a backup now.
    pub fn available(
        roster: &Roster,
        course: &Course,
        file: Option<&Arc<dyn Device>>,
    ) -> Result<Self> {
        let places = Self::places(roster, course, file);
        if places.is_empty() {
            return Err(ErrorKind::InvalidArgument.because(format!(
                "the members have no room to move their data, so the reshape needs a spare or a \
                 backup file, with room for {} bytes",
                course.unit() + 2 * HEADER_ROOM
            )));
        }
        Ok(Self(places))
    }

    /// The places that hold a backup of this reshape, spent or not.
    pub(super) fn find(
        roster: &Roster,
        course: &Course,
        file: Option<&Arc<dyn Device>>,
    ) -> Option<Self> {
        let updated = roster.record.lock().updated.as_secs();
        let mut places = Self::places(roster, course, file);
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
            header.uuid == uuid_of(roster) && (is_fresh || place.sections.is_empty())
        });
        (!places.is_empty()).then_some(Self(places))
    }

    pub(super) fn room(&self) -> u64 {
        self.0.iter().map(Backup::room).min().unwrap_or(0)
    }

    /// What a backup holds of the stripes that come next after `position`.
    pub(super) fn pending(&self, course: &Course, position: u64) -> Option<Range<u64>> {
        self.0
            .iter()
            .flat_map(|place| &place.sections)
            .find_map(|Section { range, .. }| {
                let rest = if course.backwards {
                    range.start..position
                } else {
                    position..range.end
                };
                let is_whole = rest.start % course.unit() == 0 && rest.end % course.unit() == 0;
                let is_held =
                    range.start <= rest.start && rest.end <= range.end.min(course.new_size());
                (is_whole && is_held && !rest.is_empty()).then_some(rest)
            })
    }

    /// A place must not be left out quietly, or it would later claim that no step was under way.
    /// A member that cannot keep up is failed.
    fn on_each(
        &mut self,
        roster: &Roster,
        mut work: impl FnMut(&mut Backup) -> io::Result<()>,
    ) -> Result<()> {
        for place in &mut self.0 {
            if let Err(cause) = work(place) {
                let error = Error::io(&place.name, "write the reshape's backup", cause);
                match &place.member {
                    Some(member) => roster.fail_on(member, error)?,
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
        roster.settle()
    }

    /// Makes a durable copy of `range`, which `source` supplies.
    pub(super) fn store(
        &mut self,
        roster: &Roster,
        range: &Range<u64>,
        source: &mut dyn FnMut(&mut [u8], u64) -> Result<()>,
    ) -> Result<()> {
        let len = range.end - range.start;
        let mut buffer = vec![0; PIECE.min(len) as usize];
        for done in (0..len).step_by(PIECE as usize) {
            let piece = &mut buffer[..PIECE.min(len - done) as usize];
            source(piece, range.start + done)?;
            self.on_each(roster, |place| {
                place.device.write_at(piece, place.data_at(len) + done)
            })?;
        }
        // A half-sealed backup could later be put back over newer writes.
        self.on_each(roster, |place| place.seal(roster, range.clone()))
            .inspect_err(|_| roster.mark_broken())?;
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
    pub fn invalidate(&mut self, roster: &Roster) -> Result<()> {
        self.on_each(roster, |place| place.seal(roster, 0..0))
    }
}
