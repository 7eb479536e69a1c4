//! One boot of the emulated machine, shared by many cases.

use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::str::FromStr;
use std::sync::LazyLock;
use std::{env, fs};

use tempfile::TempDir;

use crate::disk::{Disk, Image, KIB, MIB, noise};

/// What the guest's `fill` and `patch` write.
pub static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, 8 * MIB));
pub static PATCH: LazyLock<Vec<u8>> = LazyLock::new(|| noise(2, 4 * KIB));

/// What a case printed in the guest.
#[derive(Default)]
pub struct Report(String);

impl Report {
    /// The last value that the guest gave for `key`.
    #[track_caller]
    pub fn text(&self, key: &str) -> &str {
        let mut pairs = self.0.lines().filter_map(|line| line.split_once('='));
        let pair = pairs.rfind(|(name, _)| *name == key);
        pair.unwrap_or_else(|| panic!("the guest gave no {key}")).1
    }

    #[track_caller]
    pub fn numbers(&self, key: &str) -> Vec<u64> {
        let words = self.text(key).split_whitespace();
        words.map(|word| u64::from_str(word).unwrap()).collect()
    }

    #[track_caller]
    pub fn number(&self, key: &str) -> u64 {
        self.numbers(key)[0]
    }
}

type Check = Box<dyn FnOnce(&Report)>;

#[derive(Default)]
struct Plan {
    name: String,
    script: String,
    last_words: String,
    checks: Vec<Check>,
}

/// Prepares disks on the host, then has the guest work on them, then checks them on the host.
pub struct Case<'a> {
    machine: &'a mut Machine,
    plan: Plan,
}

impl Case<'_> {
    pub fn disk(&mut self, size: u64) -> Disk {
        let Machine { images, folder, .. } = self.machine;
        if images.last().is_none_or(Image::is_full) {
            images.push(Image::create(folder.path(), images.len()));
        }
        images.last_mut().unwrap().add_partition(size)
    }

    /// Adds lines for the guest, in the terms of `guest.sh`. The first to fail ends the case.
    pub fn guest(&mut self, lines: impl AsRef<str>) {
        writeln!(self.plan.script, "{}", lines.as_ref()).unwrap();
    }

    /// Adds lines that run after all cases. The machine then ends in a power cut.
    pub fn before_power_cut(&mut self, lines: impl AsRef<str>) {
        writeln!(self.plan.last_words, "{}", lines.as_ref()).unwrap();
    }

    pub fn afterwards(&mut self, check: impl FnOnce(&Report) + 'static) {
        self.plan.checks.push(Box::new(check));
    }
}

pub struct Machine {
    kernel: &'static str,
    folder: TempDir,
    images: Vec<Image>,
    plans: Vec<Plan>,
    failures: Vec<String>,
}

impl Machine {
    pub fn new() -> Self {
        Self::with_kernel("6.12")
    }

    pub fn with_kernel(kernel: &'static str) -> Self {
        let machine = Self {
            kernel,
            folder: TempDir::new().unwrap(),
            images: Vec::new(),
            plans: Vec::new(),
            failures: Vec::new(),
        };
        fs::create_dir(machine.folder.path().join("in")).unwrap();
        fs::write(machine.input("pattern"), &*PATTERN).unwrap();
        fs::write(machine.input("patch"), &*PATCH).unwrap();
        machine
    }

    /// Where to write a file for the guest to find in `/in`.
    pub fn input(&self, name: &str) -> std::path::PathBuf {
        self.folder.path().join("in").join(name)
    }

    /// A case that fails does not keep the others from running.
    pub fn case(&mut self, name: impl Into<String>, prepare: impl FnOnce(&mut Case<'_>)) {
        let name = name.into();
        let wanted = env::var("LINUX_CASES").unwrap_or_default();
        if !wanted.split(',').any(|text| name.contains(text)) {
            return;
        }
        let mut case = Case {
            machine: self,
            plan: Plan::default(),
        };
        let outcome = attempt(|| prepare(&mut case));
        let plan = case.plan;
        match outcome {
            Ok(()) => self.plans.push(Plan { name, ..plan }),
            Err(why) => self.failures.push(format!("{name}: before boot: {why}")),
        }
    }

    pub fn run(mut self) {
        let reports = self.boot();
        for (plan, report) in self.plans.into_iter().zip(reports) {
            let outcome = if report.0.contains("@failed") {
                Err("failed in the guest".into())
            } else {
                attempt(|| plan.checks.into_iter().for_each(|check| check(&report)))
            };
            if let Err(why) = outcome {
                let (name, said) = (plan.name, report.0.replace('\n', "\n    "));
                self.failures.push(format!("{name}: {why}\n    {said}"));
            }
        }
        if !self.failures.is_empty() {
            let (kept, count) = (self.folder.keep(), self.failures.len());
            let failures = self.failures.join("\n");
            panic!("{failures}\n{count} cases failed; see {}", kept.display());
        }
    }

    fn script(&self) -> String {
        let mut script = include_str!("guest.sh").to_owned();
        let mut ending = String::new();
        for (number, plan) in self.plans.iter().enumerate() {
            let step = |lines| format!("# {}\nstep() {{\n{lines}}}\nas {number} step\n", plan.name);
            script += &step(&plan.script);
            if !plan.last_words.is_empty() {
                ending += &step(&plan.last_words);
            }
        }
        if !ending.is_empty() {
            ending += "power-cut\n";
        }
        script + &ending
    }

    fn boot(&self) -> Vec<Report> {
        let mut reports: Vec<_> = self.plans.iter().map(|_| Report::default()).collect();
        if reports.is_empty() {
            return reports;
        }
        let script = self.folder.path().join("script");
        fs::write(&script, self.script()).unwrap();
        let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-md"));
        command.env("LINUX_MD_KERNEL", self.kernel);
        command.args(["--timeout", "1200"]);
        for input in fs::read_dir(self.input("")).unwrap() {
            command.arg("--put").arg(input.unwrap().path());
        }
        let images = self.images.iter().map(|image| &image.path);
        let output = command.arg(script).args(images).output().unwrap();
        let said = String::from_utf8_lossy(&output.stdout);
        fs::write(self.folder.path().join("output"), &*said).unwrap();
        let complaints = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{said}{complaints}");
        for part in said.split("@case ").skip(1) {
            let (number, lines) = part.split_once('\n').unwrap();
            reports[number.parse::<usize>().unwrap()].0 += lines;
        }
        reports
    }
}

/// The message of `work`'s panic, if it has one.
fn attempt(work: impl FnOnce()) -> Result<(), String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(other) => other.downcast_ref::<&str>().unwrap_or(&"").to_string(),
    })
}
