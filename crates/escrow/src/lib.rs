//! Compensation for lost data, after §5 of *Accountable Storage*. `docs/escrow.md` has the protocol.
//!
//! A provider locks a deposit that it gets back only with a secret of the tenant's. The tenant gives
//! the secret once its damage is paid for, and an arbiter does if the tenant cheats. Otherwise the
//! deposit is the tenant's after a timelock.
//!
//! An [`Escrow`] is a signed, hash-chained transcript of [`Move`]s, and the state that they lead to.
//! Nothing here does I/O: it is handed the time, and what its caller has seen on the chain.

mod confirmed;
mod deposit;
mod error;
mod evidence;
mod machine;
mod money;
mod moves;
mod party;
mod provider;
mod ruling;
mod status;
mod tenant;
mod terms;
mod transcript;
mod wallet;

pub use bitcoin::{Amount, Network, Txid};
pub use confirmed::Confirmed;
pub use deposit::{Spend, read_psbt, read_transaction};
pub use error::Error;
pub use evidence::{Answer, Originals};
pub use machine::RECEIPTS_MAX;
pub use money::Price;
pub use moves::{Acceptance, Bill, Demand, Move};
pub use party::{Card, Key, Party};
pub use ruling::Ruling;
pub use status::{Payment, Stage, Status};
pub use terms::{Cover, Deadlines, Terms};
pub use transcript::Escrow;
pub use wallet::{WalletPolicy, single_key};
