//! Linear tags and possession proofs in GF(2^128), after Shacham and Waters.
//!
//! ```text
//! tag = PRF(k1, id) ⊕ POLYVAL(k2, payload)
//! ```
//!
//! POLYVAL is linear in the payload and addition in its field is XOR. So any weighted sum of
//! payloads can be checked against the same sum of tags, by someone who knows only the ids.
//! [`rsa`] has the slower tags that anyone can check. Nothing here does I/O or knows a runtime.

mod field;
mod kernel;
mod possession;
pub mod rsa;
mod tag;

pub use kernel::Kernel;
pub use possession::{Proof, Prover, Seed};
pub use tag::AuditKey;
