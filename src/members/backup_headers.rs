//! Keeping the headers of a reshape's backups as recent as the superblocks.
//!
//! Every save writes its event count into these headers first. So a backup that the array has run
//! without, or that it has lost, falls behind, and is never believed again.

use std::io;
use std::sync::Arc;

use super::{Member, Members, Record};
use crate::device::Device;
use crate::format::backup::{Header, Stamp};

pub(crate) struct BackupHeader {
    pub device: Arc<dyn Device>,
    /// If the device is a member's.
    pub member: Option<Arc<Member>>,
    pub offset: u64,
    pub content: Header,
}

impl BackupHeader {
    fn write(&mut self, members: &Members, record: &Record) -> io::Result<()> {
        self.content.seconds = members.env.clock.now().as_secs();
        self.content.stamp = Some(Stamp {
            reshape: record.reshape_id(),
            events: record.events,
        });
        self.device.write_at(&self.content.encode(), self.offset)?;
        self.device.flush()
    }
}

impl Members {
    /// Makes `header` durable, and keeps it current from now on.
    pub fn write_backup_header(&self, mut header: BackupHeader) -> io::Result<()> {
        let record = self.record.lock();
        let mut headers = self.backup_headers.lock();
        headers.retain(|other| !Arc::ptr_eq(&other.device, &header.device));
        // After an error it may say anything, so a save must leave it behind.
        header
            .write(self, &record)
            .inspect_err(|_| self.require_save())?;
        headers.push(header);
        Ok(())
    }

    /// Lets every backup go out of date.
    pub fn forget_backup_headers(&self) {
        self.backup_headers.lock().clear();
    }

    pub(super) fn stamp_backups(&self, record: &Record) {
        let is_working = |member: &Arc<Member>| {
            !member.is_faulty() && self.attached.iter().any(|m| Arc::ptr_eq(m, member))
        };
        let mut headers = self.backup_headers.lock();
        headers.retain(|header| {
            record.reshape.is_some() && header.member.as_ref().is_none_or(is_working)
        });
        for header in headers.iter_mut() {
            if let Err(error) = header.write(self, record) {
                log::warn!("the reshape's backup is out of date: {error}");
            }
        }
    }
}
