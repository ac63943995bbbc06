//! Taking up a new key of the cluster. From then on this device trusts no node, and no statement, that has only older ones.

use surety_proof::PublicKey;
use surety_protocol::{Credentials, Reply, Request, Successor};

use super::Heads;
use crate::error::{ErrorKind, Result, unexpected};

impl Heads {
    /// Takes up the cluster's newest key. Following the heads does that too, so this is for operations that read none.
    pub(crate) fn sync_cluster_key(&self) -> Result<()> {
        match self.remote.call(&Request::Heads(u64::MAX))? {
            Reply::Heads { signing_key, .. } => self.follow_cluster_key(signing_key),
            _ => unexpected(),
        }
    }

    /// `named` is what a node gives as the cluster's newest key.
    pub(crate) fn follow_cluster_key(&self, named: Option<PublicKey>) -> Result<()> {
        if named.is_some_and(|named| named != self.keyring.signing_key()) {
            self.cluster_keys().map(drop)
        } else {
            Ok(())
        }
    }

    /// The cluster's keys from its first on, by the word of a node that has the one which this device trusted.
    pub(crate) fn cluster_keys(&self) -> Result<Vec<PublicKey>> {
        let Reply::Successors(successors) = self.remote.call(&Request::Successors)? else {
            return unexpected();
        };
        let credentials = &self.keyring.keys.credentials;
        let Some(keys) = Successor::lineage(&credentials.authority, &successors) else {
            return ErrorKind::Rejected
                .fail("the cluster's new key is rejected: its old one has not signed it; tell its operator");
        };
        // A node may not have seen a rotation that another has told of.
        let is_news =
            keys.split_last().is_some_and(|(_, earlier)| earlier.contains(&self.keyring.signing_key()));
        if let Some(newest) = successors.last().filter(|_| is_news) {
            let successor = Some(newest.certificate.clone());
            self.remote.link.renew(&Credentials { successor: successor.clone(), ..credentials.clone() })?;
            self.keyring.trust(&newest.certificate)?;
            // A failure to save is harmless, because the key can be fetched again.
            if let Err(error) = self.home.change_keys(|keys| keys.credentials.successor = successor) {
                tracing::debug!(%error, "the cluster's new key is not saved");
            }
        }
        Ok(keys)
    }
}
