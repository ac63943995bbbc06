//! A vault's parity: a locally updatable, locally decodable code, after Chandran, Kanukurthi and
//! Ostrovsky.
//!
//! Blocks belong to [`Levels`] of doubling size. A [`Level`] is laid out in rows, its data first and
//! then its parity. Each row is dealt to the level's [`Stripes`] by a secret permutation of its own,
//! and each stripe is one Reed–Solomon code word. Nothing here does I/O or knows a runtime.

mod bound;
mod code;
mod level;
mod levels;
mod policy;
mod stripes;

pub use bound::{ESCAPE_CHANCE, samples};
pub use code::{Check, Coder};
pub use level::{Level, Salt, Shape};
pub use levels::{Levels, Note, Notice, parity_of};
pub use policy::{PERCENTS, Policy};
pub use stripes::Stripes;
