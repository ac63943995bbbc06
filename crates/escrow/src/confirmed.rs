//! What a party has seen on the chain. A transaction in the transcript is only the provider's word.

use std::collections::HashMap;

use bitcoin::{Transaction, Txid};

use crate::error::{Result, ensure};
use crate::machine::State;

/// Transactions that a party has seen confirm by their deadlines.
#[derive(Clone, Debug, Default)]
pub struct Confirmed {
    /// Their ids.
    pub payments: Vec<Txid>,
    /// The content of those that the transcript does not have, because they have replaced others.
    pub replacements: Vec<Transaction>,
}

impl Confirmed {
    /// Each transaction counts once. The tenant's address is used for nothing else, so any payment to it will do.
    pub(crate) fn require_payments(&self, state: &State) -> Result<()> {
        let lock = state.lock()?;
        let paid =
            |transaction: &Transaction| (transaction.compute_txid(), lock.paid_by(transaction).to_sat());
        let mut spare: HashMap<Txid, u64> = self.replacements.iter().map(paid).collect();
        // The file may have come from the provider, so it is worth as little as the transcript.
        for (txid, sat) in &spare {
            ensure(
                self.payments.contains(txid),
                format!(
                    "the replacement pays {sat} sat, but may never have been sent; once a wallet shows it confirmed, add `--confirmed {txid}`"
                ),
            )?;
        }
        let mut unseen = state.payments.clone();
        unseen.retain(|payment| {
            spare.remove(&payment.txid).is_none() && !self.payments.contains(&payment.txid)
        });
        let mut spare_sat = spare.into_values().fold(0, u64::saturating_add);
        for payment in unseen {
            let sat = payment.amount.to_sat();
            let txid = payment.txid;
            ensure(
                spare_sat >= sat,
                format!(
                    "the payment of {sat} sat is only the provider's word; once a wallet shows it confirmed, add `--confirmed {txid}`, or give --replacement one that pays as much"
                ),
            )?;
            spare_sat -= sat;
        }
        Ok(())
    }
}
