//! Multiply-accumulate over a whole payload: `sum[j] += dot(c, payload[j])`.
//!
//! With `a = a0 + a1·x^64` and `d = c·x^-64`,
//!
//! ```text
//! dot(c, a) = (a0·d + a1·c)·x^-64
//! ```
//!
//! The bracket is four 64-bit carry-less products and 192 bits wide. The kernels add it up
//! unreduced, as two overlapping halves, and each sum is reduced once, at the end of the proof.
//! Nothing that they handle is secret.

#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod arm;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use crate::field::{element, shift_down};

/// An unreduced sum, `low + high·x^64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(32))]
pub(crate) struct Wide {
    low: u128,
    high: u128,
}

impl Wide {
    pub(crate) fn reduce(self) -> u128 {
        shift_down(self.low) ^ self.high
    }
}

type Run = fn(&mut [Wide], [u128; 2], &[[u8; 16]]);

/// A way to multiply. All give the same result.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(&'static str, Run);

impl Kernel {
    const PORTABLE: Self = Self("portable", portable::accumulate);

    /// The kernels that this processor can run, fastest first. The last is the portable one.
    pub fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::available());
        #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
        kernels.extend(arm::available());
        kernels.push(Self::PORTABLE);
        kernels
    }

    /// The fastest kernel that agrees with the portable one on a sample. No one machine can test
    /// them all, and a wrong product would make an honest node fail its audits.
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| {
            let sample = |kernel: Kernel| {
                let mut sums = [Wide::default(); 6];
                kernel.accumulate(&mut sums, u128::MAX / 23, &Vec::from_iter(171..=255));
                sums
            };
            let agrees = |kernel: &Kernel| sample(*kernel) == sample(Kernel::PORTABLE);
            Kernel::available().into_iter().find(agrees).unwrap_or(Kernel::PORTABLE)
        });
        *BEST
    }

    /// Its name, for logs and benchmarks.
    pub fn name(self) -> &'static str {
        self.0
    }

    /// Adds `coefficient` times `payload` to `sums`, as far as both reach.
    pub(crate) fn accumulate(self, sums: &mut [Wide], coefficient: u128, payload: &[u8]) {
        let factors = [shift_down(coefficient), coefficient];
        let (elements, tail) = payload.as_chunks::<16>();
        self.1(sums, factors, elements);
        if let Some(last) = sums.get_mut(elements.len()..).filter(|_| !tail.is_empty()) {
            self.1(last, factors, &[element(tail).to_le_bytes()]);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::field::dot;

    #[test]
    fn every_kernel_matches_the_portable_one_and_polyvals_product() {
        assert_eq!(Kernel::best().name(), Kernel::available()[0].name());
        println!("kernels: {:?}", Vec::from_iter(Kernel::available().into_iter().map(Kernel::name)));
        let mut rng = SmallRng::seed_from_u64(1);
        for length in (0..70).chain([1023, 4096]) {
            let mut terms: Vec<(u128, Vec<u8>)> =
                (0..3).map(|_| (rng.random(), (0..length).map(|_| rng.random()).collect())).collect();
            terms.push((u128::MAX, vec![0xff; length]));
            let mut expected = vec![0; 256];
            for (coefficient, payload) in &terms {
                for (sum, bytes) in expected.iter_mut().zip(payload.chunks(16)) {
                    *sum ^= dot(*coefficient, element(bytes));
                }
            }
            for kernel in Kernel::available() {
                let mut sums = vec![Wide::default(); 256];
                for (coefficient, payload) in &terms {
                    kernel.accumulate(&mut sums, *coefficient, payload);
                }
                let reduced: Vec<u128> = sums.into_iter().map(Wide::reduce).collect();
                assert_eq!(reduced, expected, "{} over {length} bytes", kernel.name());
            }
        }
    }
}
