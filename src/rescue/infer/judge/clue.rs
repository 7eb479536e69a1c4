//! Chooses the geometries through which a file system is read for its inventory.

use super::opening::Proof;
use crate::rescue::infer::search::Finalist;
use crate::rescue::infer::shape::Hypothesis;

/// So many are taken for their scores, and as many again for their shapes.
const GUIDES: usize = 6;

/// The volume that is most likely to be the array's.
pub struct Clue {
    pub start: u64,
    pub guides: Vec<Hypothesis>,
}

fn id(proof: &Proof) -> Option<u64> {
    match proof {
        Proof::Header(it, _) | Proof::Backup(it) | Proof::TooSmall(it) | Proof::Broken(it) => {
            Some(it.id)
        }
        Proof::Given | Proof::Edge | Proof::None => None,
    }
}

impl Clue {
    /// `all` has the best first.
    pub fn find(all: &[(Finalist, Proof)]) -> Option<Self> {
        let mut headed: Vec<_> = all.iter().filter(|it| id(&it.1).is_some()).collect();
        headed.sort_by_key(|it| it.1.rank() < 3);
        let start = headed.first()?.0.hypothesis.start;
        headed.retain(|it| it.0.hypothesis.start == start);
        // Where a payload begins with a chunk, it starts on its member as its container does.
        let contents = headed
            .iter()
            .filter_map(|it| it.1.header())
            .flat_map(|it| &it.contents);
        let contents: Vec<_> = contents.copied().collect();
        headed.retain(|it| id(&it.1).is_some_and(|it| !contents.contains(&it)));
        let (_, proof) = headed.first()?;
        // One volume's inventory would be unfair to another that starts at the same place.
        let is_other = |it: &&(Finalist, Proof)| id(&it.1) != id(proof);
        if headed.iter().any(|it| is_other(it) && it.1.rank() == 3) {
            return None;
        }
        let mut guides = Vec::<Hypothesis>::new();
        for (Finalist { hypothesis, .. }, _) in headed.into_iter().filter(|it| !is_other(it)) {
            let is_new = guides.iter().all(|it| it.shape != hypothesis.shape);
            if guides.len() < GUIDES || is_new && guides.len() < 2 * GUIDES {
                guides.push(hypothesis.clone());
            }
        }
        Some(Self { start, guides })
    }
}
