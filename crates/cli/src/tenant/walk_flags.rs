//! The options for reading a tree, which `put`, `backup` and jobs share.

use std::path::PathBuf;

use surety_client::{ChangeList, PutOptions};

use crate::console::shows_bar;
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct WalkFlags {
    /// Leave out what matches; written as in a .gitignore file
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Read such patterns from a file, one a line
    #[arg(long, alias = "exclude-from", value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// Leave out what is in a folder that has a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Store a folder on which another file system is mounted as empty
    #[arg(long, short = 'x')]
    one_file_system: bool,
    /// Take a file of the same size and modification time as unchanged, even in another inode
    #[arg(long)]
    ignore_inode: bool,
    /// PATH is a disk image, a block device or a database file: store only the pages that have changed
    #[arg(long, conflicts_with_all = ["exclude", "exclude_file", "exclude_caches", "one_file_system", "ignore_inode"])]
    image: bool,
    /// Read only the ranges that this output of `qemu-img map --output=json` shows as changed
    #[arg(long, value_name = "FILE", requires = "image")]
    changed: Option<PathBuf>,
    /// Upload in batches of this size; an interrupted run keeps the finished ones [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    batch_size: Option<u64>,
}

impl WalkFlags {
    pub(super) fn options(&self) -> Outcome<PutOptions> {
        let mut options = PutOptions::default();
        for path in &self.exclude_file {
            options.excludes.extend(parse::text_file(path)?.lines().map(|line| line.trim_start().to_owned()));
        }
        options.excludes.extend(self.exclude.iter().cloned());
        options.batch_bytes = self.batch_size.unwrap_or(options.batch_bytes);
        options.exclude_caches = self.exclude_caches;
        options.one_file_system = self.one_file_system;
        options.ignore_inode = self.ignore_inode;
        options.image = self.image;
        if let Some(path) = &self.changed {
            options.changed = Some(ChangeList::from_qemu_map(&parse::large_file(path)?)?);
        }
        options.count_total = shows_bar();
        Ok(options)
    }

    pub(super) fn without_changes(&self) -> Self {
        Self { changed: None, ..self.clone() }
    }

    /// Fails if any is given. `stream` completes "leave them out with …".
    pub(super) fn refuse_for(&self, stream: &str) -> Outcome<()> {
        if self.image {
            let cause = format!("--image is for a file or a block device; leave it out with {stream}");
            return Err(Failure::new(Exit::Usage, cause));
        }
        let options = self.options()?;
        let is_plain =
            options.excludes.is_empty() && options.batch_bytes == PutOptions::default().batch_bytes;
        if is_plain && !(self.exclude_caches || self.one_file_system || self.ignore_inode) {
            return Ok(());
        }
        let cause = format!(
            "--exclude, --batch-size and the like are for files and folders; leave them out with {stream}"
        );
        Err(Failure::new(Exit::Usage, cause))
    }
}
