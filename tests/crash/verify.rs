//! Reading the array, and holding each sector against the model.

use std::ops::Range;

use raidkit::array::{Array, ArrayState};

use crate::doubt::Standing;
use crate::life::Life;
use crate::pages::{PAGE, SECTOR, split};
use crate::report::{Outcome, Symptom};

impl Life<'_> {
    /// Leaves what was read in the history's buffer.
    pub fn verify(&mut self, range: Range<usize>) -> Outcome {
        let history = self.history;
        if range.len() == self.model.size() {
            self.verified_at = Some(self.machine.state().changes);
        }
        let mut buffer = history.buffer.borrow_mut();
        let len = buffer.len().max(range.len());
        buffer.resize(len, 0);
        let bytes = &mut buffer[..range.len()];
        // What an earlier read left there would hide a part that this one skips.
        bytes.fill(0xdd);
        let Err(error) = self.array.read(bytes, range.start as u64) else {
            return self.compare(bytes, range.start);
        };
        let mut is_explained = false;
        for (page, part) in split(range.clone(), PAGE) {
            let offset = page * PAGE + part.start;
            let bytes = &mut bytes[offset - range.start..][..part.len()];
            let Err(error) = self.array.read(bytes, offset as u64) else {
                self.compare(bytes, offset)?;
                continue;
            };
            let status = self.array.status()?;
            let has_failed = status.state == ArrayState::Broken && self.may_be_broken();
            let disks = &self.machine.state().disks;
            if !has_failed && !self.past.may_be_unreadable(page, &error, &status, disks) {
                let reason = format!("page {page} must be readable: {:?}: {error}", error.kind());
                return Err(Symptom::Refusal.because(reason));
            }
            let sectors = part.len().div_ceil(SECTOR) as u64;
            history.tally.add("sectors", "unreadable", sectors);
            is_explained = true;
        }
        // Beyond the redundancy, a fault may have passed since the first try.
        match is_explained || self.may_be_broken() {
            true => Ok(()),
            false => Err(error.into()),
        }
    }

    fn compare(&mut self, bytes: &[u8], offset: usize) -> Outcome {
        let compared = match self.model.check(bytes, offset) {
            Ok(compared) => compared,
            Err(_) => {
                // The read itself may have put the range at risk, and said so.
                let before = self.observe(self.array.status()?);
                self.status = before;
                self.model.check(bytes, offset).map_err(Symptom::wrong_at)?
            }
        };
        let sectors = split(offset..offset + bytes.len(), SECTOR).size_hint().0 as u64;
        let tally = &self.history.tally;
        tally.add("sectors", "compared", compared);
        tally.add("sectors", "undefined", sectors.saturating_sub(compared));
        Ok(())
    }

    pub fn read(&mut self, range: Range<usize>) -> Outcome {
        self.verify(range)?;
        // Reads mend what they find broken.
        Ok(self.step("read", |_| Ok(()))??)
    }

    pub fn read_all(&mut self) -> Outcome {
        self.read(0..self.model.size())
    }

    /// Once no resync is pending, whatever the array holds has to stay.
    pub fn settle(&mut self) -> Outcome {
        // The backup may yet turn up, and put right what was torn.
        let awaits_backup = self.past.has_missed_backup && self.status.reshape.is_some();
        let may_settle = |life: &Self| {
            life.status.resync_offset.is_none()
                && life.past.standing == Standing::Sound
                && !life.may_be_broken()
        };
        if !self.is_unsettled || awaits_backup || !may_settle(self) {
            return Ok(());
        }
        if self.demand("flush", Array::flush)?.is_some() && may_settle(self) {
            self.story.push("settle".to_owned());
            self.verify(0..self.model.size())?;
            self.model.pin(&self.history.buffer.borrow());
            self.is_unsettled = false;
            self.past.doubts.clear();
            self.past.has_dropped_bitmap = false;
            self.step("read", |_| Ok(()))??;
        }
        Ok(())
    }
}
