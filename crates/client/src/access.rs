//! A vault's keys: making kits for new ones, listing them and revoking them.

use std::collections::BTreeMap;

use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::{Credentials, DeviceCert, Reply, Request, Role, check_label};
use surety_sketch::ScopeId;
use surety_text::NextStep;

use crate::error::{ErrorKind, Result, unexpected};
use crate::keys::epochs::Secrets;
use crate::keys::kit::{Keys, Kit};
use crate::keys::scopes::{Scope, Scopes};
use crate::scoping::scope_named;
use crate::session::Session;

/// One key of a vault.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its name.
    pub key: String,
    /// What it may do.
    pub role: Role,
    /// When it was added, in seconds since 1970.
    pub added: u64,
    /// Whether it has been shut out.
    pub revoked: bool,
    /// What people call it, by the cluster's word. It may hold any characters.
    pub label: Option<String>,
    /// When it last made a request, to within a minute.
    pub last_use: Option<u64>,
    /// The name that it is limited to. It is empty if the vault no longer has that scope, or its heads cannot be read.
    pub only: Option<Vec<u8>>,
}

impl KeyInfo {
    pub(crate) fn of(info: &surety_protocol::KeyInfo, scopes: &Scopes) -> Self {
        let name = || scopes.numbered(info.scope).map(|scope| scope.name.to_vec()).unwrap_or_default();
        Self {
            key: info.key.to_string(),
            role: if info.is_recovery { Role::Recovery } else { info.role },
            added: info.added,
            revoked: info.revoked,
            label: info.label.clone(),
            last_use: info.last_use,
            only: (!info.scope.is_none()).then(name),
        }
    }
}

/// What to say of a new key besides its role.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KitOptions {
    /// What people are to call it, in up to 100 bytes. The cluster sees it.
    pub label: Option<String>,
    /// Limits a key with the role `append` or `read` to this name and all under it: its *scope*. The first such key
    /// stores anew all that the name already has. Scopes cannot overlap.
    pub only: Option<Vec<u8>>,
}

fn checked_label(label: &str) -> Result<String> {
    check_label(label).map_err(|refusal| ErrorKind::Invalid.because(refusal))?;
    Ok(label.trim().to_owned())
}

/// Each kit gets a key of its own, so that it can be revoked alone.
pub(crate) fn export_kit(session: &Session, role: Role, options: &KitOptions) -> Result<Kit> {
    session.keyring.require_owner("make kits")?;
    let own = &session.keyring.keys;
    let Some(owner) = &own.owner_secret else {
        return ErrorKind::Denied.fail("this home has no owner secret; use an owner's device");
    };
    if role == Role::Public && own.tag_key.is_none() {
        return ErrorKind::Failed.fail(
            "the role public needs a vault that was set up with --public-tags; use the role audit, whose key can also forge audits",
        );
    }
    let label = options.label.as_deref().map(checked_label).transpose()?;
    let scope = options.only.as_ref().map(|name| scope_for(session, role, name)).transpose()?;
    let is_recovery = role == Role::Recovery;
    let role = if is_recovery { Role::Owner } else { role };
    let key = SecretKey(fresh_bytes());
    let device = DeviceCert::scoped(
        owner,
        own.tenant,
        key.public(),
        role,
        scope.as_ref().map_or(ScopeId::NONE, |scope| scope.id),
    );
    // A node of release 1 knows only the plain request.
    let request = match label.is_some() || is_recovery || scope.is_some() {
        true => Request::AddKeyAs { device: device.clone(), label, is_recovery },
        false => Request::AddKey(device.clone()),
    };
    let Reply::Certified(certificate) = session.remote.call(&request)? else { return unexpected() };
    // The secrets are read only after the key is added. A rotation that came before that has no envelope for
    // the new key, so the kit must carry its secrets.
    session.heads.sync_epoch()?;
    let narrow = |secrets: Secrets| secrets.for_role(role).for_scope(scope.as_ref());
    let Secrets([data, audit]) = narrow(Secrets([own.data, own.audit]));
    let epochs = session.keyring.epochs().into_iter().map(|(epoch, secrets)| (epoch, narrow(secrets)));
    Ok(Kit::new(Keys {
        credentials: Credentials {
            key,
            certificate,
            addresses: addresses(session)?,
            successor: session.keyring.successor(),
            ..own.credentials.clone()
        },
        device,
        is_recovery,
        tip: session.home.seen()?.tip,
        owner_secret: own.owner_secret.clone().filter(|_| role == Role::Owner),
        data,
        audit,
        epochs: epochs.filter(|_| role != Role::Public).collect(),
        tag_secret: own.tag_secret.clone().filter(|_| matches!(role, Role::Owner | Role::Append)),
        scope: scope.clone(),
        ..own.clone()
    }))
}

fn scope_for(session: &Session, role: Role, name: &[u8]) -> Result<Scope> {
    if !role.can_have_scope() {
        return ErrorKind::Invalid.fail(format!(
            "a key with the role {role} is for the whole vault; give the role append or read"
        ));
    }
    let name = crate::files::name(name)?;
    scope_named(session, &name, &list_keys(session)?.iter().map(|info| info.scope).collect())
}

/// The vault's keys, with the names of their scopes. A thief may have left heads that cannot be followed, and that must not hide the list.
pub(crate) fn describe_keys(session: &Session) -> Result<Vec<KeyInfo>> {
    let keys = list_keys(session)?;
    let scopes = scopes_of_keys(session, &keys)?;
    Ok(keys.iter().map(|info| KeyInfo::of(info, &scopes)).collect())
}

/// The vault's scopes. A scope is made before its keys, so reading the heads after listing `keys` finds the
/// scope of each. If the heads cannot be followed, it gives the scopes that this device already knew.
pub(crate) fn scopes_of_keys(session: &Session, keys: &[surety_protocol::KeyInfo]) -> Result<Scopes> {
    if keys.iter().any(|info| !info.scope.is_none())
        && let Err(error) = session.heads.sync_heads()
        && matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Interrupted)
    {
        return Err(error);
    }
    Ok(session.heads.cached_scopes())
}

/// Where a new device finds the cluster. If the vault is a folder that is being served, the server's addresses come first.
fn addresses(session: &Session) -> Result<Vec<String>> {
    let mut addresses = session.remote.link.addresses();
    if session.keyring.keys.local_dir.is_some() {
        session.heads.sync_heads()?;
        let served = session.home.seen()?.addresses;
        addresses.retain(|address| !served.contains(address));
        addresses.splice(..0, served);
    }
    Ok(addresses)
}

pub(crate) fn list_keys(session: &Session) -> Result<Vec<surety_protocol::KeyInfo>> {
    session.keyring.require_owner("list or revoke keys")?;
    session.heads.sync_cluster_key()?;
    if let Reply::Keys(keys) = session.remote.call(&Request::Keys)? { Ok(keys) } else { unexpected() }
}

/// The key with this name, or else the one key with this label that is not revoked.
fn find_key(session: &Session, name: &str) -> Result<PublicKey> {
    let keys = list_keys(session)?;
    let named = keys
        .iter()
        .filter(|info| info.key.to_string().eq_ignore_ascii_case(name.trim()))
        .min_by_key(|info| info.revoked);
    let labelled = Vec::from_iter(
        keys.iter().filter(|info| !info.revoked && info.label.as_deref() == Some(name.trim())),
    );
    match (named, &labelled[..]) {
        (Some(info), _) | (None, &[info]) => Ok(info.key),
        (None, []) => {
            ErrorKind::NotFound.fail(format!("this vault has no key {name}; see {}", NextStep::ListKeys))
        }
        (None, _) => ErrorKind::Invalid
            .fail(format!("several keys have the label {name}; name one as {} does", NextStep::ListKeys)),
    }
}

pub(crate) fn revoke_key(session: &Session, name: &str) -> Result<()> {
    let key = find_key(session, name)?;
    session.remote.command(&Request::RevokeKey(key), Vec::new())?;
    session.home.change_seen(|seen| {
        if !seen.revoked.contains(&key) {
            seen.revoked.push(key);
        }
    })
}

pub(crate) fn label_key(session: &Session, name: &str, label: &str) -> Result<()> {
    session.remote.command(&Request::LabelKey(find_key(session, name)?, checked_label(label)?), Vec::new())
}

pub(crate) fn labels(session: &Session) -> Result<BTreeMap<String, String>> {
    let Reply::Labels(labels) = session.remote.call(&Request::Labels)? else { return unexpected() };
    Ok(labels.into_iter().map(|(key, label)| (key.to_string(), label)).collect())
}
