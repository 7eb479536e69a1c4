//! One script, run with mdadm on Linux md and with raidkit: reports and exit codes must agree.

use std::process::Command;

use crate::sandbox::{MIB, Sandbox};

const IMAGES: [&str; 6] = ["vda", "vdb", "vdc", "vdd", "vde", "vdf"];

const ON_LINUX: &str = r#"
dev=/dev
mdstat() { cat /proc/mdstat; }
put() { echo "$2" > /sys/block/md0/md/$1; }
"#;

const ON_RAIDKIT: &str = r#"
dev=$PWD
mdadm() { "$RAIDKIT" "$@"; }
mdstat() { mdadm --mdstat; }
put() { mdadm --set /dev/md0 "$1=$2"; }
"#;

/// Leaves out what depends on the machine, the moment or the order of a list.
fn comparable(output: &str, folder: &str) -> Vec<String> {
    let output = output.replace(folder, "/dev/");
    let lines = output
        .lines()
        .filter(|line| !line.starts_with("Personalities"));
    let line = |line: &str| {
        let mut words: Vec<_> = line.split_whitespace().collect();
        match line.split_once(" : ").map(|(label, _)| label.trim()) {
            Some(
                "Creation Time" | "Update Time" | "Events" | "Rebuild Status" | "Reshape Status",
            ) => line[..20].to_owned(),
            // mdadm 4.2 has no name for the layout that a new RAID0 gets.
            Some("Layout") => line.replace("-unknown-", "original"),
            Some("md0") => {
                words.sort_unstable();
                words.join(" ")
            }
            Some(_) => line.replace("active", "clean"),
            None if line.contains("finish=") => words[1].to_owned(),
            None if line.contains(" pages ") => words[words.len() - 2..].join(" "),
            // A member's row, but for its major and minor.
            None if line.contains("   /dev/vd") => format!("{}{}", &line[..8], &line[25..]),
            None => line.to_owned(),
        }
    };
    lines.map(line).collect()
}

#[test]
#[ignore = "boots Linux"]
fn reports_and_exit_codes_agree_with_mdadm() {
    let [theirs, ours] = [ON_LINUX, ON_RAIDKIT].map(|prelude| {
        let sandbox = Sandbox::with("");
        IMAGES
            .into_iter()
            .for_each(|name| sandbox.image(name, 24 * MIB));
        sandbox.write("script", [prelude, include_str!("reports.sh")].concat());
        let mut shell = Command::new("sh");
        if prelude == ON_LINUX {
            shell = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-md"));
            shell.arg("script").args(IMAGES);
        } else {
            let raidkit = sandbox.command("");
            shell.envs(
                raidkit
                    .get_envs()
                    .filter_map(|(name, value)| Some((name, value?))),
            );
            shell.arg("script").env("RAIDKIT", raidkit.get_program());
        }
        let outcome = Sandbox::finish(shell.current_dir(sandbox.path("")));
        assert!(
            outcome.code == 0 && outcome.out.ends_with("done\n"),
            "{}{}",
            outcome.out,
            outcome.err
        );
        comparable(&outcome.out, &sandbox.full(""))
    });
    let sections = |lines: &[String]| {
        lines
            .join("\n")
            .split("\n$ ")
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let (theirs, ours) = (sections(&theirs), sections(&ours));
    let differing = theirs
        .iter()
        .zip(&ours)
        .filter(|(theirs, ours)| theirs != ours);
    let differences: String = differing
        .map(|(theirs, ours)| format!("mdadm: {theirs}\nraidkit: {ours}\n\n"))
        .collect();
    assert!(
        differences.is_empty() && theirs.len() == ours.len(),
        "{differences}"
    );
}
