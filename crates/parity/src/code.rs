//! Reed–Solomon on one stripe. A symbol is a block's plaintext, filled up with zeros.

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::level::Shape;
use crate::stripes::Stripes;

/// A keyed hash of a stripe's data. A rebuilt block is encrypted under the nonce that it had, so it
/// must be known to be the same before it leaves the device. It guards against faults, not forgers:
/// every block that goes into a decoding has been authenticated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Check(#[serde(with = "serde_bytes")] [u8; 4]);

/// Encodes and decodes the stripes of one level, in buffers that it uses again.
pub struct Coder {
    shape: Shape,
    check_key: [u8; 32],
    symbol_bytes: usize,
    encoder: ReedSolomonEncoder,
}

impl Coder {
    /// `None` if the code cannot have that shape, or symbols of that size.
    pub fn new(stripes: &Stripes, symbol_bytes: usize) -> Option<Self> {
        let shape = stripes.shape();
        let encoder = ReedSolomonEncoder::new(shape.data_rows, shape.parity_rows, symbol_bytes).ok()?;
        Some(Self { shape, check_key: stripes.check_key, symbol_bytes, encoder })
    }

    /// The parity of a stripe, and its check. A gap is an empty block. `None` if `data` has the wrong
    /// number of blocks, or one that is too long.
    pub fn encode(&mut self, data: &[Vec<u8>]) -> Option<(Vec<Vec<u8>>, Check)> {
        let mut hasher = blake3::Hasher::new_keyed(&self.check_key);
        let mut padded = Vec::new();
        self.encoder.reset(self.shape.data_rows, self.shape.parity_rows, self.symbol_bytes).ok()?;
        for block in data {
            let symbol = pad(block, self.symbol_bytes, &mut padded);
            hasher.update(&XxHash3_128::oneshot(block).to_le_bytes());
            self.encoder.add_original_shard(symbol).ok()?;
        }
        let parity = self.encoder.encode().ok()?.recovery_iter().map(<[u8]>::to_vec).collect();
        Some((parity, Check(*hasher.finalize().as_bytes().first_chunk()?)))
    }

    /// A whole stripe, data and parity, from those of its `blocks` that are left. `length` gives the
    /// length of the data in a row. `None` if too few are left, or if they do not give `check`.
    pub fn decode(
        &mut self,
        mut blocks: Vec<Option<Vec<u8>>>,
        length: impl Fn(usize) -> usize,
        check: Check,
    ) -> Option<Vec<Vec<u8>>> {
        let Shape { data_rows, parity_rows, .. } = self.shape;
        if blocks.get(..data_rows)?.contains(&None) {
            let mut decoder = ReedSolomonDecoder::new(data_rows, parity_rows, self.symbol_bytes).ok()?;
            let mut padded = Vec::new();
            for (row, block) in blocks.iter().enumerate() {
                let Some(block) = block else { continue };
                let symbol = pad(block, self.symbol_bytes, &mut padded);
                match row.checked_sub(data_rows) {
                    None => decoder.add_original_shard(row, symbol).ok()?,
                    Some(row) => decoder.add_recovery_shard(row, symbol).ok()?,
                }
            }
            for (row, symbol) in decoder.decode().ok()?.restored_original_iter() {
                blocks[row] = Some(symbol.get(..length(row))?.to_vec());
            }
        }
        let mut stripe: Vec<Vec<u8>> = blocks.into_iter().take(data_rows).collect::<Option<_>>()?;
        let (parity, found) = self.encode(&stripe)?;
        stripe.extend(parity);
        (found == check).then_some(stripe)
    }
}

fn pad<'a>(block: &'a [u8], symbol_bytes: usize, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    if block.len() >= symbol_bytes {
        return block;
    }
    block.clone_into(buffer);
    buffer.resize(symbol_bytes, 0);
    buffer
}
