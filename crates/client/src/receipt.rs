//! Receipts: what the cluster signed during an audit, and the damage that follows from it.
//!
//! Damage to a block is shown in three steps. The cluster's *deed* says that it took in a record
//! with some hash. Its *exhibit* says what it held in that record's place afterwards. The auditor
//! adds the *original*, which must have that hash. All three are ciphertext.

pub(crate) mod draft;
pub(crate) mod verify;

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::{Digest, PublicKey, Seed};
use surety_protocol::statement::{Deed, Exhibit, Signed, Statement, Testimony};
use surety_protocol::{Armour, DeviceCert, SignedHead, encode};
use surety_sketch::BlockId;
use surety_text::NextStep;

use crate::error::{Error, ErrorKind, Result};

const ARMOUR: Armour = Armour {
    first_word: "surety-receipt",
    version: 1,
    noun: "receipt",
    origin: || format!("the file that {} wrote", NextStep::Audit.with("--receipt")),
    // 24 MiB each of exhibits and originals, 6 MiB of paths, 24 MiB of public tags, and base64's third more.
    text_bytes_max: 128 << 20,
};
/// A public proof has a tag for each block: 4 GiB of the usual size.
const PUBLIC_BLOCKS_MAX: u64 = 65_536;

/// One damaged block.
#[derive(Clone, Serialize, Deserialize)]
struct Damage {
    id: BlockId,
    /// What the manifest has for it, and the way from there to the deed's root.
    hash: Digest,
    path: Vec<Digest>,
    original: Option<ByteBuf>,
}

/// What the auditor signs.
#[derive(Clone, Serialize, Deserialize)]
struct Claim {
    cluster: PublicKey,
    /// A vault without commits has none.
    head: Option<SignedHead>,
    testimonies: Vec<Signed<Testimony>>,
    /// Whether the auditor caught the cluster in a lie.
    rejected: bool,
    deeds: Vec<Signed<Deed>>,
    exhibits: Vec<Signed<Exhibit>>,
    /// In the order of their ids.
    damage: Vec<Damage>,
    damage_bits: u64,
}

impl Statement for Claim {
    const PURPOSE: &'static str = "surety 1 receipt";
}

/// The seed of a receipt's exhibits. Nobody can know it before the deeds are signed, so it shows
/// that the exhibits came later.
fn exhibit_seed(seed: Seed, deeds: &[Signed<Deed>]) -> Seed {
    let deeds = Vec::from_iter(deeds.iter().map(Signed::without_cosigners));
    Seed(blake3::derive_key("surety 1 exhibit seed", &encode(&(seed, deeds))))
}

/// A seed whose second half ties it to `label`. The cluster cannot know the first beforehand.
fn labelled_seed(label: &[u8; 32], mut seed: [u8; 32]) -> Seed {
    let tie = blake3::derive_key("surety 1 receipt label", &[&label[..], &seed[..16]].concat());
    seed[16..].copy_from_slice(&tie[..16]);
    Seed(seed)
}

/// The Hamming distance. Bytes that `held` lacks count in full.
fn distance(original: &[u8], held: &[u8]) -> u64 {
    let differing: u64 = original.iter().zip(held).map(|(a, b)| u64::from((a ^ b).count_ones())).sum();
    differing + 8 * original.len().saturating_sub(held.len()) as u64
}

/// The cluster's signed answer to one audit. It holds no secret and no plaintext.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    auditor: DeviceCert,
    claim: Signed<Claim>,
}

impl Receipt {
    /// Reads the receipt in a file, or on standard input if `path` is `-`.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let read = match path == "-" {
            true => ARMOUR.read(std::io::stdin()),
            false => ARMOUR.read(
                std::fs::File::open(path)
                    .map_err(|error| Error::io(format!("read {}", path.display()), error))?,
            ),
        };
        read.or_else(|cause| ErrorKind::Failed.fail(cause))
    }

    /// The inverse of [`Self::to_text`]. Spaces, line breaks and quote marks are ignored.
    pub fn parse(text: &str) -> Result<Self> {
        ARMOUR.read(text.as_bytes()).or_else(|cause| ErrorKind::Failed.fail(cause))
    }

    /// The receipt as lines of text.
    pub fn to_text(&self) -> String {
        ARMOUR.write(self)
    }
}

impl std::fmt::Debug for Receipt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Receipt").field("auditor", &self.auditor.key).finish_non_exhaustive()
    }
}
