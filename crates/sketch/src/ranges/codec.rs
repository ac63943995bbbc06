//! The bytes of a range tree.
//!
//! For each batch: its id (20), then for each range its length and its distance from the end of
//! the one before, then a length of zero. The numbers are LEB128.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::RangeTree;
use super::avl::{self, RUN_RANGES_MAX, Run};
use crate::{BatchId, BlockId, BlockRange};

/// At 28 bytes each, and as many again in the tree, a set from a peer or a disk takes at most 64 MiB.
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

/// The bytes of ranges that are in order.
pub(super) fn encode(ranges: impl Iterator<Item = BlockRange>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut ranges = ranges.peekable();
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

/// The inverse of [`encode`]. As an iterator, it is for bytes that are known to be sound.
#[derive(Default)]
pub(super) struct Decoder<'a> {
    bytes: &'a [u8],
    /// Where the last range ended, while its batch goes on.
    end: Option<BlockId>,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, end: None }
    }

    fn try_next(&mut self) -> Result<Option<BlockRange>, RangesError> {
        while self.end.is_some() || !self.bytes.is_empty() {
            let Some(BlockId { batch, index }) = self.end.take() else {
                let (batch, rest) = self.bytes.split_first_chunk().ok_or(RangesError::Malformed)?;
                (self.bytes, self.end) = (rest, Some(BatchId::from_bytes(*batch).block(0)));
                continue;
            };
            if let len @ 1.. = take_number(&mut self.bytes)? {
                let start = index.checked_add(take_number(&mut self.bytes)?).ok_or(RangesError::Malformed)?;
                let end = start.checked_add(len).ok_or(RangesError::Malformed)?;
                self.end = Some(batch.block(end));
                return Ok(Some(batch.blocks(start..end)));
            }
        }
        Ok(None)
    }
}

impl Iterator for Decoder<'_> {
    type Item = BlockRange;

    fn next(&mut self) -> Option<BlockRange> {
        self.try_next().ok()?
    }
}

impl RangeTree {
    /// The set's one encoding.
    pub fn to_bytes(&self) -> Vec<u8> {
        avl::to_bytes(&self.root)
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, RangesError> {
        if let Some(tree) = cut_into_runs(bytes) {
            return Ok(tree);
        }
        let mut decoder = Decoder::new(bytes);
        let mut ranges = Vec::new();
        while let Some(range) = decoder.try_next()? {
            if ranges.len() == RANGES_MAX {
                return Err(RangesError::TooMany);
            }
            ranges.push(range);
        }
        Ok(ranges.into_iter().collect())
    }
}

/// Takes the bytes over as they are, which is several times as fast as encoding each range again.
/// `None` unless they are the set's one encoding, and each batch fits in a run.
fn cut_into_runs(bytes: &[u8]) -> Option<RangeTree> {
    let mut runs = Vec::new();
    let mut range_count = 0;
    let mut last: Option<BlockRange> = None;
    let mut rest = bytes;
    while !rest.is_empty() {
        let start = rest;
        let (mut ranges, mut blocks) = (0, 0);
        while !rest.is_empty() && ranges < RUN_RANGES_MAX / 4 * 3 {
            let (batch, after) = rest.split_first_chunk()?;
            let batch = Some(BatchId::from_bytes(*batch))
                .filter(|batch| last.is_none_or(|last| last.batch < *batch))?;
            rest = after;
            let mut end = 0u32;
            while let len @ 1.. = take_shortest(&mut rest)? {
                let gap = take_shortest(&mut rest).filter(|gap| *gap > 0 || end == 0)?;
                end = end.checked_add(gap)?.checked_add(len)?;
                last = Some(batch.blocks(end - len..end));
                ranges += 1;
                blocks += u64::from(len);
            }
            if end == 0 {
                return None;
            }
        }
        range_count += ranges;
        if ranges > RUN_RANGES_MAX || range_count > RANGES_MAX {
            return None;
        }
        runs.push(Run { bytes: start[..start.len() - rest.len()].into(), last: last?, blocks });
    }
    let count = runs.len();
    Some(RangeTree { root: avl::join(&mut runs.into_iter(), count), range_count })
}

/// A number that is written as [`put_number`] writes it.
fn take_shortest(bytes: &mut &[u8]) -> Option<u32> {
    let before = *bytes;
    let number = take_number(bytes).ok()?;
    let length = before.len() - bytes.len();
    (length == 1 || before[length - 1] != 0).then_some(number)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(n: u8) -> BatchId {
        BatchId::from_bytes([n; 20])
    }

    #[test]
    fn bytes_are_taken_over_only_if_they_are_the_one_encoding() {
        let set =
            RangeTree::from_iter((1..200).flat_map(|n| [batch(n).blocks(0..2), batch(n).blocks(300..400)]));
        let mut taken = cut_into_runs(&set.to_bytes()).unwrap();
        assert!(taken.ranges().eq(set.ranges()) && (taken.len(), taken.range_count()) == (set.len(), 398));
        (1..200).for_each(|n| taken.insert(batch(n).blocks(2..300)));
        assert!(taken.ranges().eq((1..200).map(|n| batch(n).blocks(0..400))));

        let [one, two] = [1, 2].map(|n| batch(n).to_bytes());
        let others: [&[&[u8]]; 5] = [
            &[&two, &[1, 0, 0], &one, &[1, 0, 0]],
            &[&one, &[1, 0, 0], &one, &[1, 5, 0]],
            &[&one, &[1, 0, 1, 0, 0]],
            &[&one, &[0x81, 0, 0, 0]],
            &[&one, &[1, 0, 0], &two, &[0]],
        ];
        for bytes in others.map(<[_]>::concat) {
            assert!(cut_into_runs(&bytes).is_none());
            assert_ne!(RangeTree::from_bytes(&bytes).unwrap().to_bytes(), bytes);
        }
    }
}
