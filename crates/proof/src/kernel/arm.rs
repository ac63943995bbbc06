//! The kernel for 64-bit ARM processors that multiply without carries.
//!
//! It takes an element and one half of each factor, and adds the two products to one half of a sum.
#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::{Kernel, Wide};

/// `None` on a processor without the cryptography extension, such as a Raspberry Pi 4's.
pub(super) fn available() -> Option<Kernel> {
    // SAFETY: this becomes a kernel only if the processor has the instructions.
    let run: super::Run = |sums, factors, elements| unsafe { accumulate(sums, factors, elements) };
    // Rust's feature `aes` stands for PMULL too.
    is_aarch64_feature_detected!("aes").then_some(Kernel("pmull", run))
}

#[target_feature(enable = "neon,aes")]
fn accumulate(sums: &mut [Wide], [first, second]: [u128; 2], elements: &[[u8; 16]]) {
    let lanes = [0, 64].map(|shift| {
        vcombine_p64(vcreate_p64((first >> shift) as u64), vcreate_p64((second >> shift) as u64))
    });
    for (sum, element) in sums.iter_mut().zip(elements) {
        // SAFETY: `element` is 16 readable bytes, and this load needs no alignment.
        let element = vreinterpretq_p64_u8(unsafe { vld1q_u8(element.as_ptr()) });
        // SAFETY: `Wide` is `repr(C)`, aligned to 32, and two 16-byte fields without invalid values.
        let sum = unsafe { &mut *std::ptr::from_mut(sum).cast::<[uint8x16_t; 2]>() };
        for (half, factors) in sum.iter_mut().zip(lanes) {
            let low = vmull_p64(vgetq_lane_p64::<0>(element), vgetq_lane_p64::<0>(factors));
            let high = vmull_high_p64(element, factors);
            *half = veorq_u8(*half, veorq_u8(vreinterpretq_u8_p128(low), vreinterpretq_u8_p128(high)));
        }
    }
}
