//! The gateway's parsers, as functions of bytes.

use hyper::{HeaderMap, Method};
use s3s::dto::BucketLifecycleConfiguration;

use crate::rules::{Rules, Subject};
use crate::signature::{BodySignature, verify};
use crate::tags::Tags;
use crate::{AccessKey, AccessKeys, bucket, lock, parts, payload, xml};

/// A body in `aws-chunked`. It must not matter in which pieces that comes.
pub fn chunks(bytes: &[u8]) -> Option<()> {
    let [whole, bytewise] = [usize::MAX, 1]
        .map(|piece_bytes| payload::decode_all(BodySignature::Chunks(None), bytes, piece_bytes).ok());
    assert_eq!(whole, bytewise);
    whole.map(drop)
}

/// A URL, and then a header on each line. It is taken if only its signature is wrong.
pub fn signature(bytes: &[u8]) -> Option<()> {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    let uri = lines.next()?.try_into().ok()?;
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((name.try_into().ok()?, value[1..].try_into().ok()?))
    };
    let headers: HeaderMap = lines.take(512).map(header).collect::<Option<_>>()?;
    let keys = AccessKeys::default();
    keys.replace(vec![AccessKey {
        id: "key".into(),
        secret: "secret".into(),
        buckets: None,
        rights: Vec::new(),
    }]);
    let fault = verify(&Method::GET, &uri, &headers, &keys, 0).err().expect("no signature is guessed");
    (*fault.0.code() == s3s::S3ErrorCode::SignatureDoesNotMatch).then_some(())
}

/// The XML of a lifecycle.
pub fn lifecycle(bytes: &[u8]) -> Option<()> {
    let given: BucketLifecycleConfiguration = xml::parse(bytes)?;
    let rules = Rules::of(&given.rules).ok()?;
    let subject = Subject { key: "a", bytes: Some(9), tags: &Tags::default() };
    crate::lifecycle::expiration(&rules, &subject, u64::MAX);
    Rules::of(&xml::parse::<BucketLifecycleConfiguration>(&xml::write(&given))?.rules).ok().map(drop)
}

/// One of the attributes that the gateway keeps as text.
pub fn attribute(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    bucket::parse_eras(text)
        .map(drop)
        .or(parts::parse_sizes(text).map(drop))
        .or(lock::parse_default(text).map(drop))
}
