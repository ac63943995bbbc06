//! What goes to and from wallets.

use std::path::PathBuf;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{FeeRate, Psbt, Transaction};
use serde_json::json;

use crate::console::{Console, tell};
use crate::failure::{Exit, Outcome};
use crate::{blocking, parse};

#[derive(clap::Args)]
pub struct Spend {
    pub(super) transcript: PathBuf,
    /// The address that gets the deposit
    #[arg(long, value_name = "ADDRESS")]
    to: String,
    /// In sat/vB
    #[arg(long, value_name = "N", value_parser = fee_rate)]
    fee_rate: FeeRate,
    /// The deposit's transaction, if one with a higher fee has replaced the one in the transcript
    #[arg(long, value_name = "FILE")]
    replacement: Option<PathBuf>,
}

fn fee_rate(text: &str) -> Result<FeeRate, &'static str> {
    let rate: Option<f64> = text.trim().parse().ok();
    // A virtual byte is 4 weight units, so 1 sat/vB is 250 sat for 1,000 units.
    rate.map(|rate| FeeRate::from_sat_per_kwu((rate * 250.0).ceil() as u64))
        .ok_or("write a number of sat/vB, such as 4.5")
}

impl Spend {
    pub(super) async fn read(self) -> Outcome<surety_escrow::Spend> {
        let funding = match self.replacement {
            Some(path) => Some(read_transaction(path).await?),
            None => None,
        };
        Ok(surety_escrow::Spend { to: self.to.trim().into(), fee_rate: self.fee_rate, funding })
    }
}

pub(super) async fn read_transaction(path: PathBuf) -> Outcome<Transaction> {
    blocking(move || Ok(surety_escrow::read_transaction(&parse::small_file(&path)?)?)).await
}

pub(super) async fn read_psbt(path: PathBuf) -> Outcome<Psbt> {
    blocking(move || Ok(surety_escrow::read_psbt(&parse::small_file(&path)?)?)).await
}

pub(super) fn show(psbt: &Psbt, console: &mut Console) -> Outcome {
    let fee = psbt.fee().unwrap_or_default().to_sat();
    tell(format!("The fee is {fee} sat. Sign this in the wallet, and then run `surety escrow finalize`."));
    console.fields(json!({ "psbt": psbt.to_string(), "fee_sat": fee }));
    console.line(psbt).map(|()| Exit::Done)
}

pub(super) fn show_transaction(transaction: &Transaction, console: &mut Console) -> Outcome {
    let txid = transaction.compute_txid().to_string();
    let hex = serialize_hex(transaction);
    tell(format!("Broadcast this with the wallet. Its id is {txid}."));
    console.fields(json!({ "txid": txid, "transaction": hex }));
    console.line(hex).map(|()| Exit::Done)
}
