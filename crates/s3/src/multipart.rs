//! The steps of a multipart upload. Each is a commit, so an upload outlives the gateway.

use std::sync::Arc;

use data_encoding::{BASE64, HEXLOWER};
use hyper::HeaderMap;
use s3s::S3ErrorCode::{
    BadDigest, EntityTooSmall, InvalidArgument, InvalidPart, InvalidPartOrder, InvalidRequest, MalformedXML,
};
use s3s::S3Response;
use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{
    self, AbortMultipartUploadInput, AbortMultipartUploadOutput, CompleteMultipartUploadInput,
    CompleteMultipartUploadOutput, CompletedPart, CreateMultipartUploadInput, CreateMultipartUploadOutput,
    UploadPartCopyInput, UploadPartCopyOutput, UploadPartInput, UploadPartOutput,
};
use surety_client::{Attributes, Data, Transaction, View};
use surety_env::time_ordered_id;

use crate::bucket::Bucket;
use crate::call::{Call, header};
use crate::checksum::ChecksumKind::{self, Composite, FullObject};
use crate::checksum::{Algorithm, Checksum, Verifier, field, set_checksum};
use crate::fault::{Outcome, fault, refuse};
use crate::read::pieces;
use crate::receive::Received;
use crate::signature::RESERVED_IN_PATHS;
use crate::stored::{Digests, File};
use crate::time::{now_millis, timestamp};
use crate::uploads::{Scheme, Upload};
use crate::write::{self, NewObject, Written};
use crate::{Gateway, parts};

/// Of every part but the last.
const PART_BYTES_MIN: u64 = 5 << 20;

/// `algorithm` with the kind that the request names. If it names none, that is `usual` where the algorithm allows it.
fn scheme(headers: &HeaderMap, algorithm: Algorithm, usual: ChecksumKind) -> Outcome<Scheme> {
    let can_compose = algorithm != Algorithm::Crc64Nvme;
    let can_combine = algorithm.crc().is_some();
    match header(headers, "x-amz-checksum-type") {
        None if !can_combine => Ok((algorithm, Composite)),
        None if !can_compose => Ok((algorithm, FullObject)),
        None => Ok((algorithm, usual)),
        Some(given) if given == Composite.name() && can_compose => Ok((algorithm, Composite)),
        Some(given) if given == FullObject.name() && can_combine => Ok((algorithm, FullObject)),
        Some(_) => refuse(InvalidRequest, format!("{} cannot have that checksum type", algorithm.name())),
    }
}

/// The parts that a completion lists, if they are the stored ones.
fn listed_parts(view: &View, upload: &Upload, listed: &[CompletedPart]) -> Outcome<Vec<File>> {
    if !listed.is_sorted_by(|one, next| one.part_number < next.part_number) {
        return refuse(InvalidPartOrder, "list the parts in the order of their numbers, each once");
    }
    let mut files = Vec::new();
    for mut part in listed.iter().cloned() {
        let number = part.part_number.unwrap_or(0);
        let given = Vec::from_iter(
            Algorithm::ALL
                .into_iter()
                .filter_map(|algorithm| Some(Checksum(algorithm, field!(part, algorithm).take()?))),
        );
        let is_meant = |file: &File| {
            let Digests { etag, checksum } = file.digests();
            part.e_tag.as_ref().is_some_and(|given| given.value() == etag)
                && given.iter().all(|given| Some(given) == checksum.as_ref())
        };
        let file = view.get(&upload.part_name(number)?)?.and_then(File::of).filter(is_meant);
        files.push(file.ok_or_else(|| {
            fault(InvalidPart, format!("part {number} is missing, or has another ETag or checksum"))
        })?);
    }
    match files.split_last() {
        None => refuse(MalformedXML, "list at least one part"),
        Some((_, others)) if others.iter().any(|file| file.bytes() < PART_BYTES_MIN) => {
            refuse(EntityTooSmall, "every part but the last must have at least 5 MiB")
        }
        Some(_) => Ok(files),
    }
}

fn joined_etag(etags: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) -> String {
    let mut md5 = Md5::new();
    let count = etags.len();
    etags.for_each(|etag| md5.update(&HEXLOWER.decode(etag.as_ref()).unwrap_or_default()));
    format!("{}-{count}", HEXLOWER.encode(&md5.finalize()))
}

/// The digests of `parts` end to end, as S3 works them out, if they are what the request gives.
fn joined_digests(parts: &[File], chosen: Option<Scheme>, headers: &HeaderMap) -> Outcome<Digests> {
    let etag = joined_etag(parts.iter().map(|part| part.digests().etag));
    let given = Checksum::given(headers)?;
    let Some((algorithm, usual)) = chosen.or(given.as_ref().map(|given| (given.0, given.kind()))) else {
        return Ok(Digests { etag, checksum: None });
    };
    let sum = |part: &File| {
        let Checksum(_, text) = part.digests().checksum.filter(|checksum| checksum.0 == algorithm)?;
        Some((BASE64.decode(text.as_bytes()).ok()?, part.bytes()))
    };
    let Some(sums) = parts.iter().map(sum).collect::<Option<Vec<_>>>() else {
        return refuse(
            InvalidRequest,
            format!(
                "not every part has a {}; name the algorithm when the upload is created",
                algorithm.name()
            ),
        );
    };
    let (_, kind) = scheme(headers, algorithm, usual)?;
    let checksum = algorithm
        .combined(&sums)
        .filter(|_| kind == FullObject)
        .unwrap_or_else(|| algorithm.composite(&sums));
    let is_same = |given: &Checksum| {
        *given == checksum || (given.0 == algorithm && checksum.1.split('-').next() == Some(&given.1))
    };
    if !given.iter().all(is_same) || chosen.is_some_and(|chosen| chosen.1 != kind) {
        return refuse(BadDigest, "the parts do not come to the checksum that is given; nothing was stored");
    }
    Ok(Digests { etag, checksum: Some(checksum) })
}

fn completed(
    upload: &Upload,
    digests: Digests,
    Written { version_id, expiration }: Written,
) -> CompleteMultipartUploadOutput {
    let mut output = CompleteMultipartUploadOutput {
        bucket: Some(upload.bucket.clone()),
        key: Some(upload.key.clone()),
        location: Some(format!(
            "/{}/{}",
            upload.bucket,
            percent_encoding::utf8_percent_encode(&upload.key, RESERVED_IN_PATHS)
        )),
        e_tag: digests.e_tag(),
        version_id,
        expiration,
        checksum_type: digests.checksum.as_ref().map(|checksum| checksum.kind().name().to_owned().into()),
        ..Default::default()
    };
    set_checksum!(output, digests.checksum);
    output
}

pub(crate) fn begin(
    transaction: &mut Transaction<'_>,
    input: &CreateMultipartUploadInput,
    call: &Call,
) -> Outcome<CreateMultipartUploadOutput> {
    let new = NewObject::given(&input.bucket, &input.key, call)?;
    let scheme = match (&input.checksum_algorithm, &input.checksum_type) {
        (Some(algorithm), _) => {
            Some(scheme(&call.headers, Algorithm::parse(algorithm.as_str())?, Composite)?)
        }
        (None, Some(_)) => return refuse(InvalidRequest, "a checksum type needs a checksum algorithm"),
        (None, None) => None,
    };
    let bucket = Bucket::open_for_write(transaction, &input.bucket)?;
    new.check(transaction, &bucket, call)?;
    let upload =
        Upload::new(&input.bucket, &input.key, &format!("{:032x}", u128::from_be_bytes(time_ordered_id())));
    upload.begin(transaction, new, scheme)?;
    let (abort_date, abort_rule_id) = upload.abort_time(transaction, now_millis())?;
    Ok(CreateMultipartUploadOutput {
        bucket: Some(upload.bucket),
        key: Some(upload.key),
        upload_id: Some(upload.id),
        checksum_algorithm: input.checksum_algorithm.clone(),
        checksum_type: scheme.map(|(_, kind)| kind.name().to_owned().into()),
        abort_date,
        abort_rule_id,
        ..Default::default()
    })
}

pub(crate) async fn put_part(
    gateway: &Gateway,
    input: UploadPartInput,
    call: Arc<Call>,
) -> Outcome<S3Response<UploadPartOutput>> {
    let upload = Upload::new(&input.bucket, &input.key, &input.upload_id);
    let name = upload.part_name(input.part_number)?;
    let named = upload.clone();
    let (_, scheme) = gateway.objects.view(move |view| named.open(view)).await??;
    let received = gateway.receiver.receive(&call, scheme.map(|(algorithm, _)| algorithm)).await?;
    let digests = commit_part(gateway, upload, name, received).await?;
    Ok(S3Response::with_headers(
        UploadPartOutput { e_tag: digests.e_tag(), ..Default::default() },
        digests.checksum_headers(),
    ))
}

/// The range is read for its MD5. The vault has all but its outermost chunks, so only those are stored.
pub(crate) async fn copy_part(
    gateway: &Gateway,
    input: UploadPartCopyInput,
    call: Arc<Call>,
) -> Outcome<UploadPartCopyOutput> {
    let upload = Upload::new(&input.bucket, &input.key, &input.upload_id);
    let name = upload.part_name(input.part_number)?;
    let (named, source) = (upload.clone(), input.copy_source);
    let find = move |view: &View| Outcome::Ok((named.open(view)?.1, write::source(view, &source, &call)?));
    let (scheme, source) = gateway.objects.view(find).await??;
    let bytes = source.file.bytes();
    let range = match input.copy_source_range.as_deref().map(dto::Range::parse) {
        None => 0..bytes,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) if last < bytes => first..last + 1,
        Some(_) => {
            return refuse(
                InvalidArgument,
                format!("write the range as bytes=FIRST-LAST, within the source's {bytes} bytes"),
            );
        }
    };
    let verifier = Verifier::new(&HeaderMap::new(), scheme.map(|(algorithm, _)| algorithm))?;
    let length = range.end - range.start;
    let pieces = pieces(&gateway.objects, &source.file, range);
    let received =
        gateway.receiver.take_in(Some(length), pieces, verifier, async { HeaderMap::new() }).await?;
    let digests = commit_part(gateway, upload, name, received).await?;
    let mut result = dto::CopyPartResult {
        e_tag: digests.e_tag(),
        last_modified: Some(timestamp(now_millis())),
        ..Default::default()
    };
    set_checksum!(result, digests.checksum);
    Ok(UploadPartCopyOutput {
        copy_part_result: Some(result),
        copy_source_version_id: source.version_id(),
        ..Default::default()
    })
}

async fn commit_part(
    gateway: &Gateway,
    upload: Upload,
    name: Vec<u8>,
    received: Received,
) -> Outcome<Digests> {
    let store = move |transaction: &mut Transaction<'_>| {
        upload.open(transaction)?;
        transaction.put(&name, received.data(), &received.digests.added_to(Attributes::new()))?;
        Ok(received.digests.clone())
    };
    gateway.objects.transact(store).await
}

pub(crate) fn complete(
    transaction: &mut Transaction<'_>,
    input: &CompleteMultipartUploadInput,
    call: &Call,
) -> Outcome<CompleteMultipartUploadOutput> {
    let upload = Upload::new(&input.bucket, &input.key, &input.upload_id);
    let listed =
        input.multipart_upload.as_ref().and_then(|upload| upload.parts.as_deref()).unwrap_or_default();
    let (mut new, scheme) = match upload.open(transaction) {
        Ok(open) => open,
        // A client that missed the answer asks again, with the same parts.
        Err(gone) => {
            let etag =
                joined_etag(listed.iter().map(|part| part.e_tag.as_ref().map_or("", |etag| etag.value())));
            let made =
                upload.result(transaction).filter(|made| made.file.digests().etag == etag).ok_or(gone)?;
            return Ok(completed(
                &upload,
                made.file.digests(),
                Written { version_id: made.version_id(), expiration: None },
            ));
        }
    };
    let parts = listed_parts(transaction, &upload, listed)?;
    let bytes = parts.iter().fold(0, |sum: u64, part| sum.saturating_add(part.bytes()));
    if input.mpu_object_size.is_some_and(|size| u64::try_from(size) != Ok(bytes)) {
        return refuse(InvalidRequest, "the parts do not come to x-amz-mp-object-size");
    }
    let digests = joined_digests(&parts, scheme, &call.headers)?;
    new.attributes.extend(parts::attributes(&parts));
    new.attributes = digests.added_to(new.attributes);
    let written = new.store(transaction, &Data::join(parts.iter().map(|part| &part.object))?, bytes, call)?;
    upload.end(transaction).map(|()| completed(&upload, digests, written))
}

pub(crate) fn abort(
    transaction: &mut Transaction<'_>,
    input: &AbortMultipartUploadInput,
    _: &Call,
) -> Outcome<AbortMultipartUploadOutput> {
    let upload = Upload::new(&input.bucket, &input.key, &input.upload_id);
    upload.open(transaction)?;
    upload.end(transaction).map(|()| Default::default())
}
