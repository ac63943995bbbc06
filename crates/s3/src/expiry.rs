//! Carrying lifecycles out. A view finds the keys that may be due. A transaction then decides anew, by the newest commit, the
//! newest rules, and the earlier of this machine's clock and the cluster's.

use surety_client::{Objects, Transaction, View};

use crate::bucket::{Bucket, LIFECYCLES, Versioning};
use crate::delete::{self, Deletion};
use crate::fault::Outcome;
use crate::lifecycle::{self, created_millis};
use crate::listing::key_of;
use crate::lock::Governance;
use crate::rules::{Rules, Subject};
use crate::stored::{File, name};
use crate::tags::Tags;
use crate::time::now_millis;
use crate::uploads;
use crate::versions::{self, Version, VersionId};

/// One step looks at this many keys.
const STEP_KEYS: usize = 1000;

/// What is due of one key, whose `versions` have the newest first.
fn due(
    view: &View,
    bucket: &Bucket,
    rules: &Rules,
    key: &str,
    versions: &[Version],
    now: u64,
) -> Outcome<Vec<Deletion>> {
    let for_good = |version: &Version| Deletion { id: Some(version.id), ..Deletion::default() };
    let is_due = |expiry: Option<(u64, &str)>| expiry.is_some_and(|(time, _)| time <= now);
    let mut deletions = Vec::new();
    // An append key's markers push no version out.
    let mut newer = 0;
    for (at, version) in versions.iter().enumerate() {
        let tags = Tags::of(version);
        let subject =
            Subject { key, bytes: File::of(version.object.clone()).map(|file| file.bytes()), tags: &tags };
        let is_free = !version.marks.is_locked(now);
        match (at, version.replaced_by) {
            (1.., Some(commit)) => {
                let replaced = view.time_of(commit)?.unwrap_or(u64::MAX).saturating_mul(1000);
                deletions.extend(
                    (is_free && is_due(rules.noncurrent_expiry(&subject, replaced, newer)))
                        .then(|| for_good(version)),
                );
                newer += usize::from(!version.object.frees_nothing());
            }
            _ if version.is_marker() => {
                let is_due = versions.len() == 1
                    && is_due(rules.lone_marker_expiry(&subject, created_millis(view, version)?));
                deletions.extend(is_due.then(|| for_good(version)));
            }
            (_, None) if is_due(rules.expiry(&subject, created_millis(view, version)?)) => {
                let is_replaced = version.id == VersionId::Null && bucket.versioning().makes_null();
                let is_for_good = is_replaced && bucket.is_owners;
                deletions.extend(is_for_good.then(|| for_good(version)));
                deletions.extend(
                    (!is_for_good || bucket.versioning() != Versioning::Unset).then(Deletion::default),
                );
            }
            _ => {}
        }
    }
    Ok(deletions)
}

fn due_of_key(view: &View, bucket: &Bucket, rules: &Rules, key: &str, now: u64) -> Outcome<Vec<Deletion>> {
    let name = name(&bucket.name, key)?;
    let versions =
        versions::live(view, versions::all_of(view, bucket, &name)).collect::<Result<Vec<_>, _>>()?;
    due(view, bucket, rules, key, &versions, now)
}

/// The keys from the name `from` on that seem to be due, and where to go on.
fn find(view: &View, bucket: &str, from: &[u8]) -> Outcome<(Vec<String>, Option<Vec<u8>>)> {
    let bucket = Bucket::read(view, bucket)?;
    let rules = lifecycle::rules(view, &bucket)?;
    let base = bucket.key_prefix();
    let mut all = versions::live(view, versions::among(&bucket, view.history(&base, from))).peekable();
    let mut keys = Vec::new();
    for _ in 0..STEP_KEYS {
        let Some(first) = all.next().transpose()? else { break };
        let (name, key) = (first.object.name.clone(), key_of(&first.object, &base));
        let older = std::iter::from_fn(|| {
            all.next_if(|row| !row.as_ref().is_ok_and(|older| older.object.name != name))
        });
        let versions = [Ok(first)].into_iter().chain(older).collect::<Result<Vec<_>, _>>()?;
        if let Some(key) = key
            && !due(view, &bucket, &rules, &key, &versions, now_millis())?.is_empty()
        {
            keys.push(key);
        }
    }
    Ok((keys, all.next().transpose()?.map(|next| next.object.name)))
}

/// Returns how many versions it has deleted, or hidden behind a marker.
fn expire(transaction: &mut Transaction<'_>, bucket: &str, keys: &[String]) -> Outcome<u64> {
    let bucket = Bucket::open_for_write(transaction, bucket)?;
    let rules = lifecycle::rules(transaction, &bucket)?;
    let mut count = 0;
    for key in keys {
        let deletions = due_of_key(transaction, &bucket, &rules, key, transaction.now_millis())?;
        let outcomes = delete::from_key(transaction, &bucket, key, &deletions, Governance::Enforced)?;
        count += outcomes.iter().flatten().count() as u64;
    }
    Ok(count)
}

fn abort_uploads(transaction: &mut Transaction<'_>, bucket: &str) -> Outcome<u64> {
    let rules = lifecycle::rules(transaction, &Bucket::read(transaction, bucket)?)?;
    let mut uploads = uploads::all(transaction, bucket)?;
    uploads.retain(|(upload, begun)| {
        rules.abort(&upload.key, *begun).is_some_and(|(time, _)| time <= transaction.now_millis())
    });
    uploads.iter().try_for_each(|(upload, _)| upload.end(transaction))?;
    Ok(uploads.len() as u64)
}

async fn run_on(objects: &Objects, bucket: String) -> Outcome<()> {
    let count = |kind, count| metrics::counter!("surety_s3_expired_total", "kind" => kind).increment(count);
    let mut next = Some(Vec::new());
    while let Some(from) = next {
        let (looked_at, changed) = (bucket.clone(), bucket.clone());
        let keys;
        (keys, next) = objects.view(move |view| find(view, &looked_at, &from)).await??;
        if !keys.is_empty() {
            count(
                "version",
                objects.transact(move |transaction| expire(transaction, &changed, &keys)).await?,
            );
        }
    }
    count("upload", objects.transact(move |transaction| abort_uploads(transaction, &bucket)).await?);
    Ok(())
}

/// One round of all buckets that have a lifecycle. One that fails does not stop the others.
pub(crate) async fn run(objects: &Objects) -> Outcome<()> {
    let list = |view: &View| {
        let names = view.scan(LIFECYCLES.as_bytes(), b"");
        names
            .map(|folder| Ok(String::from_utf8_lossy(&folder?.name[LIFECYCLES.len()..]).into_owned()))
            .collect::<Outcome<Vec<_>>>()
    };
    let mut outcome = Ok(());
    for bucket in objects.view(list).await?? {
        outcome = outcome.and(run_on(objects, bucket).await);
    }
    outcome
}
