//! A store of objects, such as a prefix in an S3 bucket.

use std::fmt::Debug;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

/// Objects under keys. Each is written whole, and every call sees all that earlier ones have done.
///
/// A call that fails, or whose future is dropped, may still take effect, also later. No failure says
/// anything about what is stored.
#[async_trait]
pub trait Bucket: Debug + Send + Sync {
    /// Its name for people.
    fn url(&self) -> &str;

    /// Stores an object durably, in place of any other under `key`.
    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), BucketError>;

    /// The bytes `range` of an object, as far as it goes. `None` only if the bucket says that it has no such object.
    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, BucketError>;

    /// The objects whose keys start with `prefix`. With a `span`, only those whose keys are in it.
    async fn list(&self, prefix: &str, span: Option<Range<String>>)
    -> Result<Vec<ListedObject>, BucketError>;

    /// Deletes objects, as far as they are there.
    async fn delete(&self, keys: &[String]) -> Result<(), BucketError>;
}

/// One line of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedObject {
    /// All of its key.
    pub key: String,
    /// Its size.
    pub bytes: u64,
}

/// A failed call to a bucket.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{url} {} ({cause}); {}", fault.what(), fault.next_step())]
pub struct BucketError {
    /// The bucket.
    pub url: String,
    /// What kind of failure it was.
    pub fault: BucketFault,
    /// The details. They are safe to print, and hold no secret.
    pub cause: String,
}

/// Why a bucket did not do as it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BucketFault {
    /// It gave no whole answer, or said that it cannot serve now.
    Unreachable,
    /// It does not take the keys, or they do not allow this.
    Denied,
    /// There is no such bucket.
    Missing,
    /// It has no room, or its quota is used up.
    Full,
    /// Another node keeps its blocks under the same prefix.
    Taken,
    /// It said no for another reason.
    Refused,
}

impl BucketFault {
    /// Words that follow the bucket's name.
    pub fn what(self) -> &'static str {
        match self {
            Self::Unreachable => "cannot be reached",
            Self::Denied => "denies access",
            Self::Missing => "does not exist",
            Self::Full => "is full",
            Self::Taken => "is used by another node",
            Self::Refused => "refuses the request",
        }
    }

    fn next_step(self) -> &'static str {
        match self {
            Self::Unreachable => "check AWS_ENDPOINT_URL and the network, or try again later",
            Self::Denied => "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what that key may do",
            Self::Missing => "make the bucket first, or check its name and AWS_ENDPOINT_URL",
            Self::Full => "raise its quota or add space; a prune needs a little room too",
            Self::Taken => "give each node a prefix of its own",
            Self::Refused => "check AWS_REGION and AWS_ENDPOINT_URL",
        }
    }
}
