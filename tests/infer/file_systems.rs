//! A sample of the benchmark.

use std::sync::Arc;

use crate::kit::cases::{Case, LEVELS, Outcome, infer, judge};
use crate::kit::content::FileSystem;
use crate::kit::image::{Image, MIB};

/// The files are the machine's, so a refusal now and then is allowed. A wrong answer is not.
#[test]
#[ignore = "needs mkfs for ext4, XFS, Btrfs and NTFS"]
fn arrays_that_hold_real_file_systems_come_back() {
    let other = Arc::new(Image::prose(8 * MIB, 1));
    let kinds = [
        (FileSystem::Ext4, 64, 80),
        (FileSystem::Xfs, 300, 15),
        (FileSystem::Btrfs, 128, 50),
        (FileSystem::Ntfs, 32, 50),
    ];
    let (mut seed, mut right) = (0, 0);
    for (kind, size, percent) in kinds {
        let volume = Arc::new(kind.make(size * MIB, percent, 1));
        for _ in 0..3 {
            let case = Case::draw(seed, LEVELS[seed as usize * 5 % 6], &volume, &other);
            let outcome = judge(&infer(&case.disks), &volume);
            println!("seed {seed}, {kind:?}, {:?}: {outcome:?}", case.geometry);
            assert_ne!(outcome, Outcome::Wrong, "seed {seed}");
            (seed, right) = (seed + 1, right + usize::from(outcome == Outcome::Right));
        }
    }
    assert!(right >= 6, "{right} of {seed}");
}
