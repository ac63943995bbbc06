//! How many shards a cluster has, and which of them is each tenant's first.
//!
//! A tenant's first shard keeps the copy of its heads, so it must never change, and it must follow from the id
//! alone, for the day when the control plane is lost. A tenant that is added once the cluster has grown therefore
//! has that shard written into its id. All others start on the shards that the cluster began with.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use surety_env::fresh_bytes;
use surety_sketch::{ShardId, TenantId};

/// In an id that names its shard: the six bytes before the last two. A random id has them once in 2^48.
const MARK: [u8; 6] = *b"\x00shard";

/// Clones share the count.
#[derive(Clone, Debug)]
pub(crate) struct ShardCount {
    founding: u32,
    now: Arc<AtomicU32>,
}

impl ShardCount {
    pub(crate) fn new(founding: u32) -> Self {
        let founding = founding.max(1);
        Self { founding, now: Arc::new(founding.into()) }
    }

    /// As of the largest layout that has been read.
    pub(crate) fn get(&self) -> u32 {
        self.now.load(Relaxed)
    }

    pub(crate) fn note(&self, shards: usize) {
        self.now.fetch_max(shards as u32, Relaxed);
    }

    pub(crate) fn home_of(
        &self,
        TenantId([_, random, .., a, b, c, d, e, f, high, low]): TenantId,
    ) -> ShardId {
        let is_marked = [a, b, c, d, e, f] == MARK;
        ShardId(if is_marked {
            u16::from_be_bytes([high, low]).into()
        } else {
            u32::from(random) % self.founding
        })
    }

    pub(crate) fn new_tenant(&self) -> TenantId {
        let mut id: [u8; 16] = fresh_bytes();
        if self.get() > self.founding {
            let shard = u32::from(u16::from_be_bytes([id[14], id[15]])) % self.get();
            id[8..14].copy_from_slice(&MARK);
            id[14..].copy_from_slice(&(shard as u16).to_be_bytes());
        }
        TenantId(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenants_first_shard_outlasts_growth_and_later_tenants_use_the_new_ones() {
        let shards = ShardCount::new(8);
        let homes = |ids: &[TenantId]| Vec::from_iter(ids.iter().map(|id| shards.home_of(*id).0));
        let early = [(); 100].map(|()| shards.new_tenant());
        let early_homes = homes(&early);
        shards.note(64);
        let late = [(); 100].map(|()| shards.new_tenant());
        let late_homes = homes(&late);
        shards.note(800);
        assert_eq!((homes(&early), homes(&late)), (early_homes.clone(), late_homes.clone()));
        assert!(early_homes.iter().all(|home| *home < 8));
        assert!(late_homes.iter().all(|home| *home < 64) && late_homes.iter().any(|home| *home >= 8));
    }
}
