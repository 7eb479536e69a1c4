//! Absurd arguments and damaged metadata get an error, and never a panic or a hang.

use std::ops::Range;

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::rig::*;

const LEVELS: [i32; 9] = [-5, -4, -1, 0, 1, 4, 5, 6, 10];

fn number(rng: &mut SmallRng) -> u64 {
    let power = 1u64 << rng.random_range(0..64);
    let choices = [
        0,
        rng.random_range(1..8),
        PAGE << rng.random_range(0..9),
        power,
        power - 1,
        u64::MAX,
        rng.random(),
    ];
    *choices.choose(rng).unwrap()
}

fn level(rng: &mut SmallRng) -> Level {
    Level::from_number(*LEVELS.choose(rng).unwrap()).unwrap()
}

fn bitmap(rng: &mut SmallRng) -> BitmapOptions {
    let options = match rng.random() {
        true => BitmapOptions::internal(),
        false => BitmapOptions::device(Disk::of_size(number(rng)).device()),
    };
    match rng.random_range(0..4) {
        0 => options.chunk(number(rng)),
        1 => options.delay_seconds(number(rng) as u32),
        2 => options.write_behind(number(rng) as u32),
        _ => options,
    }
}

#[test]
fn io_outside_the_array_is_refused_and_changes_nothing() {
    let rig = Rig::new(Level::Raid5, 3);
    let size = rig.size();
    for offset in [size - 1, size, size + 1, u64::MAX - 1, u64::MAX] {
        for outcome in [
            rig.read(&mut [0; 2], offset),
            rig.write(&[0; 2], offset),
            rig.discard(offset, 2),
            rig.write_zeroes(1, offset.max(size), true),
        ] {
            assert_refused(outcome, ErrorKind::OutOfRange, &size.to_string());
        }
    }
    rig.write(&[], size).unwrap();
    let mut requests = [Request::write(&[1], size), Request::flush()];
    assert_eq!(rig.submit(&mut requests), 1);
    assert!(matches!(
        requests.map(|r| r.result().unwrap().is_ok()),
        [false, true]
    ));
    rig.verify();
}

#[test]
fn creation_works_or_writes_nothing() {
    for seed in seeds(1500) {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let size = if rng.random() { DISK } else { number(rng) };
        let disks: Vec<_> = (0..rng.random_range(0..6))
            .map(|_| Disk::of_size(size))
            .collect();
        let begin = if rng.random_ratio(1, 4) {
            Array::build
        } else {
            Array::create
        };
        let mut create = begin(level(rng))
            .members(disks.iter().map(Disk::device))
            .runtime(manual());
        for _ in 0..rng.random_range(0..4) {
            create = match rng.random_range(0..11) {
                0 => create.chunk(number(rng)),
                1 => create.layout(Layout::from_number(number(rng) as u32)),
                2 => create.component_size(number(rng)),
                3 => create.data_offset(number(rng)),
                4 => create.metadata(
                    *[Metadata::V0_90, Metadata::V1_0, Metadata::V1_1]
                        .choose(rng)
                        .unwrap(),
                ),
                5 => create.bitmap(Some(bitmap(rng))),
                6 => create.journal(Disk::of_size(number(rng)).device()),
                7 => create.ppl(true),
                8 => create.name("é".repeat(rng.random_range(0..20))),
                9 => create.spare(Disk::of_size(number(rng)).device()),
                _ => create.missing(),
            };
        }
        match create.start() {
            // Its layout may ask for errors.
            Ok(array) if array.status().unwrap().level == Level::Faulty => {}
            Ok(array) if array.size() > 0 => {
                array.write(&[7], array.size() - 1).unwrap();
                assert_eq!(read(&array, array.size() - 1, 1).unwrap(), [7]);
            }
            Ok(array) => panic!("an empty array: {:?}", array.status()),
            Err(error) => assert!(disks.iter().all(|disk| disk.changes() == 0), "{error}"),
        }
    }
}

#[test]
fn an_array_larger_than_any_offset_is_refused() {
    let disks = [(); 5].map(|()| Disk::of_size(i64::MAX as u64));
    let create = Array::create(Level::Raid10).members(disks.iter().map(Disk::device));
    assert!(
        create
            .bitmap(Some(BitmapOptions::internal()))
            .start()
            .is_err()
    );
}

#[test]
fn no_request_to_a_running_array_costs_data() {
    // These are meant to hide data, hold writes, or stop the array.
    let harmful = ["array_size", "array_state", "suspend_", "bad_blocks"];
    for seed in seeds(40) {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let (first_level, members) = *REDUNDANT.choose(rng).unwrap();
        let mut rig = Rig::guarded(
            first_level,
            members,
            *[Guard::Resync, Guard::Bitmap].choose(rng).unwrap(),
        );
        rig.spare();
        for _ in 0..60 {
            let (member, value) = (MemberId::from_number(number(rng) as usize), number(rng));
            let _ = match rng.random_range(0..12) {
                0 => rig
                    .grow()
                    .raid_disks(value as usize)
                    .force(rng.random())
                    .start(),
                1 => rig
                    .grow()
                    .chunk(value)
                    .backup_device(Disk::of_size(number(rng)).device())
                    .start(),
                2 => rig
                    .grow()
                    .level(level(rng))
                    .layout(Layout::from_number(value as u32))
                    .start(),
                3 => rig
                    .grow()
                    .level(level(rng))
                    .raid_disks(value as usize)
                    .start(),
                4 => rig.grow().component_size(value).start(),
                5 => rig.add_bitmap(&bitmap(rng)),
                6 => rig.add(Disk::of_size(value).device()).map(drop),
                7 => rig
                    .replace(member, None)
                    .and(rig.retest_bad_blocks(member).map(drop)),
                _ => {
                    let (name, _) = rig.attributes().unwrap().into_iter().choose(rng).unwrap();
                    let words = [
                        value.to_string(),
                        format!("-{value}"),
                        "1e999".into(),
                        "max".into(),
                        String::new(),
                    ];
                    match harmful.iter().any(|part| name.contains(part)) {
                        true => Ok(()),
                        false => rig.set_attribute(&name, words.choose(rng).unwrap()),
                    }
                }
            };
            rig.churn(2);
        }
        rig.verify();
    }
}

/// Overwrites a few fields near the starts of pages of `area`, where headers are.
fn damage(disk: &Disk, area: Range<u64>, rng: &mut SmallRng) {
    let is_used = |&page: &u64| disk.bytes(page..page + 8) != [0; 8];
    let pages: Vec<_> = area
        .step_by(PAGE as usize)
        .filter(is_used)
        .take(12)
        .collect();
    for _ in 0..rng.random_range(1..4) {
        let Some(page) = pages.choose(rng) else {
            return;
        };
        let fields = *[20, 160].choose(rng).unwrap();
        let offset = page + rng.random_range(0..fields) * 4;
        disk.write_at(
            &number(rng).to_le_bytes()[..4 << rng.random_range(0..2)],
            offset,
        )
        .unwrap();
    }
}

/// Returns the array if it starts. A refusal has to say something.
fn try_assembly(assemble: Assemble, rng: &mut SmallRng) -> Option<Array> {
    let outcome = assemble.force(rng.random()).read_only(rng.random()).start();
    let array = outcome
        .inspect_err(|error| assert!(error.to_string().len() > 20, "{error}"))
        .ok()?;
    array.wait().unwrap_or_else(|error| println!("{error}"));
    array.attributes().unwrap();
    Some(array)
}

#[test]
fn damaged_metadata_is_refused_or_harmless() {
    for guard in [Guard::Bitmap, Guard::WriteThrough, Guard::Ppl] {
        let mut rig = Rig::guarded_with(Level::Raid5, 3, guard, |create| {
            create.component_size(8 * CHUNK)
        });
        (0..3).for_each(|n| rig.put(n * 3 * CHUNK + PAGE, PAGE));
        rig.flush().unwrap();
        for seed in seeds(150) {
            let (rng, disks) = (&mut SmallRng::seed_from_u64(seed), rig.snapshot());
            match disks.get(3) {
                Some(journal) => damage(journal, 0..DISK, rng),
                None => disks.iter().for_each(|disk| {
                    damage(
                        disk,
                        rng.random_range(1..3) * PAGE..32 * PAGE,
                        &mut rng.clone(),
                    )
                }),
            }
            let Some(array) = try_assembly(assembly(&disks), rng) else {
                continue;
            };
            // A journal that ends early replays old writes over newer ones.
            match (guard, read(&array, 0, array.size())) {
                (Guard::WriteThrough, Ok(_)) => {}
                (_, found) => assert!(found.unwrap() == rig.model, "{guard:?}"),
            }
        }
    }
}

#[test]
fn a_damaged_backup_header_is_refused_or_harmless() {
    let rig = Rig::with(Level::Raid5, 3, |create| create.metadata(Metadata::V0_90));
    let backup = Disk::new();
    rig.grow()
        .chunk(PAGE)
        .backup_device(backup.device())
        .start()
        .unwrap();
    rig.set("sync_speed_max", 640);
    rig.tick(100);
    assert!(rig.now().reshape.is_some());
    for seed in seeds(100) {
        let (rng, backup) = (&mut SmallRng::seed_from_u64(seed), backup.snapshot());
        damage(&backup, 0..PAGE, rng);
        if let Some(array) = try_assembly(
            assembly(&rig.snapshot()).backup_device(backup.device()),
            rng,
        ) {
            read(&array, 0, array.size()).unwrap();
        }
    }
}
