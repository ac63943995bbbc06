//! A party's folder: its key, and the newest copy of each transcript that it has signed in.

use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use surety_client::{Options, Vault};
use surety_env::{At, Disk, FileLock, RealDisk};
use surety_escrow::{Escrow, Key};
use surety_protocol::token::Token;

use crate::failure::{Exit, Failure, Outcome};

const DISK: &dyn Disk = &RealDisk;
const KEY_FILE: &str = "escrow/party.key";

pub(super) struct Desk {
    pub key: Key,
    dir: PathBuf,
    _lock: FileLock,
}

/// What to do in a home that has no escrow key, and no owner's key to derive one from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfNoKey {
    Fail,
    Generate,
}

/// A party's folder need not be a vault's home. If it is one that cannot be opened, that is an error.
pub(super) async fn vault_in(home: &Path, options: &Options) -> Outcome<Option<Vault>> {
    match Vault::open(home, options).await {
        Err(error) if error.kind() == surety_client::ErrorKind::NotFound => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

impl Desk {
    pub(super) fn exists(home: &Path) -> bool {
        home.join(KEY_FILE).exists()
    }

    /// An owner's escrow key is derived from the vault's keys, so every device from an owner's kit gets the same one.
    pub(super) async fn open(home: PathBuf, if_no_key: IfNoKey) -> Outcome<Self> {
        let vault = if Self::exists(&home) { None } else { vault_in(&home, &Options::default()).await? };
        let of_vault = vault.and_then(|vault| vault.contract_seed()).map(Key::from_seed);
        crate::blocking(move || {
            let dir = home.join("escrow");
            let path = home.join(KEY_FILE);
            if if_no_key == IfNoKey::Fail && of_vault.is_none() && !DISK.exists(&path)? {
                let next = "run `surety escrow key`, or name the party's folder with --home";
                return Err(Failure::new(
                    Exit::Failed,
                    format!("{} has no escrow key; {next}", home.display()),
                ));
            }
            DISK.ensure_dir(&dir)?;
            let _lock = DISK.lock(&dir.join("lock")).at("lock", &dir)?;
            if !DISK.exists(&path)? {
                DISK.save(&path, (of_vault.unwrap_or_else(Key::generate).to_text() + "\n").as_bytes())?;
            }
            Ok(Self { key: Key::read(&path)?, dir, _lock })
        })
        .await
    }

    fn copy_of(&self, escrow: &Escrow) -> PathBuf {
        self.dir.join(format!("{}.escrow", HEXLOWER.encode(&escrow.id().0[..16])))
    }

    /// Refuses a transcript that leaves out what this party has seen.
    pub(super) async fn admit(&self, escrow: &Escrow) -> Outcome<()> {
        let path = self.copy_of(escrow);
        if !DISK.exists(&path)? {
            return Ok(());
        }
        let located = |exit, cause: &dyn std::fmt::Display| {
            Failure::new(exit, format!("{cause}; this party's copy is {}", path.display()))
        };
        let kept = crate::transcript::read(&path)
            .await
            .map_err(|failure| located(failure.exit, &failure.message))?;
        escrow.supersedes(&kept).map_err(|error| located(Exit::Damaged, &error))
    }

    pub(super) fn keep(&self, escrow: &Escrow) -> Outcome<()> {
        Ok(DISK.save(&self.copy_of(escrow), escrow.to_text().as_bytes())?)
    }

    /// Keeps a copy, and then writes the file that goes to the others.
    pub(super) fn save(&self, escrow: &Escrow, path: &Path) -> Outcome<()> {
        let text = escrow.to_text();
        let copy = self.copy_of(escrow);
        DISK.save(&copy, text.as_bytes())?;
        if path.symlink_metadata().is_ok_and(|file| !file.is_file()) {
            let path = path.display();
            let copy = copy.display();
            return Err(Failure::new(
                Exit::Failed,
                format!("{path} is not a plain file; the move is signed, so send on {copy}"),
            ));
        }
        DISK.save(path, text.as_bytes()).map_err(|error| {
            Failure::new(Exit::Failed, format!("{error}; the move is signed, so send on {}", copy.display()))
        })
    }
}
