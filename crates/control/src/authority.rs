//! The cluster's certificate authority (CA). It also signs statements in the cluster's name.
//!
//! A rotation adds a key, and keeps the earlier ones for kits, contracts and releases that know no other. Whoever has
//! learnt of a newer key takes the word of no older one.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, PublicKeyData,
    SerialNumber, SignatureAlgorithm,
};
use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::statement::{Signed, Statement};
use surety_protocol::{Certificate, Credentials, Successor, TlsError};

/// The cluster's CA, with all keys that it has had.
#[derive(Clone, Debug, PartialEq)]
pub struct Authority {
    pub(crate) first: SecretKey,
    pub(crate) certificate: Certificate,
    pub(crate) later: Vec<(SecretKey, Successor)>,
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

fn fresh_key() -> Result<(SecretKey, Certificate), TlsError> {
    let key = SecretKey(fresh_bytes());
    let (params, signer) = issuer(&key)?;
    let certificate = Certificate(params.self_signed(&signer).map_err(TlsError::of)?.der().to_vec());
    Ok((key, certificate))
}

fn sign(by: &SecretKey, params: &CertificateParams, key: PublicKey) -> Result<Certificate, TlsError> {
    let (own, signer) = issuer(by)?;
    Ok(Certificate(
        params.signed_by(&Holder(key), &Issuer::new(own, signer)).map_err(TlsError::of)?.der().to_vec(),
    ))
}

impl Authority {
    /// The CA of a new cluster.
    pub fn generate() -> Result<Self, TlsError> {
        let (first, certificate) = fresh_key()?;
        Ok(Self { first, certificate, later: Vec::new() })
    }

    /// The same with one more key.
    pub fn rotated(mut self) -> Result<Self, TlsError> {
        let (key, certificate) = fresh_key()?;
        let successor = Successor::new(self.newest(), certificate);
        self.later.push((key, successor));
        Ok(self)
    }

    pub(crate) fn newest(&self) -> &SecretKey {
        self.later.last().map_or(&self.first, |(key, _)| key)
    }

    /// Its newest key, if that is not its first.
    pub fn signing_key(&self) -> Option<PublicKey> {
        self.later.last().and_then(|(_, successor)| successor.certificate.key().ok())
    }

    /// What leads from its first key to the newest.
    pub fn successors(&self) -> Vec<Successor> {
        self.later.iter().map(|(_, successor)| successor.clone()).collect()
    }

    /// A certificate with which `key` can connect to a node, and cannot pass for one.
    pub fn certify(&self, key: PublicKey) -> Result<Certificate, TlsError> {
        let mut params = subject(key, &[])?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        sign(&self.first, &params, key)
    }

    /// A client's credentials. They trust the newest key.
    pub fn client(&self, key: SecretKey, addresses: &[String]) -> Result<Credentials, TlsError> {
        Ok(Credentials {
            addresses: addresses.to_vec(),
            authority: self.certificate.clone(),
            successor: self.later.last().map(|(_, successor)| successor.certificate.clone()),
            certificate: self.certify(key.public())?,
            key,
        })
    }

    /// The certificate of its first key.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Signs a statement in the cluster's name.
    pub fn attest<T: Statement>(&self, statement: &T) -> Signed<T> {
        self.later.iter().fold(Signed::new(statement, &self.first), |signed, (key, _)| signed.cosign(key))
    }

    /// A node's credentials from each key. They expire after `lifetime`.
    pub fn node(&self, key: SecretKey, lifetime: Duration) -> Result<Vec<Credentials>, TlsError> {
        let public = key.public();
        let plain = self.client(key, &[])?;
        let from = |(by, successor): (&SecretKey, Option<Certificate>)| {
            let credentials = Credentials { successor, ..plain.clone() };
            let mut params = subject(public, &[&credentials.node_name()?])?;
            params.not_after =
                rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(surety_env::unix_seconds()) + lifetime;
            params.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            Ok(Credentials { certificate: sign(by, &params, public)?, ..credentials })
        };
        let later = self.later.iter().map(|(key, successor)| (key, Some(successor.certificate.clone())));
        [(&self.first, None)].into_iter().chain(later).map(from).collect()
    }
}
