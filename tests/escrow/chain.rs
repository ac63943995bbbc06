//! Wallets, and a chain that takes a transaction only if Bitcoin Core's script interpreter does.

use std::collections::HashMap;

use bitcoin::bip32::{DerivationPath, Xpriv, Xpub};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::sighash::SighashCache;
use bitcoin::{
    Address, Amount, CompressedPublicKey, EcdsaSighashType, Network, OutPoint, Psbt, Transaction, TxIn,
    TxOut, Witness, absolute, consensus, ecdsa, transaction,
};

pub const FEE: u64 = 300;

pub struct Wallet(Xpriv);

impl Wallet {
    pub fn new(seed: u8, network: Network) -> Self {
        Self(Xpriv::new_master(network, &[seed; 32]).unwrap())
    }

    /// As wallets show a key of theirs.
    pub fn key(&self) -> String {
        let (secp, path) = (Secp256k1::new(), "m/84h/1h/0h".parse::<DerivationPath>().unwrap());
        let account = Xpub::from_priv(&secp, &self.0.derive_priv(&secp, &path).unwrap());
        format!("[{}/84h/1h/0h]{account}/0/7", self.0.fingerprint(&secp))
    }

    pub fn address(&self) -> Address {
        let key = CompressedPublicKey(self.0.private_key.public_key(&Secp256k1::new()));
        Address::p2wpkh(&key, if self.0.network.is_mainnet() { Network::Bitcoin } else { Network::Signet })
    }

    pub fn sign(&self, mut psbt: Psbt) -> Psbt {
        psbt.sign(&self.0, &Secp256k1::new()).unwrap();
        psbt
    }

    /// Spends its largest coin.
    pub fn send(&self, chain: &Chain, address: &str, sats: u64) -> Transaction {
        let (secp, own) = (Secp256k1::new(), self.address().script_pubkey());
        let coins = chain.0.iter().filter(|(_, coin)| coin.script_pubkey == own);
        let (previous_output, coin) = coins.max_by_key(|(_, coin)| coin.value).unwrap();
        let script_pubkey = address.parse::<Address<_>>().unwrap().assume_checked().script_pubkey();
        let mut transaction = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn { previous_output: *previous_output, ..TxIn::default() }],
            output: vec![
                TxOut { value: coin.value - Amount::from_sat(sats + FEE), script_pubkey: own.clone() },
                TxOut { value: Amount::from_sat(sats), script_pubkey },
            ],
        };
        let hash =
            SighashCache::new(&transaction).p2wpkh_signature_hash(0, &own, coin.value, EcdsaSighashType::All);
        let signature =
            ecdsa::Signature::sighash_all(secp.sign_ecdsa(&hash.unwrap().into(), &self.0.private_key));
        transaction.input[0].witness = Witness::p2wpkh(&signature, &self.0.private_key.public_key(&secp));
        transaction
    }
}

/// The coins that are not spent.
#[derive(Clone)]
pub struct Chain(HashMap<OutPoint, TxOut>);

impl Chain {
    pub fn giving(wallet: &Wallet, sats: u64) -> Self {
        let coin = TxOut { value: Amount::from_sat(sats), script_pubkey: wallet.address().script_pubkey() };
        Self([(OutPoint { vout: 0, ..OutPoint::null() }, coin)].into())
    }

    /// Adds the coins of a transaction that comes from nowhere.
    pub fn mint(&mut self, transaction: &Transaction) {
        let txid = transaction.compute_txid();
        self.0.extend((0..).map(|vout| OutPoint { txid, vout }).zip(transaction.output.iter().cloned()));
    }

    /// Puts it in a block whose median time is `time`.
    pub fn confirm(&mut self, transaction: &Transaction, time: u64) -> Result<(), &'static str> {
        if transaction.is_lock_time_enabled() && u64::from(transaction.lock_time.to_consensus_u32()) >= time {
            return Err("not final");
        }
        let (bytes, mut given) = (consensus::serialize(transaction), Amount::ZERO);
        for (index, input) in transaction.input.iter().enumerate() {
            let coin = self.0.get(&input.previous_output).ok_or("spent")?;
            bitcoinconsensus::verify(coin.script_pubkey.as_bytes(), coin.value.to_sat(), &bytes, None, index)
                .or(Err("script"))?;
            given += coin.value;
        }
        assert!(given > transaction.output.iter().map(|output| output.value).sum());
        transaction.input.iter().for_each(|input| _ = self.0.remove(&input.previous_output));
        self.mint(transaction);
        Ok(())
    }

    pub fn balance(&self, wallet: &Wallet) -> u64 {
        let own = wallet.address().script_pubkey();
        self.0.values().filter(|coin| coin.script_pubkey == own).map(|coin| coin.value.to_sat()).sum()
    }
}
