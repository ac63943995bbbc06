//! The row of what is fixed when a cluster is set up.

use serde::{Deserialize, Serialize};
use surety_env::fresh_u64;
use surety_proof::SecretKey;
use surety_protocol::Certificate;

use crate::{Authority, VERSION};

pub(crate) const CLUSTER_KEY: &str = "cluster";

/// What is fixed when a cluster is set up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    version: u16,
    pub(crate) id: u64,
    authority: FirstKey,
    /// How many shards it began with. The layout has all.
    pub shards: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct FirstKey {
    /// Release 1 kept it here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<SecretKey>,
    certificate: Certificate,
}

impl Cluster {
    pub(crate) fn new(certificate: Certificate, shards: u32) -> Self {
        Self { version: VERSION, id: fresh_u64(), authority: FirstKey { key: None, certificate }, shards }
    }

    /// That of its first key, by which it is known for good.
    pub fn certificate(&self) -> &Certificate {
        &self.authority.certificate
    }

    /// Its CA, if the row has the key.
    pub(crate) fn plain_authority(&self) -> Option<Authority> {
        Some(Authority {
            first: self.authority.key.clone()?,
            certificate: self.certificate().clone(),
            later: Vec::new(),
        })
    }

    pub(crate) fn without_key(&self) -> Self {
        Self { version: VERSION, authority: FirstKey { key: None, ..self.authority.clone() }, ..self.clone() }
    }
}
