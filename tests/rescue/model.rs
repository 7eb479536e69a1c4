//! Random arrays with random damage: exactly what can be known is copied, and the rest is listed.

use std::collections::HashMap;
use std::ops::Range;

use raidkit::array::Array;
use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::rig::{KIB, assert_is_truthful, blocks_of};
use crate::sandbox::{MIB, Sandbox};

const DATA: u64 = 256 * KIB;
const IMAGE: u64 = MIB + DATA;

fn shape(rng: &mut StdRng) -> (Level, &'static str, usize) {
    let shapes = [
        (Level::Linear, "", 2),
        (Level::Raid0, "", 2),
        (Level::Raid1, "", 2),
        (Level::Raid4, "", 3),
        (Level::Raid5, "left-symmetric", 3),
        (Level::Raid5, "right-asymmetric", 3),
        (Level::Raid6, "left-symmetric", 4),
        (Level::Raid6, "left-asymmetric", 4),
        (Level::Raid6, "right-symmetric-6", 4),
        (Level::Raid6, "ddf-N-continue", 4),
        (Level::Raid10, "n2", 2),
        (Level::Raid10, "f2", 2),
        (Level::Raid10, "o3", 3),
    ];
    let (level, layout, least) = *shapes.choose(rng).unwrap();
    (level, layout, least + rng.random_range(0..3))
}

/// Some sectors of a member's data, which crowd at its start so that members share them.
fn gaps(rng: &mut StdRng) -> Vec<Range<u64>> {
    let mut at = MIB;
    let mut gap = |_| {
        let start = at + 512 * rng.random_range(1..40);
        at = start + 512 * rng.random_range(1..40);
        start..at
    };
    (0..4).map(&mut gap).collect()
}

fn run(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let (level, layout, count) = shape(&mut rng);
    let names: Vec<_> = (0..count).map(|slot| format!("d{slot}")).collect();
    let sandbox = Sandbox::with("");
    names.iter().for_each(|name| sandbox.image(name, IMAGE));
    let mut plan = Array::create(level).data_offset(MIB).assume_clean(true);
    if !matches!(level, Level::Linear | Level::Raid1) {
        plan = plan.chunk((4 * KIB) << rng.random_range(0..5));
    }
    if !layout.is_empty() {
        plan = plan.layout(Layout::parse(level, layout).unwrap());
    }
    let content = sandbox.make(plan, &names.join(" "));
    let members = sandbox.read_all(&names.join(" "));

    // What each member still has, by sector of its image.
    let (mut has, mut given) = (vec![vec![true; IMAGE as usize / 512]; count], Vec::new());
    for (slot, name) in names.iter().enumerate() {
        let mut lose = |range: &Range<u64>| {
            has[slot][range.start as usize / 512..range.end as usize / 512].fill(false)
        };
        match rng.random_range(0..6) {
            0 if slot > 0 => {
                lose(&(0..IMAGE));
                continue;
            }
            1 => {
                let cut = rng.random_range(MIB..IMAGE);
                sandbox.image(name, cut);
                lose(&(cut..IMAGE));
            }
            2 | 3 => {
                let gaps = gaps(&mut rng);
                sandbox.spoil(name, &gaps);
                gaps.iter().for_each(lose);
            }
            _ => {}
        }
        given.push(name.as_str());
    }
    given.shuffle(&mut rng);
    let (copy, report) = sandbox.salvage(&given.join(" "), rng.random());
    assert_is_truthful(&copy, &content, &report);
    assert_eq!(
        report.mismatched.bytes + report.disagreeing_samples.bytes,
        0
    );
    assert!(report.at_risk.bytes == 0 || level == Level::Linear);

    // No two sectors of noise are alike, so their content says where each is kept.
    let mut places = HashMap::<_, Vec<_>>::new();
    for (slot, member) in members.iter().enumerate() {
        for (at, sector) in member.chunks(512).enumerate() {
            places.entry(sector).or_default().push((slot, at));
        }
    }
    let is_known = |&(slot, at): &(usize, usize)| {
        let lacking = has.iter().filter(|member| !member[at]).count();
        has[slot][at] || lacking <= level.parity_count()
    };
    let (map, volume) = (
        blocks_of(&sandbox.text("map")),
        sandbox.survey(&given.join(" ")).choose().unwrap(),
    );
    assert_eq!(map.last().unwrap().0.end, content.len() as u64);
    for (at, sector) in (0..).step_by(512).zip(content.chunks(512)) {
        let is_lost = !places[sector].iter().any(is_known);
        let status = map.iter().find(|(range, _)| range.contains(&at)).unwrap().1;
        assert_eq!(status == '-', is_lost, "byte {at}");
        assert_eq!(
            report.lost.ranges.iter().any(|it| it.contains(&at)),
            is_lost
        );
        if at % (7 * 512) == 0 {
            let mut bytes = [0; 100];
            let is_read = volume.read_at(&mut bytes, at + 3).is_ok();
            assert!(
                is_read == (status == '+') && (!is_read || bytes == sector[3..103]),
                "byte {at}"
            );
        }
    }
}

#[test]
fn exactly_what_can_be_known_is_copied() {
    for seed in 0..80 {
        println!("seed {seed}");
        run(seed);
    }
}
