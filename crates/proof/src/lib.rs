//! Linear tags and possession proofs in GF(2^128), after Shacham and Waters.
//!
//! ```text
//! tag = PRF(k1, id) ⊕ POLYVAL(k2, payload)
//! ```
//!
//! POLYVAL is linear in the payload and addition in its field is XOR. So any weighted sum of
//! payloads can be checked against the same sum of tags, by someone who knows only the ids.
//! [`rsa`] and [`public`] have the slower tags that anyone can check, and [`manifest`] the Merkle tree of a
//! batch. Nothing here does I/O, draws random bytes or knows a runtime.

mod digest;
mod envelope;
mod field;
mod kernel;
pub mod manifest;
mod possession;
pub mod public;
pub mod rsa;
mod signature;
mod tag;

pub use digest::Digest;
pub use envelope::Envelope;
pub use kernel::Kernel;
pub use possession::{Proof, Prover, Seed};
pub use signature::{PublicKey, SecretKey, Signature};
pub use tag::AuditKey;
