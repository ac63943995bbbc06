//! One partition's *drafts*: batches that are being uploaded, and are not sealed yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_proof::PublicKey;
use surety_protocol::Role;
use surety_sketch::BatchId;
use surety_store::Upload;
use tokio::time::Instant;

/// A draft holds a file descriptor and up to 20 MiB of hashes.
const DRAFTS_PER_KEY_MAX: usize = 64;
/// Only owners may go past this, so that other keys cannot keep them from freeing space.
const DRAFTS_PER_TENANT_MAX: usize = 256;
/// A draft that is neither written to nor renewed for this long is thrown away.
pub(super) const DRAFT_IDLE_MAX: Duration = Duration::from_secs(600);

/// A draft's file. The first write's worker makes it. Dropping it deletes the file, so that is left to a worker too.
pub(super) type DraftFile = Arc<Mutex<Option<Arc<Upload>>>>;

struct Draft {
    file: DraftFile,
    opener: PublicKey,
    used_at: Instant,
}

/// `Seal` is a request to seal a batch.
pub(super) struct Drafts<Seal> {
    open: BTreeMap<BatchId, Draft>,
    /// The batches that are being sealed, each with the repeats of its seal that have come meanwhile.
    sealing: BTreeMap<BatchId, VecDeque<Seal>>,
}

impl<Seal> Drafts<Seal> {
    pub(super) fn new() -> Self {
        Self { open: BTreeMap::new(), sealing: BTreeMap::new() }
    }

    /// The draft of `batch`, which is made if need be. `None` if the key or the tenant has too many.
    pub(super) fn open(&mut self, batch: BatchId, opener: PublicKey, role: Role) -> Option<DraftFile> {
        let tenant_max = DRAFTS_PER_TENANT_MAX + if role == Role::Owner { DRAFTS_PER_KEY_MAX } else { 0 };
        let of_key = self.open.values().filter(|draft| draft.opener == opener).count();
        if of_key < DRAFTS_PER_KEY_MAX && self.open.len() < tenant_max {
            let new = || Draft { file: DraftFile::default(), opener, used_at: Instant::now() };
            self.open.entry(batch).or_insert_with(new);
        }
        self.touch(batch);
        self.open.get(&batch).map(|draft| Arc::clone(&draft.file))
    }

    /// Keeps a draft for a while longer.
    pub(super) fn touch(&mut self, batch: BatchId) {
        if let Some(draft) = self.open.get_mut(&batch) {
            draft.used_at = Instant::now();
        }
    }

    /// Gives `seal` back if it may start now. Otherwise it waits for the seal that is under way.
    pub(super) fn begin_seal(&mut self, batch: BatchId, seal: Seal) -> Option<Seal> {
        if let Some(repeats) = self.sealing.get_mut(&batch) {
            repeats.push_back(seal);
            return None;
        }
        self.sealing.insert(batch, VecDeque::new());
        Some(seal)
    }

    /// Returns the repeats that have waited.
    pub(super) fn end_seal(&mut self, batch: BatchId) -> VecDeque<Seal> {
        self.sealing.remove(&batch).unwrap_or_default()
    }

    /// The batches that are being sealed, or were written to `within` this long.
    pub(super) fn busy(&self, within: Duration) -> Vec<BatchId> {
        let is_busy = |batch: &BatchId, draft: &Draft| {
            draft.used_at.elapsed() < within || self.sealing.contains_key(batch)
        };
        self.open.iter().filter(|(batch, draft)| is_busy(batch, draft)).map(|(batch, _)| *batch).collect()
    }

    pub(super) fn remove(&mut self, batch: BatchId) -> Option<DraftFile> {
        self.open.remove(&batch).map(|draft| draft.file)
    }

    pub(super) fn remove_all(&mut self) -> Vec<DraftFile> {
        std::mem::take(&mut self.open).into_values().map(|draft| draft.file).collect()
    }

    pub(super) fn remove_idle(&mut self) -> Vec<DraftFile> {
        let idle = self.open.extract_if(.., |_, draft| draft.used_at.elapsed() > DRAFT_IDLE_MAX);
        idle.map(|(_, draft)| draft.file).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(number: usize) -> BatchId {
        BatchId { shard: surety_sketch::ShardId(0), uuid: (number as u128).to_be_bytes() }
    }

    #[test]
    fn other_keys_cannot_use_up_an_owners_drafts() {
        let mut drafts = Drafts::<()>::new();
        for number in 0..DRAFTS_PER_TENANT_MAX {
            let key = PublicKey([(number / DRAFTS_PER_KEY_MAX) as u8; 32]);
            assert!(drafts.open(batch(number), key, Role::Append).is_some());
        }
        assert!(
            drafts.open(batch(0), PublicKey([0; 32]), Role::Append).is_some(),
            "an open draft stays usable"
        );
        assert!(drafts.open(batch(1000), PublicKey([8; 32]), Role::Append).is_none());
        assert!(drafts.open(batch(1000), PublicKey([9; 32]), Role::Owner).is_some());
    }

    #[test]
    fn a_repeated_seal_waits_for_the_first() {
        let mut drafts = Drafts::new();
        assert_eq!(drafts.begin_seal(batch(1), "first"), Some("first"));
        assert_eq!(drafts.begin_seal(batch(1), "repeat"), None);
        assert_eq!(drafts.begin_seal(batch(2), "other"), Some("other"));
        assert_eq!(drafts.end_seal(batch(1)), ["repeat"]);
        assert_eq!(drafts.begin_seal(batch(1), "repeat"), Some("repeat"));
    }
}
