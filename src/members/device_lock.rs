//! Keeping a second writer away from a member.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::{Error, ErrorKind, Result};
use crate::device::{Access, Device, Identity};

/// This process's locks. A device's own lock cannot tell apart two arrays that were given the
/// same handle.
static HELD: Mutex<Vec<Held>> = Mutex::new(Vec::new());

struct Held {
    serial: u64,
    identity: Identity,
    access: Access,
    device: Arc<dyn Device>,
}

/// A lock on a device, released when this is dropped.
pub(crate) struct DeviceLock {
    device: Arc<dyn Device>,
    serial: u64,
}

impl DeviceLock {
    pub fn take(device: &Arc<dyn Device>, name: &str, access: Access) -> Result<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let serial = NEXT.fetch_add(1, Relaxed);
        lock(device, serial, name, access)?;
        let device = Arc::clone(device);
        Ok(Self { device, serial })
    }

    /// Changes the kind of lock.
    pub fn lock(&self, name: &str, access: Access) -> Result<()> {
        lock(&self.device, self.serial, name, access)
    }
}

fn lock(device: &Arc<dyn Device>, serial: u64, name: &str, access: Access) -> Result<()> {
    if access == Access::Exclusive && device.is_read_only() {
        return Err(ErrorKind::ReadOnly
            .because("is open for reading only")
            .on(name));
    }
    let (identity, mut held) = (device.identity(), HELD.lock());
    let mut others = held
        .iter()
        .filter(|other| other.serial != serial && Some(other.identity) == identity);
    if others.any(|other| other.access == Access::Exclusive || access == Access::Exclusive) {
        return Err(ErrorKind::InUse
            .because("is in use by another array")
            .on(name));
    }
    device
        .lock(access)
        .map_err(|cause| Error::io(name, "lock it", cause))?;
    held.retain(|other| other.serial != serial);
    held.extend(identity.map(|identity| Held {
        serial,
        identity,
        access,
        device: Arc::clone(device),
    }));
    Ok(())
}

impl Drop for DeviceLock {
    fn drop(&mut self) {
        let (identity, mut held) = (self.device.identity(), HELD.lock());
        held.retain(|other| other.serial != self.serial);
        self.device.unlock();
        // Another reader may have the same handle. Should this fail, it only reads on unlocked.
        for other in held.iter().filter(|other| Some(other.identity) == identity) {
            let _ = other.device.lock(other.access);
        }
    }
}
