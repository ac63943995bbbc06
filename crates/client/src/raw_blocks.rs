//! The SDK's block layer: the seven operations of *Dynamic Accountable Storage*.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use surety_protocol::{Reply, Request, ScrubReport};
use surety_sketch::{BlockId, RangeTree};
use surety_text::NextStep;

use crate::blocks::challenger::Question;
use crate::blocks::fetch::Plain;
use crate::blocks::lease::Leases;
use crate::blocks::upload::{Allowance, Uploader};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result, unexpected};
use crate::files::audit::audit;
use crate::heads::chain::Chain;
use crate::heads::publish::warn_behind;
use crate::platform::Pace;
use crate::repair::challenge::Findings;
use crate::repair::merge::{Merger, Renew};
use crate::session::Session;
use crate::{AuditOptions, Invite, Options, Vault};

/// What one head lists as dropped: 31 KiB at worst.
const DROPPED_RANGES_MAX: usize = 1000;

/// A vault's blocks, without names or files.
///
/// | the paper | here |
/// |---|---|
/// | Setup | [`Self::setup`] |
/// | Put, Get, Delete | [`Self::put`], [`Self::get`], [`Self::delete`] |
/// | ClientAudit | [`Self::client_audit_blocks`]; with a proof in place of the blocks, [`Self::client_audit`] |
/// | ServerAudit | [`Self::server_audit_blocks`]; for all blocks, [`Self::server_audit`] |
/// | AccountabilityChallenge | [`Self::sketch_challenge`]; with a proof too, [`Self::accountability_challenge`] |
///
/// Blocks that are put here live beside the vault's files. Audits cover them, and prunes keep them.
/// Putting and deleting them takes an owner's key.
#[derive(Clone)]
pub struct Blocks(pub(crate) Arc<Device>);

impl Blocks {
    /// Setup: makes the keys of a new vault in the folder `home`, and spends `invite` on it.
    pub async fn setup(home: impl AsRef<Path>, invite: &Invite, options: &Options) -> Result<Self> {
        Ok(Vault::setup(home, invite, options).await?.blocks())
    }

    /// Opens the vault in the folder `home`.
    pub async fn open(home: impl AsRef<Path>, options: &Options) -> Result<Self> {
        Ok(Vault::open(home, options).await?.blocks())
    }

    /// How many bytes a block holds.
    pub fn block_bytes(&self) -> usize {
        self.0.session.keyring.sizes.plain_bytes
    }

    /// Put: encrypts, tags and stores `data`, durably, in as many blocks as it takes. Returns their
    /// ids in order. Only the last is short.
    pub async fn put(&self, data: impl Into<Bytes>) -> Result<Vec<BlockId>> {
        let data = data.into();
        self.0.run(move |session| put_blocks(session, &data)).await
    }

    /// Get: the blocks' bytes, verified, and mended on the way if need be.
    pub async fn get(&self, ids: &[BlockId]) -> Result<Vec<Bytes>> {
        let ids = ids.to_vec();
        self.0.run(move |session| get_blocks(session, &ids)).await
    }

    /// Delete: takes blocks that [`Self::put`] stored out of the vault, the sketch and the node,
    /// without downloading them. Blocks that are already gone are passed over. With parity, the node
    /// keeps them until their level is encoded again. If it is dropped, some may be gone and others not.
    pub async fn delete(&self, ids: &[BlockId]) -> Result<()> {
        let ids: RangeTree = ids.iter().copied().collect();
        self.0.run(move |session| delete_blocks(session, &ids)).await
    }

    /// The blocks that the vault consists of now, those of its files and its parity included.
    pub async fn live(&self) -> Result<RangeTree> {
        self.0
            .run(|session| {
                let chain = session.heads.sync_heads()?;
                Ok(chain.reachable(&session.keyring).difference(&chain.levels.dropped))
            })
            .await
    }

    /// ClientAudit: has the node prove that it holds the live blocks among `ids`. Nothing is mended.
    pub async fn client_audit(&self, ids: &RangeTree) -> Result<Findings> {
        let ids = ids.clone();
        self.0
            .run(move |session| {
                session.repairer.challenge(
                    &session.heads.sync_heads()?.reachable(&session.keyring).intersection(&ids),
                    false,
                )
            })
            .await
    }

    /// ClientAudit, as the paper defines it: the cluster gives its IBLT of all other blocks, and these are peeled
    /// from the difference to this device's sketch. So it works whether or not the cluster has them, and almost
    /// always for up to δ at once. If one does not come out, it fails with [`ErrorKind::Rejected`].
    pub async fn client_audit_blocks(&self, ids: &[BlockId]) -> Result<Vec<Bytes>> {
        let ids = ids.to_vec();
        self.0.run(move |session| peel_blocks(session, &ids)).await
    }

    /// ServerAudit, as the paper defines it: the cluster reads these blocks from its disks, rebuilds the damaged
    /// ones from its own trees or replicas, and gives them. If it cannot, this fails with [`ErrorKind::Damaged`].
    pub async fn server_audit_blocks(&self, ids: &[BlockId]) -> Result<Vec<Bytes>> {
        let wanted = ids.to_vec();
        let audit = move |session: &Session| {
            let ids = require_usable(session, &wanted)?;
            session.challenger.ask(&ids, Question { repair: true, ..Question::new() })?;
            in_order(&session.store.fetch_tagged(&ids)?, &wanted, |id| {
                ErrorKind::Damaged
                    .because(format!("the cluster cannot rebuild block {id}; run {}", NextStep::Audit))
            })
        };
        self.0.run(audit).await
    }

    /// AccountabilityChallenge, as the paper defines it: compares the shards' IBLT trees with the sketch, rebuilds the
    /// blocks that the cluster lacks, and writes them back. See [`crate::AuditOptions::sketch`] for what that misses.
    pub async fn sketch_challenge(&self) -> Result<Findings> {
        let options = AuditOptions { sketch: true, ..AuditOptions::default() };
        self.0.run(move |session| Ok(audit(session, &options)?.findings)).await
    }

    /// ServerAudit: has the node read all of the vault's blocks, and mend what its sketches can.
    /// The report is the node's word.
    pub async fn server_audit(&self) -> Result<ScrubReport> {
        if let Reply::Scrubbed(report) = self.0.session.remote.link.call(&Request::Scrub).await? {
            Ok(report)
        } else {
            unexpected()
        }
    }

    /// AccountabilityChallenge: has the node prove that it holds every live block, rebuilds from
    /// the sketch or from parity those that it has lost, and writes them back.
    pub async fn accountability_challenge(&self) -> Result<Findings> {
        let challenge = |session: &Session| {
            let live = session.heads.sync_heads()?.reachable(&session.keyring);
            let mut findings = session.repairer.challenge_and_mend(&live)?;
            session.repairer.mend_from_parity(&mut findings)?;
            session.repairer.conclude_full_audit(&mut findings).map(|()| findings)
        };
        self.0.run(challenge).await
    }
}

impl std::fmt::Debug for Blocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Blocks").field(&self.0.session.home).finish()
    }
}

fn put_blocks(session: &Session, data: &[u8]) -> Result<Vec<BlockId>> {
    session.keyring.require_owner("store blocks")?;
    let leases = Leases::start(&session.remote, &session.remote.welcome()?);
    let mut uploader = Uploader::new(&session.store, &leases, Allowance::Usual, u64::MAX)?
        .guarded(session.store.policy(&session.heads.cached_chain().levels));
    uploader.write(data)?;
    let uploaded = uploader.finish()?;
    let ids = uploaded.ids();
    let mut merger = Merger::new(&session.repairer, &leases, Allowance::Usual, Renew::Nothing);
    let mut before = RangeTree::new();
    let after = session.heads.amend(|next| {
        before.clone_from(&next.live);
        next.live.add(&ids);
        merger.add(next, &ids, &uploaded.pending_parity)
    })?;
    leases.release(&after.live);
    merger.confirm();
    // The caller must learn the ids: without them the blocks could never be deleted.
    if let Err(error) = session
        .sketches
        .add_to_sketch(&ids, uploaded.table, Pace::Eager)
        .and_then(|()| session.repairer.sweep_after_merge(&before, &after.live))
    {
        warn_behind("the blocks are", &error);
    }
    Ok(uploaded.batches.into_iter().flat_map(|range| range.ids()).collect())
}

fn require_usable(session: &Session, wanted: &[BlockId]) -> Result<RangeTree> {
    let ids: RangeTree = wanted.iter().copied().collect();
    match ids.difference(&session.heads.sync_heads()?.usable()).select(0) {
        Some(id) => ErrorKind::NotFound
            .fail(format!("block {id} is not in the vault: it was deleted, or never stored")),
        None => Ok(ids),
    }
}

fn in_order(blocks: &Plain, wanted: &[BlockId], absent: impl Fn(&BlockId) -> Error) -> Result<Vec<Bytes>> {
    wanted.iter().map(|id| blocks.get(id).cloned().ok_or_else(|| absent(id))).collect()
}

fn get_blocks(session: &Session, wanted: &[BlockId]) -> Result<Vec<Bytes>> {
    let mut blocks = session.store.fetch_tagged(&wanted.iter().copied().collect())?;
    let ids = require_usable(session, wanted)?;
    // The heads that have just been read may name a scope that was not known.
    let scoped = ids.ids().filter(|id| !id.batch.scope().is_none() && !blocks.contains_key(id)).collect();
    blocks.extend(session.store.fetch_tagged(&scoped)?);
    session.rescuer.fill_in(&ids, &mut blocks)?;
    in_order(&blocks, wanted, |id| {
        ErrorKind::Damaged.because(format!(
            "block {id} is lost, and cannot be rebuilt here; another device's audit may mend it"
        ))
    })
}

fn peel_blocks(session: &Session, wanted: &[BlockId]) -> Result<Vec<Bytes>> {
    let ids = require_usable(session, wanted)?;
    if !session.sketches.sketch_summaries()?.is_some_and(|(covered, _)| ids.is_subset(&covered)) {
        let live = session.heads.cached_chain().reachable(&session.keyring);
        session.sketches.refresh_sketch(&live, &session.remote.welcome()?.lost, Default::default())?;
    }
    let mut blocks = Plain::new();
    for record in session.sketches.rebuild(&ids, &mut RangeTree::new())?.into_values() {
        session.store.decrypt(record, &ids, None, &mut blocks)?;
    }
    let delta = session.keyring.params.delta();
    in_order(&blocks, wanted, |id| {
        ErrorKind::Rejected.because(format!(
            "block {id} cannot be peeled from the sketch; ask for at most {delta} at once, or run {}",
            NextStep::Audit
        ))
    })
}

fn delete_blocks(session: &Session, ids: &RangeTree) -> Result<()> {
    session.keyring.require_owner("delete blocks")?;
    let loose_among = |chain: &Chain| {
        let ids = ids.intersection(&chain.live).difference(&chain.levels.dropped);
        match ids.difference(&session.indexer.catch_up()?.loose_blocks()?).select(0) {
            Some(id) => {
                ErrorKind::Invalid.fail(format!("block {id} belongs to the vault's files; use a prune"))
            }
            None => Ok(ids),
        }
    };
    let mut is_done = false;
    while !is_done {
        session.heads.amend(|next| {
            let ids = loose_among(next)?;
            let part = if next.levels.percent == 0 { usize::MAX } else { DROPPED_RANGES_MAX };
            is_done = ids.range_count() <= part;
            next.levels.drop_blocks(&ids.ranges().take(part).collect(), &mut next.live);
            Ok(())
        })?;
    }
    session.repairer.sweep().map(drop)
}
