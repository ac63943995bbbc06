//! The vault's names as a flat map, for a server of many small requests.

pub(crate) mod data;
mod deferred_save;
mod group;
mod queue;
pub(crate) mod transaction;
pub(crate) mod view;

use std::ops::Range;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use surety_env::{Task, TaskSet};
use tokio::io::AsyncRead;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::data::upload;
use self::group::commit_waiting;
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result, interrupted};
use crate::files::reader::stream;
use crate::index::reader::Index;
use crate::objects::deferred_save::DeferredSave;
use crate::objects::queue::Queue;
use crate::platform::{pipe, wait};
use crate::{Data, Object, Transaction, View};

/// How many pieces of a stream wait for its reader. Each is a chunk, of at most 1 MiB.
const PIECES_MAX: usize = 4;
/// Fewer than a device's operations, so that streams which nobody reads leave room for other work.
const STREAMS_MAX: usize = 24;

/// What the requests of one device share.
pub(crate) struct Shared {
    queue: Queue,
    /// The newest index that a request still uses, and when the cluster was asked for it.
    latest: tokio::sync::Mutex<Option<(Instant, Weak<Index>)>>,
    streams: Semaphore,
    closing: parking_lot::Mutex<CancellationToken>,
    /// One for each transaction that waits.
    waiters: TaskSet,
    deferred_save: DeferredSave,
}

impl Shared {
    pub(crate) fn new() -> Self {
        Self {
            queue: Queue::default(),
            latest: tokio::sync::Mutex::default(),
            streams: Semaphore::new(STREAMS_MAX),
            closing: parking_lot::Mutex::default(),
            waiters: TaskSet::default(),
            deferred_save: DeferredSave::default(),
        }
    }

    pub(crate) fn end_streams(&self) {
        std::mem::take(&mut *self.closing.lock()).cancel();
    }
}

/// A vault's names, taken exactly as they are given, with attributes and transactions.
///
/// A name is at most 16 KiB without zero bytes, and its first part is not `.` or `..`. One that starts
/// with a slash is *hidden*: it is a program's own, [`crate::Vault`] does not show it, a key with the
/// role `append` may remove it, and a prune keeps only its newest version. Those under `/.marks/` hold [`crate::Marks`].
///
/// ```no_run
/// # async fn example(vault: surety_client::Vault) -> Result<(), surety_client::Error> {
/// use surety_client::{Attributes, Data, Error};
///
/// let data = Data::from(b"mine".to_vec());
/// let is_mine = vault.objects().transact(move |transaction| {
///     let is_free = transaction.get(b"locks/backup")?.is_none();
///     if is_free {
///         transaction.put(b"locks/backup", &data, &Attributes::new())?;
///     }
///     Ok::<_, Error>(is_free)
/// }).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Objects {
    pub(crate) device: Arc<Device>,
    pub(crate) shared: Arc<Shared>,
}

impl Objects {
    /// Runs `read`, on a thread that may block, on a view with every commit from before this call.
    pub async fn view<T: Send + 'static>(&self, read: impl FnOnce(&View) -> T + Send + 'static) -> Result<T> {
        let asked = Instant::now();
        let mut latest = self.shared.latest.lock().await;
        let index = match latest.as_ref().filter(|(at, _)| *at > asked).and_then(|(_, index)| index.upgrade())
        {
            Some(index) => index,
            None => {
                let at = Instant::now();
                let index = Arc::new(self.device.run(|session| session.indexer.catch_up()).await?);
                *latest = Some((at, Arc::downgrade(&index)));
                index
            }
        };
        drop(latest);
        self.device.run(move |_| Ok(read(&View::new(index)))).await
    }

    /// Starts to read the bytes `range` of a file. Damaged blocks are mended on the way if they can be.
    /// 24 files are read at once, and more wait for those to be finished or dropped.
    pub fn read(&self, object: &Object, range: Range<u64>) -> Pieces {
        let (sender, receiver) = mpsc::channel(PIECES_MAX);
        let Self { device, shared } = self.clone();
        let object = object.clone();
        let left_bytes = range.end.saturating_sub(range.start);
        let sink = sender.clone();
        let closing = shared.closing.lock().clone();
        let reader = surety_env::spawn(async move {
            let reading = device.run(move |session| {
                session.keyring.require_own(object.index.device)?;
                let root = object.root()?;
                if range.end > root.bytes() {
                    return ErrorKind::Invalid
                        .fail(format!("the range is past the end: the file has {} bytes", root.bytes()));
                }
                stream(session, &object.index.for_file(&object.name), &root, range, &mut |piece| {
                    wait(sink.send(Ok(piece)))?.map_err(|_| interrupted())
                })
            });
            let reading = async {
                let _place = shared.streams.acquire().await;
                reading.await
            };
            tokio::select! {
                biased;
                () = closing.cancelled() => {}
                outcome = reading => if let Err(error) = outcome { drop(sender.send(Err(error)).await) },
            }
        });
        Pieces { receiver, left_bytes, _reader: reader }
    }

    /// Stores all that `reader` gives, for a transaction to name. Dropped without that, it is given up.
    /// It takes about 64 MiB of memory; a few MiB are cheaper as [`Data::from`] bytes.
    pub async fn upload(&self, reader: impl AsyncRead + Unpin) -> Result<Data> {
        pipe::feed(reader, |source| self.device.run(move |session| upload(session, source))).await
    }

    /// Runs `change` on the newest commit, and commits all that it wrote if it returns `Ok`. It is run
    /// again whenever something else commits first, and must do nothing but read and write its
    /// transaction. Transactions that wait at the same time share one commit.
    ///
    /// The commit is durable in the cluster when this returns. The home's sketch follows within a few seconds,
    /// or at [`crate::Vault::close`]; if the program ends before that, the next full audit brings it up to date.
    ///
    /// One whose future is dropped may still be committed.
    pub async fn transact<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        change: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let mut returned = self.shared.queue.push(change);
        let Self { device, shared } = self.clone();
        let wait_or_commit = async move {
            loop {
                tokio::select! {
                    biased;
                    returned = &mut returned => return returned.map_err(|_| interrupted()),
                    _turn = shared.queue.turn.lock() => {
                        let committing = Arc::clone(&shared);
                        device.run(move |session| commit_waiting(session, &committing.queue)).await?;
                        shared.deferred_save.note_commit(&device);
                    }
                }
            }
        };
        // Whoever has the turn commits for all that wait, so that must not end with its own caller.
        let (sender, outcome) = oneshot::channel();
        self.shared.waiters.spawn(async move { drop(sender.send(wait_or_commit.await)) });
        outcome.await.map_err(|_| interrupted())??.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

impl std::fmt::Debug for Objects {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Objects").field(&self.device.session.home).finish()
    }
}

/// The bytes of a file, in order. Each piece is verified before it is given.
#[derive(Debug)]
pub struct Pieces {
    receiver: mpsc::Receiver<Result<Bytes>>,
    left_bytes: u64,
    _reader: Task<()>,
}

impl Pieces {
    /// The next piece, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.left_bytes == 0 {
            return Ok(None);
        }
        let piece = self.receiver.recv().await.ok_or_else(interrupted)??;
        self.left_bytes -= piece.len() as u64;
        Ok(Some(piece))
    }
}
