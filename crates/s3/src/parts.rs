//! What an object remembers of the parts that it was made of. They are numbered from 1, without gaps.

use std::ops::Range;

use data_encoding::BASE64;
use surety_client::Attributes;

use crate::checksum::Checksum;
use crate::stored::{File, text};

/// Runs of equal sizes, as in `5242880*3 1024*1`.
const SIZES: &str = "digest.s3.part-sizes";
/// The parts' checksums, end to end.
const CHECKSUMS: &str = "digest.s3.part-checksums";
/// Of either. One that would be longer is left out, so that all attributes fit.
const ATTRIBUTE_BYTES_MAX: usize = 20 << 10;
pub(crate) const PARTS_MAX: usize = 10_000;

pub(crate) struct Part {
    pub range: Range<u64>,
    pub checksum: Option<Checksum>,
}

/// For the object that is `parts` end to end.
pub(crate) fn attributes(parts: &[File]) -> Attributes {
    let runs =
        parts.chunk_by(|a, b| a.bytes() == b.bytes()).map(|run| format!("{}*{}", run[0].bytes(), run.len()));
    let sums = parts.iter().map(|part| BASE64.decode(part.digests().checksum?.1.as_bytes()).ok());
    let sums = sums.collect::<Option<Vec<_>>>().unwrap_or_default().concat();
    let both = [(SIZES, Vec::from_iter(runs).join(" ").into_bytes()), (CHECKSUMS, sums)].into_iter();
    both.filter(|(_, value)| (1..=ATTRIBUTE_BYTES_MAX).contains(&value.len()))
        .map(|(name, value)| (name.to_owned(), value))
        .collect()
}

/// Those of `file` that its copy gets. The parts' checksums go only with the checksum that was made of them.
pub(crate) fn copied(file: &File, keeps_checksum: bool) -> Attributes {
    let is_copied = |name: &str| name == SIZES || (name == CHECKSUMS && keeps_checksum);
    file.object
        .attributes
        .iter()
        .filter(|(name, _)| is_copied(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

pub(crate) fn parse_sizes(text: &str) -> Option<Vec<Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), 0u64);
    for run in text.split(' ') {
        let (bytes, count) = run.split_once('*')?;
        let bytes: u64 = bytes.parse().ok()?;
        for _ in 0..count.parse().ok().filter(|count: &usize| *count <= PARTS_MAX - ranges.len())? {
            ranges.push(end..end.checked_add(bytes)?);
            end += bytes;
        }
    }
    Some(ranges)
}

/// `None` for an object that was stored whole.
pub(crate) fn of(file: &File) -> Option<Vec<Part>> {
    let ranges = parse_sizes(text(&file.object, SIZES)?)?;
    ranges.last().filter(|last| last.end == file.bytes())?;
    let sums = file.object.attributes.get(CHECKSUMS).map_or(&[][..], Vec::as_slice);
    let mut sums = sums.chunks((sums.len() / ranges.len()).max(1));
    let algorithm = file.digests().checksum.map(|checksum| checksum.0);
    let part = |range| Part {
        range,
        checksum: algorithm.zip(sums.next()).map(|(algorithm, sum)| Checksum(algorithm, BASE64.encode(sum))),
    };
    Some(ranges.into_iter().map(part).collect())
}
