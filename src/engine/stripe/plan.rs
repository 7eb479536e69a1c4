//! What to read and compute, decided from block states alone, with no I/O.

use super::blocks::Blocks;
use crate::members::Trust;

/// What the members can do for some columns of a row.
#[derive(Clone, Copy, Debug)]
pub(super) struct Health {
    pub data: usize,
    pub blocks: usize,
    pub readable: Blocks,
    /// A change must reach these, whether or not they can be read.
    pub writable: Blocks,
    pub trust: Trust,
}

/// What a plan makes of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Not needed, so not known.
    Empty,
    /// To be read.
    Wanted,
    /// To be computed from the wanted blocks.
    Solved,
}

/// How to come by the present content of some blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ReadPlan {
    pub read: Blocks,
    /// One block by xor, or whatever P and Q need to be solved together.
    pub solve: Blocks,
    /// The solution counts only if the parity that it did not use agrees.
    pub verify: bool,
}

impl ReadPlan {
    fn plain(read: Blocks) -> Self {
        Self {
            read,
            ..Self::default()
        }
    }

    pub fn state(&self, block: usize) -> State {
        match (self.solve.contains(block), self.read.contains(block)) {
            (true, _) => State::Solved,
            (_, true) => State::Wanted,
            _ => State::Empty,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// There is nowhere to put parity.
    DataOnly,
    /// Parity follows the difference between old and new data.
    ReadModifyWrite,
    /// Parity is made from all the data.
    Reconstruct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct WritePlan {
    pub method: Method,
    pub first: ReadPlan,
}

/// md's `rmw_level`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RmwLevel {
    /// Only where nothing else is possible.
    Avoid,
    /// Where it reads less.
    Allow,
    /// Where it reads no more.
    Prefer,
}

impl Health {
    fn data_blocks(&self) -> Blocks {
        Blocks::range(0..self.data)
    }

    fn parity_blocks(&self) -> Blocks {
        Blocks::range(self.data..self.blocks)
    }

    /// `None` if `wanted` cannot be known.
    pub fn plan_read(&self, wanted: Blocks) -> Option<ReadPlan> {
        let lost = wanted - self.readable;
        if lost.is_empty() {
            return Some(ReadPlan::plain(wanted));
        }
        let missing = self.data_blocks() - self.readable;
        let verify = self.trust == Trust::Suspect && !missing.is_empty();
        let needed = missing.len() + usize::from(verify);
        let parity: Blocks = (self.parity_blocks() & self.readable)
            .iter()
            .take(needed)
            .collect();
        if parity.len() < needed {
            return None;
        }
        let read = ((wanted | self.data_blocks()) & self.readable) | parity;
        let mut solve = missing | lost;
        let (p, q) = (self.data, self.data + 1);
        if (read | solve).contains(q) && !read.contains(p) {
            solve.insert(p);
        }
        Some(ReadPlan {
            read,
            solve,
            verify,
        })
    }

    /// `None` if the parity that goes with new content for `dirty` cannot be known.
    pub fn plan_write(&self, dirty: Blocks, level: RmwLevel) -> Option<WritePlan> {
        let parity = self.parity_blocks() & self.writable;
        if parity.is_empty() {
            return Some(WritePlan {
                method: Method::DataOnly,
                first: ReadPlan::default(),
            });
        }
        let old = dirty | parity;
        let modify = (old - self.readable).is_empty().then(|| WritePlan {
            method: Method::ReadModifyWrite,
            first: ReadPlan::plain(old),
        });
        let Some(first) = self.plan_read(self.data_blocks() - dirty) else {
            return modify;
        };
        // Parity that was wrong stays wrong under a difference.
        let is_better = self.trust == Trust::Synced
            && match level {
                RmwLevel::Avoid => !first.solve.is_empty(),
                RmwLevel::Allow => old.len() < first.read.len(),
                RmwLevel::Prefer => old.len() <= first.read.len(),
            };
        modify.filter(|_| is_better).or(Some(WritePlan {
            method: Method::Reconstruct,
            first,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn subsets(count: usize) -> impl Iterator<Item = Blocks> + Clone {
        (0..1u32 << count).map(move |bits| (0..count).filter(|at| bits >> at & 1 != 0).collect())
    }

    fn every_health() -> impl Iterator<Item = Health> {
        let shapes = (1..=4).flat_map(|data| [(data, data + 1), (data, data + 2)]);
        shapes.flat_map(|(data, blocks)| {
            subsets(blocks).flat_map(move |readable| {
                let writable = subsets(blocks).filter(move |set| (readable - *set).is_empty());
                writable.flat_map(move |writable| {
                    [Trust::Synced, Trust::Unsynced, Trust::Suspect].map(|trust| Health {
                        data,
                        blocks,
                        readable,
                        writable,
                        trust,
                    })
                })
            })
        })
    }

    fn assert_sound(health: &Health, plan: &ReadPlan, wanted: Blocks) {
        let known = plan.read | plan.solve;
        assert!(
            (plan.read - health.readable).is_empty(),
            "{health:?} {plan:?}"
        );
        assert!((wanted - known).is_empty(), "{health:?} {plan:?}");
        assert!((plan.read & plan.solve).is_empty(), "{health:?} {plan:?}");
        if !plan.solve.is_empty() {
            let by_xor = plan.solve.len() == 1 && !plan.solve.contains(health.data + 1);
            let involved = if by_xor && !plan.verify {
                health.data + 1
            } else {
                health.blocks
            };
            assert!(
                (Blocks::range(0..involved) - known).is_empty(),
                "{health:?} {plan:?}"
            );
            assert!(plan.solve.len() + usize::from(plan.verify) <= health.blocks - health.data);
        }
    }

    #[test]
    fn reads_are_planned_exactly_when_the_blocks_can_be_known() {
        for health in every_health() {
            let lacks_data = !(health.data_blocks() - health.readable).is_empty();
            let witness = usize::from(health.trust == Trust::Suspect && lacks_data);
            let solvable = health.readable.len() >= health.data + witness;
            for wanted in subsets(health.blocks) {
                let direct = (wanted - health.readable).is_empty();
                let plan = health.plan_read(wanted);
                assert_eq!(plan.is_some(), direct || solvable, "{health:?} {wanted:?}");
                plan.inspect(|plan| assert_sound(&health, plan, wanted));
            }
        }
    }

    #[test]
    fn writes_know_enough_and_read_the_least() {
        for health in every_health() {
            for dirty in subsets(health.data).skip(1) {
                let Some(plan) = health.plan_write(dirty, RmwLevel::Allow) else {
                    assert!(health.readable.len() < health.data || health.trust == Trust::Suspect);
                    continue;
                };
                let parity = health.parity_blocks() & health.writable;
                let wanted = match plan.method {
                    Method::DataOnly => parity,
                    Method::ReadModifyWrite => dirty | parity,
                    Method::Reconstruct => health.data_blocks() - dirty,
                };
                assert_sound(&health, &plan.first, wanted);
                if health.readable.len() == health.blocks {
                    let (modify, reconstruct) = ((dirty | parity).len(), health.data - dirty.len());
                    let may_modify = health.trust == Trust::Synced;
                    let least = if may_modify {
                        modify.min(reconstruct)
                    } else {
                        reconstruct
                    };
                    assert_eq!(plan.first.read.len(), least, "{health:?} {dirty:?}");
                }
            }
        }
    }

    #[test]
    fn rmw_level_decides_ties_and_can_forbid() {
        let all = Blocks::range(0..8);
        let health = Health {
            data: 6,
            blocks: 8,
            readable: all,
            writable: all,
            trust: Trust::Synced,
        };
        let method = |count, level| {
            health
                .plan_write(Blocks::range(0..count), level)
                .unwrap()
                .method
        };
        assert_eq!(method(1, RmwLevel::Avoid), Method::Reconstruct);
        assert_eq!(method(1, RmwLevel::Allow), Method::ReadModifyWrite);
        assert_eq!(method(2, RmwLevel::Allow), Method::Reconstruct);
        assert_eq!(method(2, RmwLevel::Prefer), Method::ReadModifyWrite);
        assert_eq!(method(3, RmwLevel::Prefer), Method::Reconstruct);
    }
}
