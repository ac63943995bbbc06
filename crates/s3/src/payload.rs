//! Checking a body against its signature as it goes by, and taking it out of `aws-chunked`:
//!
//! ```text
//! LENGTH;chunk-signature=…\r\n  DATA\r\n  …  0;chunk-signature=…\r\n  name:value\r\n  x-amz-trailer-signature:…\r\n  \r\n
//! ```
//!
//! Bytes are passed on before their chunk's signature is checked. Nothing may be done with a body until it has ended well.

use bytes::Bytes;
use data_encoding::HEXLOWER;
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};
use s3s::S3ErrorCode::{EntityTooLarge, IncompleteBody, SignatureDoesNotMatch};

use crate::fault::{Fault, Outcome, fault, refuse};
use crate::signature::{BodySignature, Signer, hash_mismatch, sha256_hex};

/// Of the line before a chunk, and of all trailers.
const TEXT_BYTES_MAX: usize = 4096;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

pub(crate) fn malformed() -> Fault {
    fault(IncompleteBody, "the body is cut short or malformed; nothing was stored")
}

pub(crate) enum Payload {
    Plain,
    Hashed(Box<Context>, Vec<u8>),
    Chunked(Box<Chunks>),
}

impl Payload {
    /// `length` is that of the decoded body, if the request gives it.
    pub(crate) fn new(body_signature: BodySignature, length: Option<u64>) -> Self {
        match body_signature {
            BodySignature::Nothing => Self::Plain,
            BodySignature::Hash(hash) => Self::Hashed(Context::new(&SHA256).into(), hash),
            BodySignature::Chunks(signer) => Self::Chunked(Box::new(Chunks {
                signer,
                chunk_bytes_max: length.unwrap_or(u64::MAX),
                stage: Stage::Length,
                text: Vec::new(),
                signature: String::new(),
                hash: Context::new(&SHA256),
            })),
        }
    }

    /// Takes some of `input`, and returns what that has of the body.
    pub(crate) fn decode(&mut self, input: &mut Bytes) -> Outcome<Bytes> {
        match self {
            Self::Plain => {}
            Self::Hashed(hash, _) => hash.update(input),
            Self::Chunked(chunks) => return chunks.decode(input),
        }
        Ok(std::mem::take(input))
    }

    /// After the last byte. Returns the trailers.
    pub(crate) fn finish(self) -> Outcome<HeaderMap> {
        match self {
            Self::Hashed(hash, stated) if Context::clone(&hash).finish().as_ref() != stated => {
                hash_mismatch()
            }
            Self::Chunked(chunks) => chunks.finish(),
            _ => Ok(HeaderMap::new()),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Length,
    /// With the bytes that are left.
    Data(u64),
    /// The line break after the data.
    Break,
    Trailers,
}

pub(crate) struct Chunks {
    signer: Option<Box<Signer>>,
    chunk_bytes_max: u64,
    stage: Stage,
    /// The line so far, or the trailers.
    text: Vec<u8>,
    /// Both are of the present chunk.
    signature: String,
    hash: Context,
}

impl Chunks {
    fn decode(&mut self, input: &mut Bytes) -> Outcome<Bytes> {
        if let Stage::Data(left) = self.stage {
            let data = input.split_to(left.min(input.len() as u64) as usize);
            if self.signer.is_some() {
                self.hash.update(&data);
            }
            self.stage = Stage::Data(left - data.len() as u64);
            if self.stage == Stage::Data(0) {
                self.end_chunk(Stage::Break)?;
            }
            return Ok(data);
        }
        let end = input.iter().position(|byte| *byte == b'\n').map_or(input.len(), |at| at + 1);
        if self.text.len() + end > TEXT_BYTES_MAX {
            return Err(malformed());
        }
        self.text.extend_from_slice(&input.split_to(end));
        if self.stage != Stage::Trailers && self.text.ends_with(b"\n") {
            let line = std::mem::take(&mut self.text);
            match (self.stage, str::from_utf8(&line).ok().and_then(|line| line.strip_suffix("\r\n"))) {
                (Stage::Break, Some("")) => self.stage = Stage::Length,
                (Stage::Length, Some(line)) => self.begin_chunk(line)?,
                _ => return Err(malformed()),
            }
        }
        Ok(Bytes::new())
    }

    fn begin_chunk(&mut self, line: &str) -> Outcome<()> {
        let (length, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
        signature.clone_into(&mut self.signature);
        match u64::from_str_radix(length, 16).map_err(|_| malformed())? {
            0 => self.end_chunk(Stage::Trailers),
            length if length > self.chunk_bytes_max => refuse(
                EntityTooLarge,
                "one chunk is longer than x-amz-decoded-content-length; nothing was stored",
            ),
            length => {
                self.stage = Stage::Data(length);
                Ok(())
            }
        }
    }

    fn end_chunk(&mut self, next: Stage) -> Outcome<()> {
        if let Some(signer) = &mut self.signer {
            let hash = std::mem::replace(&mut self.hash, Context::new(&SHA256)).finish();
            let hashes = format!("{}\n{}", sha256_hex(b""), HEXLOWER.encode(hash.as_ref()));
            if !signer.accepts("-PAYLOAD", &hashes, &self.signature) {
                return refuse(
                    SignatureDoesNotMatch,
                    "a chunk of the body does not match its signature; nothing was stored",
                );
            }
        }
        self.stage = next;
        Ok(())
    }

    fn finish(self) -> Outcome<HeaderMap> {
        let text = str::from_utf8(&self.text)
            .ok()
            .filter(|_| self.stage == Stage::Trailers)
            .ok_or_else(malformed)?;
        let mut trailers = HeaderMap::new();
        let mut signed = String::new();
        let mut signature = "";
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            let (name, value) = (HeaderName::try_from(name).map_err(|_| malformed())?, value.trim());
            if name == TRAILER_SIGNATURE {
                signature = value;
            } else {
                signed += &format!("{name}:{value}\n");
                trailers.insert(name, HeaderValue::try_from(value).map_err(|_| malformed())?);
            }
        }
        let is_signed =
            |mut signer: Box<Signer>| signer.accepts("-TRAILER", &sha256_hex(signed.as_bytes()), signature);
        if !trailers.is_empty() && !self.signer.is_none_or(is_signed) {
            return refuse(
                SignatureDoesNotMatch,
                "the body's trailer does not match its signature; nothing was stored",
            );
        }
        Ok(trailers)
    }
}

/// All of a body, which comes in pieces of `piece_bytes`.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn decode_all(
    body_signature: BodySignature,
    body: &[u8],
    piece_bytes: usize,
) -> Outcome<(Vec<u8>, HeaderMap)> {
    let (mut payload, mut decoded) = (Payload::new(body_signature, None), Vec::new());
    for mut piece in body.chunks(piece_bytes).map(Bytes::copy_from_slice) {
        while !piece.is_empty() {
            decoded.extend(payload.decode(&mut piece)?);
        }
    }
    Ok((decoded, payload.finish()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_decode_alike_however_they_arrive_and_not_at_all_if_they_are_cut_short() {
        let chunks = "3\r\na\r\n\r\nA\r\n0123456789\r\n0\r\n";
        let body = format!("{chunks}X-Sum: 7\r\n\r\n");
        for piece_bytes in 1..=body.len() {
            let (decoded, trailers) =
                decode_all(BodySignature::Chunks(None), body.as_bytes(), piece_bytes).unwrap();
            assert_eq!((&decoded[..], trailers["x-sum"].as_bytes()), (&b"a\r\n0123456789"[..], &b"7"[..]));
        }
        for end in 0..chunks.len() {
            assert!(decode_all(BodySignature::Chunks(None), &body.as_bytes()[..end], 4).is_err(), "{end}");
        }
    }
}
