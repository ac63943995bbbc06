//! The passphrase of a sealed kit.

use std::io::IsTerminal;
use std::path::PathBuf;

use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(Clone, clap::Args)]
pub struct Passphrase {
    /// A file whose first line is the kit's passphrase
    #[arg(long, value_name = "FILE")]
    pub(super) passphrase_file: Option<PathBuf>,
}

/// What a passphrase is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The passphrase is new, so a terminal asks for it twice.
    Seal,
    Unseal,
}

impl Passphrase {
    /// Reads a kit, and unseals it if need be. It blocks.
    pub fn read_kit(&self, path: &std::path::Path) -> Outcome<surety_client::Kit> {
        match surety_client::Kit::read(path)? {
            kit if kit.is_sealed() => Ok(kit.unseal(&self.get(Purpose::Unseal)?)?),
            kit => Ok(kit),
        }
    }

    /// Spaces around it do not count. It blocks.
    pub fn get(&self, purpose: Purpose) -> Outcome<String> {
        let ask = |prompt| {
            rpassword::prompt_password(prompt).map_err(|error| {
                Failure::new(
                    Exit::Failed,
                    format!("cannot ask for the passphrase: {error}; give it with --passphrase-file"),
                )
            })
        };
        let text = match (&self.passphrase_file, std::env::var("SURETY_PASSPHRASE")) {
            (Some(path), _) => parse::text_file(path)?,
            (None, Ok(text)) => text,
            _ if std::io::stderr().is_terminal() => match ask("Passphrase of the kit: ")? {
                text if purpose == Purpose::Seal && text != ask("Once more: ")? => {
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
