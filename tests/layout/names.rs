use raidkit::layout::{Layout, Level};

#[test]
fn levels_have_mds_numbers_and_mdadms_spellings() {
    let levels: [(i32, &[&str]); 9] = [
        (-5, &["faulty"]),
        (-4, &["multipath", "mp"]),
        (-1, &["linear"]),
        (0, &["raid0", "0", "stripe"]),
        (1, &["raid1", "1", "mirror"]),
        (4, &["raid4", "4"]),
        (5, &["raid5", "5"]),
        (6, &["raid6", "6"]),
        (10, &["raid10", "10"]),
    ];
    for (number, names) in levels {
        let level = Level::from_number(number).unwrap();
        assert_eq!(level.number(), number);
        assert_eq!(level.to_string(), names[0]);
        assert!(names.iter().all(|name| name.parse() == Ok(level)));
    }
    assert_eq!(Level::from_number(-100), None);
    let error = "raid7".parse::<Level>().unwrap_err().to_string();
    assert!(error.starts_with("unknown RAID level 'raid7': use one of linear, raid0"));
}

#[test]
fn names_give_mds_numbers() {
    let names = [
        (Level::Raid0, "alternate", 2, "alternate"),
        (Level::Raid0, "1", 1, "original"),
        (Level::Raid5, "ra", 1, "right-asymmetric"),
        (Level::Raid5, "ddf-N-continue", 2, "left-symmetric"),
        (Level::Raid6, "ddf-N-continue", 10, "ddf-N-continue"),
        (Level::Raid6, "default", 2, "left-symmetric"),
        (Level::Raid6, "parity-first-6", 20, "parity-first-6"),
        (Level::Raid10, "n2", 0x102, "n2"),
        (Level::Raid10, "f1", 0x101, "n1"),
        (Level::Raid10, "f2", 0x201, "f2"),
        (Level::Raid10, "o3", 0x10301, "o3"),
        (Level::Faulty, "none", 31, "clear"),
        (Level::Faulty, "wp", 2, "write-persistent"),
        (Level::Faulty, "rt100", 3201, "read-transient100"),
    ];
    for (level, name, number, printed) in names {
        let layout = Layout::parse(level, name).unwrap();
        assert_eq!(layout.number(), number, "{name}");
        assert_eq!(layout.name(level).as_deref(), Some(printed));
    }
}

#[test]
fn defaults_are_mdadms() {
    let name = |level| Layout::default_for(level).name(level);
    assert_eq!(name(Level::Raid0).unwrap(), "original");
    assert_eq!(name(Level::Raid5).unwrap(), "left-symmetric");
    assert_eq!(name(Level::Raid6).unwrap(), "left-symmetric");
    assert_eq!(name(Level::Raid10).unwrap(), "n2");
    assert_eq!(name(Level::Faulty).unwrap(), "clear");
    assert_eq!(name(Level::Raid1), None);
}

#[test]
fn numbers_that_mdadm_cannot_spell_have_no_name() {
    let nameless = [
        (Level::Raid5, 8),
        (Level::Raid6, 6),
        (Level::Raid10, 0),
        (Level::Raid10, 0x202),
        (Level::Raid10, 0x40201),
        (Level::Faulty, 6),
        (Level::Faulty, u32::MAX),
    ];
    for (level, number) in nameless {
        assert_eq!(Layout::from_number(number).name(level), None, "{number:#x}");
    }
}

#[test]
fn a_bad_name_is_refused_with_the_choices() {
    let bad: [(Level, &[&str], &str); 4] = [
        (Level::Raid1, &["default"], "takes no layout"),
        (Level::Raid5, &["", "2", "parity-first-6"], "parity-last"),
        (Level::Raid10, &["n", "n0", "f201", "o+2", "é2"], "as in n2"),
        (Level::Faulty, &["7", "rt1x", "rt67108864"], "a period"),
    ];
    for (level, names, hint) in bad {
        for name in names {
            let text = Layout::parse(level, name).unwrap_err().to_string();
            assert!(text.starts_with(&format!("{level} has no layout '{name}'")));
            assert!(text.contains(hint), "{text}");
        }
    }
}
