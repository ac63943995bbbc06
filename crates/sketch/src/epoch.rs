//! Which of a vault's keys a batch is under. Its id says so, and so no table has to.

use serde::{Deserialize, Serialize};

use crate::{BatchId, RangeTree, ScopeId};

/// In a stamped id, the UUID's version is 8, and these two bytes come before the epoch at its end.
pub(crate) const VERSION: u8 = 0x80;
pub(crate) const MARK: [u8; 2] = [0xE9, 0x0C];

/// How often a vault's keys had been rotated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u16);

impl Epoch {
    /// That of the keys which a vault begins with.
    pub const FIRST: Self = Self(0);

    /// The epoch that `id` was stamped with.
    pub fn of(id: &[u8; 16]) -> Self {
        let is_stamped = id[6] & 0xF0 == VERSION && id[12..14] == MARK;
        if is_stamped { Self(u16::from_be_bytes([id[14], id[15]])) } else { Self::FIRST }
    }

    /// Puts it into a fresh id, whose order in time stays. The first epoch leaves the id as it is.
    pub fn stamp(self, mut id: [u8; 16]) -> [u8; 16] {
        if self != Self::FIRST {
            id[6] = id[6] & 0x0F | VERSION;
            id[12..14].copy_from_slice(&MARK);
            id[14..].copy_from_slice(&self.0.to_be_bytes());
        }
        id
    }

    /// Whether it is [`Self::FIRST`].
    pub fn is_first(&self) -> bool {
        *self == Self::FIRST
    }
}

impl BatchId {
    /// The epoch of its keys.
    pub fn epoch(self) -> Epoch {
        ScopeId::and_epoch_of(&self.uuid).1
    }
}

impl RangeTree {
    /// The set, split by epoch.
    #[doc(hidden)]
    pub fn by_epoch(&self) -> std::collections::BTreeMap<Epoch, Self> {
        if self.batches().all(|batch| batch.epoch().is_first()) {
            return (!self.is_empty()).then(|| (Epoch::FIRST, self.clone())).into_iter().collect();
        }
        let mut parts = std::collections::BTreeMap::<Epoch, Self>::new();
        self.ranges().for_each(|range| parts.entry(range.batch().epoch()).or_default().insert(range));
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_read_back_and_no_id_of_version_7_has_one() {
        let id = [0x77; 16];
        [0, 1, 300, u16::MAX]
            .map(Epoch)
            .into_iter()
            .for_each(|epoch| assert_eq!(Epoch::of(&epoch.stamp(id)), epoch));
        let mut unstamped = Epoch(5).stamp(id);
        assert_eq!(unstamped[..6], id[..6]);
        unstamped[6] = 0x77;
        assert_eq!(Epoch::of(&unstamped), Epoch::FIRST);
    }
}
