//! Moving spares within a spare group or a domain.

use std::path::Path;

use raidkit::array::{ArrayState, MemberState, MemberStatus};

use crate::console;
use crate::daemon::Client;
use crate::daemon::detail::Detail;
use crate::daemon::protocol::{Joining, Request};
use crate::failure::Result;
use crate::files::{FullPath, Need};
use crate::member;

pub fn needs_spare(array: &Detail) -> bool {
    array.degraded > 0
        && array.spares() == 0
        && !array.is_broken()
        && array.state != ArrayState::ReadOnly
}

/// Moves one of `donor`'s spares to `needy`, if it can do without. Returns whether it did.
pub fn lend(donor: &Detail, needy: &Detail, may_move: impl Fn(&Path) -> bool) -> bool {
    let is_large_enough = |spare: &MemberStatus| {
        let size = member::open(Path::new(&spare.name), Need::Read, None).and_then(|it| it.size());
        size.is_ok_and(|size| size >= needy.component_size)
    };
    let mut spares = donor.members.iter().filter(|member| {
        member.state == MemberState::Spare
            && may_move(member.name.as_ref())
            && is_large_enough(member)
    });
    donor.degraded == 0
        && spares.any(|spare| {
            hand_over(spare, donor, needy)
                .map_err(|failure| console::warn(failure.message))
                .is_ok()
        })
}

fn hand_over(spare: &MemberStatus, donor: &Detail, needy: &Detail) -> Result<()> {
    let mut from = Client::connect(donor.array.as_ref())?;
    let mut to = Client::connect(needy.array.as_ref())?;
    let add = Request::Add {
        path: FullPath::of(&spare.name),
        joining: Joining::AsSpare,
        write_mostly: None,
    };
    from.tell(&Request::Remove(spare.id.number()))?;
    let added = to.ask::<MemberState>(&add);
    if added.is_err() {
        from.ask::<MemberState>(&add)?;
    }
    added.map(drop)
}
