//! The members that are not files of their own: partitions, and arrays under other arrays.

use std::collections::HashMap;
use std::path::PathBuf;

use raidkit::device::Device;
use raidkit::rescue::{Scan, Volume, VolumeKind};

/// `paths`, with each disk that has members in its partitions replaced by those, and then the
/// members that lie on arrays. With them comes the volume of each that is a member.
pub fn expand(paths: &[PathBuf], looks_inside: bool) -> (Vec<PathBuf>, HashMap<PathBuf, Volume>) {
    let survey = Scan::new()
        .paths(paths.iter().filter(|_| looks_inside))
        .run();
    let volumes = survey.iter().flat_map(|survey| survey.volumes());
    let mut members: Vec<_> = volumes.filter(|it| it.membership().is_some()).collect();
    let name = |volume: &Volume| PathBuf::from(volume.name());
    let found = members.iter().map(|&it| (name(it), it.clone())).collect();
    let mut names = Vec::new();
    for path in paths {
        let is_disk =
            |it: &Volume| it.kind() == VolumeKind::Disk && it.name() == path.to_string_lossy();
        let is_inside =
            |it: &Volume| it.kind() == VolumeKind::Partition && it.parents().iter().any(is_disk);
        let count = names.len();
        names.extend(members.extract_if(.., |it| is_inside(it)).map(name));
        if names.len() == count {
            names.push(path.clone());
        }
    }
    members.retain(|it| it.kind() != VolumeKind::Disk);
    names.extend(members.into_iter().map(name));
    (names, found)
}
