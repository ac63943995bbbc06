//! A vault at a glance.

use surety_protocol::Role;

use crate::error::Result;
use crate::hold::Hold;
use crate::repair::levels::Parity;
use crate::session::Session;

/// The state of a vault, as far as it is known without an audit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The tenant's name, by the node's word.
    pub tenant: String,
    /// This device's key.
    pub key: String,
    /// What that key may do.
    pub role: Role,
    /// The cluster's first key, in hexadecimal. It signs every receipt.
    pub cluster_key: String,
    /// Its newest key, which signs those made from now on too. A node that was removed does not have it.
    pub signing_key: String,
    /// Whether the vault's blocks have public tags.
    pub public_tags: bool,
    /// The version of the vault's format.
    pub format: u8,
    /// The newest commit.
    pub commit: u64,
    /// The hash of its head, in hexadecimal. Devices that give two for one commit have been shown a fork.
    pub head: String,
    /// How many files the newest commit has. The roles `audit` and `public` cannot tell.
    pub files: Option<u64>,
    /// Their size.
    pub bytes: Option<u64>,
    /// What counts against the quota.
    pub used_bytes: u64,
    /// The quota.
    pub quota_bytes: Option<u64>,
    /// The live blocks.
    pub blocks: u64,
    /// How many of them this device's sketch covers. A full audit adds the rest, but for parity.
    pub sketched_blocks: u64,
    /// How many of them are known to be lost.
    pub lost_blocks: u64,
    /// How many commits cannot be read.
    pub unreadable_commits: u64,
    /// When a full audit from this home last ended, in seconds since 1970.
    pub audited: Option<u64>,
    /// Its parity.
    pub parity: Parity,
    /// Its hold.
    pub hold: Option<Hold>,
    /// How often its keys have been rotated, as far as this device holds any.
    pub epoch: u16,
    /// The name that this device's key is limited to. Files and blocks are then counted only there.
    pub only: Option<Vec<u8>>,
}

pub(crate) fn status(session: &Session) -> Result<Status> {
    let index = session.keyring.cipher().is_ok().then(|| session.indexer.catch_up_for(b"")).transpose()?;
    let chain = index
        .as_ref()
        .map_or_else(|| session.heads.sync_heads().map(Into::into), |index| Ok(index.chain.clone()))?;
    let count = |(files, bytes): (u64, u64), seen: Result<crate::index::reader::Found>| {
        Ok::<_, crate::Error>(
            seen?.entry.root().map_or((files, bytes), |root| (files + 1, bytes.saturating_add(root.bytes()))),
        )
    };
    let welcome = session.remote.welcome()?;
    let covered = session.sketches.sketch_summaries()?.map(|(covered, _)| covered).unwrap_or_default();
    let totals = index.as_ref().map(|index| index.view(b"", b"", u64::MAX).try_fold((0, 0), count));
    let (files, bytes) = totals.transpose()?.unzip();
    let live = chain.reachable(&session.keyring);
    Ok(Status {
        key: session.keyring.keys.device.key.to_string(),
        role: session.keyring.keys.role(),
        epoch: session.keyring.epoch().0,
        only: session.keyring.keys.scope.as_ref().map(|scope| scope.name.to_vec()),
        hold: welcome.hold.map(Hold::of),
        cluster_key: session.keyring.cluster_key.to_hex(),
        signing_key: session.keyring.signing_key().to_hex(),
        public_tags: session.keyring.checker.is_some(),
        format: chain.format(&session.keyring) as u8,
        commit: chain.tip.number,
        head: blake3::Hash::from_bytes(chain.tip.hash.0).to_string(),
        files,
        bytes,
        used_bytes: welcome.used_bytes,
        quota_bytes: welcome.quota_bytes,
        blocks: live.len(),
        sketched_blocks: live.difference(&chain.levels.parity()).intersection(&covered).len(),
        lost_blocks: live.intersection(&welcome.lost).len(),
        unreadable_commits: index.map_or(0, |index| index.unreadable.len() as u64),
        audited: session.home.seen()?.audited,
        parity: Parity {
            parity_blocks: chain.levels.parity().intersection(&live).len(),
            ..Parity::of(&chain)
        },
        tenant: welcome.name,
    })
}
