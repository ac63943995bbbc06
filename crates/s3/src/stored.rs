//! How an object lies in the vault: its name, and its attributes.

use data_encoding::{BASE64, HEXLOWER};
use hyper::HeaderMap;
use hyper::header::{CONTENT_ENCODING, HeaderName, HeaderValue};
use s3s::S3ErrorCode::{InvalidArgument, KeyTooLongError, MetadataTooLarge};
use s3s::dto::{ETag, Timestamp};
use surety_client::{Attributes, ItemKind, Object, Root};

use crate::checksum::{Algorithm, Checksum};
use crate::fault::{Outcome, refuse};
use crate::time::timestamp;

pub(crate) const KEY_BYTES_MAX: usize = 1024;
const METADATA_BYTES_MAX: usize = 2048;
/// One encoded word of RFC 2047 has at most 75 characters, 60 of them in base64.
const WORD_BYTES_MAX: usize = 45;

/// Before `etag`, or the name of a checksum's header.
const DIGEST: &str = "digest.s3.";
/// Before the name of a header that is given back as it came.
const HEADER: &str = "s3.header.";
const KEPT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

pub(crate) fn name(bucket: &str, key: &str) -> Outcome<Vec<u8>> {
    match key.len() {
        length if length > KEY_BYTES_MAX => refuse(KeyTooLongError, "a key has at most 1,024 bytes"),
        length if length == 0 || key.contains('\0') => {
            refuse(InvalidArgument, "a key cannot be empty, or have a zero byte")
        }
        _ => Ok(format!("{bucket}/{key}").into_bytes()),
    }
}

/// The attributes that keep a request's content type, metadata and the like.
pub(crate) fn description(headers: &HeaderMap) -> Outcome<Attributes> {
    let mut attributes = Attributes::new();
    let mut metadata_bytes = 0;
    for name in headers.keys() {
        let own = name.as_str().strip_prefix("x-amz-meta-");
        let mut value = Vec::from_iter(headers.get_all(name).iter().map(HeaderValue::as_bytes)).join(&b',');
        metadata_bytes += own.map_or(0, |own| own.len() + value.len());
        if name == CONTENT_ENCODING {
            // `aws-chunked` describes how the request was sent, so it is not stored with the object.
            let others =
                value.split(|byte| *byte == b',').filter(|coding| coding.trim_ascii() != b"aws-chunked");
            value = Vec::from_iter(others).join(&b',').trim_ascii().to_vec();
        }
        if own.is_some() || (KEPT_HEADERS.contains(&name.as_str()) && !value.is_empty()) {
            attributes.insert(format!("{HEADER}{name}"), value);
        }
    }
    if metadata_bytes > METADATA_BYTES_MAX {
        refuse(MetadataTooLarge, "an object has at most 2 KiB of metadata")
    } else {
        Ok(attributes)
    }
}

pub(crate) fn text<'a>(object: &'a Object, attribute: &str) -> Option<&'a str> {
    std::str::from_utf8(object.attributes.get(attribute)?).ok()
}

/// In whole seconds, as HTTP dates have it.
pub(crate) fn modified_millis(object: &Object) -> u64 {
    u64::try_from(object.modified.0).unwrap_or(0).saturating_mul(1000)
}

pub(crate) fn modified(object: &Object) -> Timestamp {
    timestamp(modified_millis(object))
}

/// Metadata that is not ASCII goes back in the encoded words of RFC 2047, as from Amazon. Many clients take other bytes for Latin-1.
pub(crate) fn mail_safe(value: &HeaderValue) -> Option<HeaderValue> {
    let mut rest = str::from_utf8(value.as_bytes()).ok().filter(|text| !text.is_ascii())?;
    let mut words = Vec::new();
    while !rest.is_empty() {
        let word;
        (word, rest) = rest.split_at(rest.floor_char_boundary(WORD_BYTES_MAX));
        words.push(format!("=?UTF-8?B?{}?=", BASE64.encode(word.as_bytes())));
    }
    words.join(" ").parse().ok()
}

#[derive(Clone)]
pub(crate) struct Digests {
    pub etag: String,
    pub checksum: Option<Checksum>,
}

impl Digests {
    pub(crate) fn added_to(&self, mut attributes: Attributes) -> Attributes {
        let checksum = self.checksum.iter().map(|Checksum(algorithm, value)| (algorithm.header(), value));
        attributes.extend(
            checksum
                .chain([("etag", &self.etag)])
                .map(|(name, value)| (format!("{DIGEST}{name}"), value.clone().into())),
        );
        attributes
    }

    pub(crate) fn e_tag(&self) -> Option<ETag> {
        Some(ETag::Strong(self.etag.clone()))
    }

    pub(crate) fn checksum_headers(&self) -> HeaderMap {
        let headers = self.checksum.iter().flat_map(|checksum| {
            [(checksum.0.header(), checksum.1.as_str()), ("x-amz-checksum-type", checksum.kind().name())]
        });
        headers
            .filter_map(|(name, value)| Some((HeaderName::from_static(name), value.parse().ok()?)))
            .collect()
    }
}

/// A version of a name that is a file. Folders and links are not objects.
#[derive(Clone)]
pub(crate) struct File {
    pub object: Object,
    root: Root,
}

impl File {
    pub(crate) fn of(object: Object) -> Option<Self> {
        if let Some(ItemKind::File(root)) = object.kind { Some(Self { object, root }) } else { None }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.root.bytes()
    }

    /// As S3's types have it.
    pub(crate) fn size(&self) -> Option<i64> {
        self.bytes().try_into().ok()
    }

    pub(crate) fn digests(&self) -> Digests {
        let digest = |name: &str| text(&self.object, &format!("{DIGEST}{name}")).map(str::to_owned);
        // A file that came another way has no MD5. An ETag of a multipart upload's form tells clients so.
        let etag = digest("etag").unwrap_or_else(|| HEXLOWER.encode(&self.root.hash()[..16]) + "-1");
        Digests {
            etag,
            checksum: Algorithm::ALL
                .into_iter()
                .find_map(|algorithm| Some(Checksum(algorithm, digest(algorithm.header())?))),
        }
    }

    /// Any device can write attributes, so only the headers that [`description`] keeps are believed.
    pub(crate) fn headers(&self) -> HeaderMap {
        let header = |(key, value): (&String, &Vec<u8>)| {
            let name = key
                .strip_prefix(HEADER)
                .filter(|name| KEPT_HEADERS.contains(name) || name.starts_with("x-amz-meta-"))?;
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        self.object.attributes.iter().filter_map(header).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_becomes_a_name_unless_it_is_empty_too_long_or_has_a_zero() {
        assert_eq!(name("bucket", "a//../b").ok(), Some(b"bucket/a//../b".to_vec()));
        assert!(name("bucket", &"k".repeat(KEY_BYTES_MAX)).is_ok());
        for (key, code) in [
            ("", InvalidArgument),
            ("a\0", InvalidArgument),
            (&"k".repeat(KEY_BYTES_MAX + 1), KeyTooLongError),
        ] {
            assert_eq!(name("bucket", key).err().map(|fault| fault.0.code().clone()), Some(code));
        }
    }

    #[test]
    fn only_descriptive_headers_are_kept_with_an_object() {
        let given = [
            ("content-type", "text/plain"),
            ("x-amz-meta-colour", "red"),
            ("authorization", "secret"),
            ("expires", ""),
        ];
        let headers =
            given.into_iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let kept = description(&headers).ok().map(|attributes| Vec::from_iter(attributes.into_keys()));
        assert_eq!(kept.unwrap(), ["s3.header.content-type", "s3.header.x-amz-meta-colour"]);
    }
}
