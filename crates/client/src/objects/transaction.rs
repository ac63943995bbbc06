//! What one transaction writes.

use std::collections::BTreeMap;

use surety_flexlist::Root;
use surety_protocol::Role;

use crate::error::{ErrorKind, Result};
use crate::files::shown;
use crate::index::op::{Content, Entry, is_hidden, is_name};
use crate::keys::keyring::Keyring;
use crate::{Attributes, Data, View};

/// For each name its new entry, with the data of a file; or `None` for its removal.
pub(super) type Writes = BTreeMap<Vec<u8>, Option<(Entry, Option<Data>)>>;

/// Changes that are committed together or not at all. As a [`View`], it does not show them.
pub struct Transaction<'a> {
    pub(super) keyring: &'a Keyring,
    pub(super) view: &'a View,
    pub(super) writes: Writes,
}

impl Transaction<'_> {
    /// Makes `name` a file. Returns the commit that the version will have.
    pub fn put(&mut self, name: &[u8], data: &Data, attributes: &Attributes) -> Result<u64> {
        data.require_of(self.keyring)?;
        self.write(name, Content::File(Root::default(), None), Some(data.clone()), attributes)
    }

    /// As [`Self::put`], for a folder. Names under it need none, but it stays when they are gone.
    pub fn put_folder(&mut self, name: &[u8], attributes: &Attributes) -> Result<u64> {
        self.write(name, Content::Folder, None, attributes)
    }

    /// Removes `name`, but not what is under it. Returns the commit, or `None` if there is no such name.
    pub fn remove(&mut self, name: &[u8]) -> Result<Option<u64>> {
        self.keyring.require(if is_hidden(name) { &[Role::Append] } else { &[] }, "remove names")?;
        self.view.index.require_in_own_scope(name)?;
        if self.view.get(name)?.is_none() {
            self.writes.remove(name);
            return Ok(None);
        }
        self.writes.insert(name.to_vec(), None);
        Ok(Some(self.view.commit() + 1))
    }

    fn write(
        &mut self,
        name: &[u8],
        content: Content,
        data: Option<Data>,
        attributes: &Attributes,
    ) -> Result<u64> {
        self.keyring.require(&[Role::Append], "store files")?;
        let attributes = attributes.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect();
        let entry = Entry { attributes, ..Entry::new(content) };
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
        self.writes.insert(name.to_vec(), Some((entry, data)));
        Ok(self.view.commit() + 1)
    }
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
