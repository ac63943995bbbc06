//! The audits of *Dynamic Accountable Storage*, through the SDK, and what each costs the node.

use std::path::PathBuf;
use std::time::Instant;

use rand::RngExt;
use surety_client::{Options, Vault};

use crate::Result;

#[derive(clap::Args)]
pub struct Audits {
    home: PathBuf,
    node_pid: u32,
    /// How many blocks, picked at random, ClientAudit and ServerAudit ask for
    keys: usize,
}

impl Audits {
    #[tokio::main]
    pub async fn run(self) -> Result {
        let vault = Vault::open(&self.home, &Options::default()).await?;
        let blocks = vault.blocks();
        let live = blocks.live().await?;
        if live.is_empty() {
            return Err("the vault is empty; put a file first".into());
        }
        let keys = Vec::from_iter(
            (0..self.keys).filter_map(|_| live.select(rand::rng().random_range(0..live.len()))),
        );

        self.measure("challenge", &vault, blocks.sketch_challenge()).await?;
        let peeled = self.measure("client", &vault, blocks.client_audit_blocks(&keys)).await?;
        let read = self.measure("server", &vault, blocks.server_audit_blocks(&keys)).await?;
        if peeled != read {
            return Err("ClientAudit and ServerAudit gave different blocks".into());
        }
        vault.close().await;
        Ok(())
    }

    async fn measure<T>(
        &self,
        label: &str,
        vault: &Vault,
        audit: impl Future<Output = std::result::Result<T, surety_client::Error>>,
    ) -> Result<T> {
        let read_before = self.bytes_read()?;
        let received_before = vault.traffic().bytes_received;
        let started = Instant::now();
        let output = audit.await?;
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        let read = self.bytes_read()? - read_before;
        println!("{label} {milliseconds:.1} {read} {}", vault.traffic().bytes_received - received_before);
        Ok(output)
    }

    /// What the node has read from files, cached or not.
    fn bytes_read(&self) -> Result<u64> {
        let counts = std::fs::read_to_string(format!("/proc/{}/io", self.node_pid))?;
        Ok(counts
            .lines()
            .find_map(|line| line.strip_prefix("rchar: "))
            .ok_or("no count of bytes read")?
            .parse()?)
    }
}
