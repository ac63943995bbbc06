//! How requests travel between clients and nodes.
//!
//! A [`Transport`] gives connections, and a connection gives streams. Each request has a stream to itself,
//! with one [frame] each way. [`Quic`] is the transport between machines, and [`InProcess`] the one within a
//! process. A [`Link`] is a client's side of either: it connects, retries and fails over.

mod connection;
pub mod frame;
mod in_process;
mod link;
pub mod quic;
mod resolver;
mod stall;

pub use connection::{
    CloseReason, Connection, DialError, Dialer, Incoming, Listener, RecvStream, SendStream, Socket, Stats,
    Stream, Transport,
};
pub use in_process::InProcess;
pub use link::{Clocks, Link, LinkError, Traffic};
pub use quic::Quic;
pub use resolver::Resolver;
pub use stall::StallTimeout;
