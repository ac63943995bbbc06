//! The secrets of a vault's epochs, and how a rotation hands new ones to its devices.
//!
//! An *envelope* has the new secrets for one key, as far as its role holds them. It is encrypted for that key, and each
//! secret in it once more under the vault's first, so a key that the cluster has made up gets nothing. A *link* has the
//! secret before under the new one. A device takes new secrets only if their links lead back to the newest that it has,
//! which shows that whoever made them knew that one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::{KeyInfo, Role, Rotation, decode, encode};
use surety_sketch::Epoch;

use super::cipher::Key;
use super::kit::{Keys, Secret};
use super::scopes::{Scope, Scopes};

/// The data secret and the audit secret of one epoch, as far as a role holds them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Secrets(pub [Option<Secret>; 2]);

impl Secrets {
    pub(crate) fn for_role(self, role: Role) -> Self {
        let [data, audit] = self.0;
        Self([
            data.filter(|_| matches!(role, Role::Owner | Role::Append | Role::Read)),
            audit.filter(|_| matches!(role, Role::Owner | Role::Append | Role::Audit)),
        ])
    }

    /// What a key that is limited to `scope` holds in place of the vault's.
    pub(crate) fn for_scope(self, scope: Option<&Scope>) -> Self {
        let [data, audit] = self.0;
        Self([data.map(|data| scope.map_or(data, |scope| scope.secret(&data))), audit])
    }

    /// Each of these, encrypted under the one of its kind in `keys`.
    fn wrap(self, keys: Self, purpose: Purpose) -> [ByteBuf; 2] {
        [0, 1].map(|kind| {
            self.0[kind]
                .zip(keys.0[kind])
                .map(|(secret, key)| purpose.key(&key.0).wrap(secret.0.to_vec()).into())
                .unwrap_or_default()
        })
    }

    /// The inverse, for each kind that `keys` has.
    fn unwrap(wrapped: &[ByteBuf; 2], keys: Self, purpose: Purpose) -> Option<Self> {
        let open = |kind: usize| match keys.0[kind] {
            Some(key) => Some(Some(Secret(purpose.key(&key.0).unwrap(&wrapped[kind])?.try_into().ok()?))),
            None => Some(None),
        };
        Some(Self([open(0)?, open(1)?]))
    }

    fn equals(self, other: Self) -> bool {
        // Hashes compare in constant time.
        let hashed =
            |secrets: Self| secrets.0.map(|secret| secret.map(|secret| blake3::Hash::from(secret.0)));
        hashed(self) == hashed(other)
    }
}

/// What a key is derived for. The epochs go in, so that nothing opens under another number.
#[derive(Clone, Copy)]
enum Purpose {
    Envelope(Epoch, PublicKey, PublicKey),
    NewSecret(Epoch),
    Link(Epoch, Epoch),
}

impl Purpose {
    fn key(self, secret: &[u8; 32]) -> Key {
        let (context, facts) = match self {
            Self::Envelope(epoch, sender, holder) => ("surety 2 envelope", encode(&(epoch, sender, holder))),
            Self::NewSecret(epoch) => ("surety 2 new secret", encode(&epoch)),
            Self::Link(epoch, previous) => ("surety 2 link", encode(&(epoch, previous))),
        };
        Key::new(blake3::Hasher::new_derive_key(context).update(secret).update(&facts).finalize().as_bytes())
    }
}

/// The secrets of the epochs after the first.
pub(crate) type Epochs = BTreeMap<Epoch, Secrets>;

fn first(keys: &Keys) -> Secrets {
    Secrets([keys.data, keys.audit])
}

fn newest(keys: &Keys, known: &Epochs) -> (Epoch, Secrets) {
    known.last_key_value().map_or((Epoch::FIRST, first(keys)), |(epoch, secrets)| (*epoch, *secrets))
}

/// The links that `keys` can open. A scope that had no key at the time has none for its data secret.
fn links_for(keys: &Keys, rotation: &Rotation) -> [ByteBuf; 2] {
    let [data, audit] = rotation.links.clone();
    let of_scope = |scope: &Scope| rotation.scope_links.iter().find(|(id, _)| *id == scope.id).cloned();
    [keys.scope.as_ref().map_or(data, |scope| of_scope(scope).unwrap_or_default().1), audit]
}

/// Makes the secrets of `epoch` for `holders`. A holder whose public key is not valid, or whose scope is not among
/// `scopes`, gets an empty envelope.
pub(crate) fn rotation(
    keys: &Keys,
    known: &Epochs,
    epoch: Epoch,
    holders: &[&KeyInfo],
    scopes: &Scopes,
    revoked_keys: u32,
) -> Rotation {
    let new = Secrets([(); 2].map(|()| Some(Secret(fresh_bytes()))));
    let (previous, old) = newest(keys, known);
    let sender = SecretKey(fresh_bytes());
    let public = sender.public();
    let envelope = |holder: &&KeyInfo| {
        let scope = scopes.numbered(holder.scope);
        let secrets = new.for_role(holder.role).for_scope(scope);
        let content = encode(&secrets.wrap(first(keys).for_scope(scope), Purpose::NewSecret(epoch)));
        let seal = |shared| Purpose::Envelope(epoch, public, holder.key).key(&shared).wrap(content);
        let shared = sender.shared_with(&holder.key).filter(|_| scope.is_some() || holder.scope.is_none());
        (holder.key, shared.map(seal).unwrap_or_default().into())
    };
    let links_of = |scope| old.for_scope(scope).wrap(new.for_scope(scope), Purpose::Link(epoch, previous));
    let held = scopes.ready().filter(|scope| holders.iter().any(|holder| holder.scope == scope.id));
    Rotation {
        epoch,
        previous,
        links: links_of(None),
        scope_links: held.map(|scope| (scope.id, links_of(Some(scope))[0].clone())).collect(),
        revoked_keys,
        sender: public,
        envelopes: holders.iter().map(envelope).collect(),
    }
}

/// Whether the newest of `known` are the secrets that `rotations` have for that epoch.
pub(crate) fn agrees(keys: &Keys, known: &Epochs, rotations: &[Rotation]) -> bool {
    let (epoch, Secrets([data, audit])) = newest(keys, known);
    // The scope may be younger than the epoch. Its keys that write have the audit secret.
    let secrets = Secrets([data.filter(|_| keys.scope.is_none()), audit]);
    let opens = |rotation: &Rotation| {
        Secrets::unwrap(&rotation.links, secrets, Purpose::Link(epoch, rotation.previous)).is_some()
    };
    epoch.is_first() || rotations.iter().any(|rotation| rotation.epoch == epoch && opens(rotation))
}

/// The secrets after the newest of `known`, by the latest of `rotations` that opens and leads back to that.
pub(crate) fn follow(keys: &Keys, known: &Epochs, rotations: &[Rotation]) -> Epochs {
    let (own_epoch, own) = newest(keys, known);
    let by_epoch = BTreeMap::from_iter(rotations.iter().map(|rotation| (rotation.epoch, rotation)));
    let from = |latest: &Rotation| {
        let holder = keys.device.key;
        let (_, envelope) = latest.envelopes.iter().find(|(key, _)| *key == holder)?;
        let shared = keys.credentials.key.shared_with(&latest.sender)?;
        let content = Purpose::Envelope(latest.epoch, latest.sender, holder).key(&shared).unwrap(envelope)?;
        let mut secrets = Secrets::unwrap(&decode(&content)?, first(keys), Purpose::NewSecret(latest.epoch))?;
        let mut epoch = latest.epoch;
        let mut found = Epochs::new();
        while epoch > own_epoch {
            let rotation = by_epoch.get(&epoch).filter(|rotation| rotation.previous < epoch)?;
            found.insert(epoch, secrets);
            secrets = Secrets::unwrap(
                &links_for(keys, rotation),
                secrets,
                Purpose::Link(epoch, rotation.previous),
            )?;
            epoch = rotation.previous;
        }
        (epoch == own_epoch && secrets.equals(own)).then_some(found)
    };
    by_epoch
        .values()
        .rev()
        .take_while(|rotation| rotation.epoch > own_epoch)
        .find_map(|latest| from(latest))
        .unwrap_or_default()
}
