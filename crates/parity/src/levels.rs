//! All of a vault's levels, and how a head changes them.

use serde::{Deserialize, Serialize};
use surety_sketch::RangeTree;

use crate::level::{Level, Salt, Shape};

/// A vault's parity as of one head. No block is in two levels, and all that they list is live.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Levels {
    /// The share of parity that new blocks get, or 0.
    pub percent: u8,
    levels: Vec<Level>,
    /// The blocks of the stripes that the cluster has seen read.
    pub exposed: RangeTree,
    /// Data that nothing needs, and that stays until its level is encoded again.
    pub dropped: RangeTree,
    /// Levels of which the cluster may know stripes that `exposed` does not have yet.
    // It is stored by position, and an older release reads a row without it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    notices: Vec<Notice>,
}

/// A device's word that it is about to show the cluster some stripes of a level, without saying which.
///
/// A head that names a stripe shows it to the cluster even if the cluster then refuses that head. So a
/// notice goes first, and the head that names the stripe withdraws it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// The level.
    pub level: Salt,
    /// Random, so that no device withdraws another's notice.
    pub id: u64,
}

/// What a head changes. In a checkpoint it is the change from a vault without parity.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    /// The new setting. With 0, every level goes.
    percent: Option<u8>,
    retired: Vec<Salt>,
    added: Vec<Level>,
    /// With `notices`, also all parity of their levels, for readers that know nothing of notices.
    exposed: RangeTree,
    dropped: RangeTree,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    notices: Vec<Notice>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    withdrawn: Vec<Notice>,
    /// With `notices`: what `exposed` would have been without them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    named: Option<RangeTree>,
}

impl Note {
    /// The blocks that it calls parity.
    pub fn parity(&self) -> RangeTree {
        parity_of(&self.added)
    }
}

/// The blocks of parity of all those levels.
pub fn parity_of(levels: &[Level]) -> RangeTree {
    levels.iter().flat_map(|level| &level.parity).flat_map(RangeTree::ranges).collect()
}

impl Levels {
    /// The levels, oldest first.
    pub fn all(&self) -> &[Level] {
        &self.levels
    }

    /// The level of that name.
    pub fn get(&self, salt: Salt) -> Option<&Level> {
        self.levels.iter().find(|level| level.salt == salt)
    }

    /// The levels that have any of `ids`.
    pub fn holding<'a>(&'a self, ids: &'a RangeTree) -> impl Iterator<Item = &'a Level> {
        self.levels.iter().filter(|level| {
            level.data.intersects(ids) || level.parity.iter().any(|part| part.intersects(ids))
        })
    }

    /// The blocks of parity.
    pub fn parity(&self) -> RangeTree {
        parity_of(&self.levels)
    }

    /// The live blocks that are there only for the code's sake.
    pub fn overhead(&self) -> RangeTree {
        self.parity().union(&self.dropped)
    }

    /// Those of `ids` that are in no level.
    pub fn unprotected(&self, ids: &RangeTree) -> RangeTree {
        let mut rest = ids.difference(&self.parity());
        self.levels.iter().for_each(|level| rest.subtract(&level.data));
        rest
    }

    /// The data of `level` that is still needed.
    pub fn kept(&self, level: &Level) -> RangeTree {
        level.data.difference(&self.dropped)
    }

    /// Enters a notice, if its level is still there.
    pub fn give_notice(&mut self, notice: Notice) {
        if self.get(notice.level).is_some() && !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    /// Takes a notice back. Its stripes must be in `exposed` by now.
    pub fn withdraw(&mut self, notice: Notice) {
        self.notices.retain(|known| *known != notice);
    }

    /// Whether the cluster may know any stripe of `level`.
    pub fn is_under_notice(&self, level: &Level) -> bool {
        self.notices.iter().any(|notice| notice.level == level.salt)
    }

    /// The blocks of the stripes that the cluster may know.
    pub fn maybe_exposed(&self) -> RangeTree {
        let levels = self.levels.iter().filter(|level| self.is_under_notice(level));
        levels.fold(self.exposed.clone(), |all, level| all.union(&level.blocks()))
    }

    /// The stripes of `level` that are surely secret, and their blocks. `None` if there are none.
    pub fn secret_part(&self, level: &Level) -> Option<(Shape, RangeTree)> {
        self.unnamed_part(level).filter(|_| !self.is_under_notice(level))
    }

    /// As [`Self::secret_part`], once all notices have been withdrawn.
    pub fn unnamed_part(&self, level: &Level) -> Option<(Shape, RangeTree)> {
        let shape = level.shape();
        let seen =
            (level.parity_blocks().intersection(&self.exposed).len() as usize).div_ceil(shape.parity_rows);
        let stripes = shape.stripes.checked_sub(seen).filter(|stripes| *stripes > 0)?;
        Some((Shape { stripes, ..shape }, level.blocks().difference(&self.exposed)))
    }

    /// Adds a level, and its blocks to `live`.
    pub fn add(&mut self, level: Level, live: &mut RangeTree) {
        live.add(&level.blocks());
        self.levels.push(level);
    }

    /// Takes a level away, and out of `live` what was there only for its sake.
    pub fn retire(&mut self, salt: Salt, live: &mut RangeTree) {
        for level in self.levels.extract_if(.., |level| level.salt == salt) {
            live.subtract(&level.parity_blocks());
            live.subtract(&level.data.intersection(&self.dropped));
            self.exposed.subtract(&level.blocks());
            self.dropped.subtract(&level.data);
            self.notices.retain(|notice| notice.level != salt);
        }
    }

    /// Takes every level away, as [`Self::retire`] does.
    pub fn retire_all(&mut self, live: &mut RangeTree) {
        live.subtract(&self.overhead());
        *self = Self { percent: self.percent, ..Self::default() };
    }

    /// Takes `ids` out of `live`, but for those that a level with other data still needs.
    pub fn drop_blocks(&mut self, ids: &RangeTree, live: &mut RangeTree) {
        let free = self.unprotected(ids);
        live.subtract(&free);
        self.dropped.add(&ids.difference(&free).difference(&self.parity()));
        let spent = self.levels.iter().filter(|level| level.data.is_subset(&self.dropped));
        Vec::from_iter(spent.map(|level| level.salt)).into_iter().for_each(|salt| self.retire(salt, live));
    }

    /// The note that leads from `before` to these.
    pub fn note_since(&self, before: &Self) -> Note {
        let gone = before.levels.iter().filter(|level| self.percent != 0 && self.get(level.salt).is_none());
        let notices =
            Vec::from_iter(self.notices.iter().copied().filter(|notice| !before.notices.contains(notice)));
        let is_withdrawn =
            |notice: &Notice| !self.notices.contains(notice) && self.get(notice.level).is_some();
        let named = self.exposed.difference(&before.exposed);
        let noticed = notices.iter().filter_map(|notice| self.get(notice.level));
        Note {
            percent: (self.percent != before.percent).then_some(self.percent),
            retired: gone.map(|level| level.salt).collect(),
            added: self.levels.iter().filter(|level| before.get(level.salt).is_none()).cloned().collect(),
            exposed: noticed.fold(named.clone(), |all, level| all.union(&level.parity_blocks())),
            dropped: self.dropped.difference(&before.dropped),
            named: (!notices.is_empty()).then_some(named),
            withdrawn: before.notices.iter().copied().filter(is_withdrawn).collect(),
            notices,
        }
    }

    /// Follows an owner's head, which leaves the blocks `live`.
    pub fn apply(&mut self, note: Note, live: &RangeTree, block_bytes: usize) {
        self.percent = note.percent.unwrap_or(self.percent);
        if self.percent == 0 {
            *self = Self::default();
        }
        note.retired.into_iter().for_each(|salt| self.retire(salt, &mut RangeTree::new()));
        self.exposed.add(&note.named.unwrap_or(note.exposed).intersection(live));
        self.dropped.add(&note.dropped.intersection(live));
        self.admit(note.added, live.clone(), block_bytes);
        note.withdrawn.into_iter().for_each(|notice| self.withdraw(notice));
        note.notices.into_iter().for_each(|notice| self.give_notice(notice));
    }

    /// Follows an append key's head, which made the blocks `fresh` live. It can only add levels of those.
    pub fn apply_untrusted(&mut self, note: Note, fresh: RangeTree, block_bytes: usize) {
        self.admit(note.added, fresh, block_bytes);
    }

    /// Adds those of `levels` that are sound, have a new name, and list only blocks of `free` that no earlier one
    /// has taken. The data of any other counts as unprotected.
    fn admit(&mut self, levels: Vec<Level>, mut free: RangeTree, block_bytes: usize) {
        for level in levels.into_iter().filter(|level| self.percent != 0 && level.is_sound(block_bytes)) {
            let blocks = level.blocks();
            if blocks.is_subset(&free) && !self.levels.iter().any(|known| known.salt == level.salt) {
                free.subtract(&blocks);
                self.levels.push(level);
            }
        }
    }
}
