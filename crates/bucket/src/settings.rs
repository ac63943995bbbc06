//! Which bucket it is, and how it is reached.

use std::str::FromStr;
use std::time::Duration;

use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use reqwest::{Certificate, Url};

use crate::http::Http;

const SCHEME: &str = "s3://";
/// A key may have 1,024 bytes, and Surety's own part has under 300.
const PREFIX_BYTES_MAX: usize = 512;
const CONNECT_MAX: Duration = Duration::from_secs(10);
const BUNDLE_BYTES_MAX: u64 = 4 << 20;

/// Why a bucket cannot even be asked.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

fn wrong<T>(message: impl Into<String>) -> Result<T, SetupError> {
    Err(SetupError(message.into()))
}

/// `s3://BUCKET/PREFIX`. The prefix may be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketUrl {
    bucket: String,
    prefix: String,
}

impl BucketUrl {
    /// Whether `text` is meant as one, and not as a path.
    pub fn is_meant(text: &[u8]) -> bool {
        text.first_chunk().is_some_and(|start: &[u8; 3]| start.eq_ignore_ascii_case(b"s3:"))
    }

    pub(crate) fn key_prefix(&self) -> String {
        if self.prefix.is_empty() { String::new() } else { format!("{}/", self.prefix) }
    }
}

impl FromStr for BucketUrl {
    type Err = SetupError;

    fn from_str(text: &str) -> Result<Self, SetupError> {
        let form = "write a bucket as s3://BUCKET/PREFIX; its server goes in AWS_ENDPOINT_URL, and its keys in \
                    AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
        let Some((_, rest)) = text
            .trim()
            .split_at_checked(SCHEME.len())
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME))
        else {
            return wrong(form);
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        if !is_plain || !bucket.starts_with(char::is_alphanumeric) || bucket.len() > 255 {
            return wrong(form);
        }
        let prefix = prefix.trim_end_matches('/');
        let is_part = |part: &str| {
            !matches!(part, "" | "." | "..") && part == part.trim() && !part.contains(char::is_control)
        };
        if prefix.len() > PREFIX_BYTES_MAX || !(prefix.is_empty() || prefix.split('/').all(is_part)) {
            return wrong("write the prefix as plain names between single slashes, in at most 512 bytes");
        }
        Ok(Self { bucket: bucket.into(), prefix: prefix.into() })
    }
}

impl std::fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let slash = if self.prefix.is_empty() { "" } else { "/" };
        write!(f, "{SCHEME}{}{slash}{}", self.bucket, self.prefix)
    }
}

/// Which server has a bucket. It holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct BucketServer {
    endpoint: Option<String>,
    region: Option<String>,
}

/// No message repeats a variable's value, since a secret may have been put in the wrong one.
pub(crate) fn store_for(
    url: &BucketUrl,
    usual: &BucketServer,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<(AmazonS3, BucketServer), SetupError> {
    let first_of = |names: &[&str]| {
        let mut values = names.iter().filter_map(|name| Some((name, variable(name)?.trim().to_owned())));
        match values.find(|(_, value)| !value.is_empty()) {
            Some((name, value)) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => wrong(format!(
                "{name} has a space or another character that does not belong in it; set it again"
            )),
            found => Ok(found.map(|(_, value)| value)),
        }
    };
    let (Some(key), Some(secret)) =
        (first_of(&["AWS_ACCESS_KEY_ID"])?, first_of(&["AWS_SECRET_ACCESS_KEY"])?)
    else {
        return wrong(format!(
            "there are no keys for {url}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        ));
    };
    let server = BucketServer {
        endpoint: first_of(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])?
            .or(usual.endpoint.clone()),
        region: first_of(&["AWS_REGION", "AWS_DEFAULT_REGION"])?.or(usual.region.clone()),
    };
    let region = server.region.as_deref().unwrap_or("us-east-1");
    if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return wrong("AWS_REGION is no region's name; write one such as eu-central-1");
    }
    let mut builder = AmazonS3Builder::new()
        .with_bucket_name(&url.bucket)
        .with_access_key_id(key)
        .with_secret_access_key(secret)
        .with_region(region)
        // Not every store has it, and they disagree about keys that are gone already.
        .with_disable_bulk_delete(true)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    if let Some(token) = first_of(&["AWS_SESSION_TOKEN"])? {
        builder = builder.with_token(token);
    }
    let endpoint = server.endpoint.as_deref().map(parse_endpoint).transpose()?;
    let is_http = endpoint.as_ref().is_some_and(|endpoint| endpoint.scheme() == "http");
    if let Some(endpoint) = endpoint {
        builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/')).with_allow_http(is_http);
    }
    let bundle = variable("AWS_CA_BUNDLE").filter(|path| !path.is_empty());
    let authorities =
        if is_http { Some(Vec::new()) } else { bundle.as_deref().map(read_bundle).transpose()? };
    let store = builder.with_http_connector(client(authorities)?).build();
    store.map(|store| (store, server)).or_else(|error| wrong(format!("cannot use {url}: {error}")))
}

fn parse_endpoint(text: &str) -> Result<Url, SetupError> {
    let is_plain = |url: &Url| {
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none()
    };
    match Url::parse(text) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) && is_plain(&url) => Ok(url),
        _ => {
            wrong("AWS_ENDPOINT_URL is no address of a server; write it as https://HOST or http://HOST:PORT")
        }
    }
}

fn read_bundle(path: &str) -> Result<Vec<Certificate>, SetupError> {
    use std::io::Read;
    let mut pem = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(BUNDLE_BYTES_MAX).read_to_end(&mut pem));
    match read.map(|_| Certificate::from_pem_bundle(&pem)) {
        Ok(Ok(authorities)) if !authorities.is_empty() => Ok(authorities),
        Ok(_) => wrong("the file that AWS_CA_BUNDLE names has no certificate in PEM; name another"),
        Err(error) => wrong(format!("cannot read the file that AWS_CA_BUNDLE names: {error}")),
    }
}

/// Without `authorities`, it trusts the system's.
fn client(authorities: Option<Vec<Certificate>>) -> Result<Http, SetupError> {
    // This fails only if the process has a provider already.
    #[expect(
        deprecated,
        reason = "its key exchange is not post-quantum; blocks have their own, symmetric, keys"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("surety/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_MAX)
        .http1_only();
    if let Some(authorities) = authorities {
        builder = builder.tls_certs_only(authorities);
    }
    builder.build().map(Http).or_else(|error| {
        let cause = crate::causes(&error).last().map(ToString::to_string).unwrap_or_default();
        wrong(format!(
            "cannot set TLS up: {cause}; install the system's CA certificates, or set AWS_CA_BUNDLE"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_one_spelling_and_no_room_for_keys() {
        for (text, plain) in
            [("s3://b", "s3://b"), (" S3://b/\n", "s3://b"), ("s3://a.b/x y/é//", "s3://a.b/x y/é")]
        {
            assert_eq!(text.parse::<BucketUrl>().unwrap().to_string(), plain);
        }
        for text in [
            "b/p",
            "s3:https://host/b",
            "s3://",
            "s3://../p",
            "s3://key:secret@b/p",
            "s3://b//p",
            "s3://b/../p",
            "s3://b/\x1b",
        ] {
            assert!(!text.parse::<BucketUrl>().unwrap_err().to_string().contains("secret@"), "{text}");
        }
    }

    #[test]
    fn wrong_variables_are_named_and_not_repeated() {
        let usual = [
            ("AWS_ACCESS_KEY_ID", "key"),
            ("AWS_SECRET_ACCESS_KEY", "hush\r"),
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:9/"),
        ];
        let with = |changed: (&str, &str)| {
            let variable = |name: &str| {
                Some([changed].iter().chain(&usual).find(|(known, _)| *known == name)?.1.to_owned())
            };
            store_for(&"s3://b".parse().unwrap(), &BucketServer::default(), variable)
                .map(drop)
                .map_err(|error| error.to_string())
        };
        assert_eq!(with(("AWS_REGION", "garage")), Ok(()));
        for (name, value) in [
            ("AWS_SECRET_ACCESS_KEY", ""),
            ("AWS_ACCESS_KEY_ID", "a\nhush"),
            ("AWS_ENDPOINT_URL", "http://key:hush@127.0.0.1:9"),
            ("AWS_ENDPOINT_URL", "127.0.0.1:9"),
            ("AWS_REGION", "a/hush"),
        ] {
            let refusal = with((name, value)).unwrap_err();
            assert!(refusal.contains(name) && !refusal.contains("hush"), "{refusal}");
        }
    }
}
