//! A vault's hold, and rewinding the vault within it.
//!
//! A rewind goes forward: it is a new checkpoint with the contents of an old commit. A second device, which is shown the
//! heads only up to that commit, makes it as any prune would. Its head is then signed again, to follow the true newest.
//! So nothing that came later is read, whatever a thief has put there.

use std::sync::Arc;
use std::time::Duration;

use surety_protocol::{Head, HoldInfo, Reply, Request, SignedHead, StoredHead, Tip};
use surety_text::NextStep;

use crate::error::{ErrorKind, Result, unexpected};
use crate::files::prune::checkpoint_for_rewind;
use crate::heads::chain::ANCESTOR_BYTES;
use crate::heads::publish::{SwapRetries, warn_behind};
use crate::keys::keyring::Keyring;
use crate::keys::kit::Keys;
use crate::offline::temporary_home;
use crate::platform::block_cache::BlockCache;
use crate::platform::cache::Cache;
use crate::platform::home::Home;
use crate::remote::{Remote, StandIn};
use crate::session::Session;

/// The cluster's promise to keep what is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hold {
    /// For how long.
    pub length: Duration,
    /// The shorter length that has been asked for. It counts once `length` has gone by since.
    pub next_length: Option<Duration>,
    /// The oldest commit that the vault can be rewound to.
    pub oldest_commit: u64,
    /// The size of what only the hold keeps. It counts against the quota.
    pub held_bytes: u64,
}

impl Hold {
    pub(crate) fn of(info: HoldInfo) -> Self {
        Self {
            length: Duration::from_secs(info.seconds),
            next_length: info.next_seconds.map(Duration::from_secs),
            oldest_commit: info.oldest_commit,
            held_bytes: info.held_bytes,
        }
    }
}

pub(crate) fn set_hold(session: &Session, length: Duration) -> Result<Option<Hold>> {
    session.keyring.require_owner("change the hold")?;
    session.heads.sync_cluster_key()?;
    let seconds = length.as_secs().saturating_add((length.subsec_nanos() > 0).into());
    session.remote.command(&Request::SetHold(seconds), Vec::new())?;
    Ok(session.remote.welcome()?.hold.map(Hold::of))
}

/// Shows `visit` the held heads after number `after`, in order, until it returns false. Each must be signed by one of
/// the vault's keys, so a cluster cannot make up an endless list.
fn each_held(
    remote: &Remote,
    keys: &Keys,
    mut after: u64,
    mut visit: impl FnMut(&Head, StoredHead) -> bool,
) -> Result<()> {
    loop {
        let Reply::Heads { heads, .. } = remote.call(&Request::HeldHeads(after))? else {
            return unexpected();
        };
        if heads.is_empty() {
            return Ok(());
        }
        for stored in heads {
            let head = stored.signed.verify(&keys.owner, keys.tenant)?;
            if head.number() <= after {
                return unexpected();
            }
            after = head.number();
            if !visit(&head, stored) {
                return Ok(());
            }
        }
    }
}

/// The cluster as it was after one commit.
struct Past {
    remote: Arc<Remote>,
    keyring: Arc<Keyring>,
    tip: Tip,
    /// The number of the checkpoint that it is read from.
    checkpoint: u64,
    /// The number of the head that has rewound the vault.
    rewound: Arc<parking_lot::Mutex<Option<u64>>>,
}

impl Past {
    fn heads(&self, after: u64) -> Result<Reply> {
        let after = after.max(self.checkpoint.saturating_sub(1));
        let Reply::Heads { mut heads, epoch, .. } = self.remote.call(&Request::HeldHeads(after))? else {
            return unexpected();
        };
        heads.truncate(usize::try_from(self.tip.number.saturating_sub(after)).unwrap_or(usize::MAX));
        Ok(Reply::Heads { tip: self.tip, heads, addresses: Vec::new(), epoch, signing_key: None })
    }

    /// Makes the checkpoint `signed` follow the cluster's newest head.
    fn publish(&self, signed: &SignedHead) -> Result<()> {
        let mut head = signed.unverified()?;
        let mut swaps = SwapRetries::default();
        loop {
            each_held(&self.remote, &self.keyring.keys, head.previous.number, |later, stored| {
                head.previous = stored.signed.tip(later);
                head.ancestors.extend(&head.previous.hash.0[..ANCESTOR_BYTES]);
                head.ancestors
                    .drain(..head.ancestors.len().saturating_sub(Head::ANCESTORS_MAX * ANCESTOR_BYTES));
                true
            })?;
            let Keys { credentials, device, .. } = &self.keyring.keys;
            match self.remote.command(&Request::Rewind(head.sign(&credentials.key, device)), Vec::new()) {
                Err(error) if error.kind() == ErrorKind::Conflict => swaps.lost()?,
                other => return other.map(|()| *self.rewound.lock() = Some(head.number())),
            }
        }
    }
}

impl StandIn for Past {
    fn answer(&self, request: &Request) -> Option<Result<(Reply, Vec<u8>)>> {
        let reply = match request {
            Request::Heads(after) => self.heads(*after),
            Request::Swap { head, .. } if head.unverified().is_ok_and(|head| head.checkpoint) => {
                self.publish(head).map(|()| Reply::Done)
            }
            Request::Swap { .. } | Request::Commit { .. } | Request::Sweep(_) => ErrorKind::Damaged.fail(
                "that commit is damaged, and cannot be mended before it is the newest; rewind to another",
            ),
            _ => return None,
        };
        Some(reply.map(|reply| (reply, Vec::new())))
    }
}

/// Returns the number of the new commit.
pub(crate) fn rewind(session: &Session, commit: u64) -> Result<u64> {
    if !session.keyring.keys.is_recovery {
        return ErrorKind::Denied.fail(format!(
            "only the vault's recovery kit can rewind it; set a home up with {}",
            NextStep::Recover.with("KIT")
        ));
    }
    let Some(hold) = session.remote.welcome()?.hold else {
        return ErrorKind::Failed.fail(format!(
            "the vault has no hold, so what was pruned is gone; {} brings back what is left",
            NextStep::Revert
        ));
    };
    if commit < hold.oldest_commit {
        return ErrorKind::NotFound.fail(format!(
            "commit {commit} is past the hold, which reaches back to commit {}; name that or a later one",
            hold.oldest_commit
        ));
    }
    let _writing = session.writing.lock();
    let rewound = Arc::default();
    let mut past = Past {
        remote: Arc::clone(&session.remote),
        keyring: Arc::clone(&session.keyring),
        tip: Tip::default(),
        checkpoint: 0,
        rewound: Arc::clone(&rewound),
    };
    each_held(&session.remote, &session.keyring.keys, 0, |head, stored| {
        past.tip = stored.signed.tip(head);
        past.checkpoint = if head.checkpoint { head.number() } else { past.checkpoint };
        head.number() < commit
    })?;
    if past.tip.number != commit {
        return ErrorKind::NotFound.fail(format!("there is no commit {commit}; see {}", NextStep::Log));
    }

    let dir = temporary_home()?;
    let home = Arc::new(Home::new(dir.path().to_owned(), Arc::clone(&session.home.disk)));
    home.disk.ensure_dir(&home.dir)?;
    home.reset_seen()?;
    let remote = Remote::new(session.remote.link.clone(), true, Arc::clone(&home), Some(Box::new(past)));
    let blocks = BlockCache::new(&home, session.keyring.params.block_bytes(), 0);
    let cache = Cache::nameless(&home)?;
    checkpoint_for_rewind(&Session::new(
        Arc::clone(&session.keyring),
        home,
        remote,
        cache,
        blocks,
        session.progress.clone(),
    ))?;
    let number = rewound.lock().map_or_else(unexpected, Ok)?;

    // The sweep starts the time of what the rewind has dropped, and brings the sketch up to date.
    let abandoned = session.heads.cached_chain().levels;
    if let Err(error) = session.repairer.sweep().and_then(|_| session.heads.renew_notices(&abandoned)) {
        warn_behind(&format!("commit {number} is"), &error);
    }
    Ok(number)
}

/// When each commit that the vault can be rewound to was made, and by which key.
pub(crate) fn held_commits(session: &Session) -> Result<Vec<HeldCommit>> {
    let oldest = session.remote.welcome()?.hold.map_or(0, |hold| hold.oldest_commit);
    let mut commits = Vec::new();
    each_held(&session.remote, &session.keyring.keys, oldest.saturating_sub(1), |head, stored| {
        commits.push(HeldCommit {
            commit: head.number(),
            time: stored.received,
            key: stored.signed.signer.key.to_string(),
            is_prune: head.checkpoint,
        });
        true
    })?;
    Ok(commits)
}

/// A commit that the vault can be rewound to, by the cluster's word.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HeldCommit {
    /// Its number.
    pub commit: u64,
    /// When the cluster took it, in seconds since 1970.
    pub time: u64,
    /// The key that made it.
    pub key: String,
    /// Whether it is a prune, or a rewind.
    pub is_prune: bool,
}
