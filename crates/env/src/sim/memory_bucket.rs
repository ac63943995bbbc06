//! A bucket in memory that is slow, fails, loses answers, rots and fills up as a seed decides.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Process;
use crate::{Bucket, BucketError, BucketFault, ListedObject};

const URL: &str = "s3://memory";
const DELAY_MILLISECONDS_MAX: u64 = 40;

/// What is wrong with a bucket for now. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct BucketFaults {
    /// The chance that a call fails. Half of those have taken effect.
    pub failure_chance: f64,
    /// Whether it takes no more objects.
    pub is_full: bool,
}

#[derive(Debug)]
struct State {
    rng: SmallRng,
    faults: BucketFaults,
    objects: BTreeMap<String, Bytes>,
    read_bytes: u64,
    reads: u64,
}

/// It outlasts the processes that use it. Clones are the same bucket.
#[derive(Clone, Debug)]
pub struct MemoryBucket(Arc<Mutex<State>>);

impl MemoryBucket {
    /// An empty one.
    pub fn new(seed: u64) -> Self {
        let rng = SmallRng::seed_from_u64(seed);
        let faults = BucketFaults::default();
        Self(Arc::new(Mutex::new(State { rng, faults, objects: BTreeMap::new(), read_bytes: 0, reads: 0 })))
    }

    /// The bucket as one process uses it. Calls of a simulated `process` take time, and none gets through once it has been killed.
    pub fn connect(&self, process: Option<&Process>) -> Arc<dyn Bucket> {
        Arc::new(Connection { bucket: self.clone(), process: process.cloned() })
    }

    /// Changes what is wrong with it.
    pub fn set_faults(&self, change: impl FnOnce(&mut BucketFaults)) {
        change(&mut self.0.lock().faults);
    }

    /// Every object. No fault gets in the way.
    pub fn objects(&self) -> BTreeMap<String, Bytes> {
        self.0.lock().objects.clone()
    }

    /// How many reads it has answered, and their size.
    pub fn reads(&self) -> (u64, u64) {
        let state = self.0.lock();
        (state.reads, state.read_bytes)
    }

    /// Changes an object behind its users' backs, or with `None` deletes it.
    pub fn alter(&self, key: &str, change: impl FnOnce(Vec<u8>) -> Option<Vec<u8>>) {
        let objects = &mut self.0.lock().objects;
        if let Some(changed) = objects.remove(key).and_then(|bytes| change(bytes.to_vec())) {
            objects.insert(key.to_owned(), changed.into());
        }
    }
}

#[derive(Debug)]
struct Connection {
    bucket: MemoryBucket,
    process: Option<Process>,
}

fn failure(fault: BucketFault) -> BucketError {
    BucketError { url: URL.into(), fault, cause: "simulated".into() }
}

impl Connection {
    /// One way of a call.
    async fn travel(&self) -> Result<(), BucketError> {
        let (delay, is_lost) = {
            let State { rng, faults, .. } = &mut *self.bucket.0.lock();
            let delay = rng.random_range(0..DELAY_MILLISECONDS_MAX) >> rng.random_range(0..6);
            (Duration::from_millis(delay), rng.random_bool(1.0 - (1.0 - faults.failure_chance).sqrt()))
        };
        if self.process.is_some() && !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let is_killed = self.process.as_ref().is_some_and(|process| !process.is_alive());
        if is_lost || is_killed { Err(failure(BucketFault::Unreachable)) } else { Ok(()) }
    }

    async fn call<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T, BucketError> {
        self.travel().await?;
        let answer = work(&mut self.bucket.0.lock());
        self.travel().await.map(|()| answer)
    }
}

#[async_trait]
impl Bucket for Connection {
    fn url(&self) -> &str {
        URL
    }

    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), BucketError> {
        let put = |state: &mut State| {
            if state.faults.is_full {
                return Err(failure(BucketFault::Full));
            }
            state.objects.insert(key.to_owned(), bytes);
            Ok(())
        };
        self.call(put).await?
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, BucketError> {
        let get = |state: &mut State| {
            let object = state.objects.get(key)?;
            let [start, end] = [range.start, range.end].map(|at| at.min(object.len() as u64) as usize);
            state.reads += 1;
            state.read_bytes += (end - start) as u64;
            Some(object.slice(start..end))
        };
        self.call(get).await
    }

    async fn list(
        &self,
        prefix: &str,
        span: Option<Range<String>>,
    ) -> Result<Vec<ListedObject>, BucketError> {
        let list = |state: &mut State| {
            let under =
                state.objects.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
            under
                .filter(|(key, _)| span.as_ref().is_none_or(|span| span.contains(*key)))
                .map(|(key, bytes)| ListedObject { key: key.clone(), bytes: bytes.len() as u64 })
                .collect()
        };
        self.call(list).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), BucketError> {
        self.call(|state| keys.iter().for_each(|key| _ = state.objects.remove(key))).await
    }
}
