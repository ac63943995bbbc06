//! The gateway's access keys, and what each may do.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::RwLock;
use s3s::S3ErrorCode::AccessDenied;

use crate::fault::{Outcome, refuse};

/// Something that an access key may do in its buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// Get and list.
    Read,
    /// Put, tag and lock; create a bucket, and turn its versioning on.
    Write,
    /// Delete objects, versions and buckets. With `Write`: suspend versioning, and change lifecycles.
    Delete,
    /// Bypass governance retention, lift legal holds, and change a default retention.
    Unlock,
}

impl Right {
    /// All of them.
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Delete, Self::Unlock];

    /// As settings and messages have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Delete => "delete",
            Self::Unlock => "unlock",
        }
    }
}

/// One client's key.
pub struct AccessKey {
    /// What the client calls its access key.
    pub id: String,
    /// Its secret key.
    pub secret: String,
    /// `None` for all.
    pub buckets: Option<BTreeSet<String>>,
    /// They hold in each of those.
    pub rights: Vec<Right>,
}

impl AccessKey {
    pub(crate) fn reaches(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.contains(bucket))
    }

    /// It says the same of a bucket that does not exist, so a key learns nothing of other buckets.
    pub(crate) fn require(&self, bucket: &str, rights: &[Right]) -> Outcome<()> {
        let next = "use another key, or change the gateway's --keys";
        if !self.reaches(bucket) {
            return refuse(AccessDenied, format!("this access key is not for that bucket; {next}"));
        }
        match rights.iter().find(|right| !self.rights.contains(right)) {
            Some(right) => {
                refuse(AccessDenied, format!("this access key lacks the right `{}`; {next}", right.name()))
            }
            None => Ok(()),
        }
    }
}

/// The keys that are let in. Clones share them.
#[derive(Clone, Default)]
pub struct AccessKeys(Arc<RwLock<HashMap<String, Arc<AccessKey>>>>);

impl AccessKeys {
    /// Lets in only these from the next request on. That holds for URLs that others have signed, too.
    pub fn replace(&self, keys: Vec<AccessKey>) {
        *self.0.write() = keys.into_iter().map(|key| (key.id.clone(), Arc::new(key))).collect();
    }

    pub(crate) fn get(&self, id: &str) -> Option<Arc<AccessKey>> {
        self.0.read().get(id).cloned()
    }
}
