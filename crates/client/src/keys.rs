//! A device's keys: how they travel in kits, and what is derived from them.

pub(crate) mod cipher;
pub(crate) mod ciphers;
pub(crate) mod epochs;
pub(crate) mod keyring;
pub(crate) mod kit;
pub(crate) mod scopes;
