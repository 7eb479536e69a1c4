//! LVM's text, as no sound LVM would write it. The sets that a real one makes are in `linux`.

use raidkit::array::{Array, Metadata};
use raidkit::layout::Level;
use raidkit::rescue::Condition;

use crate::rig::noise;
use crate::sandbox::{MIB, Sandbox, assert_has};
use crate::survey::notes;

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let step = |crc: u32, _| (crc >> 1) ^ (0xedb8_8320 * (crc & 1));
    let add = |crc: u32, byte: &u8| (0..8).fold(crc ^ u32::from(*byte), step);
    bytes.iter().fold(0xf597_a6cf, add).to_le_bytes()
}

/// Makes the image `name` a physical volume whose text wraps round its area. Returns its extents.
fn put_label(sandbox: &Sandbox, name: &str, text: &str) -> Vec<u8> {
    const ROOM: u64 = MIB - 4096;
    let numbers = |numbers: &[u64]| Vec::from_iter(numbers.iter().flat_map(|it| it.to_le_bytes()));
    let mut label = [
        b"LABELONE\x01\0\0\0\0\0\0\0\0\0\0\0\x20\0\0\0LVM2 001",
        name.repeat(32).as_bytes(),
    ]
    .concat();
    label.extend(numbers(&[4 * MIB, MIB, 0, 0, 0, 4096, ROOM]));
    label.resize(512, 0);
    let sum = checksum(&label[20..]);
    label[16..20].copy_from_slice(&sum);
    let mut header = b"\0\0\0\0 LVM2 x[5A%r0N*>\x01\0\0\0".to_vec();
    header.extend(numbers(&[4096, ROOM, ROOM - 100, text.len() as u64]));
    header.extend(checksum(text.as_bytes()));
    header.resize(512, 0);
    let sum = checksum(&header[4..]);
    header[..4].copy_from_slice(&sum);
    let extents = noise(name.as_bytes()[0].into(), 3 * MIB);
    let (first, wrapped) = text.as_bytes().split_at(100);
    for (at, bytes) in [
        (512, &label[..]),
        (4096, &header),
        (MIB - 100, first),
        (4608, wrapped),
        (MIB, &extents),
    ] {
        sandbox.patch(name, at, bytes);
    }
    extents
}

fn group(sequence: u32, volumes: &[(&str, &str)]) -> String {
    let physical = |name: &str| {
        format!(
            "{name} {{ id = \"{}\" pe_start = 2048 pe_count = 3 }}",
            name.repeat(32)
        )
    };
    let volume = |(name, segment): &(&str, &str)| {
        format!(
            "{name} {{ status = [\"VISIBLE\"] segment_count = 1 segment1 {{ {segment} start_extent = 0 extent_count = 1 type = \"striped\" stripe_count = 1 }} }}\n"
        )
    };
    format!(
        "vg {{ id = \"x\" seqno = {sequence} extent_size = 2048 # 1 MiB\nphysical_volumes {{ {} {} }}\nlogical_volumes {{ {} }} }}\ndescription = \"a \\\" {{\"\n\0",
        physical("a"),
        physical("b"),
        volumes.iter().map(volume).collect::<String>()
    )
}

#[test]
fn a_volume_that_makes_no_sense_spoils_no_other() {
    let sandbox = Sandbox::with("a");
    let volumes = [
        ("good", r#"stripes = ["a", 0]"#),
        (
            "huge",
            r#"extent_count = 99999999999999999 stripes = ["a", 1]"#,
        ),
        ("wide", r#"stripe_count = 4000000000 stripes = ["a", 1]"#),
        ("past", r#"stripes = ["a", 3]"#),
        ("loop", r#"stripes = ["loop", 0]"#),
        (
            "zero",
            r#"extent_count = 2 stripe_count = 2 stripe_size = 0 stripes = ["a", 1, "b", 1]"#,
        ),
        ("gap", r#"start_extent = 1 stripes = ["a", 1]"#),
        ("one", r#"stripes = ["a", 2]"#),
        ("two", r#"stripes = ["a", 2]"#),
        ("cached", r#"type = "cache+CACHE_USES_CACHEVOL""#),
        ("future", r#"type = "striped+NEW" stripes = ["a", 1]"#),
    ];
    let extents = put_label(&sandbox, "a", &group(1, &volumes));
    let survey = sandbox.survey("a");
    for (name, _) in &volumes[1..] {
        let volume = survey.find(&format!("vg/{name}")).unwrap();
        assert_eq!(volume.condition(), Condition::Unreadable, "{name}");
    }
    sandbox.refuses(
        1,
        "--copy-out=copy --force --volume=vg/cached a",
        "a cached volume",
    );
    sandbox.assert_holds("a", &extents[..MIB as usize]);
}

#[test]
fn the_newest_sound_text_is_believed() {
    let sandbox = Sandbox::with("a b");
    let old = put_label(&sandbox, "a", &group(1, &[("lv", r#"stripes = ["a", 0]"#)]));
    let new = put_label(&sandbox, "b", &group(2, &[("lv", r#"stripes = ["b", 2]"#)]));
    sandbox.assert_holds("--volume=vg/lv a b", &new[2 * MIB as usize..]);
    for (text, note) in [
        ("x{".repeat(100_000), "nests over 16"),
        ("x=[".repeat(50), "a value is missing"),
    ] {
        put_label(&sandbox, "b", &text);
        assert_has(&notes(&sandbox.survey("a b")), note);
    }
    sandbox.patch("b", 4608, b"?");
    assert_has(&notes(&sandbox.survey("a b")), "wrong checksum");
    sandbox.assert_holds("--volume=vg/lv a b", &old[..MIB as usize]);
}

#[test]
fn a_missing_physical_volume_needs_force_and_a_doubled_one_a_choice() {
    let sandbox = Sandbox::with("a");
    let striped =
        r#"extent_count = 2 stripe_count = 2 stripe_size = 1024 stripes = ["b", 0, "a", 1]"#;
    let extents = put_label(&sandbox, "a", &group(1, &[("lv", striped)]));
    sandbox.refuses(1, "--copy-out=copy a", "was not found");
    let (copy, report) = sandbox.salvage("a", false);
    assert_eq!(report.lost.ranges, [0..MIB / 2, MIB..3 * MIB / 2]);
    assert!(copy[3 << 19..] == extents[3 << 19..4 << 19]);
    sandbox.write("clone", sandbox.read("a"));
    sandbox.refuses(1, "--copy-out=copy --force a clone", "give only one");
}

#[test]
fn a_label_on_one_member_of_a_striped_array_is_not_believed() {
    let sandbox = Sandbox::with("a x y");
    put_label(&sandbox, "a", &group(1, &[("lv", r#"stripes = ["a", 0]"#)]));
    let plan = Array::create(Level::Raid0).metadata(Metadata::V1_0);
    let array = plan.chunk(MIB).members(sandbox.devices("x y")).start();
    array.unwrap().write(&sandbox.read("a"), 0).unwrap();
    sandbox.image("x", 3 * MIB);
    sandbox.refuses(
        1,
        "--copy-out=copy --volume=vg/lv x y",
        "one member of an array",
    );
}
