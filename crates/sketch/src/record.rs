//! A block as it is on disk and on the wire.
//!
//! ```text
//!  0  checksum  16  XXH3-128 of all that follows
//! 16  version    1
//! 17  zero       7  readers ignore these
//! 24  id        24
//! 48  tag       16
//! 64  payload       the ciphertext's length (4, little-endian), then the ciphertext
//! ```

use crate::hash::xxh3_128;
use serde::{Deserialize, Serialize};

use crate::{BlockId, Params};

/// The bytes of a record that come before its payload.
pub const HEADER_BYTES: usize = 64;
/// The bytes of a payload that come before its ciphertext.
pub const LENGTH_BYTES: usize = 4;

const VERSION: u8 = 1;
const VERSION_AT: usize = 16;
const ID_AT: usize = 24;
const TAG_AT: usize = 48;

/// A block's linear tag, or the XOR of several.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag(#[serde(with = "serde_bytes")] pub [u8; 16]);

impl std::ops::BitXorAssign for Tag {
    fn bitxor_assign(&mut self, other: Self) {
        self.0 = (u128::from_ne_bytes(self.0) ^ u128::from_ne_bytes(other.0)).to_ne_bytes();
    }
}

/// Why some bytes are not a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordError {
    /// The bytes end before the record does, or its length is more than a block.
    #[error("the record is cut short, or its length is wrong")]
    Length,
    /// The checksum does not match.
    #[error("the record's checksum does not match")]
    Checksum,
    /// A later release wrote it.
    #[error("the record has format version {0} and this release reads {VERSION}; upgrade Surety")]
    Version(u8),
}

/// A view of one record whose checksum matches.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    /// Reads the record at the start of `bytes`. More may follow it.
    pub fn parse(params: &Params, bytes: &'a [u8]) -> Result<Self, RecordError> {
        let payload = bytes.get(HEADER_BYTES..).and_then(|rest| Self::payload_at(params, rest));
        let bytes = &bytes[..HEADER_BYTES + payload.ok_or(RecordError::Length)?.len()];
        if bytes[..VERSION_AT] != xxh3_128(&bytes[VERSION_AT..]).to_le_bytes() {
            return Err(RecordError::Checksum);
        }
        match bytes[VERSION_AT] {
            VERSION => Ok(Self(bytes)),
            version => Err(RecordError::Version(version)),
        }
    }

    /// The payload at the start of `bytes`, without what follows it, if its length is possible.
    pub fn payload_at(params: &Params, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let length = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        let end = length.checked_add(LENGTH_BYTES).filter(|end| *end <= params.payload_bytes())?;
        bytes.get(..end)
    }

    /// Fills in the header of `bytes`, whose payload is already in place after [`HEADER_BYTES`].
    ///
    /// # Panics
    /// If `bytes` has no room for a header.
    pub fn finish(bytes: &'a mut [u8], id: BlockId, tag: Tag) -> Self {
        bytes[VERSION_AT..ID_AT].fill(0);
        bytes[VERSION_AT] = VERSION;
        bytes[ID_AT..TAG_AT].copy_from_slice(&id.to_bytes());
        bytes[TAG_AT..HEADER_BYTES].copy_from_slice(&tag.0);
        let checksum = xxh3_128(&bytes[VERSION_AT..]);
        bytes[..VERSION_AT].copy_from_slice(&checksum.to_le_bytes());
        Self(bytes)
    }

    /// The bytes of the record with this id, tag and payload.
    pub fn assemble(id: BlockId, tag: Tag, payload: &[u8]) -> Vec<u8> {
        let mut bytes = [&[0; HEADER_BYTES], payload].concat();
        Record::finish(&mut bytes, id, tag);
        bytes
    }

    /// The id that the record gives itself.
    pub fn id(&self) -> BlockId {
        BlockId::from_bytes(self.field(ID_AT))
    }

    /// The tag that the client made.
    pub fn tag(&self) -> Tag {
        Tag(self.field(TAG_AT))
    }

    /// The ciphertext behind its own length.
    pub fn payload(&self) -> &'a [u8] {
        &self.0[HEADER_BYTES..]
    }

    /// Header and payload.
    pub fn bytes(&self) -> &'a [u8] {
        self.0
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|i| self.0[at + i])
    }
}

/// Records laid end to end. It stops after the first that does not parse.
#[derive(Debug)]
pub struct Records<'a> {
    params: Params,
    rest: &'a [u8],
}

impl<'a> Records<'a> {
    /// Starts at the beginning of `bytes`.
    pub fn new(params: &Params, bytes: &'a [u8]) -> Self {
        Self { params: *params, rest: bytes }
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, RecordError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let record = Record::parse(&self.params, self.rest);
        self.rest = record.map_or(&[], |record| &self.rest[record.0.len()..]);
        Some(record)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let params = Params::new(1024, 4, 2, 0).unwrap();
        let id = BlockId::from_bytes([7; 24]);
        let bytes = Record::assemble(id, Tag([9; 16]), &[3, 0, 0, 0, 1, 2, 3]);
        let record = Record::parse(&params, &bytes).unwrap();
        assert_eq!((record.id(), record.tag()), (id, Tag([9; 16])));
        assert_eq!(record.payload(), [3, 0, 0, 0, 1, 2, 3]);
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(Record::parse(&params, &flipped).is_err(), "bit {bit}");
            assert!(Record::parse(&params, &bytes[..bit / 8]).is_err());
        }
        assert_eq!(Record::parse(&params, &[0; 1024]).unwrap_err(), RecordError::Checksum);
    }
}
