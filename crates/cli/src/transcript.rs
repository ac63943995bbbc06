//! Reading a contract's transcript, which `surety escrow` and `surety audit` both do.

use std::path::Path;

use surety_client::Vault;
use surety_escrow::Escrow;

use crate::blocking;
use crate::failure::{Failure, Outcome};

pub async fn read(path: &Path) -> Outcome<Escrow> {
    let path = path.to_owned();
    blocking(move || {
        Ok(Escrow::read(std::fs::File::open(&path).map_err(|error| Failure::unreadable(&path, error))?)?)
    })
    .await
}

/// What ties an audit of `vault` to the contract in a transcript.
pub async fn receipt_label(transcript: &Path, vault: &Vault) -> Outcome<[u8; 32]> {
    let escrow = read(transcript).await?;
    escrow.check_vault(vault.fingerprint().await?)?;
    Ok(escrow.id().0)
}
