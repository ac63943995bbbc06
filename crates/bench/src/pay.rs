//! A transaction in place of a wallet's. No chain would take it.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Amount, Transaction, TxIn, TxOut, absolute, transaction};

#[derive(clap::Args)]
pub struct Pay {
    address: Address<bitcoin::address::NetworkUnchecked>,
    sats: u64,
}

impl Pay {
    pub fn run(self) -> crate::Result {
        let script_pubkey = self.address.assume_checked().script_pubkey();
        let transaction = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn { witness: vec![vec![1; 72]].into(), ..TxIn::default() }],
            output: vec![TxOut { value: Amount::from_sat(self.sats), script_pubkey }],
        };
        println!("{}", serialize_hex(&transaction));
        Ok(())
    }
}
