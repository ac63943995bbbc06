//! Bringing a partition's memory, catalog and files into agreement: at opening, and after a failure.

use surety_env::{Access, DiskError};
use surety_sketch::{BatchId, IbltTree, RangeTree, Record, TreeNode};

use crate::Partition;
use crate::batch_log::{self, BatchLog};
use crate::catalog::Arrival;
use crate::trees::TreeFiles;

/// Loads the catalog and the tree. Batches that the catalog does not know are entered in it, and blocks whose files
/// are gone or too short are put on the lost list.
pub(crate) fn load(partition: &Partition, backing: &mut TreeFiles<'_>) -> Result<IbltTree, DiskError> {
    backing.catalog.load()?;
    let names = backing.files.names()?;
    backing.notes.deferred = None;
    backing.notes.log = BatchLog::find(backing.files, &names);
    if !backing.notes.log.is_empty() {
        let params = backing.files.params;
        let logged = batch_log::read(backing.files)?;
        let records = logged.values().filter_map(|bytes| Record::parse(&params, bytes).ok());
        backing.catalog.remember(records.map(|record| Arrival::of(&params, record)));
    }
    let mut nodes = Vec::new();
    let mut covered = RangeTree::new();
    let ids: Vec<_> = names.iter().filter_map(|name| backing.node_named(name)).collect();
    for id in ids {
        backing.notes.last_node = backing.notes.last_node.max(id.0);
        match backing.open_node(id, Access::Read)? {
            Some(file) => {
                covered.add(file.covered());
                let flawed = file.is_flawed();
                nodes.push(TreeNode { id, kind: file.kind(), covered: file.covered().clone(), flawed });
            }
            None => match surety_sketch::Backing::remove_node(backing, id) {
                Err(error) if error.is_unwritable() => {}
                other => other?,
            },
        }
    }

    // The catalog lacks a batch if that was sealed just before a crash, or if the catalog is an old copy or was
    // made anew. Such a batch may be someone's only copy, so it is never thrown away.
    let mut unlisted: Vec<BatchId> = backing.blobs.batches()?.into_iter().chain(covered.batches()).collect();
    unlisted.sort_unstable();
    unlisted.dedup();
    unlisted.retain(|batch| batch.shard == backing.files.shard && !backing.catalog.holdings().knows(*batch));
    // A bucket has the objects of an upload before its seal.
    unlisted.retain(|batch| partition.objects.is_none() || !partition.uploading.lock().contains(batch));
    for batch in unlisted {
        adopt(backing, batch, &covered)?;
    }
    let holdings = backing.catalog.holdings().clone();
    // Settling writes the files of the log's blocks again.
    let unsettled = RangeTree::from_iter(backing.catalog.unsaved().iter().map(|arrival| arrival.id));
    let expected = holdings.held.difference(&holdings.lost).difference(&unsettled);
    let vanished = backing.blobs.vanished(&expected, &|id| holdings.short_bytes(id))?;
    match backing.catalog.mark_lost(&vanished) {
        Ok(found) if found.is_empty() => {}
        Ok(found) => {
            tracing::warn!(blocks = found.len(), folder = %backing.files.dir.display(), "block files are missing or cut short");
            backing.notes.found_blocks += found.len();
        }
        // What is left can be read from a disk that takes no writes.
        Err(error) => tracing::warn!(%error, "vanished blocks could not be put on the lost list"),
    }
    // A put that had failed may have taken effect after its batch was deleted.
    if let Some(objects) = &partition.objects
        && let Err(error) = objects.delete_within(&holdings.deleted.difference(&holdings.unpurged))
    {
        tracing::warn!(%error, "deleted blocks keep their space");
    }
    backing.notes.untried = backing.catalog.holdings().lost.clone();
    Ok(IbltTree::open(&backing.files.params, nodes))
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
