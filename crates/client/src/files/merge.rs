//! Walking the vault's names beside a listing's, and writing the ops that make the one into the other.

use serde_bytes::ByteBuf;
use surety_env::unix_seconds;
use surety_protocol::Role;

use crate::error::{ErrorKind, Result};
use crate::files::change::{Committed, Intent, Recording};
use crate::files::emptied::{EmptyNames, is_content};
use crate::files::shown;
use crate::index::op::{Entry, IndexOp};
use crate::index::reader::{Found, Index};
use crate::index::snapshot::{Coverage, Original, SKEW_SECONDS_MAX, StoredSnapshot, Summary, TreeDigest};
use crate::index::spool::Spool;
use crate::session::Session;

pub(super) struct Merge<'a> {
    index: &'a Index,
    intent: &'a Intent<'a>,
    current: Box<dyn Iterator<Item = Result<Found>> + 'a>,
    next: Option<Found>,
    pub body: Spool<IndexOp>,
    outcome: Committed,
    empty: EmptyNames,
    /// Of the scope as it will be, for a backup.
    tree: Option<TreeDigest>,
    unreadable: u64,
    /// `None` once it has grown too large.
    coverage: Option<Coverage>,
    /// This device's key.
    key: String,
    may_remove: bool,
    /// Whether the vault's names are known for sure. If not, none is taken as unchanged.
    is_known: bool,
}

impl<'a> Merge<'a> {
    pub(super) fn begin(
        session: &Session,
        index: &'a Index,
        intent: &'a Intent<'a>,
        is_known: bool,
    ) -> Result<Self> {
        let mut body = Spool::new(&session.home.temp_dir());
        if intent.recording.is_some() {
            body.push(&IndexOp::BeginSnapshot(intent.scope.to_vec().into()))?;
        }
        let names = intent.source.iter().flat_map(|source| &source.names);
        let coverage = Coverage { paths: names.cloned().map(ByteBuf::from).collect(), unread: Vec::new() };
        let copied =
            intent.recording.map(|recording| &recording.summary).filter(|summary| summary.original.is_some());
        Ok(Self {
            index,
            intent,
            current: Box::new(index.view(intent.scope, b"", u64::MAX)),
            next: None,
            body,
            outcome: Committed::default(),
            empty: EmptyNames::default(),
            tree: intent.recording.map(|_| TreeDigest::default()),
            unreadable: copied.map_or(0, |summary| summary.unreadable),
            coverage: copied
                .map_or(Some(coverage), |summary| summary.coverage.clone())
                .filter(Coverage::fits),
            key: session.keyring.keys.device.key.to_string(),
            may_remove: session.keyring.role() == Role::Owner || intent.recording.is_some(),
            is_known,
        })
    }

    pub(super) fn put(&mut self, name: ByteBuf, entry: Entry) -> Result<()> {
        self.remove_before(Some(&name))?;
        if is_content(&entry) {
            self.empty.source_has_content(&name)
        } else {
            self.empty.source_has_empty(&name)
        }
        self.tree.iter_mut().for_each(|tree| tree.add(&name, &entry));
        match self.next_if(|seen| seen == *name)?.inspect(|seen| self.note_replaced(seen)) {
            Some(seen) if seen.entry == entry && self.is_known => return Ok(()),
            Some(_) => self.outcome.changes.changed += 1,
            None => self.outcome.changes.added += 1,
        }
        self.body.push(&IndexOp::Put(name, entry))
    }

    /// The name stays as it is; or, if it ends in a slash, all under it.
    pub(super) fn leave(&mut self, name: &[u8]) -> Result<()> {
        self.remove_before(Some(name))?;
        self.empty.source_has_content(name);
        self.unreadable += 1;
        if let Some(coverage) = &mut self.coverage {
            coverage.unread.push(name.strip_suffix(b"/").unwrap_or(name).to_vec().into());
        }
        self.coverage.take_if(|coverage| !coverage.fits());
        while let Some(seen) =
            self.next_if(|seen| seen == name || (name.ends_with(b"/") && seen.starts_with(name)))?
        {
            if let Some(tree) = &mut self.tree {
                tree.add(&seen.name, &seen.entry);
                if !self.is_known {
                    self.body.push(&IndexOp::Put(seen.name.into(), seen.entry))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<(Spool<IndexOp>, Committed)> {
        self.remove_before(None)?;
        let is_empty = !self.empty.has_content;
        let emptied = std::mem::take(&mut self.empty).finish();
        if let Some((recording, tree)) = self.intent.recording.zip(self.tree) {
            self.refuse_emptied_source(recording, &emptied)?;
            let earlier = self.index.snapshots(self.intent.scope)?;
            self.warn_of_mistakes(recording, &earlier)?;
            let summary = Summary {
                interval: interval_seconds(recording, &earlier),
                tree,
                unreadable: self.unreadable,
                is_empty,
                restates_all: !self.is_known,
                coverage: self.coverage.take(),
                original: recording.summary.original.map(|original| Original {
                    is_partial: original.is_partial || self.unreadable > recording.summary.unreadable,
                    ..original
                }),
                ..recording.summary.clone()
            };
            self.body.push(&IndexOp::Snapshot(Box::new(summary)))?;
        }
        let Intent { action, scope, .. } = *self.intent;
        self.body.push(&IndexOp::Note(action, scope.to_vec().into(), self.outcome.changes))?;
        let emptied = if is_empty { vec![scope.to_vec()] } else { emptied };
        Ok((self.body, Committed { emptied, ..self.outcome }))
    }

    fn refuse_emptied_source(&self, recording: &Recording, emptied: &[Vec<u8>]) -> Result<()> {
        let Some(source) = self.intent.source.filter(|_| !recording.allow_empty) else { return Ok(()) };
        let Some(name) = emptied.iter().find(|name| source.leads_to_a_path(name)) else { return Ok(()) };
        let path = source.local_path(name);
        let what = if path.as_os_str() == "-" { "the input".to_owned() } else { path.display().to_string() };
        ErrorKind::Failed.fail(format!(
            "{what} has become empty, as an unmounted disk or a failed dump would be, so no snapshot was made; \
             if that is right, add --allow-empty, or allow-empty = true to its job"
        ))
    }

    /// Warns of backups that are allowed, but hardly ever meant.
    fn warn_of_mistakes(&self, recording: &Recording, earlier: &[StoredSnapshot]) -> Result<()> {
        let set = shown(self.intent.scope);
        if recording.summary.given_time.is_some_and(|time| time > unix_seconds() + SKEW_SECONDS_MAX) {
            tracing::warn!(
                "that time has not come yet; until it has, no later backup counts as the latest of {set}"
            );
        }
        if let Some(last) = earlier.last().filter(|last| !last.by_owner && last.key != self.key) {
            tracing::warn!(
                "the last snapshot of {set} is from the key {}; if that is another machine, give each a set of its own",
                last.key
            );
        }
        if let Some(inner) = self.index.set_under(self.intent.scope)? {
            tracing::warn!(
                "the set {} is under {set}; its snapshots stay, but `ls` and `get` now show this one in its place",
                shown(&inner)
            );
        }
        Ok(())
    }

    fn next_if(&mut self, wanted: impl Fn(&[u8]) -> bool) -> Result<Option<Found>> {
        if self.next.is_none() {
            self.next = self.current.next().transpose()?;
        }
        Ok(self.next.take_if(|seen| wanted(&seen.name)))
    }

    fn remove_before(&mut self, name: Option<&[u8]>) -> Result<()> {
        while self.intent.mirror
            && let Some(seen) = self.next_if(|seen| name.is_none_or(|name| seen < name))?
        {
            self.note_replaced(&seen);
            if self.may_remove {
                self.outcome.changes.removed += 1;
                self.body.push(&IndexOp::Remove(seen.name.into()))?;
            } else {
                self.outcome.not_removed += 1;
            }
        }
        Ok(())
    }

    fn note_replaced(&mut self, seen: &Found) {
        if is_content(&seen.entry) {
            self.empty.vault_has_content(&seen.name);
        }
    }
}

/// The seconds from the snapshot before this one to this one, or 0 if none of `earlier` is before it.
fn interval_seconds(recording: &Recording, earlier: &[StoredSnapshot]) -> u64 {
    let Summary { given_time, original, .. } = recording.summary;
    let time = given_time.or(original.map(|original| original.time)).unwrap_or_else(unix_seconds);
    let before = earlier.iter().map(StoredSnapshot::claimed_time).filter(|before| *before <= time).max();
    before.map_or(0, |before| time - before)
}
