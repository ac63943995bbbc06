//! Making a commit: its body first, and then the head that names it.

use std::time::Duration;

use surety_env::fresh_u64;
use surety_protocol::{Head, Request};
use surety_sketch::{Iblt, RangeTree};

use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::device::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::heads::chain::Chain;
use crate::index::body::Address;
use crate::index::op::IndexOp;
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::repair::merge::{Merger, Renew};

/// A swap is lost only when another device wins one, so this many means a crowd.
const LOST_SWAPS_MAX: u64 = 200;

/// Once a head has won, a failure in the home is no failure of the operation.
pub(crate) fn warn_behind(what_is: &str, error: &Error) {
    tracing::warn!("{what_is} stored, but this home is not up to date: {error}; then run `surety audit`");
}

/// Counts lost swaps.
#[derive(Default)]
pub(crate) struct SwapRetries(u64);

impl SwapRetries {
    /// Waits a random while, so that rivals fall out of step.
    pub(crate) fn lost(&mut self, session: &Session) -> Result<()> {
        self.0 += 1;
        if self.0 > LOST_SWAPS_MAX {
            return ErrorKind::Conflict
                .fail("other devices keep committing first; try again when they are less busy");
        }
        let pause = Duration::from_millis(fresh_u64() % ((4 * self.0).min(200) + 1));
        session.wait(async { tokio::time::sleep(pause).await })
    }
}

/// What a commit does to the live blocks, besides adding its own.
pub(crate) enum Effect<'a> {
    /// Adds these. The tables are of the second set, which goes into the sketch.
    Add(&'a RangeTree, &'a RangeTree, &'a [&'a Iblt]),
    /// Keeps only these: the commit is a checkpoint.
    Keep(&'a RangeTree),
}

/// Tries to commit, as often as the caller rebases.
pub(crate) struct Committer<'a> {
    session: &'a Session,
    leases: &'a Leases,
    upkeep: bool,
    /// The body of the last try. It is used again if the next is the same.
    stored: Option<(Address, Iblt, PendingParity)>,
    merger: Option<Merger<'a>>,
    swaps: SwapRetries,
}

impl<'a> Committer<'a> {
    /// With `upkeep`, the commit may use the room that is kept for freeing space.
    pub(crate) fn new(session: &'a Session, leases: &'a Leases, upkeep: bool) -> Self {
        Self { session, leases, upkeep, stored: None, merger: None, swaps: SwapRetries::default() }
    }

    /// `pending_parity` is that of the new blocks. Returns the commit's number, or `None` if `index` is no longer the newest.
    pub(crate) fn attempt(
        &mut self,
        index: &Index,
        mut body: Spool<IndexOp>,
        effect: Effect<'_>,
        pending_parity: &PendingParity,
    ) -> Result<Option<u64>> {
        body.pad(self.session.sizes.plain_bytes)?;
        let (session, hash) = (self.session, body.hash()?);
        let (address, mut table, body_parity) = match self.stored.take() {
            Some(stored) if stored.0.hash == hash => stored,
            outdated => {
                if let Some(ids) = outdated
                    .map(|(address, _, pending_parity)| address.blocks().union(&pending_parity.parity()))
                {
                    session.command(&Request::Abandon(ids.batches().collect()), Vec::new())?;
                    self.leases.release(&ids);
                }
                session.store_body(
                    &mut body,
                    self.leases,
                    self.upkeep,
                    session.policy(&index.chain.levels),
                )?
            }
        };
        let (mut next, is_checkpoint) = (Chain::clone(&index.chain), matches!(effect, Effect::Keep(_)));
        let (Effect::Add(ids, ..) | Effect::Keep(ids)) = effect;
        if is_checkpoint {
            next.levels.drop_blocks(&index.chain.live.difference(ids), &mut next.live);
        }
        // A checkpoint takes the place of every commit before it, so the node's receipt is not enough.
        if is_checkpoint && !session.unproved(&address.blocks())?.is_empty() {
            return ErrorKind::Rejected.fail(
                "the node cannot prove that it holds the new checkpoint; nothing was dropped: run `surety audit`",
            );
        }
        let fresh = address.blocks().union(&ids.difference(&index.chain.live));
        next.live.add(&fresh);
        let mut both = PendingParity::default();
        [pending_parity, &body_parity].into_iter().for_each(|part| both.include(part));
        let renew = if is_checkpoint { Renew::Small } else { Renew::Nothing };
        let merger = self.merger.get_or_insert_with(|| Merger::new(session, self.leases, self.upkeep, renew));
        merger.add(&mut next, &fresh, &both)?;

        let sealed = address.seal(session.cipher()?);
        let mut head = session.sign_head(&index.chain, &next, sealed.clone(), is_checkpoint)?;
        while is_checkpoint && head.bytes() > Head::BYTES_MAX && !next.levels.all().is_empty() {
            tracing::warn!("the vault's levels are too scattered for one head; some parity is made anew");
            session.shed_levels(&mut next)?;
            head = session.sign_head(&index.chain, &next, sealed.clone(), true)?;
        }
        if !session.swap(&head)? {
            self.stored = Some((address, table, body_parity));
            return self.swaps.lost(session).map(|()| None);
        }
        self.leases.release(&next.live);
        merger.confirm();

        let number = index.chain.tip.number + 1;
        let mut noted = session.replay_own(head, body);
        if let Effect::Add(_, ids, data) = effect {
            data.iter().for_each(|data| table.combine(data));
            noted = noted
                .and(session.add_to_sketch(&address.blocks().union(ids), &table))
                .and_then(|()| session.sweep_after_merge(&index.chain.live, &next.live));
        }
        if let Err(error) = noted {
            warn_behind(&format!("commit {number} is"), &error);
        }
        Ok(Some(number))
    }
}
