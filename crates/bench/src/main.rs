//! The tools that `ops/bench` needs beside `surety`.

mod audits;
mod commits;
mod flip;
mod overwrite;
mod pay;
mod relay;
mod stream;
mod synthetic;
mod tenants;

use clap::Parser;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Parser)]
enum Tool {
    /// Run the paper's three audits, and print each one's milliseconds, bytes read by the node and bytes received
    Audits(audits::Audits),
    /// Put many small files, each in a commit of its own
    Commits(commits::Commits),
    /// Flip one bit in each of some blocks, picked at random among those of the files
    Flip(flip::Flip),
    /// Overwrite pages of a file at random, with random bytes
    Overwrite(overwrite::Overwrite),
    /// Print a transaction that pays an address, from no coin
    Pay(pay::Pay),
    /// Print an address on loopback, and pass its packets to and from a node as a long link would
    Relay(relay::Relay),
    /// Send bytes on one bare QUIC stream, and print the MB/s and the percentage of packets lost
    Stream(stream::Stream),
    /// Drive the index or the control plane with made-up files or batches, and print what that costs
    #[command(subcommand)]
    Synthetic(synthetic::Synthetic),
    /// Add tenants that each store one small file
    Tenants(tenants::Tenants),
}

fn main() -> Result {
    match Tool::parse() {
        Tool::Audits(audits) => audits.run(),
        Tool::Commits(commits) => commits.run(),
        Tool::Flip(flip) => flip.run(),
        Tool::Overwrite(overwrite) => overwrite.run(),
        Tool::Pay(pay) => pay.run(),
        Tool::Relay(relay) => relay.run(),
        Tool::Stream(stream) => stream.run(),
        Tool::Synthetic(synthetic) => synthetic.run(),
        Tool::Tenants(tenants) => tenants.run(),
    }
}
