//! `surety s3`.

mod keys;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use surety_s3::{AccessKeys, Certificates, Server, Settings, StartError};
use tokio::signal::unix::SignalKind;

use crate::console::{Console, tell};
use crate::failure::{Exit, Failure, Outcome};
use crate::{Common, parse, tenant, until_signal};

#[derive(clap::Args)]
#[command(
    after_help = "Clients sign with the keys in SURETY_S3_ACCESS_KEY and SURETY_S3_SECRET_KEY, which you choose, or with those in --keys."
)]
pub struct S3 {
    /// Where S3 clients connect
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7422", value_parser = parse::address)]
    listen: String,
    /// Access keys, each with its buckets and rights; SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Take a request to BUCKET.NAME as one for that bucket; can be given several times
    #[arg(long, value_name = "NAME", value_parser = domain)]
    domain: Vec<String>,
    /// Where /metrics is served, in place of --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    http: Option<String>,
    /// Use TLS, with this certificate chain in PEM; SIGHUP reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The time between audits, or never
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = interval)]
    audit_interval: Interval,
    /// The time between prunes of the whole vault, or never
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = interval)]
    prune_interval: Interval,
    /// Prunes keep each name's newest N versions [default: every version]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    keep_last: Option<u64>,
    /// Prunes keep every version that was the newest at some time within this long, such as 30d or 6months
    #[arg(long, value_name = "DURATION", value_parser = parse::retention)]
    keep_within: Option<Duration>,
    /// The memory for transfers; with more, more of them run at once
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse::size)]
    memory: u64,
}

#[derive(Clone, Copy)]
struct Interval(Option<Duration>);

fn interval(text: &str) -> Result<Interval, String> {
    match parse::duration(text) {
        _ if text.trim().eq_ignore_ascii_case("never") => Ok(Interval(None)),
        Ok(interval) if !interval.is_zero() => Ok(Interval(Some(interval))),
        _ => Err("write a duration such as 12h or 7d, or never".to_owned()),
    }
}

fn domain(text: &str) -> Result<String, String> {
    let is_label =
        |label: &str| !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    let text = text.trim();
    if text.split('.').all(is_label) {
        Ok(text.to_owned())
    } else {
        Err("write a host's name without a port, such as s3.example.org".to_owned())
    }
}

/// What cannot be read stays as it was.
fn reload(keys: Option<(&Path, &AccessKeys)>, certificates: Option<&Certificates>) {
    if let Some((file, keys)) = keys {
        match keys::read(Some(file)).map(|new| keys.replace(new)) {
            Ok(()) => tell("read the keys again"),
            Err(failure) => tell(format!("warning: the old keys stay in use: {}", failure.message)),
        }
    }
    match certificates.map(Certificates::reload) {
        Some(Ok(())) => tell("read the certificate again"),
        Some(Err(error)) => tell(format!("warning: the old certificate stays in use: {error}")),
        None if keys.is_none() => tell("there are no --keys and no certificate to read again"),
        None => {}
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Vault(error) => error.into(),
            StartError::Setting(_) => Self::new(Exit::Usage, error),
            StartError::Unusable(_) => Self::new(Exit::Failed, error),
        }
    }
}

impl S3 {
    pub async fn run(self, common: &Common, console: &mut Console) -> Outcome {
        let mut hangups = crate::listen_for(SignalKind::hangup())?;
        let keys = AccessKeys::default();
        keys.replace(keys::read(self.keys.as_deref())?);
        let settings = Settings {
            keys,
            domains: self.domain,
            listen: self.listen,
            http: self.http,
            tls: self.tls_cert.zip(self.tls_key),
            memory_bytes: self.memory,
            audit_interval: self.audit_interval.0,
            prune_interval: self.prune_interval.0,
            keep: (self.keep_last, self.keep_within),
        };
        let vault = common.open_vault(&tenant::options(common)).await?;
        let server = until_signal(async { Ok(Server::bind(&vault, &settings).await?) }).await?;
        let [listen, http] = server.addresses().map_err(|error| Failure::new(Exit::Failed, error))?;
        if settings.tls.is_none() && !listen.ip().is_loopback() {
            tell("warning: objects cross the network in the clear; add --tls-cert and --tls-key");
        }
        if settings.keep == (None, None) && vault.role().is_owner() {
            tell(
                "Deleted and replaced objects keep their space. To free it, add --keep-last or --keep-within, or give buckets versioning and a lifecycle.",
            );
        }
        let certificates = server.certificates();
        let stop = until_signal::<()>(async {
            // The gateway goes on serving whether or not anyone reads this.
            let _ = console.line(format!(
                "listening on {}://{listen}",
                if settings.tls.is_some() { "https" } else { "http" }
            ));
            console.fields(json!({ "listen": listen, "http": http }));
            tenant::report_traffic(vault.traffic(), console);
            console.document(Ok(()));
            loop {
                hangups.recv().await;
                reload(self.keys.as_deref().zip(Some(&settings.keys)), certificates.as_ref());
            }
        });
        server.run(async { drop(stop.await) }).await;
        tenant::close(&vault).await;
        Ok(Exit::Done)
    }
}
