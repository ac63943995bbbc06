//! When commits were made, for retention. Where clocks disagree the later time counts, which keeps more.

use std::collections::BTreeMap;

/// The nodes of one cluster may differ by this much.
const SKEW_SECONDS_MAX: u64 = 60;

/// What the clocks said of each commit.
#[derive(Default)]
pub(crate) struct CommitTimes {
    /// From before the checkpoint, which has settled them.
    kept: BTreeMap<u64, u64>,
    /// From the checkpoint on: the device's time, and the cluster's.
    heads: BTreeMap<u64, (u64, u64)>,
}

impl CommitTimes {
    pub(super) fn enter_kept(&mut self, commit: u64, time: u64) {
        self.kept.insert(commit, time);
    }

    pub(super) fn enter_head(&mut self, commit: u64, device_time: u64, cluster_time: u64) {
        self.heads.insert(commit, (device_time, cluster_time));
    }

    /// The latest time at which each commit may have been made. One that both clocks put before an
    /// earlier commit gets the time of the next that is in order, or `now`.
    pub(crate) fn latest(&self, now: u64) -> BTreeMap<u64, u64> {
        let mut times = self.kept.clone();
        let mut out_of_order = Vec::new();
        let mut cluster_latest = 0;
        for (&commit, &(device_time, cluster_time)) in &self.heads {
            let time = device_time.max(cluster_time);
            if time.saturating_add(SKEW_SECONDS_MAX) < cluster_latest {
                out_of_order.push(commit);
                continue;
            }
            times.extend(out_of_order.drain(..).chain([commit]).map(|commit| (commit, time)));
            // A time that has not come yet shows nothing about the commits after it.
            if cluster_time <= now.saturating_add(SKEW_SECONDS_MAX) {
                cluster_latest = cluster_latest.max(cluster_time);
            }
        }
        times.extend(out_of_order.into_iter().map(|commit| (commit, now)));
        times
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn latest(clocks: &[(u64, u64)], now: u64) -> Vec<u64> {
        let mut times = CommitTimes::default();
        (1..).zip(clocks).for_each(|(commit, (device, cluster))| times.enter_head(commit, *device, *cluster));
        times.latest(now).into_values().collect()
    }

    #[test]
    fn the_later_of_the_two_clocks_counts() {
        assert_eq!(latest(&[(0, 1000), (2500, 2000), (3000, 10)], 5000), [1000, 2500, 3000]);
    }

    #[test]
    fn a_commit_that_both_clocks_put_before_an_earlier_one_gets_the_next_sound_time() {
        assert_eq!(
            latest(&[(1000, 1000), (5, 5), (9, 9), (3000, 3000), (7, 7)], 5000),
            [1000, 3000, 3000, 3000, 5000]
        );
    }

    #[test]
    fn a_time_in_the_future_does_not_make_later_commits_young() {
        assert_eq!(
            latest(&[(9000, 1000), (2000, 2000), (9000, 9000), (3000, 3000)], 5000),
            [9000, 2000, 9000, 3000]
        );
    }
}
