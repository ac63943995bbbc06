//! Which scope each op of a commit concerns.
//!
//! An append key's commit lies wholly in one scope, or in none, and is stored once: every device that can read it reads the
//! same. An owner's commit may concern many. Its body is under the vault's secret, and each scope that it concerns gets an
//! *extract* under its own. A checkpoint has one for every scope.

use std::collections::{BTreeMap, BTreeSet};

use serde_bytes::ByteBuf;
use surety_sketch::ScopeId;

use crate::error::Result;
use crate::index::op::{Action, Changes, Commit, IndexOp, is_under};
use crate::index::spool::Spool;
use crate::keys::scopes::{Scope, Scopes};
use crate::platform::check_cancelled;

/// One pass over a body makes this many extracts, of which each has up to 1.3 MiB in memory and one file.
const EXTRACTS_PER_PASS: usize = 32;

/// The scope that an op concerns by its name or its blocks, if it has either.
fn scope_of(scopes: &Scopes, op: &IndexOp) -> Option<ScopeId> {
    match op {
        IndexOp::Chunk(_, location) => Some(location.batch.scope()),
        IndexOp::KeptChunk(_, place) => Some(place.location.batch.scope()),
        IndexOp::Put(name, _)
        | IndexOp::Remove(name)
        | IndexOp::Change(name, ..)
        | IndexOp::BeginSnapshot(name)
        | IndexOp::KeptVersion(name, _)
        | IndexOp::Thinned(name, ..) => Some(scopes.of(name)),
        IndexOp::Snapshot(summary) => Some(scopes.of(&summary.set)),
        IndexOp::KeptSnapshot(kept) => Some(scopes.of(&kept.summary.set)),
        _ => None,
    }
}

/// Whether an append key's commit that is stored in the scope `id` may have `op`.
pub(crate) fn stays_within(scopes: &Scopes, id: ScopeId, op: &IndexOp) -> bool {
    match op {
        IndexOp::Note(_, name, _) => scopes.of(name) == id,
        _ => scope_of(scopes, op).is_none_or(|own| own == id),
    }
}

/// The scope in which an append key must store `body`.
pub(super) fn scope_of_commit(scopes: &Scopes, body: &mut Spool<IndexOp>) -> Result<ScopeId> {
    let mut id = ScopeId::NONE;
    if scopes.ready().next().is_some() {
        body.each(|op| {
            if let IndexOp::Note(_, name, _) = op {
                id = scopes.of(&name);
            }
            Ok(())
        })?;
    }
    Ok(id)
}

/// Splits an owner's commit.
pub(super) struct Splitter<'a> {
    pub scopes: &'a Scopes,
    /// The scope of each snapshot that it may forget, by its commit.
    pub snapshots: &'a dyn Fn(u64) -> Result<ScopeId>,
    pub is_checkpoint: bool,
    pub temp_dir: &'a std::path::Path,
}

/// One that is being written.
struct Extract<'a> {
    scope: &'a Scope,
    body: Spool<IndexOp>,
    /// The commits of its kept versions and snapshots.
    commits: BTreeSet<u64>,
}

impl Splitter<'_> {
    /// Shows `visit` each op, with the scope that it concerns.
    fn route(
        &self,
        body: &mut Spool<IndexOp>,
        mut visit: impl FnMut(ScopeId, IndexOp) -> Result<()>,
    ) -> Result<()> {
        let mut entered = ScopeId::NONE;
        body.each(|op| {
            check_cancelled()?;
            let id = match &op {
                IndexOp::Enter(id) => {
                    entered = *id;
                    ScopeId::NONE
                }
                IndexOp::Page(_) => entered,
                IndexOp::Forget(commit) => (self.snapshots)(*commit)?,
                IndexOp::Scope(scope) => scope.id,
                _ => scope_of(self.scopes, &op).unwrap_or_default(),
            };
            visit(id, op)
        })
    }

    /// Shows `visit` the extract for each scope that needs one.
    pub(super) fn split(
        &self,
        body: &mut Spool<IndexOp>,
        mut visit: impl FnMut(ScopeId, Spool<IndexOp>) -> Result<()>,
    ) -> Result<()> {
        let mut wanted = Vec::from_iter(self.scopes.ready());
        if !self.is_checkpoint && !wanted.is_empty() {
            let mut concerned = BTreeSet::new();
            self.route(body, |id, _| {
                concerned.insert(id);
                Ok(())
            })?;
            wanted.retain(|scope| concerned.contains(&scope.id));
        }
        for part in wanted.chunks(EXTRACTS_PER_PASS) {
            let mut extracts = BTreeMap::new();
            for scope in part {
                let mut body = Spool::new(self.temp_dir);
                body.push(&IndexOp::Extract)?;
                extracts.insert(scope.id, Extract { scope, body, commits: BTreeSet::new() });
            }
            self.route(body, |id, op| match &op {
                // It says the same in every checkpoint, so that an extract which has not changed can stay.
                IndexOp::Note(..) if self.is_checkpoint => {
                    let note = IndexOp::Note(Action::Prune, ByteBuf::new(), Changes::default());
                    extracts.values_mut().try_for_each(|extract| extract.body.push(&note))
                }
                IndexOp::Note(..) | IndexOp::KeptCommit(_) => {
                    extracts.values_mut().try_for_each(|extract| extract.take_log_line(&op))
                }
                _ => extracts.get_mut(&id).map_or(Ok(()), |extract| extract.take(&op)),
            })?;
            extracts.into_iter().try_for_each(|(id, extract)| visit(id, extract.body))?;
        }
        Ok(())
    }
}

impl Extract<'_> {
    fn take(&mut self, op: &IndexOp) -> Result<()> {
        match op {
            IndexOp::KeptVersion(_, version) => _ = self.commits.insert(version.commit),
            IndexOp::KeptSnapshot(kept) => _ = self.commits.insert(kept.commit),
            _ => {}
        }
        self.body.push(op)
    }

    /// The line of a commit that reached past the scope loses its name and its counts. A checkpoint has its lines last.
    fn take_log_line(&mut self, op: &IndexOp) -> Result<()> {
        let own = &self.scope.name;
        match op {
            IndexOp::Note(_, name, _) if is_under(name, own) => self.body.push(op),
            IndexOp::Note(action, ..) => {
                self.body.push(&IndexOp::Note(*action, own.clone(), Changes::default()))
            }
            IndexOp::KeptCommit(commit) if is_under(&commit.name, own) => self.body.push(op),
            IndexOp::KeptCommit(commit) if self.commits.contains(&commit.number) => {
                let commit = Commit { name: own.to_vec(), changes: Changes::default(), ..commit.clone() };
                self.body.push(&IndexOp::KeptCommit(commit))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use surety_flexlist::Hash;
    use surety_sketch::{BatchId, Epoch};

    use super::*;
    use crate::index::op::{Content, Entry, Location};

    fn name(text: &str) -> ByteBuf {
        text.as_bytes().to_vec().into()
    }

    fn put(text: &str) -> IndexOp {
        IndexOp::Put(name(text), Entry { modified: (0, 0), ..Entry::new(Content::Folder) })
    }

    fn chunk(scope: u16) -> IndexOp {
        let batch =
            BatchId { uuid: ScopeId(scope).stamp(Epoch::FIRST, [1; 16]), ..BatchId::from_bytes([0; 20]) };
        IndexOp::Chunk(Hash::default(), Location { batch, offset: 0, stored_bytes: 1, bytes: 1, group: None })
    }

    #[test]
    fn a_commit_in_a_scope_names_nothing_else_and_one_in_none_names_no_scope() {
        let scopes = Scopes::example(&["web", "db"]);
        let note = |text| IndexOp::Note(Action::Put, name(text), Changes::default());
        let ops = [
            (1, vec![put("web"), put("web/a"), chunk(1), note("web/a"), IndexOp::BeginSnapshot(name("web"))]),
            (2, vec![put("db/a"), chunk(2), note("db"), IndexOp::Remove(name("db/a"))]),
            (
                0,
                vec![
                    put("web2"),
                    chunk(0),
                    note(""),
                    IndexOp::Remove(name("/web")),
                    IndexOp::BeginSnapshot(name("w")),
                ],
            ),
        ];
        for (own, ops) in ops {
            for (id, op) in (0..3).flat_map(|id| ops.iter().map(move |op| (id, op))) {
                assert_eq!(stays_within(&scopes, ScopeId(id), op), id == own, "{id} {op:?}");
            }
        }
    }

    #[test]
    fn an_extract_has_the_ops_of_its_scope_and_no_word_of_the_rest() {
        let names = Vec::from_iter((1..=40).map(|number| format!("all/{number}")));
        let scopes = Scopes::example(&Vec::from_iter(names.iter().map(String::as_str)));
        let temp_dir = std::env::temp_dir();
        let mut body = Spool::new(&temp_dir);
        let note = |name, added| IndexOp::Note(Action::Put, name, Changes { added, ..Changes::default() });
        let own = |id: u16| [chunk(id), put(&names[usize::from(id) - 1]), IndexOp::Forget(id.into())];
        for op in
            [put("all"), chunk(0)].into_iter().chain((2..=40).flat_map(own)).chain([note(name("all"), 9)])
        {
            body.push(&op).unwrap();
        }
        let snapshots = |commit| Ok(ScopeId(commit as u16));
        let splitter =
            Splitter { scopes: &scopes, snapshots: &snapshots, is_checkpoint: false, temp_dir: &temp_dir };
        let mut seen = BTreeSet::new();
        let check = |ScopeId(id), mut extract: Spool<IndexOp>| {
            let mut ops = Vec::new();
            extract.each(|op| {
                ops.push(op);
                Ok(())
            })?;
            let last = note(name(&names[usize::from(id) - 1]), 0);
            let expected = Vec::from_iter([IndexOp::Extract].into_iter().chain(own(id)).chain([last]));
            assert_eq!(format!("{ops:?}"), format!("{expected:?}"));
            seen.insert(id);
            Ok(())
        };
        splitter.split(&mut body, check).unwrap();
        assert_eq!(seen, (2..=40).collect());
    }
}
