//! Getting and putting a bucket's state of versioning.

use s3s::S3ErrorCode::{
    IllegalVersioningConfigurationException, InvalidBucketState, MalformedXML, NotImplemented,
};
use s3s::dto::{
    BucketVersioningStatus, GetBucketVersioningInput, GetBucketVersioningOutput, PutBucketVersioningInput,
    PutBucketVersioningOutput,
};
use surety_client::{Transaction, View};

use crate::access::Right;
use crate::bucket::{Bucket, Versioning};
use crate::call::Call;
use crate::fault::{Outcome, refuse};

pub(crate) fn get(
    view: &View,
    input: &GetBucketVersioningInput,
    _: &Call,
) -> Outcome<GetBucketVersioningOutput> {
    let status = match Bucket::open(view, &input.bucket)?.versioning() {
        Versioning::Unset => None,
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
        Versioning::Implicit | Versioning::Enabled => Some(BucketVersioningStatus::ENABLED),
    };
    Ok(GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        mfa_delete: None,
    })
}

pub(crate) fn put(
    transaction: &mut Transaction<'_>,
    input: &PutBucketVersioningInput,
    call: &Call,
) -> Outcome<PutBucketVersioningOutput> {
    let mut bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    let wanted = &input.versioning_configuration;
    match wanted.mfa_delete.as_ref().map(|state| state.as_str()) {
        None | Some("Disabled") => {}
        Some("Enabled") => return refuse(NotImplemented, "MFA delete is not supported; use object lock"),
        Some(_) => return refuse(MalformedXML, "MfaDelete is Enabled or Disabled"),
    }
    let state = match wanted.status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) if bucket.lock.is_some() => {
            return refuse(
                InvalidBucketState,
                "the bucket has object lock, so its versioning cannot be suspended",
            );
        }
        Some(BucketVersioningStatus::SUSPENDED) => {
            call.key.require(&bucket.name, &[Right::Delete]).map(|()| Versioning::Suspended)?
        }
        Some(_) => return refuse(MalformedXML, "Status is Enabled or Suspended"),
        None => {
            return refuse(IllegalVersioningConfigurationException, "give a Status: Enabled or Suspended");
        }
    };
    bucket.set_versioning(transaction, state)?;
    bucket.save(transaction).map(|()| Default::default())
}
