//! The other disks of this machine. Each is a member of the layout, and is reached without a connection.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use surety_protocol::peer::{NodeId, PeerReply, PeerTask};

use crate::error::Outcome;
use crate::progress::Progress;

/// The member that runs one disk.
#[async_trait]
pub(crate) trait Sibling: Send + Sync {
    /// As another node's request, sent by the layout with this `epoch`. It runs to its end if the future is dropped.
    async fn perform(
        &self,
        epoch: u64,
        task: PeerTask,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)>;
}

#[derive(Default)]
pub(crate) struct Siblings {
    running: Mutex<BTreeMap<NodeId, Weak<dyn Sibling>>>,
    /// Why each of the data folders that are not in use is not.
    unused: Mutex<BTreeMap<PathBuf, String>>,
}

impl Siblings {
    pub(crate) fn get(&self, node: NodeId) -> Option<Arc<dyn Sibling>> {
        self.running.lock().get(&node)?.upgrade()
    }

    pub(crate) fn add(&self, node: NodeId, data: &Path, sibling: Weak<dyn Sibling>) {
        self.running.lock().insert(node, sibling);
        self.unused.lock().remove(data);
    }

    pub(crate) fn remove(&self, node: NodeId) {
        self.running.lock().remove(&node);
    }

    /// Notes why a folder is not in use, and logs that if it is news.
    pub(crate) fn note_unused(&self, data: &Path, cause: impl std::fmt::Display) {
        let warning = format!("the disk {} is not in use: {cause}", crate::data_folder::shown_path(data));
        if self.unused.lock().insert(data.to_owned(), warning.clone()).as_ref() != Some(&warning) {
            tracing::warn!("{warning}");
        }
    }

    /// The folders that are not in use, each with a warning for the operator.
    pub(crate) fn unused(&self) -> BTreeMap<PathBuf, String> {
        self.unused.lock().clone()
    }
}
