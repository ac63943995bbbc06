//! An S3 bucket as a [`Bucket`], by the `object_store` crate.
//!
//! What is assumed of the store:
//!
//! - A put is atomic, and durable once it is answered. Its signature covers the SHA-256 of its bytes.
//! - Reads and listings see every put and deletion that has been answered.
//! - A listing comes in the order of the keys, in pages of at most 1,000, and can start after any key.
//! - One put takes up to 5 GiB. Surety's objects are far smaller, so it makes no multipart uploads.

mod http;
mod settings;

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutOptions};
use surety_env::{Bucket, BucketError, BucketFault, ListedObject, fresh_u64};
use surety_text::printable;
use tokio::time::{Instant, sleep, timeout};

use self::http::{Refusal, SILENCE_MAX, time_for};
pub use self::settings::{BucketServer, BucketUrl, SetupError};

/// The pauses between the tries of one call double from this, and come to about six seconds.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const JITTER_MILLIS_MAX: u64 = 50;
const TRIES_MAX: u32 = 8;
/// No try begins this long after the first has failed.
const RETRY_MAX: Duration = Duration::from_secs(30);
/// Bounds a listing. At 1,000 keys a page this is 20 million objects, which hold about 600 TiB.
const PAGES_MAX: usize = 20_000;
const DELETIONS_IN_FLIGHT: usize = 16;
const CAUSE_CHARS_MAX: usize = 200;

/// The objects under one prefix of a bucket.
pub struct S3Bucket {
    store: AmazonS3,
    url: String,
    /// It is empty, or ends in a slash.
    prefix: String,
}

impl std::fmt::Debug for S3Bucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

/// Why one try has failed.
type TryError = Box<dyn std::error::Error + Send + Sync>;

fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

fn refusal_in<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Refusal> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

impl S3Bucket {
    /// Takes the keys, the endpoint and the region from the usual `AWS_` variables. It makes no request, and
    /// never asks a metadata service.
    pub fn from_env(url: &BucketUrl) -> Result<Self, SetupError> {
        Ok(Self::from_env_or(url, &BucketServer::default())?.0)
    }

    /// As [`Self::from_env`], with the `usual` endpoint and region where no variable gives one.
    /// It also returns the endpoint and region that it chose.
    pub fn from_env_or(url: &BucketUrl, usual: &BucketServer) -> Result<(Self, BucketServer), SetupError> {
        let (store, server) = settings::store_for(url, usual, |name| std::env::var(name).ok())?;
        Ok((Self { store, url: url.to_string(), prefix: url.key_prefix() }, server))
    }

    fn path(&self, key: &str) -> Result<Path, TryError> {
        Ok(Path::parse(format!("{}{key}", self.prefix))?)
    }

    /// Every call can be repeated without harm. `object_store` is told to make one try, since it would not repeat a
    /// listing whose answer was cut.
    async fn retry<T, Try>(&self, attempt: impl Fn() -> Try) -> Result<T, BucketError>
    where
        Try: Future<Output = Result<T, TryError>>,
    {
        let mut failed_at = None;
        let mut tries = 1..TRIES_MAX;
        loop {
            let error = match attempt().await {
                Ok(answer) => return Ok(answer),
                Err(error) => self.explain(&*error),
            };
            let is_in_time = failed_at.get_or_insert_with(Instant::now).elapsed() < RETRY_MAX;
            match tries.next().filter(|_| is_in_time && error.fault == BucketFault::Unreachable) {
                Some(number) => {
                    let jitter = Duration::from_millis(fresh_u64() % JITTER_MILLIS_MAX);
                    sleep(FIRST_PAUSE * (1 << (number - 1)) + jitter).await
                }
                None => return Err(error),
            }
        }
    }

    /// Only the last cause is shown. Those above it repeat the request's address.
    fn explain(&self, error: &(dyn std::error::Error + 'static)) -> BucketError {
        let fault = refusal_in(error).map_or(BucketFault::Unreachable, Refusal::fault);
        let cause = causes(error).last().unwrap_or(error).to_string();
        let cause = String::from_iter(cause.chars().take(CAUSE_CHARS_MAX));
        BucketError { url: self.url.clone(), fault, cause: printable(cause.as_bytes()) }
    }

    async fn try_delete(&self, key: &str) -> Result<(), TryError> {
        match self.store.delete(&self.path(key)?).await {
            Err(error) if refusal_in(&error).is_some_and(Refusal::is_no_such_key) => Ok(()),
            other => Ok(other?),
        }
    }

    async fn try_get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, TryError> {
        let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        let answer = match self.store.get_opts(&self.path(key)?, options).await {
            Err(error) if refusal_in(&error).is_some_and(Refusal::is_no_such_key) => return Ok(None),
            Err(error) if refusal_in(&error).is_some_and(Refusal::is_past_the_end) => {
                return Ok(Some(Bytes::new()));
            }
            other => other?,
        };
        // The crate has checked that this is what was asked for, up to the object's end.
        let length = (answer.range.end - answer.range.start) as usize;
        let mut bytes = Vec::with_capacity(length);
        let mut pieces = answer.into_stream();
        let receive = async {
            while bytes.len() <= length
                && let Some(piece) = timeout(SILENCE_MAX, pieces.try_next()).await??
            {
                http::count_bytes("received", piece.len());
                bytes.extend_from_slice(&piece);
            }
            Ok::<_, TryError>(())
        };
        timeout(time_for(length), receive).await??;
        if bytes.len() == length {
            Ok(Some(bytes.into()))
        } else {
            Err("an answer has the wrong length".into())
        }
    }
}

#[async_trait]
impl Bucket for S3Bucket {
    fn url(&self) -> &str {
        &self.url
    }

    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), BucketError> {
        self.retry(|| async {
            self.store.put_opts(&self.path(key)?, bytes.clone().into(), PutOptions::default()).await?;
            Ok(())
        })
        .await
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, BucketError> {
        self.retry(|| self.try_get(key, range.clone())).await
    }

    async fn list(
        &self,
        prefix: &str,
        span: Option<Range<String>>,
    ) -> Result<Vec<ListedObject>, BucketError> {
        let whole_prefix = format!("{}{prefix}", self.prefix);
        let offset = span.as_ref().map(|span| format!("{}{}", self.prefix, span.start));
        let mut options = PaginatedListOptions { offset, ..PaginatedListOptions::default() };
        let mut objects = Vec::new();
        for _ in 0..PAGES_MAX {
            let page = self
                .retry(|| async {
                    Ok(self.store.list_paginated(Some(&whole_prefix), options.clone()).await?)
                })
                .await?;
            let mut is_past_span = false;
            for listed in page.result.objects {
                let Some(key) = listed.location.as_ref().strip_prefix(&self.prefix) else { continue };
                is_past_span |= span.as_ref().is_some_and(|span| *key >= *span.end);
                if key.starts_with(prefix) && !is_past_span {
                    objects.push(ListedObject { key: key.to_owned(), bytes: listed.size });
                }
            }
            if is_past_span || page.page_token.is_none() {
                return Ok(objects);
            }
            options = PaginatedListOptions { page_token: page.page_token, ..PaginatedListOptions::default() };
        }
        Err(BucketError {
            url: self.url.clone(),
            fault: BucketFault::Refused,
            cause: "a listing has no end".into(),
        })
    }

    async fn delete(&self, keys: &[String]) -> Result<(), BucketError> {
        let deletions = Vec::from_iter(keys.iter().map(|key| self.retry(|| self.try_delete(key))));
        stream::iter(deletions).buffer_unordered(DELETIONS_IN_FLIGHT).try_collect::<Vec<()>>().await?;
        Ok(())
    }
}
