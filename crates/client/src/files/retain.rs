//! Which of a name's versions a prune keeps: those that its rules ask for, and the last good one.

use std::collections::BTreeMap;

use surety_flexlist::Root;

use crate::error::Result;
use crate::files::emptied::{is_content, last_with_content};
use crate::files::prune::{Held, HoldReason, PruneOptions};
use crate::index::op::{Action, Version, is_hidden, is_past, is_under};
use crate::index::reader::Index;

/// Says whether a file can be restored.
pub(super) type IsWhole<'a> = &'a mut dyn FnMut(&Root) -> Result<bool>;

/// The user's rules, and the clock that they go by.
#[derive(Clone, Copy)]
pub(super) struct Rules<'a> {
    pub options: &'a PruneOptions,
    /// By the earlier of this device's clock and the node's.
    pub now: u64,
    /// The latest time at which each commit may have been made.
    pub times: &'a BTreeMap<u64, u64>,
}

impl Rules<'_> {
    /// How many of a name's versions, newest first, they keep.
    fn kept(&self, versions: &[Version]) -> usize {
        let by_commit = versions.chunk_by(|a, b| a.commit == b.commit);
        let last = usize::try_from(self.options.keep_last.unwrap_or(1)).unwrap_or(usize::MAX);
        let mut kept: usize = by_commit.take(last).map(<[Version]>::len).sum();
        if let Some(window) = self.options.keep_within {
            for (at, successor) in versions.iter().enumerate().take(versions.len().saturating_sub(1)) {
                let replaced = self.times.get(&successor.commit);
                if replaced.is_none_or(|time| time.saturating_add(window.as_secs()) >= self.now) {
                    kept = kept.max(at + 2);
                }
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
    /// What has been kept against the rules.
    pub held: Vec<Held>,
}

impl<'a> Retention<'a> {
    pub(super) fn new(index: &'a Index, rules: Rules<'a>) -> Self {
        Self { index, rules, emptied: Vec::new(), held: Vec::new() }
    }

    /// How many of a name's versions, newest first, are kept. It never leaves a gap, in which a read
    /// of an old commit would find the wrong version.
    pub(super) fn kept(&mut self, name: &[u8], versions: &[Version], is_whole: IsWhole<'_>) -> Result<usize> {
        let (options, Some(newest)) = (self.rules.options, versions.first()) else { return Ok(0) };
        if is_hidden(name) {
            return Ok(usize::from(newest.entry.is_some()));
        }
        let is_in_scope = is_under(name, &options.name);
        if options.is_guarded() && (is_in_scope || is_under(&options.name, name)) {
            self.look_for_emptying(name, versions)?;
        }
        if !is_in_scope {
            return Ok(versions.len());
        }
        let kept = self.rules.kept(versions);
        if !options.is_guarded() || kept == versions.len() || self.is_removed_on_purpose(newest)? {
            return Ok(kept);
        }
        let kept = self.hold_emptied(name, versions, kept);
        self.hold_last_whole(name, versions, kept, is_whole)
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

    fn hold_emptied(&mut self, name: &[u8], versions: &[Version], mut kept: usize) -> usize {
        for emptied in self.emptied.iter_mut().filter(|emptied| is_under(name, &emptied.name)) {
            let current = versions.iter().position(|version| version.commit <= emptied.commit);
            if let Some(at) = current.filter(|at| *at >= kept && versions[*at].entry.is_some()) {
                kept = at + 1;
                if !std::mem::replace(&mut emptied.is_reported, true) {
                    let name = emptied.name.clone();
                    let commit = emptied.commit;
                    self.held.push(Held { name, commit, reason: HoldReason::Emptied });
                }
            }
        }
        kept
    }

    /// If no version that stays is whole, keeps on to one that is; and if none is, keeps all, since
    /// an audit may yet mend any of them.
    fn hold_last_whole(
        &mut self,
        name: &[u8],
        versions: &[Version],
        kept: usize,
        is_whole: IsWhole<'_>,
    ) -> Result<usize> {
        let file = |(at, version): (usize, &Version)| {
            Some((at, version.entry.as_ref()?.root().filter(|root| root.bytes() > 0)?))
        };
        let files = Vec::from_iter(versions.iter().enumerate().filter_map(file));
        let (staying, going) = files.split_at(files.partition_point(|(at, _)| *at < kept));
        let is_other = |(_, root): &&(usize, Root)| staying.iter().all(|(_, stays)| stays != root);
        let Some(&(mut last, _)) = going.iter().rfind(is_other).filter(|_| !staying.is_empty()) else {
            return Ok(kept);
        };
        for (at, root) in &files {
            if is_whole(root)? {
                last = *at;
                break;
            }
        }
        if last >= kept {
            self.held.push(Held {
                name: name.to_vec(),
                commit: versions[last].commit,
                reason: HoldReason::Damaged,
            });
        }
        Ok(kept.max(last + 1))
    }
}

/// Shows `visit` each name of `rows`, which come as from [`Index::versions`], with all its versions.
pub(super) fn for_each_name(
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

    /// `history` is newest first: `v` for a version, `-` for a removal. Commit n was made at the time 100·n.
    fn kept(history: &str, keep_last: Option<u64>, keep_within: Option<u64>) -> usize {
        let commits = (1..=history.len() as u64).rev();
        let version = |(commit, sign)| Version {
            commit,
            position: 0,
            entry: (sign == 'v').then(|| Entry::new(Content::Folder)),
        };
        let options = PruneOptions {
            keep_last,
            keep_within: keep_within.map(Duration::from_secs),
            ..Default::default()
        };
        let times = (1..=4).map(|commit| (commit, 100 * commit)).collect();
        Rules { options: &options, now: 1000, times: &times }
            .kept(&Vec::from_iter(commits.zip(history.chars()).map(version)))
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
