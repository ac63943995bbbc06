//! Tags. An object has those that it was stored with as attributes, until notes on its version take their place.

use std::collections::BTreeMap;

use hyper::StatusCode;
use s3s::S3ErrorCode::{InvalidTag, MalformedXML, NoSuchTagSet};
use s3s::S3Response;
use s3s::dto::{
    DeleteBucketTaggingInput, DeleteBucketTaggingOutput, DeleteObjectTaggingInput, DeleteObjectTaggingOutput,
    GetBucketTaggingInput, GetBucketTaggingOutput, GetObjectTaggingInput, GetObjectTaggingOutput,
    PutBucketTaggingInput, PutBucketTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
    Tagging,
};
use surety_client::{Attributes, Transaction, View};

use crate::bucket::{BUCKET_TAGS, Bucket};
use crate::call::Call;
use crate::fault::{Outcome, fault, refuse};
use crate::versions::{Named, Version};
use crate::xml;

/// Before a tag's key.
const TAG: &str = "s3.tag.";
const OBJECT_TAGS_MAX: usize = 10;
const BUCKET_TAGS_MAX: usize = 50;
const KEY_CHARACTERS_MAX: usize = 128;
const VALUE_CHARACTERS_MAX: usize = 256;

#[derive(Clone, Debug, Default)]
pub(crate) struct Tags(pub BTreeMap<String, String>);

impl Tags {
    fn checked(given: impl Iterator<Item = (String, String)>, most: usize) -> Outcome<Self> {
        let fits = |text: &str, most| {
            text.chars().count() <= most
                && text.chars().all(|it| it.is_alphanumeric() || " +-=._:/@".contains(it))
        };
        let mut tags = BTreeMap::new();
        for (key, value) in given {
            if key.is_empty()
                || key.starts_with("aws:")
                || !fits(&key, KEY_CHARACTERS_MAX)
                || !fits(&value, VALUE_CHARACTERS_MAX)
            {
                return refuse(
                    InvalidTag,
                    "a tag's key has 1 to 128 characters, without aws: in front, and its value up to 256; use letters, digits, spaces and +-=._:/@",
                );
            }
            if tags.insert(key, value).is_some() || tags.len() > most {
                return refuse(InvalidTag, format!("give at most {most} tags, and each key once"));
            }
        }
        Ok(Self(tags))
    }

    pub(crate) fn of_set(set: &[Tag], most: usize) -> Outcome<Self> {
        let pairs = set.iter().map(|tag| tag.key.clone().zip(tag.value.clone())).collect::<Option<Vec<_>>>();
        Self::checked(
            pairs.ok_or_else(|| fault(MalformedXML, "each Tag needs a Key and a Value"))?.into_iter(),
            most,
        )
    }

    /// Those that a request gives its new object.
    pub(crate) fn given(call: &Call) -> Outcome<Self> {
        let text = call.header("x-amz-tagging").unwrap_or_default();
        Self::checked(form_urlencoded::parse(text.as_bytes()).into_owned(), OBJECT_TAGS_MAX)
    }

    pub(crate) fn among(attributes: &Attributes) -> Self {
        let tag = |(name, value): (&String, &Vec<u8>)| {
            Some((name.strip_prefix(TAG)?.to_owned(), String::from_utf8(value.clone()).ok()?))
        };
        Self(attributes.iter().filter_map(tag).collect())
    }

    pub(crate) fn of(version: &Version) -> Self {
        Self::among(version.marks.notes.as_ref().unwrap_or(&version.object.attributes))
    }

    pub(crate) fn attributes(&self) -> Attributes {
        self.0.iter().map(|(key, value)| (format!("{TAG}{key}"), value.clone().into())).collect()
    }

    fn into_set(self) -> Vec<Tag> {
        self.0.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
    }
}

pub(crate) fn get_of_object(
    view: &View,
    input: &GetObjectTaggingInput,
    _: &Call,
) -> Outcome<GetObjectTaggingOutput> {
    let named = Named::find(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    Ok(GetObjectTaggingOutput {
        tag_set: Tags::of(&named.version).into_set(),
        version_id: named.version_id(),
    })
}

fn set_on(transaction: &mut Transaction<'_>, named: &Named, tags: &Tags) -> Outcome<Option<String>> {
    transaction.annotate(&named.version.object.name, named.version.number, &tags.attributes())?;
    Ok(named.version_id())
}

pub(crate) fn put_on_object(
    transaction: &mut Transaction<'_>,
    input: &PutObjectTaggingInput,
    _: &Call,
) -> Outcome<PutObjectTaggingOutput> {
    let tags = Tags::of_set(&input.tagging.tag_set, OBJECT_TAGS_MAX)?;
    let named = Named::find(transaction, &input.bucket, &input.key, input.version_id.as_deref())?;
    Ok(PutObjectTaggingOutput { version_id: set_on(transaction, &named, &tags)? })
}

pub(crate) fn delete_from_object(
    transaction: &mut Transaction<'_>,
    input: &DeleteObjectTaggingInput,
    _: &Call,
) -> Outcome<DeleteObjectTaggingOutput> {
    let named = Named::find(transaction, &input.bucket, &input.key, input.version_id.as_deref())?;
    Ok(DeleteObjectTaggingOutput { version_id: set_on(transaction, &named, &Tags::default())? })
}

fn set_on_bucket(transaction: &mut Transaction<'_>, bucket: &Bucket, set: &[Tag]) -> Outcome<()> {
    match Tags::of_set(set, BUCKET_TAGS_MAX)?.attributes() {
        none if none.is_empty() => _ = transaction.remove(&bucket.hidden_name(BUCKET_TAGS))?,
        attributes => _ = transaction.put_folder(&bucket.hidden_name(BUCKET_TAGS), &attributes)?,
    }
    Ok(())
}

/// `s3s` does not know the `Tags` of a `CreateBucketConfiguration`.
pub(crate) fn set_at_creation(
    transaction: &mut Transaction<'_>,
    bucket: &Bucket,
    configuration: &[u8],
) -> Outcome<()> {
    let text = String::from_utf8_lossy(configuration);
    let inner = text
        .split_once("<Tags>")
        .and_then(|(_, rest)| rest.split_once("</Tags>"))
        .map_or("", |(inner, _)| inner);
    let tagging: Option<Tagging> =
        xml::parse(format!("<Tagging><TagSet>{inner}</TagSet></Tagging>").as_bytes());
    match tagging.filter(|tagging| tagging.tag_set.len() == text.matches("</Tag>").count()) {
        Some(tagging) => set_on_bucket(transaction, bucket, &tagging.tag_set),
        None => refuse(MalformedXML, "write each Tag, with its Key and Value, within one element Tags"),
    }
}

pub(crate) fn get_of_bucket(
    view: &View,
    input: &GetBucketTaggingInput,
    _: &Call,
) -> Outcome<GetBucketTaggingOutput> {
    match view.get(&Bucket::open(view, &input.bucket)?.hidden_name(BUCKET_TAGS))? {
        Some(stored) => Ok(GetBucketTaggingOutput { tag_set: Tags::among(&stored.attributes).into_set() }),
        None => refuse(NoSuchTagSet, "the bucket has no tags"),
    }
}

pub(crate) fn put_on_bucket(
    transaction: &mut Transaction<'_>,
    input: &PutBucketTaggingInput,
    _: &Call,
) -> Outcome<S3Response<PutBucketTaggingOutput>> {
    let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    set_on_bucket(transaction, &bucket, &input.tagging.tag_set)?;
    Ok(S3Response::with_status(Default::default(), StatusCode::NO_CONTENT))
}

pub(crate) fn delete_from_bucket(
    transaction: &mut Transaction<'_>,
    input: &DeleteBucketTaggingInput,
    _: &Call,
) -> Outcome<DeleteBucketTaggingOutput> {
    let bucket = Bucket::open(transaction, &input.bucket)?;
    set_on_bucket(transaction, &bucket, &[]).map(|()| Default::default())
}
