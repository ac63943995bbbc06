//! Getting deeds, and keeping them.
//!
//! A cluster that has lost a batch may be unable or unwilling to sign for it. So with public tags a
//! device gets each deed while all is well: when it uploads the batch, or first audits it.

use std::path::PathBuf;
use std::sync::Arc;

use surety_disk::sealed::Format;
use surety_env::{At, unix_seconds};
use surety_proof::PublicKey;
use surety_proof::manifest::Manifest;
use surety_protocol::statement::{Deed, Signed};
use surety_protocol::{Reply, Request};
use surety_sketch::{BatchId, BlockRange, RangeTree};

use crate::error::{ErrorKind, Result, unexpected};
use crate::keys::keyring::Keyring;
use crate::platform::home::Home;
use crate::remote::Remote;

const FORMAT: Format = Format { magic: *b"SuretyDD", version: 1 };
/// The deed of a batch that is not live is kept this long from its upload, in case a put is still under way.
const GRACE_SECONDS: u64 = 7 * 24 * 3600;

type KeptDeed = (Signed<Deed>, Manifest);

fn file_name(batch: BatchId) -> String {
    format!("{:032x}-{}.deed", u128::from_be_bytes(batch.uuid), batch.shard)
}

/// Owns the home's deeds: the cluster's signatures on the manifests of batches.
#[derive(Clone)]
pub(crate) struct Deeds {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
}

impl Deeds {
    fn deeds_dir(&self) -> PathBuf {
        self.home.dir.join("deeds")
    }

    /// After an upload: fails unless the cluster signs the manifest of what was sent.
    pub(crate) fn demand_deed(&self, blocks: BlockRange, sent: &Manifest) -> Result<()> {
        let kept = self.fetch_deed(blocks.batch(), blocks.into())?;
        if (0..).zip(&sent.0).any(|(index, hash)| kept.1.hash(index).is_some_and(|signed| signed != *hash)) {
            return ErrorKind::Rejected
                .fail("the cluster's answer is rejected: it signed for other blocks than were sent; tell its operator");
        }
        if kept.1 != *sent {
            return ErrorKind::Expired
                .fail("the cluster cannot sign for an upload: a node that holds it is down; try again");
        }
        self.keep_deed(blocks.batch(), &kept)
    }

    /// The deed that this home has kept for `batch`, or else one for its blocks among `ids`.
    pub(crate) fn deed(&self, batch: BatchId, ids: &RangeTree) -> Result<KeptDeed> {
        let ids: RangeTree = ids.within(batch.whole()).collect();
        match self.kept_deed(batch)? {
            Some(kept) => Ok(self.renewed(batch, &kept, ids)?.unwrap_or(kept)),
            None => self.fetch_deed(batch, ids),
        }
    }

    fn kept_deed(&self, batch: BatchId) -> Result<Option<KeptDeed>> {
        match FORMAT.load(&*self.home.disk, &self.deeds_dir().join(file_name(batch))) {
            Err(error) if error.is_damage() => {
                tracing::warn!("{error}; the cluster is asked for that deed again");
                Ok(None)
            }
            other => Ok(other?),
        }
    }

    /// If `kept` is from before the cluster's newest key: a new deed that says the same of `ids`, if the cluster gives one.
    fn renewed(&self, batch: BatchId, kept: &KeptDeed, ids: RangeTree) -> Result<Option<KeptDeed>> {
        if self.keyring.successor().is_none() || kept.0.is_signed_by(&self.keyring.signing_key()) {
            return Ok(None);
        }
        let agrees = |(_, new): &KeptDeed| {
            ids.ids().all(|id| kept.1.hash(id.index).is_none_or(|old| new.hash(id.index) == Some(old)))
        };
        match self.fetch_deed(batch, ids.clone()) {
            Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Interrupted) => {
                Err(error)
            }
            other => Ok(other.ok().filter(agrees)),
        }
    }

    /// Whether this home has a deed that `key` has signed for each batch of `live`.
    pub(crate) fn are_signed_by(&self, live: &RangeTree, key: &PublicKey) -> Result<bool> {
        live.batches().try_fold(true, |all, batch| {
            Ok(all && self.kept_deed(batch)?.is_some_and(|kept| kept.0.is_signed_by(key)))
        })
    }

    /// With public tags: gets the deeds that this home lacks or has under older keys, and drops those of batches that are gone.
    pub(crate) fn refresh_deeds(&self, live: &RangeTree, lost: &RangeTree) -> Result<()> {
        if self.keyring.checker.is_none() {
            return Ok(());
        }
        let dir = self.deeds_dir();
        self.home.disk.ensure_dir(&dir)?;
        let mut unneeded = std::collections::BTreeSet::from_iter(self.home.disk.list(&dir).at("list", &dir)?);
        for batch in live.batches() {
            let ids: RangeTree = live.within(batch.whole()).collect();
            if unneeded.remove(&file_name(batch)) {
                if self.keyring.successor().is_some()
                    && let Some(kept) = self.kept_deed(batch)?
                    && let Some(new) = self.renewed(batch, &kept, ids)?
                {
                    self.keep_deed(batch, &new)?;
                }
            } else if !ids.is_subset(lost) {
                let kept = self.fetch_deed(batch, ids.clone())?;
                if ids.difference(lost).ids().all(|id| kept.1.hash(id.index).is_some()) {
                    self.keep_deed(batch, &kept)?;
                } else {
                    tracing::warn!(
                        "the cluster did not sign for all of the batch of block {}, so a receipt might not show its loss; the next audit asks again",
                        batch.block(0)
                    );
                }
            }
        }
        // A batch's id starts with its time in milliseconds, so the names sort by age.
        let recent = format!("{:012x}", unix_seconds().saturating_sub(GRACE_SECONDS) * 1000);
        Ok(unneeded.range(..recent).try_for_each(|name| self.home.disk.discard(&dir.join(name)))?)
    }

    fn keep_deed(&self, batch: BatchId, kept: &KeptDeed) -> Result<()> {
        let _lock = self.home.lock("deeds")?;
        self.home.disk.ensure_dir(&self.deeds_dir())?;
        Ok(FORMAT.save(&*self.home.disk, &self.deeds_dir().join(file_name(batch)), kept)?)
    }

    fn fetch_deed(&self, batch: BatchId, ids: RangeTree) -> Result<KeptDeed> {
        let blocks = ids.ranges().last().map_or(0, |range| range.indexes().end);
        let Reply::Deed(signed, manifest) = self.remote.call(&Request::Deed(ids))? else {
            return unexpected();
        };
        let fits = |deed: &Deed| {
            manifest.0.len() == blocks as usize
                && *deed
                    == Deed { tenant: self.keyring.keys.tenant, batch, blocks, root: manifest.tree().root() }
        };
        self.keyring.attested(&signed, fits).map(|_| (signed, manifest))
    }
}
