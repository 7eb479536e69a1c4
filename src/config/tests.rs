use std::fs::{self, File};

use rand::prelude::*;

use super::find::partitions_in;
use super::read::MAX_FILE_BYTES;
use super::*;
use crate::array::{Array, Examination};
use crate::device::MemoryDevice;

const SAMPLE: &str = "\
# The café's arrays
DEVICE /srv/a* '/srv/my disk' Partitions # not this
CREATE owner=root group=disk mode=0660 auto=yes
HOMEHOST <ignore> nas
AUTO +1.x homehost -all
POLICY domain=d path=* action=spare
arr /dev/md/data UUID=0D6C8A2E-51f3.b7c4:9e02d1aa7b44c3f0

# A comment does not end a line.
\tname=\"nas:my data#1\" level=RAID6 disks=5 metadata=01.02
  spares=2 spare-group=pool bitmap=/b auto=part4 devices=/srv/a?,/srv/b
ARRAY <ignore> super-minor=3 num-devices=2
mai root@localhost
MAILF Disk Watch <md@localhost>
Pro /bin/alert
";

fn parse(text: impl AsRef<[u8]>) -> Result<Config, Error> {
    Config::parse(text.as_ref(), "test.conf")
}

#[test]
fn every_keyword_and_tag_is_read() {
    let data = ArrayLine {
        device: Some("/dev/md/data".into()),
        uuid: "0d6c8a2e:51f3b7c4:9e02d1aa:7b44c3f0".parse().ok(),
        name: Some("nas:my data#1".into()),
        devices: vec!["/srv/a?".into(), "/srv/b".into()],
        level: Some(Level::Raid6),
        num_devices: Some(5),
        metadata: Some(Metadata::V1_2),
        spares: Some(2),
        spare_group: Some("pool".into()),
        bitmap: Some("/b".into()),
        auto: Some("part4".into()),
        ..ArrayLine::default()
    };
    let ignored = ArrayLine {
        ignored: true,
        super_minor: Some(3),
        num_devices: Some(2),
        ..ArrayLine::default()
    };
    let expected = Config {
        devices: ["/srv/a*", "/srv/my disk", "partitions"]
            .map(PathBuf::from)
            .into(),
        arrays: vec![data, ignored],
        mail_address: Some("root@localhost".into()),
        mail_from: Some("Disk Watch <md@localhost>".into()),
        program: Some("/bin/alert".into()),
        homehost: Some("nas".into()),
        warnings: Vec::new(),
        ..parse("AUTO +1.x homehost -all\nPOLICY domain=d path=* action=spare").unwrap()
    };
    assert_eq!(parse(SAMPLE).unwrap(), expected);
}

#[test]
fn the_way_a_file_was_saved_makes_no_difference() {
    let marked = format!("\u{feff}{SAMPLE}");
    let variants: [Vec<u8>; 8] = [
        SAMPLE.replace('\n', "\r\n").into(),
        SAMPLE.replace('\n', "\r").into(),
        SAMPLE
            .replace("  spares=2 ", "\u{a0} spares=2\u{a0}")
            .into(),
        SAMPLE.trim_end().into(),
        SAMPLE.chars().map(|latin1| latin1 as u8).collect(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(parse(variant).unwrap(), parse(SAMPLE).unwrap(), "{index}");
    }
}

#[test]
fn errors_name_the_line_and_the_word() {
    let words = "uuid=123 super-minor=-1 level=7 disks=two metadata=2 name= name=b auto=maybe \
        devices=a,,b devices=[a second";
    for word in words.split(' ') {
        let error = parse(format!("#\r\nARRAY md0 name=a\r\n {word}"))
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("test.conf, line 3: ") && error.contains(word),
            "{error}"
        );
    }
    assert!(
        parse("\nA\0R\0")
            .unwrap_err()
            .to_string()
            .contains("line 2")
    );
}

#[test]
fn what_is_passed_over_gets_a_warning() {
    let lines = [
        "FUTURE keyword",
        "DE /dev/sda",
        "ARRAY /dev/md0 level=1",
        "ARRAY metadata=imsm UUID=0d6c8a2e:51f3b7c4:9e02d1aa:7b44c3f0",
        "ARRAY /dev/md1 name=kept colour=red",
        "ARRAY name=b metadata=1.2 metadata=0.90",
        "MAILADDR first second",
        "PROGRAM",
        "MAILFROM O'Brien",
    ];
    let config = parse(lines.join("\n")).unwrap();
    for line in 1..=lines.len() {
        let start = format!("test.conf, line {line}: ");
        assert!(
            config
                .warnings
                .iter()
                .any(|warning| warning.starts_with(&start)),
            "{line}"
        );
    }
    assert_eq!(config.arrays.len(), 2);
    assert_eq!(config.mail_address.as_deref(), Some("first"));
}

#[test]
fn damaged_files_give_a_result_or_a_line_number() {
    for seed in 0..2000 {
        let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), SAMPLE.as_bytes().to_vec());
        for _ in 0..4 {
            *bytes.choose_mut(&mut random).unwrap() =
                *b"\"'#= \n\r,[\xff\xc2".choose(&mut random).unwrap();
        }
        if let Err(error) = parse(bytes) {
            assert!(
                error.to_string().starts_with("test.conf, line "),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_folder_is_read_in_order_and_its_globs_find_each_file_once() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let devices = format!(
        "DEVICE {0}/d* {0}/link {0}/absent\nMAILADDR b",
        folder.path().display()
    );
    for (name, text) in [
        ("b.conf", &*devices),
        ("a.conf", "MAILADDR a"),
        ("c.bak", "\0"),
        (".h.conf", "\0"),
        ("d0", ""),
        ("d1", ""),
    ] {
        fs::write(at(name), text).unwrap();
    }
    fs::create_dir(at("directory")).unwrap();
    std::os::unix::fs::symlink(at("d0"), at("link")).unwrap();
    let config = Config::read(folder.path()).unwrap();
    assert_eq!(config.mail_address.as_deref(), Some("a"));
    assert_eq!(config.candidate_devices(), [at("d0"), at("d1")]);

    File::create(at("huge"))
        .unwrap()
        .set_len(MAX_FILE_BYTES + 1)
        .unwrap();
    assert!(
        std::process::Command::new("mkfifo")
            .arg(at("pipe"))
            .status()
            .unwrap()
            .success()
    );
    for (name, reason) in [
        ("pipe", "nothing came from it"),
        ("huge", "at most 4 MiB"),
        ("absent", "No such file"),
    ] {
        let error = Config::read(at(name)).unwrap_err().to_string();
        assert!(error.contains(name) && error.contains(reason), "{error}");
    }
}

#[test]
fn the_partition_table_names_devices_but_not_kernel_arrays() {
    let table = "major minor  #blocks  name\n\n 8 0 10 sda\n 9 0 10 md0\n 104 0 10 cciss!c0d0\n";
    let found = partitions_in(table, Path::new("/x"));
    assert_eq!(found, ["/x/sda", "/x/cciss/c0d0"].map(PathBuf::from));
}

#[test]
fn a_member_must_match_every_identity() {
    let member = member_named("nas:data");
    let matches = |words: &str| {
        let config = parse(format!("ARRAY uuid={} {words}", member.superblock.uuid)).unwrap();
        config.arrays[0].matches(&member)
    };
    for words in [
        "name=data",
        "name=nas:data",
        "level=1 disks=2 metadata=1",
        "devices=x,disks/d?",
    ] {
        assert!(matches(words), "{words}");
    }
    for word in "name=other:data level=5 disks=3 metadata=1.0 super-minor=0 devices=*".split(' ') {
        assert!(!matches(word), "{word}");
    }
}

fn member_named(name: &str) -> FoundMember {
    let disk = MemoryDevice::new(8 << 20);
    let create = Array::create(Level::Raid1).member(disk.clone()).missing();
    drop(create.name(name).start().unwrap());
    FoundMember {
        path: "./disks/d0".into(),
        superblock: Examination::of(&disk).unwrap(),
    }
}

#[test]
fn a_name_matches_in_any_encoding_and_an_exact_one_wins() {
    let found = ["nas:caf\u{e9}", "nas:cafe\u{301}", "nas:cafe", "other:cafe"].map(member_named);
    let select = |name: &[u8], found| {
        parse([b"ARRAY name=", name].concat()).unwrap().arrays[0].select(found)
    };
    for name in ["caf\u{e9}".as_bytes(), "cafe\u{301}".as_bytes(), b"caf\xe9"] {
        assert_eq!(select(name, &found[..1]).unwrap().len(), 1);
        assert_eq!(select(name, &found[1..]).unwrap().len(), 1);
        assert_eq!(select(name, &found).unwrap().len(), 1);
        assert_eq!(
            select(name, &found[2..]).unwrap_err().kind(),
            ErrorKind::NoMember
        );
    }
    assert_eq!(
        select(b"cafe", &found).unwrap_err().kind(),
        ErrorKind::Ambiguous
    );
}

#[test]
fn an_indented_keyword_starts_a_line_with_a_warning() {
    for before in [
        "DEVICE /a",
        "ARRAY md0 name=a",
        "MAILADDR root",
        "POLICY domain=a",
    ] {
        for line in [
            "ARRAY <ignore> name=b",
            "arr <ignore> name=b",
            "DEVICE /b",
            "PROGRAM /c",
        ] {
            let mut config = parse(format!("{before}\n  {line}")).unwrap();
            assert!(
                config.warnings.remove(0).contains("line 2: "),
                "{before}, {line}"
            );
            assert_eq!(config, parse(format!("{before}\n{line}")).unwrap());
        }
    }
    for text in [
        "DEVICE a\n dev",
        "ARRAY\n array name=a",
        "AUTO +1.x\n homehost -all",
        "MAILFROM Disk\n Monitor <a@b>",
    ] {
        assert_eq!(parse(text).unwrap(), parse(text.replace('\n', "")).unwrap());
    }
    assert_eq!(
        parse("DEVICE /a ARRAY <ignore> name=b")
            .unwrap()
            .warnings
            .len(),
        2
    );
}

#[test]
fn a_name_in_another_code_page_is_shown_as_it_was_read() {
    let config = parse(b"ARRAY md0 name=caf\xa8\xa6").unwrap();
    let error = config.arrays[0].select(&[]).unwrap_err().to_string();
    assert!(error.ends_with("Latin-1, as 'caf¨¦'"), "{error}");
}

#[test]
fn messages_stay_short_and_few() {
    let long = "é".repeat(1 << 16);
    for start in [
        "",
        "ARRAY ",
        "ARRAY uuid=",
        "ARRAY name=a bitmap=",
        "DEVICE [",
        "MAILADDR a ",
    ] {
        let said = parse(format!("{start}{long}"))
            .map_or_else(|error| error.to_string(), |config| config.warnings.concat());
        assert!((1..400).contains(&said.len()), "{start}");
    }
    assert_eq!(parse("what\n".repeat(1000)).unwrap().warnings.len(), 101);
}
