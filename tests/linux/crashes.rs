//! Each side recovers the other's crash: Linux's power cut, and our `kill -9`.
//!
//! Neither kind of crash loses a write that was issued. So the member writes that the log vouches
//! for are torn afterwards, and a recovery that does nothing fails.

use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::{env, io};

use raidkit::array::{Array, Assemble, BitmapOptions, ErrorKind, JournalMode, Metadata};
use raidkit::layout::{Geometry, Level, Location};

use crate::disk::{Disk, KIB, MIB, SECTOR, paths, without};
use crate::judge::*;
use crate::machine::{Case, Machine, PATCH, PATTERN};
use crate::shape::{CHUNK, Shape, assembly};

const PAGE: u64 = 4 * KIB;
const BITMAP_CHUNK: u64 = 64 * KIB;
/// Keeps bits set until the crash.
const BITMAP_DELAY_SECONDS: u32 = 3600;
/// Tells a copy of this program to be the victim, and of what.
const VICTIM: &str = "RAIDKIT_TEST_VICTIM";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Log {
    Bitmap,
    BitmapFile,
    WriteThrough,
    WriteBack,
    Ppl,
}

/// An array that is filled with the pattern, and crashes after a few patches.
#[derive(Clone)]
struct Crash {
    shape: Shape,
    log: Log,
    members: Vec<Disk>,
    /// The journal, or the bitmap file.
    extra: Option<Disk>,
}

impl Crash {
    fn new(case: &mut Case<'_>, shape: Shape, log: Log) -> Self {
        let extra = match log {
            Log::BitmapFile => Some(case.disk(64 * KIB)),
            Log::WriteThrough | Log::WriteBack => Some(case.disk(16 * MIB)),
            Log::Bitmap | Log::Ppl => None,
        };
        let members = shape.disks(case);
        Self {
            shape,
            log,
            members,
            extra,
        }
    }

    fn has_bitmap(&self) -> bool {
        matches!(self.log, Log::Bitmap | Log::BitmapFile)
    }

    fn has_journal(&self) -> bool {
        matches!(self.log, Log::WriteThrough | Log::WriteBack)
    }

    fn geometry(&self) -> Option<Geometry> {
        let Shape { level, members, .. } = self.shape;
        let layout = raidkit::layout::Layout::default_for(level);
        (level.parity_count() > 0).then(|| Geometry::new(level, layout, members, CHUNK).unwrap())
    }

    /// The second page of the first chunk of three stripes in a row, so that each has its parity
    /// on another member. A partial parity log has only a member's last write.
    fn offsets(&self) -> Vec<u64> {
        let stripe = self.geometry().map_or(CHUNK, |g| g.stripe_data_len());
        (8..11).map(|number| number * stripe + PAGE).collect()
    }

    /// Where the page at `offset` is, and where what must agree with it is.
    fn places(&self, offset: u64) -> (Location, Vec<usize>) {
        if let Some(geometry) = self.geometry() {
            let data = geometry.locate(offset);
            let stripe = geometry.stripe(data.offset / CHUNK);
            return (
                data,
                stripe
                    .p_member()
                    .into_iter()
                    .chain(stripe.q_member())
                    .collect(),
            );
        }
        // Two near copies, of which a resync believes the first.
        let (copy, members) = (offset / CHUNK * 2, self.shape.members as u64);
        let (member, offset) = (
            (copy % members) as usize,
            copy / members * CHUNK + offset % CHUNK,
        );
        (Location { member, offset }, vec![member + 1])
    }

    /// What `mdadm --assemble` is given, less the members in `gone`.
    fn devices(&self, gone: &[usize]) -> Vec<Disk> {
        let journal = self.extra.clone().filter(|_| self.has_journal());
        without(&self.members, gone)
            .into_iter()
            .chain(journal)
            .collect()
    }

    fn tear_writes(&self, data_offset: u64) {
        let mut cached = 0;
        for offset in self.offsets() {
            let (data, others) = self.places(offset);
            let at = data_offset + data.offset;
            if self.members[data.member].bytes(at, PAGE) != *PATCH {
                cached += 1;
                continue;
            }
            let torn = others
                .into_iter()
                .chain(self.has_journal().then_some(data.member));
            torn.for_each(|member| self.members[member].spoil(at, PAGE));
        }
        assert_eq!(
            cached > 0,
            self.log == Log::WriteBack,
            "{cached} writes are only in the log"
        );
    }

    /// With a bitmap, makes a mismatch in the last page, which only a full resync would mend.
    /// A mirror may read either copy, so that page is cut off `content`. Returns the sectors.
    fn spoil_outside_bitmap(&self, data_offset: u64, content: &mut Vec<u8>) -> u64 {
        if !self.has_bitmap() {
            return 0;
        }
        content.truncate(content.len() - PAGE as usize);
        let (data, others) = self.places(content.len() as u64);
        self.members[others[0]].spoil(data_offset + data.offset, PAGE);
        PAGE / SECTOR
    }

    /// A partial parity log does not cover the page that was being written to a lost member.
    fn undefined(&self, gone: usize) -> Vec<Range<u64>> {
        let lost = |&offset: &u64| self.log == Log::Ppl && self.places(offset).0.member == gone;
        self.offsets()
            .into_iter()
            .filter(lost)
            .map(|at| at..at + PAGE)
            .collect()
    }

    /// On copies, so that the crash can be recovered many times.
    fn assembly(&self, gone: &[usize]) -> Assemble {
        let plan = assembly(
            &self
                .devices(gone)
                .iter()
                .map(Disk::copy)
                .collect::<Vec<_>>(),
        );
        match (&self.extra, self.log) {
            (Some(file), Log::BitmapFile) => plan.bitmap_device(file.copy()),
            _ => plan,
        }
    }
}

fn assert_holds_except(array: &Array, content: &[u8], undefined: &[Range<u64>], what: &str) {
    let mut found = content.to_vec();
    for (page, at) in found
        .chunks_mut(PAGE as usize)
        .zip((0..).step_by(PAGE as usize))
    {
        if !undefined.iter().any(|range| range.contains(&at)) {
            let read = array.read(page, at);
            read.unwrap_or_else(|error| panic!("{what}: {error}"));
        }
    }
    assert_same(&found, content, what);
}

fn cut_linux_off(case: &mut Case<'_>, crash: &Crash) {
    let extra = crash.extra.as_ref().map(Disk::path).unwrap_or_default();
    let bitmap = format!(
        "--bitmap-chunk={} --delay={BITMAP_DELAY_SECONDS}",
        BITMAP_CHUNK / KIB
    );
    let (creation, reassembly) = match crash.log {
        Log::Bitmap => (format!("--bitmap=internal {bitmap}"), ""),
        Log::BitmapFile => {
            let scratch = case.disk(MIB).path();
            case.guest(format!("mount_scratch {scratch}"));
            (
                format!("--bitmap=$scratch/bitmap {bitmap}"),
                "--bitmap=$scratch/bitmap",
            )
        }
        Log::WriteThrough | Log::WriteBack => (format!("--write-journal={extra}"), ""),
        Log::Ppl => ("--consistency-policy=ppl".into(), ""),
    };
    crash.shape.fill_in_linux(case, &creation, &crash.members);
    // Stopping empties the log.
    let devices = paths(&crash.devices(&[]));
    case.guest(format!(
        "stop\nassemble {reassembly} {devices}\nstay_dirty\ndescribe\nshow rd0/offset"
    ));
    if crash.log == Log::WriteBack {
        case.guest("set_attribute journal_mode write-back");
    }
    for offset in crash.offsets() {
        case.before_power_cut(format!("patch {offset}"));
    }
    if crash.log == Log::BitmapFile {
        case.before_power_cut(format!("copy /mnt/${{md##*/}}/bitmap {extra}"));
    }
}

fn we_recover(case: &mut Case<'_>, shape: Shape, log: Log) {
    let crash = Crash::new(case, shape, log);
    cut_linux_off(case, &crash);
    case.afterwards(move |report| {
        let mut content = patched_pattern(report.number("bytes"), &crash.offsets());
        let data_offset = report.number("rd0/offset") * SECTOR;
        if crash.has_bitmap() {
            (0..shape.members).for_each(|gone| we_force(&crash, gone, &content));
        }
        crash.tear_writes(data_offset);
        for read_only in [true, false].into_iter().filter(|_| !crash.has_bitmap()) {
            for gone in 0..shape.members {
                let what = format!("without {gone}, read-only {read_only}");
                let array = crash.assembly(&[gone]).read_only(read_only).start();
                let array = array.unwrap_or_else(|error| panic!("{what}: {error}"));
                assert_holds_except(&array, &content, &crash.undefined(gone), &what);
            }
        }
        let array = crash.assembly(&[]).read_only(true).start().unwrap();
        assert_holds(&array, &content, "read-only");

        let untouched = crash.spoil_outside_bitmap(data_offset, &mut content);
        let array = crash.assembly(&[]).start().unwrap();
        assert_described(&array, report);
        let status = array.status().unwrap();
        assert_eq!(
            status.resync_offset.is_some(),
            crash.has_bitmap(),
            "a resync is needed"
        );
        array.wait().unwrap();
        assert_holds(&array, &content, "recovered");
        assert_mended(mismatch_sectors(&array), untouched);
    });
}

/// Mirrors count mismatches in units of up to 64 KiB.
fn assert_mended(mismatch_sectors: u64, untouched: u64) {
    let expected = untouched..=untouched * 16;
    assert!(
        expected.contains(&mismatch_sectors),
        "mismatch_cnt is {mismatch_sectors}"
    );
}

/// A bitmap does not close the write hole, but it tells where the hole may be.
fn we_force(crash: &Crash, gone: usize, content: &[u8]) {
    let plan = crash.assembly(&[gone]);
    if crash.shape.level != Level::Raid5 {
        return assert_holds(&plan.force(true).start().unwrap(), content, "degraded");
    }
    assert_eq!(
        plan.clone().start().unwrap_err().kind(),
        ErrorKind::NeedsForce
    );
    let array = plan.force(true).start().unwrap();
    assert_holds(&array, content, "forced");
    let at_risk = array.status().unwrap().at_risk;
    let bytes: u64 = at_risk.iter().map(|range| range.end - range.start).sum();
    assert!(
        (1..array.size() / 4).contains(&bytes),
        "at risk: {at_risk:?}"
    );
}

/// Patches the array that `orders` describe, and waits to be killed.
fn be_victim(orders: &str) -> ! {
    let mut plan = Array::assemble();
    let (mut offsets, mut mode) = (Vec::new(), None);
    for (key, value) in orders.lines().filter_map(|line| line.split_once('=')) {
        match key {
            "member" => plan = plan.member(Disk::open(value)),
            "bitmap" => plan = plan.bitmap_device(Disk::open(value)),
            "patch" => offsets.push(value.parse().unwrap()),
            _ => mode = Some(JournalMode::WriteBack),
        }
    }
    let array = plan.start().unwrap();
    array.set_attribute("safe_mode_delay", "0").unwrap();
    mode.into_iter()
        .for_each(|mode| array.set_journal_mode(mode).unwrap());
    for offset in offsets {
        array.write_fua(&PATCH, offset).unwrap();
    }
    println!("{VICTIM} is ready");
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
    panic!("the victim was not killed");
}

fn kill_victim(crash: &Crash) {
    let members = crash
        .devices(&[])
        .into_iter()
        .map(|d| format!("member={}", d.address()));
    let patches = crash.offsets().into_iter().map(|at| format!("patch={at}"));
    let mut orders: Vec<_> = members.chain(patches).collect();
    match (&crash.extra, crash.log) {
        (Some(file), Log::BitmapFile) => orders.push(format!("bitmap={}", file.address())),
        (_, Log::WriteBack) => orders.push("write-back=".into()),
        _ => {}
    }
    let mut victim = Command::new(env::current_exe().unwrap())
        .args([
            "--ignored",
            "--nocapture",
            "each_side_recovers_the_others_crash",
        ])
        .env(VICTIM, orders.join("\n"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.as_mut().unwrap()).lines();
    let is_ready = lines.any(|line| line.unwrap().contains(VICTIM));
    victim.kill().unwrap();
    assert_eq!(
        (is_ready, victim.wait().unwrap().signal()),
        (true, Some(libc::SIGKILL))
    );
}

/// Returns the array's content and data offset.
fn create_and_fill(crash: &Crash) -> (Vec<u8>, u64) {
    let plan = crash.shape.plan(&crash.members).assume_clean(true);
    let bitmap = |options: BitmapOptions| {
        Some(
            options
                .chunk(BITMAP_CHUNK)
                .delay_seconds(BITMAP_DELAY_SECONDS),
        )
    };
    let plan = match (crash.extra.clone(), crash.log) {
        (Some(file), Log::BitmapFile) => plan.bitmap(bitmap(BitmapOptions::device(file))),
        (Some(journal), _) => plan.journal(journal),
        (None, Log::Ppl) => plan.ppl(true),
        (None, _) => plan.bitmap(bitmap(BitmapOptions::internal())),
    };
    let array = plan.start().unwrap();
    array.write(&PATTERN[..array.size() as usize], 0).unwrap();
    let content = patched_pattern(array.size(), &crash.offsets());
    (content, member(&array, &crash.members[0]).data_offset)
}

fn linux_recovers(case: &mut Case<'_>, shape: Shape, log: Log, is_degraded: bool) {
    let crash = Crash::new(case, shape, log);
    let (mut content, data_offset) = create_and_fill(&crash);
    kill_victim(&crash);
    let mut options = String::new();
    if let (Some(file), Log::BitmapFile) = (&crash.extra, log) {
        let (scratch, file) = (case.disk(MIB).path(), file.path());
        case.guest(format!(
            "mount_scratch {scratch}\ncopy {file} $scratch/bitmap"
        ));
        options += "--bitmap=$scratch/bitmap";
    }
    if !(is_degraded && crash.has_bitmap()) {
        crash.tear_writes(data_offset);
    }
    if is_degraded {
        // It has data that only the torn parity, or the log, can give back.
        let gone = crash.places(crash.offsets()[0] + CHUNK).0.member;
        assert_eq!(crash.undefined(gone), []);
        let force = if crash.has_bitmap() { "--force" } else { "" };
        let devices = paths(&crash.devices(&[gone]));
        case.guest(format!(
            "assemble --run {force} {options} {devices}\nis degraded 1"
        ));
        linux_reads(case, &content);
        return case.guest("stop");
    }
    let untouched = crash.spoil_outside_bitmap(data_offset, &mut content);
    let devices = paths(&crash.devices(&[]));
    case.guest(format!(
        "assemble {options} {devices}\nset_attribute array_state active"
    ));
    case.guest("await is resync_start none\nsettle\nshow last_sync_action\nsay first_sync $value");
    linux_reads(case, &content);
    case.guest("scrub\nstop");
    case.afterwards(move |report| {
        let has_resynced = report.text("first_sync") == "resync";
        assert_eq!(has_resynced, crash.has_bitmap(), "Linux resynced");
        assert_mended(report.number("mismatch_cnt"), untouched);
    });
}

#[test]
#[ignore = "boots Linux"]
fn each_side_recovers_the_others_crash() {
    if let Ok(orders) = env::var(VICTIM) {
        be_victim(&orders);
    }
    let mut machine = Machine::new();
    let (raid5, raid6) = (Shape::new(Level::Raid5, 4), Shape::new(Level::Raid6, 5));
    let crashes = [
        (raid5, Log::Bitmap),
        (
            Shape::new(Level::Raid1, 2).metadata(Metadata::V0_90),
            Log::Bitmap,
        ),
        (
            Shape::new(Level::Raid10, 4).metadata(Metadata::V1_0),
            Log::Bitmap,
        ),
        (raid5.metadata(Metadata::V0_90), Log::BitmapFile),
        (raid5, Log::WriteThrough),
        (raid6.metadata(Metadata::V1_0), Log::WriteThrough),
        (raid5.metadata(Metadata::V1_1), Log::WriteBack),
        (raid6, Log::WriteBack),
        (raid5.room(3 * MIB / 2), Log::Ppl),
        (raid5.room(3 * MIB / 2).metadata(Metadata::V1_0), Log::Ppl),
    ];
    for (shape, log) in crashes {
        machine.case(format!("Linux recovers {log:?} of {shape}"), |case| {
            linux_recovers(case, shape, log, false)
        });
        if shape.level.parity_count() > 0 {
            machine.case(
                format!("Linux recovers {log:?} of degraded {shape}"),
                |case| linux_recovers(case, shape, log, true),
            );
        }
    }
    for (shape, log) in crashes {
        machine.case(format!("we recover {log:?} of {shape}"), |case| {
            we_recover(case, shape, log)
        });
    }
    machine.run();
}
