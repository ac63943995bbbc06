//! Making a commit: its body first, and then the head that names it.

use surety_protocol::{Head, Request};
use surety_sketch::{Iblt, RangeTree};

use super::Indexer;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::error::Result;
use crate::heads::chain::{Chain, Format};
use crate::heads::publish::{SwapRetries, warn_behind};
use crate::index::body::Address;
use crate::index::op::IndexOp;
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::repair::merge::{Merger, Renew, shed_levels};

/// What a commit does to the live blocks, besides adding its own.
pub(crate) enum Effect<'a> {
    /// It needs no other blocks.
    Nothing,
    /// Adds these. The tables are of the second set, which goes into the sketch.
    Add(&'a RangeTree, &'a RangeTree, &'a [&'a Iblt]),
    /// Keeps only these: the commit is a checkpoint.
    Keep(&'a RangeTree),
}

/// Tries to commit, as often as the caller rebases.
pub(crate) struct Committer<'a> {
    indexer: &'a Indexer,
    leases: &'a Leases,
    upkeep: bool,
    /// The commit has this format, if the vault's is not newer.
    pub least_format: Format,
    /// The body of the last try. It is used again if the next is the same.
    stored: Option<(Address, Iblt, PendingParity)>,
    merger: Option<Merger<'a>>,
    swaps: SwapRetries,
}

impl<'a> Committer<'a> {
    /// With `upkeep`, the commit may use the room that is kept for freeing space.
    pub(crate) fn new(indexer: &'a Indexer, leases: &'a Leases, upkeep: bool) -> Self {
        Self {
            indexer,
            leases,
            upkeep,
            least_format: Format::One,
            stored: None,
            merger: None,
            swaps: SwapRetries::default(),
        }
    }

    /// `pending_parity` is that of the new blocks. Returns the commit's number, or `None` if `index` is no longer the newest.
    pub(crate) fn attempt(
        &mut self,
        index: &Index,
        mut body: Spool<IndexOp>,
        effect: Effect<'_>,
        pending_parity: &PendingParity,
    ) -> Result<Option<u64>> {
        body.pad(self.indexer.keyring.sizes.plain_bytes)?;
        let indexer = self.indexer;
        let hash = body.hash()?;
        let (address, mut table, body_parity) = match self.stored.take() {
            Some(stored) if stored.0.hash == hash => stored,
            outdated => {
                if let Some(ids) = outdated
                    .map(|(address, _, pending_parity)| address.blocks().union(&pending_parity.parity()))
                {
                    indexer.remote.command(&Request::Abandon(ids.batches().collect()), Vec::new())?;
                    self.leases.release(&ids);
                }
                indexer.store_body(
                    &mut body,
                    self.leases,
                    self.upkeep,
                    indexer.store.policy(&index.chain.levels),
                )?
            }
        };
        let mut next = Chain::clone(&index.chain);
        let is_checkpoint = matches!(effect, Effect::Keep(_));
        let none = RangeTree::new();
        let (ids, sketched, tables) = match effect {
            Effect::Nothing => (&none, &none, &[][..]),
            Effect::Add(ids, sketched, tables) => (ids, sketched, tables),
            Effect::Keep(ids) => (ids, &none, &[][..]),
        };
        if is_checkpoint {
            next.levels.drop_blocks(&index.chain.live.difference(ids), &mut next.live);
        }
        // A checkpoint takes the place of every commit before it, so the node's receipt is not enough.
        if is_checkpoint {
            indexer.challenger.require_uploaded(&address.blocks(), "the new checkpoint")?;
        }
        let fresh = address.blocks().union(&ids.difference(&index.chain.live));
        next.live.add(&fresh);
        let mut both = PendingParity::default();
        [pending_parity, &body_parity].into_iter().for_each(|part| both.include(part));
        let renew = if is_checkpoint { Renew::Small } else { Renew::Nothing };
        let merger = self
            .merger
            .get_or_insert_with(|| Merger::new(&indexer.repairer, self.leases, self.upkeep, renew));
        merger.add(&mut next, &fresh, &both)?;

        let sealed = address.seal(indexer.keyring.cipher()?, index.format.max(self.least_format));
        let mut head = indexer.heads.sign_head(&index.chain, &next, sealed.clone(), is_checkpoint)?;
        while is_checkpoint && head.bytes() > Head::BYTES_MAX && !next.levels.all().is_empty() {
            tracing::warn!("the vault's levels are too scattered for one head; some parity is made anew");
            shed_levels(&indexer.repairer, &mut next)?;
            head = indexer.heads.sign_head(&index.chain, &next, sealed.clone(), true)?;
        }
        let has_won = match self.leases.outbox() {
            Some(outbox) => {
                indexer.heads.has_won(&head, outbox.send(&indexer.remote, &head, &next.live, self.upkeep))?
            }
            None => indexer.heads.swap(&head)?,
        };
        if !has_won {
            self.stored = Some((address, table, body_parity));
            return self.swaps.lost().map(|()| None);
        }
        self.leases.release(&next.live);
        merger.confirm();

        let number = index.chain.tip.number + 1;
        let mut noted = indexer.replay_own(head, body, self.leases.pace());
        if !is_checkpoint {
            tables.iter().for_each(|data| table.combine(data));
            noted = noted
                .and(indexer.sketches.add_to_sketch(
                    &address.blocks().union(sketched),
                    table,
                    self.leases.pace(),
                ))
                .and_then(|()| indexer.repairer.sweep_after_merge(&index.chain.live, &next.live));
        }
        if let Err(error) = noted {
            warn_behind(&format!("commit {number} is"), &error);
        }
        Ok(Some(number))
    }
}
