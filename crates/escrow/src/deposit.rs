//! The deposit's script, and the transactions that make it and spend it.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{
    Address, Amount, FeeRate, OutPoint, Psbt, Sequence, Transaction, TxIn, TxOut, Weight, absolute,
    consensus, transaction,
};
use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use miniscript::psbt::PsbtExt;
use miniscript::{DefiniteDescriptorKey, Descriptor};
use surety_text::{NextStep, decode_saved};

use crate::error::{Error, Result, ensure, refuse};
use crate::money::address;
use crate::moves::Acceptance;
use crate::terms::Terms;
use crate::wallet::{WalletPolicy, wallet_key};

/// Bitcoin nodes relay no heavier transaction. A byte weighs 1 in a witness, and 4 elsewhere.
const WEIGHT_MAX: Weight = Transaction::MAX_STANDARD_WEIGHT;
/// 1 to 1,000 sat/vB. Less is not relayed, and more is a slip of the hand.
const FEE_RATES: std::ops::RangeInclusive<FeeRate> =
    FeeRate::from_sat_per_kwu(250)..=FeeRate::from_sat_per_kwu(250_000);
const PSBT_MAGIC: &[u8] = b"psbt\xff";

/// The output that locks the deposit (the paper's `safeGuard`), and the address to which damage is paid.
#[derive(Clone, Debug)]
pub(crate) struct Lock {
    pub descriptor: Descriptor<DefiniteDescriptorKey>,
    pub policy: Option<WalletPolicy>,
    pub hash: sha256::Hash,
    pub sealed: Vec<u8>,
    pub payee: Address,
    /// The transaction, and which of its outputs.
    pub funding: Option<(Transaction, usize)>,
}

/// How to spend the deposit.
#[derive(Clone, Debug)]
pub struct Spend {
    /// The address that gets it.
    pub to: String,
    /// What miners get.
    pub fee_rate: FeeRate,
    /// The transaction that confirmed, if that is not the one in the transcript.
    pub funding: Option<Transaction>,
}

impl Lock {
    pub(crate) fn new(terms: &Terms, acceptance: &Acceptance) -> Result<Self> {
        let provider = wallet_key(&terms.provider_wallet, terms.network)?;
        let tenant = wallet_key(&acceptance.wallet, terms.network)?;
        let hash = sha256::Hash::from_byte_array(acceptance.hash.0);
        let timelock = terms.deadlines.timelock;
        let secp = Secp256k1::verification_only();
        ensure(
            provider.derive_public_key(&secp) != tenant.derive_public_key(&secp),
            "the tenant's wallet key is the provider's",
        )?;
        let descriptor: Descriptor<DefiniteDescriptorKey> =
            format!("wsh(andor(pk({provider}),sha256({hash}),and_v(v:pk({tenant}),after({timelock}))))")
                .parse()
                .or_else(|error| refuse(format!("the keys make no sound script: {error}")))?;
        let sealed = acceptance.sealed.to_vec();
        let payee = address(&acceptance.address, terms.network)?;
        let policy = WalletPolicy::of(&descriptor.to_string(), [&provider.to_string(), &tenant.to_string()]);
        Ok(Self { descriptor, policy, hash, sealed, payee, funding: None })
    }

    pub(crate) fn funded_by(&self, transaction: Transaction, deposit: Amount) -> Result<Self> {
        let script = self.descriptor.script_pubkey();
        let is_deposit = |output: &TxOut| output.script_pubkey == script && output.value == deposit;
        let Some(output) = transaction.output.iter().position(is_deposit) else {
            return refuse(format!(
                "the transaction has no output of exactly {} sat to the deposit's address",
                deposit.to_sat()
            ));
        };
        Ok(Self { funding: Some((transaction, output)), ..self.clone() })
    }

    /// What `transaction` gives the tenant.
    pub(crate) fn paid_by(&self, transaction: &Transaction) -> Amount {
        let script = self.payee.script_pubkey();
        transaction
            .output
            .iter()
            .filter(|output| output.script_pubkey == script)
            .map(|output| output.value)
            .sum()
    }
}

pub(crate) fn decode_transaction(bytes: &[u8]) -> Result<Transaction> {
    let heavy =
        "the transaction weighs over 400,000 units, and would not be relayed; make it from fewer coins";
    ensure(bytes.len() as u64 <= WEIGHT_MAX.to_wu(), heavy)?;
    let transaction: Transaction = consensus::deserialize(bytes).or_else(|_| {
        refuse("that is no transaction; give the signed one from the wallet, in hexadecimal or as a PSBT")
    })?;
    ensure(transaction.weight() <= WEIGHT_MAX, heavy)?;
    let total = transaction.output.iter().try_fold(Amount::ZERO, |sum, output| sum.checked_add(output.value));
    ensure(total.is_some_and(|total| total <= Amount::MAX_MONEY), "the transaction's amounts overflow")?;
    let is_signed = |input: &TxIn| !input.witness.is_empty() || !input.script_sig.is_empty();
    ensure(
        !transaction.input.is_empty() && transaction.input.iter().all(is_signed),
        "the transaction is not signed; sign and finalize it in the wallet",
    )?;
    Ok(transaction)
}

/// Wallets save bytes as they are, in hexadecimal, or in base64.
fn wallet_bytes(saved: &[u8]) -> Vec<u8> {
    let letters: String =
        decode_saved(saved).chars().filter(|c| !c.is_whitespace() && !"\"'>".contains(*c)).collect();
    let decoded =
        HEXLOWER_PERMISSIVE.decode(letters.as_bytes()).or_else(|_| BASE64.decode(letters.as_bytes()));
    decoded.unwrap_or_else(|_| saved.to_vec())
}

/// A PSBT, as a wallet saved it.
pub fn read_psbt(saved: &[u8]) -> Result<Psbt> {
    Psbt::deserialize(&wallet_bytes(saved)).or_else(|error| {
        refuse(format!("that is no PSBT of version 0: {error}; save it again from the wallet"))
    })
}

/// A signed transaction, as a wallet saved it: by itself, or in a finalized PSBT.
pub fn read_transaction(saved: &[u8]) -> Result<Transaction> {
    match wallet_bytes(saved) {
        bytes if bytes.starts_with(PSBT_MAGIC) => {
            decode_transaction(&consensus::serialize(&read_psbt(saved)?.extract_tx_unchecked_fee_rate()))
        }
        bytes => decode_transaction(&bytes),
    }
}

impl Lock {
    /// An unsigned transaction that takes the deposit.
    pub(crate) fn spend(&self, terms: &Terms, spend: &Spend, lock_time: absolute::LockTime) -> Result<Psbt> {
        let replaced =
            spend.funding.clone().map(|funding| self.funded_by(funding, terms.deposit)).transpose()?;
        let Some((funding, output)) = replaced.as_ref().unwrap_or(self).funding.clone() else {
            return refuse("the deposit has not been made");
        };
        ensure(FEE_RATES.contains(&spend.fee_rate), "give a fee rate from 1 to 1000 sat/vB")?;
        let previous_output = OutPoint::new(funding.compute_txid(), output as u32);
        let script_pubkey = address(&spend.to, terms.network)?.script_pubkey();
        let dust = script_pubkey.minimal_non_dust();
        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let mut transaction = Transaction {
            version: transaction::Version::TWO,
            lock_time,
            input: vec![TxIn { previous_output, sequence, ..TxIn::default() }],
            output: vec![TxOut { value: terms.deposit, script_pubkey }],
        };
        // The marker, the flag and the count of witness items weigh 3.
        let witness = self.descriptor.max_weight_to_satisfy().or_else(refuse)? + Weight::from_wu(3);
        let fee = spend.fee_rate.fee_vb((transaction.weight() + witness).to_vbytes_ceil());
        transaction.output[0].value = fee
            .and_then(|fee| terms.deposit.checked_sub(fee))
            .filter(|rest| *rest >= dust)
            .map_or_else(|| refuse("that fee leaves only dust of the deposit; lower the fee rate"), Ok)?;

        let mut psbt = Psbt::from_unsigned_tx(transaction).or_else(refuse)?;
        psbt.inputs[0].witness_utxo = Some(funding.output[output].clone());
        psbt.inputs[0].non_witness_utxo = Some(funding);
        psbt.update_input_with_descriptor(0, &self.descriptor).or_else(refuse)?;
        Ok(psbt)
    }

    /// Completes the witness of a signed PSBT, and checks it. Only the provider's holds the secret.
    pub(crate) fn finalize(&self, mut psbt: Psbt, is_provider: bool) -> Result<Transaction> {
        let script = self.descriptor.script_pubkey();
        let secp = Secp256k1::verification_only();
        let is_ours = matches!(&psbt.inputs[..], [input] if input.witness_utxo.as_ref().is_some_and(|spent| spent.script_pubkey == script));
        ensure(
            is_ours,
            format!(
                "the PSBT does not spend this contract's deposit; sign the one from {} or `fuse`",
                NextStep::Refund
            ),
        )?;
        let unsigned = |error: &dyn std::fmt::Display| {
            Error::Refused(format!(
                "the PSBT is not signed by the contract's wallet key: {error}; sign it in that wallet"
            ))
        };
        if psbt.inputs[0].final_script_witness.is_none() {
            psbt.finalize_inp_mut(&secp, 0).map_err(|error| unsigned(&error))?;
        }
        let transaction = psbt.clone().extract_tx_unchecked_fee_rate();
        decode_transaction(&consensus::serialize(&transaction))?;
        miniscript::psbt::interpreter_check(&psbt, &secp).map_err(|error| unsigned(&error))?;

        let has_secret =
            transaction.input[0].witness.iter().any(|item| sha256::Hash::hash(item) == self.hash);
        ensure(has_secret == is_provider, "the PSBT is the other party's; check --home")?;
        Ok(transaction)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::{ScriptBuf, Witness};

    use super::*;

    #[test]
    fn the_limit_of_a_transaction_is_its_weight() {
        let is_taken = |witness_bytes: usize, script_bytes: usize| {
            let input = TxIn {
                witness: Witness::from_slice(&[vec![1; witness_bytes]]),
                script_sig: ScriptBuf::from_bytes(vec![1; script_bytes]),
                ..TxIn::default()
            };
            let (version, lock_time) = (transaction::Version::TWO, absolute::LockTime::ZERO);
            let transaction = Transaction { version, lock_time, input: vec![input], output: Vec::new() };
            decode_transaction(&consensus::serialize(&transaction)).is_ok()
        };
        assert!(is_taken(399_000, 0) && is_taken(1, 99_000));
        assert!(!is_taken(400_000, 0) && !is_taken(10_000, 99_000));
    }
}
