//! The ACL calls that clients make by habit. Everything is private to one owner, so nothing is stored.

use s3s::S3ErrorCode::{MissingSecurityHeader, NotImplemented, UnexpectedContent};
use s3s::dto::{
    AccessControlPolicy, GetBucketAclInput, GetBucketAclOutput, GetObjectAclInput, GetObjectAclOutput, Grant,
    Grantee, Permission, PutBucketAclInput, PutBucketAclOutput, PutObjectAclInput, PutObjectAclOutput, Type,
};
use surety_client::View;

use crate::bucket::Bucket;
use crate::call::Call;
use crate::fault::{Outcome, refuse};
use crate::listing::{OWNER, owner};
use crate::versions::Named;

fn grants() -> Option<Vec<Grant>> {
    let name = Some(OWNER.to_owned());
    let type_ = Type::from_static(Type::CANONICAL_USER);
    let grantee = Grantee { display_name: name.clone(), id: name, email_address: None, uri: None, type_ };
    Some(vec![Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(Permission::FULL_CONTROL)),
    }])
}

/// Refuses any ACL but `private`. The guard has already refused headers that ask for another.
fn require_private(policy: Option<&AccessControlPolicy>, call: &Call) -> Outcome<()> {
    let has_header = call.header("x-amz-acl").or(call.header("x-amz-grant-full-control")).is_some();
    let grants = match (policy, has_header) {
        (None, true) => return Ok(()),
        (None, false) => {
            return refuse(MissingSecurityHeader, "give an ACL, in the header x-amz-acl or in the body");
        }
        (Some(_), true) => {
            return refuse(UnexpectedContent, "give the ACL in a header or in the body, and not in both");
        }
        (Some(policy), false) => policy.grants.as_deref().unwrap_or_default(),
    };
    let is_owners =
        |grant: &Grant| grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER));
    let is_full = |grant: &Grant| {
        grant.permission.as_ref().is_some_and(|given| given.as_str() == Permission::FULL_CONTROL)
    };
    let keeps_owner =
        policy.and_then(|policy| policy.owner.as_ref()?.id.as_deref()).is_none_or(|id| id == OWNER);
    if keeps_owner && grants.iter().all(is_owners) && grants.iter().any(is_full) {
        Ok(())
    } else {
        refuse(
            NotImplemented,
            "only the ACL `private` is supported; give others an access key or a presigned URL",
        )
    }
}

pub(crate) fn get_of_bucket(view: &View, input: &GetBucketAclInput, _: &Call) -> Outcome<GetBucketAclOutput> {
    Bucket::open(view, &input.bucket).map(|_| GetBucketAclOutput { grants: grants(), owner: owner() })
}

pub(crate) fn put_on_bucket(
    view: &View,
    input: &PutBucketAclInput,
    call: &Call,
) -> Outcome<PutBucketAclOutput> {
    Bucket::open(view, &input.bucket)?;
    require_private(input.access_control_policy.as_ref(), call).map(|()| Default::default())
}

pub(crate) fn get_of_object(view: &View, input: &GetObjectAclInput, _: &Call) -> Outcome<GetObjectAclOutput> {
    Named::find(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    Ok(GetObjectAclOutput { grants: grants(), owner: owner(), ..Default::default() })
}

pub(crate) fn put_on_object(
    view: &View,
    input: &PutObjectAclInput,
    call: &Call,
) -> Outcome<PutObjectAclOutput> {
    Named::find(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    require_private(input.access_control_policy.as_ref(), call).map(|()| Default::default())
}
