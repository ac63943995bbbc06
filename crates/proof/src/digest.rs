//! The hashes that heads and manifests hold.

use serde::{Deserialize, Serialize};
use surety_sketch::RangeTree;

/// A BLAKE3 hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl Digest {
    /// The hash that a manifest has of a record.
    pub fn of_record(record: &[u8]) -> Self {
        Self(blake3::hash(record).into())
    }

    /// The root of a set of live ranges.
    pub fn of_ranges(live: &RangeTree) -> Self {
        Self(blake3::derive_key("surety 1 live ranges", &live.to_bytes()))
    }
}
