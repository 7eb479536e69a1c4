//! An array whose every read and write is held against the model, and so is what a cut leaves.

use std::io::Write;
use std::ops::Range;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use raidkit::array::*;
use raidkit::layout::Level;

use crate::disk::Disk;
use crate::ledger::Ledger;
use crate::machine::{Machine, Port, Scene};
use crate::pages::{PAGE, SECTOR};

pub const CHUNK: usize = 2 * PAGE;
/// Room for a partial parity log, and for a reshape to move the data.
const DATA_OFFSET: usize = (1 << 20) + 16 * PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    Resync,
    Bitmap,
    BitmapFile,
    Ppl,
    WriteThrough,
    WriteBack,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub level: Level,
    pub members: usize,
    pub guard: Guard,
    /// On each member.
    pub chunks: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Fua,
    Zeros,
}

pub struct Rig {
    pub shape: Shape,
    pub machine: Machine,
    pub array: Array,
}

/// Ends the process if `work` hangs, as a stuck thread cannot be joined.
pub fn without_deadlock(work: impl FnOnce()) {
    let (_done, finished) = channel::<()>();
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    std::thread::spawn(move || {
        if finished.recv_timeout(Duration::from_secs(600)) == Err(RecvTimeoutError::Timeout) {
            // The test harness would capture `eprintln!`, and lose it in the abort.
            let _ = writeln!(std::io::stderr(), "{name}: deadlock");
            std::process::abort();
        }
    });
    work();
}

/// Says what was being tried, if that ends in a panic.
pub struct Context(pub String);

impl Drop for Context {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in {}", self.0);
        }
    }
}

impl Shape {
    fn member_disk(&self) -> Disk {
        Disk::new(DATA_OFFSET + self.chunks * CHUNK)
    }

    fn has_log(&self) -> bool {
        use Guard::{Ppl, WriteBack, WriteThrough};
        matches!(self.guard, Ppl | WriteThrough | WriteBack)
    }

    fn assemble(&self, machine: &Machine, force: bool) -> Result<Array, Error> {
        let disks = machine.state().now.disks.clone();
        let offered = (0..disks.len()).filter(|&disk| disks[disk].is_offered);
        let mut plan = Array::assemble().members(offered.map(|disk| machine.port(disk)));
        if self.guard == Guard::BitmapFile {
            plan = plan.bitmap_device(machine.port(self.members));
        }
        let runtime = Runtime::manual(ManualClock::default());
        plan.runtime(runtime).force(force).start()
    }

    /// Starts the array from disks that have lost their power. Returns how many sectors it compared.
    pub fn check_cut(&self, scene: Scene) -> usize {
        let machine = Machine::new(scene.disks, 0);
        let array = match self.assemble(&machine, false) {
            Err(error) if error.kind() == ErrorKind::NeedsForce => {
                assert!(scene.is_degraded && !self.has_log(), "{error}");
                self.assemble(&machine, true).unwrap()
            }
            array => array.unwrap(),
        };
        let at_risk = array.status().unwrap().at_risk;
        assert!(scene.is_degraded || at_risk.is_empty());
        let is_vouched_for = |&(sector, _): &(usize, &[u8])| {
            let at = (sector * SECTOR) as u64;
            !at_risk.iter().any(|range| range.contains(&at))
        };
        let mut bytes = vec![0; scene.ledger.sectors() * SECTOR];
        array.read(&mut bytes, 0).unwrap();
        let sectors = bytes.chunks(SECTOR).enumerate().filter(is_vouched_for);
        let compared = sectors.map(|(sector, bytes)| scene.ledger.check_after_cut(sector, bytes));
        let compared = compared.count();
        array.wait().unwrap();
        check_redundancy(&array);
        compared
    }
}

pub fn check_redundancy(array: &Array) {
    array.start_sync(SyncAction::Check).unwrap();
    array.wait().unwrap();
    let mismatches = array.status().unwrap().mismatch_sectors;
    assert_eq!(mismatches, 0, "parity or copies disagree");
}

impl Rig {
    /// Every sector has been written and flushed.
    pub fn new(shape: Shape, runtime: Runtime, seed: u64) -> Self {
        let machine = Machine::new(vec![shape.member_disk(); shape.members], seed);
        let mut plan = Array::create(shape.level)
            .members((0..shape.members).map(|disk| machine.port(disk)))
            .data_offset(DATA_OFFSET as u64)
            .component_size((shape.chunks * CHUNK) as u64)
            .assume_clean(true)
            .bitmap(None)
            .runtime(runtime);
        if shape.level != Level::Raid1 {
            plan = plan.chunk(CHUNK as u64);
        }
        let bitmap = |place: BitmapOptions| Some(place.chunk(CHUNK as u64).delay_seconds(1));
        plan = match shape.guard {
            Guard::Resync => plan,
            Guard::Bitmap => plan.bitmap(bitmap(BitmapOptions::internal())),
            Guard::BitmapFile => {
                let mut file = Disk::new(PAGE);
                file.is_offered = false;
                plan.bitmap(bitmap(BitmapOptions::device(machine.plug(file))))
            }
            Guard::Ppl => plan.ppl(true),
            _ => plan.journal(machine.plug(Disk::new((1 << 20) + 128 * PAGE))),
        };
        let array = plan.start().unwrap();
        if shape.guard == Guard::WriteBack {
            array.set_journal_mode(JournalMode::WriteBack).unwrap();
        }
        let sectors = array.size() as usize / SECTOR;
        machine.state().now.ledger = Ledger::new(sectors);
        let rig = Self {
            shape,
            machine,
            array,
        };
        rig.write(0..sectors, Kind::Plain);
        rig.flush();
        rig
    }

    pub fn sectors(&self) -> usize {
        self.machine.state().now.ledger.sectors()
    }

    pub fn new_disk(&self) -> Port {
        self.machine.plug(self.shape.member_disk())
    }

    /// Does nothing if another thread is writing some of those sectors.
    pub fn write(&self, sectors: Range<usize>, kind: Kind) {
        let ledger = |state: &mut Scene| state.ledger.begin(sectors.clone(), kind == Kind::Zeros);
        let Some(bytes) = ledger(&mut self.machine.state().now) else {
            return;
        };
        let (offset, len) = (sectors.start * SECTOR, sectors.len() * SECTOR);
        let outcome = match kind {
            Kind::Plain => self.array.write(&bytes, offset as u64),
            Kind::Fua => self.array.write_fua(&bytes, offset as u64),
            Kind::Zeros => self.array.write_zeroes(offset as u64, len as u64, true),
        };
        outcome.unwrap();
        let ledger = &mut self.machine.state().now.ledger;
        ledger.end(sectors, kind == Kind::Fua);
    }

    pub fn flush(&self) {
        let before = self.machine.state().now.ledger.clone();
        self.array.flush().unwrap();
        self.machine.state().now.ledger.flushed(&before);
    }

    pub fn read(&self, sectors: Range<usize>) {
        let before = self.machine.state().now.ledger.clone();
        let mut bytes = vec![0xdd; sectors.len() * SECTOR];
        let offset = (sectors.start * SECTOR) as u64;
        self.array.read(&mut bytes, offset).unwrap();
        let after = self.machine.state().now.ledger.clone();
        for (sector, bytes) in sectors.zip(bytes.chunks(SECTOR)) {
            after.check_read(&before, sector, bytes);
        }
    }

    /// Returns the member that it failed.
    pub fn fail(&self, slot: usize) -> MemberId {
        self.machine.state().now.is_degraded = true;
        let member = self.array.member_in_slot(slot).unwrap();
        self.array.fail(member).unwrap();
        member
    }
}
