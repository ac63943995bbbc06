//! Random bytes for keys, nonces, salts, seeds and ids.

use ring::rand::{SecureRandom, SystemRandom};

/// Fills `bytes` straight from the system. A generator in this process would give the same bytes in each
/// resume of a virtual machine's snapshot; Linux reseeds its own.
pub fn fill_fresh(bytes: &mut [u8]) {
    #[cfg(feature = "simulation")]
    if crate::sim::fill_seeded(bytes) {
        return;
    }
    SystemRandom::new().fill(bytes).expect("Linux's getrandom does not fail");
}

/// An array from [`fill_fresh`].
pub fn fresh_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_fresh(&mut bytes);
    bytes
}

/// A number from [`fill_fresh`].
pub fn fresh_u64() -> u64 {
    u64::from_le_bytes(fresh_bytes())
}

/// A UUID of version 7. It starts with the time, so later ones sort after earlier ones.
pub fn time_ordered_id() -> [u8; 16] {
    #[cfg(feature = "simulation")]
    if let Some(milliseconds) = crate::sim::seeded_milliseconds() {
        return uuid::Builder::from_unix_timestamp_millis(milliseconds, &fresh_bytes())
            .into_uuid()
            .into_bytes();
    }
    uuid::Uuid::now_v7().into_bytes()
}
