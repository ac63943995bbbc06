//! Reading ahead in a bucket, where each request costs time and money.
//!
//! A device asks for 2 MiB at a time. Long reads are served from *windows*: larger parts of objects, in memory.
//! Each byte that is asked for earns *credit*, and each that is fetched spends it, so however a device reads,
//! at most half as much again is fetched.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use surety_env::{Bucket, BucketError, spawn};
use tokio::time::Instant;

use super::task_stopped;

/// A shorter read fetches only itself, unless a window has it.
const LONG_READ_BYTES: u64 = 512 << 10;
const FIRST_CREDIT_BYTES: i64 = 8 << 20;
const CREDIT_BYTES_MAX: i64 = 96 << 20;
/// For all windows together: three whole objects.
const MEMORY_BYTES: u64 = 96 << 20;
/// A device's reads overtake each other by up to this much.
const DISORDER_BYTES: u64 = 12 << 20;
/// A window that nobody has read for this long is dropped.
const IDLE_MAX: Duration = Duration::from_secs(30);

type Fetched = Result<Option<Bytes>, BucketError>;

/// An object's key, and its size.
#[derive(Clone, Debug)]
pub(super) struct SizedKey {
    pub key: String,
    pub bytes: u64,
}

#[derive(Clone)]
struct Window {
    key: String,
    range: Range<u64>,
    bytes: Shared<BoxFuture<'static, Fetched>>,
    used_at: Instant,
}

struct State {
    /// The oldest first.
    windows: VecDeque<Window>,
    credit_bytes: i64,
}

pub(super) struct ReadAhead {
    bucket: Arc<dyn Bucket>,
    state: Mutex<State>,
}

impl State {
    fn window_at(&mut self, key: &str, offset: u64) -> Option<&mut Window> {
        self.windows.iter_mut().find(|window| window.key == key && window.range.contains(&offset))
    }

    /// As much around `wanted` as the credit allows and no window has.
    fn widen(&self, object: &SizedKey, wanted: &Range<u64>) -> Range<u64> {
        let others =
            || self.windows.iter().filter(|window| window.key == object.key).map(|window| &window.range);
        let floor = others().map(|range| range.end).filter(|end| *end <= wanted.start).max().unwrap_or(0);
        let ceiling = others().map(|range| range.start).filter(|start| *start > wanted.start).min();
        let spare = (self.credit_bytes.max(0) as u64).saturating_sub(wanted.end - wanted.start);
        let behind =
            Some(wanted.start - floor).filter(|bytes| *bytes <= DISORDER_BYTES.min(spare)).unwrap_or(0);
        let end = (wanted.end + spare - behind).min(object.bytes.max(wanted.end));
        wanted.start - behind..end.min(ceiling.unwrap_or(end))
    }
}

impl ReadAhead {
    pub(super) fn new(bucket: Arc<dyn Bucket>) -> Self {
        Self {
            bucket,
            state: Mutex::new(State { windows: VecDeque::new(), credit_bytes: FIRST_CREDIT_BYTES }),
        }
    }

    /// As [`Bucket::get`]. `next` is the object that a long read would go on with.
    pub(super) async fn get(&self, object: &SizedKey, wanted: Range<u64>, next: Option<SizedKey>) -> Fetched {
        let Some(windows) = self.cover(object, &wanted, next) else {
            return self.bucket.get(&object.key, wanted).await;
        };
        let mut parts = Vec::new();
        for Window { range, bytes, .. } in windows {
            let Some(bytes) = bytes.await.inspect_err(|_| self.forget(&object.key))? else { return Ok(None) };
            let [start, end] =
                [wanted.start, wanted.end].map(|at| bytes.len().min(at.saturating_sub(range.start) as usize));
            parts.push(bytes.slice(start..end));
            if bytes.len() as u64 != range.end - range.start {
                break;
            }
        }
        Ok(Some(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() }))
    }

    /// Drops the windows of an object, so that the next read asks the bucket.
    pub(super) fn forget(&self, key: &str) {
        self.state.lock().windows.retain(|window| window.key != key);
    }

    /// The windows that have `wanted`, in order. `None` if none has its start, and it is short.
    fn cover(&self, object: &SizedKey, wanted: &Range<u64>, next: Option<SizedKey>) -> Option<Vec<Window>> {
        let state = &mut *self.state.lock();
        state.windows.retain(|window| window.used_at.elapsed() < IDLE_MAX);
        let length = wanted.end - wanted.start;
        if length < LONG_READ_BYTES && state.window_at(&object.key, wanted.start).is_none() {
            return None;
        }
        state.credit_bytes = CREDIT_BYTES_MAX.min(state.credit_bytes + (length + length / 2) as i64);
        let mut windows = Vec::new();
        let mut offset = wanted.start;
        while offset < wanted.end {
            let window = match state.window_at(&object.key, offset) {
                Some(window) => {
                    window.used_at = Instant::now();
                    window.clone()
                }
                None => self.open(state, &object.key, state.widen(object, &(offset..wanted.end))),
            };
            offset = window.range.end;
            windows.push(window);
        }
        let is_affordable = |next: &SizedKey| next.bytes > 0 && state.credit_bytes >= next.bytes as i64;
        if let Some(next) =
            next.filter(|next| offset >= object.bytes && length >= LONG_READ_BYTES && is_affordable(next))
            && state.windows.iter().all(|window| window.key != next.key)
        {
            self.open(state, &next.key, 0..next.bytes);
        }
        Some(windows)
    }

    /// Starts to fetch a new window. The oldest ones make room for it.
    fn open(&self, state: &mut State, key: &str, range: Range<u64>) -> Window {
        let size = |range: &Range<u64>| range.end - range.start;
        state.credit_bytes -= size(&range) as i64;
        let mut total_bytes =
            size(&range) + state.windows.iter().map(|window| size(&window.range)).sum::<u64>();
        while total_bytes > MEMORY_BYTES
            && let Some(oldest) = state.windows.pop_front()
        {
            total_bytes -= size(&oldest.range);
        }
        let bucket = Arc::clone(&self.bucket);
        let stopped = task_stopped(&*bucket);
        let own_key = key.to_owned();
        let own_range = range.clone();
        let task = spawn(async move { bucket.get(&own_key, own_range).await });
        let bytes = task.map(|ended| ended.unwrap_or(Err(stopped))).boxed().shared();
        let window = Window { key: key.to_owned(), range, bytes, used_at: Instant::now() };
        state.windows.push_back(window.clone());
        window
    }
}
