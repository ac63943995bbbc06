//! A vault's parity: making it with every commit, keeping it in shape, and reading through it.
//!
//! The cluster must not learn which blocks share a stripe. So blocks are read and written in the
//! order of their ids and meet only in a [`stash::Stash`], and a stripe is read by itself only
//! after a head has told every auditor so.

use surety_parity::{Coder, Level, Levels, Policy, Stripes};

use crate::device::Session;
use crate::error::{ErrorKind, Result};

impl Session {
    /// `None` if the vault has no parity.
    pub(crate) fn policy(&self, levels: &Levels) -> Option<Policy> {
        Policy::new(levels.percent, self.params.block_bytes())
    }

    pub(crate) fn stripes(&self, level: &Level) -> Result<Stripes> {
        Ok(Stripes::new(&self.cipher()?.stripes, level.salt, level.shape()))
    }

    pub(crate) fn coder(&self, stripes: &Stripes) -> Result<Coder> {
        Coder::new(stripes, self.sizes.plain_bytes).ok_or_else(unfit)
    }
}

pub(crate) fn unfit() -> crate::Error {
    ErrorKind::Failed.because("this vault's blocks do not fit the parity code; run `surety parity off`")
}
