//! The ciphers that one device can use: its own, and those of the scopes that it can derive.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use surety_sketch::ScopeId;

use super::cipher::Cipher;
use super::epochs::Epochs;
use super::kit::{Keys, Secret};
use super::scopes::{Scope, Scopes};

pub(crate) struct Ciphers {
    /// That of the device's scope, or else of the vault.
    pub own: Arc<Cipher>,
    own_scope: ScopeId,
    secret: Secret,
    derived: Mutex<Derived>,
}

#[derive(Default)]
struct Derived {
    epochs: Epochs,
    /// Each cipher is made when it is first needed.
    scopes: BTreeMap<ScopeId, (Scope, Option<Arc<Cipher>>)>,
}

fn epochs_of(scope: &Scope, epochs: &Epochs) -> Epochs {
    epochs.iter().map(|(epoch, secrets)| (*epoch, secrets.for_scope(Some(scope)))).collect()
}

impl Ciphers {
    /// `None` for a role that has no data secret.
    pub(crate) fn new(keys: &Keys) -> Option<Self> {
        let secret = keys.data?;
        let own = Arc::new(Cipher::new(&secret.0));
        let ciphers = Self { own, own_scope: keys.device.scope, secret, derived: Mutex::default() };
        ciphers.add_epochs(&keys.epochs);
        Some(ciphers)
    }

    pub(crate) fn add_epochs(&self, new: &Epochs) {
        let mut derived = self.derived.lock();
        self.own.add_epochs(new);
        for (scope, cipher) in derived.scopes.values() {
            cipher.iter().for_each(|cipher| cipher.add_epochs(&epochs_of(scope, new)));
        }
        derived.epochs.extend(new);
    }

    pub(crate) fn add_scopes(&self, scopes: &Scopes) {
        let known = &mut self.derived.lock().scopes;
        for scope in scopes.all().filter(|_| self.own_scope.is_none()) {
            if known.get(&scope.id).is_none_or(|(known, _)| known.name != scope.name) {
                known.insert(scope.id, (scope.clone(), None));
            }
        }
    }

    /// `None` if the scope is another than the device's own, or is not known.
    pub(crate) fn of(&self, id: ScopeId) -> Option<Arc<Cipher>> {
        if id == self.own_scope {
            return Some(Arc::clone(&self.own));
        }
        let Derived { epochs, scopes } = &mut *self.derived.lock();
        let (scope, cipher) = scopes.get_mut(&id)?;
        let derive = || {
            let cipher = Cipher::new(&scope.secret(&self.secret).0);
            cipher.add_epochs(&epochs_of(scope, epochs));
            Arc::new(cipher)
        };
        Some(Arc::clone(cipher.get_or_insert_with(derive)))
    }
}
