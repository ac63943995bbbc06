//! The back end of a node with several disks: the same redb file on up to three of them.
//!
//! One process writes them all, so there is nothing to agree on. Each transaction goes to every copy, a copy that
//! fails is left behind, and at the start the one with the highest revision counts. If only an older one is left,
//! the nodes' own copies of heads and keys bring it up to date, as they do for an etcd that was restored.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use surety_env::{Disk, DiskError, TaskError, block_on, spawn_blocking};
use surety_protocol::Code;
use tokio::sync::Notify;

use crate::error::{Result, refuse};
use crate::{ControlError, Embedded, InMemory, Kv, Row, Txn};

const COPIES: usize = 3;

/// A disk, and the file on it.
pub type CopyPlace = (Arc<dyn Disk>, PathBuf);

/// A [`Kv`] that outlasts a disk.
#[derive(Debug)]
pub struct Mirrored {
    copies: Arc<Copies>,
    /// Held by a transaction, and while copies come or go.
    write_lock: Arc<tokio::sync::Mutex<()>>,
    places: Mutex<Vec<CopyPlace>>,
    announcements: InMemory,
}

#[derive(Debug)]
struct Copies {
    /// They have the same rows, and there is always one. The first is read.
    live: Mutex<Vec<Arc<Embedded>>>,
    commits: Notify,
}

impl Copies {
    fn all(&self) -> Vec<Arc<Embedded>> {
        self.live.lock().clone()
    }

    /// Leaves a copy behind, unless it is the last. Returns whether it is gone. It blocks.
    fn leave(&self, copy: &Arc<Embedded>, cause: &dyn std::fmt::Display) -> bool {
        {
            let live = &mut *self.live.lock();
            if live.iter().all(|other| Arc::ptr_eq(other, copy)) {
                return false;
            }
            live.retain(|other| !Arc::ptr_eq(other, copy));
        }
        tracing::warn!(%cause, "{} is no longer a copy of the control plane", copy.path().display());
        copy.retire();
        true
    }

    /// It blocks.
    fn commit(&self, txn: &Txn) -> Result<bool> {
        let copies = self.all();
        let mut outcomes =
            block_on(join_all(Vec::from_iter(copies.iter().map(|copy| copy.commit(txn.clone())))));
        // If none has done it, it is unknown which ones have, and only the first stays.
        let leader = outcomes.iter().position(Result::is_ok).unwrap_or(0);
        for (at, copy) in copies.iter().enumerate().filter(|(at, _)| *at != leader) {
            match (&outcomes[at], &outcomes[leader]) {
                (Ok(own), Ok(agreed)) if own == agreed => {}
                (Ok(_), _) => _ = self.leave(copy, &"it differs"),
                (Err(error), _) => _ = self.leave(copy, error),
            }
        }
        self.commits.notify_waiters();
        outcomes.swap_remove(leader)
    }
}

impl Mirrored {
    /// It has one copy, until [`Self::mend`] makes more.
    pub fn new(first: Embedded) -> Self {
        let copies = Copies { live: vec![Arc::new(first)].into(), commits: Notify::new() };
        Self {
            copies: copies.into(),
            write_lock: Arc::default(),
            places: Mutex::default(),
            announcements: InMemory::default(),
        }
    }

    /// The newest copy at any of `places`, if one can be read. It blocks.
    pub fn newest(places: &[CopyPlace]) -> Result<Option<Embedded>> {
        let mut copies = Vec::new();
        for (disk, path) in places {
            match Embedded::open(Arc::clone(disk), path).and_then(|copy| Ok((copy.revision()?, copy))) {
                Ok(copy) => copies.push(copy),
                Err(error @ ControlError::Disk(DiskError::Newer { .. })) => return Err(error),
                Err(_) => {}
            }
        }
        Ok(copies.into_iter().rev().max_by_key(|(revision, _)| *revision).map(|(_, copy)| copy))
    }

    /// Runs blocking `work` between transactions. It goes on to its end if the future is dropped.
    async fn with_write_lock<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Copies) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let guard = Arc::clone(&self.write_lock).lock_owned().await;
        let copies = Arc::clone(&self.copies);
        let work = move || {
            let _guard = guard;
            work(&copies)
        };
        match spawn_blocking(work).await {
            Ok(outcome) => outcome,
            Err(TaskError::Panicked(panic)) => std::panic::resume_unwind(panic),
            Err(TaskError::Stopped) => refuse(Code::Unavailable, "the node is stopping; try again"),
        }
    }

    /// Says where copies may be: on the disks that work.
    pub fn set_places(&self, places: Vec<CopyPlace>) {
        *self.places.lock() = places;
    }

    /// Replaces the copies that are damaged, gone or in no such place. With `is_thorough`, it reads them all
    /// from their disks. Returns how many it has written. A place that fails does not stop the others.
    pub async fn mend(&self, is_thorough: bool) -> Result<u64> {
        let places = self.places.lock().clone();
        if places.is_empty() {
            return Ok(0);
        }
        self.with_write_lock(move |copies| {
            let is_sound = |copy: &Embedded| {
                places.iter().any(|(_, path)| path == copy.path())
                    && copy.check(is_thorough).is_ok()
                    && !copy.is_damaged()
            };
            let (mut sound, unsound): (Vec<_>, Vec<_>) =
                copies.all().into_iter().partition(|copy| is_sound(copy));
            // If no copy is sound, one that has lost its file may still be read.
            let source = Arc::clone(sound.first().unwrap_or_else(|| &unsound[0]));
            unsound
                .iter()
                .filter(|copy| !Arc::ptr_eq(copy, &source))
                .for_each(|copy| _ = copies.leave(copy, &"it is damaged or gone"));
            let mut written = 0;
            let mut failure = None;
            for (disk, path) in &places {
                if sound.len() < COPIES && sound.iter().all(|copy| copy.path() != path) {
                    match source.copy_to(Arc::clone(disk), path) {
                        Ok(copy) => {
                            copies.live.lock().push(Arc::clone(sound.push_mut(Arc::new(copy))));
                            written += 1;
                        }
                        Err(error) => failure = Some(error),
                    }
                }
            }
            if sound.iter().all(|copy| !Arc::ptr_eq(copy, &source)) {
                copies.leave(&source, &"it is damaged or gone");
            }
            failure.filter(|_| sound.len() < COPIES).map_or(Ok(written), Err)
        })
        .await
    }

    async fn read_with<T, Read: Future<Output = Result<T>>>(
        &self,
        read: impl Fn(Arc<Embedded>) -> Read,
    ) -> Result<T> {
        loop {
            let copy = Arc::clone(&self.copies.live.lock()[0]);
            let error = match read(Arc::clone(&copy)).await {
                Err(error @ ControlError::Disk(_)) => error,
                other => return other,
            };
            self.with_write_lock(move |copies| if copies.leave(&copy, &error) { Ok(()) } else { Err(error) })
                .await?;
        }
    }
}

#[async_trait]
impl Kv for Mirrored {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        self.read_with(|copy| async move { copy.get(key).await }).await
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>> {
        self.read_with(|copy| async move { copy.list(prefix, from, limit).await }).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        self.with_write_lock(move |copies| copies.commit(&txn)).await
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        crate::kv::changed_after(self, &self.copies.commits, key, revision).await
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        self.announcements.announce(name, ttl).await
    }

    async fn announced(&self) -> Result<Vec<String>> {
        self.announcements.announced().await
    }
}
