//! Listing, creating and deleting buckets. They are the vault's top-level folders, also those that are there only because
//! names are under them.

use std::collections::BTreeMap;

use s3s::S3ErrorCode::{
    BucketAlreadyExists, BucketAlreadyOwnedByYou, BucketNotEmpty, InvalidBucketName, NotImplemented,
};
use s3s::dto::{
    self, CreateBucketInput, CreateBucketOutput, DeleteBucketInput, DeleteBucketOutput,
    GetBucketLocationInput, GetBucketLocationOutput, HeadBucketInput, HeadBucketOutput, ListBucketsInput,
    ListBucketsOutput,
};
use s3s::validation::NameValidation;
use surety_client::{Attributes, Object, Transaction, View};
use surety_text::NextStep;

use crate::bucket::{BUCKET_TAGS, Bucket, LIFECYCLES, SETTINGS, Versioning, is_folder};
use crate::call::Call;
use crate::fault::{Outcome, refuse};
use crate::listing::{limit, owner};
use crate::stored::{modified, text};
use crate::{tags, uploads, versions};

const REGION: &str = "s3.region";
const DEFAULT_REGION: &str = "us-east-1";
const PAGE_BUCKETS_MAX: i32 = 10_000;

/// Any folder can be used as a bucket. Only a new one must follow S3's rules.
pub(crate) struct Names;

impl NameValidation for Names {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !matches!(name, "" | "." | "..") && !name.contains('\0') && name.len() <= 255
    }
}

fn all(view: &View) -> Outcome<BTreeMap<String, Object>> {
    let mut buckets = BTreeMap::new();
    let mut names = view.scan(b"", b"");
    while let Some(object) = names.next().transpose()? {
        let top = object.name.split(|byte| *byte == b'/').next().unwrap_or_default().to_vec();
        if top != object.name {
            // Skips the rest of this folder: `0` is the byte after `/`.
            names = view.scan(b"", &[&top[..], b"0"].concat());
        }
        if (top != object.name || is_folder(&object))
            && let Ok(name) = String::from_utf8(top)
        {
            buckets.entry(name).or_insert(object);
        }
    }
    for folder in [SETTINGS, LIFECYCLES] {
        for object in view.scan(folder.as_bytes(), b"") {
            let object = object?;
            let name = String::from_utf8_lossy(&object.name[folder.len()..]).into_owned();
            if !buckets.contains_key(&name) && Bucket::read(view, &name)?.exists(view)? {
                buckets.insert(name, object);
            }
        }
    }
    buckets.retain(|name, _| Names.validate_bucket_name(name));
    Ok(buckets)
}

pub(crate) fn list(view: &View, input: &ListBucketsInput, call: &Call) -> Outcome<ListBucketsOutput> {
    let most = limit(input.max_buckets, PAGE_BUCKETS_MAX)?.max(1);
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let is_wanted = |(name, _): &(String, Object)| {
        call.key.reaches(name)
            && name.starts_with(prefix)
            && input.continuation_token.as_ref().is_none_or(|last| name > last)
    };
    let mut wanted = all(view)?.into_iter().filter(is_wanted);
    let page = Vec::from_iter(wanted.by_ref().take(most).map(|(name, object)| dto::Bucket {
        name: Some(name),
        creation_date: Some(modified(&object)),
        bucket_region: None,
    }));
    let continuation_token = wanted.next().and_then(|_| page.last()?.name.clone());
    Ok(ListBucketsOutput {
        buckets: Some(page),
        continuation_token,
        owner: owner(),
        prefix: input.prefix.clone(),
    })
}

pub(crate) fn create(
    transaction: &mut Transaction<'_>,
    input: &CreateBucketInput,
    call: &Call,
) -> Outcome<CreateBucketOutput> {
    let name = &input.bucket;
    let configuration = input.create_bucket_configuration.clone().unwrap_or_default();
    match () {
        () if configuration.bucket.is_some() || configuration.location.is_some() => {
            refuse(NotImplemented, "directory buckets are not supported")
        }
        () if Bucket::read(transaction, name)?.exists(transaction)? => {
            refuse(BucketAlreadyOwnedByYou, "the bucket is there already")
        }
        () if transaction.get(name.as_bytes())?.is_some() => {
            refuse(BucketAlreadyExists, "the vault has a file of that name; choose another")
        }
        () if !s3s::path::check_bucket_name(name) => {
            refuse(InvalidBucketName, "use 3 to 63 small letters, digits, dots and hyphens")
        }
        () => Ok(()),
    }?;
    let has_lock = call.header_is("x-amz-bucket-object-lock-enabled", "true");
    if has_lock {
        transaction.require_version_2("object lock")?;
    }
    let mut bucket =
        Bucket::new(transaction, name, if has_lock { Versioning::Enabled } else { Versioning::Unset });
    bucket.lock = has_lock.then(String::new);
    bucket.save(transaction)?;
    tags::set_at_creation(transaction, &bucket, call.xml())?;
    let region = configuration.location_constraint.map(|region| (REGION.to_owned(), region.as_str().into()));
    transaction.put_folder(name.as_bytes(), &Attributes::from_iter(region))?;
    Ok(CreateBucketOutput { location: Some(format!("/{name}")) })
}

/// A bucket says that it is in the region that it was created in. Signatures may name any.
fn region(view: &View, bucket: &str) -> Outcome<String> {
    Bucket::open(view, bucket)?;
    let folder = view.get(bucket.as_bytes())?;
    let region = folder.as_ref().and_then(|folder| text(folder, REGION)).filter(|region| !region.is_empty());
    Ok(region.unwrap_or(DEFAULT_REGION).to_owned())
}

pub(crate) fn head(view: &View, input: &HeadBucketInput, _: &Call) -> Outcome<HeadBucketOutput> {
    Ok(HeadBucketOutput { bucket_region: Some(region(view, &input.bucket)?), ..Default::default() })
}

pub(crate) fn locate(
    view: &View,
    input: &GetBucketLocationInput,
    _: &Call,
) -> Outcome<GetBucketLocationOutput> {
    let region = region(view, &input.bucket)?;
    Ok(GetBucketLocationOutput { location_constraint: (region != DEFAULT_REGION).then(|| region.into()) })
}

/// Empty folders and unfinished uploads go with it.
pub(crate) fn delete(
    transaction: &mut Transaction<'_>,
    input: &DeleteBucketInput,
    _: &Call,
) -> Outcome<DeleteBucketOutput> {
    let bucket = Bucket::open(transaction, &input.bucket)?;
    let history = versions::among(&bucket, transaction.history(&bucket.key_prefix(), b""));
    let has_versions = versions::live(transaction, history.take_while(|_| bucket.has_chosen_versions()))
        .next()
        .transpose()?
        .is_some();
    if has_versions {
        return refuse(
            BucketNotEmpty,
            "the bucket is not empty; delete all its versions and delete markers first",
        );
    }
    let mut names =
        Vec::from_iter([SETTINGS, LIFECYCLES, BUCKET_TAGS].map(|folder| bucket.hidden_name(folder)));
    names.extend(transaction.get(bucket.name.as_bytes())?.filter(is_folder).map(|folder| folder.name));
    for object in transaction.scan(&bucket.key_prefix(), b"") {
        match object? {
            object if is_folder(&object) => names.push(object.name),
            _ => {
                let list = NextStep::List.with("-r");
                return refuse(
                    BucketNotEmpty,
                    format!("the bucket is not empty; {list} also shows links, and names that are no keys"),
                );
            }
        }
    }
    names.iter().try_for_each(|name| transaction.remove(name).map(drop))?;
    uploads::all(transaction, &bucket.name)?.iter().try_for_each(|(upload, _)| upload.end(transaction))?;
    Ok(Default::default())
}
