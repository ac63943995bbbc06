//! The home's record of an image: a keyed hash of 8 bytes for each page of one version.
//!
//! ```text
//! header (4 KiB) | for each stretch of 32 MiB: a checksum (8) and 8,192 hashes
//! ```
//!
//! A page of zeros has the hash 0, so the file is as sparse as the image. A checksum covers the record's random id
//! and the stretch's number. So a stretch that is damaged, stale or misplaced is unknown, and is read from the image.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use surety_disk::sealed::Format;
use surety_env::{Access, At, DiskError, File, fresh_u64};
use surety_sketch::hash::xxh3_64;

use super::{PAGE_BYTES, is_zero};
use crate::error::Result;
use crate::keys::cipher::Cipher;
use crate::platform::home::Home;

const FORMAT: Format = Format { magic: *b"SuretyIH", version: 1 };
const HEADER_BYTES: u64 = 4096;
pub(super) const STRETCH_BYTES: u64 = 32 << 20;
const STRETCH_PAGES: usize = (STRETCH_BYTES / PAGE_BYTES) as usize;
const SLOT_BYTES: usize = 8 + 8 * STRETCH_PAGES;

/// The hashes of one stretch's pages.
pub(super) type PageHashes = Vec<u64>;

pub(super) fn all_zero() -> PageHashes {
    vec![0; STRETCH_PAGES]
}

pub(super) fn hash_page(cipher: &Cipher, page: &[u8]) -> u64 {
    if is_zero(page) { 0 } else { cipher.short_hash(page).max(1) }
}

/// A version of a name. A flush changes its root, and neither this nor its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct VersionId {
    pub epoch: u64,
    pub commit: u64,
}

#[derive(Serialize, Deserialize)]
struct Header {
    id: u64,
    version: VersionId,
    name: [u8; 32],
}

pub(super) struct HashFile {
    file: Box<dyn File>,
    id: u64,
}

fn path_of(home: &Home, name: &[u8]) -> PathBuf {
    home.dir.join("images").join(&blake3::hash(name).to_hex()[..32])
}

impl HashFile {
    /// The record of `name`, and what it is of, unless it cannot be read.
    pub(super) fn open(home: &Home, name: &[u8]) -> Option<(Self, VersionId)> {
        let path = path_of(home, name);
        let file = home.disk.open(&path, Access::Read).ok()?;
        let mut bytes = vec![0; HEADER_BYTES as usize];
        file.read_at(0, &mut bytes).ok()?;
        let header: Header = FORMAT.unseal(&bytes, &path).ok()?;
        (blake3::hash(name) == header.name).then_some((Self { file, id: header.id }, header.version))
    }

    /// A new record in a temporary file. [`Self::save`] gives it a name.
    pub(super) fn draft(home: &Home) -> Result<Self> {
        let dir = home.temp_dir();
        Ok(Self { file: home.disk.temporary(&dir).at("make a temporary file in", &dir)?, id: fresh_u64() })
    }

    fn offset(stretch: u64) -> u64 {
        HEADER_BYTES + stretch * SLOT_BYTES as u64
    }

    fn checksum(&self, stretch: u64, hashes: &[u8]) -> [u8; 8] {
        xxh3_64([self.id, stretch, xxh3_64(hashes)].map(u64::to_le_bytes).as_flattened()).to_le_bytes()
    }

    pub(super) fn read(&self, stretch: u64) -> Option<PageHashes> {
        let mut slot = vec![0; SLOT_BYTES];
        self.file.read_at(Self::offset(stretch), &mut slot).ok()?;
        let (checksum, hashes) = slot.split_first_chunk()?;
        (*checksum == self.checksum(stretch, hashes))
            .then(|| hashes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect())
    }

    /// Each stretch is written once.
    pub(super) fn write(&self, stretch: u64, hashes: &PageHashes) -> std::io::Result<()> {
        let bytes = Vec::from_iter(hashes.iter().flat_map(|hash| hash.to_le_bytes()));
        let used = hashes.iter().rposition(|hash| *hash != 0).map_or(0, |last| 8 * (last + 1));
        self.file.write_at(Self::offset(stretch), &[&self.checksum(stretch, &bytes), &bytes[..used]].concat())
    }

    /// Makes it the record of `name`, whose `version` has `bytes`.
    pub(super) fn save(&self, home: &Home, name: &[u8], version: VersionId, bytes: u64) -> Result<()> {
        let path = path_of(home, name);
        home.disk.ensure_dir(&home.dir.join("images"))?;
        let copy = |file: Box<dyn File>| {
            file.write_at(
                0,
                &FORMAT.seal(&Header { id: self.id, version, name: blake3::hash(name).into() }),
            )?;
            let copy = Self { file, id: self.id };
            (0..bytes.div_ceil(STRETCH_BYTES)).try_for_each(|stretch| {
                self.read(stretch).map_or(Ok(()), |hashes| copy.write(stretch, &hashes))
            })
        };
        Ok(home.disk.replace::<DiskError>(&path, |file| copy(file).at("write", &path))?)
    }
}
