//! One commit for many transactions.
//!
//! Each transaction is run against the same index. One that touches a name which an earlier one has
//! written waits for the next commit, so those that share a commit could have run one after another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use surety_flexlist::Root;
use surety_protocol::{Role, Welcome};
use surety_sketch::RangeTree;
use tokio::time::Instant;

use super::data::{pack, packer};
use super::queue::Queue;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::files::change::Change;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, Content, IndexOp, Origin, is_hidden, is_under};
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::objects::data::{Source, Upload, join, require_kept};
use crate::objects::queue::Job;
use crate::objects::transaction::{Write, Writes};
use crate::session::Session;
use crate::{Data, Transaction, View};

/// Data in memory is stored again this often, if another device's prune drops chunks that it relied on.
const RETRIES_MAX: usize = 3;

/// Commits transactions that are waiting, and tells their callers.
pub(super) fn commit_waiting(session: &Session, queue: &Queue) -> Result<()> {
    let _writing = session.writing.lock();
    let mut later = Vec::new();
    let mut groups = vec![queue.gather()];
    let mut retries = 0..RETRIES_MAX;
    while let Some(mut jobs) = groups.pop().filter(|jobs| !jobs.is_empty()) {
        match commit_group(session, &mut jobs, &mut later) {
            // One of them may be the cause, and a removal must get through where there is no room.
            Err(error)
                if jobs.len() > 1 && matches!(error.kind(), ErrorKind::NoRoom | ErrorKind::Expired) =>
            {
                groups.push(jobs.split_off(jobs.len() / 2));
                groups.push(jobs);
            }
            Err(error) if error.kind() == ErrorKind::Expired && retries.next().is_some() => groups.push(jobs),
            outcome => {
                queue.expect_back(jobs.len(), outcome.clone().unwrap_or_default());
                jobs.into_iter().for_each(|job| job.finish(outcome.clone().map(drop)));
            }
        }
    }
    queue.put_back(later);
    Ok(())
}

/// Leaves in `jobs` those whose outcome depends on this commit's. Returns the time that it took besides
/// storing their data, which is what sharing a commit saves.
fn commit_group(
    session: &Session,
    jobs: &mut Vec<Box<dyn Job>>,
    later: &mut Vec<Box<dyn Job>>,
) -> Result<Duration> {
    let started = Instant::now();
    let mut storing = Duration::ZERO;
    let welcome = session.remote.welcome()?;
    let leases = Leases::start_lazy(&session.remote, &welcome);
    let mut committer = None;
    let mut packed = Packed::default();
    loop {
        let mut view = View::new(Arc::new(session.indexer.catch_up()?));
        let has_parity = session.store.policy(&view.index.chain.levels).is_some();
        if has_parity && leases.outbox().is_some_and(|outbox| !outbox.is_empty()) {
            // It was turned on since the last try, and cannot be made of blocks that the node does not have.
            return commit_group(session, jobs, later);
        }
        for mut job in std::mem::take(jobs) {
            let mut transaction = Transaction {
                keyring: &session.keyring,
                view: &view,
                writes: Writes::new(),
                cluster_time: welcome.time,
            };
            let is_ok = job.run(&mut transaction);
            let writes = transaction.writes;
            match view.clashes.take() {
                _ if !is_ok || writes.is_empty() => job.finish(Ok(())),
                true => later.push(job),
                false => {
                    view.written.extend(writes);
                    jobs.push(job);
                }
            }
        }
        if jobs.is_empty() {
            return Ok(Duration::ZERO);
        }
        let View { index, written, .. } = &view;
        let before = Instant::now();
        packed.add(session, &leases, index, &welcome, written)?;
        storing += before.elapsed();
        let frees_space = session.keyring.role() == Role::Owner && only_removes(written);
        let allowance = if frees_space { Allowance::Upkeep } else { Allowance::Usual };
        let committer = Option::get_or_insert_with(&mut committer, || {
            Committer::new(&session.indexer, &leases, allowance)
        });
        if packed.commit(session, committer, index, written)? {
            return Ok(started.elapsed().saturating_sub(storing));
        }
    }
}

fn files(written: &Writes) -> impl Iterator<Item = &Data> {
    written.values().filter_map(|write| write.data.as_ref())
}

fn only_removes(written: &Writes) -> bool {
    written.values().any(|write| write.entry.is_none() || write.origin == Origin::Protected)
        && files(written).next().is_none()
}

/// The data from memory that the tries at one commit have stored.
#[derive(Default)]
struct Packed {
    /// By the address of its source, which the clone keeps from being used again.
    roots: HashMap<*const Source, (Data, Root)>,
    changes: Vec<Change>,
}

impl Packed {
    fn add(
        &mut self,
        session: &Session,
        leases: &Leases,
        index: &Index,
        welcome: &Welcome,
        written: &Writes,
    ) -> Result<()> {
        let new = Vec::from_iter(files(written).filter_map(|data| match &*data.0 {
            Source::Memory(bytes) if !self.roots.contains_key(&Arc::as_ptr(&data.0)) => Some((data, bytes)),
            _ => None,
        }));
        if !new.is_empty() {
            let packer = packer(session, leases, index, welcome)?
                .expecting(new.iter().map(|(_, bytes)| bytes.len() as u64).sum());
            let mut change = pack(packer, new.iter().map(|(_, bytes)| *bytes))?;
            for ((data, _), root) in new.into_iter().zip(change.roots()?) {
                self.roots.insert(Arc::as_ptr(&data.0), (data.clone(), root));
            }
            self.changes.push(change);
        }
        Ok(())
    }

    /// Returns false if another commit came first.
    fn commit(
        &mut self,
        session: &Session,
        committer: &mut Committer<'_>,
        index: &Index,
        written: &Writes,
    ) -> Result<bool> {
        let mut uploads: Vec<&Upload> = Vec::new();
        for data in files(written) {
            if let Source::Uploaded(upload) = &*data.0
                && !uploads.iter().any(|known| std::ptr::eq(*known, &**upload))
            {
                uploads.push(upload);
            }
        }
        let mut body = Spool::new(&session.home.temp_dir());
        let mut pending = Vec::from_iter(uploads.iter().map(|upload| upload.pending.lock()));
        for (upload, _) in uploads.iter().zip(&pending).filter(|(_, change)| change.is_none()) {
            require_kept(&upload.root, index)?;
        }
        let mut changes = Vec::from_iter(
            self.changes.iter_mut().chain(pending.iter_mut().flat_map(|change| change.as_mut())),
        );
        changes.iter_mut().try_for_each(|change| change.enter_data(index, &mut body))?;
        enter_names(&self.roots, index, written, &mut body)?;

        let ids: RangeTree = changes.iter().flat_map(|change| change.uploaded.ranges()).collect();
        let tables = Vec::from_iter(changes.iter().map(|change| &change.table));
        let mut pending_parity = PendingParity::default();
        changes.iter().for_each(|change| pending_parity.include(&change.pending_parity));
        let won =
            committer.attempt(index, body, Effect::Add(&ids, &ids, &tables), &pending_parity)?.is_some();
        if won {
            uploads.iter().for_each(|upload| upload.leases.release(&ids.union(&pending_parity.parity())));
            pending.iter_mut().for_each(|change| **change = None);
        }
        Ok(won)
    }
}

fn enter_names(
    roots: &HashMap<*const Source, (Data, Root)>,
    index: &Index,
    written: &Writes,
    body: &mut Spool<IndexOp>,
) -> Result<()> {
    let mut changes = Changes::default();
    for (name, write) in written {
        let Write { mut entry, data, origin } = write.clone();
        let count = match entry {
            None => &mut changes.removed,
            Some(_) if index.lookup(name, u64::MAX)?.is_some() => &mut changes.changed,
            Some(_) => &mut changes.added,
        };
        *count += u64::from(!is_hidden(name));
        if let Some((entry, source)) = entry.as_mut().zip(data.map(|data| data.0)) {
            let root = match &*source {
                Source::Memory(_) => roots[&Arc::as_ptr(&source)].1,
                Source::Uploaded(upload) => upload.root,
                Source::Joined(files) => join(files, index, body)?,
            };
            entry.content = Content::File(root, None);
        }
        let name = name.clone().into();
        body.push(&match (entry, origin) {
            (Some(entry), Origin::Put) => IndexOp::Put(name, entry),
            (None, Origin::Put) => IndexOp::Remove(name),
            (entry, origin) => IndexOp::Change(name, entry, origin),
        })?;
    }
    // A prune tells removals that were asked for from those of a put whose source has gone.
    let is_removal = only_removes(written) || (changes.removed > 0 && changes.added + changes.changed == 0);
    let action = if is_removal { Action::Remove } else { Action::Put };
    body.push(&IndexOp::Note(action, common_ancestor(written).to_vec().into(), changes))
}

/// The longest name that all the shown ones are, or are under.
fn common_ancestor(written: &Writes) -> &[u8] {
    let mut names = written.keys().filter(|name| !is_hidden(name));
    let mut ancestor = names.next().map_or(&[][..], Vec::as_slice);
    for name in names {
        while !is_under(name, ancestor) {
            ancestor = &ancestor[..ancestor.iter().rposition(|byte| *byte == b'/').unwrap_or(0)];
        }
    }
    ancestor
}
