//! The way of a request to `s3s`, and of the response back.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, EXPECT, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use s3s::S3ErrorCode::{InternalError, InvalidURI};
use s3s::service::S3Service;
use s3s::{HttpResponse, StdError};

use crate::access::{AccessKeys, Right};
use crate::call::{Call, CallBody, header, query};
use crate::fault::{Outcome, fault};
use crate::intake::Intake;
use crate::memory::Memory;
use crate::payload::Payload;
use crate::signature::verify;
use crate::time::now_millis;

/// The headers that `s3s` gets to parse. The operations read all others themselves.
const PARSED_HEADERS: [&str; 8] = [
    "x-amz-copy-source",
    "x-amz-copy-source-range",
    "x-amz-checksum-algorithm",
    "x-amz-checksum-type",
    "x-amz-mp-object-size",
    "x-amz-object-attributes",
    "x-amz-max-parts",
    "x-amz-part-number-marker",
];
/// With one of these, a PUT to a key has XML.
const XML_PARAMETERS: [&str; 4] = ["tagging", "acl", "retention", "legal-hold"];

#[derive(Clone)]
pub(crate) struct Entrance {
    pub service: S3Service,
    pub keys: AccessKeys,
    pub memory: Memory,
    /// In lower case.
    pub domains: Arc<[String]>,
}

/// The bucket that a request names by its host.
fn bucket_in<'a>(host: &'a str, domains: &[String]) -> Option<&'a str> {
    let host = host.rsplit_once(':').map_or(host, |(name, _)| name);
    let rests = domains.iter().filter_map(|domain| host.strip_suffix(domain));
    rests
        .filter(|rest| rest.is_empty() || rest.ends_with('.'))
        .min_by_key(|rest| rest.len())?
        .strip_suffix('.')
}

impl Entrance {
    pub(crate) async fn answer(&self, request: Request<Incoming>) -> Result<HttpResponse, StdError> {
        let (head, body) = request.into_parts();
        let intake = Intake::new(body);
        let waits = head.headers.contains_key(EXPECT);
        let (operation, mut response) = match self.pass_on(head, &intake).await {
            Ok(answered) => answered,
            Err(fault) => (None, fault.0.to_http_response()?),
        };
        let operation = operation.unwrap_or("refused");
        let id = format!("{:016X}", surety_env::fresh_u64());
        finish(&mut response, operation, &id)?;
        if response.status() == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::warn!(request = id, operation, "answered with InternalError");
        }
        let status = response.status().as_str().to_owned();
        metrics::counter!("surety_s3_requests_total", "operation" => operation, "status" => status)
            .increment(1);
        // hyper closes a connection whose request was not read to its end. Without this header, the client
        // would send its next request into it.
        if !intake.drain(waits).await {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }

    async fn pass_on(&self, head: Parts, intake: &Intake) -> Outcome<(Option<&'static str>, HttpResponse)> {
        let Parts { method, uri, headers, .. } = head;
        let (key, body_signature) = verify(&method, &uri, &headers, &self.keys, now_millis())?;
        let length = header(&headers, "x-amz-decoded-content-length").and_then(|text| text.parse().ok());
        intake.expect(Payload::new(body_signature, length)).await;

        let plain_uri = self.path_style(&uri, header(&headers, "host").unwrap_or_default())?;
        let path = percent_decode_str(plain_uri.path()).decode_utf8_lossy();
        let has_key = path.splitn(3, '/').nth(2).is_some_and(|key| !key.is_empty());
        let has_data = method == Method::PUT
            && has_key
            && !query(&uri).any(|(name, _)| XML_PARAMETERS.contains(&&*name));
        let may_be_long = [Method::PUT, Method::POST].contains(&method) && key.rights != [Right::Read];
        let (xml, _share) =
            if has_data { None } else { Some(intake.read_xml(&self.memory, may_be_long).await?) }.unzip();

        let mut request = Request::new(s3s::Body::from(xml.clone().unwrap_or_default()));
        *request.method_mut() = method;
        *request.uri_mut() = plain_uri;
        let parsed = headers.iter().filter(|(name, _)| PARSED_HEADERS.contains(&name.as_str()));
        request.headers_mut().extend(parsed.map(|(name, value)| (name.clone(), value.clone())));
        request.headers_mut().insert(CONTENT_LENGTH, xml.as_ref().map_or(0, Bytes::len).into());
        let body = xml.map_or_else(|| CallBody::Data(intake.clone()), CallBody::Xml);
        let call = Arc::new(Call { key, uri, headers, body, operation: OnceLock::new() });
        request.extensions_mut().insert(Arc::clone(&call));
        let response =
            self.service.call(request).await.map_err(|error| fault(InternalError, format!("{error:?}")))?;
        Ok((call.operation.get().copied(), response))
    }

    /// With the bucket in the path, and without the parameters that are not for `s3s`.
    fn path_style(&self, uri: &Uri, host: &str) -> Outcome<Uri> {
        let host = host.to_ascii_lowercase();
        let bucket = bucket_in(&host, &self.domains).map(|bucket| format!("/{bucket}")).unwrap_or_default();
        let parsed =
            query(uri).filter(|(name, _)| !name.starts_with("X-Amz-") && !name.starts_with("response-"));
        let parsed = form_urlencoded::Serializer::new(String::new()).extend_pairs(parsed).finish();
        let plain = format!("{bucket}{}?{parsed}", uri.path()).parse().ok();
        plain
            .filter(|_| !bucket.contains(['?', '#', '%']))
            .ok_or_else(|| fault(InvalidURI, "the host and the path name no bucket"))
    }
}

/// A parser turns a bare carriage return into a line feed, and stops at other control characters.
fn escape_controls(xml: &str) -> String {
    let mut escaped = String::with_capacity(xml.len());
    for character in xml.chars() {
        match character {
            '\0'..='\x08' | '\x0b'..='\x1f' => escaped += &format!("&#{};", u32::from(character)),
            _ => escaped.push(character),
        }
    }
    escaped
}

/// Puts right what `s3s` writes in another way than Amazon.
fn finish(response: &mut HttpResponse, operation: &str, id: &str) -> Result<(), StdError> {
    if response.status() == StatusCode::OK && response.headers().contains_key(CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    response.headers_mut().insert("x-amz-request-id", id.parse()?);
    let is_error = response.status().as_u16() >= 400;
    let xml = response.body().bytes().filter(|xml| !xml.is_empty() && (is_error || operation != "GetObject"));
    if let Some(xml) = xml.filter(|_| response.status() != StatusCode::NOT_MODIFIED) {
        let mut xml = escape_controls(str::from_utf8(&xml)?);
        if is_error {
            xml = xml.replace("</Error>", &format!("<RequestId>{id}</RequestId></Error>"));
        } else if operation == "GetObjectAttributes" {
            xml = xml.replace("&quot;", "").replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
        }
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        *response.body_mut() = xml.into();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_domain_that_ends_a_host_leaves_its_bucket() {
        let domains = ["example.org", "s3.example.org"].map(String::from);
        for (host, bucket) in [
            ("a.b.s3.example.org:7422", Some("a.b")),
            ("a.example.org", Some("a")),
            ("xs3.example.org", Some("xs3")),
            ("s3.example.org", None),
            ("anexample.org", None),
            ("[::1]:7422", None),
        ] {
            assert_eq!(bucket_in(host, &domains), bucket, "{host}");
        }
    }
}
