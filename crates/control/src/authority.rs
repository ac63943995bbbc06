//! The cluster's certificate authority (CA). It also signs statements in the cluster's name.

use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, PublicKeyData,
    SerialNumber, SignatureAlgorithm,
};
use serde::{Deserialize, Serialize};
use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::statement::{Signed, Statement};
use surety_protocol::{Certificate, Credentials, NODE_NAME, TlsError};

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
