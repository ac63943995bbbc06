//! How unfinished multipart uploads lie in the vault, under hidden names, and their listings.
//!
//! ```text
//! /s3/uploads/BUCKET/KEY\x01ID    a folder, with the attributes that the object will get
//! /s3/parts/ID/00001             a part
//! ```

use s3s::S3ErrorCode::{InvalidArgument, NoSuchUpload};
use s3s::dto::{
    self, ListMultipartUploadsInput, ListMultipartUploadsOutput, ListPartsInput, ListPartsOutput,
    StorageClass,
};
use surety_client::{Lock, Object, Transaction, View};

use crate::bucket::Bucket;
use crate::call::Call;
use crate::checksum::{Algorithm, ChecksumKind, set_checksum};
use crate::fault::{Outcome, refuse};
use crate::lifecycle;
use crate::listing::{PAGE_ITEMS_MAX, Query, limit, owner};
use crate::stored::{File, modified, modified_millis, text};
use crate::time::timestamp;
use crate::versions::Named;
use crate::write::NewObject;

const PARTS_MAX: i32 = crate::parts::PARTS_MAX as i32;
/// It sorts before every character that keys have in practice, so uploads sort by key and then by age.
const SEPARATOR: char = '\x01';
const ALGORITHM: &str = "s3.checksum-algorithm";
const TYPE: &str = "s3.checksum-type";
/// Before the label of a lock that its object is to get. The value is when that ends.
const LOCK: &str = "s3.lock.";
/// The attribute in which an object remembers the upload that made it.
const UPLOAD: &str = "s3.upload";

/// How the checksum of an upload's object is computed.
pub(crate) type Scheme = (Algorithm, ChecksumKind);

fn base(bucket: &str) -> String {
    format!("/s3/uploads/{bucket}/")
}

/// An upload, as a request names it.
#[derive(Clone)]
pub(crate) struct Upload {
    pub bucket: String,
    pub key: String,
    pub id: String,
}

impl Upload {
    pub(crate) fn new(bucket: &str, key: &str, id: &str) -> Self {
        Self { bucket: bucket.to_owned(), key: key.to_owned(), id: id.to_owned() }
    }

    fn of(object: &Object, bucket: &str) -> Option<Self> {
        let (key, id) =
            std::str::from_utf8(object.name.get(base(bucket).len()..)?).ok()?.rsplit_once(SEPARATOR)?;
        Some(Self::new(bucket, key, id))
    }

    fn name(&self) -> Vec<u8> {
        format!("{}{}{SEPARATOR}{}", base(&self.bucket), self.key, self.id).into_bytes()
    }

    fn parts_prefix(&self) -> String {
        format!("/s3/parts/{}/", self.id)
    }

    pub(crate) fn part_name(&self, number: i32) -> Outcome<Vec<u8>> {
        if !(1..=PARTS_MAX).contains(&number) {
            return refuse(InvalidArgument, "a part's number is from 1 to 10,000");
        }
        Ok(format!("{}{number:05}", self.parts_prefix()).into_bytes())
    }

    pub(crate) fn begin(
        &self,
        transaction: &mut Transaction<'_>,
        new: NewObject,
        scheme: Option<Scheme>,
    ) -> Outcome<()> {
        let mut attributes = new.attributes;
        attributes.extend(
            new.locks
                .iter()
                .map(|lock| (format!("{LOCK}{}", lock.label), lock.until_millis.to_string().into())),
        );
        attributes.insert(UPLOAD.to_owned(), self.id.clone().into());
        if let Some((algorithm, kind)) = scheme {
            attributes.extend([
                (ALGORITHM.to_owned(), algorithm.name().into()),
                (TYPE.to_owned(), kind.name().into()),
            ]);
        }
        Ok(transaction.put_folder(&self.name(), &attributes).map(drop)?)
    }

    /// Its object as far as that is known, and its scheme.
    pub(crate) fn open(&self, view: &View) -> Outcome<(NewObject, Option<Scheme>)> {
        let Some(mut folder) =
            view.get(&self.name())?.filter(|folder| text(folder, UPLOAD) == Some(&self.id))
        else {
            return Bucket::open(view, &self.bucket)
                .and(refuse(NoSuchUpload, "there is no such upload; it may have been completed or aborted"));
        };
        let algorithm = text(&folder, ALGORITHM).map(Algorithm::parse).transpose()?;
        let is_composite = text(&folder, TYPE) == Some(ChecksumKind::Composite.name());
        let kind = if is_composite { ChecksumKind::Composite } else { ChecksumKind::FullObject };
        let scheme = algorithm.map(|algorithm| (algorithm, kind));
        let lock =
            |name: &String| Some(Lock::new(name.strip_prefix(LOCK)?, text(&folder, name)?.parse().ok()?));
        let locks = folder.attributes.keys().filter_map(lock).collect();
        folder
            .attributes
            .retain(|key, _| ![ALGORITHM, TYPE].contains(&key.as_str()) && !key.starts_with(LOCK));
        Ok((
            NewObject {
                bucket: self.bucket.clone(),
                key: self.key.clone(),
                attributes: folder.attributes,
                locks,
            },
            scheme,
        ))
    }

    /// When its bucket's lifecycle aborts it, and by which rule.
    pub(crate) fn abort_time(
        &self,
        view: &View,
        begun_millis: u64,
    ) -> Outcome<(Option<dto::Timestamp>, Option<String>)> {
        let rules = lifecycle::rules(view, &Bucket::read(view, &self.bucket)?).unwrap_or_default();
        Ok(rules
            .abort(&self.key, begun_millis)
            .map(|(time, id)| (timestamp(time), lifecycle::in_header(id)))
            .unzip())
    }

    /// The object that it made, if that is still its key's newest version.
    pub(crate) fn result(&self, view: &View) -> Option<Named> {
        Named::find(view, &self.bucket, &self.key, None)
            .ok()
            .filter(|named| text(&named.file.object, UPLOAD) == Some(&self.id))
    }

    /// Removes it and its parts. The next prune frees what no object has taken over.
    pub(crate) fn end(&self, transaction: &mut Transaction<'_>) -> Outcome<()> {
        let parts = transaction
            .scan(self.parts_prefix().as_bytes(), b"")
            .map(|part| Ok(part?.name))
            .collect::<Outcome<Vec<_>>>()?;
        Ok(parts.iter().chain([&self.name()]).try_for_each(|name| transaction.remove(name).map(drop))?)
    }
}

/// A bucket's uploads, and when each was begun.
pub(crate) fn all(view: &View, bucket: &str) -> Outcome<Vec<(Upload, u64)>> {
    let begun = |object: Object| Some((Upload::of(&object, bucket)?, modified_millis(&object)));
    Ok(view
        .scan(base(bucket).as_bytes(), b"")
        .filter_map(|row| row.map(begun).transpose())
        .collect::<Result<_, _>>()?)
}

fn initiator() -> Option<dto::Initiator> {
    owner().map(|dto::Owner { display_name, id }| dto::Initiator { display_name, id })
}

pub(crate) fn list(
    view: &View,
    input: &ListMultipartUploadsInput,
    _: &Call,
) -> Outcome<ListMultipartUploadsOutput> {
    let input = input.clone();
    Bucket::open(view, &input.bucket)?;
    let query = Query::new(
        &input.prefix,
        &input.delimiter,
        &input.encoding_type,
        &input.key_marker,
        input.max_uploads,
    )?;
    let after = input.upload_id_marker.unwrap_or_default();
    let item = |object: Object| {
        let is_next = |Upload { key, id, .. }: &Upload| {
            *key > query.marker || (*key == query.marker && !after.is_empty() && *id > after)
        };
        let Upload { key, id, .. } = Upload::of(&object, &input.bucket).filter(is_next)?;
        let listed = dto::MultipartUpload {
            key: query.encode(&key),
            upload_id: Some(id),
            initiated: Some(modified(&object)),
            initiator: initiator(),
            owner: owner(),
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            checksum_algorithm: text(&object, ALGORITHM).map(|name| name.to_owned().into()),
            checksum_type: text(&object, TYPE).map(|name| name.to_owned().into()),
        };
        Some((key, listed))
    };
    let mut page = query.page(base(&input.bucket).as_bytes(), |prefix, from| {
        view.scan(prefix, from).filter_map(|row| row.map(item).transpose())
    })?;
    Ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: query.prefix(),
        delimiter: query.delimiter(),
        key_marker: query.encode(&query.marker),
        upload_id_marker: Some(after),
        max_uploads: Some(query.most as i32),
        encoding_type: input.encoding_type,
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next.as_ref().and_then(|(key, _)| query.encode(key)),
        next_upload_id_marker: page
            .next
            .as_ref()
            .filter(|(_, is_key)| *is_key)
            .and(page.items.last())
            .and_then(|(_, last)| last.upload_id.clone()),
        uploads: page.values(),
        common_prefixes: Some(page.prefixes),
        ..Default::default()
    })
}

pub(crate) fn list_parts(view: &View, input: &ListPartsInput, _: &Call) -> Outcome<ListPartsOutput> {
    let input = input.clone();
    let upload = Upload::new(&input.bucket, &input.key, &input.upload_id);
    let most = limit(input.max_parts, PAGE_ITEMS_MAX)?;
    let (_, scheme) = upload.open(view)?;
    let prefix = upload.parts_prefix();
    let after = input.part_number_marker.unwrap_or(0);
    let mut parts = Vec::new();
    for object in view
        .scan(prefix.as_bytes(), format!("{prefix}{:05}", after.clamp(0, PARTS_MAX) + 1).as_bytes())
        .take(most + 1)
    {
        let Some(file) = File::of(object?) else { continue };
        let digests = file.digests();
        let part_number = String::from_utf8_lossy(&file.object.name[prefix.len()..]).parse().ok();
        let mut part = dto::Part {
            part_number,
            e_tag: digests.e_tag(),
            size: file.size(),
            last_modified: Some(modified(&file.object)),
            ..Default::default()
        };
        set_checksum!(part, digests.checksum);
        parts.push(part);
    }
    let is_truncated = Some(parts.drain(most.min(parts.len())..).count() > 0 && most > 0);
    let (abort_date, abort_rule_id) =
        upload.abort_time(view, view.get(&upload.name())?.as_ref().map_or(0, modified_millis))?;
    Ok(ListPartsOutput {
        abort_date,
        abort_rule_id,
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        max_parts: Some(most as i32),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        is_truncated,
        parts: Some(parts),
        initiator: initiator(),
        owner: owner(),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        checksum_algorithm: scheme.map(|(algorithm, _)| algorithm.name().into()),
        checksum_type: scheme.map(|(_, kind)| kind.name().to_owned().into()),
        ..Default::default()
    })
}
