//! The cluster's CA and the certificates that it issues.
//!
//! A certificate says only that a key belongs to this cluster. Rights are looked up by key, so
//! taking them away needs no revocation list, and a kit that lay in a drawer for years still works.
//! Only nodes' certificates expire.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, PublicKeyData,
    SerialNumber, SignatureAlgorithm,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::ParsedCertificate;
use serde::{Deserialize, Serialize};
use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_sketch::{Params, TenantId};

use crate::statement::{Signed, Statement};
use crate::token;

/// The name in every node's certificate. Addresses are not in it, so a node can move.
pub const NODE_NAME: &str = "node.surety";

/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410 §7).
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// A key or certificate that TLS cannot use.
#[derive(Debug, thiserror::Error)]
#[error("a key or certificate cannot be used: {0}")]
pub struct TlsError(String);

impl TlsError {
    pub(crate) fn of(error: impl std::fmt::Display) -> Self {
        Self(error.to_string())
    }
}

/// An X.509 certificate, in DER.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate(#[serde(with = "serde_bytes")] Vec<u8>);

impl Certificate {
    pub(crate) fn der(&self) -> CertificateDer<'static> {
        self.0.clone().into()
    }

    /// The key that it is for. That of a CA's certificate is the cluster's key, which signs statements.
    pub fn key(&self) -> Result<PublicKey, TlsError> {
        key_of(&self.der())
    }
}

pub(crate) fn key_of(certificate: &CertificateDer<'_>) -> Result<PublicKey, TlsError> {
    let info = ParsedCertificate::try_from(certificate).map_err(TlsError::of)?.subject_public_key_info();
    info.last_chunk().copied().map(PublicKey).ok_or_else(|| TlsError::of("the key is too short"))
}

/// All that it takes to connect to a cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    /// Where its nodes are, each as `HOST:PORT`.
    pub addresses: Vec<String>,
    /// Its CA.
    pub authority: Certificate,
    /// The holder's key.
    pub key: SecretKey,
    /// That key's certificate.
    pub certificate: Certificate,
}

impl Credentials {
    pub(crate) fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], &self.key.0].concat()).into()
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

/// The cluster's CA.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Authority {
    key: SecretKey,
    certificate: Certificate,
}

struct Signer<'a>(&'a SecretKey, Holder);

/// The key that a certificate is for.
struct Holder(PublicKey);

impl PublicKeyData for Holder {
    fn der_bytes(&self) -> &[u8] {
        &self.0.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl PublicKeyData for Signer<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.1.der_bytes()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.1.algorithm()
    }
}

impl rcgen::SigningKey for Signer<'_> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.0.sign_raw(message))
    }
}

fn subject(key: PublicKey, names: &[&str]) -> Result<CertificateParams, TlsError> {
    let names: Vec<String> = names.iter().map(|name| (*name).to_owned()).collect();
    let mut params = CertificateParams::new(names).map_err(TlsError::of)?;
    params.distinguished_name.push(DnType::CommonName, key.to_string());
    params.serial_number = Some(SerialNumber::from_slice(&key.0[..8]));
    Ok(params)
}

fn issuer(key: &SecretKey) -> Result<(CertificateParams, Signer<'_>), TlsError> {
    let mut params = subject(key.public(), &[])?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    Ok((params, Signer(key, Holder(key.public()))))
}

impl Authority {
    /// The CA of a new cluster.
    pub fn generate() -> Result<Self, TlsError> {
        let key = SecretKey(fresh_bytes());
        let (params, signer) = issuer(&key)?;
        let certificate = Certificate(params.self_signed(&signer).map_err(TlsError::of)?.der().to_vec());
        Ok(Self { key, certificate })
    }

    /// A certificate with which `key` can connect to a node, and cannot pass for one.
    pub fn certify(&self, key: PublicKey) -> Result<Certificate, TlsError> {
        let mut params = subject(key, &[])?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        self.sign(&params, key)
    }

    /// A client's credentials.
    pub fn client(&self, key: SecretKey, addresses: &[String]) -> Result<Credentials, TlsError> {
        Ok(self.credentials(self.certify(key.public())?, key, addresses))
    }

    /// The CA's own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Signs a statement in the cluster's name.
    pub fn attest<T: Statement>(&self, statement: &T) -> Signed<T> {
        Signed::new(statement, &self.key)
    }

    /// A node's credentials, which expire after `lifetime`.
    pub fn node(&self, key: SecretKey, lifetime: Duration) -> Result<Credentials, TlsError> {
        let mut params = subject(key.public(), &[NODE_NAME])?;
        params.not_after =
            rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(surety_env::unix_seconds()) + lifetime;
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        Ok(self.credentials(self.sign(&params, key.public())?, key, &[]))
    }

    fn credentials(&self, certificate: Certificate, key: SecretKey, addresses: &[String]) -> Credentials {
        Credentials { addresses: addresses.to_vec(), authority: self.certificate.clone(), key, certificate }
    }

    fn sign(&self, params: &CertificateParams, key: PublicKey) -> Result<Certificate, TlsError> {
        let (own, signer) = issuer(&self.key)?;
        Ok(Certificate(
            params.signed_by(&Holder(key), &Issuer::new(own, signer)).map_err(TlsError::of)?.der().to_vec(),
        ))
    }
}
