//! Crash-safe, checksummed files on [`surety_env::Disk`]: sealed values, logs and databases.

mod db;
mod log;
pub mod sealed;

pub use db::{Db, DbOptions, Failure, Rows, Scan, Snapshot, Writer, quiet_caught_panics};
pub use log::LogReader;
