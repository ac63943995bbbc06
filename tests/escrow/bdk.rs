//! The three outcomes, with `bdk_wallet` as both parties' wallet.

#![expect(deprecated, reason = "its own signer is what is being tried")]

use bdk_wallet::{KeychainKind, SignOptions, Wallet};
use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Address, Amount, Network, OutPoint, Psbt, Transaction, TxIn, TxOut, absolute, transaction};
use surety_escrow::{Bill, Move};

use super::{DEPOSIT, PRICE, PROVIDER, Scene, TENANT, TIMELOCK, WEALTH, seconds};
use crate::harness::{Device, number};

fn secret(party: usize) -> Xpriv {
    Xpriv::new_master(Network::Signet, &[party as u8 + 7; 32]).unwrap()
}

fn public(party: usize) -> String {
    Xpub::from_priv(&Secp256k1::new(), &secret(party)).to_string()
}

fn wallet(descriptor: String) -> Wallet {
    Wallet::create_single(descriptor).network(Network::Signet).create_wallet_no_persist().unwrap()
}

struct Deal {
    scene: Scene,
    /// The parties' everyday wallets, which know nothing of the contract.
    wallets: [Wallet; 2],
}

impl Deal {
    /// The deposit is made, under keys of a wallet policy.
    fn new() -> Self {
        let mut wallets = [PROVIDER, TENANT].map(|party| wallet(format!("wpkh({}/84h/0/*)", secret(party))));
        let [own, payee] =
            wallets.each_mut().map(|wallet| wallet.reveal_next_address(KeychainKind::External).address);
        let coin = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                previous_output: OutPoint { vout: 1, ..OutPoint::null() },
                ..TxIn::default()
            }],
            output: vec![TxOut { value: Amount::from_sat(WEALTH), script_pubkey: own.script_pubkey() }],
        };
        let mut scene = Scene::new();
        scene.chain.mint(&coin);
        wallets[PROVIDER].apply_unconfirmed_txs([(coin, 1)]);
        let offered = scene.offer("deal", &format!("--wallet-key={}/**", public(PROVIDER))).exits(0);
        let accepted = scene
            .accept("deal", &format!("--wallet-key={}/<0;1>/* --address={payee}", public(TENANT)))
            .exits(0);
        assert!(!(offered.stderr + &accepted.stderr).contains("warning"));
        let status = scene.ok(&scene.arbiter, "attest deal");
        let mut deal = Self { scene, wallets };
        deal.send(status["address"].as_str().unwrap(), DEPOSIT);
        deal.scene.ok(&deal.scene.provider, "deposit deal tx");
        deal.scene.day = 5;
        deal
    }

    fn confirm(&mut self, transaction: &Transaction) {
        self.scene.chain.confirm(transaction, seconds(self.scene.day) + 1).unwrap();
        self.wallets.iter_mut().for_each(|wallet| wallet.apply_unconfirmed_txs([(transaction.clone(), 2)]));
    }

    /// From the provider. It is saved as `tx`, the way a wallet saves it: as a finalized PSBT.
    fn send(&mut self, address: &str, sats: u64) -> Transaction {
        let script = address.parse::<Address<_>>().unwrap().assume_checked().script_pubkey();
        let mut builder = self.wallets[PROVIDER].build_tx();
        builder.add_recipient(script, Amount::from_sat(sats));
        let mut psbt = builder.finish().unwrap();
        assert!(self.wallets[PROVIDER].sign(&mut psbt, SignOptions::default()).unwrap());
        self.scene.provider.write("tx", psbt.to_string().as_bytes());
        let transaction = psbt.extract_tx().unwrap();
        self.confirm(&transaction);
        transaction
    }

    /// Has a party take the deposit. Its wallet imports the policy, with its own private key in it. Returns the fee.
    fn take_deposit(&mut self, party: usize, device: &Device, command: &str) -> u64 {
        let status = self.scene.ok(device, "status deal");
        let policy = &status["wallet_policy"];
        let key = |at: usize| {
            if at == party { secret(at).to_string() } else { policy["keys"][at].as_str().unwrap().into() }
        };
        let template = policy["template"].as_str().unwrap().replace("/**", "/0/*");
        let mut contract = wallet(template.replace("@0", &key(PROVIDER)).replace("@1", &key(TENANT)));
        let address = contract.reveal_next_address(KeychainKind::External);
        assert_eq!(
            (address.to_string(), address.index.into()),
            (status["address"].as_str().unwrap().into(), number(policy, "index"))
        );

        let to = self.wallets[party].reveal_next_address(KeychainKind::External).address;
        let printed = self.scene.ok(device, &format!("{command} deal --to {to} --fee-rate 2"));
        let mut psbt: Psbt = printed["psbt"].as_str().unwrap().parse().unwrap();
        contract.sign(&mut psbt, SignOptions { try_finalize: false, ..SignOptions::default() }).unwrap();
        device.write("psbt", psbt.to_string().as_bytes());
        let finalized = self.scene.ok(device, "finalize deal psbt");
        self.confirm(&deserialize_hex(finalized["transaction"].as_str().unwrap()).unwrap());
        number(&printed, "fee_sat")
    }

    fn balance(&self, party: usize) -> u64 {
        self.wallets[party].balance().total().to_sat()
    }

    fn refunds(&mut self) {
        let before = self.balance(PROVIDER);
        let fee = self.take_deposit(PROVIDER, &self.scene.provider.clone(), "refund");
        assert_eq!(self.balance(PROVIDER), before + DEPOSIT - fee);
    }
}

#[test]
fn the_tenant_is_paid_and_the_provider_takes_its_deposit_back() {
    let mut deal = Deal::new();
    deal.scene.audit(7, 0);
    let owed = deal.scene.ok(&deal.scene.tenant, "claim deal receipt")["owed"].clone();
    let txid = deal.send(owed["address"].as_str().unwrap(), number(&owed, "sat")).compute_txid();
    deal.scene.ok(&deal.scene.provider, "pay deal tx");
    deal.scene.ok(&deal.scene.tenant, &format!("release deal --confirmed {txid}"));
    deal.refunds();
    assert_eq!(deal.balance(TENANT), 7 * PRICE);
}

#[test]
fn the_tenant_takes_the_deposit_of_a_silent_provider_by_the_median_time() {
    let mut deal = Deal::new();
    deal.scene.ok(&deal.scene.tenant, "demand deal");
    deal.scene.day = TIMELOCK;
    let fuse = format!("fuse deal --to {} --fee-rate 2", deal.scene.payee());
    let run = |options: &str| deal.scene.run(&deal.scene.tenant, &format!("{fuse} {options}"));
    assert!(run("").exits(0).stderr.contains("non-final"));
    run(&format!("--median-time {}", seconds(TIMELOCK))).fails(1, "the timelock has not passed");
    assert!(!run(&format!("--median-time {}", seconds(TIMELOCK) + 1)).exits(0).stderr.contains("non-final"));
    let fee = deal.take_deposit(TENANT, &deal.scene.tenant.clone(), "fuse");
    assert_eq!(deal.balance(TENANT), DEPOSIT - fee);
}

#[test]
fn the_arbiter_gives_the_provider_its_deposit_back_after_a_false_claim() {
    let mut deal = Deal::new();
    let scene = &deal.scene;
    scene.cheat(&scene.tenant, Move::Claim(Vec::new(), Bill { bits: 9000, ..Bill::default() }), Vec::new());
    scene.ok(&scene.provider, "appeal deal");
    assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "grant");
    deal.refunds();
    assert_eq!(deal.balance(TENANT), 0);
}
