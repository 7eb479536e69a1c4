//! Which losses an array survives.

#[derive(Clone, Debug, Default)]
pub(crate) struct Redundancy {
    groups: Vec<Group>,
    /// A write that reaches only some members spoils data that it did not touch.
    pub parity: bool,
}

/// Slots that hold some data between them, and how many of them it takes to read it.
#[derive(Clone, Debug, PartialEq)]
struct Group {
    slots: Vec<usize>,
    needed: usize,
}

impl Redundancy {
    pub fn require(&mut self, needed: usize, slots: impl IntoIterator<Item = usize>) {
        let group = Group {
            slots: slots.into_iter().collect(),
            needed,
        };
        if !self.groups.contains(&group) {
            self.groups.push(group);
        }
    }

    /// Whether all data can be read from the slots that are `present`.
    pub fn survives(&self, present: impl Fn(usize) -> bool) -> bool {
        self.groups
            .iter()
            .all(|group| group.slots.iter().filter(|&&slot| present(slot)).count() >= group.needed)
    }

    /// Whether the complete array can lose anything at all.
    pub fn exists(&self) -> bool {
        self.groups
            .iter()
            .any(|group| group.slots.len() > group.needed)
    }
}
