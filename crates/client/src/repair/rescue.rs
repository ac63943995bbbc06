//! Rebuilding blocks that a read could not get: from the sketch, and then from parity.

use std::collections::BTreeSet;
use std::sync::Arc;

use surety_env::WaitMutex;
use surety_parity::{Level, Levels, Stripes};
use surety_sketch::{BlockId, RangeTree};
use surety_text::NextStep;

use super::sketches::Sketches;
use crate::blocks::BlockStore;
use crate::blocks::encode::scope_of;
use crate::blocks::fetch::{Plain, READ_BYTES};
use crate::blocks::stash::Stash;
use crate::blocks::write_back::Rebuilt;
use crate::error::Result;
use crate::heads::Heads;
use crate::keys::keyring::Keyring;
use crate::platform::check_cancelled;

/// Reading only the damaged stripes exposes them. If there are several, that is done only while at most a 16th
/// of the level is exposed. Otherwise the whole level is read, which shows the cluster no stripe.
const EXPOSED_SHARE: u64 = 16;
/// How often a rescue starts again because a merge has replaced the level under it.
const TRIES_MAX: usize = 4;
/// An operation keeps up to about this much of the rebuilt blocks that the node has not taken back.
const KEPT_BYTES: u64 = 512 << 20;

/// What an operation has learnt from parity, so that it does not read a level again for each block.
#[derive(Default)]
struct RescueMemory {
    /// Rebuilt blocks that the node has not taken back.
    kept: Stash,
    /// Blocks of broken stripes, and the parity that they were tried with.
    hopeless: Vec<(surety_parity::Salt, RangeTree)>,
}

/// What the workers of one operation share while they rebuild blocks. Each lock is held across requests.
#[derive(Default)]
pub(crate) struct RescueState {
    /// Blocks that the cluster could not give. Workers rebuild from the sketch one at a time.
    missing: WaitMutex<RangeTree>,
    /// By [`Purpose`]. A rescue of data may make a head, and so wait for the cache's lock, while a commit is
    /// rescued under that lock. One lock for both would deadlock.
    memories: [WaitMutex<RescueMemory>; 2],
}

/// What came of decoding some stripes of a level.
struct Decoded {
    /// What was read or rebuilt.
    stash: Stash,
    rebuilt: RangeTree,
    /// Lost blocks that could not be rebuilt.
    broken: RangeTree,
    /// Writing back would show the cluster which blocks share a broken stripe, and no head says so.
    would_reveal_stripes: bool,
}

/// Why blocks are wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Data,
    /// The caller is following the chain, so no head can be made.
    Commit,
}

/// Rebuilds blocks for one operation.
#[derive(Clone)]
pub(crate) struct Rescuer {
    pub keyring: Arc<Keyring>,
    pub heads: Arc<Heads>,
    pub store: BlockStore,
    pub sketches: Sketches,
    pub state: Arc<RescueState>,
}

impl Rescuer {
    /// Shows `visit` the records of those of the `lost` blocks that parity can rebuild.
    pub(super) fn rebuild_from_parity(
        &self,
        lost: &RangeTree,
        mut visit: impl FnMut(&Rebuilt) -> Result<()>,
    ) -> Result<()> {
        self.rescue_blocks(lost, Purpose::Data, &mut RescueMemory::default(), &mut |decoded| {
            let ids = decoded.stash.ids().intersection(lost).union(&decoded.rebuilt);
            self.seal_again(decoded, &ids, &mut visit)
        })
    }

    /// Adds to `plain` those of `ids` that it lacks and parity can rebuild, and writes them back.
    pub(crate) fn fill_from_parity(
        &self,
        ids: &RangeTree,
        plain: &mut Plain,
        purpose: Purpose,
    ) -> Result<()> {
        let lacking: RangeTree = ids.ids().filter(|id| !plain.contains_key(id)).collect();
        if lacking.is_empty() || self.heads.cached_chain().levels.percent == 0 {
            return Ok(());
        }
        let mut memory = self.state.memories[purpose as usize].lock();
        if memory.kept.len() > u64::from(self.keyring.params.blocks_in(KEPT_BYTES)) {
            memory.kept = Stash::default();
        }
        let kept = memory.kept.clone();
        let mut restored = 0;
        let mut take = |stash: &Stash| {
            for id in lacking.ids() {
                plain.extend(stash.get(&self.store, id)?.map(|bytes| (id, bytes.into())));
            }
            Ok::<_, crate::Error>(())
        };
        take(&kept)?;
        self.rescue_blocks(&lacking.difference(&kept.ids()), purpose, &mut memory, &mut |decoded| {
            let Decoded { stash, rebuilt, .. } = decoded;
            let mut left = rebuilt.clone();
            self.seal_again(decoded, rebuilt, |records| {
                self.store.restore(records).map(|taken| left.subtract(&taken))
            })?;
            restored += rebuilt.len() - left.len();
            for id in left.ids() {
                if let Some(bytes) = stash.get(&self.store, id)? {
                    kept.put(&self.store, id, &bytes)?;
                }
            }
            take(stash)
        })?;
        if restored > 0 {
            tracing::warn!(
                "mended {restored} damaged blocks from parity; run {} to check the rest",
                NextStep::Audit
            );
        }
        Ok(())
    }

    /// Shows `visit` the records of `ids`, in their order, if this device can make and send them.
    fn seal_again(
        &self,
        Decoded { stash, would_reveal_stripes, .. }: &Decoded,
        ids: &RangeTree,
        mut visit: impl FnMut(&Rebuilt) -> Result<()>,
    ) -> Result<()> {
        if self.keyring.audit_key().is_err() || *would_reveal_stripes {
            return Ok(());
        }
        for piece in ids.pieces(self.keyring.params.blocks_in(READ_BYTES)) {
            let mut records = Rebuilt::new();
            for id in piece.ids() {
                if let Some(plain) = stash.get(&self.store, id)? {
                    records.insert(id, self.store.record(id, &plain)?);
                }
            }
            visit(&records)?;
        }
        Ok(())
    }

    /// For each level that has some of `wanted`, shows `visit` what came of it.
    fn rescue_blocks(
        &self,
        wanted: &RangeTree,
        purpose: Purpose,
        memory: &mut RescueMemory,
        visit: &mut dyn FnMut(&Decoded) -> Result<()>,
    ) -> Result<()> {
        let mut wanted = wanted.clone();
        for _ in 0..TRIES_MAX {
            if wanted.is_empty() {
                break;
            }
            let chain =
                if purpose == Purpose::Data { self.heads.sync_heads()? } else { self.heads.cached_chain() };
            // An owner's level mixes the blocks of all scopes.
            let can_decode = |level: &&Level| self.keyring.cipher_of(scope_of(level)).is_ok();
            for level in chain.levels.holding(&wanted.clone()).filter(can_decode) {
                let hopeless = memory.hopeless.iter().filter(|(salt, _)| *salt == level.salt);
                let ids =
                    hopeless.fold(level.blocks().intersection(&wanted), |ids, (_, not)| ids.difference(not));
                // Another worker may have written them back while this one waited.
                let stash = Stash::default();
                let lacking = stash.gather(&self.store, &ids, BlockStore::fetch_tagged)?;
                let decoded = self.decode(&chain.levels, level, &lacking, purpose, stash)?;
                visit(&decoded)?;
                let Decoded { stash, broken, .. } = decoded;
                wanted.subtract(&stash.ids());
                memory.hopeless.extend((!broken.is_empty()).then_some((level.salt, broken)));
            }
            if purpose == Purpose::Commit || wanted.is_empty() || self.heads.sync_heads()?.tip == chain.tip {
                break;
            }
        }
        Ok(())
    }

    /// Reads into `stash` the stripes that have `lacking`, or the whole level, and rebuilds what is
    /// lost in them.
    fn decode(
        &self,
        levels: &Levels,
        level: &Level,
        lacking: &RangeTree,
        purpose: Purpose,
        stash: Stash,
    ) -> Result<Decoded> {
        let stripes = self.store.stripes(level)?;
        let rows = level.rows();
        let members = |stripe| stripes.places(stripe).filter_map(|place| rows[place]);
        let hit = |ids: &RangeTree| {
            BTreeSet::from_iter(
                (0..level.checks.len()).filter(|stripe| members(*stripe).any(|id| ids.contains(id))),
            )
        };
        let damaged = hit(lacking);
        let mut read: RangeTree = damaged.iter().flat_map(|stripe| members(*stripe)).collect();
        // Another device's notice does not count: that device withdraws it once its own stripes are named.
        let is_secret = level.checks.len() > 1 && levels.unnamed_part(level).is_some();
        let mut is_whole = false;
        if is_secret && !read.is_subset(&levels.exposed) {
            let blocks = level.blocks();
            let exposed = blocks.intersection(&levels.exposed).union(&read).len();
            let is_few = damaged.len() == 1 || EXPOSED_SHARE * exposed <= blocks.len();
            is_whole = !(is_few && purpose == Purpose::Data && self.heads.expose(level, &read)?);
            read = if is_whole { blocks } else { read };
        }

        let lost = stash.gather(&self.store, &read, BlockStore::fetch_tagged)?;
        for stripe in hit(&lost) {
            self.decode_stripe(level, &stripes, &rows, stripe, &stash)?;
        }
        let broken = lost.difference(&stash.ids());
        let would_reveal_stripes =
            is_whole && !broken.is_empty() && !(purpose == Purpose::Data && self.heads.expose_all(level)?);
        Ok(Decoded { rebuilt: lost.difference(&broken), stash, broken, would_reveal_stripes })
    }

    /// Adds the stripe's lost blocks to `stash`, if enough of the others are there.
    fn decode_stripe(
        &self,
        level: &Level,
        stripes: &Stripes,
        rows: &[Option<BlockId>],
        stripe: usize,
        stash: &Stash,
    ) -> Result<()> {
        check_cancelled()?;
        let places = Vec::from_iter(stripes.places(stripe));
        let read = |place: &usize| rows[*place].map_or(Ok(Some(Vec::new())), |id| stash.get(&self.store, id));
        let length = |row: usize| {
            level
                .short
                .get(&(places[row] as u32))
                .map_or(self.keyring.sizes.plain_bytes, |bytes| *bytes as usize)
        };
        let blocks = places.iter().map(read).collect::<Result<_>>()?;
        let whole = self.store.coder(stripes)?.decode(blocks, length, level.checks[stripe]);
        for (place, bytes) in places.iter().zip(whole.iter().flatten()) {
            if let Some(id) = rows[*place].filter(|id| stash.slot(*id).is_none()) {
                stash.put(&self.store, id, bytes)?;
            }
        }
        Ok(())
    }

    /// Adds to `plain` those of `ids` that it lacks and the sketch or parity can rebuild, and writes them back.
    pub(crate) fn fill_in(&self, ids: &RangeTree, plain: &mut Plain) -> Result<()> {
        self.fill_from_sketch(ids, plain)?;
        self.fill_from_parity(ids, plain, Purpose::Data)
    }

    pub(crate) fn fill_from_sketch(&self, ids: &RangeTree, plain: &mut Plain) -> Result<()> {
        let lacking = ids.difference(&plain.keys().copied().collect());
        if lacking.is_empty() || self.keyring.audit_key().is_err() {
            return Ok(());
        }
        let mut missing = self.state.missing.lock();
        if !lacking.is_subset(&missing) {
            // Another worker may have written them back while this one waited.
            plain.extend(self.store.fetch_tagged(&lacking)?);
        }
        let lacking: RangeTree = lacking.ids().filter(|id| !plain.contains_key(id)).collect();
        let records = self.sketches.rebuild(&lacking, &mut missing)?;
        let restored = self.store.restore(&records)?;
        missing.subtract(&restored);
        if !restored.is_empty() {
            tracing::warn!(
                "mended {} damaged blocks from the sketch; run {} to check the rest",
                restored.len(),
                NextStep::Audit
            );
        }
        records.into_values().try_for_each(|record| self.store.decrypt(record, &lacking, None, plain))
    }
}
