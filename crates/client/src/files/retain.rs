//! Which versions a prune keeps.

use std::collections::BTreeSet;

use surety_disk::Writer;

use super::prune::{PruneOptions, PruneReport};
use crate::device::Session;
use crate::error::Result;
use crate::ledger::index::{Health, Index, Survey};
use crate::ledger::keys::{self, CHUNKS};
use crate::ledger::op::{Op, Version, is_hidden, is_under};
use crate::ledger::spool::Spool;

/// A checkpoint's names and pages, and the marks of the chunks that they need.
pub(super) struct Selection<'a, 'b> {
    pub index: &'a Index,
    pub options: &'a PruneOptions,
    /// By the earlier of this device's clock and the node's.
    pub now: u64,
    pub survey: Survey<'a>,
    pub marks: &'a mut Writer<'b>,
    pub body: &'a mut Spool<Op>,
    pub commits: BTreeSet<u64>,
    pub report: &'a mut PruneReport,
}

impl Selection<'_, '_> {
    pub(super) fn run(mut self, session: &Session) -> Result<()> {
        let (mut name, mut versions) = (Vec::new(), Vec::new());
        for row in self.index.versions(b"") {
            session.check()?;
            let (next, version) = row?;
            if next != name {
                self.take(&std::mem::replace(&mut name, next), std::mem::take(&mut versions))?;
            }
            versions.push(version);
        }
        self.take(&name, versions)?;
        for row in self.index.thinned(b"") {
            // The note of a name that is long gone moves up to its folder, so that notes do not pile up.
            let (mut name, (from, before)) = row?;
            if self.index.versions(&name).next().is_none() {
                name.truncate(name.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
            }
            self.body.push(&Op::Thinned(name.into(), from, before))?;
        }
        for commit in self.index.commits() {
            let commit = commit?;
            if self.commits.contains(&commit.number) || self.options.keep_last == Some(u64::MAX) {
                self.body.push(&Op::KeptCommit(commit))?;
            }
        }
        Ok(())
    }

    /// How many of a name's versions, newest first, the policy keeps. It never leaves a gap.
    fn kept(&self, versions: &[Version]) -> Result<usize> {
        let by_commit = versions.chunk_by(|a, b| a.commit == b.commit);
        let last = usize::try_from(self.options.keep_last.unwrap_or(1)).unwrap_or(usize::MAX);
        let mut kept: usize = by_commit.take(last).map(<[Version]>::len).sum();
        if let Some(window) = self.options.keep_within {
            for (at, successor) in versions.iter().enumerate().take(versions.len().saturating_sub(1)) {
                let commit = self.index.logged(successor.commit)?;
                if commit.is_none_or(|commit| commit.time.saturating_add(window.as_secs()) >= self.now) {
                    kept = kept.max(at + 2);
                }
            }
        }
        // A removal with nothing before it says nothing.
        Ok(versions[..kept]
            .iter()
            .rposition(|version| version.entry.is_some())
            .map_or(0, |oldest| oldest + 1))
    }

    fn take(&mut self, name: &[u8], mut versions: Vec<Version>) -> Result<()> {
        if is_hidden(name) {
            versions.truncate(1);
            return versions
                .into_iter()
                .filter(|version| version.entry.is_some())
                .try_for_each(|version| self.keep(name, version));
        }
        let kept = if is_under(name, &self.options.name) { self.kept(&versions)? } else { versions.len() };
        let dropped = |at: &usize| versions[*at].entry.is_some();
        if let (Some(newest), Some(oldest)) = ((kept..versions.len()).find(dropped), versions.last()) {
            self.body.push(&Op::Thinned(
                name.to_vec().into(),
                oldest.commit,
                versions[newest.saturating_sub(1)].commit,
            ))?;
        }
        self.report.versions_dropped += (kept..versions.len()).filter(dropped).count() as u64;
        versions.truncate(kept);
        self.report.versions_kept += versions.iter().filter(|version| version.entry.is_some()).count() as u64;
        versions.into_iter().try_for_each(|version| self.keep(name, version))
    }

    fn keep(&mut self, name: &[u8], version: Version) -> Result<()> {
        self.commits.insert(version.commit);
        let root = version.entry.as_ref().and_then(|entry| entry.root()).unwrap_or_default();
        let mut mark =
            |hash: &_| Ok(self.marks.put(&keys::hashed(CHUNKS, hash), hash).map(|()| Health::Whole)?);
        self.survey.file(&root, &mut |page| self.body.push(&Op::Page(page.clone())), &mut mark)?;
        self.body.push(&Op::KeptVersion(name.to_vec().into(), version))
    }
}
