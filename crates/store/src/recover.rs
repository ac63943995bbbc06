//! Bringing a partition's memory, catalog and files into agreement: at opening, and after a failure.

use surety_env::{Access, DiskError};
use surety_sketch::{BatchId, IbltTree, RangeTree, Record, TreeNode};

use crate::Partition;
use crate::batch_log::{self, BatchLog};
use crate::catalog::Arrival;
use crate::trees::TreeFiles;

/// Loads the catalog and the tree, and enters the batches that the catalog does not know, and notes those that are gone.
pub(crate) fn load(partition: &Partition, files: &mut TreeFiles<'_>) -> Result<IbltTree, DiskError> {
    files.catalog.load()?;
    let names = files.files.names()?;
    files.notes.deferred = None;
    files.notes.log = BatchLog::find(files.files, &names);
    if !files.notes.log.is_empty() {
        let params = files.files.params;
        let logged = batch_log::read(files.files)?;
        let records = logged.values().filter_map(|bytes| Record::parse(&params, bytes).ok());
        files.catalog.remember(records.map(|record| Arrival::of(&params, record)));
    }
    let mut nodes = Vec::new();
    let mut covered = RangeTree::new();
    let ids: Vec<_> = names.iter().filter_map(|name| files.node_named(name)).collect();
    for id in ids {
        files.notes.last_node = files.notes.last_node.max(id.0);
        match files.open_node(id, Access::Read)? {
            Some(file) => {
                covered.add(file.covered());
                let flawed = file.is_flawed();
                nodes.push(TreeNode { id, kind: file.kind(), covered: file.covered().clone(), flawed });
            }
            None => match surety_sketch::Backing::remove_node(files, id) {
                Err(error) if error.is_unwritable() => {}
                other => other?,
            },
        }
    }

    // Such a batch was sealed just before a crash, or the catalog is older than the files or new.
    // It may be someone's only copy, so it is never thrown away.
    let mut strangers: Vec<BatchId> = files.blobs.batches()?.into_iter().chain(covered.batches()).collect();
    strangers.sort_unstable();
    strangers.dedup();
    strangers.retain(|batch| batch.shard == files.files.shard && !files.catalog.holdings().knows(*batch));
    // A bucket has the objects of an upload before its seal.
    strangers.retain(|batch| partition.objects.is_none() || !partition.uploading.lock().contains(batch));
    for batch in strangers {
        adopt(files, batch, &covered)?;
    }
    let holdings = files.catalog.holdings().clone();
    // Settling writes the files of the log's blocks again.
    let unsettled = RangeTree::from_iter(files.catalog.unsaved().iter().map(|arrival| arrival.id));
    let expected = holdings.held.difference(&holdings.lost).difference(&unsettled);
    let vanished = files.blobs.vanished(&expected, &|id| holdings.short_bytes(id))?;
    match files.catalog.set_lost(&vanished, true) {
        Ok(found) if found.is_empty() => {}
        Ok(found) => {
            tracing::warn!(blocks = found.len(), folder = %files.files.dir.display(), "block files are missing or cut short");
            files.notes.found_blocks += found.len();
        }
        // What is left can be read from a disk that takes no writes.
        Err(error) => tracing::warn!(%error, "vanished blocks could not be put on the lost list"),
    }
    // A put that had failed may have taken effect after its batch was deleted.
    if let Some(Err(error)) = partition
        .objects
        .as_ref()
        .map(|objects| objects.delete_within(&holdings.deleted.difference(&holdings.unpurged)))
    {
        tracing::warn!(%error, "deleted blocks keep their space");
    }
    files.notes.untried = files.catalog.holdings().lost.clone();
    Ok(IbltTree::open(&files.files.params, nodes))
}

/// Enters a batch's intact blocks, and as lost those that only its sketch still knows of.
fn adopt(
    TreeFiles { files, blobs, catalog, .. }: &TreeFiles<'_>,
    batch: BatchId,
    covered: &RangeTree,
) -> Result<(), DiskError> {
    blobs.sync(batch)?;
    let mut arrivals = Vec::new();
    let mut lost: RangeTree = covered.within(batch.whole()).collect();
    blobs.read(&blobs.span(batch)?, Access::Uncached, &mut |record| {
        arrivals.push(Arrival::of(&files.params, record));
        lost.remove(record.id());
        Ok(true)
    })?;

    tracing::info!(%batch, blocks = arrivals.len(), "entered a batch that the catalog did not have");
    catalog.enter(&arrivals, &lost)
}
