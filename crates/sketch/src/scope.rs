//! Which part of a vault a batch belongs to. Like its epoch, that is in its id.

use serde::{Deserialize, Serialize};

use crate::epoch::{MARK as EPOCH_MARK, VERSION};
use crate::{BatchId, Epoch, RangeTree};

/// In the id of a scope's batch, this byte comes before the scope and the epoch.
const MARK: u8 = 0x5C;
/// No vault has this many. The bound makes it rarer that an arbitrary id passes for a scope's.
const EPOCHS_END: u16 = 2048;

/// The number of a scope: a name that has keys of its own. The cluster sees the number, and never the name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ScopeId(pub u16);

impl ScopeId {
    /// Stands for all of the vault that is in no scope.
    pub const NONE: Self = Self(0);

    /// Whether it is [`Self::NONE`].
    pub fn is_none(&self) -> bool {
        *self == Self::NONE
    }

    /// Whether a scope can have it.
    pub fn is_usable(self) -> bool {
        !self.is_none() && self.0.to_be_bytes() != EPOCH_MARK
    }

    /// The scope and the epoch of the batch with this UUID.
    pub fn and_epoch_of(uuid: &[u8; 16]) -> (Self, Epoch) {
        let [scope, epoch] = [12, 14].map(|at| u16::from_be_bytes([uuid[at], uuid[at + 1]]));
        if uuid[6] & 0xF0 == VERSION && uuid[11] == MARK && Self(scope).is_usable() && epoch < EPOCHS_END {
            (Self(scope), Epoch(epoch))
        } else {
            (Self::NONE, Epoch::of(uuid))
        }
    }

    /// Puts it and `epoch` into a fresh UUID, whose order in time stays.
    pub fn stamp(self, epoch: Epoch, mut uuid: [u8; 16]) -> [u8; 16] {
        if self.is_none() {
            return epoch.stamp(uuid);
        }
        uuid[6] = uuid[6] & 0x0F | VERSION;
        // Ids of one millisecond differ only in a counter, which ends where the mark goes.
        uuid.copy_within(9..12, 8);
        uuid[11] = MARK;
        uuid[12..14].copy_from_slice(&self.0.to_be_bytes());
        uuid[14..].copy_from_slice(&epoch.0.to_be_bytes());
        uuid
    }

    /// Whether a key that is limited to this may use the blocks of `batch`. With no scope, it may use all.
    pub fn reaches(self, batch: BatchId) -> bool {
        self.is_none() || self == batch.scope()
    }
}

impl BatchId {
    /// The scope of its keys.
    #[doc(hidden)]
    pub fn scope(self) -> ScopeId {
        ScopeId::and_epoch_of(&self.uuid).0
    }
}

impl RangeTree {
    /// The blocks that `scope` [reaches](ScopeId::reaches).
    #[doc(hidden)]
    pub fn reached_by(&self, scope: ScopeId) -> Self {
        if scope.is_none() {
            return self.clone();
        }
        self.ranges().filter(|range| scope.reaches(range.batch())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_that_differ_only_in_their_counter_stay_apart_and_in_order() {
        let stamped = |counter: u32| {
            let mut uuid = [0x77; 16];
            uuid[8..12].copy_from_slice(&counter.to_be_bytes());
            ScopeId(3).stamp(Epoch(1), uuid)
        };
        assert!((0x8000_0000..0x8001_0100).all(|counter| stamped(counter) < stamped(counter + 1)));
    }

    #[test]
    fn a_scope_and_an_epoch_are_read_back_whatever_the_fresh_bytes_were() {
        for fresh in [0x77, MARK] {
            for (scope, epoch) in [(0, 0), (0, 7), (1, 0), (u16::MAX, 2000), (0xE90D, 3)] {
                let mut uuid = [fresh; 16];
                uuid[6] = 0x77;
                let stamp = (ScopeId(scope), Epoch(epoch));
                assert_eq!(ScopeId::and_epoch_of(&stamp.0.stamp(stamp.1, uuid)), stamp);
            }
        }
        assert!(!ScopeId(0xE90C).is_usable());
    }
}
