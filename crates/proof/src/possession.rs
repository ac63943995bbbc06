//! The possession proof. For a fresh seed, with non-zero `c_i = PRF(seed, id_i)`:
//!
//! ```text
//! prover:    μ = Σ c_i·payload_i      σ = Σ c_i·tag_i
//! verifier:  σ = Σ c_i·PRF(k1, id_i) ⊕ POLYVAL(k2, μ)
//! ```
//!
//! μ is one block long however many blocks it stands for, and proofs of disjoint sets add up.

use serde::{Deserialize, Serialize};
use surety_sketch::{BlockId, Params, RangeTree, Tag, xor_into};

use crate::kernel::Wide;
use crate::tag::prf;
use crate::{AuditKey, Kernel};

/// What makes a challenge fresh. The verifier picks it at random, and never twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seed(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl Seed {
    pub(crate) fn coefficient(&self, id: BlockId) -> u128 {
        prf(&self.0, id).max(1)
    }

    /// At most `blocks` of `ids`, by Floyd's algorithm: every set of that size is as likely as any other.
    pub fn sample(&self, ids: &RangeTree, blocks: u64) -> RangeTree {
        let mut sample = RangeTree::new();
        for last in ids.len().saturating_sub(blocks)..ids.len() {
            let random = crate::field::element(blake3::keyed_hash(&self.0, &last.to_le_bytes()).as_bytes());
            let pick = ids.select((random % (u128::from(last) + 1)) as u64);
            sample.extend(pick.filter(|id| !sample.contains(*id)).or(ids.select(last)));
        }
        sample
    }
}

/// The pair (μ, σ). The default is the proof of no blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    #[serde(with = "serde_bytes")]
    mu: Vec<u8>,
    sigma: Tag,
}

impl Proof {
    /// Adds a proof of other blocks under the same seed.
    pub fn combine(&mut self, other: &Self) {
        xor_into(&mut self.mu, &other.mu);
        self.sigma ^= other.sigma;
    }
}

/// Builds a [`Proof`] from blocks, in any order. It needs no key.
#[derive(Debug)]
pub struct Prover {
    seed: Seed,
    kernel: Kernel,
    mu: Vec<Wide>,
    longest_bytes: usize,
    sigma: [Wide; 1],
}

impl Prover {
    /// Starts a proof, with the fastest kernel.
    pub fn new(params: &Params, seed: Seed) -> Self {
        Self::with_kernel(params, seed, Kernel::best())
    }

    /// Starts a proof, with the given kernel.
    pub fn with_kernel(params: &Params, seed: Seed, kernel: Kernel) -> Self {
        let mu = vec![Wide::default(); params.payload_bytes() / 16];
        Self { seed, kernel, mu, longest_bytes: 0, sigma: [Wide::default()] }
    }

    /// Adds one block.
    pub fn add(&mut self, id: BlockId, tag: Tag, payload: &[u8]) {
        let coefficient = self.seed.coefficient(id);
        self.kernel.accumulate(&mut self.mu, coefficient, payload);
        self.kernel.accumulate(&mut self.sigma, coefficient, &tag.0);
        self.longest_bytes = self.longest_bytes.max(payload.len());
    }

    /// The proof of the blocks added.
    pub fn finish(self) -> Proof {
        let used = self.mu.iter().take(self.longest_bytes.div_ceil(16));
        Proof {
            mu: used.flat_map(|sum| sum.reduce().to_le_bytes()).collect(),
            sigma: Tag(self.sigma[0].reduce().to_le_bytes()),
        }
    }
}

impl AuditKey {
    /// Whether `proof` could only have been made from the blocks `ids`, after `seed` was known.
    pub fn verify_proof(&self, seed: &Seed, ids: &RangeTree, proof: &Proof) -> bool {
        // The pads are secret, so they stay away from the kernels' table look-ups.
        let pads = ids.ids().fold(0, |sum, id| sum ^ crate::field::dot(seed.coefficient(id), self.pad(id)));
        self.holds(pads, &proof.mu, proof.sigma)
    }
}
