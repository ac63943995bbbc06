//! What one transaction writes.

use std::collections::BTreeMap;

use surety_flexlist::Root;
use surety_protocol::Role;

use crate::error::{ErrorKind, Result};
use crate::files::shown;
use crate::heads::chain::Format;
use crate::index::marks::{Lock, Mark, is_lock};
use crate::index::op::{Content, Entry, Origin, is_hidden, is_name};
use crate::keys::keyring::Keyring;
use crate::{Attributes, Data, View};

pub(super) type Writes = BTreeMap<Vec<u8>, Write>;

/// What becomes of one name.
#[derive(Clone)]
pub(super) struct Write {
    /// `None` for its removal.
    pub entry: Option<Entry>,
    /// The bytes of a file whose entry has no root yet.
    pub data: Option<Data>,
    pub origin: Origin,
}

/// Changes that are committed together or not at all. As a [`View`], it does not show them.
pub struct Transaction<'a> {
    pub(super) keyring: &'a Keyring,
    pub(super) view: &'a View,
    pub(super) writes: Writes,
    pub(super) cluster_time: u64,
}

impl Transaction<'_> {
    /// Makes `name` a file. Returns the commit that the version will have.
    pub fn put(&mut self, name: &[u8], data: &Data, attributes: &Attributes) -> Result<u64> {
        data.require_of(self.keyring)?;
        self.write(
            name,
            entry_with(Content::File(Root::default(), None), attributes),
            Some(data.clone()),
            Origin::Put,
        )
    }

    /// As [`Self::put`], for a folder. Names under it need none, but it stays when they are gone.
    pub fn put_folder(&mut self, name: &[u8], attributes: &Attributes) -> Result<u64> {
        self.write(name, entry_with(Content::Folder, attributes), None, Origin::Put)
    }

    /// As [`Self::put_folder`], for a hidden name, and only with an owner's key. An append key can replace or remove it, but
    /// cannot make one that [is protected](crate::Object::is_protected).
    pub fn put_protected(&mut self, name: &[u8], attributes: &Attributes) -> Result<u64> {
        self.require_owner("delete versions, or make rules that do")?;
        if !is_hidden(name) {
            return ErrorKind::Invalid.fail("only a hidden name can be protected; start it with a slash");
        }
        self.write(name, entry_with(Content::Folder, attributes), None, Origin::Protected)
    }

    /// Removes `name`, but not what is under it. Returns the commit, or `None` if there is no such name.
    pub fn remove(&mut self, name: &[u8]) -> Result<Option<u64>> {
        self.keyring
            .require(if is_hidden(name) && !is_lock(name) { &[Role::Append] } else { &[] }, "remove names")?;
        self.view.index.require_in_own_scope(name)?;
        if self.view.get(name)?.is_none() {
            self.writes.remove(name);
            return Ok(None);
        }
        Ok(Some(self.write_removal(name, Origin::Put)))
    }

    /// Makes a removal the newest version of `name`, also if there is no such name. An append key may do this too, and then
    /// no prune drops anything because of it, unless that is forced.
    pub fn mark_removed(&mut self, name: &[u8]) -> Result<u64> {
        self.keyring.require(&[Role::Append], "remove names")?;
        self.require_shown(name)?;
        if self.is_owners() {
            let origin =
                if self.view.index.format == Format::One { Origin::Put } else { Origin::OwnersMarker };
            return Ok(self.write_removal(name, origin));
        }
        self.require_version_2("removals by append keys")?;
        Ok(self.write_removal(name, Origin::Marker))
    }

    /// Has the next prune drop one [version](crate::Object::version) of `name`, unless it is locked, a snapshot holds it, or
    /// that prune's `keep_within` reaches back to now. It still shows until then. If it is the newest, [`Self::reinstate`] another.
    pub fn discard(&mut self, name: &[u8], version: u64) -> Result<()> {
        self.put_protected(&Mark::Discarded.name(name, version), &Attributes::new()).map(drop)
    }

    /// Makes the version of `name` that `commit` has made the newest again, under its old number. With `None` the name is absent.
    pub fn reinstate(&mut self, name: &[u8], commit: Option<u64>) -> Result<u64> {
        self.require_owner("bring versions back")?;
        self.require_shown(name)?;
        let Some(commit) = commit else { return Ok(self.write_removal(name, Origin::Vacated)) };
        let found =
            self.view.index.history(name, commit).next().transpose()?.filter(|found| found.commit == commit);
        match found.and_then(|found| found.origin.version_of(commit).zip(found.entry)) {
            Some((version, entry)) => self.write(name, entry, None, Origin::Reinstated(version)),
            None => {
                ErrorKind::NotFound.fail(format!("commit {commit} has stored no version of {}", shown(name)))
            }
        }
    }

    /// Keeps one version of `name` from every prune, until the lock ends or an owner [unlocks](Self::unlock) it. A version
    /// can have several locks. It may be one that this transaction makes.
    pub fn lock(&mut self, name: &[u8], version: u64, lock: &Lock) -> Result<()> {
        self.require_version_2("locks")?;
        if !lock.is_valid() {
            return ErrorKind::Invalid.fail("a lock's label is up to 32 ASCII letters and digits");
        }
        self.put_folder(&Mark::Lock(lock.clone()).name(name, version), &Attributes::new()).map(drop)
    }

    /// Takes a lock away.
    pub fn unlock(&mut self, name: &[u8], version: u64, lock: &Lock) -> Result<()> {
        self.require_owner("shorten or lift a lock")?;
        self.remove(&Mark::Lock(lock.clone()).name(name, version)).map(drop)
    }

    /// Gives one version of `name` these [notes](crate::Marks::notes), in place of any that it had.
    pub fn annotate(&mut self, name: &[u8], version: u64, notes: &Attributes) -> Result<()> {
        self.put_folder(&Mark::Notes.name(name, version), notes).map(drop)
    }

    /// Whether it runs with an owner's key.
    pub fn is_owners(&self) -> bool {
        self.keyring.role() == Role::Owner
    }

    /// The time to delete by, in milliseconds since 1970: the earlier of this device's clock and the cluster's.
    pub fn now_millis(&self) -> u64 {
        (surety_env::unix_time().as_millis() as u64)
            .min(self.cluster_time.saturating_add(1).saturating_mul(1000))
    }

    /// Fails, and says how to upgrade, if the vault's format has no locks, discards or protected names.
    pub fn require_version_2(&self, feature: &str) -> Result<()> {
        self.view.index.require_version_2(feature).map_err(|error| ErrorKind::Denied.because(error))
    }

    fn require_owner(&self, what: &str) -> Result<()> {
        self.keyring.require_owner(what)?;
        self.require_version_2(&format!("way to {what}"))
    }

    fn require_shown(&self, name: &[u8]) -> Result<()> {
        if !is_name(name) || is_hidden(name) {
            return ErrorKind::Invalid.fail(format!("{:.80} is no name that has versions", shown(name)));
        }
        self.view.index.require_in_own_scope(name)
    }

    fn write_removal(&mut self, name: &[u8], origin: Origin) -> u64 {
        self.view.touch(name);
        self.writes.insert(name.to_vec(), Write { entry: None, data: None, origin });
        self.view.commit() + 1
    }

    fn write(&mut self, name: &[u8], entry: Entry, data: Option<Data>, origin: Origin) -> Result<u64> {
        self.keyring.require(&[Role::Append], "store files")?;
        if !is_name(name) || !entry.fits() {
            return ErrorKind::Invalid.fail(format!(
                "{:.80} cannot be stored; use a name of at most 16 KiB without zero bytes, and at most 64 KiB of attributes",
                shown(name)
            ));
        }
        self.view.index.require_in_own_scope(name)?;
        // The data was stored before its name was known, under this device's own secrets.
        if let Some(scope) =
            self.view.index.scopes.around(name).filter(|scope| scope.id != self.keyring.scope())
        {
            return ErrorKind::Denied.fail(format!(
                "{} has keys of its own, and only those can write objects there; use one of them, or another name",
                shown(&scope.name)
            ));
        }
        self.view.touch(name);
        self.writes.insert(name.to_vec(), Write { entry: Some(entry), data, origin });
        Ok(self.view.commit() + 1)
    }
}

fn entry_with(content: Content, attributes: &Attributes) -> Entry {
    let attributes = attributes.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect();
    Entry { attributes, ..Entry::new(content) }
}

impl std::ops::Deref for Transaction<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}

impl std::fmt::Debug for Transaction<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction").field("view", self.view).finish_non_exhaustive()
    }
}
