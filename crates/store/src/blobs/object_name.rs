//! An object's name says which blocks it has, so a listing is all the index that a bucket needs.
//!
//! ```text
//! <batch>.<generation>.<first>-<end>.blk    the blocks from `first` up to `end`
//! <batch>.<generation>.<first>_<bits>.blk   those from `first` on whose bits are set
//! ```
//!
//! Their records lie end to end. Of two objects that have a block, the later generation counts.

use std::ops::Range;

use data_encoding::HEXLOWER;

/// The blocks of one object lie within this many. Their bits then fit a name of 255 bytes.
pub(super) const SPAN_BLOCKS: u32 = 512;

/// What the name of an object says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectName {
    pub(super) uuid: [u8; 16],
    pub(super) generation: u64,
    /// Indexes in the batch. They are in order, and there is at least one.
    pub(super) runs: Vec<Range<u32>>,
}

fn runs_of(indexes: impl IntoIterator<Item = u32>) -> Vec<Range<u32>> {
    let mut runs: Vec<Range<u32>> = Vec::new();
    for index in indexes {
        match runs.last_mut() {
            Some(last) if last.end == index => last.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}

impl ObjectName {
    /// `indexes` are in order, and within [`SPAN_BLOCKS`].
    pub(super) fn new(uuid: [u8; 16], generation: u64, indexes: impl IntoIterator<Item = u32>) -> Self {
        Self { uuid, generation, runs: runs_of(indexes) }
    }

    /// `None` unless Surety could have made the name.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.');
        let uuid = u128::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes();
        let generation = u64::from_str_radix(parts.next()?, 16).ok()?;
        let blocks = parts.next()?;
        let (first, rest) = blocks.split_once(['-', '_'])?;
        let first: u32 = first.parse().ok()?;
        let span = first..first.checked_add(SPAN_BLOCKS)?;
        let runs = if blocks.contains('-') {
            runs_of(first..rest.parse::<u32>().ok()?.min(span.end))
        } else {
            let bits = HEXLOWER.decode(rest.as_bytes()).ok()?;
            let is_set = |at: u32| bits.get(at as usize / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1);
            runs_of(span.filter(|index| is_set(index - first)))
        };
        Some(Self { uuid, generation, runs }).filter(|name| !name.runs.is_empty() && name.to_string() == text)
    }

    /// Each run, with the number of blocks that come before it in the object.
    pub(super) fn placed_runs(&self) -> impl Iterator<Item = (Range<u32>, u32)> {
        self.runs
            .iter()
            .scan(0, |before, run| Some((run.clone(), std::mem::replace(before, *before + run.len() as u32))))
    }
}

impl std::fmt::Display for ObjectName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let first = self.runs.first().map_or(0, |run| run.start);
        let end = self.runs.last().map_or(0, |run| run.end);
        write!(f, "{:032x}.{:x}.{first}", u128::from_be_bytes(self.uuid), self.generation)?;
        if self.runs.len() == 1 {
            return write!(f, "-{end}.blk");
        }
        let mut bits = vec![0u8; (end - first).div_ceil(8) as usize];
        for at in self.runs.iter().cloned().flatten().map(|index| index - first) {
            bits[at as usize / 8] |= 1 << (at % 8);
        }
        write!(f, "_{}.blk", HEXLOWER.encode(&bits))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_back_its_blocks_and_fits_every_store() {
        for indexes in
            [vec![7], Vec::from_iter(512..1024), vec![3, 4, 9], Vec::from_iter((65_000..65_512).step_by(7))]
        {
            let name = ObjectName::new([0xab; 16], u64::MAX, indexes.clone());
            assert!(name.to_string().len() <= 255);
            assert_eq!(ObjectName::parse(&name.to_string()), Some(name.clone()));
            assert_eq!(Vec::from_iter(name.runs.into_iter().flatten()), indexes);
        }
    }

    #[test]
    fn other_names_are_no_objects_of_ours() {
        let batch = "ab".repeat(16);
        for rest in [
            "1.0-0.blk",
            "1.0-513.blk",
            "1.5-2.blk",
            "1.0_00.blk",
            "1.0_03.blk",
            "01.0-1.blk",
            "1.4294967295-1.blk",
            "1.0-1",
        ] {
            assert_eq!(ObjectName::parse(&format!("{batch}.{rest}")), None, "{rest}");
        }
    }
}
