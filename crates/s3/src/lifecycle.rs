//! Storing a bucket's lifecycle, as XML under a hidden name. It deletes, so it counts only if an owner's key has written it.

use std::sync::Arc;

use percent_encoding::utf8_percent_encode;
use s3s::S3ErrorCode::{EntityTooLarge, InternalError, MalformedXML, NoSuchLifecycleConfiguration};
use s3s::dto::{
    BucketLifecycleConfiguration, DeleteBucketLifecycleInput, DeleteBucketLifecycleOutput,
    GetBucketLifecycleConfigurationInput, GetBucketLifecycleConfigurationOutput,
    PutBucketLifecycleConfigurationInput, PutBucketLifecycleConfigurationOutput,
};
use surety_client::{Attributes, Transaction, View};

use crate::bucket::{Bucket, LIFECYCLES};
use crate::call::Call;
use crate::fault::{Outcome, fault, refuse};
use crate::rules::{Rules, Subject};
use crate::signature::RESERVED_IN_PATHS;
use crate::stored::modified_millis;
use crate::time::http_date;
use crate::versions::Version;
use crate::{Gateway, xml};

const RULES: &str = "s3.lifecycle";
/// What fits in the attributes of one name. That is about 400 plain rules.
const XML_BYTES_MAX: usize = 63 << 10;

fn stored(view: &View, bucket: &Bucket) -> Outcome<Option<BucketLifecycleConfiguration>> {
    let Some(folder) = view.get(&bucket.hidden_name(LIFECYCLES))?.filter(|folder| folder.is_protected())
    else {
        return Ok(None);
    };
    let unknown =
        || fault(InternalError, "the bucket's lifecycle is of a newer release; upgrade this gateway");
    folder.attributes.get(RULES).and_then(|text| xml::parse(text)).ok_or_else(unknown).map(Some)
}

pub(crate) fn rules(view: &View, bucket: &Bucket) -> Outcome<Rules> {
    stored(view, bucket)?.map_or_else(|| Ok(Rules::default()), |stored| Rules::of(&stored.rules))
}

/// When a version was made, by the later of its own time and its commit's. A file from a disk has the time that it had there.
pub(crate) fn created_millis(view: &View, version: &Version) -> Outcome<u64> {
    let committed = view.time_of(version.number)?.or(view.time_of(version.object.commit)?);
    Ok(committed.unwrap_or(u64::MAX).saturating_mul(1000).max(modified_millis(&version.object)))
}

/// The header `x-amz-expiration` of a key's latest object.
pub(crate) fn expiration(rules: &Rules, subject: &Subject<'_>, created_millis: u64) -> Option<String> {
    let (time, id) = rules.expiry(subject, created_millis)?;
    Some(format!("expiry-date=\"{}\", rule-id=\"{}\"", http_date(time), in_header(id)))
}

pub(crate) fn in_header(rule_id: &str) -> String {
    utf8_percent_encode(rule_id, RESERVED_IN_PATHS).to_string()
}

pub(crate) fn get(
    view: &View,
    input: &GetBucketLifecycleConfigurationInput,
    _: &Call,
) -> Outcome<GetBucketLifecycleConfigurationOutput> {
    match stored(view, &Bucket::open(view, &input.bucket)?)? {
        Some(stored) => {
            Ok(GetBucketLifecycleConfigurationOutput { rules: Some(stored.rules), ..Default::default() })
        }
        None => refuse(NoSuchLifecycleConfiguration, "the bucket has no lifecycle"),
    }
}

pub(crate) async fn put(
    gateway: &Gateway,
    input: PutBucketLifecycleConfigurationInput,
    _: Arc<Call>,
) -> Outcome<PutBucketLifecycleConfigurationOutput> {
    let mut given =
        input.lifecycle_configuration.ok_or_else(|| fault(MalformedXML, "give a LifecycleConfiguration"))?;
    for rule in given.rules.iter_mut().filter(|rule| rule.id.as_ref().is_none_or(String::is_empty)) {
        rule.id = Some(format!("{:016x}", surety_env::fresh_u64()));
    }
    Rules::of(&given.rules)?;
    let text = xml::write(&given);
    if text.len() > XML_BYTES_MAX {
        return refuse(EntityTooLarge, "a lifecycle has at most 63 KiB of XML; use fewer rules");
    }
    let attributes = Attributes::from([(RULES.to_owned(), text)]);
    let save = move |transaction: &mut Transaction<'_>| {
        let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
        bucket.save(transaction)?;
        Outcome::Ok(transaction.put_protected(&bucket.hidden_name(LIFECYCLES), &attributes)?)
    };
    gateway.objects.transact(save).await?;
    gateway.new_lifecycle.notify_one();
    Ok(Default::default())
}

pub(crate) fn delete(
    transaction: &mut Transaction<'_>,
    input: &DeleteBucketLifecycleInput,
    _: &Call,
) -> Outcome<DeleteBucketLifecycleOutput> {
    let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    transaction.remove(&bucket.hidden_name(LIFECYCLES))?;
    Ok(Default::default())
}
