//! `surety admin key`.

use serde_json::json;
use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_protocol::Credentials;
use surety_protocol::admin::{AdminKey, AdminKeyInfo, AdminReply, AdminRequest};
use surety_protocol::token::Token;
use surety_text::printable;

use super::{Operator, unexpected};
use crate::console::{Console, tell, time};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add an admin key, and print it
    Add {
        /// What to call it in the list
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
    },
    /// List the admin keys
    List,
    /// Shut another admin key out, at once and for good
    Revoke {
        /// The key or its label, as `surety admin key list` shows it
        #[arg(value_name = "KEY")]
        which: String,
    },
}

async fn keys(operator: &Operator) -> Outcome<Vec<AdminKeyInfo>> {
    if let AdminReply::Keys(keys) = operator.call(AdminRequest::Keys).await? {
        Ok(keys)
    } else {
        unexpected()
    }
}

impl Command {
    pub(super) async fn run(self, operator: &Operator, console: &mut Console) -> Outcome {
        let own = &operator.credentials;
        match self {
            Self::Add { label } => {
                let key = SecretKey(fresh_bytes());
                let name = key.public();
                let AdminReply::Certified(certificate) =
                    operator.call(AdminRequest::AddKey(name, label)).await?
                else {
                    return unexpected();
                };
                let text = AdminKey(Credentials { key, certificate, ..own.clone() }).to_text();
                tell(format!(
                    "Whoever has this runs the cluster. `surety admin key revoke {name}` ends that."
                ));
                console.fields(json!({ "key": name.to_string(), "admin_key": text }));
                console.line(text)?;
            }
            Self::List => {
                console.line(format!("{:16}  {:20}  {:16}  LABEL", "KEY", "LAST USE", "STATE"))?;
                for AdminKeyInfo { key, label, last_use, revoked } in keys(operator).await? {
                    let is_own = key == own.key.public();
                    let state = match () {
                        () if revoked => "revoked",
                        () if is_own => "active, this key",
                        () => "active",
                    };
                    let last_use = last_use.map(time);
                    let shown = printable(label.as_deref().unwrap_or_default().as_bytes());
                    console.line(
                        format!("{key}  {:20}  {state:16}  {shown}", last_use.as_deref().unwrap_or("-"))
                            .trim_end(),
                    )?;
                    console.item("keys", || json!({ "key": key.to_string(), "label": label, "last_use": last_use, "revoked": revoked, "this_key": is_own }))?;
                }
            }
            Self::Revoke { which } => {
                let which = which.trim();
                let mut found = keys(operator).await?;
                found.retain(|info| {
                    info.key.to_string().eq_ignore_ascii_case(which)
                        || (!info.revoked && info.label.as_deref() == Some(which))
                });
                let [AdminKeyInfo { key, .. }] = found[..] else {
                    return Err(Failure::new(
                        Exit::Failed,
                        format!("{which} is not one admin key; see `surety admin key list`"),
                    ));
                };
                operator.call(AdminRequest::RevokeKey(key)).await?;
                console.fields(json!({ "key": key.to_string(), "revoked": true }));
                console.line(format!("revoked {key}"))?;
            }
        }
        Ok(Exit::Done)
    }
}
