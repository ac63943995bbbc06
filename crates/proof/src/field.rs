//! POLYVAL's field (RFC 8452): polynomials modulo x^128 + x^127 + x^126 + x^121 + 1, little-endian.
//!
//! Its product is `dot(a, b) = a·b·x^-128`.

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

/// `dot(a, b)`, in constant time: it is POLYVAL of the one element `b` under the key `a`.
pub(crate) fn dot(a: u128, b: u128) -> u128 {
    let mut hash = Polyval::new(&a.to_le_bytes().into());
    hash.update(&[b.to_le_bytes().into()]);
    u128::from_le_bytes(hash.finalize().into())
}

/// `a·x^-64`. The modulus is 1 + x^64·(x^64 + x^63 + x^62 + x^57), so adding it times the low half
/// of `a` clears that half.
pub(crate) fn shift_down(a: u128) -> u128 {
    let low = u128::from(a as u64);
    (a >> 64) ^ (low << 64) ^ (low << 63) ^ (low << 62) ^ (low << 57)
}

/// The element whose first bytes are `bytes`, extended with zeros.
pub(crate) fn element(bytes: &[u8]) -> u128 {
    let mut padded = [0; 16];
    let used = bytes.len().min(16);
    padded[..used].copy_from_slice(&bytes[..used]);
    u128::from_le_bytes(padded)
}
