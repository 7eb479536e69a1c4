//! Finding members behind damaged tables, among old signatures, and on other arrays.

use raidkit::array::{Array, Metadata, Remedy};
use raidkit::device::Device;
use raidkit::layout::Level;
use raidkit::rescue::{Condition, Survey, VolumeKind};

use crate::rig::{KIB, mbr, plan};
use crate::sandbox::{MIB, Sandbox, assert_has};

const SECTORS: u32 = 4 << 11;

pub fn notes(survey: &Survey) -> String {
    let notes = survey.volumes().iter().flat_map(|volume| volume.notes());
    Vec::from_iter(notes.cloned()).join("\n")
}

/// A mirror's one member, at 1 MiB of the disk `a`.
fn disk() -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::with("a");
    let content = sandbox.make(plan(Level::Raid1), "a");
    sandbox.embed("a", MIB, MIB);
    (sandbox, content)
}

fn at_end(level: Level, metadata: Metadata) -> raidkit::array::Create {
    Array::create(level)
        .metadata(metadata)
        .assume_clean(true)
        .overwrite(true)
}

/// Writes a GPT header to sector `at`, with its entries at `table`.
fn put_gpt(sandbox: &Sandbox, sector: u64, [at, table]: [u64; 2], count: u32, parts: &[[u64; 2]]) {
    let mut entries = vec![0; 128 * 128];
    for (entry, [first, last]) in entries.chunks_mut(128).zip(parts) {
        entry[0] = 1;
        entry[32..48].copy_from_slice(&[first.to_le_bytes(), last.to_le_bytes()].concat());
    }
    let mut header = [0; 92];
    let mut put = |at: usize, bytes: &[u8]| header[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, b"EFI PART\0\0\x01\0\x5c");
    put(24, &at.to_le_bytes());
    put(72, &table.to_le_bytes());
    put(
        80,
        &[count, 128, crc32fast::hash(&entries)]
            .map(u32::to_le_bytes)
            .concat(),
    );
    let checksum = crc32fast::hash(&header);
    header[16..20].copy_from_slice(&checksum.to_le_bytes());
    sandbox.patch("a", at * sector, &header);
    sandbox.patch("a", table * sector, &entries);
}

#[test]
fn a_damaged_gpt_gives_way_to_its_backup() {
    for sector in [512, 4096] {
        let (sandbox, content) = disk();
        let (member, last) = ([MIB / sector, 5 * MIB / sector - 1], 6 * MIB / sector - 1);
        let parts = [[9, u64::MAX], [7, 3], member, [member[0] - 1, member[1]]];
        put_gpt(&sandbox, sector, [last, last - 32], 128, &parts);
        for (count, flipped, note) in [
            (128, 0, "partition 4 overlaps partition 3"),
            (128, 0, "partition 1 has an impossible"),
            (u32::MAX, 0, "the limit is 1 MiB"),
            (128, sector + 40, "header has a wrong checksum"),
            (128, 2 * sector + 300, "entries have a wrong checksum"),
            (128, sector, "header is gone), so the backup is used"),
        ] {
            put_gpt(&sandbox, sector, [1, 2], count, &parts);
            sandbox.patch("a", flipped, b"?");
            assert_has(&notes(&sandbox.survey("a")), note);
            assert!(sandbox.salvage("a", false).0 == content, "{sector}: {note}");
        }
    }
}

#[test]
fn an_mbr_with_loops_and_overlaps_still_gives_its_member() {
    let (sandbox, content) = disk();
    sandbox.patch(
        "a",
        0,
        &mbr(&[(0x83, 2048, u32::MAX), (5, 100, 11_000), (0x83, 0, 99)]),
    );
    sandbox.patch("a", 100 * 512, &mbr(&[(0x83, 1, 5), (5, 10, 1)]));
    sandbox.patch("a", 110 * 512, &mbr(&[(0xfd, 1938, SECTORS), (5, 10, 1)]));
    let survey = sandbox.survey("a");
    for note in [
        "loops at sector 110",
        "1 overlaps partition 6",
        "3 has an impossible",
    ] {
        assert_has(&notes(&survey), note);
    }
    assert_eq!(
        survey.choose().unwrap().parents()[0].name(),
        sandbox.full("a#6")
    );
    assert!(sandbox.salvage("a", false).0 == content);

    // From a disk with sectors of 4096 bytes.
    sandbox.patch("a", 0, &mbr(&[(0xfd, 256, SECTORS / 8)]));
    assert!(sandbox.salvage("a", false).0 == content);
}

#[test]
fn a_chain_of_logical_partitions_has_a_limit() {
    let (sandbox, content) = disk();
    sandbox.patch("a", 0, &mbr(&[(0xfd, 2048, SECTORS), (5, 20, 2000)]));
    for link in 0..1000 {
        sandbox.patch(
            "a",
            (20 + u64::from(link)) * 512,
            &mbr(&[(0, 0, 0), (5, link + 1, 1)]),
        );
    }
    assert_has(&notes(&sandbox.survey("a")), "over 256 links");
    assert!(sandbox.salvage("a", false).0 == content);
}

#[test]
fn a_superblock_at_the_end_belongs_to_what_it_fits() {
    for metadata in [Metadata::V0_90, Metadata::V1_0] {
        // To the last partition.
        let sandbox = Sandbox::with("a b c");
        let content = sandbox.make(at_end(Level::Raid5, metadata), "a b c");
        for name in ["a", "b", "c"] {
            sandbox.embed(name, MIB, 0);
            sandbox.patch(name, 0, &mbr(&[(0xfd, 2048, SECTORS)]));
        }
        sandbox.assert_holds("a b c", &content);
        assert_has(&sandbox.ok("--examine b"), "b#1:");
        let before = sandbox.read("a");
        sandbox.ok("--scrub --repair a b c");
        sandbox.exits(1, "--copy-in=copy a b c");
        sandbox.exits(1, "--assemble md a b c");
        assert!(sandbox.read("a")[..4 << 20] == before[..4 << 20]);

        // To the disk, whose array has a table that would fit the disk too.
        let sandbox = Sandbox::with("a b");
        let mut content = sandbox.make(at_end(Level::Raid1, metadata), "a b");
        content[..512].copy_from_slice(&mbr(&[(0x83, 2048, SECTORS - 2048)]));
        sandbox.write("content", &content);
        sandbox.ok("--copy-in=content a b");
        sandbox.assert_holds("a b", &content);
    }
}

/// Makes the array `plan` on `names`, and fills it with the image `upper`.
fn put_under(sandbox: &Sandbox, plan: raidkit::array::Create, names: &str, upper: &str) {
    let array = plan.members(sandbox.devices(names)).start().unwrap();
    array.write(&sandbox.read(upper), 0).unwrap();
}

#[test]
fn a_mirror_of_stripes_is_read_through_the_stripes() {
    let sandbox = Sandbox::with("a b c d");
    ["x", "y"]
        .iter()
        .for_each(|name| sandbox.image(name, 7 * MIB));
    let content = sandbox.make(plan(Level::Raid1).name("top"), "x y");
    // The first member of each shows the mirror's superblock as if it were its own.
    let stripes = || at_end(Level::Raid0, Metadata::V1_0).chunk(64 * KIB);
    put_under(&sandbox, stripes(), "a b", "x");
    put_under(&sandbox, stripes(), "c d", "y");
    for names in ["a b c d", "a b c", "x c d"] {
        sandbox.assert_holds(&format!("--volume=top {names}"), &content);
    }
    sandbox.assert_holds("d c b a", &content);
    // One array alone is copied as it is.
    sandbox.assert_holds("a b", &sandbox.read("x"));
}

#[test]
fn what_a_lower_array_has_lost_an_upper_one_supplies() {
    let sandbox = Sandbox::with("x y z");
    let content = sandbox.make(plan(Level::Raid5), "x y z");
    ["a", "b"]
        .iter()
        .for_each(|name| sandbox.image(name, 3 * MIB));
    put_under(&sandbox, plan(Level::Raid0), "a b", "x");
    sandbox.spoil(
        "b",
        &[2 * MIB..2 * MIB + 5 * KIB, 2 * MIB + 9 * KIB..3 * MIB],
    );
    sandbox.spoil("y", &[MIB..MIB + 512, 2 * MIB..2 * MIB + 512]);
    sandbox.assert_holds("a b y z", &content);
    assert_has(&sandbox.ok("--examine a b y z --brief"), "ARRAY");
}

#[test]
fn nesting_has_a_limit() {
    let sandbox = Sandbox::with("0");
    for layer in 1..12 {
        let name = layer.to_string();
        sandbox.image(&name, (4 + layer) * MIB);
        put_under(
            &sandbox,
            plan(Level::Raid1),
            &name,
            &(layer - 1).to_string(),
        );
    }
    let survey = sandbox.survey("11");
    assert_eq!(survey.volumes().len(), 9);
    assert_has(&notes(&survey), "8 layers deep");
}

#[test]
fn arrays_of_one_name_are_told_apart() {
    let sandbox = Sandbox::with("a b");
    let content = sandbox.make(plan(Level::Raid1).name("nas:2"), "a");
    sandbox.make(plan(Level::Raid1).name("nas:2"), "b");
    let survey = sandbox.survey("a b");
    for refusal in [
        survey.choose().unwrap_err(),
        survey.find("nas:2").unwrap_err(),
    ] {
        assert_eq!(refusal.remedy(), Some(Remedy::ChooseVolume));
    }
    let uuid = survey.volumes()[0].membership().unwrap().uuid;
    sandbox.assert_holds(&format!("--volume=nas:2@{uuid} a b"), &content);
}

#[test]
fn an_image_with_a_broken_mapfile_is_not_believed() {
    let sandbox = Sandbox::with("a b c");
    let content = sandbox.make(plan(Level::Raid5), "a b c");
    sandbox.spoil("b", &[MIB..2 * MIB, 3 * MIB..4 * MIB]);
    sandbox.write("b.map", "0 + 1\n0 0x100000 +\n0x80000 ");
    sandbox.assert_holds("a b b.map c", &content);
    sandbox.refuses(1, "--copy-out=copy a b", "line 3");
    sandbox.exits(4, "--scrub --repair a b c");
    sandbox.assert_holds("a c", &content);
}

#[test]
fn a_running_array_is_listed_and_not_read() {
    let sandbox = Sandbox::with("a b");
    let _running = plan(Level::Raid1)
        .members(sandbox.devices("a b"))
        .start()
        .unwrap();
    let array = sandbox.survey("a b").choose().unwrap();
    assert_eq!(
        (array.kind(), array.condition()),
        (VolumeKind::Array, Condition::Unreadable)
    );
    sandbox.refuses(1, "--copy-out=copy --force a b", "in use");
    sandbox.refuses(4, "--scrub a b", "in use");
}
