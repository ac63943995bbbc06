//! Reading a vault from nodes' data folders or buckets, with no node. It answers the requests that a node would.
//!
//! Nothing here is believed more than a node is: heads are checked against the kit, and blocks are decrypted.

mod headless;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use surety_env::{Bucket, Disk, DiskError, unix_seconds};
use surety_protocol::{Head, HeadError, Reply, Request, Role, Rotation, StoredHead, Tip, Welcome, decode};
use surety_sketch::RangeTree;
use surety_store::Salvage;
use tempfile::TempDir;

use crate::error::{Error, ErrorKind, Result};
use crate::keys::epochs::follow;
use crate::keys::kit::Keys;
use crate::platform::home::system_temp_dirs;
use crate::remote::StandIn;

/// Heads in one reply.
const PAGE_HEADS: usize = 256;

/// Where nodes have kept their blocks.
#[derive(Default)]
pub(crate) struct NodeStores {
    pub folders: Vec<PathBuf>,
    pub buckets: Vec<Arc<dyn Bucket>>,
}

/// What stands in for a cluster.
pub(crate) struct Offline {
    salvage: Salvage,
    chain: Vec<(Tip, StoredHead)>,
    welcome: Welcome,
    /// The home. It never has the keys, and the index is in a file without a name.
    pub home: TempDir,
}

/// Verified heads by number and hash.
type Heads = BTreeMap<(u64, [u8; 32]), (Head, StoredHead)>;

/// The newest head that leads back to a checkpoint or to the first, with those on the way, the oldest first.
fn newest_chain(mut heads: Heads) -> Vec<(Head, StoredHead)> {
    while let Some((_, newest)) = heads.pop_last() {
        let mut chain = Vec::new();
        let mut next = Some(newest);
        while let Some(found) = next {
            let is_first = found.0.checkpoint || found.0.previous.number == 0;
            let previous = found.0.previous;
            chain.push(found);
            if is_first {
                chain.reverse();
                return chain;
            }
            next = heads.remove(&(previous.number, previous.hash.0));
        }
    }
    Vec::new()
}

/// Batch ids start with the time.
fn newest_batch(blocks: &RangeTree) -> Option<[u8; 16]> {
    blocks.batches().map(|batch| batch.uuid).max()
}

/// Gives a kit the secrets of the epochs that began after it was made.
fn take_up_rotations(salvage: &Salvage, keys: &mut Keys) -> Result<()> {
    #[derive(serde::Deserialize)]
    struct Summary {
        #[serde(default)]
        rotations: Vec<Rotation>,
    }
    salvage.summaries(|bytes| {
        let new = decode::<Summary>(bytes).map(|summary| follow(keys, &keys.epochs, &summary.rotations));
        keys.epochs.extend(new.unwrap_or_default());
    })?;
    let own = keys.epochs.keys().next_back().copied().unwrap_or_default();
    if salvage.blocks().batches().any(|batch| batch.epoch() > own) {
        tracing::warn!(
            "the vault's keys were rotated, and this kit gets no newer ones here; what was stored since counts as damaged"
        );
    }
    Ok(())
}

pub(crate) fn temporary_home() -> Result<TempDir> {
    let make = |dir| tempfile::Builder::new().prefix("surety-").tempdir_in(dir);
    let [preferred, others @ ..] = system_temp_dirs();
    let made =
        make(preferred).or_else(|error| others.into_iter().find_map(|dir| make(dir).ok()).ok_or(error));
    made.map_err(|error| Error::io("make a folder for the index; set TMPDIR to a writable one", error))
}

impl Offline {
    /// Finds the vault of `keys` in `stores`. Returns the keys to read it with too, which can write nothing.
    pub(crate) fn open(disk: Arc<dyn Disk>, stores: &NodeStores, mut keys: Keys) -> Result<(Self, Keys)> {
        if keys.data.is_none() {
            let role = keys.device.role;
            return ErrorKind::Denied.fail(format!(
                "a kit with the role {role} cannot read names and files; use an owner's, or a read kit"
            ));
        }
        let NodeStores { folders, buckets } = stores;
        let salvage = Salvage::open(disk, folders, buckets, keys.tenant, keys.params).map_err(|error| {
            match error {
                DiskError::Bucket(_) => Error::from(error),
                _ => ErrorKind::NotFound.because(format!(
                    "{error}; name a node's data folder, which has a folder `shards`, as a user who may read it"
                )),
            }
        })?;
        take_up_rotations(&salvage, &mut keys)?;
        let mut heads = Heads::new();
        let mut newer = None;
        let has_whole_copy = salvage.heads(|bytes| {
            let Some(stored) = decode::<StoredHead>(bytes) else { return };
            match stored.signed.verify(&keys.owner, keys.tenant) {
                Ok(head) => _ = heads.insert((head.number(), stored.signed.hash().0), (head, stored)),
                Err(error @ HeadError::Newer(_)) => newer = Some(error),
                Err(_) => {}
            }
        })?;
        newer.map_or(Ok(()), Err)?;
        let highest = heads.last_key_value().map(|((number, _), _)| *number);
        let mut chain = newest_chain(heads);
        let home = temporary_home()?;

        let tip = chain.last().map(|(head, _)| head.number());
        let is_doubtful = !has_whole_copy || tip.is_none() || tip != highest;
        let mut live = RangeTree::new();
        let mut is_headless = false;
        chain.iter().for_each(|(head, _)| head.apply(&mut live));
        if newest_batch(&salvage.blocks()) > newest_batch(&live) {
            let found = headless::Commits::find(&salvage, &keys, home.path())?;
            is_headless = is_doubtful && found.go_past(&live);
            if !is_doubtful && found.go_past(&live) {
                tracing::warn!(
                    "the blocks hold a later commit than the heads do, which is left out: it was never accepted, \
                     or the heads were copied before it. To use it, name a copy of the folder with only its .blk files"
                );
            }
            if is_headless {
                tracing::warn!(
                    "the folders have no whole copy of the vault's heads, so its commits were found among the blocks: \
                     their numbers may differ, and nothing shows that none is missing or was ever accepted"
                );
                chain = found.into_chain(&mut keys);
            }
        }
        let chain =
            Vec::from_iter(chain.into_iter().map(|(head, stored)| (stored.signed.tip(&head), stored)));
        match chain.last() {
            None if folders.is_empty() => {
                return ErrorKind::NotFound
                    .fail("the bucket has no commit of this kit's vault; check the prefix and the kit");
            }
            None => {
                return ErrorKind::NotFound.fail(
                    "these folders have no commit of this kit's vault; check the kit, and name the other nodes' folders too",
                );
            }
            Some((tip, _)) if tip.number < keys.tip.number && !is_headless => tracing::warn!(
                "these folders end at commit {}, and the vault had reached commit {} when the kit was made",
                tip.number,
                keys.tip.number
            ),
            Some(_) => {}
        }

        let welcome = Welcome {
            commit_shard: None,
            takes_large_batches: false,
            name: String::new(),
            params: keys.params,
            used_bytes: 0,
            quota_bytes: None,
            lease_seconds: 0,
            time: unix_seconds(),
            lost: RangeTree::new(),
            unreachable: RangeTree::new(),
            read_budget_bytes: None,
            hold: None,
        };
        keys.device.role = Role::Read;
        let keys = Keys { owner_secret: None, audit: None, tag_secret: None, is_recovery: false, ..keys };
        Ok((Self { salvage, chain, welcome, home }, keys))
    }
}

impl StandIn for Offline {
    fn answer(&self, request: &Request) -> Option<Result<(Reply, Vec<u8>)>> {
        Some(self.reply_to(request))
    }
}

impl Offline {
    fn reply_to(&self, request: &Request) -> Result<(Reply, Vec<u8>)> {
        Ok(match request {
            Request::Hello => (Reply::Welcome(self.welcome.clone()), Vec::new()),
            Request::Heads(after) => {
                let first = self.chain.partition_point(|(tip, _)| tip.number <= *after);
                let heads =
                    self.chain[first..].iter().take(PAGE_HEADS).map(|(_, stored)| stored.clone()).collect();
                let tip = self.chain.last().map(|(tip, _)| *tip).unwrap_or_default();
                (
                    Reply::Heads {
                        tip,
                        heads,
                        addresses: Vec::new(),
                        epoch: Default::default(),
                        signing_key: None,
                    },
                    Vec::new(),
                )
            }
            Request::Rotations => (Reply::Rotations(Vec::new()), Vec::new()),
            Request::Read(ids) => {
                let (records, missing) = self.salvage.read(ids)?;
                (Reply::Blocks(missing), records)
            }
            _ => return ErrorKind::Denied.fail("a vault in data folders can only be listed and restored"),
        })
    }
}
