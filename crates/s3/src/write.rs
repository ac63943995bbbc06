//! Putting, copying and deleting objects. Each is one transaction, and is answered once that is committed.

use std::time::SystemTime;

use s3s::S3ErrorCode::{InvalidRequest, MalformedXML, NotImplemented};
use s3s::dto::{
    self, CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopySource, DeleteObjectInput,
    DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput, DeletedObject, ObjectIdentifier,
    PutObjectInput, PutObjectOutput,
};
use s3s::{S3Request, S3Response};
use surety_client::{Data, Transaction, View};

use crate::checksum::{Algorithm, Verifier, set_checksum};
use crate::conditions::{COPY_SOURCE, check_read, check_write};
use crate::fault::{Fault, Outcome, refuse};
use crate::intake::Intake;
use crate::receive::{BUFFERED_BYTES_MAX, length};
use crate::stored::{File, description, name};
use crate::{Gateway, buckets};

const DELETED_KEYS_MAX: usize = 1000;

/// The file that a copy reads, if the request's conditions on it hold.
pub(crate) fn source(view: &View, source: &CopySource, headers: &hyper::HeaderMap) -> Outcome<File> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return refuse(NotImplemented, "access points are not supported; copy from BUCKET/KEY");
    };
    let file = File::find(view, bucket, key, version_id.as_deref())?;
    check_read(headers, COPY_SOURCE, &file).map(|()| file)
}

/// Returns the delete marker's version id, if there was an object.
fn remove(transaction: &mut Transaction<'_>, bucket: &str, name: &[u8]) -> Outcome<Option<String>> {
    if transaction.get(name)?.and_then(File::of).is_none() {
        return Ok(None);
    }
    let commit = transaction.remove(name)?;
    buckets::hold(transaction, bucket).map(|()| commit.map(|commit| commit.to_string()))
}

fn remove_listed(
    transaction: &mut Transaction<'_>,
    bucket: &str,
    listed: &ObjectIdentifier,
) -> Outcome<Option<String>> {
    match listed {
        ObjectIdentifier { key, version_id: None, e_tag: None, last_modified_time: None, size: None } => {
            remove(transaction, bucket, &name(bucket, key)?)
        }
        _ => refuse(NotImplemented, "only a key can be given; old versions go when they are pruned"),
    }
}

impl Gateway {
    pub(crate) async fn put(
        &self,
        mut request: S3Request<PutObjectInput>,
    ) -> Outcome<S3Response<PutObjectOutput>> {
        let bucket = request.input.bucket.clone();
        let headers = request.headers.clone();
        let body = request.input.body.take();
        let name = name(&bucket, &request.input.key)?;
        let attributes = description(&headers)?;
        if length(&headers)? > BUFFERED_BYTES_MAX {
            // That spares the client a long upload that would be refused at its end.
            let bucket = bucket.clone();
            let name = name.clone();
            let headers = headers.clone();
            self.objects
                .view(move |view| {
                    buckets::require(view, &bucket).and_then(|()| check_write(&headers, view, &name))
                })
                .await??;
        }
        let received = self.receiver.receive(&request, body, None).await?;
        let attributes = received.digests.added_to(attributes);
        self.objects
            .transact(move |transaction| {
                buckets::hold(transaction, &bucket)?;
                check_write(&headers, transaction, &name)?;
                let version_id = Some(transaction.put(&name, received.data(), &attributes)?.to_string());
                let output =
                    PutObjectOutput { e_tag: received.digests.e_tag(), version_id, ..Default::default() };
                Ok(S3Response::with_headers(output, received.digests.checksum_headers()))
            })
            .await
    }

    /// The copy has its source's chunks, and so its ETag and checksum.
    pub(crate) async fn copy(&self, request: S3Request<CopyObjectInput>) -> Outcome<CopyObjectOutput> {
        let S3Request { input, headers, .. } = request;
        let replaces = input
            .metadata_directive
            .as_ref()
            .is_some_and(|directive| directive.as_str().eq_ignore_ascii_case("REPLACE"));
        let name = name(&input.bucket, &input.key)?;
        let replacement = replaces.then(|| description(&headers)).transpose()?;
        let wanted = input
            .checksum_algorithm
            .as_ref()
            .map(|algorithm| Algorithm::parse(algorithm.as_str()))
            .transpose()?;
        self.objects
            .transact(move |transaction| {
                buckets::hold(transaction, &input.bucket)?;
                let file = source(transaction, &input.copy_source, &headers)?;
                let digests = file.digests();
                let is_newest = matches!(input.copy_source, CopySource::Bucket { version_id: None, .. });
                if file.object.name == name && is_newest && !replaces {
                    return refuse(InvalidRequest, "a copy onto itself must replace the metadata");
                }
                if wanted.is_some() && wanted != digests.checksum.as_ref().map(|checksum| checksum.0) {
                    return refuse(
                        NotImplemented,
                        "a copy keeps its source's checksum, and cannot get another",
                    );
                }
                check_write(&headers, transaction, &name)?;
                let attributes =
                    digests.added_to(replacement.clone().map_or_else(|| description(&file.headers()), Ok)?);
                let version_id =
                    Some(transaction.put(&name, &Data::join([&file.object])?, &attributes)?.to_string());
                let mut result = CopyObjectResult {
                    e_tag: digests.e_tag(),
                    last_modified: Some(SystemTime::now().into()),
                    ..Default::default()
                };
                set_checksum!(result, digests.checksum);
                Ok(CopyObjectOutput {
                    copy_object_result: Some(result),
                    copy_source_version_id: file.version_id(),
                    version_id,
                    ..Default::default()
                })
            })
            .await
    }

    pub(crate) async fn delete(&self, request: S3Request<DeleteObjectInput>) -> Outcome<DeleteObjectOutput> {
        let S3Request { input, headers, .. } = request;
        let name = name(&input.bucket, &input.key)?;
        self.objects
            .transact(move |transaction| {
                buckets::require(transaction, &input.bucket)?;
                check_write(&headers, transaction, &name)?;
                let version_id = remove(transaction, &input.bucket, &name)?;
                Ok(DeleteObjectOutput {
                    delete_marker: version_id.as_ref().map(|_| true),
                    version_id,
                    ..Default::default()
                })
            })
            .await
    }

    pub(crate) async fn delete_many(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> Outcome<DeleteObjectsOutput> {
        Verifier::new(&request.headers, None)?.check(&Intake::of(&request.extensions)?.take_xml()?)?;
        let DeleteObjectsInput { bucket, delete, .. } = request.input;
        if !(1..=DELETED_KEYS_MAX).contains(&delete.objects.len()) {
            return refuse(MalformedXML, "name from 1 to 1,000 keys");
        }
        self.objects
            .transact(move |transaction| {
                buckets::require(transaction, &bucket)?;
                let mut deleted = Vec::new();
                let mut errors = Vec::new();
                for listed in &delete.objects {
                    let key = Some(listed.key.clone());
                    let version_id = listed.version_id.clone();
                    match remove_listed(transaction, &bucket, listed) {
                        Ok(_) if delete.quiet == Some(true) => {}
                        Ok(marker) => deleted.push(DeletedObject {
                            key,
                            version_id,
                            delete_marker: marker.as_ref().map(|_| true),
                            delete_marker_version_id: marker,
                        }),
                        Err(Fault(error)) => errors.push(dto::Error {
                            key,
                            version_id,
                            code: Some(error.code().as_str().to_owned()),
                            message: error.message().map(str::to_owned),
                        }),
                    }
                }
                Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
            })
            .await
    }
}
