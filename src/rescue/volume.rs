//! Anything that holds bytes: a disk, a partition, an array or a logical volume.

use std::fmt;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::read::{Blank, Buffer, Effort, Grade, Image, Marked, Reading, SECTOR, View};
use crate::array::{Assemble, Error, ErrorKind, Examination, Remedy};
use crate::device::{Device, Identity};
use crate::members::{DeviceLock, Result};

/// What a [`Volume`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum VolumeKind {
    /// An image or a device that was given.
    Disk,
    /// An entry of a GPT or an MBR.
    Partition,
    /// An md array.
    Array,
    /// An LVM2 logical volume.
    Logical,
}

impl fmt::Display for VolumeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Disk => "disk",
            Self::Partition => "partition",
            Self::Array => "array",
            Self::Logical => "logical volume",
        })
    }
}

/// How a [`Volume`] stands by its metadata. Only a copy reads every byte, and may find more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing is known to be wrong with it.
    Whole,
    /// It, or something under it, lacks a member or has gaps.
    Damaged,
    /// Some of it is lost or at risk, so a copy has to be forced.
    NeedsForce,
    /// None of it can be read.
    Unreadable,
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Whole => "whole",
            Self::Damaged => "damaged",
            Self::NeedsForce => "needs force",
            Self::Unreadable => "unreadable",
        })
    }
}

/// What a volume is made of. It changes only until the volume is made.
#[derive(Clone)]
pub(super) struct Facts {
    pub kind: VolumeKind,
    pub view: View,
    pub parents: Vec<Volume>,
    /// How many layers lie under it.
    pub depth: usize,
    pub condition: Condition,
    /// Why it needs force, or is unreadable.
    pub refusal: Option<Arc<Error>>,
    pub description: String,
    pub notes: Vec<String>,
    pub content: Option<String>,
    /// The superblock that makes it a member.
    pub membership: Option<Examination>,
    /// For an array, its most recent superblock, and the plan for starting it.
    pub array: Option<(Examination, Assemble)>,
    /// For a disk and its partitions: the image, and where in it this starts.
    pub place: Option<(Arc<Image>, u64)>,
    /// Changes whenever its own metadata says that its content may have.
    pub version: String,
    /// Of its own version, and those under it.
    pub fingerprint: u32,
    /// Every file that was given for it or beside it. No copy may go there.
    pub inputs: Arc<[PathBuf]>,
    pub lock: Option<Arc<DeviceLock>>,
}

impl Facts {
    pub fn new(kind: VolumeKind, view: View, parents: Vec<Volume>) -> Self {
        let is_whole = parents.iter().all(|it| it.condition() == Condition::Whole);
        let inputs = parents.first().map(|it| Arc::clone(&it.0.inputs));
        let mut facts = Self {
            kind,
            view,
            depth: parents.iter().map(|it| it.0.depth + 1).max().unwrap_or(0),
            condition: if is_whole {
                Condition::Whole
            } else {
                Condition::Damaged
            },
            refusal: None,
            description: String::new(),
            notes: Vec::new(),
            content: None,
            membership: None,
            array: None,
            place: None,
            version: String::new(),
            fingerprint: 0,
            inputs: inputs.unwrap_or_default(),
            lock: None,
            parents,
        };
        // What is being written under it cannot be read.
        if let Some(in_use) = facts.parents.iter().find_map(|it| it.0.in_use()) {
            facts.refuse(Condition::Unreadable, in_use);
        }
        facts
    }

    /// Its refusal, if that is because another program is writing to it.
    pub fn in_use(&self) -> Option<Error> {
        let refusal = self.refusal.as_ref()?;
        (refusal.kind() == ErrorKind::InUse).then(|| refusal.duplicate())
    }

    pub fn note_damage(&mut self, note: String) {
        self.condition = self.condition.max(Condition::Damaged);
        self.notes.push(note);
    }

    /// Puts every byte of a disk or a partition at risk.
    pub fn distrust(&mut self, reason: String) {
        let (source, all) = (Arc::clone(&self.view.source), Some(0..u64::MAX));
        let cause = format!("{}: {reason}", self.view.name);
        self.view.source = Marked::over(source, all, Grade::AT_RISK, cause);
        self.note_damage(format!("{reason}; so all of the image is at risk"));
    }

    pub fn refuse(&mut self, condition: Condition, error: Error) {
        if condition > self.condition {
            (self.condition, self.refusal) = (condition, Some(error.into()));
        }
    }

    /// Differs for another volume, and once its metadata records a write. The disks of an array do
    /// not count: it is the same array under other paths, or with a member more.
    fn fingerprint(&self) -> u32 {
        let counts = |parent: &&Volume| self.array.is_none() || parent.0.place.is_none();
        let parents = self.parents.iter().filter(counts);
        let own = crc32fast::hash(self.version.as_bytes());
        parents.fold(own, |sum, parent| sum.wrapping_add(parent.0.fingerprint))
    }

    /// Looks, without reading, for what a copy would stop at. Small gaps can slip through.
    fn foresee_losses(&mut self) {
        const PROBES: u64 = 251;
        let (sectors, source) = (self.view.size / SECTOR as u64, &*self.view.source);
        if self.condition != Condition::Damaged || self.place.is_some() || sectors == 0 {
            return;
        }
        let (mut reading, mut buffer) = (Reading::new(Effort::None, false), Buffer::default());
        let places = (0..=PROBES).map(|probe| (sectors - 1) * probe / PROBES * SECTOR as u64);
        let fault = places.into_iter().find_map(|at| {
            let mut sector = buffer.sectors(SECTOR);
            source.read(sector.all(), at, &mut reading);
            (sector.worst() >= Grade::AT_RISK).then(|| (at, sector.worst()))
        });
        if let Some((at, grade)) = fault {
            let error = unsound(&self.view, at..at + SECTOR as u64, grade, Effort::None);
            self.refuse(Condition::NeedsForce, error);
        }
    }
}

/// The error for a `range` that is lost or at risk. It names the members at fault.
pub(super) fn unsound(view: &View, range: Range<u64>, grade: Grade, effort: Effort) -> Error {
    let (kind, what) = match grade {
        Grade::LOST => (ErrorKind::DataLost, "cannot be read"),
        _ => (ErrorKind::NeedsForce, "may be wrong"),
    };
    let error = kind.because(format!("byte {} {what}", range.start));
    let causes = Reading::explain(&*view.source, range.start, effort).into_iter();
    let error = causes.fold(error, |error, cause| error.and(format_args!("  {cause}")));
    error.on(&view.name).at(range).unless(Remedy::Force)
}

/// A disk, a partition, an array or a logical volume, from a [`Survey`](super::Survey).
///
/// As a [`Device`] it gives right bytes or an error. Clones are cheap, and the disks under it stay
/// locked against writers until the last is dropped.
#[derive(Clone)]
pub struct Volume(pub(super) Arc<Facts>);

impl Volume {
    pub(super) fn new(mut facts: Facts) -> Self {
        facts.foresee_losses();
        facts.fingerprint = facts.fingerprint();
        facts.view.is_forced = false;
        facts.view.has_redundancy = facts.place.is_none();
        Self(Arc::new(facts))
    }

    /// What it is.
    pub fn kind(&self) -> VolumeKind {
        self.0.kind
    }

    /// What it is made of: an array's devices, a logical volume's physical volumes, or the volume
    /// that a partition is of.
    pub fn parents(&self) -> &[Self] {
        &self.0.parents
    }

    /// How it stands.
    pub fn condition(&self) -> Condition {
        self.0.condition
    }

    /// Whether it can be copied without force, as far as its metadata tells.
    ///
    /// # Errors
    ///
    /// Why its condition is [`NeedsForce`](Condition::NeedsForce) or
    /// [`Unreadable`](Condition::Unreadable).
    pub fn check(&self) -> Result<(), Error> {
        let refusal = self.0.refusal.as_ref();
        refusal.map_or(Ok(()), |refusal| Err(refusal.duplicate()))
    }

    /// Its shape in words, such as "raid5, 3 of 4 members". It may be empty.
    pub fn description(&self) -> &str {
        &self.0.description
    }

    /// What it holds, such as "an XFS file system", if that is recognised.
    pub fn content(&self) -> Option<&str> {
        self.0.content.as_deref()
    }

    /// What its owner should know: a mapfile that is used, a damaged table, a member left out.
    pub fn notes(&self) -> &[String] {
        &self.0.notes
    }

    /// For a member of an array, its superblock.
    pub fn membership(&self) -> Option<&Examination> {
        self.0.membership.as_ref()
    }

    /// For an array, the most recent superblock of its members.
    pub fn superblock(&self) -> Option<&Examination> {
        self.0.array.as_ref().map(|(superblock, _)| superblock)
    }

    /// For an array, the plan for starting it on the members that were found, to serve or scrub
    /// it. It starts read-only, and can be made writable after a [writable
    /// scan](super::Scan::writable).
    ///
    /// # Errors
    ///
    /// If it is no array, or is unreadable.
    pub fn assemble(&self) -> Result<Assemble, Error> {
        let Some((_, plan)) = &self.0.array else {
            let reason = format!("is a {}, and not an array with superblocks", self.0.kind);
            return Err(ErrorKind::InvalidArgument
                .because(reason)
                .on(&self.0.view.name));
        };
        if self.0.condition == Condition::Unreadable {
            self.check()?;
        }
        Ok(plan.clone())
    }

    /// The same volume, as a device that also returns the bytes that are at risk.
    #[must_use]
    pub fn forced(&self) -> Self {
        let mut facts = Facts::clone(&self.0);
        facts.view.is_forced = true;
        Self(Arc::new(facts))
    }

    /// Whether `device` is one of the disks under it.
    pub(super) fn lies_on(&self, device: &dyn Device) -> bool {
        match &self.0.place {
            Some((image, _)) => image.device.identity() == device.identity(),
            None => self.parents().iter().any(|parent| parent.lies_on(device)),
        }
    }

    /// The end of the zeros from `offset` on that need no reading, as far as that is quick to find.
    pub(crate) fn zeros_until(&self, offset: u64) -> u64 {
        const LEAST: u64 = 1 << 20;
        let View { source, size, .. } = &self.0.view;
        let (mut end, mut step) = (offset, LEAST);
        while end < *size && step >= LEAST {
            let next = source
                .boundary(end.saturating_add(step).min(*size))
                .min(*size);
            match source.blank(end..next) {
                Blank::Zeros => (end, step) = (next, step.saturating_mul(2)),
                _ => step /= 2,
            }
        }
        end
    }
}

impl Device for Volume {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.view.size)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let is_inside = offset.saturating_add(buf.len() as u64) <= self.0.view.size;
        match (&self.0.place, self.0.condition) {
            (Some((image, start)), Condition::Whole) if is_inside => {
                image.device.read_at(buf, start + offset)
            }
            (None, Condition::Unreadable) => Ok(self.check()?),
            _ => self.0.view.read_at(buf, offset),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        match &self.0.place {
            None => self.0.view.write_at(buf, offset),
            Some(_) if offset.saturating_add(buf.len() as u64) > self.0.view.size => {
                Err(io::ErrorKind::UnexpectedEof.into())
            }
            Some((image, start)) => image.write(buf, start + offset),
        }
    }

    fn flush(&self) -> io::Result<()> {
        let place = self.0.place.as_ref();
        place.map_or(Ok(()), |(image, _)| image.device.flush())
    }

    /// A disk's path; `PARENT#2` for a partition; an array's name, or else its UUID;
    /// `GROUP/VOLUME` for a logical volume. Where two would be the same, each has an `@` and
    /// its UUID after that.
    fn name(&self) -> String {
        self.0.view.name.clone()
    }

    fn drop_cache(&self, offset: u64, len: u64) {
        if let Some((image, start)) = &self.0.place {
            image.device.drop_cache(start.saturating_add(offset), len);
        }
    }

    fn block_size(&self) -> u32 {
        let place = self.0.place.as_ref();
        place.map_or(SECTOR as u32, |(image, _)| image.device.block_size())
    }

    fn is_read_only(&self) -> bool {
        let place = self.0.place.as_ref();
        place.is_none_or(|(image, _)| image.device.is_read_only())
    }

    fn identity(&self) -> Option<Identity> {
        self.0.view.identity()
    }
}

impl PartialEq for Volume {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Volume {}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume")
            .field("name", &self.0.view.name)
            .field("kind", &self.0.kind)
            .field("condition", &self.0.condition)
            .finish_non_exhaustive()
    }
}
