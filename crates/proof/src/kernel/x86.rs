//! The kernel for x86-64 processors that multiply without carries.
#![allow(unsafe_code)]

use std::arch::x86_64::{__m128i, _mm_clmulepi64_si128, _mm_loadu_si128, _mm_set_epi64x, _mm_xor_si128};

use super::Wide;

/// Exists only on a processor that has PCLMULQDQ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pclmulqdq(());

impl Pclmulqdq {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("pclmulqdq").then_some(Self(()))
    }

    pub(super) fn accumulate(self, sums: &mut [Wide], factors: [u128; 2], elements: &[[u8; 16]]) {
        // SAFETY: `self` shows that the processor has the instruction.
        unsafe { accumulate(sums, factors, elements) }
    }
}

#[target_feature(enable = "pclmulqdq")]
fn accumulate(sums: &mut [Wide], [first, second]: [u128; 2], elements: &[[u8; 16]]) {
    let low = _mm_set_epi64x(second as i64, first as i64);
    let high = _mm_set_epi64x((second >> 64) as i64, (first >> 64) as i64);
    for (sum, element) in sums.iter_mut().zip(elements) {
        // SAFETY: `element` is 16 readable bytes, and this load needs no alignment.
        let element = unsafe { _mm_loadu_si128(element.as_ptr().cast()) };
        // SAFETY: `Wide` is `repr(C)`, aligned to 32, and two 16-byte fields without invalid values.
        let sum = unsafe { &mut *std::ptr::from_mut(sum).cast::<[__m128i; 2]>() };
        for (half, factors) in sum.iter_mut().zip([low, high]) {
            let product = _mm_xor_si128(
                _mm_clmulepi64_si128::<0x00>(element, factors),
                _mm_clmulepi64_si128::<0x11>(element, factors),
            );
            *half = _mm_xor_si128(*half, product);
        }
    }
}
