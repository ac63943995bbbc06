//! A device's keys, ready for use, and what its role allows.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::RwLock;
use surety_env::fresh_u64;
use surety_proof::public::{Checker, Tagger};
use surety_proof::{AuditKey, PublicKey};
use surety_protocol::statement::{Signed, Statement, Subject};
use surety_protocol::{Certificate, Role, Tip};
use surety_sketch::{Epoch, Params, ScopeId};

use super::cipher::{Cipher, Sizes};
use super::ciphers::Ciphers;
use super::epochs::{Epochs, Secrets};
use super::kit::Keys;
use crate::error::{ErrorKind, Result};

pub(crate) struct Keyring {
    /// Tells this opening of a vault from all others.
    pub id: u64,
    pub keys: Keys,
    pub params: Params,
    pub sizes: Sizes,
    /// The cluster's first key.
    pub cluster_key: PublicKey,
    /// The newest that this device knows of, and its certificate unless it is the first.
    trusted: RwLock<(PublicKey, Option<Certificate>)>,
    /// If the vault has public tags.
    pub checker: Option<Checker>,
    ciphers: Option<Ciphers>,
    /// It is replaced when an epoch is added.
    audit_key: RwLock<Option<Arc<AuditKey>>>,
    epochs: RwLock<Epochs>,
    /// Whether the cluster has been seen to have the same secrets for the newest of them.
    pub is_epoch_confirmed: AtomicBool,
    tagger: Option<Tagger>,
}

fn key_of(certificate: &Certificate) -> Result<PublicKey> {
    Ok(certificate.key().map_err(surety_transport::LinkError::from)?)
}

impl Keyring {
    pub(crate) fn new(keys: Keys) -> Result<Self> {
        let (checker, tagger) = keys.public_tags()?;
        let keyring = Self {
            id: fresh_u64(),
            params: keys.params,
            sizes: Sizes::new(&keys.params, checker.as_ref().map_or(0, Checker::tag_bytes)),
            cluster_key: key_of(&keys.credentials.authority)?,
            trusted: (key_of(keys.credentials.trusted())?, keys.credentials.successor.clone()).into(),
            checker,
            ciphers: Ciphers::new(&keys),
            audit_key: keys.audit.map(|secret| Arc::new(AuditKey::new(&keys.params, &secret.0))).into(),
            epochs: RwLock::default(),
            is_epoch_confirmed: AtomicBool::new(false),
            tagger,
            keys,
        };
        keyring.add_epochs(&keyring.keys.epochs);
        Ok(keyring)
    }

    /// All that this device has of later epochs. `keys` has only those that it had when it was opened.
    pub(crate) fn epochs(&self) -> Epochs {
        self.epochs.read().clone()
    }

    /// The newest that it has, in which it writes.
    pub(crate) fn epoch(&self) -> Epoch {
        self.epochs.read().keys().next_back().copied().unwrap_or_default()
    }

    pub(crate) fn add_epochs(&self, new: &Epochs) {
        self.ciphers.iter().for_each(|ciphers| ciphers.add_epochs(new));
        if let Some(key) = &mut *self.audit_key.write() {
            for (epoch, Secrets([_, audit])) in new {
                audit.iter().for_each(|secret| Arc::make_mut(key).add_epoch(*epoch, &secret.0));
            }
        }
        self.epochs.write().extend(new);
    }

    pub(crate) fn role(&self) -> Role {
        self.keys.device.role
    }

    /// Fails unless this device is an owner's or has one of `roles`.
    /// The node would refuse too, but later. `doing` completes "cannot …".
    pub(crate) fn require(&self, roles: &[Role], doing: &str) -> Result<()> {
        if self.role() == Role::Owner || roles.contains(&self.role()) { Ok(()) } else { self.deny(doing) }
    }

    pub(crate) fn require_owner(&self, doing: &str) -> Result<()> {
        self.require(&[], doing)
    }

    /// Refuses what another device has read or uploaded: it may be another vault's.
    pub(crate) fn require_own(&self, device: u64) -> Result<()> {
        let foreign = "that object or data came from another opening of a vault; get it from this one";
        if device == self.id { Ok(()) } else { ErrorKind::Invalid.fail(foreign) }
    }

    fn deny<T>(&self, doing: &str) -> Result<T> {
        ErrorKind::Denied
            .fail(format!("a key with the role {} cannot {doing}; use an owner's device", self.role()))
    }

    /// The scope that this device is limited to, if any.
    pub(crate) fn scope(&self) -> ScopeId {
        self.keys.device.scope
    }

    pub(crate) fn ciphers(&self) -> Result<&Ciphers> {
        self.ciphers.as_ref().map_or_else(|| self.deny("read or write names and files"), Ok)
    }

    /// That of this device's scope, or else of the vault.
    pub(crate) fn cipher(&self) -> Result<&Cipher> {
        Ok(&self.ciphers()?.own)
    }

    pub(crate) fn cipher_of(&self, scope: ScopeId) -> Result<Arc<Cipher>> {
        let foreign = || ErrorKind::Denied.because("that is outside this key's scope; use an owner's device");
        self.ciphers()?.of(scope).ok_or_else(foreign)
    }

    pub(crate) fn audit_key(&self) -> Result<Arc<AuditKey>> {
        self.audit_key.read().clone().map_or_else(|| self.deny("write or audit"), Ok)
    }

    /// `None` if the vault has no public tags.
    pub(crate) fn tagger(&self) -> Result<Option<&Tagger>> {
        if self.checker.is_some() && self.tagger.is_none() {
            self.deny("write")
        } else {
            Ok(self.tagger.as_ref())
        }
    }

    /// A device that has no audit key asks for public proofs.
    pub(crate) fn public_checker(&self) -> Option<&Checker> {
        self.checker.as_ref().filter(|_| self.audit_key().is_err())
    }

    /// The cluster's newest key, as far as this device knows.
    pub(crate) fn signing_key(&self) -> PublicKey {
        self.trusted.read().0
    }

    /// Its certificate, unless it is the first.
    pub(crate) fn successor(&self) -> Option<Certificate> {
        self.trusted.read().1.clone()
    }

    pub(crate) fn trust(&self, successor: &Certificate) -> Result<()> {
        *self.trusted.write() = (key_of(successor)?, Some(successor.clone()));
        Ok(())
    }

    pub(crate) fn subject(&self, tip: Tip) -> Subject {
        let keys = &self.keys;
        Subject {
            tenant: keys.tenant,
            params: keys.params,
            owner: keys.owner,
            tag_key: keys.tag_key.clone(),
            tip,
        }
    }

    /// The statement, if the cluster signed it and it `fits` what was asked.
    pub(crate) fn attested<T: Statement>(
        &self,
        signed: &Signed<T>,
        fits: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        let newest = self.signing_key();
        let is_current = newest == self.cluster_key || signed.is_signed_by(&newest);
        signed.open(&self.cluster_key).filter(|said| is_current && fits(said)).ok_or_else(|| {
            ErrorKind::Rejected.because(
                "the cluster's answer is rejected: it is not signed, or is not about what was asked; tell its operator",
            )
        })
    }
}
