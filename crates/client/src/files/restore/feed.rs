//! From a vault's entries to the steps of a restore, with the chunks that those need.

use std::collections::HashSet;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use surety_flexlist::Root;

use super::destination::{Destination, TopKind};
use super::existing::{Existing, OldFile, fingerprint};
use super::surplus::Surplus;
use super::{Restorer, Step};
use crate::error::{ErrorKind, Result};
use crate::files::accounts::Accounts;
use crate::files::get::GetReport;
use crate::files::reader::{Part, Reader};
use crate::files::{Problem, ProblemKind};
use crate::index::op::LinkGroup;
use crate::index::reader::{Found, Index};
use crate::options::Progress;
use crate::platform::check_cancelled;
use crate::session::Session;

/// What is restored, where to and how.
pub(crate) struct Job<'a> {
    /// The vault's name that `dest` becomes.
    pub scope: &'a [u8],
    pub dest: &'a Path,
    pub kind: TopKind,
    pub overwrite: bool,
    pub numeric_owner: bool,
    pub surplus: Option<Surplus>,
}

pub(crate) struct Feed<'a> {
    session: &'a Session,
    index: &'a Index,
    scope: &'a [u8],
    dest: &'a Path,
    reader: Reader<'a, Step>,
    restorer: Restorer,
    existing: Option<Existing>,
    /// `None` if ids stay as they are.
    accounts: Option<Accounts>,
    groups: HashSet<LinkGroup>,
}

fn deliver<'a>(
    restorer: &'a mut Restorer,
    progress: &'a Progress,
) -> impl FnMut(Step, Option<Bytes>) -> Result<()> + 'a {
    move |step, chunk| {
        match &step {
            Step::Begin(name, _) => progress.set_file(name),
            Step::Part(Part::Chunk(range, _)) => progress.advance(range.len() as u64),
            Step::Part(Part::Hole(bytes)) => progress.advance(*bytes),
            Step::Copied(bytes) => progress.advance(bytes.len() as u64),
            Step::Link(_, (_, root)) => progress.advance(root.bytes()),
            Step::Keep(_, entry, _) => progress.advance(entry.bytes()),
            Step::Part(Part::Broken) | Step::End => {}
        }
        check_cancelled().and_then(|()| restorer.take(step, chunk))
    }
}

impl<'a> Feed<'a> {
    pub(crate) fn new(session: &'a Session, index: &'a Index, job: Job<'a>) -> Result<Self> {
        let Job { scope, dest, kind, overwrite, numeric_owner, surplus } = job;
        Ok(Self {
            existing: Existing::open(scope, dest, kind, overwrite)?,
            restorer: Restorer::new(Destination::open(scope, dest, kind, overwrite)?, surplus),
            reader: Reader::new(session, index),
            accounts: (!numeric_owner).then(Accounts::default),
            groups: HashSet::new(),
            session,
            index,
            scope,
            dest,
        })
    }

    /// Names must come in order. With `part`, a file gets only those bytes.
    pub(crate) fn push(
        &mut self,
        Found { name, mut entry, .. }: Found,
        part: Option<Range<u64>>,
    ) -> Result<()> {
        let scope = self.index.scopes.of(&name);
        entry.confine_links(scope);
        if let Some(group) = entry.link_group().filter(|group| !self.groups.insert(*group)) {
            return self.step(Step::Link(name, group));
        }
        self.accounts.iter_mut().for_each(|accounts| accounts.localize(&mut entry));
        let Some(root) = entry.root() else { return self.step(Step::Begin(name, entry)) };
        self.reader.within = scope;
        let old = self.existing.as_mut().filter(|_| part.is_none()).and_then(|existing| existing.file(&name));
        if let Some(old) = &old
            && old.may_become(&entry)
            && old.equals(&*self.session.keyring.cipher_of(scope)?, self.index, &root)?
        {
            return self.step(Step::Keep(name, entry, fingerprint(&old.stat)));
        }
        self.step(Step::Begin(name, entry))?;
        match old {
            Some(old) => self.push_beside(&old, &root)?,
            None => self.fetch(&root, part.unwrap_or(0..root.bytes()))?,
        }
        self.step(Step::End)
    }

    /// Takes from `old` the chunks that it has in their places.
    fn push_beside(&mut self, old: &OldFile, root: &Root) -> Result<()> {
        let cipher = &*self.session.keyring.cipher_of(self.reader.within)?;
        let mut done = 0;
        for (offset, link) in
            root.leaves(0..root.bytes().min(old.stat.stx_size), self.index).map_while(Result::ok)
        {
            check_cancelled()?;
            if let Some(bytes) =
                Some(link).filter(|link| !link.is_hole()).and_then(|link| old.chunk(cipher, offset, link))
            {
                self.fetch(root, done..offset)?;
                done = offset + link.bytes;
                self.reader.count_bytes(link.bytes);
                self.step(Step::Copied(bytes.into()))?;
            }
        }
        self.fetch(root, done..root.bytes())
    }

    fn fetch(&mut self, root: &Root, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.reader.push_file(
            root,
            range,
            Step::Part,
            &mut deliver(&mut self.restorer, &self.session.progress),
        )
    }

    fn step(&mut self, step: Step) -> Result<()> {
        self.reader.push(step, None, &mut deliver(&mut self.restorer, &self.session.progress))
    }

    /// `doubted` are names that were left out as damaged, each with the reason.
    pub(crate) fn finish(mut self, doubted: &[(Vec<u8>, String)]) -> Result<GetReport> {
        self.reader.finish(&mut deliver(&mut self.restorer, &self.session.progress))?;
        doubted.iter().for_each(|(name, doubt)| self.restorer.note(name, ProblemKind::Damaged, doubt));
        let report = self.restorer.finish()?;
        match report.problems.iter().find(|problem| problem.kind != ProblemKind::Metadata) {
            Some(Problem { name, kind: ProblemKind::Unwritable, cause, .. })
                if name == self.scope && report.files == 0 =>
            {
                ErrorKind::Failed.fail(format!("cannot write {}: {cause}", self.dest.display()))
            }
            _ => Ok(report),
        }
    }
}
