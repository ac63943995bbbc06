//! The possession proof. For a fresh seed, with non-zero `c_i = PRF(seed, id_i)`:
//!
//! ```text
//! prover:    μ = Σ c_i·payload_i      σ = Σ c_i·tag_i
//! verifier:  σ = Σ c_i·PRF(k1, id_i) ⊕ POLYVAL(k2, μ)
//! ```
//!
//! μ is one block long however many blocks it stands for, and proofs of disjoint sets add up. Each epoch has its own
//! k2, and so its own pair.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use surety_sketch::{BlockId, Epoch, Params, RangeTree, Tag, xor_into};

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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Pair {
    #[serde(with = "serde_bytes")]
    mu: Vec<u8>,
    sigma: Tag,
}

/// The pair (μ, σ) of the first epoch, and those of later ones. The default is the proof of no blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    #[serde(with = "serde_bytes")]
    mu: Vec<u8>,
    sigma: Tag,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    later: BTreeMap<Epoch, Pair>,
}

impl Proof {
    /// Adds a proof of other blocks under the same seed.
    pub fn combine(&mut self, other: &Self) {
        xor_into(&mut self.mu, &other.mu);
        self.sigma ^= other.sigma;
        for (epoch, part) in &other.later {
            let sum = self.later.entry(*epoch).or_default();
            xor_into(&mut sum.mu, &part.mu);
            sum.sigma ^= part.sigma;
        }
    }
}

/// A pair that is being summed.
#[derive(Debug)]
struct Sums {
    mu: Vec<Wide>,
    longest_bytes: usize,
    sigma: [Wide; 1],
}

impl Sums {
    fn reduce(self) -> Pair {
        let used = self.mu.iter().take(self.longest_bytes.div_ceil(16));
        Pair {
            mu: used.flat_map(|sum| sum.reduce().to_le_bytes()).collect(),
            sigma: Tag(self.sigma[0].reduce().to_le_bytes()),
        }
    }
}

/// Builds a [`Proof`] from blocks, in any order. It needs no key.
#[derive(Debug)]
pub struct Prover {
    seed: Seed,
    kernel: Kernel,
    words: usize,
    sums: BTreeMap<Epoch, Sums>,
}

impl Prover {
    /// Starts a proof, with the fastest kernel.
    pub fn new(params: &Params, seed: Seed) -> Self {
        Self::with_kernel(params, seed, Kernel::best())
    }

    /// Starts a proof, with the given kernel.
    pub fn with_kernel(params: &Params, seed: Seed, kernel: Kernel) -> Self {
        Self { seed, kernel, words: params.payload_bytes() / 16, sums: BTreeMap::new() }
    }

    /// Adds one block.
    pub fn add(&mut self, id: BlockId, tag: Tag, payload: &[u8]) {
        let coefficient = self.seed.coefficient(id);
        let empty =
            || Sums { mu: vec![Wide::default(); self.words], longest_bytes: 0, sigma: [Wide::default()] };
        let sums = self.sums.entry(id.batch.epoch()).or_insert_with(empty);
        self.kernel.accumulate(&mut sums.mu, coefficient, payload);
        self.kernel.accumulate(&mut sums.sigma, coefficient, &tag.0);
        sums.longest_bytes = sums.longest_bytes.max(payload.len());
    }

    /// The proof of the blocks added.
    pub fn finish(self) -> Proof {
        let mut later =
            BTreeMap::from_iter(self.sums.into_iter().map(|(epoch, sums)| (epoch, sums.reduce())));
        let Pair { mu, sigma } = later.remove(&Epoch::FIRST).unwrap_or_default();
        Proof { mu, sigma, later }
    }
}

impl AuditKey {
    /// Whether `proof` could only have been made from the blocks `ids`, after `seed` was known.
    pub fn verify_proof(&self, seed: &Seed, ids: &RangeTree, proof: &Proof) -> bool {
        let mut pads =
            BTreeMap::from_iter(proof.later.keys().chain([&Epoch::FIRST]).map(|epoch| (*epoch, 0)));
        for range in ids.ranges() {
            // The pads are secret, so they stay away from the kernels' table look-ups.
            let sum =
                range.ids().fold(0, |sum, id| sum ^ crate::field::dot(seed.coefficient(id), self.pad(id)));
            let Some(total) = pads.get_mut(&range.batch().epoch()) else { return false };
            *total ^= sum;
        }
        pads.into_iter().all(|(epoch, pads)| match proof.later.get(&epoch).filter(|_| !epoch.is_first()) {
            Some(Pair { mu, sigma }) => self.holds(epoch, pads, mu, *sigma),
            None => self.holds(epoch, pads, &proof.mu, proof.sigma),
        })
    }
}
