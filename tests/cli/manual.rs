//! Each example in mdadm's manual. The folder `dev` stands in for the disks of /dev.

use std::fs;

use crate::sandbox::{Sandbox, assert_has, eventually};

const ONE: &str = "11111111:11111111:11111111:11111111";
const TWO: &str = "22222222:22222222:22222222:22222222";

/// /dev/md0, a RAID1 with 0.90 metadata on partitions, and /dev/md1, a RAID5 on whole disks.
fn machine() -> Sandbox {
    let sandbox = Sandbox::with("dev/hda1 dev/hdc1 dev/sda dev/sdb dev/sdc dev/sdd");
    let table =
        ["hda1", "hdc1", "sda", "sdb", "sdc", "sdd"].map(|name| format!("   8  0  4096 {name}\n"));
    sandbox.write("partitions", sandbox.text("partitions") + &table.concat());
    sandbox.create(
        "/dev/md0",
        &format!("-l1 -e0.90 --uuid={ONE}"),
        "dev/hda1 dev/hdc1",
    );
    sandbox.create(
        "/dev/md1",
        &format!("-l5 --homehost=nas --uuid={TWO}"),
        "dev/sda dev/sdb dev/sdc",
    );
    sandbox
}

fn stopped_machine() -> Sandbox {
    let sandbox = machine();
    sandbox.ok("--stop /dev/md0 /dev/md1");
    sandbox
}

fn monitored_machine() -> Sandbox {
    let sandbox = machine();
    sandbox.script("alert", r#"echo "$@" >> alerts"#);
    sandbox.write(
        "default.conf",
        format!(
            "ARRAY /dev/md0 UUID={ONE}\nPROGRAM {}\n",
            sandbox.full("alert")
        ),
    );
    sandbox
}

#[test]
fn query() {
    let sandbox = machine();
    assert_has(
        &sandbox.ok("--query /dev/md1"),
        "/dev/md1: 4096KiB raid5 3 devices, 0 spares.",
    );
    assert_has(
        &sandbox.ok("--query dev/sdb"),
        "dev/sdb: device 1 in 3 device active raid5 /dev/md1.",
    );
    assert_eq!(
        sandbox.ok("--query dev/sdd"),
        "dev/sdd: is not an md array\n"
    );
}

#[test]
fn assemble_scan() {
    let sandbox = stopped_machine();
    sandbox.write(
        "default.conf",
        format!("ARRAY /dev/md5 UUID={ONE}\nARRAY home name=1\n"),
    );
    sandbox.ok("--assemble --scan");
    assert_eq!(sandbox.members("/dev/md5"), "hda1:active hdc1:active");
    assert_eq!(sandbox.detail("/dev/md/home")["uuid"], TWO);
    assert_has(
        &sandbox.exits(0, "--assemble --scan").err,
        "/dev/md5 is running already",
    );
}

#[test]
fn stop_scan_leaves_what_is_in_use() {
    let sandbox = machine();
    let (client, _) = sandbox.connect("run/md1");
    sandbox.refuses(1, "--stop --scan", "/dev/md1: is in use");
    assert_eq!(sandbox.json("--mdstat").as_array().unwrap().len(), 1);
    drop(client);
    sandbox.ok("--stop --scan");
    assert_eq!(sandbox.ok("--detail --scan"), "");
}

#[test]
fn follow_scan() {
    machine().refuses(
        1,
        "--follow --scan --delay=120",
        "no mail address or alert program",
    );
    let sandbox = monitored_machine();
    let monitor = sandbox.spawn("--follow --scan --delay=120");
    eventually("the other array is found", || {
        sandbox.text("alerts") == "NewArray /dev/md1\n"
    });
    sandbox.ok("/dev/md0 --fail dev/hdc1");
    let alert = format!("Fail /dev/md0 {}\n", sandbox.full("dev/hdc1"));
    eventually("the failure is reported", || {
        sandbox.text("alerts").ends_with(&alert)
    });
    assert_eq!(monitor.terminate(), Some(0));
}

#[test]
fn create_mirror() {
    let sandbox = Sandbox::with("dev/hda1 dev/hdc1");
    sandbox.ok("--create /dev/md0 --level=1 --raid-devices=2 dev/hda1 dev/hdc1");
    sandbox.ok("--wait /dev/md0");
    assert_has(
        &sandbox.ok("--mdstat"),
        "md0 : active raid1 hdc1[1] hda1[0]\n      3072 blocks super 1.2 [2/2] [UU]\n",
    );
    assert_eq!(sandbox.connect("run/md0").1, 3072 << 10);
}

#[test]
fn detail_scan_makes_a_configuration() {
    let sandbox = machine();
    let arrays = sandbox.ok("--detail --scan");
    assert_eq!(
        arrays,
        format!(
            "ARRAY /dev/md0 metadata=0.90 UUID={ONE}\nARRAY /dev/md1 metadata=1.2 name=nas:1 \
             UUID={TWO}\n"
        )
    );
    sandbox.write(
        "mdadm.conf",
        format!("DEVICE dev/hd*[0-9] dev/sd*[a-z]\n{arrays}"),
    );
    sandbox.ok("--stop --scan");
    sandbox.ok("--assemble --scan --config=mdadm.conf");
    assert_eq!(sandbox.ok("--detail --scan"), arrays);
}

#[test]
fn examine_scan_makes_a_configuration() {
    let sandbox = stopped_machine();
    sandbox.write("mdadm.conf", "DEVICE dev/hd[a-z] dev/sd*[a-z]\n");
    let arrays = sandbox.ok("--examine --scan --config=mdadm.conf");
    assert!(arrays.contains(TWO) && !arrays.contains(ONE), "{arrays}");
    sandbox.write("mdadm.conf", sandbox.text("mdadm.conf") + &arrays);
    sandbox.ok("--assemble --scan --config=mdadm.conf");
    assert_eq!(sandbox.json("--mdstat")[0]["uuid"], TWO);
}

#[test]
fn examine_all_partitions() {
    let sandbox = stopped_machine();
    let arrays = sandbox.ok("--examine --brief --scan --config=partitions");
    assert!(
        arrays.contains(ONE) && arrays.contains(TWO) && arrays.lines().count() == 2,
        "{arrays}"
    );
    assert_eq!(sandbox.ok("-Ebsc partitions"), arrays);
}

#[test]
fn assemble_by_minor() {
    let sandbox = stopped_machine();
    sandbox.ok("-Ac partitions -m 0 /dev/md0");
    assert_eq!(sandbox.members("/dev/md0"), "hda1:active hdc1:active");
}

#[test]
fn monitor_daemonise() {
    let sandbox = monitored_machine();
    let pid_file = fs::File::create(sandbox.path("monitor.pid")).unwrap();
    assert!(
        sandbox
            .command("--monitor --scan --daemonise")
            .stdout(pid_file)
            .status()
            .unwrap()
            .success()
    );
    assert!(sandbox.text("monitor.pid").trim().parse::<u32>().is_ok());
    sandbox.ok("--stop /dev/md0");
    eventually("the daemon reports", || {
        sandbox
            .text("alerts")
            .ends_with("DeviceDisappeared /dev/md0\n")
    });
}

#[test]
fn help() {
    let sandbox = Sandbox::with("");
    assert_has(&sandbox.ok("--create --help"), "-n, --raid-devices");
    assert_has(&sandbox.ok("--config --help"), "MAILADDR");
    assert_has(&sandbox.ok("--help"), "-A, --assemble");
}
