//! What an array remembers of the members that were removed while it ran.

use std::time::Duration;

use crate::device::{Device, Identity};
use crate::format::{Superblock, Uuid};
use crate::members::Member;

/// A member as it was when it was removed.
pub(super) struct Departure {
    identity: Option<Identity>,
    device_uuid: Uuid,
    /// Of the last save that was meant for it, which it may have missed.
    events: u64,
    updated: Duration,
}

impl Departure {
    /// Beyond this, the oldest are forgotten.
    const KEPT: usize = 256;

    pub fn note(departures: &mut Vec<Self>, member: &Member) {
        let sb = member.superblock.lock();
        departures.drain(..departures.len().saturating_sub(Self::KEPT - 1));
        departures.push(Self {
            identity: member.device().identity(),
            device_uuid: sb.device_uuid,
            events: sb.events,
            updated: sb.updated,
        });
    }

    /// Whether `device` is this member, and has not run since.
    pub fn is_unchanged(&self, device: &dyn Device, sb: &Superblock) -> bool {
        let is_same = match sb.metadata.records_recovery() {
            true => sb.device_uuid == self.device_uuid,
            false => self.identity.is_some() && device.identity() == self.identity,
        };
        let is_last = (sb.events, sb.updated.as_secs()) == (self.events, self.updated.as_secs());
        is_same && (is_last || sb.events == self.events.wrapping_sub(1))
    }
}
