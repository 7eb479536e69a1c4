//! Disks that are full of absurd structures.

use std::sync::Arc;

use raidkit::rescue::Infer;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::kit::cases::survey;
use crate::kit::image::{Image, PAGE};
use crate::kit::members::Member;

/// What it takes for each parser to read on.
const MAGICS: &[&[(usize, &[u8])]] = &[
    &[
        (1048, &[2, 0, 0, 0]),
        (1056, &[0, 0x80, 0, 0]),
        (1080, b"\x53\xef"),
        (1100, &[1, 0, 0, 0]),
        (1114, &[0, 0]),
    ],
    &[
        (24, &[6, 0, 0, 0]),
        (32, &[0, 0, 8, 0]),
        (56, b"\x53\xef"),
        (76, &[1, 0, 0, 0]),
    ],
    &[(1, &[0x41]), (40, b"\x0a\xf3\x01\0\x04\0\0\0")],
    &[(4, b"\x0c\0\x01\x02.\0"), (18, b"\x02\x02..")],
    &[(0, b"XFSB"), (32, &[7; 16]), (102, &[2, 0]), (512, b"XAGF")],
    &[(0, b"IN"), (4, &[3]), (160, &[7; 16])],
    &[(0, b"XAGF"), (64, &[7; 16])],
    &[(0, b"AB3B"), (32, &[7; 16])],
    &[(64, b"_BHRfS_M")],
    &[(56, &[1, 0, 0, 0, 0, 0, 0, 1]), (96, &[0; 5])],
    &[(1536, b"LABELONE"), (1560, b"LVM2 001")],
    &[(4, b" LVM2 x[5A%r0N*>"), (24, &[0, 16, 0, 0, 0, 0, 0, 0])],
    &[(0, b"SKUL\xba\xbe")],
    &[(512, b"EFI PART"), (536, &[1, 0, 0, 0, 0, 0, 0, 0])],
    &[(3584, b"EFI PART")],
    &[(3, b"NTFS    ")],
    &[(0, b"FILE0\0")],
    &[(3, b"EXFAT   ")],
    &[(1024, b"H+\0\x04")],
    &[(54, b"FAT1"), (510, b"\x55\xaa")],
    &[(0, b"bitm\x04\0\0\0")],
];

fn absurd_page(random: &mut SmallRng) -> Option<Arc<[u8; PAGE]>> {
    let (mut page, filler) = ([0; PAGE], *[0, 0, 0xff].choose(random)?);
    let share = random.random_range(2..12);
    page.fill_with(|| {
        if random.random_ratio(1, share) {
            random.random()
        } else {
            filler
        }
    });
    for (at, magic) in *MAGICS.choose(random)? {
        page[*at..][..magic.len()].copy_from_slice(magic);
    }
    Some(Arc::new(page))
}

#[test]
fn no_bytes_and_no_sizes_make_it_fail() {
    for seed in 0..16 {
        println!("seed {seed}");
        let random = &mut SmallRng::seed_from_u64(seed);
        let mut disks = Vec::new();
        for number in 0..random.random_range(1..6) {
            let pages = *[0, 1, 17, 100, 100, 100].choose(random).unwrap();
            let image = Arc::new(Image((0..pages).map(|_| absurd_page(random)).collect()));
            let size = image.size() + 512;
            disks.push(Member {
                size,
                ..Member::plain(&format!("disk{number}"), &image)
            });
        }
        let survey = survey(&disks);
        let infer = Infer::new(survey.volumes());
        let infer = match seed % 4 {
            0 => infer.data_offset(random.random_range(0..1000) * 512),
            1 => infer.chunk(1 << random.random_range(12..=30)),
            _ => infer,
        };
        assert!(!infer.run().unwrap().evidence.is_empty());
    }
}
