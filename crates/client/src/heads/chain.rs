//! What the heads say of a vault, and the check that one head may follow another.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use surety_disk::Rows;
use surety_parity::{Levels, Note};
use surety_protocol::{Head, HeadError, Role, SignedHead, StoredHead, Tip, decode};
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::parts::{ScopeLists, version_of};
use crate::error::{ErrorKind, Result};
use crate::keys::keyring::Keyring;
use crate::platform::tables::{self, CHAIN, HEADS};

/// The version of a head's note on parity, and of the code itself. It is the note's first byte.
pub(super) const NOTE_VERSION: u8 = 1;
/// A checkpoint lists the heads before it by this many bytes of their hashes.
pub(crate) const ANCESTOR_BYTES: usize = 8;
/// Saving this many live ranges takes about as long as following one head.
const RANGES_PER_HEAD: u64 = 512;
pub(super) const ANCESTORS_MAX: usize = Head::ANCESTORS_MAX;

/// The version of a vault's commits. It is the first byte of a head's `commit`, outside the encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Format {
    One = 1,
    /// Adds snapshots, special files, extended attributes, the names of owners and groups of chunks.
    Two = 2,
}

/// The chain as far as the cache has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chain {
    /// Names the history that this home follows, as [`crate::platform::home::Seen::epoch`] does. It changes
    /// when a rollback is accepted, and has nothing to do with the epochs of keys.
    pub epoch: u64,
    pub tip: Tip,
    /// The number of the newest checkpoint, or 0.
    pub checkpoint: u64,
    pub live: RangeTree,
    pub levels: Levels,
    /// Whether an owner has made a commit in version 2 of the format. All later checkpoints are such commits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_upgraded: bool,
    /// Fields are stored by position, so this one must not be stored without `is_upgraded`. It never is, because
    /// a vault that has scopes is upgraded.
    #[serde(default, skip_serializing_if = "ScopeLists::is_empty")]
    pub scope_lists: ScopeLists,
}

impl Chain {
    /// The chain as it was last saved, and then the heads that the cache has after that.
    pub(crate) fn read(keyring: &Keyring, rows: &impl Rows) -> Result<Self> {
        let mut chain: Self = rows.get(CHAIN)?.unwrap_or_default();
        for row in rows.scan::<StoredHead>(HEADS).starting_at(&tables::numbered(HEADS, chain.tip.number + 1))
        {
            let signed = row?.1.signed;
            chain.enter(keyring, &signed, &signed.unverified()?)?;
        }
        Ok(chain)
    }

    /// As [`Self::read`]. It reads no ranges if the rows are at the same head as this chain.
    pub(crate) fn or_read(self, keyring: &Keyring, rows: &impl Rows) -> Result<Self> {
        let mut heads = rows.scan::<IgnoredAny>(HEADS).starting_at(&tables::numbered(HEADS, self.tip.number));
        let is_last = heads.next().transpose()?.is_some() && heads.next().is_none();
        if is_last
            && stored_head(rows, self.tip.number)?.is_some_and(|stored| stored.signed.hash() == self.tip.hash)
        {
            return Ok(self);
        }
        Self::read(keyring, rows)
    }

    /// Whether to save it again, now that it has followed the heads after number `since`. The more ranges it has,
    /// the more heads go by, so that a commit's share of the writing stays the same.
    pub(super) fn is_due_for_saving(&self, since: u64) -> bool {
        let heads = (self.live.range_count() as u64 / RANGES_PER_HEAD).next_power_of_two();
        self.checkpoint > since || self.tip.number / heads != since / heads
    }

    /// The format that the vault's next commit is to have.
    pub(crate) fn format(&self, keyring: &Keyring) -> Format {
        if self.is_upgraded || keyring.keys.began_in_version_2 { Format::Two } else { Format::One }
    }

    /// The live blocks that this device may ask about: those of its scope, if it has one.
    pub(crate) fn reachable(&self, keyring: &Keyring) -> RangeTree {
        self.live.reached_by(keyring.scope())
    }

    /// The live blocks that are not there for parity's sake alone.
    pub(crate) fn usable(&self) -> RangeTree {
        self.live.difference(&self.levels.overhead())
    }

    /// Follows one more head, if a device of the vault signed it and it comes next. The caller checks
    /// the root of the last.
    pub(crate) fn advance(&mut self, keyring: &Keyring, signed: &SignedHead) -> Result<Head> {
        let head = signed.verify(&keyring.keys.owner, keyring.keys.tenant)?;
        let tip = signed.tip(&head);
        if !descends(&head, self.tip) {
            return rolled_back(self.tip, tip);
        }
        if head.added.ranges().any(|range| range.indexes().end > keyring.params.batch_blocks_max()) {
            return Err(HeadError::Ranges.into());
        }
        self.enter(keyring, signed, &head).map(|()| head)
    }

    /// Follows a head that has been verified.
    fn enter(&mut self, keyring: &Keyring, signed: &SignedHead, head: &Head) -> Result<()> {
        self.apply(head, signed.signer.role == Role::Owner, keyring.params.block_bytes())?;
        self.tip = signed.tip(head);
        if signed.signer.role == Role::Owner {
            self.is_upgraded |= version_of(head) == Some(Format::Two as u8);
            self.scope_lists.enter(keyring, head);
        }
        if head.checkpoint {
            self.checkpoint = self.tip.number;
        }
        Ok(())
    }

    /// Applies what `head` changes in the live blocks and the levels.
    fn apply(&mut self, head: &Head, by_owner: bool, block_bytes: usize) -> Result<()> {
        let fresh = (!by_owner).then(|| head.added.difference(&self.live));
        head.apply(&mut self.live);
        if head.checkpoint {
            self.levels = Levels::default();
        }
        match fresh {
            _ if head.parity.is_empty() => {}
            None => self.levels.apply(note(head)?, &self.live, block_bytes),
            // An append key is not believed, or it could lock the owner out. Its blocks count as unprotected.
            Some(fresh) => self.levels.apply_untrusted(note(head).unwrap_or_default(), fresh, block_bytes),
        }
        Ok(())
    }

    /// Whether `tip` is one of the chain's heads, as far as can be told.
    pub(crate) fn contains(&self, rows: &impl Rows, tip: Tip) -> Result<bool> {
        if tip.number >= self.tip.number || tip.number == 0 {
            return Ok(tip == self.tip || tip.number == 0);
        }
        match stored_head(rows, tip.number)? {
            Some(stored) => Ok(stored.signed.hash() == tip.hash),
            None => Ok(head(rows, self.checkpoint)?.is_some_and(|checkpoint| descends(&checkpoint, tip))),
        }
    }

    /// The `ancestors` of a checkpoint that follows the tip.
    pub(super) fn ancestors(&self, rows: &impl Rows) -> Result<Vec<u8>> {
        let first = self.checkpoint.max(self.tip.number.saturating_sub(ANCESTORS_MAX as u64));
        let earlier = head(rows, first)?.filter(|head| head.checkpoint);
        let mut ancestors = earlier.map(|checkpoint| checkpoint.ancestors).unwrap_or_default();
        for row in rows.scan::<StoredHead>(HEADS).starting_at(&tables::numbered(HEADS, first)) {
            ancestors.extend(&row?.1.signed.hash().0[..ANCESTOR_BYTES]);
        }
        Ok(ancestors.split_off(ancestors.len().saturating_sub(ANCESTORS_MAX * ANCESTOR_BYTES)))
    }
}

/// What `head` changes in the vault's parity.
pub(crate) fn note(head: &Head) -> Result<Note> {
    let Some((&version, bytes)) = head.parity.split_first() else { return Ok(Note::default()) };
    let number = head.number();
    if version > NOTE_VERSION {
        return ErrorKind::Failed.fail(format!(
            "commit {number} has parity format version {version} and this release reads up to {NOTE_VERSION}; upgrade Surety"
        ));
    }
    decode(bytes).ok_or_else(|| {
        ErrorKind::Failed.because(format!("commit {number} describes its parity wrongly; upgrade Surety"))
    })
}

pub(crate) fn stored_head(rows: &impl Rows, number: u64) -> Result<Option<StoredHead>> {
    Ok(rows.get(&tables::numbered(HEADS, number))?)
}

fn head(rows: &impl Rows, number: u64) -> Result<Option<Head>> {
    Ok(stored_head(rows, number)?.map(|stored| stored.signed.unverified()).transpose()?)
}

/// Whether `head` can come after `tip`: directly, or as a checkpoint that does not deny it.
fn descends(head: &Head, tip: Tip) -> bool {
    if tip.number >= head.previous.number || !head.checkpoint {
        return tip == head.previous;
    }
    let listed =
        head.ancestors.rchunks_exact(ANCESTOR_BYTES).nth((head.previous.number - tip.number) as usize);
    tip.number == 0 || listed.is_none_or(|listed| tip.hash.0.starts_with(listed))
}

pub(super) fn rolled_back<T>(seen: Tip, offered: Tip) -> Result<T> {
    let seen = seen.number;
    let offered = offered.number;
    let how =
        if offered < seen { format!("is at commit {offered}") } else { "has another history".to_owned() };
    ErrorKind::RolledBack.fail(format!(
        "the vault was rolled back: this device has seen commit {seen}, and the cluster {how}. \
         Run {} to publish the newer commits again, or {} to give them up",
        NextStep::RepublishHead,
        NextStep::AcceptHead
    ))
}
