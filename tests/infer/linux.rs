//! Arrays that Linux has made.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use raidkit::layout::{Layout, Level};

use crate::command::shell;
use crate::kit::cases::ROTATIONS;
use crate::kit::content::{FileSystem, blank_file, linux_md, run};
use crate::kit::image::{Image, KIB, MIB, PAGE};
use crate::kit::members::{Geometry, Member};

fn boot(folder: &Path, images: &[&str], script: &str) {
    run(linux_md().current_dir(folder).arg("-").args(images), script);
}

#[test]
#[ignore = "needs scripts/linux-md"]
fn the_computed_members_are_those_that_linux_writes() {
    let (folder, volume) = (
        tempfile::tempdir().unwrap(),
        Arc::new(Image::noise(960 * KIB, 1)),
    );
    let folder = folder.path();
    let shape = |level| Geometry::new(level, 5, 16 * KIB, MIB);
    let mut shapes = vec![shape(Level::Raid0), shape(Level::Raid4)];
    shapes.extend([2, 3].map(|copies| shape(Level::Raid10).with(Layout::near(copies))));
    shapes.extend(
        ROTATIONS
            .into_iter()
            .flat_map(|it| [Level::Raid5, Level::Raid6].map(|level| shape(level).with(it))),
    );
    let mut script = String::new();
    for (index, Geometry { level, layout, .. }) in shapes.iter().enumerate() {
        let has_layout = !matches!(level, Level::Raid0 | Level::Raid4);
        let layout = layout
            .name(*level)
            .filter(|_| has_layout)
            .map(|it| format!("-p {it}"))
            .unwrap_or_default();
        let first = 5 * index;
        write!(
            script,
            "mdadm -CR /dev/md0 -l {level} {layout} -n5 -c16 --data-offset=1M --assume-clean /dev/vd[c-g]
             dd if=/dev/vda of=/dev/md0 bs=960K oflag=direct; mdadm -S /dev/md0; at={first}
             for disk in /dev/vd[c-g]; do
                 dd if=$disk of=/dev/vdb bs=1M skip=1 seek=$at count=1 iflag=direct; at=$((at + 1))
                 dd if=/dev/zero of=$disk bs=2M count=1 oflag=direct
             done\n"
        )
        .unwrap();
    }
    volume.save(&folder.join("volume"));
    blank_file(&folder.join("dump"), 64 * MIB);
    let images = ["volume", "dump", "0", "1", "2", "3", "4"];
    images[2..]
        .iter()
        .for_each(|it| blank_file(&folder.join(it), 4 * MIB));
    boot(folder, &images, &script);
    let dump = Image::load(&folder.join("dump"));
    let members = shapes.iter().flat_map(|it| Member::all(*it, &volume));
    for (member, written) in members.zip(dump.0.chunks(MIB as usize / PAGE)) {
        let computed = &member.image().0[MIB as usize / PAGE..];
        assert!(
            written.starts_with(computed),
            "{:?}, {}",
            member.geometry,
            member.name
        );
    }
}

#[test]
#[ignore = "needs scripts/linux-md"]
fn arrays_come_back_after_a_wrong_create_and_erased_superblocks() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let images = [
        "first", "second", "a1", "a2", "a3", "a4", "b1", "b2", "b3", "b4", "b5",
    ];
    FileSystem::Ext4.make_holding(&folder.join("first"), 12 * MIB, 3 * MIB, 1);
    blank_file(&folder.join("second"), 12 * MIB);
    images[2..]
        .iter()
        .for_each(|it| blank_file(&folder.join(it), 6 * MIB));
    let script = "
        mdadm -CR /dev/md0 -l5 -n4 -c64 --data-offset=2M --assume-clean /dev/vde /dev/vdc /dev/vdf /dev/vdd
        mdadm -CR /dev/md1 -l6 -n5 -c32 -p ra -e0.90 --assume-clean /dev/vdk /dev/vdh /dev/vdg /dev/vdj /dev/vdi
        dd if=/dev/vda of=/dev/md0 bs=768K oflag=direct; dd if=/dev/vda of=/dev/md1 bs=768K oflag=direct
        mdadm /dev/md1 --fail /dev/vdg
        for array in md0 md1; do mount /dev/$array /mnt; cp /sbin/md* /mnt; umount /mnt; done
        dd if=/dev/md0 of=/dev/vda bs=1M count=12 iflag=direct; dd if=/dev/md1 of=/dev/vdb bs=1M count=12 iflag=direct
        mdadm -S /dev/md0 /dev/md1
        mdadm -CR /dev/md0 -l6 -n4 -b internal --assume-clean /dev/vd[c-f]; mdadm -S /dev/md0
        mdadm --zero-superblock /dev/vd[g-k]";
    boot(folder, &images, script);
    shell(
        folder,
        0,
        "raidkit --copy-out=a --infer a[1-4]; cmp -n 12M a first",
    );
    let (_, err) = shell(
        folder,
        0,
        "raidkit --copy-out=b --infer b[1-5]; cmp -n 12M b second",
    );
    assert!(err.contains("b1: is left out; it is stale"), "{err}");
}
