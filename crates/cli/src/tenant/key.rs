//! `surety key`, and passphrases.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::json;
use surety_client::Role;
use surety_text::printable;

use super::Context;
use super::kit_file::KitFile;
use crate::console::{tell, time};
use crate::failure::{Exit, Failure, Outcome};
use crate::{blocking, parse};

const ROLES: [(&str, Role); 5] = [
    ("owner", Role::Owner),
    ("append", Role::Append),
    ("read", Role::Read),
    ("audit", Role::Audit),
    ("public", Role::Public),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a key, and print its kit or write it to a file
    Export {
        /// owner does everything; append adds and reads; read reads; audit proves and mends, and cannot read;
        /// public audits a vault with public tags, and holds none of its secrets
        #[arg(long, default_value = "owner", value_parser = role())]
        role: Role,
        /// Write the kit to this new file, which only you can read
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Seal the kit with a passphrase: from --passphrase-file, SURETY_PASSPHRASE or the terminal
        #[arg(long)]
        seal: bool,
        #[command(flatten)]
        passphrase: Passphrase,
    },
    /// List the vault's keys
    List,
    /// Shut a key out, at once and for good
    Revoke {
        /// The key, as `surety key list` shows it
        key: String,
    },
}

fn role() -> impl TypedValueParser<Value = Role> {
    let named = |name: String| {
        ROLES.iter().find(|(known, _)| *known == name).map(|(_, role)| *role).ok_or("unknown role")
    };
    PossibleValuesParser::new(ROLES.map(|(name, _)| name)).try_map(named)
}

#[derive(Clone, clap::Args)]
pub struct Passphrase {
    /// A file whose first line is the kit's passphrase
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

impl Passphrase {
    /// Reads a kit, and unseals it if need be. It blocks.
    pub fn read_kit(&self, path: &std::path::Path) -> Outcome<surety_client::Kit> {
        match surety_client::Kit::read(path)? {
            kit if kit.is_sealed() => Ok(kit.unseal(&self.get(false)?)?),
            kit => Ok(kit),
        }
    }

    /// Spaces around it do not count. It blocks.
    pub fn get(&self, is_new: bool) -> Outcome<String> {
        let ask = |prompt| {
            rpassword::prompt_password(prompt).map_err(|error| {
                Failure::new(Exit::Failed, format!("cannot ask for the passphrase: {error}"))
            })
        };
        let text = match (&self.passphrase_file, std::env::var("SURETY_PASSPHRASE")) {
            (Some(path), _) => parse::text_file(path)?,
            (None, Ok(text)) => text,
            _ if std::io::stderr().is_terminal() => match ask("Passphrase of the kit: ")? {
                text if is_new && text != ask("Once more: ")? => {
                    return Err(Failure::new(Exit::Failed, "the two passphrases differ; try again"));
                }
                text => text,
            },
            _ => {
                return Err(Failure::new(
                    Exit::Usage,
                    "the kit needs a passphrase; give it with --passphrase-file or in SURETY_PASSPHRASE",
                ));
            }
        };
        parse::first_line(&text)
            .map(str::to_owned)
            .ok_or_else(|| Failure::new(Exit::Usage, "the passphrase is empty; give one of a few words"))
    }
}

impl Command {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        match self {
            Self::Export { role, output, seal, passphrase } => {
                let seal = seal || passphrase.passphrase_file.is_some();
                let passphrase = blocking(move || seal.then(|| passphrase.get(true)).transpose()).await?;
                let file = output.filter(|path| path != Path::new("-")).map(KitFile::create).transpose()?;
                let kit = vault.export_kit(role).await?;
                let key = kit.key_name().unwrap_or_default();
                let text = passphrase.map_or(Ok(kit.clone()), |passphrase| kit.seal(&passphrase))?.to_text();
                let who = if seal { "has this kit and its passphrase" } else { "has this kit" };
                tell(format!(
                    "Whoever {who} has the role {role} in the vault. `surety key revoke {key}` ends that."
                ));
                console.fields(json!({ "key": key, "role": role.to_string(), "sealed": seal }));
                match file {
                    Some(file) => {
                        let path = file.finish(&text)?;
                        console.line(format!(
                            "the kit is in {}; keep it on another machine",
                            printable(path.as_os_str().as_encoded_bytes())
                        ))?;
                        console.fields(json!({ "output": path.to_string_lossy() }));
                    }
                    None => {
                        console.fields(json!({ "kit": text }));
                        console.line(text)?;
                    }
                }
            }
            Self::List => {
                console.line(format!("{:16}  {:6}  {:20}  STATE", "KEY", "ROLE", "ADDED"))?;
                for info in vault.keys().await? {
                    let key = &info.key;
                    let role = info.role.to_string();
                    let added = time(info.added);
                    let is_own = *key == vault.key_name();
                    let state = if info.revoked {
                        "revoked"
                    } else if is_own {
                        "active, this device"
                    } else {
                        "active"
                    };
                    console.line(format!("{key}  {role:6}  {added:20}  {state}"))?;
                    console.item("keys", || json!({ "key": key, "role": role, "added": added, "revoked": info.revoked, "this_device": is_own }))?;
                }
            }
            Self::Revoke { key } => {
                vault.revoke_key(&key).await?;
                console.line(format!("revoked {}", key.trim()))?;
                console.fields(json!({ "key": key.trim(), "revoked": true }));
            }
        }
        Ok(Exit::Done)
    }
}
