//! The kernel for any processor: products looked up a byte at a time.

use super::Wide;

/// The carry-less products of one 64-bit number with every byte.
struct Multiples([u128; 256]);

impl Multiples {
    fn of(factor: u64) -> Self {
        let mut table = [0; 256];
        for byte in 1..256 {
            table[byte] = (table[byte / 2] << 1) ^ if byte % 2 == 1 { factor.into() } else { 0 };
        }
        Self(table)
    }

    fn times(&self, bytes: &[u8]) -> u128 {
        bytes.iter().rev().fold(0, |product, byte| (product << 8) ^ self.0[usize::from(*byte)])
    }
}

pub(super) fn accumulate(sums: &mut [Wide], factors: [u128; 2], elements: &[[u8; 16]]) {
    let low = factors.map(|factor| Multiples::of(factor as u64));
    let high = factors.map(|factor| Multiples::of((factor >> 64) as u64));
    for (sum, element) in sums.iter_mut().zip(elements) {
        let (first, second) = element.split_at(8);
        sum.low ^= low[0].times(first) ^ low[1].times(second);
        sum.high ^= high[0].times(first) ^ high[1].times(second);
    }
}
