//! Keeping a home small: one cache, no pages that a prune has replaced, and no more than it may take.
//!
//! All of it runs while the device has no operation under way.

use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use surety_disk::{Rows, Snapshot, Writer};
use surety_flexlist::Root;
use surety_protocol::StoredHead;
use surety_text::NextStep;

use crate::error::Result;
use crate::files::affected::commit_addresses;
use crate::files::change::Stamp;
use crate::files::staging::Upload;
use crate::heads::chain::Chain;
use crate::heads::follow::SPARE_HEADS;
use crate::index::body::Address;
use crate::index::op::Location;
use crate::index::paged::reader::Paged;
use crate::index::reader::Index;
use crate::platform::cache::{has_several_caches, idle_caches};
use crate::platform::check_cancelled;
use crate::platform::tables::{self, HEADS, INDEX_TABLES, PAGE_TREE, PENDING, STAGED, STAMPS, UPLOADS};
use crate::session::Session;

/// A key that cannot read commits has nothing to replay.
fn is_replayed(session: &Session, rows: &Snapshot) -> Result<bool> {
    Ok(session.keyring.cipher().is_err() || rows.scan::<IgnoredAny>(PENDING).next().transpose()?.is_none())
}

/// Takes over the caches that other processes have left, where this one knows all that they know of the vault.
/// One of them may have the last copy of a commit, or heads that a rollback has taken.
pub(crate) fn merge_caches(session: &Session) -> Result<()> {
    let db = session.heads.cache.db();
    let own = db.snapshot()?;
    if !is_replayed(session, &own)? {
        return Ok(());
    }
    let chain = session.heads.cached_chain().or_read(&session.keyring, &own)?;
    for idle in idle_caches(&session.home) {
        let rows = idle.db.snapshot()?;
        let theirs = Chain::read(&session.keyring, &rows)?;
        let is_of_this_history = theirs.epoch == chain.epoch;
        if chain.epoch != session.home.seen()?.epoch
            || (is_of_this_history && !chain.contains(&own, theirs.tip)?)
        {
            continue;
        }
        db.write(|writer| {
            take_over::<(Stamp, Option<Root>)>(writer, &rows, STAMPS, b"")?;
            take_over::<Upload>(writer, &rows, UPLOADS, b"")?;
            take_over::<Location>(writer, &rows, STAGED, b"")?;
            let spare = tables::numbered(HEADS, chain.checkpoint.saturating_sub(SPARE_HEADS));
            if is_of_this_history { take_over::<StoredHead>(writer, &rows, HEADS, &spare) } else { Ok(()) }
        })?;
        drop(rows);
        idle.delete(&session.home)?;
    }
    Ok(())
}

/// Copies the rows of a table that `writer` lacks, from the key `from` on.
fn take_over<T: Serialize + DeserializeOwned>(
    writer: &mut Writer<'_>,
    rows: &Snapshot,
    table: &[u8],
    from: &[u8],
) -> Result<()> {
    for row in rows.scan::<T>(table).starting_at(from) {
        check_cancelled()?;
        let (key, value) = row?;
        if writer.get::<IgnoredAny>(&key)?.is_none() {
            writer.put(&key, &value)?;
        }
    }
    Ok(())
}

/// After a checkpoint has been replayed: frees what the cache and the pages held of the time before.
pub(crate) fn drop_replaced(session: &Session) -> Result<()> {
    let rows = session.heads.cache.db().snapshot()?;
    if !is_replayed(session, &rows)? {
        return Ok(());
    }
    let needed = rows.get::<Paged>(PAGE_TREE)?.map(|paged| paged.tree.address().blocks()).unwrap_or_default();
    drop(rows);
    // A restore in another process may still be reading the last checkpoint.
    if !has_several_caches(&session.home) {
        session.indexer.pages.blocks.trim(u64::MAX, Some(&needed));
    }
    session.heads.cache.compact(&session.home)
}

/// A device that may write stores a lost commit again from its cache, so that may be the last copy. A read key
/// can neither do that nor check a proof.
fn has_cluster_proved_commits(session: &Session) -> Result<bool> {
    if session.keyring.cipher().and(session.keyring.audit_key()).is_err() {
        return Ok(true);
    }
    let addresses = commit_addresses(session, &Index::new(&session.indexer, Vec::new())?)?;
    let is_proved = session.challenger.unproved(&Address::blocks_of_all(&addresses))?.is_empty();
    if !is_proved {
        tracing::warn!(
            "the cache stays over its size, since the cluster cannot prove all of the vault's commits; run {}",
            NextStep::Audit
        );
    }
    Ok(is_proved)
}

/// Brings the cache and the pages within `bytes_max` together. Pages go first, since they come back one by one.
pub(crate) fn keep_within(session: &Session, bytes_max: u64) -> Result<()> {
    let cache = &session.heads.cache;
    // While blocks are lost, this home may have what the cluster has not.
    if !session.home.seen()?.lost.is_empty() {
        return Ok(());
    }
    let has_uploads = cache.db().snapshot()?.scan::<IgnoredAny>(UPLOADS).next().is_some();
    if !has_uploads
        && cache.idle_bytes(&session.home) > Some(bytes_max)
        && has_cluster_proved_commits(session)?
    {
        // The heads stay, since after a rollback they may be the only ones.
        let chain = Chain::read(&session.keyring, &cache.db().snapshot()?)?;
        cache.db().write(|writer| {
            INDEX_TABLES.iter().chain(&[STAMPS]).try_for_each(|table| writer.remove_all(table))?;
            (chain.checkpoint.max(1)..=chain.tip.number)
                .try_for_each(|number| writer.put(&tables::numbered(PENDING, number), &number))
        })?;
        cache.rewrite(&session.home)?;
    }
    let taken_bytes = cache.idle_bytes(&session.home).unwrap_or(0);
    session.indexer.pages.blocks.trim(bytes_max.saturating_sub(taken_bytes), None);
    Ok(())
}
