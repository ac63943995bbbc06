//! Holds: keeping what a vault has pruned, and its heads, for a time.
//!
//! A vault's *floor* is the oldest commit that it can be rewound to. Every block that was live then or since is kept.
//! A sweep starts a timer, and when that has run for the length of the hold, the floor moves up to where the sweep was.
//!
//! Timers go by the *hold clock*, and never by the time of day. A node that has read that clock, and has then
//! slept, may move it on by as long as it slept, unless another has moved it meanwhile. So it can be slow, and never fast.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use surety_protocol::{Code, HoldInfo};
use surety_sketch::{RangeTree, TenantId};

use crate::error::{Result, refuse};
use crate::heads::ChainEnd;
use crate::rows::{Attempt, Rows, row_of};
use crate::tenants::tenant_key;
use crate::{ControlError, Heads, Tenant, Tenants, Txn};

const CLOCK_KEY: &str = "hold-clock";
const TIMERS: &str = "held/";
const SECONDS_MAX: u64 = 10 * 366 * 86_400;
/// Sweeps that are closer than this part of the hold share a timer, which bounds the timers of a vault.
const MARKS_PER_HOLD: u64 = 64;
/// Vaults whose kept blocks are remembered.
const CACHED_VAULTS: usize = 64;

/// A vault's hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    seconds: u64,
    floor: Floor,
    /// A shorter time, and the edition of the tenant's row in which it was asked for.
    next: Option<(u64, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Floor {
    commit: u64,
    /// The checkpoint that it is read from.
    checkpoint: u64,
    /// The size of all heads up to it.
    head_bytes: u64,
}

impl From<ChainEnd> for Floor {
    fn from(chain: ChainEnd) -> Self {
        Self { commit: chain.tip.number, checkpoint: chain.checkpoint, head_bytes: chain.total_bytes }
    }
}

impl Hold {
    /// The number of the oldest head that is kept.
    pub fn oldest_head(&self) -> u64 {
        self.floor.checkpoint
    }

    /// The size of the heads of `chain` after the floor.
    pub(crate) fn head_bytes(&self, chain: &ChainEnd) -> u64 {
        chain.total_bytes.saturating_sub(self.floor.head_bytes)
    }
}

/// A vault has this row while something of its hold is waiting. Losing it only makes the hold longer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Timers {
    /// The hold's length, so that a look at the clock needs no other row.
    seconds: u64,
    /// Whether there has been a sweep, or a change of the hold, that has no timer yet.
    has_news: bool,
    /// The coming floors, each with the clock's time at which it was known to be in the past.
    marks: Vec<(Floor, u64)>,
    /// The same for [`Hold::next`], by its edition.
    shortening: Option<(u64, u64)>,
    /// Whether the floor has moved, and the blocks below it may not have been deleted.
    is_due_for_clearing: bool,
    held_bytes: u64,
}

impl Timers {
    fn has_work(&self, clock: u64) -> bool {
        let started =
            self.marks.iter().map(|(_, since)| *since).chain(self.shortening.map(|(_, since)| since)).min();
        self.has_news || self.is_due_for_clearing || started.is_none_or(|since| clock >= since + self.seconds)
    }

    /// Starts and ends timers. `clock` must have been read after the tenant's row and `chain`.
    fn advance(&mut self, hold: &mut Option<Hold>, chain: ChainEnd, clock: u64) {
        let Some(Hold { seconds, floor, next }) = hold else {
            *self = Self { is_due_for_clearing: self.is_due_for_clearing, ..Self::default() };
            return;
        };
        if std::mem::take(&mut self.has_news)
            && self.marks.last().map_or(*floor, |(last, _)| *last).commit < chain.tip.number
        {
            if matches!(self.marks[..], [.., (_, first), (_, second)] if second - first <= *seconds / MARKS_PER_HOLD)
            {
                self.marks.pop();
            }
            self.marks.push((chain.into(), clock));
        }
        self.shortening = next.map(|(_, edition)| {
            self.shortening.filter(|(known, _)| *known == edition).unwrap_or((edition, clock))
        });
        if self.shortening.take_if(|(_, since)| clock >= *since + *seconds).is_some() {
            *seconds = next.take().map_or(*seconds, |(shorter, _)| shorter);
        }
        self.seconds = *seconds;
        for (mark, _) in self.marks.extract_if(.., |(_, since)| clock >= *since + *seconds) {
            *floor = if mark.commit > floor.commit { mark } else { *floor };
            self.is_due_for_clearing = true;
        }
        if *seconds == 0 {
            *hold = None;
            self.is_due_for_clearing = true;
        }
    }
}

fn timers_key(tenant: TenantId) -> String {
    format!("{TIMERS}{tenant}")
}

/// The blocks that were live at some time from a floor up to the head `commit`.
#[derive(Clone, Debug)]
struct Kept {
    floor: Floor,
    commit: u64,
    ranges: Arc<RangeTree>,
}

/// Vaults' holds.
#[derive(Clone, Debug)]
pub struct Holds {
    rows: Rows,
    tenants: Tenants,
    heads: Heads,
    kept: Arc<Cache<TenantId, Kept>>,
}

impl Holds {
    pub(crate) fn new(rows: Rows, tenants: Tenants, heads: Heads) -> Self {
        Self { rows, tenants, heads, kept: Arc::new(Cache::new(CACHED_VAULTS)) }
    }

    /// Sets a hold, or with 0 lifts it. A shorter one counts once the present one has gone by, or else `at_once`.
    pub async fn set(&self, id: TenantId, seconds: u64, at_once: bool) -> Result<Tenant> {
        if seconds > SECONDS_MAX {
            return refuse(Code::Invalid, "a hold is at most 10 years; give a shorter one");
        }
        let attempt = || async {
            let (mut tenant, revision) = self.tenants.present(id).await?;
            let (chain, chain_revision) = self.heads.chain_end(id).await?;
            let (timers, timers_revision) = self.rows.read::<Timers>(&timers_key(id)).await?;
            tenant.edition += 1;
            tenant.hold = match tenant.hold {
                None => (seconds > 0).then(|| Hold { seconds, floor: chain.into(), next: None }),
                Some(hold) if at_once || seconds >= hold.seconds => {
                    Some(Hold { seconds, next: None, ..hold })
                }
                Some(hold) if hold.next.is_some_and(|(next, _)| next == seconds) => Some(hold),
                Some(hold) => Some(Hold { next: Some((seconds, tenant.edition)), ..hold }),
            };
            let timers = Timers {
                has_news: true,
                seconds: tenant.hold.map_or(0, |hold| hold.seconds),
                ..timers.unwrap_or_default()
            };
            let txn = Txn::default()
                .expect(&tenant_key(id), revision)
                .expect(&row_of(id, "tip"), chain_revision)
                .expect(&timers_key(id), timers_revision);
            Ok(Attempt::Commit(txn.put(&tenant_key(id), &tenant).put(&timers_key(id), &timers), tenant))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// What a tenant is told of its hold.
    pub async fn info(&self, tenant: &Tenant) -> Result<Option<HoldInfo>> {
        let Some(hold) = tenant.hold else { return Ok(None) };
        let timers = self.rows.read::<Timers>(&timers_key(tenant.id)).await?.0;
        Ok(Some(HoldInfo {
            seconds: hold.seconds,
            next_seconds: hold.next.map(|(seconds, _)| seconds),
            oldest_commit: hold.floor.commit.max(1),
            held_bytes: timers.map_or(0, |timers| timers.held_bytes),
        }))
    }

    /// The blocks that are live or held. No block that is outside them, and whose batch was closed before this call, is ever live again.
    pub async fn kept(&self, id: TenantId) -> Result<Arc<RangeTree>> {
        // The live blocks are read before and after the hold. A hold that begins during this call keeps nothing
        // older than `before`. A rewind under a hold that ends during this call shows in `after`.
        let before = self.heads.live(id).await?;
        let Some(hold) = self.tenants.get(id).await?.and_then(|tenant| tenant.hold) else {
            let after = self.heads.live(id).await?;
            return Ok(if after.tip == before.tip {
                after.ranges
            } else {
                Arc::new(after.ranges.union(&before.ranges))
            });
        };
        self.kept_above(id, &hold).await
    }

    /// The blocks that have been live at the floor of `hold`, or since.
    pub async fn kept_above(&self, id: TenantId, hold: &Hold) -> Result<Arc<RangeTree>> {
        let floor = hold.floor;
        let start = || Kept { floor, commit: floor.checkpoint.saturating_sub(1), ranges: Arc::default() };
        let mut kept = self.kept.get(&id).filter(|kept| kept.floor == floor).unwrap_or_else(start);
        loop {
            let (tip, heads) = self.heads.held(id, kept.commit, hold).await?;
            for stored in &heads {
                let head =
                    stored.signed.unverified().map_err(|_| ControlError::Damaged(row_of(id, "head/")))?;
                let ranges = Arc::make_mut(&mut kept.ranges);
                if head.number() <= floor.commit {
                    head.apply(ranges)
                } else {
                    ranges.add(&head.added)
                }
                kept.commit = head.number();
            }
            if tip.number < floor.commit {
                return Err(ControlError::Damaged(row_of(id, "head/")));
            } else if kept.commit > tip.number {
                // The control plane has been put back to an earlier state.
                kept = start();
            } else if kept.commit == tip.number {
                self.kept.insert(id, kept.clone());
                return Ok(kept.ranges);
            }
        }
    }

    /// Notes a sweep of a vault that has a hold. What is not live now is kept for that long from now on.
    pub async fn start_timer(&self, tenant: &Tenant) -> Result<()> {
        let Some(hold) = tenant.hold else { return Ok(()) };
        self.change_timers(tenant.id, |timers| {
            *timers =
                Some(Timers { has_news: true, seconds: hold.seconds, ..timers.take().unwrap_or_default() })
        })
        .await
    }

    /// Notes how much only the hold keeps.
    pub async fn note_held_bytes(&self, id: TenantId, bytes: u64) -> Result<()> {
        self.change_timers(id, |timers| timers.iter_mut().for_each(|timers| timers.held_bytes = bytes)).await
    }

    /// Notes that the blocks below the floor that `tenant` has are deleted.
    pub async fn note_cleared(&self, tenant: &Tenant) -> Result<()> {
        let (now, revision) = self.rows.read::<Tenant>(&tenant_key(tenant.id)).await?;
        let key = timers_key(tenant.id);
        if let (Some(timers), timers_revision) = self.rows.read::<Timers>(&key).await?
            && now.is_some_and(|now| now.hold == tenant.hold)
        {
            let txn = Txn::default().expect(&tenant_key(tenant.id), revision).expect(&key, timers_revision);
            self.rows.commit(txn.put(&key, &Timers { is_due_for_clearing: false, ..timers })).await?;
        }
        Ok(())
    }

    async fn change_timers(&self, id: TenantId, change: impl Fn(&mut Option<Timers>)) -> Result<()> {
        let key = timers_key(id);
        let attempt = || async {
            let (before, revision) = self.rows.read::<Timers>(&key).await?;
            let mut timers = before.clone();
            change(&mut timers);
            Ok(match timers.filter(|timers| Some(timers) != before.as_ref()) {
                Some(timers) => Attempt::Commit(Txn::default().expect(&key, revision).put(&key, &timers), ()),
                None => Attempt::Done(()),
            })
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// The shortest hold that has a timer, and the vaults for which to call [`Self::advance`].
    pub async fn look(&self) -> Result<(Option<Duration>, Vec<TenantId>)> {
        let mut all = Vec::new();
        self.rows
            .for_each_row(TIMERS, |row| {
                let id = u128::from_str_radix(&row.key[TIMERS.len()..], 16)
                    .map_err(|_| ControlError::Damaged(row.key.clone()))?;
                all.push((TenantId(id.to_be_bytes()), row.decode::<Timers>()?));
                Ok(())
            })
            .await?;
        let Some(shortest) = all.iter().map(|(_, timers)| timers.seconds).min() else {
            return Ok((None, Vec::new()));
        };
        let clock = self.rows.read(CLOCK_KEY).await?.0.unwrap_or(0);
        Ok((
            Some(Duration::from_secs(shortest)),
            all.iter().filter(|(_, timers)| timers.has_work(clock)).map(|(id, _)| *id).collect(),
        ))
    }

    /// Sleeps for `seconds`, and moves the hold clock on by that. Returns false if another node was first.
    pub async fn tick(&self, seconds: u64) -> Result<bool> {
        let (clock, revision) = self.rows.read::<u64>(CLOCK_KEY).await?;
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        self.rows
            .commit(
                Txn::default().expect(CLOCK_KEY, revision).put(CLOCK_KEY, &(clock.unwrap_or(0) + seconds)),
            )
            .await
    }

    /// Starts and ends a vault's timers. Returns the tenant if it has blocks to delete; call [`Self::note_cleared`] then.
    pub async fn advance(&self, id: TenantId) -> Result<Option<Tenant>> {
        let key = timers_key(id);
        let attempt = || async {
            let (timers, timers_revision) = self.rows.read::<Timers>(&key).await?;
            let (tenant, revision) = self.rows.read::<Tenant>(&tenant_key(id)).await?;
            let mut txn = Txn::default().expect(&key, timers_revision).expect(&tenant_key(id), revision);
            let Some((mut timers, mut tenant)) = timers.zip(tenant.filter(|tenant| !tenant.removed)) else {
                return Ok(Attempt::Commit(txn.remove(&key), None));
            };
            let chain = self.heads.chain_end(id).await?.0;
            let (clock, clock_revision) = self.rows.read::<u64>(CLOCK_KEY).await?;
            let clock = clock.unwrap_or(0);
            // Writing the clock voids the ticks under way, whose sleep began before the new timers.
            if timers.has_news {
                txn = txn.expect(CLOCK_KEY, clock_revision).put(CLOCK_KEY, &clock);
            }
            let before = tenant.hold;
            timers.advance(&mut tenant.hold, chain, clock);
            if tenant.hold != before {
                tenant.edition += 1;
                txn = txn.put(&tenant_key(id), &tenant);
            }
            let is_idle =
                timers.marks.is_empty() && timers.shortening.is_none() && !timers.is_due_for_clearing;
            let txn = if is_idle { txn.remove(&key) } else { txn.put(&key, &timers) };
            Ok(Attempt::Commit(txn, timers.is_due_for_clearing.then_some(tenant)))
        };
        self.rows.compare_and_swap(attempt).await
    }
}

#[cfg(test)]
mod tests {
    use surety_protocol::Tip;

    use super::*;

    fn chain(commit: u64) -> ChainEnd {
        ChainEnd { tip: Tip { number: commit, ..Tip::default() }, checkpoint: commit, ..ChainEnd::default() }
    }

    fn hold(seconds: u64) -> Option<Hold> {
        Some(Hold { seconds, floor: chain(0).into(), next: None })
    }

    #[test]
    fn a_sweep_each_second_keeps_few_timers_and_each_commit_for_the_whole_hold() {
        let (mut timers, mut hold) = (Timers::default(), hold(6400));
        for clock in 1..20_000 {
            timers.has_news = true;
            timers.advance(&mut hold, chain(clock), clock);
            let floor = hold.unwrap().floor.commit;
            assert!(
                (clock.saturating_sub(6400 + 102)..=clock.saturating_sub(6400)).contains(&floor),
                "{clock}: {floor}"
            );
            assert!(timers.marks.len() <= 2 * MARKS_PER_HOLD as usize);
        }
    }

    #[test]
    fn lifting_a_hold_takes_as_long_as_the_hold_and_asking_again_starts_over() {
        let (mut timers, mut hold) = (Timers::default(), hold(100));
        for (edition, clock) in [(1, 0), (2, 60), (2, 159)] {
            hold.as_mut().unwrap().next = Some((0, edition));
            timers.advance(&mut hold, chain(1), clock);
            assert_eq!(hold.map(|hold| hold.seconds), Some(100));
        }
        timers.advance(&mut hold, chain(1), 160);
        assert!(hold.is_none() && timers.is_due_for_clearing);
    }
}
