//! What Linux md and mdadm wrote, as raidkit reads it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::clients::tool;
use crate::sandbox::{MIB, Sandbox, assert_has, pattern};

const PARTITIONS: u64 = 140;
const PARTITION_BYTES: u64 = 16 * MIB;
const END_BYTES: u64 = 128 << 10;

/// With the older kernel, which has every level.
fn linux_md(sandbox: &Sandbox, arguments: &str) -> String {
    std::os::unix::fs::symlink(
        concat!(env!("CARGO_MANIFEST_DIR"), "/scripts"),
        sandbox.path("scripts"),
    )
    .ok();
    tool(
        sandbox,
        &format!("env LINUX_MD_KERNEL=6.1 TZ=UTC scripts/linux-md {arguments}"),
    )
}

/// Leaves out of mdadm's 0.90 reports what only its own machine can know: the names behind device
/// numbers, and whether the UUID is a hash of the host's name.
fn portable(report: &str) -> String {
    let line = |line: &str| match line.split_once(" : ") {
        Some((label, _)) if label.trim() == "UUID" => line.replace(" (local to host linux-md)", ""),
        _ => line.split("   /dev/vd").next().unwrap().to_owned(),
    };
    report.lines().map(|text| line(text) + "\n").collect()
}

/// One block of lines for each member. mdadm exports the time of a 0.90 array's creation as that
/// of its last update, so that line is left out. It also leaves a name unquoted for the shell.
fn blocks(report: &str) -> Vec<String> {
    let report = portable(report)
        .replace("=linux-md:two words", "='linux-md:two words'")
        .replace("\nMD_LEVEL", "\n\0MD_LEVEL")
        .replace("\n/dev/", "\n\0/dev/");
    let block = |block: &str| {
        let is_wrong =
            |line: &str| line.starts_with("MD_UPDATE_TIME") && !block.contains("MD_DEV_UUID");
        block
            .lines()
            .filter(|line| !is_wrong(line))
            .collect::<Vec<_>>()
            .join("\n")
    };
    report.split('\0').map(block).collect()
}

/// Where logical partition `index` starts; the sector before it describes it.
fn partition_start(index: u64) -> u64 {
    2 * MIB + index * (PARTITION_BYTES + MIB)
}

/// Makes an image with one extended partition, and in it a chain of logical ones.
fn partitioned_image(sandbox: &Sandbox, name: &str) {
    const EXTENDED: u32 = 0x05;
    const LINUX: u32 = 0x83;
    let write_table = |at: u64, entries: &[(u32, u64, u64)]| {
        let words = entries
            .iter()
            .flat_map(|&(kind, start, len)| [0, kind, (start / 512) as u32, (len / 512) as u32]);
        sandbox.patch(
            name,
            at + 446,
            &words.flat_map(u32::to_le_bytes).collect::<Vec<_>>(),
        );
        sandbox.patch(name, at + 510, &[0x55, 0xaa]);
    };
    let table_at = |index| partition_start(index) - 512;
    sandbox.image(name, partition_start(PARTITIONS));
    write_table(
        0,
        &[(EXTENDED, table_at(0), table_at(PARTITIONS) - table_at(0))],
    );
    for index in 0..PARTITIONS {
        let next = (EXTENDED, table_at(index + 1) - table_at(0), 512);
        write_table(table_at(index), &[(LINUX, 512, PARTITION_BYTES), next]);
    }
}

/// Makes `dev/vdaN` of each partition's two ends, where all the metadata is.
fn split_partitions(sandbox: &Sandbox, name: &str) {
    let (image, mut end) = (
        File::open(sandbox.path(name)).unwrap(),
        vec![0; END_BYTES as usize],
    );
    for index in 0..PARTITIONS {
        let member = format!("dev/vda{}", index + 5);
        sandbox.image(&member, PARTITION_BYTES);
        for offset in [0, PARTITION_BYTES - END_BYTES] {
            image
                .read_exact_at(&mut end, partition_start(index) + offset)
                .unwrap();
            sandbox.patch(&member, offset, &end);
        }
    }
}

#[test]
#[ignore = "boots Linux"]
fn examine_agrees_with_mdadm_line_for_line() {
    let sandbox = Sandbox::with("");
    partitioned_image(&sandbox, "disk");
    ["dev/vdb", "dev/vdc"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 3 << 30));
    sandbox.write("script", include_str!("examine.sh"));
    sandbox.write("default.conf", "HOMEHOST linux-md");
    let output = linux_md(&sandbox, "--timeout 900 script disk dev/vdb dev/vdc");
    split_partitions(&sandbox, "disk");
    let rare = "Reshape pos'n,Delta Devices,New Layout,New Chunksize,New Offset,Recovery Offset,PPL :,\
        Replacement device,: Journal,: spare,: active,- expected,bad blocks present,failfast,GiB,0.91.00";
    rare.split(',').for_each(|part| assert_has(&output, part));

    let mut differences = String::new();
    for report in output[2..].split("\n$ ") {
        let (line, theirs) = report.split_once('\n').unwrap();
        let mut command = sandbox.command(&line.replace("/dev/", "dev/"));
        let outcome = Sandbox::finish(command.env("TZ", "UTC"));
        let ours = outcome.out.replace("dev/vd", "/dev/vd")
            + if outcome.code == 0 { "" } else { "failed\n" };
        let [theirs, ours] = [theirs, &ours].map(blocks);
        assert_eq!(theirs.len(), ours.len(), "{line}\n{}", outcome.err);
        for (theirs, ours) in theirs
            .iter()
            .zip(ours)
            .filter(|(theirs, ours)| *theirs != ours)
        {
            differences += &format!("--- mdadm\n{theirs}\n--- raidkit\n{ours}\n");
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
#[ignore = "needs mdadm"]
fn a_bitmap_file_is_examined_as_mdadm_does() {
    let sandbox = Sandbox::with("a");
    sandbox.create("md", "-l1 --bitmap=./bits --bitmap-chunk=4", "a missing");
    assert_eq!(
        crate::sandbox::nbd_write(&mut sandbox.connect("md").0, &[1; 20_000]),
        0
    );
    sandbox.ok("--stop md");
    let ours = sandbox.ok("--examine-bitmap bits");
    assert_has(&ours, ", 5 dirty");
    assert_eq!(ours, linux_md(&sandbox, "--mdadm --examine-bitmap bits"));
}

#[test]
#[ignore = "boots Linux"]
fn ext4_is_rescued_from_a_raid6_with_two_members_missing() {
    let sandbox = Sandbox::with("");
    for name in ["a", "b", "c", "d", "e", "empty"] {
        sandbox.image(name, 12 * MIB);
    }
    tool(&sandbox, "mke2fs -q -t ext4 empty");
    let content = pattern(3 * MIB + 17);
    sandbox.write("content", &content);
    let script = "
        mdadm --create /dev/md0 --run -l6 -n5 -c64 --assume-clean /dev/vd[a-e]
        dd if=/dev/vdf of=/dev/md0 bs=1M
        mount -t ext4 /dev/md0 /mnt
        mkdir /mnt/folder
        for i in $(seq 200); do echo $i >/mnt/folder/$i; done
        cp /in/content /mnt/folder/";
    sandbox.write("script", script);
    linux_md(&sandbox, "--put content script a b c d e empty");
    for survivors in ["a b c", "e a c", "b d e"] {
        sandbox.ok(&format!("--copy-out=rescued {survivors}"));
        assert_has(&tool(&sandbox, "e2fsck -f -n rescued"), " 213/");
        sandbox.write("commands", "dump /folder/content dumped");
        sandbox.write("dumped", "");
        tool(&sandbox, "debugfs -f commands rescued");
        assert!(sandbox.read("dumped") == content, "{survivors}");
    }
}
