//! Making a volume of the members of one array.

use std::sync::Arc;

use super::contents::needed_size;
use super::options::Scan;
use crate::array::{
    Array, Assemble, BitmapExamination, Error, ErrorKind, Examination, Rejection, Salvage, Stored,
};
use crate::device::{Device, FileDevice, Overlay};
use crate::format::SUPERBLOCK_BYTES;
use crate::layout::Level;
use crate::members::Result;
use crate::rescue::files::cannot;
use crate::rescue::members::array_source;
use crate::rescue::read::{Patched, View, missing};
use crate::rescue::volume::{Condition, Facts, Volume, VolumeKind};

/// Version 1's feature bit for an array that has a journal.
const JOURNAL: u32 = 1 << 9;

/// The files that belong to an array, and are not members.
#[derive(Default)]
pub(super) struct Extras {
    bitmap: Option<(Arc<dyn Device>, BitmapExamination)>,
    backup: Option<Arc<dyn Device>>,
}

/// A device of the array, and its superblock.
pub(super) type Member = (Volume, Examination);

/// An assembly that went through, and the devices as it left them.
struct Salvaged {
    stored: Stored,
    rejected: Vec<Rejection>,
    views: Vec<View>,
}

impl Extras {
    pub fn of(scan: &Scan) -> Result<Self> {
        let options = FileDevice::options().read_only(!scan.writable);
        let open = |path| {
            let file = options.open(path).map_err(cannot("open it", path))?;
            Ok::<_, Error>(Arc::new(file) as Arc<dyn Device>)
        };
        let bitmap = scan.bitmap.as_deref().map(open).transpose()?;
        let bitmap = bitmap.map(|file| BitmapExamination::of(&file).map(|header| (file, header)));
        Ok(Self {
            bitmap: bitmap.transpose()?,
            backup: scan.backup.as_deref().map(open).transpose()?,
        })
    }

    pub fn bitmap_for(&self, sb: &Examination) -> Option<&Arc<dyn Device>> {
        let (file, header) = self.bitmap.as_ref()?;
        // With 0.90 metadata, each word of the UUID is in the byte order of its machine.
        let mut swapped = *header.uuid.as_bytes();
        swapped.chunks_mut(4).for_each(<[u8]>::reverse);
        (header.uuid == sb.uuid || swapped == *sb.uuid.as_bytes()).then_some(file)
    }
}

/// The device of `member` as assembly is to see it. One that was cut short has its full size, and
/// fails past the cut.
fn view_of((volume, sb): &Member) -> View {
    let own = &volume.0.view;
    let size = own.size.max(needed_size(sb));
    let mut view = View::new(own.slice(0), own.name.clone(), size);
    view.checksummed = sb.super_offset..sb.super_offset + SUPERBLOCK_BYTES as u64;
    view
}

/// The members of one array, the most recent first.
pub(super) struct Assembly<'a> {
    pub scan: &'a Scan,
    pub extras: &'a Extras,
    pub members: Vec<Member>,
}

impl Assembly<'_> {
    fn superblock(&self) -> &Examination {
        &self.members[0].1
    }

    /// A plan with no members yet. `guard` wraps each of the other files.
    fn plan(&self, guard: impl Fn(Arc<dyn Device>) -> Arc<dyn Device>) -> Assemble {
        let sb = self.superblock();
        let mut plan = Array::assemble().uuid(sb.uuid).metadata(sb.metadata);
        if let Some(file) = self.extras.bitmap_for(sb) {
            plan = plan.bitmap_device(guard(Arc::clone(file)));
        }
        if let Some(file) = self.extras.backup.as_ref().filter(|_| sb.reshape.is_some()) {
            plan = plan.backup_device(guard(Arc::clone(file)));
        }
        let layout = self.scan.raid0_layout.filter(|_| sb.level == Level::Raid0);
        layout.into_iter().fold(plan, Assemble::raid0_layout)
    }

    /// The plan for starting the array in earnest.
    fn plan_to_start(&self) -> Assemble {
        let member = |member: &Member| {
            let mut facts = Facts::clone(&member.0.0);
            // A repair could not write what it lacks, so then it is left out.
            if !self.scan.writable {
                let (view, own) = (view_of(member), &mut facts.view);
                (own.source, own.size, own.checksummed) =
                    (view.source, view.size, view.checksummed);
            }
            Volume(Arc::new(facts))
        };
        let plan = self.plan(|file| file).read_only(true);
        plan.members(self.members.iter().map(member))
    }

    fn salvage(&self, how: Salvage) -> Result<Salvaged> {
        let mut plan = self.plan(|file| Arc::new(Overlay::new(file)));
        let mut views: Vec<_> = self.members.iter().map(view_of).collect();
        for view in &mut views {
            let writes = Arc::new(Overlay::new(Arc::new(view.clone())));
            plan = plan.member(Arc::clone(&writes));
            let base = Arc::clone(&view.source);
            view.source = Arc::new(Patched { base, writes });
        }
        let (stored, rejected) = plan.salvage(how)?;
        Ok(Salvaged {
            stored,
            rejected,
            views,
        })
    }

    /// What is left of an array that does not start, for the reason that `refusal` gives.
    fn force(&self, refusal: &Error) -> Option<Salvaged> {
        if refusal.kind() == ErrorKind::InvalidArgument {
            return None;
        }
        let has_log = |(_, sb): &Member| {
            sb.reshape.is_some()
                || sb.feature_map & JOURNAL != 0
                || (sb.ppl.is_some() && sb.resync_offset.is_some())
        };
        if self.members.iter().any(has_log)
            && let Ok(salvaged) = self.salvage(Salvage::ForceStart)
        {
            return Some(salvaged);
        }
        self.salvage(Salvage::AsTheyAre).ok()
    }

    pub fn into_facts(self, name: String) -> Facts {
        let (salvaged, refusal) = match self.salvage(Salvage::Start) {
            Ok(salvaged) => (Some(salvaged), None),
            Err(refusal) => (self.force(&refusal), Some(refusal)),
        };
        let sb = self.superblock().clone();
        let view = View::new(missing(format!("{name} cannot be read")), name, 0);
        let parents = self.members.iter().map(|(volume, _)| volume.clone());
        let mut facts = Facts::new(VolumeKind::Array, view, parents.collect());
        facts.version = format!("{} {} {:?}", sb.uuid, sb.events, sb.updated);
        facts.description = format!("{}, metadata {}", sb.level, sb.metadata);
        let condition = match salvaged {
            Some(_) => Condition::NeedsForce,
            None => Condition::Unreadable,
        };
        if let Some(refusal) = refusal {
            facts.refuse(condition, refusal);
        }
        if let Some(salvaged) = salvaged {
            describe(&mut facts, &sb, &salvaged);
            facts.view.size = salvaged.stored.size();
            facts.view.source = array_source(salvaged.stored, &salvaged.views);
        }
        facts.array = Some((sb, self.plan_to_start()));
        facts
    }
}

fn describe(facts: &mut Facts, sb: &Examination, salvaged: &Salvaged) {
    let Salvaged {
        stored,
        rejected,
        views,
    } = salvaged;
    let current = stored.holders.iter().filter(|holder| !holder.is_stale);
    let mut filled: Vec<_> = current.clone().map(|holder| holder.slot).collect();
    filled.dedup();
    let (filled, slots) = (filled.len(), stored.slots);
    facts.description = format!("{}, {filled} of {slots} members", facts.description);
    if filled < slots {
        facts.condition = facts.condition.max(Condition::Damaged);
    }
    if filled < slots && matches!(sb.level, Level::Linear | Level::Raid0) {
        let note = "a missing member is taken to have been as large as the smallest that is left";
        facts.notes.push(note.to_owned());
    }
    for holder in current {
        let view = views.iter().find(|view| view.identity() == holder.identity);
        let (name, data) = (view.map_or("", |view| &view.name), &holder.areas[1]);
        if data.end < u64::MAX {
            let rebuilt = data.end - data.start;
            facts.note_damage(format!(
                "{name}: only its first {rebuilt} bytes were rebuilt"
            ));
        }
        if !holder.bad_blocks.is_empty() {
            facts.note_damage(format!("{name}: lists bad blocks"));
        }
    }
    facts
        .notes
        .extend(rejected.iter().map(Rejection::to_string));
    if let Some(reshape) = &sb.reshape {
        let position = reshape.position;
        facts
            .notes
            .push(format!("a reshape stopped at byte {position}"));
    }
    if !stored.unsynced.is_empty() {
        let note = "was not stopped cleanly, or has not finished a resync";
        facts.notes.push(note.to_owned());
    }
}
