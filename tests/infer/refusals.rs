//! What must not be claimed.

use std::sync::Arc;

use raidkit::array::ErrorKind;
use raidkit::layout::{Layout, Level};
use raidkit::rescue::{Infer, Verdict};

use crate::kit::cases::{Outcome, infer, judge, survey};
use crate::kit::image::{Image, KIB, MIB};
use crate::kit::members::{Geometry, Member};

fn encrypted() -> Arc<Image> {
    Arc::new(Image::noise(6 * MIB, 1).with_page(0, b"LUKS\xba\xbe"))
}

fn has(lines: &[String], part: &str) -> bool {
    lines.iter().any(|line| line.contains(part))
}

#[test]
fn noise_blank_and_unrelated_disks_are_no_array() {
    let kinds: [fn(u64) -> Image; 4] = [
        |seed| Image::noise(2 * MIB, seed),
        |_| Image(vec![None; 512]),
        |seed| Image::prose(2 * MIB, seed),
        |seed| {
            Image::noise(2 * MIB, seed)
                .with_page(0, &[b"LUKS\xba\xbe", &[seed as u8; 200][..]].concat())
        },
    ];
    for (kind, make) in kinds.into_iter().enumerate() {
        for count in [2, 3, 7] {
            let disk = |seed| Member::plain(&format!("disk{seed}"), &Arc::new(make(seed)));
            let inference = infer(&(0..count).map(disk).collect::<Vec<_>>());
            assert_eq!(
                inference.verdict,
                Verdict::NoArray,
                "{kind}, {count}: {inference:#?}"
            );
            assert!(inference.candidates.is_empty());
            assert_eq!(
                inference.volume().unwrap_err().kind(),
                ErrorKind::NotEnoughMembers
            );
        }
    }
}

#[test]
fn the_order_of_an_encrypted_raid5_is_unknown() {
    let inference = infer(&Member::all(
        Geometry::new(Level::Raid5, 4, 64 * KIB, MIB),
        &encrypted(),
    ));
    assert_eq!(inference.verdict, Verdict::Undecided);
    assert!(inference.candidates.len() > 1 && inference.volume().is_err());
    assert!(
        has(&inference.unknown, "order") && has(&inference.unknown, "chunk size"),
        "{inference:#?}"
    );
    assert!(
        has(&inference.evidence, "number of members: 4"),
        "{inference:#?}"
    );
    assert!(
        has(&inference.evidence, "data offset: 1048576"),
        "{inference:#?}"
    );
}

#[test]
fn an_encrypted_raid6_lacks_only_its_layout() {
    let (volume, layout) = (encrypted(), Layout::RIGHT_ASYMMETRIC);
    let all = Member::all(
        Geometry::new(Level::Raid6, 7, 32 * KIB, MIB).with(layout),
        &volume,
    );
    for disks in [&all[..], &all[1..]] {
        let inference = infer(disks);
        assert_eq!(inference.unknown, ["the layout is not settled"]);
        let layouts: Vec<_> = inference
            .candidates
            .iter()
            .flat_map(|it| it.layout)
            .collect();
        assert!(
            layouts.len() == 2
                && layouts.contains(&layout)
                && layouts.contains(&Layout::RIGHT_SYMMETRIC)
        );
        let settled = Infer::new(survey(disks).volumes())
            .layout(layout)
            .run()
            .unwrap();
        assert_eq!(judge(&settled, &volume), Outcome::Right, "{settled:#?}");
    }
}

#[test]
fn too_few_members_are_not_taken_for_a_smaller_array() {
    let sized = Image::prose(6 * MIB, 1);
    let bare = sized.clone().with_page(0, b"no header that is known");
    for volume in [sized, bare].map(Arc::new) {
        for (level, members, missing) in [
            (Level::Raid0, 4, 1),
            (Level::Raid5, 6, 2),
            (Level::Raid6, 7, 3),
            (Level::Raid10, 6, 2),
            (Level::Raid5, 3, 2),
        ] {
            let mut disks = Member::all(Geometry::new(level, members, 16 * KIB, MIB), &volume);
            disks.truncate(members - missing);
            let inference = infer(&disks);
            assert_ne!(inference.verdict, Verdict::Found, "{level}: {inference:#?}");
        }
    }
}

#[test]
fn layouts_that_are_not_searched_are_not_taken_for_others() {
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let plans = [
        (Level::Raid10, Layout::far(2)),
        (Level::Raid10, Layout::offset(2)),
        (Level::Raid6, Layout::DDF_N_CONTINUE),
        (Level::Raid6, Layout::LEFT_SYMMETRIC_6),
        (Level::Raid6, Layout::PARITY_FIRST),
        (Level::Linear, Layout::default_for(Level::Linear)),
    ];
    for (level, layout) in plans {
        let size = if level == Level::Linear {
            3 * MIB / 2
        } else {
            3 * MIB
        };
        let disks = [(); 4].map(|()| raidkit::device::MemoryDevice::new(size));
        let plan = raidkit::array::Array::build(level)
            .layout(layout)
            .chunk(16 * KIB);
        let array = plan
            .members(disks.clone())
            .assume_clean(true)
            .start()
            .unwrap();
        for page in 0..volume.0.len() as u64 {
            array.write(volume.page(page), page * 4 * KIB).unwrap();
        }
        array.stop().unwrap();
        let scan = disks
            .into_iter()
            .fold(raidkit::rescue::Scan::new(), |scan, it| scan.device(it));
        let inference = Infer::new(scan.disks().unwrap().volumes()).run().unwrap();
        assert_ne!(
            judge(&inference, &volume),
            Outcome::Wrong,
            "{level} {layout:?}: {inference:#?}"
        );
    }
}

#[test]
fn of_two_mirrors_that_differ_neither_is_chosen() {
    let volume = Arc::new(Image::prose(12 * MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid1, 2, 4 * KIB, MIB), &volume);
    disks[0].volume = Arc::new(volume.older(3));
    let inference = infer(&disks);
    assert_eq!(inference.verdict, Verdict::Undecided);
    assert!(has(&inference.unknown, "stale"), "{inference:#?}");
}

#[test]
fn an_image_that_is_cut_short_does_not_shorten_the_array() {
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid5, 4, 16 * KIB, MIB), &volume);
    disks[3].size -= MIB;
    assert!(has(&infer(&disks).unknown, "too short"));
    assert_eq!(judge(&infer(&disks[..3]), &volume), Outcome::Right);
}

#[test]
fn a_start_that_nothing_marks_has_to_be_given() {
    let volume =
        Arc::new(Image(Vec::new()).holding(&Image::prose(6 * MIB, 1).with_page(0, &[]), 96 * KIB));
    let disks = Member::all(Geometry::new(Level::Raid5, 4, 16 * KIB, MIB), &volume);
    assert_eq!(infer(&disks).verdict, Verdict::Undecided);
    let given = Infer::new(survey(&disks).volumes())
        .data_offset(MIB)
        .run()
        .unwrap();
    assert_eq!(judge(&given, &volume), Outcome::Right, "{given:#?}");
}

#[test]
fn what_is_given_wrongly_finds_nothing() {
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let survey = survey(&Member::all(
        Geometry::new(Level::Raid5, 5, 16 * KIB, MIB),
        &volume,
    ));
    let new = || Infer::new(survey.volumes());
    for wrong in [
        new().chunk(64 * KIB),
        new().chunk(8 * KIB),
        new().level(Level::Raid0),
        new().raid_devices(6),
        new().layout(Layout::LEFT_ASYMMETRIC),
    ] {
        let (what, inference) = (format!("{wrong:?}"), wrong.run().unwrap());
        assert_ne!(inference.verdict, Verdict::Found, "{what}: {inference:#?}");
    }
    for absurd in [
        new().chunk(3 * KIB),
        new().level(Level::Linear),
        new().raid_devices(17),
        new().layout(Layout::far(2)),
        new().data_offset(1),
        Infer::new(&[]),
    ] {
        assert_eq!(absurd.run().unwrap_err().kind(), ErrorKind::InvalidArgument);
    }
}

#[test]
fn a_blank_disk_may_be_the_member_that_would_check_a_raid6() {
    let pile = |volume: &Arc<Image>| {
        let mut disks = Member::all(Geometry::new(Level::Raid6, 6, 16 * KIB, MIB), volume);
        disks.truncate(5);
        disks[4].volume = Arc::default();
        infer(&disks)
    };
    // Parity goes round, so here every member has content.
    let full = Arc::new(Image::prose(6 * MIB, 1));
    assert_eq!(judge(&pile(&full), &full), Outcome::Right);
    let mut sparse = (*full).clone();
    for (stripe, pages) in sparse.0.chunks_mut(16).enumerate() {
        if stripe % 6 == 5 || stripe >= 18 {
            pages.fill(None);
        }
    }
    let inference = pile(&Arc::new(sparse));
    assert_eq!(inference.verdict, Verdict::Undecided);
    assert!(has(&inference.unknown, "blank disk"), "{inference:#?}");
}

#[test]
fn an_earlier_array_is_not_taken_for_the_encrypted_one_after_it() {
    let earlier = Arc::new(Image::prose(6 * MIB, 1));
    let old = Member::all(Geometry::new(Level::Raid0, 3, 16 * KIB, MIB), &earlier);
    let later = Geometry::new(Level::Raid0, 3, 64 * KIB, 9 * MIB);
    let mut disks = Member::all(later, &encrypted());
    for (disk, old) in disks.iter_mut().zip(old) {
        disk.leftovers = Some(Arc::new(old.image()));
    }
    let inference = infer(&disks);
    assert_eq!(inference.verdict, Verdict::Undecided);
    assert!(has(&inference.unknown, "another volume"));
}
