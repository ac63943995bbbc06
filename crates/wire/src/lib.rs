//! What clients and nodes say to each other, and how: messages, framing, identities and QUIC.
//!
//! Each request has a QUIC stream to itself, and can be sent twice without harm. All traffic is
//! under mutual TLS with the cluster's own CA; what a key may do is looked up for every request.

pub mod admin;
mod armour;
mod clock;
mod congestion;
pub mod endpoint;
pub mod frame;
mod head;
mod identity;
mod link;
mod message;
mod patience;
pub mod peer;
mod refusal;
mod resolver;
mod roles;
pub mod statement;
pub mod token;

pub use armour::Armour;
pub use clock::Clocks;
pub use head::{Head, HeadError, SignedHead, StoredHead, Tip};
pub use identity::{Authority, Certificate, Credentials, Invite, NODE_NAME, TlsError};
pub use link::{Link, LinkError, Traffic};
pub use message::{Answer, Challenge, KeyInfo, Reply, Request, ScrubReport, Welcome};
pub use patience::Patience;
pub use refusal::{Code, Refusal};
pub use resolver::Resolver;
pub use roles::{DeviceCert, Role};

/// The MessagePack form of `value`, with field names, so that fields can be added.
pub fn encode<T: serde::Serialize + ?Sized>(value: &T) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("Surety's types serialise into memory")
}

/// The inverse of [`encode`], safe on any bytes.
pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(32);
    T::deserialize(&mut decoder).ok()
}
