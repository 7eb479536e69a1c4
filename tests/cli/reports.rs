//! Reports, help, and the other things that are printed.

use std::io::Read;
use std::process::Command;

use crate::sandbox::{SLOWLY, Sandbox, assert_has, nbd_write, terminal};

#[test]
fn detail_test_exits_with_the_health() {
    let sandbox = Sandbox::with("a b c");
    sandbox.create("md", "-l5", "a b c");
    sandbox.exits(0, "--detail --test md");
    sandbox.ok("md --fail b");
    sandbox.exits(0, "--detail md");
    assert_has(
        &sandbox.exits(1, "-Dt md").out,
        "State : clean, degraded \n",
    );
    sandbox.exits(1, "--detail absent");
    sandbox.exits(4, "-Dt absent");
    sandbox.image("a", 0);
    nbd_write(&mut sandbox.connect("md").0, &vec![1; 1 << 20]);
    assert_has(&sandbox.exits(2, "-Dt md").out, "FAILED");
}

#[test]
fn names_stay_text_in_every_report() {
    let (sandbox, name) = (Sandbox::with("a b"), "h:$(touch made) \"it's\"\x1b[2J\n");
    assert_eq!(
        Sandbox::finish(sandbox.command("-C md -l1 -n2 a b -N").arg(name)).code,
        0
    );
    assert_eq!(sandbox.detail("md")["name"], name);
    for line in ["-D md", "-DY md", "-A other --name=x a b"] {
        let outcome = Sandbox::finish(&mut sandbox.command(line));
        assert_has(&(outcome.out + &outcome.err), r"\x1b[2J\x0a");
    }
    assert!(
        !sandbox.ok("-Db md").contains("name="),
        "an escaped name matches nothing"
    );
    let script = sandbox.ok("-DY md") + r#"printf %s "$MD_NAME $MD_DEVICE_dev_b_ROLE""#;
    let shell = Sandbox::finish(
        Command::new("sh")
            .args(["-c", &script])
            .current_dir(sandbox.path("")),
    );
    assert_eq!(shell.out, r#"h:$(touch made) "it's"\x1b[2J\x0a 1"#);
    assert!(!sandbox.path("made").exists());
}

#[test]
fn wait_draws_a_bar_on_a_terminal_only() {
    let sandbox = Sandbox::with("a b");
    sandbox.ok(&format!("-C md -l1 -n2 {SLOWLY} a b"));
    let (mut user, program) = terminal();
    let mut wait = sandbox
        .command("--wait md")
        .stderr(program)
        .spawn()
        .unwrap();
    let mut drawn = Vec::new();
    while !drawn.ends_with(b" left") {
        let mut byte = [0];
        user.read_exact(&mut byte).unwrap();
        drawn.extend(byte);
    }
    assert!(
        drawn.starts_with(b"\rresync [>..."),
        "{}",
        String::from_utf8_lossy(&drawn)
    );
    sandbox.ok("--set md sync_speed_max=5000");
    assert_eq!(sandbox.exits(0, "--wait md").err, "");
    assert!(wait.wait().unwrap().success());
}

#[test]
fn quiet_is_silent_and_an_option_without_effect_is_refused() {
    let sandbox = Sandbox::with("a b");
    for line in [
        "-C md -q -l1 -n2 --assume-clean a b",
        "md -q -f b -r b",
        "-Sq md",
    ] {
        assert_eq!(sandbox.exits(0, line).err, "");
    }
    for (line, reason) in [
        ("", "--help"),
        ("--bogus", "unrecognized option '--bogus'"),
        ("--detail", "no devices given"),
        ("--stop --json md", "--json goes only with --detail"),
        (
            "-A md --level=1 a",
            "--level is not an option of --assemble",
        ),
        ("--auto-detect", "no meaning outside the kernel"),
        ("--copy-out=x --chunk=4 a", "goes only with --level"),
        ("--completions=csh", "bash, zsh or fish"),
    ] {
        sandbox.refuses(2, line, reason);
    }
}

#[test]
fn help_the_manual_page_and_completions() {
    let sandbox = Sandbox::with("");
    let modes = "--create --assemble --build --manage --misc --grow --monitor --copy-out=x \
     --copy-in=x --scrub --get --set --mdstat --bench";
    let (page, completions) = (sandbox.ok("--man-page"), sandbox.ok("--completions=bash"));
    for mode in modes.split(' ') {
        let help = sandbox.ok(&format!("{mode} --help"));
        assert!(
            help.starts_with("Usage: raidkit ")
                && help.lines().skip(2).all(|line| line.len() <= 80),
            "{help}"
        );
        assert_has(&page, &mode.trim_end_matches("=x").replace('-', "\\-"));
    }
    assert_has(&sandbox.ok("--help-options"), "RAIDKIT_RUN_DIR");
    assert_has(&sandbox.ok("-V"), env!("CARGO_PKG_VERSION"));
    assert_has(&sandbox.ok("--completions=zsh"), "'*--level=[");
    assert_has(&sandbox.ok("--completions=fish"), "-l level -r");
    let script = completions + r#"_raidkit raidkit --zer; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        Sandbox::finish(Command::new("bash").args(["-c", &script])).out,
        "--zero-superblock\n"
    );
}

#[test]
fn bench_measures_each_back_end() {
    let rows = Sandbox::with("").json("--bench");
    let rows = rows.as_array().unwrap();
    assert_eq!(rows.len(), raidkit::parity::Backend::available().count());
    assert!(rows.iter().all(|row| row["pq_gen"].as_u64() > Some(0)));
}

#[test]
fn a_scan_for_bitmaps_skips_what_has_none() {
    let sandbox = Sandbox::with("a b c");
    sandbox.write("default.conf", "DEVICE ./?\n");
    sandbox.create("md0", "-l1 -b internal", "a missing");
    sandbox.create("md1", "-l1", "b missing");
    assert_eq!(sandbox.json("-X --scan").as_array().unwrap().len(), 1);
}

#[test]
fn examine_has_mdadms_labels() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    let report = sandbox.ok("--examine b");
    assert_has(
        &report,
        "   Device Role : Active device 1\n   Array State : AA ",
    );
}
