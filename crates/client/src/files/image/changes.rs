//! A hypervisor's list of the ranges in which an image has changed.

use std::ops::Range;

use serde::Deserialize;

use super::PAGE_BYTES;
use crate::error::{ErrorKind, Result};

/// The ranges of an image that may differ from its last version in the vault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeList {
    changed: Vec<Range<u64>>,
    /// For a map of the whole image: where it ends.
    mapped_bytes: Option<u64>,
}

#[derive(Deserialize)]
struct MapEntry {
    start: u64,
    length: u64,
    #[serde(default)]
    depth: u32,
    data: Option<bool>,
    #[serde(default)]
    zero: bool,
}

impl MapEntry {
    fn range(&self) -> Range<u64> {
        self.start..self.start.saturating_add(self.length)
    }

    /// That is how `qemu-img` shows a dirty range of a bitmap.
    fn is_dirty(&self) -> bool {
        self.data == Some(false) && !self.zero
    }
}

impl ChangeList {
    /// They may overlap, and come in any order.
    pub fn new(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        Self { changed: ranges.into_iter().collect(), mapped_bytes: None }
    }

    /// Reads what `qemu-img map --output=json` printed.
    ///
    /// In the map of an overlay, the changes are the ranges of depth 0. In that of a dirty bitmap, they are those
    /// with neither `data` nor `zero`. In any other list, every range counts as changed. A bitmap with
    /// nothing dirty looks like a list of the whole image, so that is then read.
    pub fn from_qemu_map(saved: &[u8]) -> Result<Self> {
        let refuse = |cause: &dyn std::fmt::Display| {
            ErrorKind::Invalid.because(format!(
                "the list of changes is refused: {}; save all that `qemu-img map --output=json` prints, or leave the list out",
                surety_text::printable(format!("{cause:.200}").as_bytes())
            ))
        };
        let mut entries: Vec<MapEntry> = serde_json::from_str(&surety_text::decode_saved(saved))
            .map_err(|error| refuse(&error.to_string()))?;
        entries.sort_by_key(|entry| entry.start);
        let is_overlay = entries.iter().any(|entry| entry.depth > 0);
        let is_bitmap =
            entries.iter().any(MapEntry::is_dirty) && entries.iter().any(|entry| entry.data == Some(true));
        if !is_overlay && !is_bitmap {
            return Ok(Self::new(entries.iter().map(MapEntry::range)));
        }
        let mut end = 0;
        for entry in &entries {
            if entry.start != end {
                return Err(refuse(&format!("it has a gap or an overlap at byte {}", end.min(entry.start))));
            }
            end = entry.range().end;
        }
        entries.retain(|entry| if is_overlay { entry.depth == 0 } else { entry.is_dirty() });
        Ok(Self { changed: entries.iter().map(MapEntry::range).collect(), mapped_bytes: Some(end) })
    }

    /// The ranges in order and apart, rounded to whole pages, for an image of `bytes`.
    pub(super) fn pages(&self, bytes: u64) -> Result<Vec<Range<u64>>> {
        let end = self.mapped_bytes.or(self.changed.iter().map(|range| range.end).max()).unwrap_or(0);
        if end > bytes || (self.mapped_bytes.is_some() && end < bytes) {
            return ErrorKind::Invalid.fail(format!(
                "the list of changes ends at byte {end}, and the image has {bytes}; it is cut short or for another \
                 image, so make it again or leave it out"
            ));
        }
        let mut ranges = self.changed.clone();
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        let mut pages: Vec<Range<u64>> = Vec::new();
        for range in ranges {
            let start = range.start / PAGE_BYTES * PAGE_BYTES;
            let end = range.end.next_multiple_of(PAGE_BYTES).min(bytes);
            match pages.last_mut().filter(|last| start <= last.end) {
                Some(last) => last.end = last.end.max(end),
                None => pages.push(start..end),
            }
        }
        Ok(pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each entry is its first page, its pages and its other fields. The image has 10 pages.
    fn pages(entries: &[(u64, u64, &str)]) -> Result<Vec<(u64, u64)>> {
        let entry = |(start, length, rest): &(u64, u64, &str)| {
            format!(r#"{{"start": {}, "length": {}, {rest}}}"#, start * PAGE_BYTES, length * PAGE_BYTES)
        };
        let text = format!("[{}]", Vec::from_iter(entries.iter().map(entry)).join(",\n"));
        let pages = ChangeList::from_qemu_map(text.as_bytes())?.pages(10 * PAGE_BYTES)?;
        Ok(pages.into_iter().map(|range| (range.start / PAGE_BYTES, range.end / PAGE_BYTES)).collect())
    }

    const CLEAN: &str = r#""data": true, "zero": false"#;
    const DIRTY: &str = r#""data": false, "zero": false"#;

    #[test]
    fn bitmaps_overlays_and_plain_lists_are_told_apart() {
        assert_eq!(pages(&[(0, 2, CLEAN), (2, 3, DIRTY), (5, 5, CLEAN)]).unwrap(), [(2, 5)]);
        assert_eq!(pages(&[(0, 9, r#""depth": 1"#), (9, 1, CLEAN)]).unwrap(), [(9, 10)]);
        assert_eq!(pages(&[(7, 1, DIRTY), (1, 3, DIRTY), (2, 1, DIRTY)]).unwrap(), [(1, 4), (7, 8)]);
        assert_eq!(pages(&[(0, 4, CLEAN), (4, 6, r#""data": false, "zero": true"#)]).unwrap(), [(0, 10)]);
    }

    #[test]
    fn a_map_that_is_cut_overlaps_or_is_of_another_image_is_refused() {
        for entries in [
            &[(0, 2, CLEAN), (2, 3, DIRTY)][..],
            &[(0, 2, CLEAN), (3, 7, DIRTY)],
            &[(0, 4, CLEAN), (3, 7, DIRTY)],
            &[(9, 2, DIRTY)],
        ] {
            assert_eq!(pages(entries).unwrap_err().kind(), ErrorKind::Invalid, "{entries:?}");
        }
        assert!(ChangeList::from_qemu_map(br#"[{"start": 0, "length": 1},"#).is_err());
    }
}
