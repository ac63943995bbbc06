//! The vault's chain of heads: following it, and adding to it.

pub(crate) mod chain;
pub(crate) mod expose;
