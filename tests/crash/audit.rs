//! What no call may do to the members, whatever state the array is in.

use raidkit::array::{MemberState, MemberStatus, Status};

use crate::disk::Disk;
use crate::doubt::Standing;
use crate::pages::PAGE;
use crate::promise::{disk_of, members_in};
use crate::report::{Outcome, Symptom};
use crate::survey::{covers, survey};

/// The array before and after one call.
pub struct Change<'a> {
    pub label: &'static str,
    pub before: &'a Status,
    pub after: &'a Status,
    pub disks: &'a [Disk],
    /// Some disk failed a request during the call, and not for lack of room.
    pub met_errors: bool,
    pub standing: Standing,
    /// A crash has left parity that a resync may have to write off.
    pub is_in_doubt: bool,
}

/// The pages of its data that `member` has logged as bad.
fn bad_pages(member: &MemberStatus) -> impl Iterator<Item = u64> {
    let ranges = member.bad_blocks.iter().cloned();
    let offsets = ranges.flat_map(|range| range.step_by(PAGE));
    offsets.filter_map(|at| at.checked_sub(member.data_offset))
}

fn is_bad_at(member: &MemberStatus, offset: u64) -> bool {
    let page = (member.data_offset + offset) as usize / PAGE;
    covers(&member.bad_blocks, page)
}

impl Change<'_> {
    pub fn audit(&self) -> Outcome {
        let mut has_changed = self.before.level != self.after.level;
        for old in &self.before.members {
            let new = self.after.members.iter().find(|new| new.name == old.name);
            has_changed |= new.is_none_or(|new| new.state != old.state);
            if let Some(new) = new.filter(|_| self.disks[disk_of(old)].errors == 0) {
                self.audit_sound_member(old, new)?;
            }
        }
        if has_changed && !self.met_errors {
            self.audit_copies()?;
        }
        Ok(())
    }

    /// Its disk has never failed a request.
    fn audit_sound_member(&self, old: &MemberStatus, new: &MemberStatus) -> Outcome {
        let (name, label) = (&old.name, self.label);
        // Beyond that, it may be told to log what cannot be known.
        if self.standing == Standing::Sound
            && new.data_offset == old.data_offset
            && new.bad_blocks != old.bad_blocks
            && bad_pages(new).any(|offset| !is_bad_at(old, offset))
        {
            let reason = format!("{label} logged bad blocks on the sound {name}");
            return Err(Symptom::Eviction.because(reason));
        }
        let has_failed = old.state != MemberState::Faulty && new.state == MemberState::Faulty;
        if !has_failed || label == "fail" || old.state != MemberState::Active {
            let is_chosen = label == "fail" || label == "drop the policy";
            return match has_failed && !is_chosen && self.standing == Standing::Sound {
                true => Err(Symptom::Eviction.because(format!("{label} failed the sound {name}"))),
                false => Ok(()),
            };
        }
        let successor = members_in(self.after, MemberState::Active).find(|m| m.slot == old.slot);
        let had_replacement = old.wants_replacement
            || label == "replace"
            || members_in(self.before, MemberState::Replacement).any(|m| m.slot == old.slot);
        match successor {
            Some(_) if had_replacement && self.is_in_doubt => Ok(()),
            Some(successor) if bad_pages(successor).any(|offset| !is_bad_at(old, offset)) => {
                let successor = &successor.name;
                let reason = format!("{successor} took over from {name}, and lacks what it had");
                Err(Symptom::Eviction.because(reason))
            }
            // The successor may have failed since.
            _ if had_replacement => Ok(()),
            _ => Err(Symptom::Eviction.because(format!("{label} failed the sound {name}"))),
        }
    }

    /// What the array chooses to do leaves it every page that it had.
    fn audit_copies(&self) -> Outcome {
        let mut members = self.before.members.iter();
        if self.is_in_doubt || members.all(|m| m.bad_blocks.is_empty()) {
            return Ok(());
        }
        let is_known = |status, page| survey(status, None, page).is_known();
        let mut pages = 0..self.before.size.min(self.after.size) as usize / PAGE;
        match pages.find(|&page| is_known(self.before, page) && !is_known(self.after, page)) {
            Some(page) => Err(Symptom::Eviction.because(format!(
                "{} gave up the last copy of page {page}",
                self.label
            ))),
            None => Ok(()),
        }
    }
}
