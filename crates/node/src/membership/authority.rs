//! The cluster's CA, as the disks of this node have last opened it.

use std::sync::Arc;

use surety_control::{Authority, Cluster, Layout};
use surety_proof::SecretKey;
use surety_protocol::Code;
use tokio::sync::watch;

use crate::error::{Outcome, refuse};

/// It has the CA from the moment when one disk has taken its place. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct SharedAuthority(watch::Sender<Option<Arc<Authority>>>);

impl SharedAuthority {
    /// Takes up the keys of `layout`, for the member that has `key`.
    pub(crate) fn follow(&self, cluster: &Cluster, layout: &Layout, key: &SecretKey) -> Outcome<()> {
        let signing_key = layout.successor().map(|successor| successor.key()).transpose()?;
        if self.0.borrow().as_ref().is_some_and(|known| known.signing_key() == signing_key) {
            return Ok(());
        }
        let opened = Arc::new(layout.authority(cluster, key)?);
        // One disk may have seen a newer layout than another.
        self.0.send_if_modified(|known| {
            let is_newer =
                known.as_ref().is_none_or(|known| known.successors().len() <= opened.successors().len());
            if is_newer {
                *known = Some(opened);
            }
            is_newer
        });
        Ok(())
    }

    pub(crate) fn get(&self) -> Outcome<Arc<Authority>> {
        self.0.borrow().clone().map_or_else(|| refuse(Code::Unavailable, "the node is starting"), Ok)
    }

    /// Tells of each new key.
    pub(crate) fn changes(&self) -> watch::Receiver<Option<Arc<Authority>>> {
        self.0.subscribe()
    }
}
