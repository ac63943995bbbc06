//! Writing a checkpoint's names and pages, and marking the chunks that they need.

use std::collections::{BTreeMap, BTreeSet};

use surety_disk::Writer;
use surety_sketch::ScopeId;

use crate::error::Result;
use crate::files::adopt::Adoption;
use crate::files::image::flush::{Flush, Flushed};
use crate::files::prune::{Dropped, PruneReport};
use crate::files::retain::{Retention, Rules, for_each_name, thin};
use crate::files::survivors::Survivors;
use crate::index::op::{Commit, Content, Entry, IndexOp, Version, is_hidden, is_under};
use crate::index::reader::{Found, Health, Index, Survey};
use crate::index::record::Record;
use crate::index::snapshot::StoredSnapshot;
use crate::index::spool::Spool;
use crate::keys::scopes::Scopes;
use crate::platform::check_cancelled;
use crate::platform::tables::{self, CHUNKS};
use crate::session::Session;

/// The versions that get other roots for the same bytes in a checkpoint.
#[derive(Clone, Copy, Default)]
pub(super) enum NewRoots<'a> {
    #[default]
    None,
    Flushed(&'a Flushed),
    Adopted(&'a Adoption),
}

pub(super) struct Selection<'a, 'b> {
    index: &'a Index,
    rules: Rules<'a>,
    marks: &'a mut Writer<'b>,
    body: &'a mut Spool<IndexOp>,
    /// The scopes as the checkpoint will list them.
    scopes: Scopes,
    /// The scope of the version that was written last.
    entered: ScopeId,
    /// Each scope needs all of its pages, so each has a survey of its own.
    surveys: BTreeMap<ScopeId, Survey<'a>>,
    new_roots: NewRoots<'a>,
    /// The versions that have got their flushed roots, and their entries now.
    replaced: Vec<(&'a Found, Entry)>,
    /// The commits of the versions that are kept.
    commits: BTreeSet<u64>,
    report: PruneReport,
}

impl<'a, 'b> Selection<'a, 'b> {
    pub(super) fn new(
        index: &'a Index,
        rules: Rules<'a>,
        marks: &'a mut Writer<'b>,
        body: &'a mut Spool<IndexOp>,
        new_roots: NewRoots<'a>,
    ) -> Self {
        let adopted =
            if let NewRoots::Adopted(adoption) = new_roots { Some(adoption.scope.clone()) } else { None };
        let report = PruneReport { commit: index.tip(), ..PruneReport::default() };
        Self {
            index,
            rules,
            marks,
            body,
            scopes: index.scopes.with(adopted),
            entered: ScopeId::NONE,
            surveys: BTreeMap::new(),
            new_roots,
            replaced: Vec::new(),
            commits: BTreeSet::new(),
            report,
        }
    }

    /// Fails unless the versions that it went through were exactly those of `record`.
    pub(super) fn run(
        mut self,
        session: &Session,
        record: &Record,
        snapshots: &[StoredSnapshot],
        survivors: &Survivors,
    ) -> Result<PruneReport> {
        let mut retention = Retention::new(self.index, self.rules);
        let mut proofs = Survey::new(self.index);
        let mut snapshots = snapshots.to_vec();
        for_each_name(record.versions(&session.indexer, self.index), |name, mut versions| {
            check_cancelled()?;
            let kept = retention
                .kept(name, &versions, &mut |root| survivors.is_proved(session, &mut proofs, root))?;
            if let NewRoots::Adopted(adoption) = self.new_roots {
                adoption.rewrite(session, name, &mut versions, &mut snapshots)?;
            }
            self.take(name, versions, &kept)
        })?;
        for row in self.index.thinned(b"") {
            // The note of a name that is long gone moves up to its folder, so that notes do not pile up.
            let (mut name, (from, before)) = row?;
            if self.index.versions(&name).next().is_none() && self.scopes.named(&name).is_none() {
                name.truncate(name.iter().rposition(|byte| *byte == b'/').unwrap_or(0));
            }
            self.body.push(&IndexOp::Thinned(name.into(), from, before))?;
        }
        for snapshot in snapshots {
            self.commits.insert(snapshot.commit);
            let mut snapshot = Box::new(snapshot);
            for (old, new) in &self.replaced {
                if old.commit <= snapshot.commit && is_under(&old.name, &snapshot.summary.set) {
                    snapshot.summary.tree.replace(&old.name, &old.entry, new);
                }
            }
            self.body.push(&IndexOp::KeptSnapshot(snapshot))?;
        }
        for commit in self.index.commits() {
            let commit = commit?;
            if self.commits.contains(&commit.number) || self.rules.options.keeps_all() {
                let time =
                    self.rules.times.get(&commit.number).map_or(commit.time, |time| commit.time.max(*time));
                self.body.push(&IndexOp::KeptCommit(Commit { time, ..commit }))?;
            }
        }
        Ok(PruneReport { held: retention.held, ..self.report })
    }

    fn take(&mut self, name: &[u8], mut versions: Vec<Version>, kept: &[bool]) -> Result<()> {
        if let Some(newest) = versions.first_mut() {
            self.take_flushed_root(name, newest)?;
        }
        if !is_hidden(name) {
            self.account(name, &versions, kept)?;
        }
        thin(versions, kept).into_iter().try_for_each(|version| self.keep(name, version))
    }

    /// Gives a flushed image its new root, unless a newer version has come since, or another prune has dropped what
    /// the flush stored.
    fn take_flushed_root(&mut self, name: &[u8], newest: &mut Version) -> Result<()> {
        let NewRoots::Flushed(flushed) = self.new_roots else { return Ok(()) };
        let Some(Flush { version: old, root, proved_in }) = flushed.get(name) else { return Ok(()) };
        if (newest.commit, newest.entry.as_ref()) == (old.commit, Some(&old.entry))
            && (proved_in.epoch, proved_in.checkpoint)
                == (self.index.chain.epoch, self.index.chain.checkpoint)
            && self.index.has_file(root, |_| Ok(true))?
        {
            let entry = Entry { content: Content::File(*root, None), ..old.entry.clone() };
            newest.entry = Some(entry.clone());
            self.replaced.push((old, entry));
            self.report.images_flushed += 1;
        }
        Ok(())
    }

    /// Counts a name's versions, and notes the commits at which it will no longer be known.
    fn account(&mut self, name: &[u8], versions: &[Version], kept: &[bool]) -> Result<()> {
        let has_entry = |at: &usize| versions[*at].entry.is_some();
        let dropped = (0..versions.len()).filter(has_entry).filter(|at| !kept[*at]);
        if let (Some(newest), Some(oldest)) = (dropped.clone().next(), dropped.clone().next_back()) {
            let before = versions[newest.saturating_sub(1)].commit;
            self.body.push(&IndexOp::Thinned(name.to_vec().into(), versions[oldest].commit, before))?;
        }
        self.report.versions_kept +=
            (0..versions.len()).filter(has_entry).filter(|at| kept[*at]).count() as u64;
        self.report.versions_dropped += dropped.clone().count() as u64;
        if self.rules.options.dry_run {
            self.report
                .dropped
                .extend(dropped.map(|at| Dropped { name: name.to_vec(), commit: versions[at].commit }));
        }
        Ok(())
    }

    fn keep(&mut self, name: &[u8], version: Version) -> Result<()> {
        self.commits.insert(version.commit);
        let root = version.entry.as_ref().and_then(|entry| entry.root()).unwrap_or_default();
        let mut mark =
            |hash: &_| Ok(self.marks.put(&tables::hashed(CHUNKS, hash), hash).map(|()| Health::Whole)?);
        let scope = self.scopes.of(name);
        if std::mem::replace(&mut self.entered, scope) != scope {
            self.body.push(&IndexOp::Enter(scope))?;
        }
        let survey = self.surveys.entry(scope).or_insert_with(|| Survey::new(self.index));
        survey.file(&root, &mut |page| self.body.push(&IndexOp::Page(page.clone())), &mut mark)?;
        self.body.push(&IndexOp::KeptVersion(name.to_vec().into(), version))
    }
}
