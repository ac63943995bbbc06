//! Looking names up, and remembering the answers. A dead name server takes 5 s to give way to the next,
//! which is longer than a node waits for a peer or for etcd.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

/// When there are this many names, they are all forgotten.
const NAMES_MAX: usize = 1024;

/// The addresses that names of the form `HOST:PORT` last had. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Resolver(Arc<Mutex<HashMap<String, Vec<SocketAddr>>>>);

impl Resolver {
    /// What the last successful lookup of `name` gave.
    pub fn remembered(&self, name: &str) -> Vec<SocketAddr> {
        self.0.lock().get(name).cloned().unwrap_or_default()
    }

    /// Starts a lookup. Its answer is remembered even if the future is dropped.
    pub fn look_up(&self, name: &str) -> impl Future<Output = io::Result<Vec<SocketAddr>>> + use<> {
        let (known, name) = (Arc::clone(&self.0), name.to_owned());
        let lookup = tokio::spawn(async move {
            let found = Vec::from_iter(tokio::net::lookup_host(&name).await?);
            let mut known = known.lock();
            if known.len() >= NAMES_MAX {
                known.clear();
            }
            known.insert(name, found.clone());
            Ok(found)
        });
        async { lookup.await.map_err(io::Error::other)? }
    }
}
