//! Looking names up, and remembering the answers. A dead name server takes 5 s to give way to the next,
//! which is longer than a node waits for a peer or for etcd.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use dashmap::DashMap;
use surety_env::TaskSet;
use tokio::sync::oneshot;

/// When there are this many names, they are all forgotten.
const NAMES_MAX: usize = 1024;

/// The addresses that names of the form `HOST:PORT` last had. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Resolver {
    known: Arc<DashMap<String, Vec<SocketAddr>>>,
    lookups: Arc<TaskSet>,
}

impl Resolver {
    /// What the last successful lookup of `name` gave.
    pub fn remembered(&self, name: &str) -> Vec<SocketAddr> {
        self.known.get(name).map(|found| found.clone()).unwrap_or_default()
    }

    /// Starts a lookup. Its answer is remembered even if the future is dropped.
    pub fn look_up(&self, name: &str) -> impl Future<Output = io::Result<Vec<SocketAddr>>> + use<> {
        let known = Arc::clone(&self.known);
        let name = name.to_owned();
        let (reply, answer) = oneshot::channel();
        self.lookups.spawn(async move {
            let found = tokio::net::lookup_host(name.clone()).await.map(Vec::from_iter);
            if let Ok(found) = &found {
                if known.len() >= NAMES_MAX {
                    known.clear();
                }
                known.insert(name, found.clone());
            }
            let _ = reply.send(found);
        });
        async { answer.await.map_err(io::Error::other)? }
    }
}
