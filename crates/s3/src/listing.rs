//! Pages of keys, and of their versions.

use data_encoding::BASE64URL_NOPAD;
use percent_encoding::utf8_percent_encode;
use s3s::S3ErrorCode::InvalidArgument;
use s3s::dto::{
    self, CommonPrefix, Delimiter, EncodingType, ListObjectVersionsInput, ListObjectVersionsOutput,
    ListObjectsInput, ListObjectsOutput, ListObjectsV2Input, ListObjectsV2Output, Owner, Prefix,
};
use surety_client::{Error, Object, View};

use crate::bucket::Bucket;
use crate::call::Call;
use crate::fault::{Outcome, fault, refuse};
use crate::signature::RESERVED_IN_PATHS;
use crate::stored::{File, KEY_BYTES_MAX, modified};
use crate::versions::{self, Version, VersionId};

pub(crate) const PAGE_ITEMS_MAX: i32 = 1000;
/// The id and the name of the one owner.
pub(crate) const OWNER: &str = "surety";

pub(crate) fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.to_owned()), id: Some(OWNER.to_owned()) })
}

pub(crate) fn limit(given: Option<i32>, most: i32) -> Outcome<usize> {
    usize::try_from(given.unwrap_or(most).min(most))
        .map_err(|_| fault(InvalidArgument, "a page's size cannot be negative"))
}

/// What a request for a page has in common with the others.
pub(crate) struct Query {
    prefix: String,
    delimiter: Option<String>,
    /// The key that the page comes after.
    pub marker: String,
    pub most: usize,
    is_encoded: bool,
}

pub(crate) struct Page<T> {
    pub items: Vec<(String, T)>,
    pub prefixes: Vec<CommonPrefix>,
    /// If there is more: the last key or prefix, and whether it is a key.
    pub next: Option<(String, bool)>,
}

impl Query {
    pub(crate) fn new(
        prefix: &Option<Prefix>,
        delimiter: &Option<Delimiter>,
        encoding: &Option<EncodingType>,
        marker: &Option<String>,
        most: Option<i32>,
    ) -> Outcome<Self> {
        Ok(Self {
            prefix: prefix.clone().unwrap_or_default(),
            delimiter: delimiter.clone().filter(|delimiter| !delimiter.is_empty()),
            marker: marker.clone().unwrap_or_default(),
            most: limit(most, PAGE_ITEMS_MAX)?,
            is_encoded: encoding.is_some(),
        })
    }

    pub(crate) fn encode(&self, text: &str) -> Option<String> {
        Some(if self.is_encoded {
            utf8_percent_encode(text, RESERVED_IN_PATHS).to_string()
        } else {
            text.to_owned()
        })
    }

    pub(crate) fn prefix(&self) -> Option<String> {
        self.encode(&self.prefix)
    }

    pub(crate) fn delimiter(&self) -> Option<String> {
        self.encode(self.delimiter.as_ref()?)
    }

    /// Keys are names that start with `base`. `scan` is given a prefix and a first name, and leaves out
    /// what is not after the marker.
    pub(crate) fn page<T, I: Iterator<Item = Result<(String, T), Error>>>(
        &self,
        base: &[u8],
        scan: impl Fn(&[u8], &[u8]) -> I,
    ) -> Outcome<Page<T>> {
        let name = |key: &str| [base, key.as_bytes()].concat();
        let mut page = Page { items: Vec::new(), prefixes: Vec::new(), next: None };
        let mut last = None;
        let mut rows = scan(&name(&self.prefix), &name(&self.marker));
        while let Some((key, item)) = rows.next().transpose()? {
            let Some(rest) = key.strip_prefix(&self.prefix) else { continue };
            let end = self
                .delimiter
                .as_ref()
                .and_then(|delimiter| Some(self.prefix.len() + rest.find(delimiter)? + delimiter.len()));
            if let Some(common) = end.map(|end| &key[..end]) {
                // No key has the byte 255, so that is past all of those with this prefix.
                rows = scan(&name(&self.prefix), &[name(common), vec![255]].concat());
                if *common <= *self.marker {
                    continue;
                }
            }
            if page.items.len() + page.prefixes.len() == self.most {
                return Ok(Page { next: last, ..page });
            }
            last = Some((key[..end.unwrap_or(key.len())].to_owned(), end.is_none()));
            match end {
                Some(end) => page.prefixes.push(CommonPrefix { prefix: self.encode(&key[..end]) }),
                None => page.items.push((key, item)),
            }
        }
        Ok(page)
    }

    fn objects(&self, view: &View, bucket: &str, listed_owner: Option<Owner>) -> Outcome<Page<dto::Object>> {
        let base = Bucket::open(view, bucket)?.key_prefix();
        let item = |object: Object| {
            let key = key_of(&object, &base).filter(|key| *key > self.marker)?;
            let file = File::of(object)?;
            let listed = dto::Object {
                key: self.encode(&key),
                e_tag: file.digests().e_tag(),
                last_modified: Some(modified(&file.object)),
                size: file.size(),
                owner: listed_owner.clone(),
                storage_class: Some(dto::ObjectStorageClass::from_static(dto::ObjectStorageClass::STANDARD)),
                ..Default::default()
            };
            Some((key, listed))
        };
        self.page(&base, |prefix, from| view.scan(prefix, from).filter_map(|row| row.map(item).transpose()))
    }
}

impl<T> Page<T> {
    pub(crate) fn values(&mut self) -> Option<Vec<T>> {
        Some(self.items.drain(..).map(|(_, item)| item).collect())
    }
}

/// `None` for a name that no request could ask for.
pub(crate) fn key_of(object: &Object, base: &[u8]) -> Option<String> {
    let key = object.name.get(base.len()..).filter(|key| (1..=KEY_BYTES_MAX).contains(&key.len()))?;
    String::from_utf8(key.to_vec()).ok()
}

pub(crate) fn objects(view: &View, input: &ListObjectsInput, _: &Call) -> Outcome<ListObjectsOutput> {
    let input = input.clone();
    let query =
        Query::new(&input.prefix, &input.delimiter, &input.encoding_type, &input.marker, input.max_keys)?;
    let mut page = query.objects(view, &input.bucket, owner())?;
    Ok(ListObjectsOutput {
        name: Some(input.bucket),
        prefix: query.prefix(),
        delimiter: query.delimiter(),
        marker: query.encode(&query.marker),
        max_keys: Some(query.most as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.as_ref().and_then(|(key, _)| query.encode(key)),
        contents: page.values(),
        common_prefixes: Some(page.prefixes),
        ..Default::default()
    })
}

pub(crate) fn objects_v2(view: &View, input: &ListObjectsV2Input, _: &Call) -> Outcome<ListObjectsV2Output> {
    let input = input.clone();
    let decode = |token: &String| {
        let key = BASE64URL_NOPAD.decode(token.as_bytes()).ok().and_then(|key| String::from_utf8(key).ok());
        key.ok_or_else(|| {
            fault(InvalidArgument, "that is not a continuation token; use the one from the page before")
        })
    };
    let marker = input
        .continuation_token
        .as_ref()
        .filter(|token| !token.is_empty())
        .map(decode)
        .transpose()?
        .or(input.start_after.clone());
    let query = Query::new(&input.prefix, &input.delimiter, &input.encoding_type, &marker, input.max_keys)?;
    let mut page = query.objects(view, &input.bucket, owner().filter(|_| input.fetch_owner == Some(true)))?;
    Ok(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: query.prefix(),
        delimiter: query.delimiter(),
        start_after: input.start_after.and_then(|key| query.encode(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(query.most as i32),
        key_count: Some((page.items.len() + page.prefixes.len()) as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_ref().map(|(key, _)| BASE64URL_NOPAD.encode(key.as_bytes())),
        contents: page.values(),
        common_prefixes: Some(page.prefixes),
        ..Default::default()
    })
}

/// The number below which the versions of the key `marker` come after the version `id`. That one may have been deleted since.
fn place_of(view: &View, bucket: &Bucket, marker: &str, id: &str) -> Outcome<u64> {
    if marker.is_empty() {
        return refuse(InvalidArgument, "version-id-marker needs a key-marker");
    }
    match VersionId::parse(id)? {
        VersionId::Number(number) => Ok(number),
        VersionId::Null => {
            Ok(versions::nulls_of(view, bucket, &[&bucket.key_prefix(), marker.as_bytes()].concat())?
                .into_iter()
                .max()
                .unwrap_or(u64::MAX))
        }
    }
}

pub(crate) fn versions(
    view: &View,
    input: &ListObjectVersionsInput,
    _: &Call,
) -> Outcome<ListObjectVersionsOutput> {
    let input = input.clone();
    let query =
        Query::new(&input.prefix, &input.delimiter, &input.encoding_type, &input.key_marker, input.max_keys)?;
    let bucket = Bucket::open(view, &input.bucket)?;
    let id = input.version_id_marker.as_deref().filter(|id| !id.is_empty());
    let before = id.map(|id| place_of(view, &bucket, &query.marker, id)).transpose()?;
    let (base, query) = (&bucket.key_prefix(), &query);
    let page = query.page(base, |prefix, from| {
        let mut last_name = Vec::new();
        let mut item = move |version: Version| {
            let is_first = std::mem::replace(&mut last_name, version.object.name.clone()) != last_name;
            let is_latest = is_first && (version.is_marker() || version.replaced_by.is_none());
            let is_next =
                |key: &String| *key > query.marker || (*key == query.marker && Some(version.number) < before);
            Some((key_of(&version.object, base).filter(is_next)?, (version, is_latest)))
        };
        versions::live(view, versions::among(&bucket, view.history(prefix, from)))
            .filter_map(move |row| row.map(&mut item).transpose())
    })?;
    let last = page.next.as_ref().filter(|(_, is_key)| *is_key).and(page.items.last());
    let next_version_id_marker = last.map(|(_, (last, _))| last.id.to_string());

    let mut versions = Vec::new();
    let mut markers = Vec::new();
    for (key, (Version { object, id, .. }, is_latest)) in page.items {
        let key = query.encode(&key);
        let is_latest = Some(is_latest);
        let owner = owner();
        let last_modified = Some(modified(&object));
        let version_id = Some(id.to_string());
        match File::of(object) {
            None => markers.push(dto::DeleteMarkerEntry { is_latest, key, last_modified, owner, version_id }),
            Some(file) => {
                let e_tag = file.digests().e_tag();
                let size = file.size();
                let storage_class = Some(dto::ObjectVersionStorageClass::from_static(
                    dto::ObjectVersionStorageClass::STANDARD,
                ));
                versions.push(dto::ObjectVersion {
                    is_latest,
                    key,
                    last_modified,
                    owner,
                    version_id,
                    e_tag,
                    size,
                    storage_class,
                    ..Default::default()
                });
            }
        }
    }
    Ok(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: query.prefix(),
        delimiter: query.delimiter(),
        key_marker: query.encode(&query.marker),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(query.most as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.and_then(|(key, _)| query.encode(&key)),
        next_version_id_marker,
        versions: Some(versions),
        delete_markers: Some(markers),
        common_prefixes: Some(page.prefixes),
        ..Default::default()
    })
}
