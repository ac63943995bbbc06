//! Certificates, and the credentials and invites that carry them.
//!
//! A certificate says only that a key belongs to this cluster. Rights are looked up by key, so
//! taking them away needs no revocation list, and a kit that lay in a drawer for years still works.
//! Only nodes' certificates expire.

use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};
use surety_proof::{PublicKey, SecretKey, Signature};
use surety_sketch::{Params, TenantId};

use crate::token;

/// The name in every node's certificate. Addresses are not in it, so a node can move.
pub const NODE_NAME: &str = "node.surety";

/// A key or certificate that TLS cannot use.
#[derive(Debug, thiserror::Error)]
#[error("a key or certificate cannot be used: {0}")]
pub struct TlsError(#[source] Box<dyn std::error::Error + Send + Sync>);

impl TlsError {
    /// Wraps the error of a TLS or X.509 library.
    pub fn of(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self(error.into())
    }
}

/// An X.509 certificate, in DER.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate(#[serde(with = "serde_bytes")] pub Vec<u8>);

impl Certificate {
    /// The key that it is for. That of a CA's certificate is the cluster's key, which signs statements.
    pub fn key(&self) -> Result<PublicKey, TlsError> {
        let der = self.0.as_slice().into();
        let info = ParsedCertificate::try_from(&der).map_err(TlsError::of)?.subject_public_key_info();
        info.last_chunk().copied().map(PublicKey).ok_or_else(|| TlsError::of("the key is too short"))
    }
}

/// All that it takes to connect to a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    /// Where its nodes are, each as `HOST:PORT`.
    pub addresses: Vec<String>,
    /// Its first CA, by which it is known for good.
    pub authority: Certificate,
    /// The newest of its later CAs that the holder knows of. Only that one can then vouch for a node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<Certificate>,
    /// The holder's key.
    pub key: SecretKey,
    /// That key's certificate.
    pub certificate: Certificate,
}

impl Credentials {
    /// The CA that a node's certificate must be from.
    pub fn trusted(&self) -> &Certificate {
        self.successor.as_ref().unwrap_or(&self.authority)
    }

    /// The name to ask a node for. It has a certificate from each of the cluster's CAs, and this picks one.
    pub fn node_name(&self) -> Result<String, TlsError> {
        self.successor
            .as_ref()
            .map_or(Ok(NODE_NAME.to_owned()), |successor| Ok(format!("{}.{NODE_NAME}", successor.key()?)))
    }
}

/// A new key of a cluster, signed by the one before.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Successor {
    /// The new key's own certificate, as a CA.
    pub certificate: Certificate,
    signature: Signature,
}

const SUCCESSOR_PURPOSE: &str = "surety 2 successor";

impl Successor {
    /// The most that one cluster has.
    pub const COUNT_MAX: usize = 1000;

    /// Has `previous` name the key of `certificate` as the next.
    pub fn new(previous: &SecretKey, certificate: Certificate) -> Self {
        Self { signature: previous.sign(SUCCESSOR_PURPOSE, &certificate.0), certificate }
    }

    /// The keys of a cluster from `first` on. `None` unless each has signed the next.
    pub fn lineage(first: &Certificate, successors: &[Self]) -> Option<Vec<PublicKey>> {
        let mut keys = vec![first.key().ok().filter(|_| successors.len() <= Self::COUNT_MAX)?];
        for Self { certificate, signature } in successors {
            let is_signed = keys.last()?.signed(SUCCESSOR_PURPOSE, &certificate.0, signature);
            keys.push(certificate.key().ok().filter(|_| is_signed)?);
        }
        Some(keys)
    }
}

/// The right to set up one tenant's vault, once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invite {
    /// A key that can do nothing but enrol.
    pub credentials: Credentials,
    /// The tenant.
    pub tenant: TenantId,
    /// Its block size, δ and β.
    pub params: Params,
}

impl token::Token for Invite {
    const KIND: token::Kind = token::Kind::Invite;
}
