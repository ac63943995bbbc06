//! Receipts: what the cluster signed during an audit, and the damage that follows from it.
//!
//! Damage to a block is shown in three steps. The cluster's *deed* says that it took in a record
//! with some hash. Its *exhibit* says what it held in that record's place afterwards. The auditor
//! adds the *original*, which must have that hash. All three are ciphertext.

mod deeds;
pub(crate) mod hearing;
pub(crate) mod verify;

use std::io::Read;
use std::path::Path;

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::Seed;
use surety_sketch::BlockId;
use surety_wire::statement::{Deed, Exhibit, Signed, Statement, Subject, Testimony};
use surety_wire::text::decode_saved;
use surety_wire::{DeviceCert, Digest, PublicKey, SignedHead, Tip, decode, encode};

use crate::device::Session;
use crate::error::{Error, ErrorKind, Result};

const FIRST_WORD: &str = "surety-receipt";
const VERSION: u32 = 1;
const LAST_LINE: &str = "end";
/// Base64 makes 76 characters of these.
const LINE_BYTES: usize = 57;
/// 24 MiB each of exhibits and originals, 6 MiB of paths, 24 MiB of public tags, and base64's third more.
const TEXT_BYTES_MAX: u64 = 128 << 20;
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

/// The seed of a hearing's exhibits. Nobody can know it before the deeds are signed, so it shows
/// that the exhibits came later.
fn exhibit_seed(seed: Seed, deeds: &[Signed<Deed>]) -> Seed {
    Seed(blake3::derive_key("surety 1 exhibit seed", &encode(&(seed, deeds))))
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
        let (path, mut saved) = (path.as_ref(), Vec::new());
        let read = match path == "-" {
            true => std::io::stdin().take(TEXT_BYTES_MAX + 1).read_to_end(&mut saved),
            false => std::fs::File::open(path)
                .and_then(|file| file.take(TEXT_BYTES_MAX + 1).read_to_end(&mut saved)),
        };
        if read.map_err(|error| Error::io(format!("read {}", path.display()), error))? as u64 > TEXT_BYTES_MAX
        {
            return ErrorKind::Failed
                .fail(format!("{} is not a receipt: none is over 128 MiB; check the path", path.display()));
        }
        Self::parse(&decode_saved(&saved))
    }

    /// The inverse of [`Self::to_text`]. Spaces, line breaks and quote marks are ignored.
    pub fn parse(text: &str) -> Result<Self> {
        let mut words = text.split(|c: char| c.is_whitespace() || c == '>').filter(|word| !word.is_empty());
        match words.find(|word| *word == FIRST_WORD).and_then(|_| words.next()?.parse().ok()) {
            Some(VERSION) => {}
            Some(newer @ 1..) => {
                return ErrorKind::Failed.fail(format!(
                    "the receipt has format version {newer} and this release reads up to {VERSION}; upgrade Surety"
                ));
            }
            _ => {
                return ErrorKind::Failed
                    .fail("that is not a receipt; use the file that `surety audit --receipt` wrote");
            }
        }
        let letters: String = words.take_while(|word| *word != LAST_LINE).collect();
        let bytes = BASE64.decode(letters.as_bytes()).ok();
        let receipt =
            bytes.and_then(|bytes| decode(&bytes).filter(|receipt: &Self| encode(receipt) == bytes));
        receipt.ok_or_else(|| {
            ErrorKind::Failed.because("the receipt is cut short or was changed; get the whole file again")
        })
    }

    /// The receipt as lines of text.
    pub fn to_text(&self) -> String {
        let mut text = format!("{FIRST_WORD} {VERSION}\n");
        for line in encode(self).chunks(LINE_BYTES) {
            BASE64.encode_append(line, &mut text);
            text.push('\n');
        }
        text + LAST_LINE + "\n"
    }
}

impl std::fmt::Debug for Receipt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Receipt").field("auditor", &self.auditor.key).finish_non_exhaustive()
    }
}

impl Session {
    pub(crate) fn subject(&self, tip: Tip) -> Subject {
        let keys = &self.keys;
        Subject {
            tenant: keys.tenant,
            params: keys.params,
            owner: keys.owner,
            tag_key: keys.tag_key.clone(),
            tip,
        }
    }

    /// The statement, if the cluster signed it and it `fits` what was asked.
    pub(crate) fn attested<T: Statement>(
        &self,
        signed: &Signed<T>,
        fits: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        signed.open(&self.cluster_key).filter(fits).ok_or_else(|| {
            ErrorKind::Rejected.because(
                "the cluster's answer is rejected: it is not signed, or is not about what was asked; tell its operator",
            )
        })
    }
}
