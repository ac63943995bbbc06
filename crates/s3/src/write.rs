//! Putting and copying objects. Each is one transaction, and is answered once that is committed.

use std::pin::pin;
use std::sync::Arc;

use futures_util::TryStreamExt;
use hyper::HeaderMap;
use s3s::S3ErrorCode::{InvalidArgument, InvalidRequest, MethodNotAllowed, NotImplemented, SlowDown};
use s3s::S3Response;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopySource, PutObjectInput, PutObjectOutput,
};
use surety_client::{Attributes, Data, Lock, Transaction, View};

use crate::access::Right;
use crate::bucket::Bucket;
use crate::call::Call;
use crate::checksum::{Algorithm, Checksum, Verifier, set_checksum};
use crate::conditions::{COPY_SOURCE, check_read, check_write};
use crate::fault::{Outcome, fault, refuse};
use crate::read::pieces;
use crate::receive::{BUFFERED_BYTES_MAX, length};
use crate::rules::Subject;
use crate::stored::{Digests, File, description, name};
use crate::tags::Tags;
use crate::time::{now_millis, timestamp};
use crate::versions::Named;
use crate::{Gateway, lifecycle, lock, parts};

/// An object that is about to be stored.
#[derive(Clone)]
pub(crate) struct NewObject {
    pub bucket: String,
    pub key: String,
    pub attributes: Attributes,
    /// Those that its request has asked for.
    pub locks: Vec<Lock>,
}

/// What the response says of it.
pub(crate) struct Written {
    pub version_id: Option<String>,
    pub expiration: Option<String>,
}

impl NewObject {
    /// With the metadata, tags and locks of `call`.
    pub(crate) fn given(bucket: &str, key: &str, call: &Call) -> Outcome<Self> {
        name(bucket, key)?;
        let mut attributes = description(&call.headers)?;
        attributes.extend(Tags::given(call)?.attributes());
        Ok(Self { bucket: bucket.to_owned(), key: key.to_owned(), attributes, locks: lock::given(call)? })
    }

    /// Whether it could be stored now. Returns all locks that it would get.
    pub(crate) fn check(&self, view: &View, bucket: &Bucket, call: &Call) -> Outcome<Vec<Lock>> {
        check_write(&call.headers, view, &name(&self.bucket, &self.key)?)?;
        lock::for_new_object(bucket, &self.locks, call)
    }

    pub(crate) fn store(
        &self,
        transaction: &mut Transaction<'_>,
        data: &Data,
        bytes: u64,
        call: &Call,
    ) -> Outcome<Written> {
        let bucket = Bucket::open_for_write(transaction, &self.bucket)?;
        let name = name(&self.bucket, &self.key)?;
        let locks = self.check(transaction, &bucket, call)?;
        let commit = transaction.put(&name, data, &self.attributes)?;
        locks.iter().try_for_each(|lock| transaction.lock(&name, commit, lock))?;
        let subject = Subject { key: &self.key, bytes: Some(bytes), tags: &Tags::among(&self.attributes) };
        Ok(Written {
            version_id: (!bucket.versioning().makes_null()).then(|| commit.to_string()),
            expiration: lifecycle::expiration(
                &lifecycle::rules(transaction, &bucket).unwrap_or_default(),
                &subject,
                now_millis(),
            ),
        })
    }
}

/// The object that a copy reads, if its key may, and the request's conditions on it hold.
pub(crate) fn source(view: &View, source: &CopySource, call: &Call) -> Outcome<Named> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return refuse(NotImplemented, "access points are not supported; copy from BUCKET/KEY");
    };
    call.key.require(bucket, &[Right::Read])?;
    let named =
        Named::find(view, bucket, key, version_id.as_deref()).map_err(|found| match found.0.code() {
            MethodNotAllowed => fault(InvalidRequest, "the source of a copy cannot be a delete marker"),
            code => fault(code.clone(), found.0.message().unwrap_or_default()),
        })?;
    check_read(&call.headers, COPY_SOURCE, &named.file).map(|()| named)
}

pub(crate) async fn put(
    gateway: &Gateway,
    input: PutObjectInput,
    call: Arc<Call>,
) -> Outcome<S3Response<PutObjectOutput>> {
    let mut new = NewObject::given(&input.bucket, &input.key, &call)?;
    if length(&call.headers)?.is_none_or(|bytes| bytes > BUFFERED_BYTES_MAX) {
        // That spares the client a long upload that would be refused at its end.
        let (new, call) = (new.clone(), Arc::clone(&call));
        gateway.objects.view(move |view| new.check(view, &Bucket::open(view, &new.bucket)?, &call)).await??;
    }
    let received = gateway.receiver.receive(&call, None).await?;
    new.attributes = received.digests.added_to(new.attributes);
    let store = move |transaction: &mut Transaction<'_>| {
        let Written { version_id, expiration } =
            new.store(transaction, received.data(), received.bytes, &call)?;
        let output =
            PutObjectOutput { e_tag: received.digests.e_tag(), version_id, expiration, ..Default::default() };
        Ok(S3Response::with_headers(output, received.digests.checksum_headers()))
    };
    gateway.objects.transact(store).await
}

/// Whether the directive `name` says to take what the request has, and not the source's.
fn replaces(call: &Call, name: &str) -> Outcome<bool> {
    match call.header(name).map(str::to_ascii_uppercase).as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => refuse(InvalidArgument, format!("{name} is COPY or REPLACE")),
    }
}

async fn checksum_of(gateway: &Gateway, file: &File, algorithm: Algorithm) -> Outcome<Option<Checksum>> {
    let _share = gateway.memory.download().await?;
    let mut verifier = Verifier::new(&HeaderMap::new(), Some(algorithm))?;
    let mut pieces = pin!(pieces(&gateway.objects, file, 0..file.bytes()));
    while let Some(piece) = pieces.try_next().await? {
        verifier.update(&piece);
    }
    Ok(verifier.finish(&HeaderMap::new())?.1)
}

/// The copy has its source's chunks, and so its ETag. Those are read only for a checksum that the source lacks.
pub(crate) async fn copy(
    gateway: &Gateway,
    input: CopyObjectInput,
    call: Arc<Call>,
) -> Outcome<CopyObjectOutput> {
    let given = NewObject::given(&input.bucket, &input.key, &call)?;
    let replaces_metadata = replaces(&call, "x-amz-metadata-directive")?;
    let replaces_tags = replaces(&call, "x-amz-tagging-directive")?;
    let mut summed = None;
    if let Some(algorithm) = &input.checksum_algorithm {
        let algorithm = Algorithm::parse(algorithm.as_str())?;
        let (from, call) = (input.copy_source.clone(), Arc::clone(&call));
        let file = gateway.objects.view(move |view| source(view, &from, &call)).await??.file;
        let checksum = match file.digests().checksum.filter(|checksum| checksum.0 == algorithm) {
            None => checksum_of(gateway, &file, algorithm).await?,
            same => same,
        };
        summed = Some((file.object.kind, checksum));
    }
    let store = move |transaction: &mut Transaction<'_>| {
        Bucket::open(transaction, &given.bucket)?;
        let named = source(transaction, &input.copy_source, &call)?;
        let file = &named.file;
        let is_newest = matches!(input.copy_source, CopySource::Bucket { version_id: None, .. });
        if file.object.name == name(&given.bucket, &given.key)?
            && is_newest
            && !replaces_metadata
            && summed.is_none()
        {
            return refuse(InvalidRequest, "a copy onto itself must replace the metadata");
        }
        let digests = match &summed {
            None => file.digests(),
            Some((kind, checksum)) if *kind == file.object.kind => {
                Digests { checksum: checksum.clone(), ..file.digests() }
            }
            Some(_) => return refuse(SlowDown, "the source has changed while it was read; try again"),
        };
        let source_headers = file.headers();
        let mut attributes = description(if replaces_metadata { &call.headers } else { &source_headers })?;
        attributes.extend(
            if replaces_tags { Tags::among(&given.attributes) } else { Tags::of(&named.version) }
                .attributes(),
        );
        attributes.extend(parts::copied(file, digests.checksum == file.digests().checksum));
        let new = NewObject { attributes: digests.added_to(attributes), ..given.clone() };
        let Written { version_id, expiration } =
            new.store(transaction, &Data::join([&file.object])?, file.bytes(), &call)?;
        let mut result = CopyObjectResult {
            e_tag: digests.e_tag(),
            last_modified: Some(timestamp(now_millis() / 1000 * 1000)),
            ..Default::default()
        };
        set_checksum!(result, digests.checksum);
        Ok(CopyObjectOutput {
            copy_object_result: Some(result),
            copy_source_version_id: named.version_id(),
            version_id,
            expiration,
            ..Default::default()
        })
    };
    gateway.objects.transact(store).await
}
