//! Making a commit: its body first, and then the head that names it.

use std::time::Duration;

use surety_sketch::{Iblt, RangeTree};
use surety_wire::Request;

use super::body::Address;
use super::index::Index;
use super::op::Op;
use super::spool::Spool;
use crate::blocks::lease::Leases;
use crate::device::Session;
use crate::error::{ErrorKind, Result};

/// A swap is lost only when another device wins one, so this many means a crowd.
const LOST_SWAPS_MAX: u64 = 200;

/// Counts lost swaps.
#[derive(Default)]
pub(crate) struct Swaps(u64);

impl Swaps {
    /// Waits a random while, so that rivals fall out of step.
    pub(crate) fn lost(&mut self, session: &Session) -> Result<()> {
        self.0 += 1;
        if self.0 > LOST_SWAPS_MAX {
            return ErrorKind::Conflict
                .fail("other devices keep committing first; try again when they are less busy");
        }
        let pause = Duration::from_millis(rand::random_range(0..=(4 * self.0).min(200)));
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
    stored: Option<(Address, Iblt)>,
    swaps: Swaps,
}

impl<'a> Committer<'a> {
    /// With `upkeep`, the commit may use the room that is kept for freeing space.
    pub(crate) fn new(session: &'a Session, leases: &'a Leases, upkeep: bool) -> Self {
        Self { session, leases, upkeep, stored: None, swaps: Swaps::default() }
    }

    /// Returns the commit's number, or `None` if `index` is no longer the newest.
    pub(crate) fn attempt(
        &mut self,
        index: &Index,
        mut body: Spool<Op>,
        effect: Effect<'_>,
    ) -> Result<Option<u64>> {
        let (session, hash) = (self.session, body.hash()?);
        let (address, mut table) = match self.stored.take() {
            Some(stored) if stored.0.hash == hash => stored,
            outdated => {
                if let Some(ids) = outdated.map(|(address, _)| address.blocks()) {
                    session.command(&Request::Abandon(ids.batches().collect()), Vec::new())?;
                    self.leases.release(&ids);
                }
                session.store_body(&mut body, self.leases, self.upkeep)?
            }
        };
        let live = address.blocks().union(&match effect {
            Effect::Add(ids, ..) => index.chain.live.union(ids),
            Effect::Keep(ids) => ids.clone(),
        });
        let head = session.sign_head(
            &index.chain,
            &live,
            session.seal_address(&address)?,
            matches!(effect, Effect::Keep(_)),
        )?;
        if !session.swap(&head)? {
            self.stored = Some((address, table));
            return self.swaps.lost(session).map(|()| None);
        }
        self.leases.release(&live);

        let number = index.chain.tip.number + 1;
        let mut noted = session.replay_own(head, body);
        if let Effect::Add(_, ids, data) = effect {
            data.iter().for_each(|data| table.combine(data));
            noted = noted.and(session.add_to_sketch(&address.blocks().union(ids), &table));
        }
        if let Err(error) = noted {
            tracing::warn!(
                "commit {number} is stored, but this home is not up to date: {error}; then run `surety audit`"
            );
        }
        Ok(Some(number))
    }
}
