//! Small values behind a name, a version and a checksum.
//!
//! ```text
//! magic 8 | version 2 | length 4 | MessagePack | XXH3-128 of all before it, 16
//! ```

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_env::{Access, At, Disk, DiskError, File};
use twox_hash::XxHash3_128;

pub(crate) const PREFIX_BYTES: usize = 14;
const CHECKSUM_BYTES: usize = 16;
const SECTOR_BYTES: usize = 512;
/// The largest sealed values are range lists: 2^20 ranges of at most 31 bytes.
const FILE_BYTES_MAX: u64 = 64 << 20;

/// The length of the sealed value that starts with `prefix`, if one can be that long.
pub(crate) fn length(prefix: &[u8]) -> Option<usize> {
    let [.., l0, l1, l2, l3] = *prefix.first_chunk::<PREFIX_BYTES>()?;
    let body = u32::from_le_bytes([l0, l1, l2, l3]);
    (u64::from(body) <= FILE_BYTES_MAX).then_some(PREFIX_BYTES + body as usize + CHECKSUM_BYTES)
}

/// What a kind of file starts with.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Tells it from other kinds.
    pub magic: [u8; 8],
    /// The version that this release writes, and the newest that it reads.
    pub version: u16,
}

impl Format {
    /// The bytes that hold `value`.
    pub fn seal<T: Serialize>(&self, value: &T) -> Vec<u8> {
        let body = rmp_serde::to_vec_named(value).expect("stored types serialise into memory");
        let length = (body.len() as u32).to_le_bytes();
        let mut bytes = [&self.magic[..], &self.version.to_le_bytes(), &length, &body].concat();
        bytes.extend(XxHash3_128::oneshot(&bytes).to_le_bytes());
        bytes
    }

    /// The value at the start of `bytes`, which came from `path`.
    pub fn unseal<T: DeserializeOwned>(&self, bytes: &[u8], path: &Path) -> Result<T, DiskError> {
        if bytes.is_empty() {
            return Err(DiskError::empty(path));
        }
        let (found, body) = self.split(bytes).ok_or_else(|| DiskError::damaged(path))?;
        if found > self.version {
            return Err(DiskError::Newer { path: path.to_owned(), found, known: self.version });
        }
        rmp_serde::from_slice(body).map_err(|_| DiskError::damaged(path))
    }

    /// The values that lie end to end in `bytes`, up to the first error.
    pub fn unseal_all<T: DeserializeOwned>(
        self,
        bytes: &[u8],
        path: &Path,
    ) -> impl Iterator<Item = Result<T, DiskError>> {
        let mut rest = bytes;
        std::iter::from_fn(move || {
            let value = rest.first().map(|_| self.unseal(rest, path))?;
            rest = length(rest)
                .filter(|_| value.is_ok())
                .and_then(|length| rest.get(length..))
                .unwrap_or_default();
            Some(value)
        })
    }

    fn split<'a>(&self, bytes: &'a [u8]) -> Option<(u16, &'a [u8])> {
        let [magic @ .., v0, v1, l0, l1, l2, l3] = *bytes.first_chunk::<PREFIX_BYTES>()?;
        let end = PREFIX_BYTES.checked_add(u32::from_le_bytes([l0, l1, l2, l3]) as usize)?;
        let (sealed, rest) = bytes.split_at_checked(end)?;
        (magic == self.magic
            && *rest.first_chunk::<CHECKSUM_BYTES>()? == XxHash3_128::oneshot(sealed).to_le_bytes())
        .then(|| (u16::from_le_bytes([v0, v1]), &sealed[PREFIX_BYTES..]))
    }

    /// Makes `value` the content of `path`: durably, or not at all.
    pub fn save<T: Serialize>(&self, disk: &dyn Disk, path: &Path, value: &T) -> Result<(), DiskError> {
        disk.save(path, &self.seal(value))
    }

    /// As [`Self::save`], but with one sync in place of two where it can. A disk writes a sector whole or not at
    /// all, so a value that fits in one sector, and is as long as the file, is written in place. A reader may then
    /// see half of each value, so it must hold the writer's lock, or read again when the checksum fails.
    pub fn overwrite<T: Serialize>(&self, disk: &dyn Disk, path: &Path, value: &T) -> Result<(), DiskError> {
        let bytes = self.seal(value);
        let fits = |file: &dyn File| {
            bytes.len() <= SECTOR_BYTES && file.size().is_ok_and(|size| size == bytes.len() as u64)
        };
        match disk.open(path, Access::Update) {
            Ok(file) if fits(&*file) => file.write_at(0, &bytes).and_then(|()| file.sync()).at("write", path),
            _ => disk.save(path, &bytes),
        }
    }

    /// The value in `path`, or `None` if there is no such file. An empty file is an error.
    pub fn load<T: DeserializeOwned>(&self, disk: &dyn Disk, path: &Path) -> Result<Option<T>, DiskError> {
        let file = match disk.open(path, Access::Read).at("open", path) {
            Err(error) if error.is_missing() => return Ok(None),
            other => other?,
        };
        let mut bytes = vec![0; file.size().at("read", path)?.min(FILE_BYTES_MAX) as usize];
        let read = file.read_at(0, &mut bytes).at("read", path)?;
        self.unseal(&bytes[..read], path).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_refused_and_a_newer_version_is_named() {
        let format = Format { magic: *b"testtest", version: 1 };
        let path = Path::new("f");
        let bytes = format.seal(&"hello");
        assert_eq!(format.unseal::<String>(&bytes, path).unwrap(), "hello");
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 2;
            assert!(format.unseal::<String>(&flipped, path).unwrap_err().is_damage());
            assert!(format.unseal::<String>(&bytes[..at], path).unwrap_err().is_damage());
        }
        let newer = Format { version: 7, ..format }.seal(&"hello");
        assert!(format.unseal::<String>(&newer, path).unwrap_err().to_string().contains("version 7"));
    }
}
