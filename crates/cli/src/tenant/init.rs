//! `surety init`.

mod folder;

use std::path::{Path, PathBuf};

use serde_json::json;
use surety_bucket::BucketUrl;
use surety_client::{Invite, Options, Role, SetupOptions, Vault};

use super::kit_file::KitFile;
use super::passphrase::Passphrase;
use crate::Common;
use crate::console::{Console, tell};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("ticket"))]
pub struct Init {
    /// The invite from the cluster's operator, or - for standard input
    #[arg(long, value_name = "FILE", group = "ticket")]
    invite: Option<PathBuf>,
    /// A kit from `surety key export`, or - for standard input
    #[arg(long, value_name = "FILE", group = "ticket")]
    recover: Option<PathBuf>,
    /// With --local: keep the blocks in this bucket, reached by the usual AWS_ variables. With --recover too, a
    /// folder that is lost is rebuilt from it
    #[arg(long, value_name = "s3://BUCKET/PREFIX", conflicts_with = "invite")]
    blocks: Option<BucketUrl>,
    /// Write the new vault's recovery kit to this new file
    #[arg(long, value_name = "FILE", conflicts_with = "recover")]
    recovery_kit: Option<PathBuf>,
    /// Give each block a tag that anyone can check, for public audits; puts are many times slower
    #[arg(long, conflicts_with = "recover")]
    public_tags: bool,
    /// Store this much parity besides the data, from 5 to 100, to outlast large losses
    #[arg(long, value_name = "PERCENT", conflicts_with = "recover", value_parser = super::parity::percent)]
    parity: Option<u8>,
    #[command(flatten)]
    passphrase: Passphrase,
}

impl Init {
    pub async fn run(self, home: &Path, common: &Common, options: &Options) -> Outcome<Vault> {
        let Some(path) = self.recover else {
            let kit_file = self.recovery_kit.map(KitFile::create).transpose()?;
            let mut setup = SetupOptions::default();
            setup.public_tags = self.public_tags;
            setup.parity_percent = self.parity.unwrap_or(0);
            let (invite, options) = match (self.invite, common.local_dir(None)?) {
                (Some(path), None) => {
                    (crate::blocking(move || Ok(Invite::read(path)?)).await?, options.clone())
                }
                (None, Some(dir)) => folder::create(home, dir, self.blocks, common, options).await?,
                _ => {
                    let choices = "give one of --local DIR for a vault in a folder, --invite FILE for one on a cluster, or --recover KIT";
                    return Err(Failure::new(Exit::Usage, choices));
                }
            };
            let vault = Vault::setup_with(home, &invite, &setup, &options).await?;
            if let Some(file) = kit_file {
                let write = async { file.finish(&vault.export_kit(Role::Recovery).await?.to_text()) };
                let path = write.await.map_err(|failure| {
                    Failure::new(
                        failure.exit,
                        format!("the vault is set up, and has no recovery kit yet: {}", failure.message),
                    )
                })?;
                tell(format!(
                    "The recovery kit is in {}. Move it off this machine: without it, a lost machine means lost data.",
                    path.display()
                ));
                return Ok(vault);
            }
            tell(
                "The vault's keys are on this machine and nowhere else. Without a kit, a lost machine means lost data.",
            );
            tell(
                "Run `surety key export --role recovery --output vault.kit` now, and keep that file somewhere else.",
            );
            return Ok(vault);
        };
        let kit = crate::blocking(move || self.passphrase.read_kit(&path)).await?;
        let vault = folder::recover(home, &kit, self.blocks, common, options).await?;
        if vault.role() == Role::Public {
            return Ok(vault);
        }
        if vault.role() == Role::Recovery {
            tell("No key can revoke this home. Delete it when you are done, and keep only the kit.");
        } else if vault.role() != Role::Audit {
            tell("Keep the kit: without one, losing the vault's last device means lost data.");
        }
        if vault.role() != Role::Read {
            tell("After one `surety audit`, this device can mend damaged blocks too.");
        }
        Ok(vault)
    }
}

pub fn report(vault: &Vault, home: &Path, console: &mut Console) -> Outcome {
    let role = vault.role().to_string();
    let shown = surety_text::printable(home.as_os_str().as_encoded_bytes());
    console.fields(json!({ "home": home.to_string_lossy(), "role": role }));
    console.line(format!("the vault is ready in {shown}, with the role {role}")).map(|()| Exit::Done)
}
