//! XOR of long runs of bytes. One loop is compiled for each width of vector, and the widest that
//! the processor has is picked at run time.

use std::sync::LazyLock;

/// XORs `source` into `target`, which grows with zeros if it is the shorter.
pub fn xor_into(target: &mut Vec<u8>, source: &[u8]) {
    static BEST: LazyLock<XorKernel> = LazyLock::new(|| XorKernel::available()[0]);
    let (shared, beyond) = source.split_at(source.len().min(target.len()));
    BEST.xor(target, shared);
    target.reserve_exact(beyond.len());
    target.extend_from_slice(beyond);
}

/// A way to XOR. All give the same result.
#[derive(Clone, Copy, Debug)]
pub struct XorKernel(&'static str, fn(&mut [u8], &[u8]));

impl XorKernel {
    /// The kernels that this processor can run, fastest first. The last is the portable one.
    pub fn available() -> Vec<Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            x86::avx512(),
            #[cfg(target_arch = "x86_64")]
            x86::avx2(),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Some(Self("neon", arm::xor)),
            Some(Self("portable", xor)),
        ];
        kernels.into_iter().flatten().collect()
    }

    /// Its name, for benchmarks.
    pub fn name(self) -> &'static str {
        self.0
    }

    /// XORs `source` into `target`, as far as both reach.
    pub fn xor(self, target: &mut [u8], source: &[u8]) {
        self.1(target, source);
    }
}

#[inline(always)]
fn xor(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86 {
    macro_rules! kernel {
        ($name:ident, $feature:tt) => {
            pub(super) fn $name() -> Option<super::XorKernel> {
                #[target_feature(enable = $feature)]
                fn widened(target: &mut [u8], source: &[u8]) {
                    super::xor(target, source);
                }
                // SAFETY: this leaves the function only if the processor has the instructions.
                let run = |target: &mut [u8], source: &[u8]| unsafe { widened(target, source) };
                is_x86_feature_detected!($feature).then_some(super::XorKernel(stringify!($name), run))
            }
        };
    }

    kernel!(avx512, "avx512f");
    kernel!(avx2, "avx2");
}

#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
#[allow(unsafe_code)]
mod arm {
    use std::arch::aarch64::{uint8x16x4_t, veorq_u8, vld1q_u8_x4, vst1q_u8_x4};

    /// Takes a cache line at a time, in four registers.
    pub(super) fn xor(target: &mut [u8], source: &[u8]) {
        let length = target.len().min(source.len());
        let (targets, target_rest) = target[..length].as_chunks_mut::<64>();
        let (sources, source_rest) = source[..length].as_chunks::<64>();
        for (target, source) in targets.iter_mut().zip(sources) {
            // SAFETY: this is compiled only for processors with NEON. Both are 64 bytes, and need no alignment.
            unsafe {
                let (a, b) = (vld1q_u8_x4(target.as_ptr()), vld1q_u8_x4(source.as_ptr()));
                let sum = uint8x16x4_t(
                    veorq_u8(a.0, b.0),
                    veorq_u8(a.1, b.1),
                    veorq_u8(a.2, b.2),
                    veorq_u8(a.3, b.3),
                );
                vst1q_u8_x4(target.as_mut_ptr(), sum);
            }
        }
        super::xor(target_rest, source_rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_xors_as_far_as_both_reach_at_any_alignment() {
        let bytes: Vec<u8> = (0..2000u32).map(|n| (n * n / 7) as u8).collect();
        println!("kernels: {:?}", Vec::from_iter(XorKernel::available().into_iter().map(XorKernel::name)));
        for kernel in XorKernel::available() {
            for length in 0..600 {
                let old = &bytes[..500];
                let source = &bytes[1000 + length % 64..][..length];
                let mut target = old.to_vec();
                kernel.xor(&mut target, source);
                let expected = (0..500).map(|at| old[at] ^ source.get(at).unwrap_or(&0));
                assert!(expected.eq(target), "{} over {length} bytes", kernel.name());
            }
        }
    }
}
