//! Which snapshots of one set a policy keeps.
//!
//! The rules are restic's. They are applied by the cluster's clock, and again by the devices' clocks, and what
//! either keeps stays. Then the snapshots stay that an append key would have pushed out too fast.

use jiff::tz::TimeZone;

use super::time::{Period, local_time};
use crate::index::snapshot::StoredSnapshot;

/// A set that is backed up less often than this is guarded as a daily one is.
const INTERVAL_SECONDS_MAX: u64 = 24 * 3600;
/// Snapshots that follow each other faster than this show no schedule.
const INTERVAL_SECONDS_MIN: u64 = 60;
/// So many snapshots in half an interval are a flood.
const FLOOD_SNAPSHOTS: usize = 3;

/// What to keep of each set. A snapshot stays if any rule keeps it.
///
/// Hours, days, weeks, months and years are local ones, and only those count that have a snapshot. Of each,
/// the last snapshot is kept. A week starts on Monday.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The newest so many.
    pub last: u64,
    /// One for each of the last so many hours.
    pub hourly: u64,
    /// The same for days.
    pub daily: u64,
    /// The same for weeks.
    pub weekly: u64,
    /// The same for months.
    pub monthly: u64,
    /// The same for years.
    pub yearly: u64,
    /// All within this long before the set's newest.
    pub within: Option<Period>,
}

/// Why a snapshot stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum KeepReason {
    /// [`Policy::last`].
    Last,
    /// [`Policy::hourly`].
    Hourly,
    /// [`Policy::daily`].
    Daily,
    /// [`Policy::weekly`].
    Weekly,
    /// [`Policy::monthly`].
    Monthly,
    /// [`Policy::yearly`].
    Yearly,
    /// [`Policy::within`].
    Within,
    /// A rule keeps it by its device's clock, which the cluster's disagrees with.
    Clock,
    /// Only a flood of an append key's snapshots, or another key's, would have pushed it out.
    Flood,
    /// It is the last that is not empty.
    Emptied,
    /// It has the last whole version of a file whose newer ones are damaged.
    Damaged,
    /// Other snapshots were named, and it was not.
    NotNamed,
}

impl std::fmt::Display for KeepReason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Last => "last",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
            Self::Within => "within",
            Self::Clock => "clock",
            Self::Flood => "flood",
            Self::Emptied => "emptied",
            Self::Damaged => "damaged",
            Self::NotNamed => "not_named",
        })
    }
}

/// Names an hour, a day, a week, a month or a year.
type Bucket = (i16, i16, i8);

fn bucket(rule: KeepReason, time: u64, zone: &TimeZone) -> Bucket {
    let local = local_time(time, zone);
    let week = local.date().iso_week_date();
    match rule {
        KeepReason::Hourly => (local.year(), local.day_of_year(), local.hour()),
        KeepReason::Daily => (local.year(), local.day_of_year(), 0),
        KeepReason::Weekly => (week.year(), week.week().into(), 0),
        KeepReason::Monthly => (local.year(), local.month().into(), 0),
        _ => (local.year(), 0, 0),
    }
}

/// The clock that a policy goes by.
#[derive(Clone, Copy)]
pub(super) struct Calendar<'a> {
    pub zone: &'a TimeZone,
    pub now: u64,
}

impl Policy {
    /// Whether it has no rule, or only rules of zero.
    pub fn keeps_nothing(&self) -> bool {
        self.last == 0
            && self.calendar_rules().iter().all(|(_, count)| *count == 0)
            && self.within.is_none_or(Period::is_zero)
    }

    fn calendar_rules(&self) -> [(KeepReason, u64); 5] {
        [
            (KeepReason::Hourly, self.hourly),
            (KeepReason::Daily, self.daily),
            (KeepReason::Weekly, self.weekly),
            (KeepReason::Monthly, self.monthly),
            (KeepReason::Yearly, self.yearly),
        ]
    }

    /// For each of one set's snapshots, which come oldest first, why it stays.
    pub(super) fn reasons(
        &self,
        snapshots: &[StoredSnapshot],
        calendar: Calendar<'_>,
        is_guarded: bool,
    ) -> Vec<Vec<KeepReason>> {
        let mut reasons = self.by_clock(snapshots, StoredSnapshot::time, calendar);
        if !is_guarded {
            return reasons;
        }
        let mut guarded = vec![None; snapshots.len()];
        for at in self.pushed_out(snapshots, &reasons, calendar.zone) {
            guarded[at] = Some(KeepReason::Flood);
        }
        for (guarded, claimed) in
            guarded.iter_mut().zip(self.by_clock(snapshots, StoredSnapshot::claimed_time, calendar))
        {
            *guarded = if claimed.is_empty() { *guarded } else { Some(KeepReason::Clock) };
        }
        // Both clocks may have gone back, so the snapshot that was committed last stays even if its time
        // is not the latest.
        let undated = snapshots.iter().enumerate().filter(|(_, snapshot)| !snapshot.is_dated());
        let by_time = undated.clone().next_back().map(|(at, _)| at);
        if let Some((at, _)) =
            undated.max_by_key(|(_, snapshot)| snapshot.commit).filter(|(at, _)| Some(*at) != by_time)
        {
            guarded[at] = Some(KeepReason::Clock);
        }
        let in_order = without_backdated(snapshots);
        if in_order.len() < snapshots.len() {
            let trusted = Vec::from_iter(in_order.iter().map(|at| snapshots[*at].clone()));
            let kept = in_order
                .iter()
                .zip(self.reasons(&trusted, calendar, true))
                .filter(|(_, reasons)| !reasons.is_empty());
            kept.for_each(|(at, _)| _ = guarded[*at].get_or_insert(KeepReason::Flood));
        }
        for (reasons, guarded) in reasons.iter_mut().zip(guarded).filter(|(reasons, _)| reasons.is_empty()) {
            reasons.extend(guarded);
        }
        if let Some(at) = snapshots.iter().rposition(|snapshot| !snapshot.summary.is_empty)
            && reasons[at].is_empty()
        {
            reasons[at].push(KeepReason::Emptied);
        }
        reasons
    }

    fn by_clock(
        &self,
        snapshots: &[StoredSnapshot],
        time: fn(&StoredSnapshot) -> u64,
        calendar: Calendar<'_>,
    ) -> Vec<Vec<KeepReason>> {
        let mut newest_first = Vec::from_iter(
            snapshots.iter().enumerate().map(|(at, snapshot)| (time(snapshot), snapshot.commit, at)),
        );
        newest_first.sort_unstable_by(|a, b| b.cmp(a));
        let mut reasons = vec![Vec::new(); snapshots.len()];
        let limit = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
        newest_first.iter().take(limit(self.last)).for_each(|(.., at)| reasons[*at].push(KeepReason::Last));
        for (rule, count) in self.calendar_rules() {
            let buckets = newest_first
                .chunk_by(|a, b| bucket(rule, a.0, calendar.zone) == bucket(rule, b.0, calendar.zone));
            buckets.take(limit(count)).for_each(|in_bucket| reasons[in_bucket[0].2].push(rule));
        }
        if let Some(period) = self.within.filter(|period| !period.is_zero()) {
            // A time that has not come yet does not move the period on.
            let newest = newest_first.iter().find(|(time, ..)| *time <= calendar.now);
            let start =
                newest.map(|(time, ..)| period.before(*time, calendar.zone)).filter(|start| *start > 0);
            let within = newest_first.iter().take_while(|(time, ..)| Some(*time) > start);
            within.for_each(|(.., at)| reasons[*at].push(KeepReason::Within));
        }
        reasons
    }

    /// The snapshots that the rules drop only because append keys made later ones out of turn.
    fn pushed_out(
        &self,
        snapshots: &[StoredSnapshot],
        reasons: &[Vec<KeepReason>],
        zone: &TimeZone,
    ) -> Vec<usize> {
        let mut found = Vec::new();
        for (at, snapshot) in snapshots.iter().enumerate() {
            if reasons[at].is_empty() && count_in_turn(snapshot, &snapshots[at + 1..], self.last) < self.last
            {
                found.push(at);
            }
            for (rule, _) in self.calendar_rules().into_iter().filter(|(rule, _)| reasons[at].contains(rule))
            {
                let own = bucket(rule, snapshot.time(), zone);
                let earlier = snapshots[..at]
                    .iter()
                    .rev()
                    .take_while(|earlier| bucket(rule, earlier.time(), zone) == own);
                let start = at - earlier.count();
                found.extend(displaced_in_bucket(&snapshots[start..=at]).iter().map(|inner| start + inner));
            }
        }
        found
    }
}

/// The positions of the snapshots whose times can be trusted.
///
/// A copy from another vault brings its own time. So a stolen append key could make up one copy for the last second of
/// each past day, and push the real snapshots out. An append key's copy is trusted only if it came in the order of its
/// time, and either within a day of that time or in the set's first run of copies.
fn without_backdated(snapshots: &[StoredSnapshot]) -> Vec<usize> {
    let Some(first) = snapshots.iter().min_by_key(|snapshot| snapshot.commit) else { return Vec::new() };
    let mut first_later_commit = u64::MAX;
    let mut kept = Vec::new();
    for (at, snapshot) in snapshots.iter().enumerate().rev() {
        let is_first_run = snapshot.key == first.key
            && snapshot.cluster_time <= first.cluster_time.saturating_add(INTERVAL_SECONDS_MAX);
        let is_prompt = snapshot.cluster_time <= snapshot.time().saturating_add(INTERVAL_SECONDS_MAX);
        let is_in_turn = snapshot.commit < first_later_commit && (is_first_run || is_prompt);
        if snapshot.by_owner || snapshot.summary.original.is_none() || is_in_turn {
            kept.push(at);
        }
        first_later_commit = first_later_commit.min(snapshot.commit);
    }
    kept.reverse();
    kept
}

/// Half the interval at which the set was backed up when `snapshot` was made. The snapshot recorded that itself, so a
/// later theft of its key cannot change it. A set's first snapshot goes by the time until the next.
fn spacing_seconds(snapshot: &StoredSnapshot, later: &[StoredSnapshot]) -> u64 {
    let interval = match (snapshot.summary.interval, later.first()) {
        (0, Some(next)) => next.time().saturating_sub(snapshot.time()),
        (interval, _) => interval,
    };
    if interval < INTERVAL_SECONDS_MIN { 0 } else { interval.min(INTERVAL_SECONDS_MAX) / 2 }
}

/// How many of `later`, up to `enough`, count against `snapshot`. An owner's always does. One by the snapshot's own
/// append key does only after half an interval, and another append key's after half a day.
fn count_in_turn(snapshot: &StoredSnapshot, later: &[StoredSnapshot], enough: u64) -> u64 {
    let mut count = 0;
    let mut counted_time = snapshot.time();
    for next in later {
        if count >= enough {
            break;
        }
        let wait_seconds = if next.by_owner {
            0
        } else if next.key == snapshot.key {
            spacing_seconds(snapshot, later)
        } else {
            INTERVAL_SECONDS_MAX / 2
        };
        if next.time() >= counted_time.saturating_add(wait_seconds) {
            count += 1;
            counted_time = next.time();
        }
    }
    count
}

/// A rule keeps only the last of `snapshots`, which are those of one hour, day, week, month or year. This finds the
/// ones that append keys may have pushed out: the last of each key, and each that a flood came right after. The start
/// of that flood stays too, or the next forgetting would not see it.
fn displaced_in_bucket(snapshots: &[StoredSnapshot]) -> Vec<usize> {
    let after_owner = snapshots.iter().rposition(|snapshot| snapshot.by_owner).unwrap_or(0);
    let mut keys = std::collections::BTreeSet::new();
    let mut displaced = Vec::new();
    for at in (after_owner..snapshots.len()).rev() {
        let snapshot = &snapshots[at];
        let is_flood = |flood: &[StoredSnapshot]| {
            flood[FLOOD_SNAPSHOTS - 1].time() - flood[0].time() < spacing_seconds(snapshot, flood)
        };
        let is_last_of_key = keys.insert(&snapshot.key);
        if snapshots.get(at + 1..=at + FLOOD_SNAPSHOTS).is_some_and(is_flood) {
            displaced.extend(at..=at + FLOOD_SNAPSHOTS);
        } else if is_last_of_key {
            displaced.push(at);
        }
    }
    displaced
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::snapshot::Summary;

    const DAY: u64 = 86_400;

    /// Each is a key, where `o` is an owner's, and a time.
    fn set(taken: impl IntoIterator<Item = (char, u64)>) -> Vec<StoredSnapshot> {
        let mut before = None;
        let snapshot = |(commit, (key, time)): (u64, (char, u64))| StoredSnapshot {
            commit,
            key: key.into(),
            by_owner: key == 'o',
            device_time: time,
            cluster_time: time,
            summary: Summary {
                interval: before.replace(time).map_or(0, |before| time - before),
                ..Summary::default()
            },
        };
        (1..).zip(taken).map(snapshot).collect()
    }

    fn nights(key: char, count: u64) -> impl Iterator<Item = (char, u64)> {
        (1..=count).map(move |night| (key, night * DAY + 7200 + night * 371 % 900))
    }

    /// The commits that are left after forgetting three times over, as a nightly job would.
    fn kept(snapshots: &[StoredSnapshot], policy: Policy) -> Vec<u64> {
        let mut left = snapshots.to_vec();
        for _ in 0..3 {
            let reasons = policy.reasons(&left, Calendar { zone: &TimeZone::UTC, now: 100 * DAY }, true);
            let mut reasons = reasons.iter();
            left.retain(|_| !reasons.next().unwrap().is_empty());
        }
        left.iter().map(|snapshot| snapshot.commit).collect()
    }

    #[test]
    fn an_append_key_on_its_schedule_gets_exactly_the_rules() {
        for key in ['o', 'a'] {
            let snapshots = set(nights(key, 30));
            assert_eq!(kept(&snapshots, Policy { last: 3, ..Policy::default() }), [28, 29, 30]);
            // The 31st of January 1970 was a Saturday.
            assert_eq!(
                kept(&snapshots, Policy { daily: 2, weekly: 3, ..Policy::default() }),
                [17, 24, 29, 30]
            );
        }
    }

    #[test]
    fn a_flood_takes_the_place_of_one_snapshot_at_most() {
        for (good, flooder) in [('a', 'a'), ('a', 'b'), ('o', 'a')] {
            for start in [10 * DAY + 8200, 10 * DAY + 80_000, 40 * DAY] {
                let snapshots = set(nights(good, 10).chain((0..200).map(|step| (flooder, start + step))));
                for policy in
                    [Policy { last: 4, ..Policy::default() }, Policy { daily: 4, ..Policy::default() }]
                {
                    let kept = kept(&snapshots, policy.clone());
                    assert!(
                        [8, 9, 10].iter().all(|good| kept.contains(good)),
                        "{good} {flooder} {start} {policy:?} {kept:?}"
                    );
                    assert!(kept.len() <= 9, "{kept:?}");
                }
            }
        }
    }

    #[test]
    fn a_sets_first_snapshot_outlasts_a_flood_too() {
        let snapshots = set(nights('a', 1).chain((0..20).map(|step| ('a', DAY + 9000 + step))));
        for policy in [Policy { last: 3, ..Policy::default() }, Policy { daily: 7, ..Policy::default() }] {
            assert!(kept(&snapshots, policy).contains(&1));
        }
    }

    #[test]
    fn a_wrong_clock_only_keeps_more() {
        let mut snapshots = set(nights('a', 10));
        (0..3).for_each(|at| snapshots[at].device_time = (50 + at as u64) * DAY);
        assert_eq!(kept(&snapshots, Policy { daily: 3, ..Policy::default() }), [1, 2, 3, 8, 9, 10]);
        assert_eq!(
            kept(&snapshots, Policy { within: "36h".parse().ok(), ..Policy::default() }),
            [2, 3, 9, 10]
        );
    }

    #[test]
    fn the_last_snapshot_with_content_outlasts_empty_ones() {
        let mut snapshots = set(nights('o', 6));
        snapshots[3..].iter_mut().for_each(|snapshot| snapshot.summary.is_empty = true);
        assert_eq!(kept(&snapshots, Policy { last: 1, ..Policy::default() }), [3, 6]);
    }
}
