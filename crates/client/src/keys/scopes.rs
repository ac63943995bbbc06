//! Scopes: names whose files and commits are under secrets of their own.
//!
//! A scope's data secret is derived from the vault's, so a key without a scope opens them all, and one with a scope opens
//! only that. Scopes do not overlap. Every chunk of a file in one is named with its secret, and lies in a batch that has its id.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_sketch::ScopeId;

use super::kit::Secret;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scope {
    pub id: ScopeId,
    pub name: ByteBuf,
    /// False while the files that the name had before are brought under its secrets. Until then it has no keys, and other
    /// writers treat the name as any other.
    pub is_ready: bool,
}

impl Scope {
    /// Its data secret for the epoch in which the vault has `secret`. The name goes in, so an id that is given out
    /// again after a rollback opens nothing else.
    pub(crate) fn secret(&self, secret: &Secret) -> Secret {
        let mut hasher = blake3::Hasher::new_derive_key("surety 2 scope");
        Secret(hasher.update(&secret.0).update(&self.id.0.to_be_bytes()).update(&self.name).finalize().into())
    }
}

/// The scopes that a device knows of, by name. Clones are cheap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Scopes(Arc<BTreeMap<Vec<u8>, Scope>>);

impl Scopes {
    /// The same with `more`, each of which takes the place of one with its name.
    pub(crate) fn with(&self, more: impl IntoIterator<Item = Scope>) -> Self {
        let mut all = self.clone();
        more.into_iter().for_each(|scope| _ = Arc::make_mut(&mut all.0).insert(scope.name.to_vec(), scope));
        all
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Scope> {
        self.0.values()
    }

    pub(crate) fn ready(&self) -> impl Iterator<Item = &Scope> {
        self.all().filter(|scope| scope.is_ready)
    }

    pub(crate) fn named(&self, name: &[u8]) -> Option<&Scope> {
        self.0.get(name)
    }

    pub(crate) fn numbered(&self, id: ScopeId) -> Option<&Scope> {
        self.ready().find(|scope| scope.id == id)
    }

    /// The scope that `name` is, or is under.
    pub(crate) fn around(&self, name: &[u8]) -> Option<&Scope> {
        let ends = (1..=name.len()).take_while(|_| !self.0.is_empty());
        ends.filter(|end| name.get(*end).is_none_or(|byte| *byte == b'/'))
            .find_map(|end| self.named(&name[..end]).filter(|scope| scope.is_ready))
    }

    /// Its id, or [`ScopeId::NONE`].
    pub(crate) fn of(&self, name: &[u8]) -> ScopeId {
        self.around(name).map_or(ScopeId::NONE, |scope| scope.id)
    }

    /// The scopes that are under `name`, and not that name itself.
    pub(crate) fn under<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a Scope> + use<'a> {
        let folder = if name.is_empty() { Vec::new() } else { [name, b"/"].concat() };
        self.ready().filter(move |scope| scope.name.starts_with(&folder))
    }

    /// The scopes that have any name in common with `name` and all under it.
    pub(crate) fn overlapping<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a Scope> + use<'a> {
        self.around(name).into_iter().chain(self.under(name))
    }
}

#[cfg(test)]
impl Scopes {
    /// They are numbered from 1.
    pub(crate) fn example(names: &[&str]) -> Self {
        let scope = |(id, name): (u16, &&str)| Scope {
            id: ScopeId(id),
            name: name.as_bytes().to_vec().into(),
            is_ready: true,
        };
        Self::default().with((1..).zip(names).map(scope))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_has_its_name_and_what_is_under_it_and_no_name_that_only_starts_so() {
        let scopes = Scopes::example(&["web", "hosts/db"]);
        let of = |name: &str| scopes.of(name.as_bytes()).0;
        assert_eq!(["web", "web/a", "web//a", "hosts/db/x"].map(of), [1, 1, 1, 2]);
        assert_eq!(["", "web1", "web.a", "/web", "hosts", "hosts/db2", "db"].map(of), [0; 7]);
        let overlapping = |name: &str| scopes.overlapping(name.as_bytes()).count();
        assert_eq!(["", "hosts", "web", "web/a", "host", "hosts/d"].map(overlapping), [2, 1, 1, 1, 0, 0]);
    }

    #[test]
    fn a_secret_depends_on_the_id_and_on_the_name() {
        let secret = |id, name: &str| {
            Scope { id: ScopeId(id), name: name.as_bytes().to_vec().into(), is_ready: true }
                .secret(&Secret([1; 32]))
                .0
        };
        assert!(secret(1, "a") != secret(2, "a") && secret(1, "a") != secret(1, "b"));
    }
}
