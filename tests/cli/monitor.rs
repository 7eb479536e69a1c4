//! Monitor.

use std::os::unix::net::UnixDatagram;

use crate::sandbox::{MIB, SLOWLY, Sandbox, assert_has, eventually, signal};

const DAEMON: &str = "--monitor --daemonise --pid-file=monitor.pid --program=alert";

fn monitored(images: &str) -> Sandbox {
    let sandbox = Sandbox::with(images);
    sandbox.script("alert", r#"printf '%s|' "$@" >> alerts; echo >> alerts"#);
    sandbox.script("sendmail", "cat >> mail");
    sandbox
}

/// Waits for the last of `expected`, and then checks them all.
#[track_caller]
fn assert_alerts(sandbox: &Sandbox, expected: &str) {
    let expected: Vec<_> = expected.split_whitespace().collect();
    eventually("the alerts arrive", || {
        sandbox.text("alerts").matches('\n').count() >= expected.len()
    });
    let alerts = sandbox
        .text("alerts")
        .replace(&sandbox.full(""), "")
        .replace("|\n", "\n");
    assert_eq!(alerts.lines().collect::<Vec<_>>(), expected);
    sandbox.write("alerts", "");
}

#[test]
fn a_failure_and_its_rebuild_raise_every_alert_in_order() {
    let sandbox = monitored("a b c d");
    sandbox.ok("-C md -l1 -n2 -x2 --assume-clean a b c d");
    assert_eq!(
        sandbox.ok(&format!("{DAEMON} --mail=admin --delay=1 md")),
        ""
    );
    sandbox.ok("md --fail d a");
    assert_alerts(
        &sandbox,
        "FailSpare|md|d Fail|md|a RebuildStarted|md Rebuild20|md Rebuild40|md Rebuild60|md \
         Rebuild80|md SpareActive|md|c RebuildFinished|md",
    );
    let mail = sandbox.text("mail");
    assert!(
        mail.matches("\nSubject: ").count() == 2
            && mail.contains("\nTo: admin\nSubject: Fail event on md:"),
        "{mail}"
    );
    sandbox.ok("--stop md");
    assert_alerts(&sandbox, "DeviceDisappeared|md");
    sandbox.ok("-A md b c");
    assert_alerts(&sandbox, "NewArray|md");

    signal(
        sandbox.text("monitor.pid").trim().parse().unwrap(),
        libc::SIGTERM,
    );
    eventually("the pid file goes", || {
        !sandbox.path("monitor.pid").exists()
    });
}

#[test]
fn oneshot_reports_how_things_stand() {
    let sandbox = monitored("a b c d");
    sandbox.create("md0", "-l1", "a missing");
    sandbox.create("md1", "-l0", "b c");
    sandbox.create("md2", "-l1", "d missing");
    sandbox.write(
        "default.conf",
        "ARRAY ./md0 name=0 spares=1\nARRAY ./md1 name=1\nARRAY ./gone \
     name=2\nPROGRAM ./alert\nMAILADDR admin\nMAILFROM nas\n",
    );
    let syslog = UnixDatagram::bind(sandbox.path("syslog")).unwrap();
    sandbox.ok("--monitor --scan --oneshot --syslog");
    assert_alerts(
        &sandbox,
        "DegradedArray|./md0 SparesMissing|./md0 DeviceDisappeared|./md1|Wrong-Level \
         DeviceDisappeared|./gone NewArray|md2 DegradedArray|md2",
    );
    assert_has(
        &sandbox.text("mail"),
        "From: nas\nTo: admin\nSubject: SparesMissing event on ./md0:",
    );
    assert_has(&sandbox.text("mail"), "[2/1] [U_]");
    let priorities = [(); 6].map(|()| {
        let mut line = [0; 1024];
        syslog.recv(&mut line).unwrap();
        String::from_utf8_lossy(&line[..4]).into_owned()
    });
    assert_eq!(priorities, ["<26>", "<28>", "<26>", "<26>", "<30>", "<26>"]);

    let printed = sandbox.ok("--monitor -1 --test --config=none md2");
    assert_has(&printed, ": TestMessage on md2 unknown device\n");
    sandbox.refuses(1, "--monitor --config=none", "nothing to monitor");
}

#[test]
fn a_spare_moves_within_its_group_to_an_array_that_it_fits() {
    let sandbox = monitored("a b c d e f other spare");
    sandbox.image("small", 3 * MIB);
    sandbox.create("needy", &format!("-l1 {SLOWLY}"), "a b");
    sandbox.ok("-C outsider -l1 -n2 -x1 --assume-clean c d other");
    sandbox.ok("-C donor -l1 -n2 -x2 -z1M --assume-clean e f small spare");
    sandbox.write(
        "default.conf",
        "ARRAY ./needy name=needy spare-group=x\nARRAY ./outsider \
     name=outsider spare-group=y\nARRAY ./donor name=donor spare-group=x\n",
    );
    sandbox.ok(DAEMON);
    sandbox.ok("needy --fail a");
    eventually("the spare moves", || {
        sandbox
            .text("alerts")
            .contains("MoveSpare|./needy|./donor|")
    });
    assert_eq!(
        sandbox.members("needy"),
        "a:faulty b:active spare:rebuilding"
    );
    assert_eq!(sandbox.members("donor"), "e:active f:active small:spare");
    assert_eq!(sandbox.members("outsider"), "c:active d:active other:spare");
}

#[test]
fn a_name_cannot_add_a_mail_header_or_a_command() {
    let (sandbox, name) = (monitored("a"), "md\nBcc: else $(touch made)");
    let run = |before: &str, after: &str| {
        assert_eq!(
            Sandbox::finish(sandbox.command(before).arg(name).args(after.split(' '))).code,
            0
        )
    };
    run("-C", "-l1 -n2 a missing");
    run("--monitor", "-1 -m admin -p ./alert");
    assert_eq!(sandbox.text("alerts"), format!("DegradedArray|{name}|\n"));
    assert_has(
        &sandbox.text("mail"),
        r"Subject: DegradedArray event on md\x0aBcc: else",
    );
    assert!(!sandbox.text("mail").contains("\nBcc") && !sandbox.path("made").exists());
}
