//! Finding what to examine as a survey does: in partitions, on other arrays, and by mapfiles.

use std::io;
use std::path::PathBuf;

use raidkit::array::Examination;
use raidkit::device::Device;
use raidkit::rescue::{Condition, Scan, Volume, VolumeKind};

use crate::failure::Result;
use crate::files::Need;
use crate::{console, member};

/// A device to report on.
pub struct Subject {
    pub path: PathBuf,
    /// What the survey made of it.
    volume: Option<Volume>,
}

impl Subject {
    fn of(volume: &Volume) -> Self {
        let (path, volume) = (volume.name().into(), Some(volume.clone()));
        Self { path, volume }
    }

    /// What was never read from a disk gives an error, and not zeros.
    pub fn open(&self) -> io::Result<Box<dyn Device>> {
        match &self.volume {
            Some(it) if !it.parents().is_empty() || it.condition() == Condition::Damaged => {
                Ok(Box::new(it.forced()))
            }
            _ => member::open(&self.path, Need::Read, None),
        }
    }

    /// The superblock that the survey believes.
    pub fn membership(&self) -> Option<&Examination> {
        self.volume.as_ref()?.membership()
    }
}

/// `paths`, with each disk that has members in its partitions replaced by those, and then the
/// members that lie on arrays. Mere candidates, which `--scan` brings, are taken as they are.
pub fn subjects(
    paths: &[PathBuf],
    mapfiles: Vec<(PathBuf, PathBuf)>,
    are_candidates: bool,
) -> Result<Vec<Subject>> {
    let looks_inside = !are_candidates || !mapfiles.is_empty();
    let mut scan = Scan::new().paths(paths.iter().filter(|_| looks_inside));
    for (member, mapfile) in mapfiles {
        scan = scan.mapfile(member, mapfile);
    }
    let survey = scan.run()?;
    let is_inner_member = |it: &&Volume| it.membership().is_some() && it.kind() != VolumeKind::Disk;
    let mut members: Vec<_> = survey.volumes().iter().filter(is_inner_member).collect();
    let mut subjects = Vec::new();
    for path in paths {
        let is_it =
            |it: &&Volume| it.kind() == VolumeKind::Disk && it.name() == path.to_string_lossy();
        let disk = survey.volumes().iter().find(is_it);
        let is_inside =
            |it: &mut &Volume| it.kind() == VolumeKind::Partition && it.parents().first() == disk;
        let count = subjects.len();
        subjects.extend(members.extract_if(.., is_inside).map(Subject::of));
        if subjects.len() == count {
            let (path, volume) = (path.clone(), disk.cloned());
            subjects.push(Subject { path, volume });
        }
        let damaged = disk.filter(|it| it.condition() == Condition::Damaged);
        for note in damaged.into_iter().flat_map(Volume::notes) {
            console::warn(format_args!("{}: {note}", path.display()));
        }
    }
    subjects.extend(members.into_iter().map(Subject::of));
    Ok(subjects)
}
