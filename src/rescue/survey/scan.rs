//! The search itself: look inside each volume, and make new ones of what is found there.

use std::collections::HashSet;
use std::sync::Arc;

use super::arrays::{Assembly, Extras, Member};
use super::contents::{Contents, part_of};
use super::disks::Disks;
use super::found::Survey;
use super::lvm::{self, Layout};
use super::options::Scan;
use crate::array::{Error, ErrorKind, Examination, Metadata, Uuid};
use crate::device::Device;
use crate::format::lvm::Group;
use crate::format::partition::Partition;
use crate::layout::Level;
use crate::rescue::volume::{Condition, Facts, Volume, VolumeKind};

/// How many volumes may lie under one.
const MAX_DEPTH: usize = 8;
/// Beside the disks.
const MAX_VOLUMES: usize = 4096;
/// How often the search may start again because it made something too early.
const MAX_RESTARTS: usize = 16;

/// Something that is made of several volumes.
#[derive(Clone, PartialEq)]
enum Key {
    /// An array that is created again under the same UUID is another array.
    Array(Uuid, Metadata, u64),
    Group(String),
}

impl Key {
    fn of(sb: &Examination) -> Self {
        let created = sb.created.duration_since(std::time::UNIX_EPOCH);
        Self::Array(sb.uuid, sb.metadata, created.map_or(0, |it| it.as_secs()))
    }
}

struct Search<'a> {
    scan: &'a Scan,
    /// `None` if superblocks and labels are to be ignored.
    extras: Option<&'a Extras>,
    volumes: Vec<Volume>,
    problems: Vec<Error>,
    names: HashSet<String>,
    /// What several volumes would be called, and so none is.
    shared_names: HashSet<String>,
    /// The members of the arrays that are still to be made.
    members: Vec<Member>,
    /// The newest description of each group.
    groups: Vec<Group>,
    physical: Vec<(String, Volume)>,
    made: Vec<Key>,
    /// The first thing that was made before one of its parts had been found.
    too_early: Option<Key>,
}

impl Scan {
    /// Finds the partitions, arrays and logical volumes. What is damaged or cannot be opened is
    /// reported in the survey, and the rest is still found.
    ///
    /// # Errors
    ///
    /// If a mapfile, bitmap, backup or layout that was given cannot be opened, or fits nothing.
    pub fn run(self) -> Result<Survey, Error> {
        let (disks, extras) = (self.open_disks()?, Extras::of(&self)?);
        let (mut late, mut shared_names) = (Vec::new(), HashSet::new());
        let search = loop {
            let mut search = Search::of(&self, Some(&extras), &disks);
            search.shared_names.clone_from(&shared_names);
            while let Some(key) = search.next(&late) {
                search.make(key);
            }
            match search.too_early.take() {
                Some(key) if late.len() < MAX_RESTARTS && late.last() != Some(&key) => {
                    late.push(key)
                }
                _ if shared_names.is_empty() && !search.shared_names.is_empty() => {
                    shared_names = search.shared_names;
                }
                _ => break search,
            }
        };
        let arrays = || search.volumes.iter().filter_map(Volume::superblock);
        let unfit = |reason| Err(ErrorKind::InvalidArgument.because(reason));
        if arrays().next().is_none() {
            // The survey says what is wrong.
        } else if self.bitmap.is_some() && arrays().all(|sb| extras.bitmap_for(sb).is_none()) {
            return unfit("the bitmap file belongs to another array");
        } else if self.raid0_layout.is_some() && arrays().all(|sb| sb.level != Level::Raid0) {
            return unfit("a layout can be given only for a raid0 that does not record another");
        }
        Ok(search.finish(disks))
    }

    /// Finds only the disks and their partitions, and ignores every superblock and label.
    ///
    /// # Errors
    ///
    /// If a mapfile that was given cannot be opened, or is for none of the disks.
    pub fn disks(self) -> Result<Survey, Error> {
        let disks = self.open_disks()?;
        Ok(Search::of(&self, None, &disks).finish(disks))
    }
}

impl<'a> Search<'a> {
    fn of(scan: &'a Scan, extras: Option<&'a Extras>, disks: &Disks) -> Self {
        let names = disks.opened.iter().map(|disk| disk.view.name.clone());
        let mut search = Self {
            scan,
            extras,
            volumes: Vec::new(),
            problems: Vec::new(),
            names: names.collect(),
            shared_names: HashSet::new(),
            members: Vec::new(),
            groups: Vec::new(),
            physical: Vec::new(),
            made: Vec::new(),
            too_early: None,
        };
        disks
            .opened
            .iter()
            .for_each(|disk| search.add(disk.clone()));
        search
    }

    fn finish(mut self, mut disks: Disks) -> Survey {
        disks.problems.append(&mut self.problems);
        Survey {
            volumes: self.volumes,
            problems: disks.problems,
        }
    }

    /// `name` as text that is safe to print, made unlike every other by `id` if need be.
    fn unique(&mut self, name: &str, id: &str) -> String {
        let printable = |text: &str| -> String {
            let escape = |c: char| match c {
                '\'' | '"' | '\\' => c.to_string(),
                _ => c.escape_debug().to_string(),
            };
            text.chars().map(escape).collect()
        };
        let (name, id) = (printable(name), printable(id));
        if !self.shared_names.contains(&name) && self.names.insert(name.clone()) {
            return name;
        }
        let mut unique = format!("{name}@{id}");
        if !self.names.insert(unique.clone()) {
            unique = format!("{unique}@{}", self.names.len());
            self.names.insert(unique.clone());
        }
        self.shared_names.insert(name);
        unique
    }

    fn is_full(&mut self) -> bool {
        let is_full =
            self.names.len() > MAX_VOLUMES + self.scan.paths.len() + self.scan.devices.len();
        let is_said = |it: &Error| it.kind() == ErrorKind::Unsupported;
        if is_full && !self.problems.iter().any(is_said) {
            let reason = format!("only the first {MAX_VOLUMES} volumes are looked at");
            self.problems.push(ErrorKind::Unsupported.because(reason));
        }
        is_full
    }

    /// Looks inside a new volume, and adds it with its partitions.
    fn add(&mut self, mut facts: Facts) {
        let mut contents = Contents::default();
        if facts.depth >= MAX_DEPTH {
            let note = format!("lies {MAX_DEPTH} layers deep, so its content is not looked at");
            facts.notes.push(note);
        } else if facts.condition != Condition::Unreadable || facts.in_use().is_some() {
            contents = self.scan.look_inside(&mut facts, self.extras.is_some());
        }
        let Contents { partitions, label } = contents;
        let group = label.as_ref().and_then(|it| lvm::group_on(&mut facts, it));
        if let Some(label) = &label {
            lvm::doubt_if_too_small(&mut facts, label);
        }
        let volume = Volume::new(facts);
        self.volumes.push(volume.clone());
        if let Some(sb) = volume.membership() {
            self.note_part_of(Key::of(sb), &volume);
            self.members.push((volume.clone(), sb.clone()));
        }
        if let Some(label) = label {
            self.add_physical(label.id, group, &volume);
        }
        for partition in partitions {
            if !self.is_full() {
                self.add_partition(&volume, partition);
            }
        }
    }

    fn add_partition(&mut self, whole: &Volume, Partition { number, range }: Partition) {
        let name = format!("{}#{number}", whole.name());
        self.names.insert(name.clone());
        let view = part_of(&whole.0.view, &range, name);
        let mut facts = Facts::new(VolumeKind::Partition, view, vec![whole.clone()]);
        facts.description = format!("from byte {}", range.start);
        facts.version = facts.description.clone();
        if let Some((image, _)) = &whole.0.place {
            facts.place = Some((Arc::clone(image), range.start));
        }
        if range.end > whole.0.view.size {
            let lacking = range.end - range.start.max(whole.0.view.size);
            facts.note_damage(format!(
                "is cut short: its last {lacking} bytes are missing"
            ));
        }
        self.add(facts);
    }

    fn add_physical(&mut self, id: String, group: Option<Group>, volume: &Volume) {
        if let Some(group) = group {
            match self.groups.iter_mut().find(|known| known.id == group.id) {
                Some(known) if known.sequence < group.sequence => *known = group,
                Some(_) => {}
                None => self.groups.push(group),
            }
        }
        if let Some(group) = self.groups.iter().find(|it| it.physical.contains(&id)) {
            self.note_part_of(Key::Group(group.id.clone()), volume);
        }
        self.physical.push((id, volume.clone()));
    }

    fn note_part_of(&mut self, key: Key, part: &Volume) {
        if self.made.contains(&key) {
            let reason = "is part of something that it lies within, and is not used";
            self.problems
                .push(ErrorKind::Corrupt.because(reason).on(&part.name()));
            self.too_early.get_or_insert(key);
        }
    }

    /// What to make next. Whatever something lies on is usually older, and seldom LVM's; where
    /// that proved wrong, it is in `late`.
    fn next(&self, late: &[Key]) -> Option<Key> {
        let arrays = self.members.iter().map(|(_, sb)| Key::of(sb));
        let groups = self.groups.iter().map(|group| Key::Group(group.id.clone()));
        let keys = arrays.chain(groups).filter(|key| !self.made.contains(key));
        keys.min_by_key(|key| {
            let created = match key {
                Key::Array(.., created) => *created,
                Key::Group(_) => u64::MAX,
            };
            (late.iter().rposition(|other| other == key), created)
        })
    }

    fn make(&mut self, key: Key) {
        self.made.push(key.clone());
        match &key {
            Key::Array(..) => self.make_array(&key),
            Key::Group(id) => self.make_logical_volumes(id),
        }
    }

    fn make_array(&mut self, key: &Key) {
        let of_array = self.members.extract_if(.., |(_, sb)| Key::of(sb) == *key);
        let mut members: Vec<_> = of_array.collect();
        // A member that has lost the superblock at its end shows that of its array, as its own.
        let on_arrays = members
            .iter()
            .filter(|(volume, _)| volume.0.place.is_none());
        let real: Vec<_> = on_arrays.map(|(_, sb)| sb.device_uuid).collect();
        members.retain(|(volume, sb)| {
            volume.0.place.is_none()
                || sb.device_uuid == Uuid::default()
                || !real.contains(&sb.device_uuid)
        });
        members.sort_by_key(|(_, sb)| (sb.defect.is_some(), std::cmp::Reverse(sb.events)));
        let (Some(extras), Some((_, sb)), false) = (self.extras, members.first(), self.is_full())
        else {
            return;
        };
        let uuid = sb.uuid.to_string();
        let name = self.unique(if sb.name.is_empty() { &uuid } else { &sb.name }, &uuid);
        let assembly = Assembly {
            scan: self.scan,
            extras,
            members,
        };
        self.add(assembly.into_facts(name));
    }

    fn make_logical_volumes(&mut self, id: &str) {
        let Some(index) = self.groups.iter().position(|group| group.id == id) else {
            return;
        };
        for volume in std::mem::take(&mut self.groups[index].volumes) {
            if self.is_full() {
                return;
            }
            let name = self.unique(&format!("{}/{}", self.groups[index].name, volume.name), id);
            let layout = Layout {
                group: &self.groups[index],
                found: &self.physical,
            };
            self.add(layout.facts(&volume, name));
        }
    }
}
