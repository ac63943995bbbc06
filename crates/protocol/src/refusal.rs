//! A node's "no".

use serde::{Deserialize, Serialize};

/// The kinds of refusal that a program can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    /// The key is unknown or revoked, or its role does not allow this.
    Denied,
    /// The request is malformed or past a limit.
    Invalid,
    /// Another head won the swap.
    Conflict,
    /// A batch was given up, so a commit cannot name it.
    BatchGone,
    /// The tenant's quota is used up.
    Quota,
    /// The node's disk is full.
    Full,
    /// The node cannot answer now, which says nothing about the data.
    Unavailable,
    /// Anything else, also what a later release adds.
    #[serde(other)]
    Failed,
}

/// Why a node did not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{}", surety_text::printable(message.as_bytes()))]
pub struct Refusal {
    /// For programs.
    pub code: Code,
    /// For people: the cause and the next step.
    pub message: String,
}

impl Code {
    /// A refusal of this kind.
    pub fn because(self, message: impl std::fmt::Display) -> Refusal {
        Refusal { code: self, message: message.to_string() }
    }
}
