//! What clients and nodes say to each other: messages, heads and signed statements. Nothing here opens a socket.
//!
//! Any request can be sent twice without harm. What a key may do is looked up for every request.

pub mod admin;
mod armour;
mod head;
mod identity;
mod keys;
mod message;
pub mod peer;
mod refusal;
mod roles;
pub mod statement;
pub mod token;

pub use armour::Armour;
pub use head::{Head, HeadError, SignedHead, StoredHead, Tip};
pub use identity::{Certificate, Credentials, Invite, NODE_NAME, Successor, TlsError};
pub use keys::{HoldInfo, KeyInfo, Rotation, check_label};
pub use message::{Answer, Challenge, Reply, Request, ScrubReport, Summaries, Welcome};
pub use refusal::{Code, Refusal};
pub use roles::{DeviceCert, Role};

/// The most records, or cells, in one request or reply: eight of the largest blocks.
pub const DATA_BYTES_MAX: usize = 8 << 20;

/// A message may be nested this deeply, so that decoding a peer's bytes cannot overflow the stack.
const DEPTH_MAX: usize = 32;

/// The MessagePack form of `value`, with field names, so that fields can be added.
pub fn encode<T: serde::Serialize + ?Sized>(value: &T) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("Surety's types serialise into memory")
}

/// The inverse of [`encode`], safe on any bytes.
pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(DEPTH_MAX);
    T::deserialize(&mut decoder).ok()
}
