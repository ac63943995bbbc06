//! What a head holds of its commit: a sealed address for each scope that has a part in it, and any new scopes.
//!
//! ```text
//! with no scope:   version 1 | sealed address
//! in parts:        version + 128 | MessagePack
//! ```

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_protocol::{Head, decode, encode};
use surety_sketch::ScopeId;

use super::chain::Format;
use crate::keys::cipher::Cipher;
use crate::keys::keyring::Keyring;
use crate::keys::scopes::{Scope, Scopes};

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Parts {
    /// Each is sealed under its scope's secret.
    pub addresses: Vec<(ScopeId, ByteBuf)>,
    /// The scopes that an owner's commit adds, or all that a checkpoint has, sealed under the vault's secret.
    scopes: Option<ByteBuf>,
}

/// The version of the head's commit, if it has one.
pub(crate) fn version_of(head: &Head) -> Option<u8> {
    head.commit.first().map(|first| first & !Head::IN_PARTS)
}

impl Parts {
    /// `None` if there is no commit, or it is none that this release could have made.
    pub(crate) fn of(commit: &[u8]) -> Option<Self> {
        match commit.split_first()? {
            (&first, bytes) if first == Format::Two as u8 | Head::IN_PARTS => decode(bytes),
            (1..=2, sealed) => {
                Some(Self { addresses: vec![(ScopeId::NONE, sealed.to_vec().into())], scopes: None })
            }
            _ => None,
        }
    }

    pub(crate) fn list_scopes(&mut self, cipher: &Cipher, scopes: &[Scope]) {
        self.scopes = (!scopes.is_empty()).then(|| cipher.wrap_address(encode(scopes)).into());
    }

    pub(crate) fn address_in(&self, scope: ScopeId) -> Option<&[u8]> {
        self.addresses.iter().find(|(id, _)| *id == scope).map(|(_, sealed)| &sealed[..])
    }

    pub(crate) fn to_bytes(&self, format: Format) -> Vec<u8> {
        match (&self.addresses[..], &self.scopes) {
            ([(ScopeId::NONE, sealed)], None) => [&[format as u8], &sealed[..]].concat(),
            _ => [vec![Format::Two as u8 | Head::IN_PARTS], encode(self)].concat(),
        }
    }
}

/// What owners' heads have said of scopes since the last checkpoint. It stays sealed, since a head may be followed
/// before its epoch's secret has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ScopeLists {
    sealed: Vec<ByteBuf>,
    /// For a device that has a scope: whether one of them had a part for it.
    has_own: bool,
}

impl ScopeLists {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Follows an owner's head.
    pub(super) fn enter(&mut self, keyring: &Keyring, head: &Head) {
        if head.checkpoint {
            *self = Self::default();
        }
        let has_parts = head.commit.first() >= Some(&Head::IN_PARTS);
        let Some(parts) = has_parts.then(|| Parts::of(&head.commit)).flatten() else { return };
        if keyring.scope().is_none() {
            self.sealed.extend(parts.scopes);
        } else {
            self.has_own |= parts.address_in(keyring.scope()).is_some();
        }
    }

    /// A list that does not open is of a commit that cannot be read either.
    pub(super) fn open(&self, keyring: &Keyring) -> Scopes {
        let open = |sealed: &ByteBuf| decode::<Vec<Scope>>(&keyring.cipher().ok()?.unwrap_address(sealed)?);
        let own = keyring.keys.scope.clone().filter(|_| self.has_own);
        Scopes::default().with(self.sealed.iter().filter_map(open).flatten().chain(own))
    }
}
