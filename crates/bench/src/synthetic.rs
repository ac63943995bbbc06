//! Vaults that no test machine holds: the real index and control code, with made-up files and batches.

use std::sync::Arc;
use std::time::Instant;

use surety_control::{Control, InMemory, Layout, Member, Tenant};
use surety_proof::{Digest, SecretKey};
use surety_protocol::{DeviceCert, Head, Role, StoredHead, Tip};
use surety_sketch::{BatchId, Params, RangeTree};

use crate::Result;

const BLOCK_BYTES: u64 = 64 << 10;
const SHARDS: u32 = 800;
const BATCHES_PER_PUT: usize = 1000;
/// How many small commits are timed. The median is printed.
const RUNS: usize = 9;

#[derive(clap::Subcommand)]
pub enum Synthetic {
    /// Print the bytes of a checkpoint's pages: all, new after one file has changed, and read to list one folder
    Index { files: u64 },
    /// Print a vault's live ranges, the bytes of its rows and of a checkpoint's head, and a small commit's milliseconds
    Control { tebibytes: u64 },
}

impl Synthetic {
    #[tokio::main]
    pub async fn run(self) -> Result {
        match self {
            Self::Index { files } => {
                let costs =
                    surety_client::synthetic::checkpoint(files)?.ok_or("a folder did not read back")?;
                println!("{} {} {}", costs.index_bytes, costs.change_bytes, costs.folder_bytes);
                Ok(())
            }
            Self::Control { tebibytes } => Vault::new().await?.measure((tebibytes << 40) / BLOCK_BYTES).await,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum HeadKind {
    /// It lists the blocks that it adds.
    Commit,
    /// It lists every live block.
    Checkpoint,
}

/// A tenant of a control plane in memory.
struct Vault {
    control: Control,
    tenant: Tenant,
    key: SecretKey,
    tip: Tip,
    live: RangeTree,
}

impl Vault {
    async fn new() -> Result<Self> {
        let key = SecretKey(rand::random());
        let member = Member::new(key.public());
        let control = Control::create(Arc::new(InMemory::default()), Layout::new(member, SHARDS, 1)).await?;
        let params = Params::new(BLOCK_BYTES, 64, 32_768, 0)?;
        let tenant = control.tenants.add("large", params, None, key.public()).await?;
        Ok(Self { control, tenant, key, tip: Tip::default(), live: RangeTree::new() })
    }

    async fn measure(mut self, blocks: u64) -> Result {
        while self.live.len() < blocks {
            let full = self.tenant.params.batch_blocks_in(self.live.len());
            let count = (blocks - self.live.len()).div_ceil(full.into()) as usize;
            self.commit(&vec![full; count.min(BATCHES_PER_PUT)], HeadKind::Commit).await?;
        }
        let mut times = Vec::new();
        for _ in 0..RUNS {
            let started = Instant::now();
            self.commit(&[1; 3], HeadKind::Commit).await?;
            times.push(started.elapsed());
        }
        times.sort();
        let head_bytes = self.commit(&[1; 2], HeadKind::Checkpoint).await?;
        self.control.drop_old_heads(self.tenant.id).await?;
        let milliseconds = times[RUNS / 2].as_secs_f64() * 1e3;
        println!("{} {} {head_bytes} {milliseconds:.1}", self.live.range_count(), self.row_bytes().await?);
        Ok(())
    }

    /// Commits one new batch for each count of blocks in `batches`. Returns the bytes of the head.
    async fn commit(&mut self, batches: &[u32], kind: HeadKind) -> Result<usize> {
        let checkpoint = kind == HeadKind::Checkpoint;
        let Self { control, tenant, key, live, .. } = self;
        let mut added = RangeTree::new();
        for blocks in batches {
            let shard = control.batches.shard_for(tenant, live.len() * BLOCK_BYTES);
            let id = BatchId { shard, uuid: rand::random() };
            let charge = [(id, u64::from(*blocks) * BLOCK_BYTES)];
            control.batches.register_all(tenant, &charge, key.public(), false, u64::MAX).await?;
            added.insert(id.blocks(0..*blocks));
            live.insert(id.blocks(0..*blocks));
        }
        let head = Head {
            tenant: tenant.id,
            previous: self.tip,
            time: 0,
            checkpoint,
            added: if checkpoint { live.clone() } else { added },
            removed: RangeTree::new(),
            live_root: Digest::of_ranges(live),
            commit: Vec::new(),
            parity: Vec::new(),
            ancestors: Vec::new(),
        };
        let signed = head.sign(key, &DeviceCert::new(key, tenant.id, key.public(), Role::Owner));
        let stored = StoredHead { signed, received: 0 };
        if !control.heads.swap(&head, &stored, key.public(), control.nodes.layout_revision().await?).await? {
            return Err("a swap was lost".into());
        }
        self.tip = stored.signed.tip(&head);
        Ok(stored.signed.bytes())
    }

    async fn row_bytes(&self) -> Result<usize> {
        let (mut bytes, mut from) = (0, String::new());
        loop {
            let rows = self.control.export(&from).await?;
            let Some(last) = rows.last() else { return Ok(bytes) };
            bytes += rows.iter().map(|row| row.key.len() + row.value.len()).sum::<usize>();
            from = format!("{}\0", last.key);
        }
    }
}
