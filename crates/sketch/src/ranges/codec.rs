//! The bytes of a range tree.
//!
//! For each batch: its id (20), then for each range its length and its distance from the end of
//! the one before, then a length of zero. The numbers are LEB128.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::RangeTree;
use crate::BatchId;

/// 2^20 nodes of 64 bytes: a set from a peer or a disk takes at most 64 MiB.
const RANGES_MAX: usize = 1 << 20;

/// Why some bytes are not a range tree.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RangesError {
    /// They are cut short, or hold a number that is too large.
    #[error("the list of block ranges is malformed")]
    Malformed,
    /// They hold more ranges than are read at once.
    #[error("the list has more than {RANGES_MAX} block ranges")]
    TooMany,
}

impl RangeTree {
    /// The set's one encoding.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut ranges = self.ranges().peekable();
        while let Some(batch) = ranges.peek().map(|range| range.batch) {
            bytes.extend(batch.to_bytes());
            let mut end = 0;
            while let Some(range) = ranges.next_if(|range| range.batch == batch) {
                put_number(&mut bytes, range.len());
                put_number(&mut bytes, range.start - end);
                end = range.end;
            }
            bytes.push(0);
        }
        bytes
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(mut bytes: &[u8]) -> Result<Self, RangesError> {
        let mut tree = Self::new();
        while !bytes.is_empty() {
            let (batch, rest) = bytes.split_first_chunk().ok_or(RangesError::Malformed)?;
            let (batch, mut end) = (BatchId::from_bytes(*batch), 0u32);
            bytes = rest;
            while let len @ 1.. = take_number(&mut bytes)? {
                let start = end.checked_add(take_number(&mut bytes)?).ok_or(RangesError::Malformed)?;
                end = start.checked_add(len).ok_or(RangesError::Malformed)?;
                tree.insert(batch.blocks(start..end));
                if tree.range_count() > RANGES_MAX {
                    return Err(RangesError::TooMany);
                }
            }
        }
        Ok(tree)
    }
}

fn put_number(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Result<u32, RangesError> {
    let mut number = 0u64;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first().ok_or(RangesError::Malformed)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return u32::try_from(number).map_err(|_| RangesError::Malformed);
        }
    }
    Err(RangesError::Malformed)
}

impl Serialize for RangeTree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.to_bytes())
    }
}

impl<'de> Deserialize<'de> for RangeTree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        Self::from_bytes(&bytes).map_err(serde::de::Error::custom)
    }
}
