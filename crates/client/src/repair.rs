//! Finding lost blocks and rebuilding them: from the device's sketch, or else from the vault's parity. It also
//! keeps both up to date.

pub(crate) mod challenge;
pub(crate) mod copies;
pub(crate) mod levels;
pub(crate) mod merge;
pub(crate) mod peel;
pub(crate) mod rescue;
pub(crate) mod sample;
pub(crate) mod sketches;
pub(crate) mod sweep;
