//! Many small commits, without a process for each.

use std::path::PathBuf;

use surety_client::{Options, Vault};

use crate::Result;

#[derive(clap::Args)]
pub struct Commits {
    home: PathBuf,
    count: u32,
}

impl Commits {
    #[tokio::main]
    pub async fn run(self) -> Result {
        let vault = Vault::open(&self.home, &Options::default()).await?;
        for _ in 0..self.count {
            let content: [u8; 32] = rand::random();
            vault.put_reader(format!("small/{:x}", rand::random::<u64>()), &content[..]).await?;
        }
        vault.close().await;
        Ok(())
    }
}
