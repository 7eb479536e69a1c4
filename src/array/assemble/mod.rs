//! Starting an array from the superblocks on its members.

mod authority;
mod gather;
mod recover;
mod salvage;
mod slots;
mod update;

use std::fmt;
use std::sync::Arc;

use super::{Array, Rejection, RejectionKind, Running, Runtime};
use crate::device::Device;
use crate::format::{Metadata, Uuid};
use crate::layout::Layout;
use crate::members::{Environment, Error, ErrorKind, Result};
pub(crate) use salvage::Salvage;

/// The plan for starting an existing array, from [`Array::assemble`].
#[derive(Clone, Default)]
#[must_use]
pub struct Assemble {
    devices: Vec<Arc<dyn Device>>,
    uuid: Option<Uuid>,
    metadata: Option<Metadata>,
    presence: Presence,
    read_only: bool,
    force: bool,
    without_backup: bool,
    bitmap_device: Option<Arc<dyn Device>>,
    backup_device: Option<Arc<dyn Device>>,
    raid0_layout: Option<Layout>,
    updates: Vec<Update>,
    runtime: Runtime,
    /// Set for a rescue, which reports for itself what it finds.
    is_salvage: bool,
    /// A rescue takes the current members, however few, and puts no stale one in a slot.
    takes_any: bool,
}

/// Which members an assembly insists on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// Enough to read all data.
    #[default]
    Enough,
    /// As many as were active when the array last ran, as mdadm wants without `--run`.
    AsBefore,
    /// One for every slot.
    All,
}

/// A change that an assembly makes to the superblocks: mdadm's `--update`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// A new identity, for the bitmap and the logs too.
    Uuid(Uuid),
    /// A new name; 1.x only.
    Name(String),
    /// A new preferred md device number; 0.90 only.
    SuperMinor(u32),
    /// Counts the devices anew; 0.90 only.
    Summaries,
    /// Marks the array as needing a full resync.
    Resync,
    /// Rewrites the superblocks in this machine's byte order; 0.90 only. Either order is read
    /// without this.
    ByteOrder,
    /// Mends the superblocks that Linux 2.2 wrote on SPARC; 0.90 only.
    Sparc22,
    /// Turns the reshape that is under way round, so that the array ends in its old shape. That
    /// can need a [backup](Assemble::backup_device) where the reshape did not. 0.90 can revert
    /// only a change in the number of members.
    RevertReshape,
    /// Converts 0.90 metadata to 1.0, and leaves the data where it is. The array must be clean and
    /// whole, with no bitmap. After a crash in the middle, assemble it by the
    /// [version](Assemble::metadata) that all members still have, or already have.
    Metadata,
    /// Takes note of how much room for data each member has now; 1.1 and 1.2 only, and not for the
    /// levels that use all of it.
    DeviceSize,
    /// Drops the internal bitmap without reading it, as for one that is damaged.
    NoBitmap,
    /// Gives each member a bad-block log; 1.x only.
    BadBlockLog,
    /// Removes the bad-block logs that are empty, and warns of the others.
    NoBadBlockLog,
    /// Removes them all. The blocks that they list may then read wrong, and the
    /// whole array is reported [at risk](crate::array::Status::at_risk).
    ForceNoBadBlockLog,
    /// Starts a partial parity log.
    Ppl,
    /// Drops the partial parity log without reading it. After a crash, that takes a full resync.
    NoPpl,
    /// Has a RAID0 no longer record its layout.
    UnspecifiedLayout,
}

impl Array {
    /// Plans the start of an existing array.
    pub fn assemble() -> Assemble {
        Assemble::default()
    }
}

impl Assemble {
    /// Offers a device: an active member, a spare or the journal, in any order.
    pub fn member(mut self, device: impl Device + 'static) -> Self {
        self.devices.push(Arc::new(device));
        self
    }

    /// Offers several devices.
    pub fn members<D: Device + 'static>(self, devices: impl IntoIterator<Item = D>) -> Self {
        devices.into_iter().fold(self, Self::member)
    }

    /// Which array is meant. By default, the one that most of the devices belong to.
    pub fn uuid(mut self, uuid: Uuid) -> Self {
        self.uuid = Some(uuid);
        self
    }

    /// Looks only for superblocks of this version.
    pub fn metadata(mut self, metadata: Metadata) -> Self {
        self.metadata = Some(metadata);
        self
    }

    /// Which members must be there.
    pub fn require(mut self, presence: Presence) -> Self {
        self.presence = presence;
        self
    }

    /// Writes nothing to any device, forced or not. Logs and backups are replayed in memory.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Starts an array that may hold wrong data: one that is dirty and degraded, that needs stale
    /// members, or that lacks its journal or reshape backup.
    /// [`Status::at_risk`](super::Status::at_risk) tells where. Force that is not needed changes
    /// nothing.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Goes on with a reshape whose backup is lost or unusable, and forces nothing else.
    /// [`Status::at_risk`](super::Status::at_risk) tells what the backup may have held.
    pub fn without_backup(mut self, without_backup: bool) -> Self {
        self.without_backup = without_backup;
        self
    }

    /// The array's external bitmap.
    pub fn bitmap_device(mut self, device: impl Device + 'static) -> Self {
        self.bitmap_device = Some(Arc::new(device));
        self
    }

    /// The backup file of the reshape that is under way, ours or mdadm's.
    pub fn backup_device(mut self, device: impl Device + 'static) -> Self {
        self.backup_device = Some(Arc::new(device));
        self
    }

    /// The layout of a RAID0 of unequal members whose superblocks do not record it.
    pub fn raid0_layout(mut self, layout: Layout) -> Self {
        self.raid0_layout = Some(layout);
        self
    }

    /// Changes the superblocks on the way.
    pub fn update(mut self, update: Update) -> Self {
        self.updates.push(update);
        self
    }

    /// How the array runs.
    pub fn runtime(mut self, runtime: Runtime) -> Self {
        self.runtime = runtime;
        self
    }

    /// Starts the array. Devices that it cannot use are listed in
    /// [`Status::rejected`](super::Status::rejected).
    ///
    /// # Errors
    ///
    /// A refusal says what was found on each device.
    pub fn start(self) -> Result<Array, Error> {
        self.runtime.launch(self.open(self.runtime.environment())?)
    }

    fn open(&self, env: Arc<Environment>) -> Result<Running> {
        if self.read_only && self.updates.iter().any(|update| *update != Update::Sparc22) {
            return Err(
                ErrorKind::ReadOnly.because("a read-only assembly cannot update superblocks")
            );
        }
        let mut rejected = Vec::new();
        let (mut findings, mut has_forgotten) = (Vec::new(), false);
        let opened = self.gather(&mut rejected).and_then(|candidates| {
            has_forgotten = candidates.iter().any(|it| it.has_forgotten_bad_blocks);
            findings = candidates
                .iter()
                .map(|c| (c.offered.name.clone(), c.describe()))
                .collect();
            self.recover(self.assign_slots(env, candidates, &mut rejected)?)
        });
        let mut running = opened.map_err(|error| {
            findings.retain(|(name, _)| {
                rejected
                    .iter()
                    .all(|r| r.name != *name || r.kind == RejectionKind::Duplicate)
            });
            let used = findings
                .iter()
                .map(|(name, finding)| format!("{name}: {finding}"));
            let lines = used.chain(rejected.iter().map(Rejection::to_string));
            lines.fold(error, |error, line| error.and(format_args!("  {line}")))
        })?;
        rejected.append(&mut running.rejected);
        rejected
            .iter()
            .filter(|_| !self.is_salvage)
            .for_each(|rejection| log::warn!("{rejection}"));
        if has_forgotten {
            running.at_risk = Vec::from_iter(Some(0..running.engine.size()));
        }
        running.rejected = rejected;
        if self.read_only {
            let plan = self.clone();
            running.reassembly = Some(Arc::new(move |running| plan.clone().reopen(running)));
        } else {
            running.set_aside_unfilled_members();
        }
        Ok(running)
    }

    /// Replaces `running`, which this assembled read-only, with a writable array.
    fn reopen(self, running: &mut Running) -> Result<()> {
        // Nothing is written while the locks are let go: the gate is shut.
        let members = &running.members.attached;
        let were_locked: Vec<_> = members
            .iter()
            .filter(|m| m.device_lock.lock().take().is_some())
            .collect();
        match (Self {
            read_only: false,
            ..self
        })
        .open(Arc::clone(&running.members.env))
        {
            Ok(writable) => {
                *running = Running {
                    size_limit: running.size_limit,
                    ..writable
                }
            }
            Err(error) => {
                let relocked = were_locked
                    .into_iter()
                    .try_for_each(|member| member.lock_for_reading());
                return relocked.and(Err(error));
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Assemble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Assemble")
            .field("devices", &self.devices.len())
            .finish_non_exhaustive()
    }
}
