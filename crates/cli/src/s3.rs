//! `surety s3`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use surety_s3::{Server, Settings, StartError};
use tokio::signal::unix::SignalKind;

use crate::console::{Console, tell};
use crate::failure::{Exit, Failure, Outcome};
use crate::{Common, parse, tenant, until_signal};

#[derive(clap::Args)]
#[command(
    after_help = "Clients sign with the keys in SURETY_S3_ACCESS_KEY and SURETY_S3_SECRET_KEY, which you choose."
)]
pub struct S3 {
    /// Where S3 clients connect
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7422", value_parser = parse::address)]
    listen: String,
    /// Where /metrics is served, in place of --listen
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    http: Option<String>,
    /// Use TLS, with this certificate chain in PEM; SIGHUP reads it again
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The time between full audits, or never
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = interval)]
    audit_interval: Interval,
    /// The time between prunes of the whole vault, or never
    #[arg(long, value_name = "DURATION", default_value = "1d", value_parser = interval)]
    prune_interval: Interval,
    /// Prunes keep each name's newest N versions [default: every version]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    keep_last: Option<u64>,
    /// Prunes keep every version that was the newest at some time within this long
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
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

fn keys() -> Outcome<(String, String)> {
    let [access, secret] = ["SURETY_S3_ACCESS_KEY", "SURETY_S3_SECRET_KEY"].map(|name| {
        let step = "choose one, as with `openssl rand -hex 20`, and give it to the S3 clients too";
        let missing = || Failure::new(Exit::Usage, format!("{name} is not set; {step}"));
        std::env::var(name)
            .ok()
            .map(|key| key.trim().to_owned())
            .filter(|key| !key.is_empty())
            .ok_or_else(missing)
    });
    match access? {
        access if access.chars().all(|c| c.is_ascii_graphic() && !"/,=".contains(c)) => Ok((access, secret?)),
        _ => Err(Failure::new(
            Exit::Usage,
            "no client could send that SURETY_S3_ACCESS_KEY; use letters and digits",
        )),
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
        let settings = Settings {
            keys: keys()?,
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
                "Deleted and replaced objects keep their space. To free it, add --keep-last or --keep-within.",
            );
        }
        // Without TLS there is nothing to read again, and a hangup ends the gateway.
        let renewals = server.certificates().map(|certificates| {
            crate::listen_for(SignalKind::hangup()).map(|hangups| (certificates, hangups))
        });
        let renewals = renewals.transpose()?;
        let stop = until_signal::<()>(async {
            // The gateway goes on serving whether or not anyone reads this.
            let _ = console.line(format!(
                "listening on {}://{listen}",
                if settings.tls.is_some() { "https" } else { "http" }
            ));
            console.fields(json!({ "listen": listen, "http": http }));
            tenant::report_traffic(vault.traffic(), console);
            console.document(Ok(()));
            let Some((certificates, mut hangups)) = renewals else { return std::future::pending().await };
            loop {
                hangups.recv().await;
                match certificates.reload() {
                    Ok(()) => tell("read the certificate again"),
                    Err(error) => tell(format!("warning: the old certificate stays in use: {error}")),
                }
            }
        });
        server.run(async { drop(stop.await) }).await;
        tenant::close(&vault).await;
        Ok(Exit::Done)
    }
}
