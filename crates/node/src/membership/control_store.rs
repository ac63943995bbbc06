//! What the control plane is stored in, and mending it where it is this node's own file.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use surety_control::{Embedded, Etcd, Kv, Mirrored};
use surety_env::spawn_blocking;
use surety_protocol::Code;

use crate::data_folder::DataFolder;
use crate::error::Outcome;

pub(crate) enum Backend {
    /// A file in the data folder of a single node.
    Embedded(Arc<Embedded>),
    /// The same file on some of a node's several disks.
    Mirrored(Arc<Mirrored>),
    Etcd(Arc<Etcd>),
    /// One that the program around the node has given it, in place of etcd.
    Given(Arc<dyn Kv>),
}

impl Backend {
    pub(crate) fn kv(&self) -> Arc<dyn Kv> {
        match self {
            Self::Embedded(embedded) => embedded.clone(),
            Self::Mirrored(mirrored) => mirrored.clone(),
            Self::Etcd(etcd) => etcd.clone(),
            Self::Given(kv) => kv.clone(),
        }
    }
}

pub(crate) struct ControlStore {
    pub backend: Backend,
    generation: AtomicU64,
}

impl ControlStore {
    pub(crate) fn new(backend: Backend) -> Self {
        Self { backend, generation: AtomicU64::new(0) }
    }

    pub(crate) fn embedded(&self) -> Option<Arc<Embedded>> {
        if let Backend::Embedded(embedded) = &self.backend { Some(Arc::clone(embedded)) } else { None }
    }

    pub(crate) fn mirrored(&self) -> Option<&Mirrored> {
        if let Backend::Mirrored(mirrored) = &self.backend { Some(mirrored) } else { None }
    }

    /// It changes before and after a rebuild, which forgets what the requests under way have written.
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// Replaces a single node's control plane with one that has no tenants yet, from the recovery files.
    pub(crate) async fn rebuild(&self, folder: &DataFolder) -> Outcome<()> {
        let Some(embedded) = self.embedded() else { return Ok(()) };
        let recovery = folder.recovery().ok_or_else(|| Code::Unavailable.because("the node is starting"))?;
        let draft = recovery.draft_control(&folder.disk, &folder.data).await;
        let draft = draft.map_err(|error| Code::Failed.because(error))?;
        self.generation.fetch_add(1, SeqCst);
        let replaced = spawn_blocking(move || embedded.replace_with(&draft)).await;
        self.generation.fetch_add(1, SeqCst);
        Ok(replaced??)
    }
}
