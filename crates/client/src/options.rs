//! How to set up a vault and reach its cluster, and how far an operation has come.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::{Disk, RealDisk};
use surety_transport::{Quic, Transport};

/// Settings of a connection.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Nodes to use, as `HOST:PORT`, in place of those that the invite or kit names.
    pub nodes: Vec<String>,
    /// How long a silent node is waited for.
    pub timeout: Duration,
    /// Where operations report how far they are.
    pub progress: Progress,
    /// The most bytes to send in a second.
    pub upload_rate: Option<u64>,
    /// The most bytes to take in a second. The first few MiB of each read may arrive faster.
    pub download_rate: Option<u64>,
    /// The most that the home's cache takes once the vault is closed. What does not fit is fetched again when it
    /// is needed. Without a size, a checkpoint's pages take up to 1 GiB, and all else is kept.
    pub cache_bytes: Option<u64>,
    /// Forgets the cluster's later keys that the home or kit knows of, and learns them anew from the node that answers. It is
    /// for a cluster that was restored from before a rotation of its key. A node that was removed could answer too.
    pub accept_old_cluster_key: bool,
    /// What the home is on.
    pub(crate) disk: Arc<dyn Disk>,
    /// How nodes are reached.
    pub(crate) transport: Arc<dyn Transport>,
    /// The folder that `transport` leads to, if the vault has no server.
    pub(crate) local_dir: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            timeout: surety_transport::Link::DEFAULT_TIMEOUT,
            progress: Progress::default(),
            upload_rate: None,
            download_rate: None,
            cache_bytes: None,
            accept_old_cluster_key: false,
            disk: Arc::new(RealDisk),
            transport: Arc::new(Quic),
            local_dir: None,
        }
    }
}

#[cfg(feature = "simulation")]
impl Options {
    /// Puts the home on a simulated disk. It is no part of the SDK.
    #[doc(hidden)]
    pub fn with_disk(self, disk: Arc<dyn Disk>) -> Self {
        Self { disk, ..self }
    }

    /// Reaches nodes over a simulated network. It is no part of the SDK.
    #[doc(hidden)]
    pub fn with_transport(self, transport: Arc<dyn Transport>) -> Self {
        Self { transport, ..self }
    }
}

/// What is chosen when a vault is set up.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SetupOptions {
    /// Whether each block also gets a tag that anyone can check. Puts are then many times slower.
    /// It cannot be changed later.
    pub public_tags: bool,
    /// The share of parity, from 5 to 100, or 0 for none. See [`crate::Vault::set_parity`].
    pub parity_percent: u8,
}

/// The bytes that the latest put, get or audit has been through. Clones share the numbers.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    done_bytes: AtomicU64,
    total_bytes: AtomicU64,
    current: Mutex<Vec<u8>>,
}

impl Progress {
    /// How many are done.
    pub fn done_bytes(&self) -> u64 {
        self.0.done_bytes.load(Relaxed)
    }

    /// How many there are, if that is known.
    pub fn total_bytes(&self) -> Option<u64> {
        Some(self.0.total_bytes.load(Relaxed)).filter(|total| *total > 0)
    }

    /// The name of the file that is being stored or restored. It is empty if there is none.
    pub fn current_file(&self) -> Vec<u8> {
        self.0.current.lock().clone()
    }

    pub(crate) fn set(&self, done_bytes: u64, total_bytes: u64) {
        self.0.done_bytes.store(done_bytes, Relaxed);
        self.set_total(total_bytes);
        self.set_file(b"");
    }

    pub(crate) fn set_total(&self, bytes: u64) {
        self.0.total_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn set_file(&self, name: &[u8]) {
        name.clone_into(&mut self.0.current.lock());
    }

    pub(crate) fn advance(&self, bytes: u64) {
        self.0.done_bytes.fetch_add(bytes, Relaxed);
    }
}
