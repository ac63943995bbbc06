//! `surety key`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::{Value, json};
use surety_client::{KeyInfo, KitOptions, Role, RotateOptions, RotateReport, Vault};
use surety_text::printable;

use super::Context;
use super::kit_check::Check;
use super::kit_file::KitFile;
use super::passphrase::{Passphrase, Purpose};
use crate::blocking;
use crate::console::{Console, count, size, tell, time, with_bytes};
use crate::failure::{Exit, Failure, Outcome};

/// As many keys as a vault can ever have.
const REVOCATIONS_MAX: usize = 20_000;
const ROLES: [(&str, Role); 6] = [
    ("recovery", Role::Recovery),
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
        /// recovery is an owner that no other key can revoke; owner does everything; append adds and reads; read reads; audit proves and mends, and cannot read;
        /// public audits a vault with public tags, and holds none of its secrets
        #[arg(long, default_value = "owner", value_parser = role())]
        role: Role,
        /// What to call the key in lists, such as the name of its machine; the cluster sees it
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
        /// Limit an append or read key to this name and all under it; it learns nothing of the rest of the vault
        #[arg(long, value_name = "NAME")]
        only: Option<OsString>,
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
        /// The key or its label, as `surety key list` shows it
        #[arg(required_unless_present = "all_owners")]
        key: Option<String>,
        /// Every other owner's key, also those that a thief has made
        #[arg(long, conflicts_with = "key")]
        all_owners: bool,
    },
    /// Give a label to a key that has none
    Label {
        /// The key, as `surety key list` shows it
        key: String,
        #[arg(value_name = "TEXT")]
        label: String,
    },
    /// Make new secrets for all that is stored from now on, which revoked keys do not get
    Rotate {
        /// Also store all older data anew; run it again to go on after it was stopped
        #[arg(long)]
        repack: bool,
    },
    /// Check that a kit still works, without setting up a device
    Check(Check),
}

fn role() -> impl TypedValueParser<Value = Role> {
    let named = |name: String| {
        ROLES.iter().find(|(known, _)| *known == name).map(|(_, role)| *role).ok_or("unknown role")
    };
    PossibleValuesParser::new(ROLES.map(|(name, _)| name)).try_map(named)
}

impl Command {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        match self {
            Self::Export { role, label, only, output, seal, passphrase } => {
                let seal = seal || passphrase.passphrase_file.is_some();
                let passphrase =
                    blocking(move || seal.then(|| passphrase.get(Purpose::Seal)).transpose()).await?;
                let file = output.filter(|path| path != Path::new("-")).map(KitFile::create).transpose()?;
                let mut options = KitOptions::default();
                options.label.clone_from(&label);
                options.only = only.map(OsString::into_vec);
                let kit = vault.export_kit_with(role, &options).await?;
                let key = kit.key_name().unwrap_or_default();
                let text = passphrase.map_or(Ok(kit.clone()), |passphrase| kit.seal(&passphrase))?.to_text();
                let who = if seal { "has this kit and its passphrase" } else { "has this kit" };
                let end = if role == Role::Recovery {
                    "No other key can revoke it.".into()
                } else {
                    format!("`surety key revoke {key}` ends that.")
                };
                let reach = options.only.as_deref().map_or_else(|| "the vault".into(), printable);
                tell(format!("Whoever {who} has the role {role} in {reach}. {end}"));
                console.fields(with_scope(options.only.as_deref(), json!({})));
                console
                    .fields(json!({ "key": key, "role": role.to_string(), "sealed": seal, "label": label }));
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
            Self::List => list(vault, console).await?,
            Self::Revoke { key: Some(key), .. } => {
                vault.revoke_key(&key).await?;
                console.line(format!("revoked {}", printable(key.trim().as_bytes())))?;
                console.fields(json!({ "key": key.trim(), "revoked": true }));
                tell("It still knows the vault's secrets. If it was stolen, run `surety key rotate`.");
            }
            Self::Revoke { key: None, .. } => revoke_owners(vault, console).await?,
            Self::Label { key, label } => {
                vault.label_key(&key, &label).await?;
                console.line(format!(
                    "{} is now called {}",
                    printable(key.as_bytes()),
                    printable(label.as_bytes())
                ))?;
                console.fields(json!({ "key": key, "label": label }));
            }
            Self::Rotate { repack } => return rotate(repack, vault, console).await,
            Self::Check(_) => unreachable!("it runs before a vault is opened"),
        }
        Ok(Exit::Done)
    }
}

/// Adds the field `only`, which is null for a key without a scope.
pub(super) fn with_scope(only: Option<&[u8]>, mut fields: Value) -> Value {
    match only {
        Some(name) => with_bytes("only", name, fields),
        None => {
            fields["only"] = Value::Null;
            fields
        }
    }
}

async fn list(vault: &Vault, console: &mut Console) -> Outcome<()> {
    let keys = vault.keys().await?;
    let reach = |only: Option<&[u8]>| match only {
        None => "-".to_owned(),
        Some([]) => "?".to_owned(),
        Some(name) => printable(name),
    };
    let width = keys.iter().map(|info| reach(info.only.as_deref()).chars().count()).fold(4, usize::max);
    console.line(format!(
        "{:16}  {:8}  {:20}  {:20}  {:19}  {:width$}  LABEL",
        "KEY", "ROLE", "ADDED", "LAST USE", "STATE", "ONLY"
    ))?;
    for KeyInfo { key, role, added, revoked, label, last_use, only, .. } in keys {
        let is_own = key == vault.key_name();
        let state = match () {
            () if revoked => "revoked",
            () if is_own => "active, this device",
            () => "active",
        };
        let [role, added] = [role.to_string(), time(added)];
        let last_use = last_use.map(time);
        let used = last_use.as_deref().unwrap_or("-");
        let scope = reach(only.as_deref());
        let shown = printable(label.as_deref().unwrap_or_default().as_bytes());
        console.line(
            format!("{key}  {role:8}  {added:20}  {used:20}  {state:19}  {scope:width$}  {shown}").trim_end(),
        )?;
        let fields = json!({
            "key": key, "role": role, "added": added, "revoked": revoked, "this_device": is_own,
            "label": label, "last_use": last_use,
        });
        console.item("keys", || with_scope(only.as_deref(), fields))?;
    }
    Ok(())
}

/// It goes on until the list has none left, since a thief may be making more.
async fn revoke_owners(vault: &Vault, console: &mut Console) -> Outcome<()> {
    let mut revoked = Vec::new();
    loop {
        let mut keys = vault.keys().await?;
        keys.retain(|info| info.role == Role::Owner && !info.revoked && info.key != vault.key_name());
        if keys.is_empty() {
            console.fields(json!({ "keys": revoked, "revoked": true }));
            tell(
                "A thief may also have made keys with other roles. Look at `surety key list`, and then run `surety key rotate`.",
            );
            return Ok(());
        }
        if revoked.len() > REVOCATIONS_MAX {
            return Err(Failure::new(
                Exit::Failed,
                "the cluster keeps listing keys that were revoked; tell its operator",
            ));
        }
        for info in keys {
            vault.revoke_key(&info.key).await?;
            console.line(format!("revoked {}", info.key))?;
            revoked.push(info.key);
        }
    }
}

async fn rotate(repack: bool, vault: &Vault, console: &mut Console) -> Outcome {
    let mut options = RotateOptions::default();
    options.repack = repack;
    let RotateReport { epoch, keys, repacked_bytes, old_blocks, .. } = vault.rotate_keys(&options).await?;
    let names = Vec::from_iter(keys.iter().map(|info| &info.key));
    console.fields(
        json!({ "epoch": epoch, "keys": names, "bytes_repacked": repacked_bytes, "old_blocks": old_blocks }),
    );
    if !keys.is_empty() {
        console.line(format!("the vault has new keys, of epoch {epoch}, which these have been given:"))?;
    }
    for KeyInfo { key, role, label, .. } in &keys {
        let label = printable(label.as_deref().unwrap_or_default().as_bytes());
        console.line(format!("  {key}  {:8}  {label}", role.to_string()).trim_end())?;
    }
    if repack {
        console.line(format!("stored {} anew", size(repacked_bytes)))?;
    }
    let Some(old_blocks @ 1..) = old_blocks else { return Ok(Exit::Done) };
    let next = if repack {
        "They are damaged, or bare blocks of the SDK; run `surety audit`."
    } else {
        "`surety key rotate --repack` stores them anew."
    };
    tell(format!("Older keys still open {}. {next}", count(old_blocks, "block")));
    Ok(if repack { Exit::Partial } else { Exit::Done })
}

/// The labels of a vault's keys. They only help to read a list, which is shown without them if they cannot be had.
pub(super) struct Labels(BTreeMap<String, String>);

impl Labels {
    pub(super) async fn of(vault: &Vault) -> Self {
        Self(vault.key_labels().await.unwrap_or_default())
    }

    pub(super) fn get(&self, key: &str) -> Option<&String> {
        self.0.get(key)
    }

    /// For a terminal: the label, or else the key.
    pub(super) fn shown(&self, key: &str) -> String {
        printable(self.get(key).map_or(key, String::as_str).as_bytes())
    }
}
