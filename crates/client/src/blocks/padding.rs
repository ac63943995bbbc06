//! Padding batches, so that their sizes do not give away the exact length of a file.

/// A short batch is a multiple of this.
const STEP_BYTES_MIN: usize = 256;
/// A length keeps this many bits after its first, so padding adds at most a 64th.
const KEPT_BITS: u32 = 6;

/// The length that a batch of `bytes` is padded to. It stays within its last block, of `plain_bytes`:
/// whole blocks of padding would show anyway, since nothing ever reads them and a prune deletes them.
pub(crate) fn padded(bytes: usize, plain_bytes: usize) -> usize {
    let step = (1 << bytes.max(1).ilog2().saturating_sub(KEPT_BITS)).max(STEP_BYTES_MIN);
    bytes.next_multiple_of(step).min(bytes.next_multiple_of(plain_bytes))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn padding_is_cheap_adds_no_block_and_leaves_few_lengths() {
        for plain in [940, 65_452] {
            for bytes in (1..3_000_000).step_by(37) {
                let padded = padded(bytes, plain);
                assert!((bytes..=bytes + (bytes / 64).max(255)).contains(&padded));
                assert_eq!(padded.div_ceil(plain), bytes.div_ceil(plain));
            }
        }
        assert!(BTreeSet::from_iter((1 << 20..2 << 20).map(|bytes| padded(bytes, 65_452))).len() <= 64 + 18);
    }
}
