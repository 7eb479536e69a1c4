//! Turning a reshape round, so that the array ends in the shape that it began with.
//!
//! The data stays where it is. The two shapes trade places, and the position runs the other way.

use crate::array::running::Running;
use crate::engine::reshape::{Backups, Raid10Plan, ReshapePlan};
use crate::format::Superblock;
use crate::members::{ErrorKind, Members, Result, SyncAction};

fn swap_data_offsets(members: &Members) {
    for member in &members.attached {
        member.edit_superblock(Superblock::swap_data_offsets);
    }
}

impl Running {
    /// With `force`, it trusts parity that a crash has left in doubt if it has to.
    pub(in crate::array) fn revert_reshape(&mut self, force: bool) -> Result<()> {
        let mut record = self.record();
        record.turn_round();
        self.check_storable(&record)?;
        self.check_partial_members_can_go(force)?;
        let position = self.reach_stripe_of_both_shapes()?;
        record
            .reshape
            .iter_mut()
            .for_each(|r| r.position = position);
        self.final_level = None;
        self.reconfigure(|running| {
            let members = &mut running.members;
            swap_data_offsets(members);
            let ready = match ReshapePlan::of(members, &record) {
                Ok(Some((plan, _))) if plan.backup_bytes() != 0 => {
                    Backups::available(members, &plan, running.backup_file.as_ref())
                        .and_then(|mut backups| backups.invalidate(members))
                }
                other => other.map(drop),
            };
            ready.inspect_err(|_| swap_data_offsets(members))?;
            let present = members.record.get_mut();
            present.turn_round();
            present.reshape = record.reshape;
            // What a member has been given so far is of the shape that now goes.
            let partial = members.active().filter(|member| !member.is_complete());
            partial.for_each(|member| member.set_recovered(Some(0)));
            Ok(())
        })
    }

    /// A member that the reshape is filling holds data of the shape that is to go, and the way
    /// back starts without it.
    fn check_partial_members_can_go(&mut self, force: bool) -> Result<()> {
        let members = &self.members;
        let Some(partial) = members.active().find(|member| !member.is_complete()) else {
            return Ok(());
        };
        let refuse = |kind: ErrorKind, why: &str| {
            let reason = format!("reverting the reshape gives up what it holds so far, {why}");
            Err(kind.because(reason).on(&partial.name))
        };
        if members.need_of(|member| !member.is_complete()).is_some() {
            let why = "which bad blocks have left nowhere else; let the reshape end first";
            return refuse(ErrorKind::Busy, why);
        }
        if members.crashed && members.redundancy.parity && members.has_unsynced() {
            if !force {
                let why = "and a crash has left parity in doubt; let the reshape end, or force it";
                return refuse(ErrorKind::NeedsForce, why);
            }
            self.accept_risk();
        }
        Ok(())
    }

    /// Goes on with the reshape until its position is one from which it can run the other way.
    fn reach_stripe_of_both_shapes(&self) -> Result<u64> {
        loop {
            let record = self.record();
            let position = record.reshape.map_or(0, |reshape| reshape.position);
            let Some((plan, _)) = ReshapePlan::of(&self.members, &record)? else {
                let size = Raid10Plan::of(&record)?.map_or(0, |plan| plan.size());
                return Ok(position.min(size));
            };
            let data = plan.old.data_members() as u64;
            let position = position.min(plan.component_size * data);
            if position.is_multiple_of(plan.member_unit() * data) {
                return Ok(position);
            }
            self.engine
                .sync_step(&self.members, SyncAction::Reshape, 0..1)?;
        }
    }
}
