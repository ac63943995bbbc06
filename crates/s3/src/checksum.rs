//! S3's digests: MD5, and the checksums that a client can choose from.

use crc_fast::CrcAlgorithm;
use data_encoding::BASE64;
use hyper::HeaderMap;
use ring::digest;
use s3s::S3ErrorCode::{BadDigest, InvalidDigest, InvalidRequest, NotImplemented};
use s3s::crypto::{Checksum as _, Md5};

use crate::call::header;
use crate::fault::{Outcome, fault, refuse};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// The field of an `s3s` type that is for an algorithm's checksum.
macro_rules! field {
    ($of:expr, $algorithm:expr) => {
        match $algorithm {
            $crate::checksum::Algorithm::Crc32 => &mut $of.checksum_crc32,
            $crate::checksum::Algorithm::Crc32c => &mut $of.checksum_crc32c,
            $crate::checksum::Algorithm::Crc64Nvme => &mut $of.checksum_crc64nvme,
            $crate::checksum::Algorithm::Sha1 => &mut $of.checksum_sha1,
            $crate::checksum::Algorithm::Sha256 => &mut $of.checksum_sha256,
        }
    };
}
pub(crate) use field;

/// Puts a checksum, if there is one, in its field of an `s3s` type.
macro_rules! set_checksum {
    ($of:expr, $checksum:expr) => {
        if let Some($crate::checksum::Checksum(algorithm, value)) = $checksum {
            *$crate::checksum::field!($of, algorithm) = Some(value);
        }
    };
}
pub(crate) use set_checksum;

impl Algorithm {
    pub(crate) const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub(crate) fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    pub(crate) fn name(self) -> String {
        self.header().trim_start_matches("x-amz-checksum-").to_ascii_uppercase()
    }

    /// From its name, or its header's.
    pub(crate) fn parse(text: &str) -> Outcome<Self> {
        let is_meant = |algorithm: &Self| {
            [&algorithm.name(), algorithm.header()].iter().any(|name| name.eq_ignore_ascii_case(text.trim()))
        };
        Self::ALL.into_iter().find(is_meant).ok_or_else(|| {
            fault(
                NotImplemented,
                "that checksum is not supported; use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256",
            )
        })
    }

    /// If it is a CRC: which, and its length in bytes.
    pub(crate) fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    /// The checksum of parts' checksums.
    pub(crate) fn composite(self, parts: &[(Vec<u8>, u64)]) -> Checksum {
        let mut hasher = Hasher::new(self);
        parts.iter().for_each(|(sum, _)| hasher.update(sum));
        Checksum(self, format!("{}-{}", hasher.finish(), parts.len()))
    }

    /// The CRC of parts end to end, from the CRC and the length of each.
    pub(crate) fn combined(self, parts: &[(Vec<u8>, u64)]) -> Option<Checksum> {
        let (crc, length) = self.crc()?;
        let number = |sum: &[u8]| sum.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        let all = parts
            .iter()
            .fold(0, |all, (sum, bytes)| crc_fast::checksum_combine(crc, all, number(sum), *bytes));
        Some(Checksum(self, crc_text(all, length)))
    }
}

fn crc_text(crc: u64, length: usize) -> String {
    BASE64.encode(&crc.to_be_bytes()[8 - length..])
}

/// In base64. A composite one ends in `-` and its number of parts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Checksum(pub Algorithm, pub String);

impl Checksum {
    pub(crate) fn kind(&self) -> ChecksumKind {
        if self.1.contains('-') { ChecksumKind::Composite } else { ChecksumKind::FullObject }
    }

    /// The one that `headers` have, if any.
    pub(crate) fn given(headers: &HeaderMap) -> Outcome<Option<Self>> {
        let mut given = Algorithm::ALL
            .into_iter()
            .filter_map(|algorithm| Some(Self(algorithm, header(headers, algorithm.header())?.to_owned())));
        match (given.next(), given.next()) {
            (one, None) => Ok(one),
            _ => refuse(InvalidRequest, "the request has several checksums; send one"),
        }
    }
}

/// What a checksum is computed from. S3 calls this its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChecksumKind {
    /// The checksums of the object's parts.
    Composite,
    /// The object's bytes.
    FullObject,
}

impl ChecksumKind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Composite => "COMPOSITE",
            Self::FullObject => "FULL_OBJECT",
        }
    }
}

enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(Box<digest::Context>),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        let sha =
            if algorithm == Algorithm::Sha1 { &digest::SHA1_FOR_LEGACY_USE_ONLY } else { &digest::SHA256 };
        match algorithm.crc() {
            Some((crc, length)) => Self::Crc(crc_fast::Digest::new(crc).into(), length),
            None => Self::Sha(digest::Context::new(sha).into()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc.update(bytes),
            Self::Sha(sha) => sha.update(bytes),
        }
    }

    fn finish(self) -> String {
        match self {
            Self::Crc(crc, length) => crc_text(crc.finalize(), length),
            Self::Sha(sha) => BASE64.encode(sha.finish().as_ref()),
        }
    }
}

/// Works out a body's digests, and holds them against those that its request gives.
#[derive(Default)]
pub(crate) struct Verifier {
    md5: Md5,
    given_md5: Option<Vec<u8>>,
    hasher: Option<(Algorithm, Hasher)>,
    given: Option<Checksum>,
    awaits_trailer: bool,
}

impl Verifier {
    /// For Content-MD5 alone.
    pub(crate) fn of_md5(headers: &HeaderMap) -> Outcome<Self> {
        let decode = |text: &str| BASE64.decode(text.as_bytes()).ok().filter(|md5| md5.len() == 16);
        let given_md5 = header(headers, "content-md5").map(|text| {
            decode(text).ok_or_else(|| fault(InvalidDigest, "Content-MD5 is not 16 bytes in base64"))
        });
        Ok(Self { given_md5: given_md5.transpose()?, ..Self::default() })
    }

    /// `wanted` is worked out even if the request has no checksum.
    pub(crate) fn new(headers: &HeaderMap, wanted: Option<Algorithm>) -> Outcome<Self> {
        let given = Checksum::given(headers)?;
        let named = ["x-amz-trailer", "x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"];
        let mut algorithms = named
            .into_iter()
            .filter_map(|name| header(headers, name))
            .map(Algorithm::parse)
            .collect::<Outcome<Vec<_>>>()?;
        algorithms.extend(given.iter().map(|checksum| checksum.0).chain(wanted));
        algorithms.dedup();
        if algorithms.len() > 1 {
            return refuse(
                InvalidRequest,
                "the request, or its upload, names two checksum algorithms; use one",
            );
        }
        let hasher = algorithms.pop().map(|algorithm| (algorithm, Hasher::new(algorithm)));
        Ok(Self {
            hasher,
            given,
            awaits_trailer: headers.contains_key("x-amz-trailer"),
            ..Self::of_md5(headers)?
        })
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.hasher.iter_mut().for_each(|(_, hasher)| hasher.update(bytes));
    }

    /// The MD5 and the checksum, if they are what was given.
    pub(crate) fn finish(self, trailers: &HeaderMap) -> Outcome<([u8; 16], Option<Checksum>)> {
        let md5 = self.md5.finalize();
        let trailing = Checksum::given(trailers)?;
        let checksum = self.hasher.map(|(algorithm, hasher)| Checksum(algorithm, hasher.finish()));
        if self.awaits_trailer != trailing.is_some() {
            return refuse(
                InvalidRequest,
                "the body's trailer is not the one that x-amz-trailer names; nothing was stored",
            );
        }
        if self.given_md5.is_some_and(|given| given != md5) {
            return refuse(BadDigest, "the body does not match its Content-MD5; nothing was stored");
        }
        match self.given.iter().chain(&trailing).find(|given| checksum.as_ref() != Some(given)) {
            Some(given) => refuse(
                BadDigest,
                format!("the body does not match its {}; nothing was stored", given.0.name()),
            ),
            None => Ok((md5, checksum)),
        }
    }

    /// For a body that is at hand.
    pub(crate) fn check(mut self, body: &[u8]) -> Outcome<()> {
        self.update(body);
        self.finish(&HeaderMap::new()).map(drop)
    }
}
