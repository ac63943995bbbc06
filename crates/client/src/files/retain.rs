//! Which of a name's versions a prune keeps: those that its rules ask for, those that snapshots hold,
//! those that are locked, and the last good one.

use std::collections::BTreeMap;

use surety_flexlist::Root;

use crate::error::Result;
use crate::files::emptied::{is_content, last_with_content};
use crate::files::fate::{Fate, fates};
use crate::files::mark_reader::MarkReader;
use crate::files::prune::{Held, HoldReason, PruneOptions};
use crate::index::op::{Action, Origin, Version, is_hidden, is_past, is_under};
use crate::index::reader::Index;
use crate::index::snapshot::Pins;

/// Says whether a file can be restored.
pub(super) type IsWhole<'a> = &'a mut dyn FnMut(&Root) -> Result<bool>;

/// The user's rules, and the clock that they go by.
#[derive(Clone, Copy)]
pub(crate) struct Rules<'a> {
    pub options: &'a PruneOptions,
    /// By the earlier of this device's clock and the node's.
    pub now: u64,
    /// The latest time at which each commit may have been made.
    pub times: &'a BTreeMap<u64, u64>,
    pub pins: &'a Pins,
    /// Whether discarded versions go. They stay in a checkpoint that is made for another reason.
    pub drops_discarded: bool,
}

impl Rules<'_> {
    /// For each of a name's versions, newest first, whether the rules or a snapshot keep it.
    fn keep(&self, name: &[u8], versions: &[Version]) -> Vec<bool> {
        let newest = self.count_kept(versions);
        let has_rules = self.options.has_rules();
        let stays =
            |(at, version): (usize, &Version)| at < newest || (!has_rules && version.origin.needs_a_rule());
        let mut keep = Vec::from_iter(versions.iter().enumerate().map(stays));
        self.keep_pinned(name, versions, &mut keep);
        keep
    }

    /// Also keeps each version that was the newest when a snapshot was made of its name.
    fn keep_pinned(&self, name: &[u8], versions: &[Version], keep: &mut [bool]) {
        for commits in self.pins.over(name) {
            let mut replaced = u64::MAX;
            for (version, keep) in versions.iter().zip(&mut *keep) {
                let first = commits.partition_point(|commit| *commit < version.commit);
                *keep |= commits.get(first).is_some_and(|commit| *commit < replaced);
                replaced = version.commit;
            }
        }
    }

    /// Whether there is a rule by which a version may go.
    pub(super) fn may_drop_versions(&self) -> bool {
        self.options.has_rules() && !self.options.keeps_all()
    }

    /// Whether `keep_within` reaches back to a commit. One of unknown age is within it.
    pub(super) fn is_recent(&self, commit: u64) -> bool {
        self.options.keep_within.is_some_and(|window| {
            self.times.get(&commit).is_none_or(|time| time.saturating_add(window.as_secs()) >= self.now)
        })
    }

    /// How many of a name's newest versions `keep_last` and `keep_within` keep.
    fn count_kept(&self, versions: &[Version]) -> usize {
        let by_commit = versions.chunk_by(|a, b| a.commit == b.commit);
        let last = usize::try_from(self.options.keep_last.unwrap_or(1)).unwrap_or(usize::MAX);
        let mut kept: usize = by_commit.take(last).map(<[Version]>::len).sum();
        for (at, successor) in versions.iter().enumerate().take(versions.len().saturating_sub(1)) {
            if self.is_recent(successor.commit) {
                kept = kept.max(at + 2);
            }
        }
        // A removal with nothing before it says nothing.
        versions[..kept].iter().rposition(|version| version.entry.is_some()).map_or(0, |oldest| oldest + 1)
    }
}

/// A name that a put has emptied. All at and under it stays as it was after `commit`.
struct Emptied {
    name: Vec<u8>,
    commit: u64,
    is_reported: bool,
}

/// One pass over the vault's names, in order.
pub(super) struct Retention<'a> {
    index: &'a Index,
    rules: Rules<'a>,
    emptied: Vec<Emptied>,
    marks: MarkReader<'a>,
    /// What has been kept against the rules.
    pub held: Vec<Held>,
}

impl<'a> Retention<'a> {
    pub(super) fn new(index: &'a Index, rules: Rules<'a>) -> Self {
        Self { index, rules, emptied: Vec::new(), marks: MarkReader::new(index), held: Vec::new() }
    }

    /// For each of a name's versions, newest first, whether it is kept.
    pub(super) fn kept(
        &mut self,
        name: &[u8],
        versions: &[Version],
        is_whole: IsWhole<'_>,
    ) -> Result<Vec<bool>> {
        let Some(newest) = versions.first() else { return Ok(Vec::new()) };
        if is_hidden(name) {
            let stays = newest.entry.is_some() && !self.marks.is_orphan(name)?;
            return Ok((0..versions.len()).map(|at| at == 0 && stays).collect());
        }
        let marks =
            if versions.len() > 1 || newest.entry.is_none() { self.marks.of(name)? } else { BTreeMap::new() };
        let fates = fates(self.rules, name, versions, &marks);
        if marks.is_empty() && fates.iter().all(|fate| *fate == Fate::ByRules) {
            return self.kept_by_rules(name, versions, is_whole);
        }
        let seen = versions.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::ByRules);
        let seen = Vec::from_iter(seen.map(|(version, _)| version.clone()));
        let mut by_rules = self.kept_by_rules(name, &seen, is_whole)?.into_iter();
        let mut keep = Vec::new();
        for (version, fate) in versions.iter().zip(fates) {
            let stays = match fate {
                Fate::ByRules => by_rules.next().unwrap_or(true),
                Fate::Stays => true,
                Fate::Goes => false,
                Fate::Like(newer) => keep[newer],
            };
            let marks = version.origin.version_of(version.commit).and_then(|number| marks.get(&number));
            let now_millis = self.rules.now.saturating_mul(1000);
            keep.push(stays || marks.is_some_and(|marks| marks.is_locked(now_millis)));
        }
        self.rules.keep_pinned(name, versions, &mut keep);
        if self.rules.may_drop_versions() && is_under(name, &self.rules.options.name) {
            // Removals with no file before them say nothing, so they go.
            let oldest = versions
                .iter()
                .zip(&keep)
                .rposition(|(version, is_kept)| *is_kept && version.entry.is_some());
            keep[oldest.map_or(0, |at| at + 1)..].fill(false);
        }
        Ok(keep)
    }

    fn kept_by_rules(
        &mut self,
        name: &[u8],
        versions: &[Version],
        is_whole: IsWhole<'_>,
    ) -> Result<Vec<bool>> {
        let Some(newest) = versions.first() else { return Ok(Vec::new()) };
        let options = self.rules.options;
        let is_in_scope = is_under(name, &options.name);
        if options.is_guarded() && (is_in_scope || is_under(&options.name, name)) {
            self.look_for_emptying(name, versions)?;
        }
        if !is_in_scope {
            return Ok(vec![true; versions.len()]);
        }
        let mut keep = self.rules.keep(name, versions);
        if options.is_guarded() && keep.contains(&false) && !self.is_removed_on_purpose(newest)? {
            self.hold_emptied(name, versions, &mut keep);
            self.hold_last_whole(name, versions, &mut keep, is_whole)?;
        }
        Ok(keep)
    }

    fn is_removed_on_purpose(&self, newest: &Version) -> Result<bool> {
        Ok(newest.entry.is_none()
            && self.index.logged(newest.commit)?.is_some_and(|commit| commit.action == Action::Remove))
    }

    fn look_for_emptying(&mut self, name: &[u8], versions: &[Version]) -> Result<()> {
        self.emptied.retain(|emptied| !is_past(name, &emptied.name));
        // A name that went with an emptied folder may have been emptied before that.
        let above = self.emptied.iter().filter(|emptied| is_under(name, &emptied.name));
        let at = match versions[0].entry {
            Some(_) => Some(self.index.tip()),
            None => above.map(|emptied| emptied.commit).min(),
        };
        let Some(at) = at else { return Ok(()) };
        let entry =
            versions.iter().find(|version| version.commit <= at).and_then(|version| version.entry.as_ref());
        if entry.is_some_and(|entry| !is_content(entry))
            && let Some(commit) = last_with_content(self.index, name, at)?
        {
            self.emptied.push(Emptied { name: name.to_vec(), commit, is_reported: false });
        }
        Ok(())
    }

    fn hold_emptied(&mut self, name: &[u8], versions: &[Version], keep: &mut [bool]) {
        for emptied in self.emptied.iter_mut().filter(|emptied| is_under(name, &emptied.name)) {
            let current = versions.iter().position(|version| version.commit <= emptied.commit);
            if let Some(at) = current.filter(|at| !keep[*at] && versions[*at].entry.is_some()) {
                hold(versions, keep, at);
                if !std::mem::replace(&mut emptied.is_reported, true) {
                    let name = emptied.name.clone();
                    let commit = emptied.commit;
                    self.held.push(Held { name, commit, reason: HoldReason::Emptied });
                }
            }
        }
    }

    /// If the newer versions that stay are damaged, keeps the older ones too, back to the first that is whole.
    /// If none is whole it keeps them all, since an audit may yet mend any of them.
    fn hold_last_whole(
        &mut self,
        name: &[u8],
        versions: &[Version],
        keep: &mut [bool],
        is_whole: IsWhole<'_>,
    ) -> Result<()> {
        let file = |(at, version): (usize, &Version)| {
            Some((at, version.entry.as_ref()?.root().filter(|root| root.bytes() > 0)?))
        };
        let files = versions.iter().enumerate().filter_map(file);
        let (staying, mut going): (Vec<_>, Vec<_>) = files.partition(|(at, _)| keep[*at]);
        going.retain(|(_, root)| staying.iter().all(|(_, stays)| stays != root));
        if staying.is_empty() || going.is_empty() {
            return Ok(());
        }
        // An older snapshot's version does not stand in for a newer one that goes.
        let oldest_going = going[going.len() - 1].0;
        let mut last = oldest_going;
        for (at, root) in
            versions.iter().enumerate().filter_map(file).take_while(|(at, _)| *at <= oldest_going)
        {
            if is_whole(&root)? {
                last = at;
                break;
            }
        }
        let held = Vec::from_iter(going.iter().map(|(at, _)| *at).filter(|at| *at <= last));
        // If the newest version goes, nothing that is damaged takes the place of these.
        if let Some(&oldest) = held.last().filter(|_| staying[0].0 < last) {
            held.iter().for_each(|at| hold(versions, keep, *at));
            self.held.push(Held {
                name: name.to_vec(),
                commit: versions[oldest].commit,
                reason: HoldReason::Damaged,
            });
        }
        Ok(())
    }
}

/// Keeps the version `at`, and the newer ones that puts made.
fn hold(versions: &[Version], keep: &mut [bool], at: usize) {
    keep[at] = true;
    versions[..at].iter().zip(keep).for_each(|(version, keep)| *keep |= version.origin.needs_a_rule());
}

/// What a checkpoint has of a name's versions, newest first. A read at any commit then finds the version
/// that stood, or none.
pub(super) fn thin(versions: Vec<Version>, keep: &[bool]) -> Vec<Version> {
    let mut thinned: Vec<Version> = Vec::new();
    for (version, is_kept) in versions.into_iter().zip(keep).rev() {
        let older = thinned.last();
        let stands_alone =
            version.entry.is_some() || matches!(version.origin, Origin::Marker | Origin::OwnersMarker);
        if *is_kept && (stands_alone || older.is_some()) {
            thinned.push(version);
        } else if older.is_some_and(|older| older.entry.is_some()) {
            let origin = if version.entry.is_some() { Origin::Gap } else { version.origin };
            thinned.push(Version { entry: None, origin, ..version });
        }
    }
    thinned.reverse();
    thinned
}

/// Shows `visit` each name of `rows`, which come as from [`Index::versions`], with all its versions.
pub(crate) fn for_each_name(
    rows: impl Iterator<Item = Result<(Vec<u8>, Version)>>,
    mut visit: impl FnMut(&[u8], Vec<Version>) -> Result<()>,
) -> Result<()> {
    let mut name = Vec::new();
    let mut versions = Vec::new();
    for row in rows {
        let (next, version) = row?;
        if next != name {
            visit(&std::mem::replace(&mut name, next), std::mem::take(&mut versions))?;
        }
        versions.push(version);
    }
    visit(&name, versions)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::index::op::{Content, Entry};
    use crate::index::snapshot::{StoredSnapshot, Summary};

    /// `history` is newest first: `v` for a version, `b` for a backup's, `-` for a removal.
    fn versions(history: &str) -> Vec<Version> {
        let version = |(commit, sign)| Version {
            commit,
            position: 0,
            entry: (sign != '-').then(|| Entry::new(Content::Folder)),
            origin: if sign == 'v' { Origin::Put } else { Origin::Backup },
        };
        (1..=history.len() as u64).rev().zip(history.chars()).map(version).collect()
    }

    /// Commit n was made at the time 100·n.
    fn kept(history: &str, keep_last: Option<u64>, keep_within: Option<u64>) -> usize {
        let options = PruneOptions {
            keep_last,
            keep_within: keep_within.map(Duration::from_secs),
            ..Default::default()
        };
        let times = (1..=4).map(|commit| (commit, 100 * commit)).collect();
        Rules { options: &options, now: 1000, times: &times, pins: &Pins::default(), drops_discarded: true }
            .count_kept(&versions(history))
    }

    #[test]
    fn every_snapshot_reads_the_same_after_thinning_and_no_commit_reads_another_version() {
        let read = |versions: &[Version], at| {
            versions
                .iter()
                .find(|version| version.commit <= at)
                .filter(|found| found.entry.is_some())
                .map(|found| found.commit)
        };
        for (number, pinned) in
            (0..3u32.pow(5)).flat_map(|number| (0..32).map(move |pinned| (number, pinned)))
        {
            let history = String::from_iter(
                (0..5).map(|place| ['v', 'b', '-'][(number / 3u32.pow(place) % 3) as usize]),
            );
            let is_pinned = |commit: &u64| pinned >> (commit - 1) & 1 == 1;
            let summary = Summary { set: b"s".to_vec().into(), ..Summary::default() };
            let snapshot =
                |commit| StoredSnapshot { commit, summary: summary.clone(), ..StoredSnapshot::default() };
            let pins = Pins::of(&Vec::from_iter((1..=5).filter(is_pinned).map(snapshot)));
            let rules = Rules {
                options: &PruneOptions::default(),
                now: 0,
                times: &BTreeMap::new(),
                pins: &pins,
                drops_discarded: true,
            };
            let before = versions(&history);
            let after = thin(before.clone(), &rules.keep(b"s/a", &before));
            for (commit, sign) in (1..=5).rev().zip(history.chars()) {
                let stays = commit == 5 || is_pinned(&commit) || sign == 'v';
                assert_eq!(
                    read(&after, commit),
                    read(&before, commit).filter(|_| stays),
                    "{history} {pinned:b} {commit}"
                );
            }
        }
    }

    #[test]
    fn a_removal_counts_as_a_version_and_is_not_kept_alone() {
        assert_eq!(
            [kept("vvv", Some(2), None), kept("-vv", Some(2), None), kept("-vv", Some(1), None)],
            [2, 2, 0]
        );
        assert_eq!(kept("v-v", Some(2), None), 1);
    }

    #[test]
    fn a_version_stays_while_its_successor_is_in_the_window_or_of_unknown_age() {
        assert_eq!([599, 600, 700, 800].map(|window| kept("vvvv", None, Some(window))), [1, 2, 3, 4]);
        assert_eq!(kept("vvvvv", None, Some(1)), 2);
        assert_eq!(kept("vvvv", Some(3), Some(600)), 3);
    }
}
