//! The kernels for x86-64 processors that multiply without carries.
//!
//! Each 128-bit lane does the same: it takes an element and one half of each factor, and adds the
//! two products to one half of a sum. Wider vectors hold both halves, or those of two elements.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{Kernel, Wide};

macro_rules! kernel {
    ($name:literal, $function:ident, $($feature:tt),+) => {{
        // SAFETY: this becomes a kernel only if the processor has the instructions.
        let run: super::Run = |sums, factors, elements| unsafe { $function(sums, factors, elements) };
        ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel($name, run))
    }};
}

/// Those that this processor can run, fastest first.
pub(super) fn available() -> impl Iterator<Item = Kernel> {
    let kernels = [
        kernel!("avx512-vpclmulqdq", by_512, "avx512f", "avx2", "vpclmulqdq"),
        kernel!("avx2-vpclmulqdq", by_256, "avx2", "vpclmulqdq"),
        kernel!("pclmulqdq", by_128, "pclmulqdq"),
    ];
    kernels.into_iter().flatten()
}

/// The lanes that meet the low and the high half of a sum.
#[target_feature(enable = "sse2")]
fn lanes([first, second]: [u128; 2]) -> [__m128i; 2] {
    [0, 64].map(|shift| _mm_set_epi64x((second >> shift) as i64, (first >> shift) as i64))
}

#[target_feature(enable = "sse2")]
fn load(element: &[u8; 16]) -> __m128i {
    // SAFETY: `element` is 16 readable bytes, and this load needs no alignment.
    unsafe { _mm_loadu_si128(element.as_ptr().cast()) }
}

#[target_feature(enable = "pclmulqdq")]
fn by_128(sums: &mut [Wide], factors: [u128; 2], elements: &[[u8; 16]]) {
    let lanes = lanes(factors);
    for (sum, element) in sums.iter_mut().zip(elements) {
        let element = load(element);
        // SAFETY: `Wide` is `repr(C)`, aligned to 32, and two 16-byte fields without invalid values.
        let sum = unsafe { &mut *std::ptr::from_mut(sum).cast::<[__m128i; 2]>() };
        for (half, factors) in sum.iter_mut().zip(lanes) {
            let product = _mm_xor_si128(
                _mm_clmulepi64_si128::<0x00>(element, factors),
                _mm_clmulepi64_si128::<0x11>(element, factors),
            );
            *half = _mm_xor_si128(*half, product);
        }
    }
}

#[target_feature(enable = "avx2,vpclmulqdq")]
fn by_256(sums: &mut [Wide], factors: [u128; 2], elements: &[[u8; 16]]) {
    let [low, high] = lanes(factors);
    let factors = _mm256_set_m128i(high, low);
    for (sum, element) in sums.iter_mut().zip(elements) {
        let element = _mm256_broadcastsi128_si256(load(element));
        let product = _mm256_xor_si256(
            _mm256_clmulepi64_epi128::<0x00>(element, factors),
            _mm256_clmulepi64_epi128::<0x11>(element, factors),
        );
        // SAFETY: `Wide` is 32 bytes, aligned to 32, without invalid values.
        let sum = unsafe { &mut *std::ptr::from_mut(sum).cast::<__m256i>() };
        *sum = _mm256_xor_si256(*sum, product);
    }
}

#[target_feature(enable = "avx512f,avx2,vpclmulqdq")]
fn by_512(sums: &mut [Wide], factors: [u128; 2], elements: &[[u8; 16]]) {
    let length = sums.len().min(elements.len());
    let (sums, last_sum) = sums[..length].as_chunks_mut::<2>();
    let (elements, last) = elements[..length].as_chunks::<2>();
    by_256(last_sum, factors, last);
    let [low, high] = lanes(factors);
    let factors = _mm512_broadcast_i64x4(_mm256_set_m128i(high, low));
    let each_twice = _mm512_setr_epi64(0, 1, 0, 1, 2, 3, 2, 3);
    for (sums, pair) in sums.iter_mut().zip(elements) {
        // SAFETY: `pair` is 32 readable bytes, and this load needs no alignment.
        let pair = _mm512_zextsi256_si512(unsafe { _mm256_loadu_si256(pair.as_ptr().cast()) });
        let pair = _mm512_permutexvar_epi64(each_twice, pair);
        let product = _mm512_xor_si512(
            _mm512_clmulepi64_epi128::<0x00>(pair, factors),
            _mm512_clmulepi64_epi128::<0x11>(pair, factors),
        );
        let sums = sums.as_mut_ptr().cast::<__m512i>();
        // SAFETY: `sums` is 64 writable bytes without invalid values, and neither access needs alignment.
        unsafe { sums.write_unaligned(_mm512_xor_si512(sums.read_unaligned(), product)) };
    }
}
