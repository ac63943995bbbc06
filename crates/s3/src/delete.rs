//! Deleting objects and versions.
//!
//! Without a version's id, a delete is a removal in the vault. With one, the version is discarded, and the next prune frees it.

use std::collections::{BTreeMap, BTreeSet};

use s3s::S3ErrorCode::{InvalidArgument, MalformedXML, NoSuchKey, PreconditionFailed};
use s3s::dto::{
    self, DeleteObjectInput, DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput, DeletedObject,
    ObjectIdentifier,
};
use surety_client::{Lock, Transaction, View};

use crate::bucket::{Bucket, Versioning};
use crate::call::Call;
use crate::conditions::{FAILED, matches};
use crate::fault::{Fault, Outcome, fault, refuse};
use crate::lock::{Governance, to_bypass};
use crate::stored::{File, modified_millis, name};
use crate::time::{millis, parse_http_date};
use crate::versions::{self, Version, VersionId};

const KEYS_MAX: usize = 1000;

/// What a request wants deleted of one key, and on which conditions.
#[derive(Default)]
pub(crate) struct Deletion {
    pub id: Option<VersionId>,
    pub etags: Option<String>,
    pub bytes: Option<i64>,
    pub modified_millis: Option<u64>,
}

impl Deletion {
    fn of(listed: &ObjectIdentifier) -> Outcome<Self> {
        Ok(Self {
            id: listed.version_id.as_deref().map(VersionId::parse).transpose()?,
            etags: listed.e_tag.as_ref().map(|etag| etag.value().to_owned()),
            bytes: listed.size,
            modified_millis: listed.last_modified_time.as_ref().map(millis),
        })
    }

    /// `target` is the version that it names, or else the latest.
    fn require_conditions(&self, target: Option<&Version>) -> Outcome<()> {
        let holds = match target.map(|target| File::of(target.object.clone())) {
            None if self.etags.is_some() && self.id.is_none() => {
                return refuse(NoSuchKey, "the bucket has no such key");
            }
            None => true,
            Some(None) => self.etags.is_none() && self.bytes.is_none() && self.modified_millis.is_none(),
            Some(Some(file)) => {
                self.etags.as_ref().is_none_or(|list| matches(list, &file))
                    && self.bytes.is_none_or(|bytes| Some(bytes) == file.size())
                    && self.modified_millis.is_none_or(|time| time == modified_millis(&file.object))
            }
        };
        if holds { Ok(()) } else { refuse(PreconditionFailed, FAILED) }
    }
}

/// The result of one deletion: the delete marker that it has made or deleted, if any.
type Marker = Option<VersionId>;

/// All that is to be done to one name. A commit makes one version of it at most, so its deletions are planned together.
#[derive(Default)]
struct Plan {
    discarded: BTreeSet<u64>,
    unlocked: Vec<(u64, Lock)>,
    is_removed: bool,
}

/// The versions that `deletions` name.
fn named(
    view: &View,
    bucket: &Bucket,
    name: &[u8],
    deletions: &[Deletion],
) -> Outcome<BTreeMap<VersionId, Version>> {
    let mut wanted = BTreeSet::from_iter(deletions.iter().filter_map(|deletion| deletion.id));
    let mut all = versions::all_of(view, bucket, name);
    let mut found = BTreeMap::new();
    while !wanted.is_empty()
        && let Some(version) = all.next().transpose()?
    {
        if wanted.remove(&version.id) {
            found.extend(version.with_marks(view)?.map(|version| (version.id, version)));
        }
    }
    Ok(found)
}

/// Carries out those of one key's `deletions` that are allowed. After an error of the whole, it has written nothing.
pub(crate) fn from_key(
    transaction: &mut Transaction<'_>,
    bucket: &Bucket,
    key: &str,
    deletions: &[Deletion],
    governance: Governance,
) -> Outcome<Vec<Outcome<Marker>>> {
    let name = name(&bucket.name, key)?;
    let current = transaction.get(&name)?;
    let has_object = current.clone().and_then(File::of).is_some();
    let latest =
        versions::live(transaction, versions::all_of(transaction, bucket, &name)).next().transpose()?;
    let latest = latest.filter(|latest| latest.is_marker() || has_object);
    let named = named(transaction, bucket, &name, deletions)?;
    let mut plan = Plan::default();
    let mut plan_one = |deletion: &Deletion| {
        let Some(id) = deletion.id else {
            deletion.require_conditions(latest.as_ref())?;
            // A link or a folder of that name is no object, and stays.
            plan.is_removed |= has_object || (bucket.has_chosen_versions() && current.is_none());
            return Ok(None);
        };
        deletion.require_conditions(named.get(&id))?;
        let Some(version) = named.get(&id) else { return Ok(None) };
        let locks = to_bypass(&version.marks.locks, transaction.now_millis(), governance)?;
        // This is the last step that can fail. A deletion that fails must leave nothing in the plan.
        if id == VersionId::Null {
            plan.discarded.extend(versions::nulls_of(transaction, bucket, &name)?);
        }
        plan.unlocked.extend(locks.into_iter().map(|lock| (version.number, lock)));
        plan.discarded.insert(version.number);
        Ok(version.is_marker().then_some(id))
    };
    let mut outcomes = Vec::from_iter(deletions.iter().map(&mut plan_one));

    // If the latest version goes, the newest one that is left takes its place.
    if !plan.is_removed && latest.is_some_and(|latest| plan.discarded.contains(&latest.number)) {
        let others = versions::all_of(transaction, bucket, &name);
        let others =
            others.filter(|row| !row.as_ref().is_ok_and(|version| plan.discarded.contains(&version.number)));
        let next = versions::live(transaction, others).next().transpose()?.filter(|next| !next.is_marker());
        if has_object || (next.is_some() && current.is_none()) {
            transaction.reinstate(&name, next.map(|next| next.object.commit))?;
        }
    }
    plan.unlocked.iter().try_for_each(|(number, lock)| transaction.unlock(&name, *number, lock))?;
    plan.discarded.iter().try_for_each(|number| transaction.discard(&name, *number))?;
    if plan.is_removed {
        let commit = match transaction.is_owners() && !bucket.has_chosen_versions() {
            true => transaction.remove(&name)?.unwrap_or_default(),
            false => transaction.mark_removed(&name)?,
        };
        let marker = match bucket.versioning() {
            Versioning::Unset if transaction.is_owners() => None,
            Versioning::Suspended if transaction.is_owners() => Some(VersionId::Null),
            _ => Some(VersionId::Number(commit)),
        };
        let plain = outcomes.iter_mut().zip(deletions).filter(|(_, deletion)| deletion.id.is_none());
        plain.flat_map(|(outcome, _)| outcome).for_each(|made| *made = marker);
    }
    Ok(outcomes)
}

pub(crate) fn one(
    transaction: &mut Transaction<'_>,
    input: &DeleteObjectInput,
    call: &Call,
) -> Outcome<DeleteObjectOutput> {
    let unclear = |name| fault(InvalidArgument, format!("the header {name} cannot be read"));
    let (size, time) = ("x-amz-if-match-size", "x-amz-if-match-last-modified-time");
    let deletion = Deletion {
        id: input.version_id.as_deref().map(VersionId::parse).transpose()?,
        etags: call.header("if-match").map(str::to_owned),
        bytes: call.header(size).map(|text| text.parse().map_err(|_| unclear(size))).transpose()?,
        modified_millis: call
            .header(time)
            .map(|text| parse_http_date(text).ok_or_else(|| unclear(time)))
            .transpose()?,
    };
    let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    let marker = from_key(transaction, &bucket, &input.key, &[deletion], Governance::of(call))?
        .pop()
        .transpose()?
        .flatten();
    Ok(DeleteObjectOutput {
        delete_marker: marker.map(|_| true),
        version_id: marker.map(|id| id.to_string()).or(input.version_id.clone()),
        ..Default::default()
    })
}

pub(crate) fn many(
    transaction: &mut Transaction<'_>,
    input: &DeleteObjectsInput,
    call: &Call,
) -> Outcome<DeleteObjectsOutput> {
    let listed = &input.delete.objects;
    if !(1..=KEYS_MAX).contains(&listed.len()) {
        return refuse(MalformedXML, "name from 1 to 1,000 keys");
    }
    let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    let described =
        |Fault(error): &Fault| (error.code().as_str().to_owned(), error.message().map(str::to_owned));
    let mut outcomes = BTreeMap::new();
    let mut by_key = BTreeMap::<&str, (Vec<usize>, Vec<Deletion>)>::new();
    for (at, item) in listed.iter().enumerate() {
        match Deletion::of(item) {
            Ok(deletion) => by_key.entry(&item.key).or_default().extend([(at, deletion)]),
            Err(fault) => _ = outcomes.insert(at, Err(described(&fault))),
        }
    }
    for (key, (places, deletions)) in by_key {
        match from_key(transaction, &bucket, key, &deletions, Governance::of(call)) {
            Ok(each) => outcomes.extend(
                places.into_iter().zip(each.into_iter().map(|one| one.map_err(|fault| described(&fault)))),
            ),
            Err(fault) => outcomes.extend(places.into_iter().map(|at| (at, Err(described(&fault))))),
        }
    }
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (item, outcome) in listed.iter().zip(outcomes.into_values()) {
        let (key, version_id) = (Some(item.key.clone()), item.version_id.clone());
        match outcome {
            Ok(_) if input.delete.quiet == Some(true) => {}
            Ok(marker) => deleted.push(DeletedObject {
                key,
                version_id,
                delete_marker: marker.map(|_| true),
                delete_marker_version_id: marker.map(|id| id.to_string()),
            }),
            Err((code, message)) => errors.push(dto::Error { key, version_id, code: Some(code), message }),
        }
    }
    Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}
