//! What is refused before an operation sees it: what its key has no right to, and what is not supported.
//!
//! `s3s` passes over parameters that it does not know: to it `PUT /b/k?rename` stores an empty object. So only what is
//! listed here gets by.

use hyper::header::CONTENT_ENCODING;
use s3s::S3ErrorCode::{InvalidAccessKeyId, InvalidRequest, MalformedXML, NotImplemented};
use s3s::S3Result;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};

use crate::access::Right::{self, Delete, Read, Write};
use crate::call::{Call, mentions, query};
use crate::checksum::Verifier;
use crate::fault::{Outcome, fault, refuse};

// Each list has names, prefixes that end in `*`, and `name=value` where only that value will do.
const ANY_QUERY: &str = "x-id X-Amz-Algorithm X-Amz-Credential X-Amz-Date X-Amz-Expires X-Amz-SignedHeaders \
    X-Amz-Signature X-Amz-Content-Sha256=UNSIGNED-PAYLOAD";
const LIST_QUERY: &str = "prefix delimiter encoding-type=url";
const READ_QUERY: &str = "versionId partNumber x-amz-checksum-mode response-content-type response-content-language \
    response-content-disposition response-content-encoding response-cache-control response-expires";
const ANY: &str = "x-amz-date x-amz-content-sha256 x-amz-user-agent x-amz-api-version x-amz-te \
    x-amz-expected-bucket-owner=surety";
/// Each of these gives the bucket's owner all rights, and nobody else any.
const PRIVATE: &str = "x-amz-acl=private x-amz-acl=bucket-owner-full-control x-amz-acl=bucket-owner-read \
    x-amz-grant-full-control=id=surety x-amz-grant-full-control=id=\"surety\"";
const NEW: &str = "x-amz-meta-* x-amz-storage-class=STANDARD x-amz-tagging x-amz-object-lock-mode \
    x-amz-object-lock-retain-until-date x-amz-object-lock-legal-hold";
const SUMS: &str = "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 \
    x-amz-checksum-sha256 x-amz-sdk-checksum-algorithm x-amz-checksum-algorithm";
const CHUNKED: &str = "x-amz-decoded-content-length x-amz-trailer";
const IF_WRITE: &str = "if-match if-none-match=*";
const READ: &str =
    "range if-range if-match if-none-match if-modified-since if-unmodified-since x-amz-checksum-mode";
const COPY: &str = "x-amz-copy-source x-amz-copy-source-if-*";
const DIRECTIVES: &str = "x-amz-checksum-algorithm x-amz-tagging-directive x-amz-metadata-directive";
const BYPASS: &str = "x-amz-bypass-governance-retention";
const NEW_BUCKET: &str = "x-amz-bucket-object-lock-enabled=false x-amz-bucket-object-lock-enabled=true \
    x-amz-object-ownership=BucketOwnerEnforced";

type Lists = &'static [&'static str];

/// The operations, each with the rights that it needs at least, and its own query parameters and headers.
#[rustfmt::skip]
const OPERATIONS: &[(&str, &[Right], Lists, Lists)] = &[
    ("ListBuckets", &[], &["prefix max-buckets continuation-token"], &[]),
    ("CreateBucket", &[Write], &[], &[PRIVATE, NEW_BUCKET]),
    ("HeadBucket", &[], &[], &[]),
    ("GetBucketLocation", &[], &["location"], &[]),
    ("DeleteBucket", &[Delete], &[], &[]),
    ("GetBucketVersioning", &[], &["versioning"], &[]),
    ("PutBucketVersioning", &[Write], &["versioning"], &[SUMS]),
    ("GetObjectLockConfiguration", &[], &["object-lock"], &[]),
    ("PutObjectLockConfiguration", &[Write], &["object-lock"], &[SUMS, "x-amz-bucket-object-lock-token"]),
    ("GetBucketLifecycleConfiguration", &[Read], &["lifecycle"], &[]),
    ("PutBucketLifecycleConfiguration", &[Write, Delete], &["lifecycle"], &[SUMS, "x-amz-transition-default-minimum-object-size"]),
    ("DeleteBucketLifecycle", &[Write, Delete], &["lifecycle"], &[]),
    ("GetBucketTagging", &[Read], &["tagging"], &[]),
    ("PutBucketTagging", &[Write], &["tagging"], &[SUMS]),
    ("DeleteBucketTagging", &[Write], &["tagging"], &[]),
    ("GetBucketAcl", &[Read], &["acl"], &[]),
    ("PutBucketAcl", &[Write], &["acl"], &[PRIVATE, SUMS]),
    ("ListObjects", &[Read], &[LIST_QUERY, "max-keys marker"], &[]),
    ("ListObjectsV2", &[Read], &[LIST_QUERY, "list-type max-keys start-after continuation-token fetch-owner"], &[]),
    ("ListObjectVersions", &[Read], &[LIST_QUERY, "versions max-keys key-marker version-id-marker"], &[]),
    ("GetObject", &[Read], &[READ_QUERY], &[READ]),
    ("HeadObject", &[Read], &[READ_QUERY], &[READ]),
    ("GetObjectAttributes", &[Read], &["attributes versionId"], &["x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker"]),
    ("PutObject", &[Write], &[], &[PRIVATE, NEW, SUMS, CHUNKED, IF_WRITE]),
    ("CopyObject", &[Write], &[], &[PRIVATE, NEW, COPY, IF_WRITE, DIRECTIVES]),
    ("DeleteObject", &[Delete], &["versionId"], &[BYPASS, "if-match x-amz-if-match-size x-amz-if-match-last-modified-time"]),
    ("DeleteObjects", &[Delete], &["delete"], &[BYPASS, SUMS]),
    ("GetObjectTagging", &[Read], &["tagging versionId"], &[]),
    ("PutObjectTagging", &[Write], &["tagging versionId"], &[SUMS]),
    ("DeleteObjectTagging", &[Write], &["tagging versionId"], &[]),
    ("GetObjectAcl", &[Read], &["acl versionId"], &[]),
    ("PutObjectAcl", &[Write], &["acl versionId"], &[PRIVATE, SUMS]),
    ("GetObjectRetention", &[Read], &["retention versionId"], &[]),
    ("PutObjectRetention", &[Write], &["retention versionId"], &[BYPASS, SUMS]),
    ("GetObjectLegalHold", &[Read], &["legal-hold versionId"], &[]),
    ("PutObjectLegalHold", &[Write], &["legal-hold versionId"], &[SUMS]),
    ("CreateMultipartUpload", &[Write], &["uploads"], &[PRIVATE, NEW, "x-amz-checksum-algorithm x-amz-checksum-type"]),
    ("ListMultipartUploads", &[Read], &[LIST_QUERY, "uploads max-uploads key-marker upload-id-marker"], &[]),
    ("UploadPart", &[Write], &["uploadId partNumber"], &[SUMS, CHUNKED]),
    ("UploadPartCopy", &[Write], &["uploadId partNumber"], &[COPY, "x-amz-copy-source-range"]),
    ("ListParts", &[Write], &["uploadId max-parts part-number-marker"], &[]),
    ("CompleteMultipartUpload", &[Write], &["uploadId"], &[SUMS, IF_WRITE, "x-amz-checksum-type x-amz-mp-object-size"]),
    ("AbortMultipartUpload", &[Write], &["uploadId"], &[]),
];

fn is_listed(lists: &[&str], name: &str, value: &[u8]) -> bool {
    lists.iter().flat_map(|list| list.split(' ')).any(|item| {
        match (item.split_once('='), item.strip_suffix('*')) {
            (Some((only, allowed)), _) => name == only && value.eq_ignore_ascii_case(allowed.as_bytes()),
            (None, Some(prefix)) => name.starts_with(prefix),
            (None, None) => name == item,
        }
    })
}

fn admit(operation: &str, bucket: Option<&str>, call: &Call) -> Outcome<()> {
    let Some((operation, rights, own_query, own_headers)) =
        OPERATIONS.iter().find(|(name, ..)| *name == operation)
    else {
        return refuse(NotImplemented, format!("{operation} is not supported"));
    };
    let unsupported = |kind: &str, name: &str| {
        refuse(
            NotImplemented,
            format!("{operation} is not supported with that {kind} {}; leave it out", name.escape_debug()),
        )
    };
    for (name, value) in query(&call.uri) {
        if ![&[ANY_QUERY], *own_query].iter().any(|lists| is_listed(lists, &name, value.as_bytes())) {
            return unsupported("parameter", &name);
        }
    }
    for (name, value) in call.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())) {
        let matters = !value.is_empty() && is_listed(&["x-amz-* if-* range content-range"], name, value);
        if matters && ![&[ANY], *own_headers].iter().any(|lists| is_listed(lists, name, value)) {
            return unsupported("header", name);
        }
    }
    call.operation.get_or_init(|| operation);
    bucket.map_or(Ok(()), |bucket| call.key.require(bucket, rights))?;
    require_sound_body(operation, call)
}

fn require_sound_body(operation: &str, call: &Call) -> Outcome<()> {
    let is_framed = call.header("x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"));
    match (operation, call.xml()) {
        ("PutObject" | "UploadPart", _)
            if mentions(&call.headers, CONTENT_ENCODING, "aws-chunked") && !is_framed =>
        {
            refuse(InvalidRequest, "a body in aws-chunked needs an x-amz-content-sha256 of STREAMING-…")
        }
        (_, []) => Ok(()),
        // `s3s` drops CDATA and comments, which would make one key another.
        (_, xml) if xml.windows(2).any(|pair| pair == b"<!") => {
            refuse(MalformedXML, "CDATA and comments are not supported; escape the text instead")
        }
        // The checksum headers of this request are about the whole object, and not about its XML.
        ("CompleteMultipartUpload", xml) => Verifier::of_md5(&call.headers)?.check(xml),
        (_, xml) => Verifier::new(&call.headers, None)?.check(xml),
    }
}

/// Runs once `s3s` knows the operation, and before it parses the request.
pub(crate) struct Guard;

#[async_trait::async_trait]
impl S3Access for Guard {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        let call = Call::of(context.extensions_mut())?;
        Ok(admit(context.s3_op().name(), context.s3_path().get_bucket_name(), &call)?)
    }
}

/// `s3s` asks the guard only if it has this too. It is never shown a signature.
#[async_trait::async_trait]
impl S3Auth for Guard {
    async fn get_secret_key(&self, _: &str) -> S3Result<SecretKey> {
        Err(fault(InvalidAccessKeyId, "that is none of the gateway's access keys").into())
    }
}
