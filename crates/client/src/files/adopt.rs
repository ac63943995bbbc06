//! Bringing the files that a name already has under the secrets of its new scope.
//!
//! Each version is read, cut and named anew, and a commit with no names adds the chunks. A checkpoint then gives the versions
//! their new roots, and makes the scope ready. As in a flush, the new roots are trusted because this process has read
//! the bytes itself. They are used only once the node has proved the new blocks.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use surety_flexlist::Root;
use surety_text::NextStep;

use super::prune::checkpoint_for_scope;
use crate::blocks::lease::Leases;
use crate::error::{ErrorKind, Result};
use crate::files::change::expired;
use crate::files::chunker::Chunker;
use crate::files::packer::{Packer, Piece};
use crate::files::reader::{Part, Reader};
use crate::files::shown;
use crate::heads::chain::Chain;
use crate::index::op::{Action, Content, Entry, Version, is_under};
use crate::index::reader::Index;
use crate::index::snapshot::StoredSnapshot;
use crate::keys::scopes::Scope;
use crate::platform::check_cancelled;
use crate::session::Session;

/// Each round takes up the versions that came during the one before.
const ROUNDS_MAX: usize = 8;

pub(crate) struct Adoption {
    /// The scope, already marked as ready.
    pub scope: Scope,
    /// For each old root, the new one.
    roots: HashMap<Root, Root>,
    /// The new blocks were proved under this chain. A later checkpoint drops them, since no name needs them.
    proved_in: Arc<Chain>,
}

/// Makes `scope`, which the vault has listed, ready.
pub(crate) fn adopt(session: &Session, scope: &Scope) -> Result<()> {
    let scope = Scope { is_ready: true, ..scope.clone() };
    let mut adoption = Adoption { scope, roots: HashMap::new(), proved_in: Arc::default() };
    for _ in 0..ROUNDS_MAX {
        let index = session.indexer.catch_up_for(&adoption.scope.name)?;
        if !adoption.is_still_wanted(&index) {
            return Ok(());
        }
        match adoption.store_files(session, &index).and_then(|()| checkpoint_for_scope(session, &adoption)) {
            Err(error) if error.kind() == ErrorKind::Expired => {}
            other => return other,
        }
    }
    ErrorKind::Conflict.fail(format!(
        "other devices keep changing {}, or pruning; try again while they do not",
        shown(&adoption.scope.name)
    ))
}

enum Step {
    Part(Part),
    End,
}

impl Adoption {
    /// Whether the scope is still to be made ready. Another owner may have finished that, made a scope that
    /// overlaps it, or rewound the vault.
    fn is_still_wanted(&self, index: &Index) -> bool {
        index.scopes.named(&self.scope.name).is_some_and(|listed| listed.id == self.scope.id)
            && index.scopes.overlapping(&self.scope.name).next().is_none()
    }

    fn is_proved_in(&self, index: &Index) -> bool {
        (self.proved_in.epoch, self.proved_in.checkpoint) == (index.chain.epoch, index.chain.checkpoint)
    }

    pub(super) fn require_current(&self, index: &Index) -> Result<()> {
        if self.is_proved_in(index) && self.is_still_wanted(index) { Ok(()) } else { expired() }
    }

    /// The roots that have no new one yet, each with the first version that has it.
    fn old_roots(&self, index: &Index) -> Result<Vec<(Root, Vec<u8>, u64)>> {
        let mut seen = HashSet::new();
        let mut old = Vec::new();
        for row in index.versions(&self.scope.name) {
            let (name, Version { commit, entry, .. }) = row?;
            let root = entry.and_then(|entry| entry.root());
            let root = root.filter(|root| !self.roots.contains_key(root) && seen.insert(*root));
            old.extend(root.map(|root| (root, name, commit)));
        }
        Ok(old)
    }

    fn store_files(&mut self, session: &Session, index: &Index) -> Result<()> {
        if !self.is_proved_in(index) {
            self.roots.clear();
            self.proved_in = Arc::clone(&index.chain);
        }
        let old = self.old_roots(index)?;
        if old.is_empty() {
            return Ok(());
        }
        session.progress.set(0, old.iter().fold(0, |sum: u64, (root, ..)| sum.saturating_add(root.bytes())));
        let welcome = session.remote.welcome()?;
        let leases = Leases::start(&session.remote, &welcome);
        let mut packer = Packer::new(session, &leases, index.clone(), &welcome, u64::MAX)?;
        packer.enter(self.scope.id)?;
        recut(session, index, &old, &mut packer)?;
        let mut change = packer.finish()?;
        let new = change.roots()?;
        change.commit_data(session, &leases, Action::Repack)?;

        let mut index = session.indexer.catch_up()?;
        index.within = self.scope.id;
        self.require_current(&index)?;
        let blocks = index.chain.usable().reached_by(self.scope.id);
        session.challenger.require_uploaded(&blocks, "the scope's new blocks")?;
        for ((old, ..), new) in old.into_iter().zip(new) {
            if new.bytes() != old.bytes() || !index.has_file(&new, |hash| index.has_chunk(hash))? {
                return expired();
            }
            self.roots.insert(old, new);
        }
        Ok(())
    }

    /// Gives the versions of `name`, which come newest first, their new roots. The digests of `snapshots` follow.
    pub(super) fn rewrite(
        &self,
        session: &Session,
        name: &[u8],
        versions: &mut [Version],
        snapshots: &mut [StoredSnapshot],
    ) -> Result<()> {
        if !is_under(name, &self.scope.name) {
            return Ok(());
        }
        let mut holders =
            Vec::from_iter(snapshots.iter_mut().filter(|snapshot| is_under(name, &snapshot.summary.set)));
        let mut replaced_by = u64::MAX;
        for Version { commit, entry, .. } in versions {
            let stood = *commit..std::mem::replace(&mut replaced_by, *commit);
            let Some(entry) = entry else { continue };
            let old = std::mem::replace(entry, self.new_entry(session, entry)?);
            for snapshot in holders.iter_mut().filter(|it| stood.contains(&it.commit) && it.takes(*commit)) {
                snapshot.summary.tree.replace(name, &old, entry);
            }
        }
        Ok(())
    }

    fn new_entry(&self, session: &Session, old: &Entry) -> Result<Entry> {
        let cipher = session.keyring.cipher()?;
        // A group of hard links is the hash of a name, which may be outside the scope.
        let disguise = |group: [u64; 2]| group.map(|half| cipher.short_hash(&half.to_le_bytes()));
        let mut entry = old.clone();
        entry.extras.link_group = entry.extras.link_group.map(disguise);
        if let Content::File(root, group) = &mut entry.content {
            let Some(new) = self.roots.get(root) else { return expired() };
            *root = *new;
            *group = group.map(disguise);
        }
        Ok(entry)
    }
}

/// Hands the bytes of `files` to the packer. They are cut anew, since their old cuts would give the vault's table away.
fn recut(
    session: &Session,
    index: &Index,
    files: &[(Root, Vec<u8>, u64)],
    packer: &mut Packer<'_>,
) -> Result<()> {
    let mut chunker: Chunker = packer.chunker();
    let mut ended = 0;
    let mut deliver = |step, chunk: Option<Bytes>| match step {
        Step::End => {
            ended += 1;
            packer.drain_to_end(&mut chunker)?;
            packer.push(Piece::End(Vec::new(), Entry::new(Content::File(Root::default(), None)), None))
        }
        Step::Part(Part::Hole(bytes)) => {
            session.progress.advance(bytes);
            packer.drain_to_end(&mut chunker).and_then(|()| packer.push(Piece::Hole(bytes)))
        }
        Step::Part(Part::Chunk(range, length))
            if let Some(bytes) = Part::cut(range.clone(), length, chunk.clone()) =>
        {
            session.progress.advance(bytes.len() as u64);
            chunker.push(&bytes);
            packer.drain(&mut chunker)
        }
        Step::Part(_) => {
            let (_, name, commit) = &files[ended];
            ErrorKind::Damaged.fail(format!(
                "{} as of commit {commit} is damaged, and cannot be brought into the scope; run {}, or prune that version",
                shown(name),
                NextStep::Audit
            ))
        }
    };
    let mut reader = Reader::new(session, index);
    for (root, ..) in files {
        check_cancelled()?;
        reader.push_file(root, 0..root.bytes(), Step::Part, &mut deliver)?;
        reader.push(Step::End, None, &mut deliver)?;
    }
    reader.finish(&mut deliver)
}
