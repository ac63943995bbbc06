//! Invites and kits: the two things that let a device into a vault.

use std::path::Path;

use argon2::{Algorithm, Argon2, Version};
use serde::{Deserialize, Serialize};
use surety_proof::public::{Checker, TagKey, TagSecret, Tagger};
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::token::{Kind, Token};
use surety_protocol::{Credentials, DeviceCert, Role, Tip, decode, encode};
use surety_sketch::{Params, TenantId};

use crate::error::{ErrorKind, Result};
use crate::keys::cipher::Key;
use crate::keys::epochs::Epochs;
use crate::keys::scopes::Scope;

/// Argon2id as RFC 9106 §4 recommends for little memory: 64 MiB and three passes.
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
const LANES: u32 = 4;
/// A kit that asks for more work than this is not opened.
const MEMORY_KIB_MAX: u32 = 1 << 20;
const PASSES_MAX: u32 = 16;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Secret(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// All that a device knows that cannot be fetched. A role gets only the secrets that it needs.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Keys {
    pub tenant: TenantId,
    pub params: Params,
    pub credentials: Credentials,
    pub device: DeviceCert,
    pub owner: PublicKey,
    /// A head that the vault had when the kit was made, so that a new device notices an older one.
    pub tip: Tip,
    /// Certifies devices.
    pub owner_secret: Option<SecretKey>,
    /// The first epoch's secret for encrypting blocks and naming chunks.
    pub data: Option<Secret>,
    /// The first epoch's secret for making tags and checking proofs.
    pub audit: Option<Secret>,
    /// Checks public tags, if the vault has them.
    #[serde(default)]
    pub tag_key: Option<TagKey>,
    /// Makes public tags.
    #[serde(default)]
    pub tag_secret: Option<TagSecret>,
    /// Whether the vault began in version 2 of the format. One that did not says in a head when it has moved.
    #[serde(default)]
    pub began_in_version_2: bool,
    /// The folder of a vault that has no server.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub local_dir: Option<serde_bytes::ByteBuf>,
    /// Whether the cluster knows this owner's key as a recovery key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_recovery: bool,
    /// What has taken the place of `data` and `audit` for newer batches.
    #[serde(default, skip_serializing_if = "Epochs::is_empty")]
    pub epochs: Epochs,
    /// The scope that `device` is limited to. `data`, and its like in `epochs`, are then that scope's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scope: Option<Scope>,
}

impl Keys {
    /// As people know it. A certificate has no role `recovery`.
    pub(crate) fn role(&self) -> Role {
        if self.is_recovery { Role::Recovery } else { self.device.role }
    }

    /// What checks public tags and what makes them, as far as there are keys for those.
    pub(crate) fn public_tags(&self) -> Result<(Option<Checker>, Option<Tagger>)> {
        let unusable = |error| {
            ErrorKind::Failed.because(format!(
                "the key for public tags is refused: {error}; ask the vault's owner for a new kit"
            ))
        };
        let Some(key) = &self.tag_key else { return Ok((None, None)) };
        let checker = Checker::new(&self.params, key).map_err(unusable)?;
        let tagger = self.tag_secret.as_ref().map(|secret| Tagger::new(&checker, secret));
        Ok((Some(checker), tagger.transpose().map_err(unusable)?))
    }
}

fn token_in<T: Token>(text: &str) -> Result<T> {
    T::from_text(text.as_bytes()).map_err(|error| ErrorKind::Invalid.because(format!("the text {error}")))
}

/// The right to set up one vault, once. An operator gets it from `surety admin tenant add`.
#[derive(Clone, Debug)]
pub struct Invite(pub(crate) surety_protocol::Invite);

impl Invite {
    /// Reads the invite in a file, or on standard input if `path` is `-`.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Token::read(path.as_ref())?))
    }

    /// Finds the invite in a text.
    pub fn parse(text: &str) -> Result<Self> {
        token_in(text).map(Self)
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Content {
    Plain(Box<Keys>),
    Sealed(Sealed),
}

#[derive(Clone, Serialize, Deserialize)]
struct Sealed {
    memory_kib: u32,
    passes: u32,
    salt: Secret,
    #[serde(with = "serde_bytes")]
    keys: Vec<u8>,
}

impl Token for Content {
    const KIND: Kind = Kind::Kit;
}

impl Sealed {
    fn key(&self, passphrase: &str) -> Result<Key> {
        let unusable =
            || ErrorKind::Invalid.because("the kit or its passphrase is past the limits of this release");
        let params = argon2::Params::new(self.memory_kib, self.passes, LANES, None).ok();
        let params = params.filter(|_| self.memory_kib <= MEMORY_KIB_MAX && self.passes <= PASSES_MAX);
        let mut key = [0; 32];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params.ok_or_else(unusable)?)
            .hash_password_into(passphrase.as_bytes(), &self.salt.0, &mut key)
            .map_err(|_| unusable())?;
        Ok(Key::new(&key))
    }
}

/// A key to a vault, with one role. It alone is enough to open the vault on a new device.
#[derive(Clone)]
pub struct Kit(Content);

impl Kit {
    pub(crate) fn new(keys: Keys) -> Self {
        Self(Content::Plain(Box::new(keys)))
    }

    /// Reads the kit in a file, or on standard input if `path` is `-`.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self(Token::read(path.as_ref())?))
    }

    /// Finds the kit in a text.
    pub fn parse(text: &str) -> Result<Self> {
        token_in(text).map(Self)
    }

    /// The kit as one line of text. It is a secret.
    pub fn to_text(&self) -> String {
        self.0.to_text()
    }

    /// What [`crate::Vault::keys`] calls its key, unless it is sealed.
    pub fn key_name(&self) -> Option<String> {
        self.keys().ok().map(|keys| keys.device.key.to_string())
    }

    /// Whether it needs a passphrase.
    pub fn is_sealed(&self) -> bool {
        matches!(self.0, Content::Sealed(_))
    }

    /// The kit, encrypted under a passphrase. This blocks for a fraction of a second.
    pub fn seal(&self, passphrase: &str) -> Result<Self> {
        if passphrase.is_empty() {
            return ErrorKind::Invalid.fail("the passphrase is empty; choose one, or do not seal the kit");
        }
        let sealed = Sealed {
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            salt: Secret(surety_env::fresh_bytes()),
            keys: Vec::new(),
        };
        Ok(Self(Content::Sealed(Sealed {
            keys: sealed.key(passphrase)?.wrap(encode(self.keys()?)),
            ..sealed
        })))
    }

    /// The inverse of [`Self::seal`]. A kit that is not sealed stays as it is.
    pub fn unseal(&self, passphrase: &str) -> Result<Self> {
        let Content::Sealed(sealed) = &self.0 else { return Ok(self.clone()) };
        let keys = sealed.key(passphrase)?.unwrap(&sealed.keys).and_then(|bytes| decode(&bytes));
        keys.map(Self::new)
            .ok_or_else(|| ErrorKind::Denied.because("that is not the kit's passphrase; try again"))
    }

    pub(crate) fn keys(&self) -> Result<&Keys> {
        match &self.0 {
            Content::Plain(keys) => Ok(keys),
            Content::Sealed(_) => ErrorKind::Invalid.fail("the kit is sealed; give its passphrase"),
        }
    }
}

impl std::fmt::Debug for Kit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Kit").field("key", &self.key_name()).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}
