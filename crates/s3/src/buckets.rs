//! Buckets: the vault's top-level folders, also those that are there only because names are under them.

use std::collections::BTreeMap;

use s3s::S3ErrorCode::{
    BucketAlreadyExists, BucketAlreadyOwnedByYou, BucketNotEmpty, InvalidBucketName, NoSuchBucket,
    NotImplemented,
};
use s3s::S3Request;
use s3s::dto::{
    Bucket, CreateBucketInput, CreateBucketOutput, GetBucketLocationOutput, ListBucketsInput,
    ListBucketsOutput,
};
use s3s::validation::NameValidation;
use surety_client::{Attributes, ItemKind, Object, Transaction, View};
use surety_text::NextStep;

use crate::fault::{Outcome, refuse};
use crate::intake::Intake;
use crate::listing::{limit, owner};
use crate::stored::{modified, text};
use crate::{Gateway, uploads};

const REGION: &str = "s3.region";
const PAGE_BUCKETS_MAX: i32 = 10_000;

/// Any folder can be used as a bucket. Only a new one must follow S3's rules.
pub(crate) struct Names;

impl NameValidation for Names {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !matches!(name, "" | "." | "..") && !name.contains('\0') && name.len() <= 255
    }
}

fn is_folder(object: &Object) -> bool {
    object.kind == Some(ItemKind::Folder)
}

fn inside(bucket: &str) -> Vec<u8> {
    format!("{bucket}/").into_bytes()
}

fn exists(view: &View, bucket: &str) -> Outcome<bool> {
    Ok(view.get(bucket.as_bytes())?.as_ref().is_some_and(is_folder)
        || view.scan(&inside(bucket), b"").next().transpose()?.is_some())
}

pub(crate) fn require(view: &View, bucket: &str) -> Outcome<()> {
    if exists(view, bucket)? {
        Ok(())
    } else {
        refuse(NoSuchBucket, "there is no such bucket; create it first")
    }
}

/// As [`require`], for a write. The bucket gets a folder if it has none, so that it outlives its last object.
pub(crate) fn hold(transaction: &mut Transaction<'_>, bucket: &str) -> Outcome<()> {
    require(transaction, bucket)?;
    if transaction.get(bucket.as_bytes())?.is_none() {
        transaction.put_folder(bucket.as_bytes(), &Attributes::new())?;
    }
    Ok(())
}

fn all(view: &View) -> Outcome<BTreeMap<String, Object>> {
    let mut buckets = BTreeMap::new();
    let mut names = view.scan(b"", b"");
    while let Some(object) = names.next().transpose()? {
        let top = object.name.split(|byte| *byte == b'/').next().unwrap_or_default().to_vec();
        if top != object.name {
            names = view.scan(b"", &[&top[..], b"0"].concat());
        }
        if (top != object.name || is_folder(&object))
            && let Ok(name) = String::from_utf8(top)
            && Names.validate_bucket_name(&name)
        {
            buckets.entry(name).or_insert(object);
        }
    }
    Ok(buckets)
}

impl Gateway {
    pub(crate) async fn buckets(&self, input: ListBucketsInput) -> Outcome<ListBucketsOutput> {
        let most = limit(input.max_buckets, PAGE_BUCKETS_MAX)?.max(1);
        let prefix = input.prefix.as_deref().unwrap_or_default();
        let is_wanted = |(name, _): &(String, Object)| {
            name.starts_with(prefix) && input.continuation_token.as_ref().is_none_or(|last| name > last)
        };
        let mut wanted = self.objects.view(all).await??.into_iter().filter(is_wanted);
        let page = Vec::from_iter(wanted.by_ref().take(most).map(|(name, object)| Bucket {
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

    pub(crate) async fn add_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> Outcome<CreateBucketOutput> {
        let xml = Intake::of(&request.extensions)?.take_xml()?;
        let input = request.input;
        if xml.windows(5).any(|text| text == b"<Tag>") {
            return refuse(NotImplemented, "tags are not supported; leave them out");
        }
        let bucket = input.bucket;
        let wishes = input.create_bucket_configuration.unwrap_or_default();
        if wishes.bucket.is_some() || wishes.location.is_some() {
            return refuse(NotImplemented, "directory buckets are not supported");
        }
        let attributes = Attributes::from_iter(
            wishes.location_constraint.map(|region| (REGION.to_owned(), region.as_str().into())),
        );
        self.objects
            .transact(move |transaction| {
                match () {
                    () if exists(transaction, &bucket)? => {
                        refuse(BucketAlreadyOwnedByYou, "the bucket is there already")
                    }
                    () if transaction.get(bucket.as_bytes())?.is_some() => {
                        refuse(BucketAlreadyExists, "the vault has a file of that name; choose another")
                    }
                    () if !s3s::path::check_bucket_name(&bucket) => {
                        refuse(InvalidBucketName, "use 3 to 63 small letters, digits, dots and hyphens")
                    }
                    () => Ok(transaction.put_folder(bucket.as_bytes(), &attributes)?),
                }
                .map(|_| CreateBucketOutput { location: Some(format!("/{bucket}")) })
            })
            .await
    }

    /// A bucket says that it is in the region that it was created in. Signatures may name any.
    pub(crate) async fn locate_bucket(&self, bucket: String) -> Outcome<GetBucketLocationOutput> {
        self.objects
            .view(move |view| {
                require(view, &bucket)?;
                let region =
                    view.get(bucket.as_bytes())?.and_then(|folder| Some(text(&folder, REGION)?.to_owned()));
                Ok(GetBucketLocationOutput {
                    location_constraint: region
                        .filter(|region| !matches!(&region[..], "" | "us-east-1"))
                        .map(Into::into),
                })
            })
            .await?
    }

    /// Empty folders and unfinished uploads go with it.
    pub(crate) async fn remove_bucket(&self, bucket: String) -> Outcome<()> {
        self.objects.transact(move |transaction| {
            require(transaction, &bucket)?;
            let mut folders = Vec::from_iter(transaction.get(bucket.as_bytes())?.filter(is_folder).map(|folder| folder.name));
            for object in transaction.scan(&inside(&bucket), b"") {
                match object? {
                    object if is_folder(&object) => folders.push(object.name),
                    _ => return refuse(BucketNotEmpty, format!("the bucket is not empty; {} also shows links, and names that are no keys", NextStep::List.with("-r"))),
                }
            }
            folders.iter().try_for_each(|name| transaction.remove(name).map(drop))?;
            uploads::end_all(transaction, &bucket)
        }).await
    }
}
