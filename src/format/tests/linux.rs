//! Real mdadm and the real md driver as judges, through `scripts/linux-md`.

use std::ffi::OsStr;
use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::*;
use crate::format::signature::{Signature, identify};
use crate::format::{BadBlocks, GIB, PAGE, SECTOR};

fn linux_md(arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-md");
    let output = Command::new(script).args(arguments).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{stdout}{stderr}");
    stdout.into_owned()
}

/// Sparse images, and a script that copies pages of them to image 0 for later study.
struct Machine {
    folder: TempDir,
    sizes: Vec<u64>,
    script: String,
    saved_pages: u64,
}

impl Machine {
    /// The images of `sizes` are numbered from 1, and are `/dev/vdb` onwards.
    fn new(sizes: &[u64]) -> Self {
        let machine = Self {
            folder: tempfile::tempdir().unwrap(),
            sizes: [&[4 * MIB], sizes].concat(),
            script: "create() { mdadm --create /dev/md0 --run --force \"$@\"; }\n".into(),
            saved_pages: 0,
        };
        for (image, &size) in machine.sizes.iter().enumerate() {
            let file = File::create(machine.path(image)).unwrap();
            file.set_len(size).unwrap();
        }
        machine
    }

    fn path(&self, image: usize) -> PathBuf {
        self.folder.path().join(format!("{image}.img"))
    }

    fn open(&self, image: usize) -> File {
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .open(self.path(image))
            .unwrap()
    }

    fn device(image: usize) -> String {
        format!("/dev/vd{}", char::from(b'a' + image as u8))
    }

    fn add(&mut self, line: &str) {
        writeln!(self.script, "{line}").unwrap();
    }

    fn save_page(&mut self, image: usize, offset: u64) -> u64 {
        let (device, skip, page) = (Self::device(image), offset / PAGE, self.saved_pages);
        self.add(&format!(
            "dd if={device} iflag=direct of=/dev/vda bs=4k count=1 skip={skip} seek={page} status=none"
        ));
        self.saved_pages += 1;
        page
    }

    fn save(&mut self, metadata: Metadata, image: usize) -> Saved {
        let offset = metadata.superblock_offset(self.sizes[image]).unwrap();
        Saved(metadata, offset, self.save_page(image, offset))
    }

    fn boot(&self) -> String {
        let script = self.folder.path().join("script");
        fs::write(&script, &self.script).unwrap();
        let images = (0..self.sizes.len()).map(|image| self.path(image));
        linux_md(
            ["--timeout".into(), "900".into(), script]
                .into_iter()
                .chain(images),
        )
    }

    fn page(&self, page: u64) -> Block {
        let mut block = [0; SUPERBLOCK_BYTES];
        self.open(0).read_exact_at(&mut block, page * PAGE).unwrap();
        block
    }

    /// Parses a saved superblock, and checks that it encodes to the same bytes.
    fn load(&self, Saved(metadata, offset, page): Saved) -> Superblock {
        let block = self.page(page);
        let sb = Superblock::parse(metadata, &block, offset)
            .unwrap_or_else(|error| panic!("{metadata} in page {page}: {error}"));
        assert!(block.starts_with(&sb.encode()), "{sb:?}");
        sb
    }
}

/// A version, its superblock's offset, and the page of image 0 that holds a copy.
#[derive(Clone, Copy)]
struct Saved(Metadata, u64, u64);

/// One line of a report, such as `Events : 7`, without its label.
fn reported<'a>(report: &'a str, label: &str) -> &'a str {
    let mut lines = report.lines().filter_map(|line| line.split_once(" : "));
    let line = lines.find(|(name, _)| name.trim().ends_with(label));
    line.unwrap_or_else(|| panic!("no {label} in {report}"))
        .1
        .trim()
}

#[test]
#[ignore = "boots Linux"]
fn linux_mdadm_places_members_as_we_do() {
    const UUID: &str = "01234567:89abcdef:fedcba98:76543210";
    let sizes = [
        5 * MIB + 1536,
        3 * GIB,
        9 * GIB,
        300 * GIB + 512,
        10240 * GIB,
    ];
    let default = Placement::default();
    let shapes = [
        ("-l1 -bnone", default),
        ("-l5 -bnone -c1024", default),
        (
            "-l5 -binternal --bitmap-chunk=1G",
            Placement {
                bitmap_bytes: 1600,
                ..default
            },
        ),
        (
            "-l5 --consistency-policy=ppl",
            Placement {
                ppl: true,
                ..default
            },
        ),
        (
            "-l5 -bnone -z1M",
            Placement {
                component_size: Some(MIB),
                ..default
            },
        ),
        (
            "-l1 -bnone --data-offset=100K",
            Placement {
                data_offset: Some(100 * KIB),
                ..default
            },
        ),
        ("-l0", default),
    ];
    let mut machine = Machine::new(&sizes);
    let mut cases = Vec::new();
    for (size, image) in sizes.into_iter().zip(1..) {
        for metadata in Metadata::ALL {
            for (options, wish) in shapes {
                let is_old = metadata == Metadata::V0_90;
                // mdadm 4.2 cannot create a 0.90 RAID0, and with an offset it lets a 1.0
                // member's data run over its superblock.
                if (is_old && (wish.ppl || size > 4096 * GIB || options == "-l0"))
                    || (metadata.is_at_end() && wish.data_offset.is_some())
                {
                    continue;
                }
                let device = Machine::device(image);
                let members = match options {
                    "-l0" => format!("-n1 {device}"),
                    _ => format!("-n2 {device} missing"),
                };
                machine.add(&format!("create -e{metadata} -u{UUID} {options} {members}"));
                machine.add("mdadm --stop --quiet /dev/md0");
                cases.push((machine.save(metadata, image), size, options, wish));
            }
        }
    }
    machine.boot();

    let layout = |sb: &Superblock| {
        let ppl = sb.ppl.map(|ppl| (ppl.offset, ppl.size));
        let offsets = (sb.super_offset, sb.data_offset, sb.bitmap_offset);
        (offsets, sb.data_size, sb.bad_block_log, ppl, sb.roles.len())
    };
    for (saved, size, options, wish) in cases {
        let theirs = machine.load(saved);
        assert_eq!(theirs.uuid.to_string(), UUID);
        let (metadata, disks) = (theirs.metadata, theirs.raid_disks);
        let mut ours = Superblock::new(metadata, theirs.level, theirs.layout, theirs.chunk, disks);
        ours.place(size, &wish).unwrap();
        if wish.bitmap_bytes > 0 {
            ours.bitmap_offset = ours.bitmap_area().map(|(offset, _)| offset);
        }
        let case = format!("{metadata} {options} on {size} bytes");
        assert_eq!(layout(&ours), layout(&theirs), "{case}");
    }
}

#[test]
#[ignore = "boots Linux"]
fn linux_states_are_read_and_kept() {
    const AWAIT_PROGRESS: &str = "until grep -q '% ([1-9]' /proc/mdstat; do usleep 50000; done";
    const STOP: &str = "mdadm --stop --quiet /dev/md0";
    let mut machine = Machine::new(&[DEVICE_SIZE; 5]);
    machine
        .add("cd /proc/sys/dev/raid; echo 200 >speed_limit_min; echo 200 >speed_limit_max; cd /");
    let three = "-l5 -c64 -n3 /dev/vd[b-d] --assume-clean";
    let mut saved = Vec::new();
    for metadata in [Metadata::V0_90, Metadata::V1_0, Metadata::V1_2] {
        machine.add(&format!("create -e{metadata} {three} -x1 /dev/vde"));
        let spare = machine.save(metadata, 4);
        machine.add("mdadm --quiet /dev/md0 --fail /dev/vdc");
        machine.add(AWAIT_PROGRESS);
        machine.add(STOP);
        saved.push([spare, machine.save(metadata, 1), machine.save(metadata, 4)]);
    }
    let reshapes = [Metadata::V0_90, Metadata::V1_2].map(|metadata| {
        machine.add(&format!("create -e{metadata} {three} -x1 /dev/vde"));
        machine.add("echo 4 >/sys/block/md0/md/raid_disks");
        machine.add("echo reshape >/sys/block/md0/md/sync_action");
        machine.add(AWAIT_PROGRESS);
        machine.add(STOP);
        machine.save(metadata, 4)
    });
    machine.add(&format!("create {three} --write-journal /dev/vdf; {STOP}"));
    let journal = machine.save(Metadata::V1_2, 5);
    machine.add("create -l1 -n2 /dev/vdb --write-mostly --failfast /dev/vdc --assume-clean");
    machine.add("echo 4000 600 >/sys/block/md0/md/dev-vdc/bad_blocks");
    machine.add("echo 3000 8 >/sys/block/md0/md/dev-vdc/bad_blocks");
    // A write makes Linux store the superblock, and the log with it.
    machine.add(&format!(
        "dd if=/dev/zero of=/dev/md0 count=8 conv=fsync; {STOP}"
    ));
    let mirror = machine.save(Metadata::V1_2, 2);
    let log = machine.save_page(2, 3 * PAGE);
    machine.add("mdadm --zero-superblock /dev/vd[d-f]; create -e ddf -n1 /dev/vdd");
    machine.add(&format!(
        "{STOP}; IMSM_NO_PLATFORM=1 IMSM_DEVNAME_AS_SERIAL=1 create -e imsm -n1 /dev/vde"
    ));
    machine.add("mke2fs /dev/vdf; mkswap /dev/vdb; mkdosfs /dev/vdc");
    machine.boot();

    for states in saved {
        let [spare, survivor, rebuilding] = states.map(|saved| machine.load(saved));
        assert_eq!((spare.role(), spare.resync_offset), (Role::Spare, None));
        assert_eq!(
            (survivor.role(), survivor.roles[1]),
            (Role::Slot(0), Role::Faulty)
        );
        let recorded = rebuilding.metadata.records_recovery();
        assert_eq!(rebuilding.role() == Role::Slot(1), recorded);
        assert_eq!(rebuilding.recovery_offset.is_some(), recorded);
    }
    for added in reshapes.map(|saved| machine.load(saved)) {
        let reshape = added.reshape.unwrap();
        assert_eq!((added.old_raid_disks(), added.raid_disks), (3, 4));
        assert_eq!((reshape.new_chunk, reshape.backwards), (CHUNK, false));
        assert_eq!(added.role(), Role::Slot(3));
    }
    assert_eq!(machine.load(journal).role(), Role::Journal);
    let mirror = machine.load(mirror);
    assert!(mirror.write_mostly && mirror.fail_fast && mirror.has_bad_blocks);
    let bad = BadBlocks::parse(&machine.page(log), &mirror.bad_block_log.unwrap()).unwrap();
    assert!(
        bad.iter()
            .eq([3000 * SECTOR..3008 * SECTOR, 4000 * SECTOR..4600 * SECTOR])
    );
    let found = [1, 2, 3, 4, 5].map(|image| {
        let file = machine.open(image);
        let mut read = |offset, buffer: &mut [u8]| file.read_exact_at(buffer, offset).is_ok();
        identify(&mut read, DEVICE_SIZE).unwrap()
    });
    use Signature::{Ddf, Ext, Fat, Imsm, Swap};
    assert_eq!(found, [Swap, Fat, Ddf, Imsm, Ext]);
}

#[test]
#[ignore = "boots Linux"]
fn linux_assembles_what_we_write() {
    let mut machine = Machine::new(&[DEVICE_SIZE; 16]);
    let mut expected = String::new();
    for (array, metadata) in Metadata::ALL.into_iter().enumerate() {
        // Slot 2 is missing, and the numbers are not the slots.
        let mut sb = member(metadata);
        sb.uuid = Uuid::random();
        sb.roles[..4].copy_from_slice(&[Role::Slot(3), Role::Spare, Role::Slot(0), Role::Slot(1)]);
        sb.has_bad_blocks = sb.bad_block_log.is_some();
        let images = [1, 2, 3, 4].map(|image| 4 * array + image);
        for (number, image) in images.into_iter().enumerate() {
            sb.number = number;
            write_member(&machine.open(image), &sb);
            assert_examined(&machine.path(image), &sb);
        }
        let devices = images.map(Machine::device);
        let first = devices[0].trim_start_matches("/dev/");
        machine.add(&format!(
            "mdadm -A --quiet --run --readonly /dev/md0 {}",
            devices.join(" ")
        ));
        machine.add("cd /sys/block/md0/md; cat metadata_version degraded resync_start ../size");
        machine.add(&format!(
            "cat dev-{first}/slot dev-{first}/bad_blocks; ls -d dev-* | wc -l"
        ));
        machine.add("cd /; mdadm --stop --quiet /dev/md0");
        let bad_blocks = if sb.has_bad_blocks { "4096 8\n" } else { "" };
        let sectors = 3 * sb.component_size / SECTOR;
        writeln!(expected, "{metadata}\n1\nnone\n{sectors}\n3\n{bad_blocks}4").unwrap();
    }
    assert_eq!(machine.boot(), expected);
}

fn write_member(file: &File, sb: &Superblock) {
    file.write_all_at(&sb.encode(), sb.super_offset).unwrap();
    if let Some(log) = sb.bad_block_log {
        let mut bad = BadBlocks::default();
        assert!(bad.insert(2 * MIB..2 * MIB + PAGE, &log));
        let offset = sb.super_offset.saturating_add_signed(log.offset);
        file.write_all_at(&bad.encode(&log), offset).unwrap();
    }
}

fn assert_examined(image: &std::path::Path, sb: &Superblock) {
    let mut arguments = vec![OsStr::new("--mdadm"), "--examine".as_ref(), image.as_ref()];
    if sb.big_endian {
        arguments.push("--metadata=0.swap".as_ref());
    }
    let report = linux_md(arguments);
    assert!(
        reported(&report, "Checksum").ends_with("correct"),
        "{report}"
    );
    assert_eq!(reported(&report, "UUID"), sb.uuid.to_string());
    assert_eq!(reported(&report, "Events"), sb.events.to_string());
    assert_eq!(reported(&report, "Raid Level"), sb.level.to_string());
    assert_eq!(reported(&report, "State"), "clean");
}

#[test]
#[ignore = "runs mdadm"]
fn linux_mdadm_reads_our_big_endian_superblock() {
    let machine = Machine::new(&[DEVICE_SIZE]);
    let mut sb = member(Metadata::V0_90);
    sb.big_endian = true;
    write_member(&machine.open(1), &sb);
    assert_examined(&machine.path(1), &sb);
}
