//! Tests of the whole system: the real binary, over QUIC on loopback, with real files damaged on disk.

mod bad_input;
mod cluster;
mod concurrency;
mod control_plane;
mod crashes;
mod damage;
mod devices;
mod escrow;
mod faults;
mod gigabyte;
mod harness;
mod lies;
mod limits;
mod model;
mod objects;
mod operator;
mod parity;
mod prune;
mod public;
mod receipts;
mod roles;
mod round_trip;
mod s3;
mod sdk;
mod versions;
