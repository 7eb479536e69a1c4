//! The options of a copy, and what is checked before it starts.

use std::fs::{self, File};
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::ledger::Ledger;
use super::map::Map;
use super::recheck::{ADVICE, recheck};
use super::record::Record;
use super::report::CopyReport;
use super::target::{Reserved, check_is_no_input};
use super::transfer::Transfer;
use super::writer::Writer;
use crate::array::{Error, ErrorKind};
use crate::members::Result;
use crate::rescue::files::{cannot, is_same, would_be_same_file};
use crate::rescue::progress::{Observer, Progress};
use crate::rescue::volume::{Condition, Volume};

/// The plan for a copy of a volume.
///
/// Until a copy to the file `PATH` is whole, that file is too short and `PATH.resume` stands beside
/// it. For any other target, that record stands beside the [map](Self::map_out), if there is one.
#[derive(Debug)]
#[must_use]
pub struct CopyOut<'a> {
    volume: &'a Volume,
    force: bool,
    verify: bool,
    resume: bool,
    map_out: Option<PathBuf>,
    observer: Observer<'a>,
}

/// Whether `path`, such as /dev/stdout, is in a folder that is not for files.
fn is_special(path: &Path) -> bool {
    path.starts_with("/proc") || (path.starts_with("/dev") && !path.starts_with("/dev/shm"))
}

impl<'a> CopyOut<'a> {
    /// Plans a copy of `volume` that stops at the first byte that is lost or at risk.
    pub fn new(volume: &'a Volume) -> Self {
        Self {
            volume,
            force: false,
            verify: false,
            resume: false,
            map_out: None,
            observer: Observer::default(),
        }
    }

    /// Goes on past what is lost or at risk, and lists it in the report.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Reads every member, and checks parity and copies. A RAID6 corrects one wrong member in the
    /// copy. Without this, only some samples are checked.
    pub fn verify(mut self, verify: bool) -> Self {
        self.verify = verify;
        self
    }

    /// Goes on from where an earlier copy to the same path stopped. With no record of one, it
    /// starts at the beginning.
    ///
    /// What was copied is first compared with the volume, and a difference is an error. Samples
    /// are enough if superblocks, or the times of image files, show that nothing has been written
    /// since. Otherwise, as for a RAID0 on block devices, all of it is read again.
    pub fn resume(mut self, resume: bool) -> Self {
        self.resume = resume;
        self
    }

    /// Writes a ddrescue mapfile of the copy: `+` is right, `-` is lost, `/` is at risk, `*` failed
    /// verification, and `?` was not copied.
    pub fn map_out(mut self, path: impl Into<PathBuf>) -> Self {
        self.map_out = Some(path.into());
        self
    }

    /// Calls `observe` after every few MiB. If it breaks, the copy fails as
    /// [`Interrupted`](ErrorKind::Interrupted), and can be resumed.
    pub fn progress(mut self, observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    /// Copies to the file or block device at `path`, and makes the copy durable. A new file is
    /// sparse, and readable by its owner only.
    ///
    /// # Errors
    ///
    /// [`WouldOverwrite`](ErrorKind::WouldOverwrite) for a target that may be part of an array.
    /// A copy that stops early says where in its error's [`range`](Error::range). Its
    /// [`remedy`](Error::remedy) is then [`Force`](crate::array::Remedy::Force) if data is lost or at risk, and
    /// else [`Resume`](crate::array::Remedy::Resume) if it can be resumed.
    pub fn to_path(mut self, path: impl AsRef<Path>) -> Result<CopyReport, Error> {
        let (path, size) = (path.as_ref(), self.volume.0.view.size);
        let place = Reserved::at(path, self.volume)?;
        let beside = place.is_file().then_some(path).or(self.map_out.as_deref());
        let record_path = beside.filter(|it| !is_special(it));
        let record_path = record_path.map(Record::path_for);
        let earlier = self.earlier_copy(record_path.as_deref(), &place)?;
        if earlier.is_none() {
            place.check_is_expendable(self.volume, size)?;
        }
        self.check_volume()?;
        // Taken before any byte is read, so that a write from then on changes it.
        let stamp = self.volume.stamp();
        if let Some((record, copy)) = earlier.as_ref().zip(place.existing.as_ref()) {
            recheck(self.volume, copy, record, &mut self.observer)?;
        }
        let map = self.reserve_map(path)?;
        let record = match (earlier, record_path) {
            (None, Some(path)) => self.new_record(&path)?,
            (earlier, _) => earlier,
        };
        let offset = record.as_ref().map_or(0, |record| record.copied);
        let target = Writer::of_path(place.open(offset)?, path);
        let mut ledger = self.ledger(map.as_ref(), record)?;
        ledger.begin(stamp)?;
        drop(map);
        self.run(target, ledger)
    }

    /// Copies to a file that is open already, such as a pipe, from where that stands. Errors call
    /// it `name`. Such a copy cannot be resumed.
    pub fn to_stream(self, file: File, name: &str) -> Result<CopyReport, Error> {
        if self.resume {
            let error = ErrorKind::InvalidArgument.because("a copy to a stream cannot be resumed");
            return Err(error.on(name));
        }
        let found = file.metadata();
        let found = found.map_err(|cause| Error::io(name, "use it", cause))?;
        check_is_no_input(self.volume, &found, name)?;
        let map = self.map_out.as_deref();
        if map.is_some_and(|map| fs::metadata(map).is_ok_and(|map| is_same(&map, &found))) {
            return Err(map_is_target(name));
        }
        self.check_volume()?;
        let ledger = self.ledger(self.reserve_map(Path::new(""))?.as_ref(), None)?;
        self.run(Writer::of_stream(file, name.to_owned()), ledger)
    }

    fn check_volume(&self) -> Result<()> {
        match self.volume.condition() {
            Condition::NeedsForce if self.force => Ok(()),
            _ => self.volume.check(),
        }
    }

    /// What tells this volume, as it is now, from any other.
    fn subject(&self) -> String {
        format!(
            "{} {:08x}",
            self.volume.0.view.size, self.volume.0.fingerprint
        )
    }

    fn earlier_copy(&self, record: Option<&Path>, place: &Reserved<'_>) -> Result<Option<Record>> {
        let path = match (self.resume, record) {
            (false, _) => return Ok(None),
            (true, Some(path)) => path,
            (true, None) => {
                return Err(ErrorKind::InvalidArgument
                    .because("a copy to a device can be resumed only if it is given a map file"));
            }
        };
        let earlier = Record::reopen(path.to_owned(), &self.subject(), self.volume.0.view.size);
        let earlier = earlier.map_err(|cause| cannot("resume from it", path)(cause).and(ADVICE))?;
        let earlier = earlier.filter(|record| place.holds(record.copied));
        if earlier.is_none() {
            log::warn!("there is no earlier copy to resume, so this one starts at the beginning");
        }
        Ok(earlier)
    }

    /// `None` in a folder that takes no new files: the copy's size still says that it is not whole.
    fn new_record(&self, path: &Path) -> Result<Option<Record>> {
        match Record::begin(path.to_owned(), &self.subject()) {
            Ok(record) => Ok(Some(record)),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists && !path.exists() => {
                let name = path.display();
                log::warn!("{name}: cannot create it, so this copy cannot be resumed: {cause}");
                Ok(None)
            }
            Err(cause) => Err(cannot("create it", path)(cause)),
        }
    }

    fn reserve_map(&self, target: &Path) -> Result<Option<Reserved<'_>>> {
        let Some(path) = &self.map_out else {
            return Ok(None);
        };
        if [target, &Record::path_for(target)]
            .iter()
            .any(|it| would_be_same_file(it, path))
        {
            return Err(map_is_target(&path.to_string_lossy()));
        }
        let map = Reserved::at(path, self.volume)?;
        map.check_is_expendable(self.volume, 0).map(|()| Some(map))
    }

    fn ledger(&self, map: Option<&Reserved<'_>>, record: Option<Record>) -> Result<Ledger> {
        let begin = |(map, path): (&Reserved<'_>, &PathBuf)| {
            let map = Map::begin(map.open(0)?).map_err(cannot("write to it", path))?;
            Ok::<_, Error>((map, path.clone()))
        };
        Ok(Ledger {
            report: CopyReport {
                size: self.volume.0.view.size,
                ..CopyReport::default()
            },
            copied: 0,
            map: map.zip(self.map_out.as_ref()).map(begin).transpose()?,
            record,
        })
    }

    fn run(self, target: Writer, ledger: Ledger) -> Result<CopyReport> {
        let transfer = Transfer {
            volume: self.volume,
            force: self.force,
            verify: self.verify,
            observer: self.observer,
            target,
            ledger,
            can_checkpoint: true,
        };
        transfer.run()
    }
}

fn map_is_target(name: &str) -> Error {
    let reason = "cannot hold both the copy and its map";
    ErrorKind::InvalidArgument.because(reason).on(name)
}
