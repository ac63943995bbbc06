//! What a running machine does to its disk.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rand::RngExt;

use crate::Result;

const PAGE_BYTES: usize = 4096;

#[derive(clap::Args)]
pub struct Overwrite {
    pages: usize,
    file: PathBuf,
}

impl Overwrite {
    pub fn run(self) -> Result {
        let file = File::options().write(true).open(&self.file)?;
        let file_pages = file.metadata()?.len().div_ceil(PAGE_BYTES as u64).max(1);
        let mut rng = rand::rng();
        for _ in 0..self.pages {
            let page: [u8; PAGE_BYTES] = rng.random();
            file.write_all_at(&page, rng.random_range(0..file_pages) * PAGE_BYTES as u64)?;
        }
        Ok(())
    }
}
