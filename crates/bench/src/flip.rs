//! Scattered damage.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rand::seq::IndexedRandom;

use crate::Result;

#[derive(clap::Args)]
pub struct Flip {
    blocks: usize,
    block_bytes: u64,
    files: Vec<PathBuf>,
}

impl Flip {
    pub fn run(self) -> Result {
        let mut middles = Vec::new();
        for path in &self.files {
            let whole_blocks = path.metadata()?.len().checked_div(self.block_bytes).unwrap_or(0);
            middles.extend(
                (0..whole_blocks).map(|index| (path, index * self.block_bytes + self.block_bytes / 2)),
            );
        }
        if middles.len() < self.blocks {
            return Err(format!("the files have only {} blocks", middles.len()).into());
        }
        for (path, offset) in middles.sample(&mut rand::rng(), self.blocks) {
            let file = File::options().read(true).write(true).open(path)?;
            let mut byte = [0];
            file.read_exact_at(&mut byte, *offset)?;
            file.write_all_at(&[byte[0] ^ 1], *offset)?;
        }
        Ok(())
    }
}
