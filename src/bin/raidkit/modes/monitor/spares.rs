//! Moving spares within a spare group.

use std::path::Path;

use raidkit::device::Device;

use crate::console;
use crate::daemon::Client;
use crate::daemon::protocol::{Joining, Request};
use crate::daemon::snapshot::{Member, Role, Snapshot};
use crate::failure::Result;
use crate::files::{self, FullPath, Need};

pub fn needs_spare(array: &Snapshot) -> bool {
    array.degraded > 0 && array.spares() == 0 && !array.is_broken() && array.state != "readonly"
}

/// Moves one of `donor`'s spares to `needy`, if it can do without. Returns whether it did.
pub fn lend(donor: &Snapshot, needy: &Snapshot) -> bool {
    let is_large_enough = |spare: &Member| {
        let size = files::open(Path::new(&spare.path), Need::Read, false).and_then(|it| it.size());
        size.is_ok_and(|size| size >= needy.component_size)
    };
    let mut spares = donor
        .members
        .iter()
        .filter(|member| member.state == Role::Spare && is_large_enough(member));
    donor.degraded == 0
        && spares.any(|spare| {
            hand_over(spare, donor, needy)
                .map_err(|failure| console::warn(failure.message))
                .is_ok()
        })
}

fn hand_over(spare: &Member, donor: &Snapshot, needy: &Snapshot) -> Result<()> {
    let (mut from, mut to) = (
        Client::connect(donor.array.as_ref())?,
        Client::connect(needy.array.as_ref())?,
    );
    let add = Request::Add {
        path: FullPath::of(&spare.path),
        joining: Joining::AsSpare,
        write_mostly: None,
    };
    from.tell(&Request::Remove(spare.number))?;
    let added = to.ask::<Role>(&add);
    if added.is_err() {
        from.ask::<Role>(&add)?;
    }
    added.map(drop)
}
