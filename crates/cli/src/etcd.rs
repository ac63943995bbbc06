//! The flags that say how to reach etcd.

use std::path::{Path, PathBuf};

use surety_node::EtcdSettings;

use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "etcd")]
pub struct EtcdFlags {
    /// The client URLs of the cluster's etcd
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = url)]
    etcd: Vec<String>,
    /// What the cluster's keys start with [default: /surety/]
    #[arg(long, value_name = "PREFIX")]
    etcd_prefix: Option<String>,
    /// The CA of etcd's certificates, for https
    #[arg(long, value_name = "FILE")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate for etcd
    #[arg(long, value_name = "FILE", requires = "etcd_key")]
    etcd_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as
    #[arg(long, value_name = "NAME", requires = "etcd_password_file")]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
    /// etcd's --quota-backend-bytes, if it is not the default and etcd is older than 3.6 [default: 2GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    etcd_quota: Option<u64>,
}

fn url(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('/');
    let (scheme, address) = text.split_once("://").unwrap_or(("http", text));
    let address = parse::address(address).ok().filter(|_| ["http", "https"].contains(&scheme));
    address
        .map(|address| format!("{scheme}://{address}"))
        .ok_or_else(|| "write a URL such as https://10.0.0.1:2379".to_owned())
}

fn pem(path: &Path) -> Outcome<String> {
    let text = parse::text_file(path)?.lines().map(|line| line.trim().to_owned() + "\n").collect::<String>();
    let not_pem =
        || Failure::new(Exit::Failed, format!("{} is not a PEM file; check the path", path.display()));
    Some(text).filter(|text| text.contains("-----BEGIN") && text.contains("-----END")).ok_or_else(not_pem)
}

impl EtcdFlags {
    pub fn apply(self, settings: &mut EtcdSettings) -> Outcome<()> {
        if !self.etcd.is_empty() {
            settings.endpoints = self.etcd;
        }
        settings.quota_bytes = self.etcd_quota.or(settings.quota_bytes);
        settings.prefix = self.etcd_prefix.or(settings.prefix.take());
        settings.authority = self.etcd_ca.as_deref().map(pem).transpose()?.or(settings.authority.take());
        if let Some((certificate, key)) = self.etcd_cert.zip(self.etcd_key) {
            settings.identity = Some((pem(&certificate)?, pem(&key)?));
        }
        if let Some((user, path)) = self.etcd_user.zip(self.etcd_password_file) {
            settings.user =
                Some((user, parse::first_line(&parse::text_file(&path)?).unwrap_or_default().to_owned()));
        }
        Ok(())
    }
}
