//! What a shard can be asked to do to a partition. Each operation is a message, and runs on a worker thread.
//!
//! Writing and sealing are apart, in `write.rs`, because they also use the actor's drafts.

use std::sync::Arc;

use bytes::Bytes;
use serde_bytes::ByteBuf;
use surety_env::fresh_bytes;
use surety_proof::public::{Checker, PublicProof};
use surety_proof::{Prover, Seed};
use surety_protocol::{Answer, Challenge};
use surety_sketch::{
    BatchId, BlockId, Constructed, Iblt, RangeTree, Summary, TableRequest, TreeNodeId, VerifyLevel,
};
use surety_store::{Partition, RestoreTrust, StoreError};
use tokio::time::Instant;

use super::history::RepairSource;
use super::queue::Mode;

pub(crate) trait Operation: Send + 'static {
    type Output: Send + 'static;
    const MODE: Mode;

    /// It blocks.
    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError>;

    /// What the actor should note. `output` is `None` if the operation has failed.
    fn effect(_output: Option<&Self::Output>) -> Effect<'_> {
        Effect::None
    }
}

/// What an operation has done to its partition.
pub(crate) enum Effect<'a> {
    None,
    /// The IBLT tree may need maintenance. These blocks, if any, were mended.
    Changed(Option<(&'a RangeTree, RepairSource)>),
    /// Blocks were stored that the catalog and the tree do not have yet.
    Unsettled,
    /// A step of maintenance has mended these blocks from the sketches, and more steps may be needed.
    MaintenanceStep(&'a RangeTree),
    /// The tree is in its final shape.
    MaintenanceDone,
    /// Maintenance should rest before it is tried again.
    MaintenanceFailed,
}

/// Stores whole batches through the log, unless that leaves the disk with less than `reserve_bytes`.
pub(crate) struct Append {
    pub records: Bytes,
    pub reserve_bytes: u64,
}

impl Operation for Append {
    type Output = ();
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.append(&self.records, self.reserve_bytes)
    }

    fn effect(_: Option<&Self::Output>) -> Effect<'_> {
        Effect::Unsettled
    }
}

/// Brings the files, the catalog and the IBLT tree up to all that has been written.
pub(crate) struct Settle;

impl Operation for Settle {
    type Output = ();
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.settle()
    }

    fn effect(_: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(None)
    }
}

/// Gives the intact records of `ids` end to end, and the blocks that are left out.
pub(crate) struct Read {
    pub ids: RangeTree,
    pub level: VerifyLevel,
}

impl Operation for Read {
    type Output = (Vec<u8>, RangeTree);
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.read(&self.ids, self.level)
    }
}

/// Answers a challenge for the intact blocks of `ids`, in one pass over them.
pub(crate) struct Prove {
    pub challenge: Arc<Challenge>,
    pub ids: RangeTree,
}

impl Operation for Prove {
    type Output = Answer;
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        let Self { challenge, ids } = &self;
        let mut prover = Prover::new(partition.params(), challenge.seed);
        let mut table = challenge.summaries.then(|| Iblt::new(partition.params()));
        let mut bytes = 0;
        // A public auditor cannot write blocks back, so the node itself looks for all that it can mend.
        let level =
            if challenge.public_tag_bytes.is_some() { VerifyLevel::Manifest } else { VerifyLevel::Uncached };
        let mut public = PublicProof::default();
        let lost = partition.scan(ids, level, |record| {
            match challenge.public_tag_bytes {
                Some(tag_bytes) => public.add(&challenge.seed, record, tag_bytes),
                None => prover.add(record.id(), record.tag(), record.payload()),
            }
            table.iter_mut().for_each(|table| table.update(record.id(), record.tag(), &[]));
            bytes += record.bytes().len() as u64;
        })?;
        let summaries = table.map(|table| table.summaries()).unwrap_or_default();
        Ok(Answer { lost, bytes, proof: prover.finish(), summaries, public, ..Answer::default() })
    }
}

/// Builds the IBLT of `ids` from the tree, and from blocks where that is not enough: ConstructIBLT.
pub(crate) struct Construct {
    pub ids: RangeTree,
    pub request: TableRequest,
}

impl Operation for Construct {
    type Output = Constructed;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.construct(&self.ids, &self.request)
    }
}

/// ConstructIBLT without payloads. Gives the summaries, and the blocks that they are of.
pub(crate) struct Summarise {
    pub ids: RangeTree,
    pub reads_max: u64,
}

impl Operation for Summarise {
    type Output = (Vec<Summary>, RangeTree);
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.summarise(&self.ids, self.reads_max)
    }
}

/// Reads these blocks again, and corrects the lost list for them.
pub(crate) struct MarkLost(pub RangeTree);

impl Operation for MarkLost {
    type Output = ();
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.mend(&self.0, false).map(drop)
    }
}

/// As [`MarkLost`], and then rebuilds the lost ones from their leaves' sketches. Gives the blocks that it has mended.
pub(crate) struct Repair(pub RangeTree);

impl Operation for Repair {
    type Output = RangeTree;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.mend(&self.0, true)
    }

    fn effect(mended: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(mended.map(|mended| (mended, RepairSource::Sketch)))
    }
}

/// Writes back records that a client has rebuilt. Gives the blocks that it has written.
pub(crate) struct Restore {
    pub records: Bytes,
    pub trust: RestoreTrust,
}

impl Operation for Restore {
    type Output = RangeTree;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.restore(&self.records, self.trust)
    }

    fn effect(restored: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(restored.map(|restored| (restored, RepairSource::Client)))
    }
}

/// Stores records from another replica. Gives those that were on the lost list. Follow a run of these with [`Protect`].
pub(crate) struct CopyIn(pub Vec<u8>);

impl Operation for CopyIn {
    type Output = RangeTree;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.copy_in(&self.0)
    }

    fn effect(_: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(None)
    }
}

/// Adds to the IBLT tree those of these blocks that it lacks.
pub(crate) struct Protect(pub RangeTree);

impl Operation for Protect {
    type Output = ();
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.protect(&self.0)
    }

    fn effect(_: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(None)
    }
}

/// Deletes blocks for good. Gives the bytes that this has freed.
pub(crate) struct Delete(pub RangeTree);

impl Operation for Delete {
    type Output = u64;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        let bytes = partition.bytes_of(&self.0);
        let unfreed_bytes = partition.delete(&self.0)?;
        Ok(bytes.saturating_sub(unfreed_bytes))
    }

    fn effect(_: Option<&Self::Output>) -> Effect<'_> {
        Effect::Changed(None)
    }
}

/// Drops the tombstones of batches that are wholly deleted.
pub(crate) struct Forget(pub Vec<BatchId>);

impl Operation for Forget {
    type Output = ();
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.forget(&self.0)
    }
}

/// One step of maintenance of the IBLT tree. Gives the blocks that it has mended, or `None` if there was nothing to do.
pub(crate) struct Maintenance;

impl Operation for Maintenance {
    type Output = Option<RangeTree>;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        let started = Instant::now();
        let step = partition.maintain()?;
        metrics::histogram!("surety_parity_upkeep_seconds").record(started.elapsed());
        Ok(step)
    }

    fn effect(step: Option<&Self::Output>) -> Effect<'_> {
        match step {
            Some(Some(mended)) => Effect::MaintenanceStep(mended),
            Some(None) => Effect::MaintenanceDone,
            None => Effect::MaintenanceFailed,
        }
    }
}

/// Reads these blocks from the disk, and compares them with their manifests. Gives the damaged ones.
pub(crate) struct Scrub(pub RangeTree);

impl Operation for Scrub {
    type Output = RangeTree;
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.scan(&partition.held(&self.0), VerifyLevel::Manifest, |_| {})
    }
}

/// Gives the nodes of the IBLT tree.
pub(crate) struct ListSketches;

impl Operation for ListSketches {
    type Output = Vec<TreeNodeId>;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.nodes()
    }
}

/// Reads one node of the IBLT tree from the disk. Gives the number of damaged cells.
pub(crate) struct ScrubSketch(pub TreeNodeId);

impl Operation for ScrubSketch {
    type Output = usize;
    const MODE: Mode = Mode::Exclusive;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        partition.check_node(self.0)
    }
}

/// Checks the public tags of a random sample of intact blocks. Gives how many it checked, and whether all were right.
pub(crate) struct SampleTags {
    pub checker: Checker,
    pub blocks: u64,
}

impl Operation for SampleTags {
    type Output = (u64, bool);
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        let seed = Seed(fresh_bytes());
        let sample = seed.sample(&partition.holdings().0, self.blocks);
        let mut proof = PublicProof::default();
        let damaged = partition.scan(&sample, VerifyLevel::Manifest, |record| {
            proof.add(&seed, record, self.checker.tag_bytes())
        })?;
        let are_right = self.checker.check(&seed, &sample.difference(&damaged), &proof).is_ok();
        Ok((proof.tags.len() as u64, are_right))
    }
}

/// For a receipt: gives the blocks that are not intact, and whatever is stored in the place of each held block.
pub(crate) struct Exhibit(pub RangeTree);

impl Operation for Exhibit {
    type Output = (RangeTree, Vec<(BlockId, ByteBuf)>);
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<Self::Output, StoreError> {
        let mut slots = Vec::new();
        let damaged = partition.exhibit(&self.0, |id, bytes| slots.push((id, bytes.into())))?;
        Ok((damaged, slots))
    }
}

/// A question that the catalog can answer. [`super::PartitionHandle`] has a method for each.
pub(super) struct Lookup<Question>(pub Question);

impl<T: Send + 'static, Question> Operation for Lookup<Question>
where
    Question: FnOnce(&Partition) -> Result<T, StoreError> + Send + 'static,
{
    type Output = T;
    const MODE: Mode = Mode::Shared;

    fn run(self, partition: &Partition) -> Result<T, StoreError> {
        self.0(partition)
    }
}
