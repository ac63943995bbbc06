//! Contracts, from the offer to the last spend, with real audits.

mod bad_input;
mod bdk;
mod chain;
mod fairness;
mod modulus;
mod outcomes;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use bitcoin::{Network, Psbt, Transaction};
use serde_json::Value;
use surety_escrow::{Escrow, Key, Move};
use surety_protocol::token::Token;

use self::chain::{Chain, Wallet};
use crate::harness::files::noise;
use crate::harness::{Cluster, Device, Run, SMALL_BLOCK, damage, number};

/// The positions of the two parties' wallets.
const PROVIDER: usize = 0;
const TENANT: usize = 1;

/// What the provider's wallet starts with, in sat.
const WEALTH: u64 = 100_000_000;
const DEPOSIT: u64 = 50_000_000;
/// The price of one damaged bit, in sat.
const PRICE: u64 = 200;
/// Day 0 is 2030-01-01, and a step is a day. The deposit is due on day 4.
const UNTIL: u64 = 20;
const TIMELOCK: u64 = 28;

/// The Unix time at which a day starts.
fn seconds(day: u64) -> u64 {
    1_893_456_000 + day * 86_400
}

fn date(day: u64) -> String {
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds(day)))
        .to_string()
}

/// The three parties, who share the transcript `deal`.
struct Scene {
    provider: Device,
    tenant: Device,
    arbiter: Device,
    wallets: [Wallet; 2],
    chain: Chain,
    day: u64,
    cluster: Cluster,
}

impl Scene {
    fn new() -> Self {
        let cluster = Cluster::new();
        let tenant = cluster.public_tenant("al");
        tenant.put("f", &noise(0, 300_000));
        Self::with(cluster, tenant)
    }

    fn with(cluster: Cluster, tenant: Device) -> Self {
        let (provider, arbiter) = (cluster.admin.named("pat"), cluster.admin.named("judge"));
        for party in [&provider, &tenant, &arbiter] {
            party.write(party.home.with_extension("card"), &party.run("escrow key").exits(0).stdout);
        }
        let wallets = [1, 2].map(|seed| Wallet::new(seed, Network::Signet));
        Self {
            chain: Chain::giving(&wallets[PROVIDER], WEALTH),
            provider,
            tenant,
            arbiter,
            wallets,
            day: 0,
            cluster,
        }
    }

    fn funded(options: &str) -> Self {
        let mut scene = Self::new();
        scene.fund("deal", options);
        scene
    }

    fn run(&self, party: &Device, line: &str) -> Run {
        party.run(&format!("escrow {line} --now {}", date(self.day)))
    }

    #[track_caller]
    fn ok(&self, party: &Device, line: &str) -> Value {
        self.run(party, &format!("{line} --json")).exits(0).json()
    }

    /// `changes` replace the usual options, or add to them.
    fn offer(&self, file: &str, changes: &str) -> Run {
        let (key, until, timelock) = (self.wallets[PROVIDER].key(), date(UNTIL), date(TIMELOCK));
        let usual = format!(
            "--vault=al --tenant=al.card --arbiter=judge.card --wallet-key={key} --deposit=0.5btc --price={PRICE}sat --step=1d --until={until} --timelock={timelock}"
        );
        self.run(&self.provider, &format!("offer {file} {}", amended(&usual, changes)))
    }

    fn accept(&self, file: &str, changes: &str) -> Run {
        let usual = format!(
            "--arbiter=judge.card --wallet-key={} --address={}",
            self.wallets[TENANT].key(),
            self.wallets[TENANT].address()
        );
        self.run(&self.tenant, &format!("accept {file} {}", amended(&usual, changes)))
    }

    fn fund(&mut self, file: &str, options: &str) {
        self.offer(file, options).exits(0);
        self.accept(file, "").exits(0);
        let address =
            self.ok(&self.arbiter, &format!("attest {file}"))["address"].as_str().unwrap().to_owned();
        self.send(&address, DEPOSIT);
        self.ok(&self.provider, &format!("deposit {file} tx"));
        self.day = 5;
    }

    /// From the provider's wallet. It is saved as `tx`, and confirmed.
    fn send(&mut self, address: &str, sats: u64) -> Transaction {
        let transaction = self.draft(address, sats);
        self.chain.confirm(&transaction, seconds(self.day)).unwrap();
        transaction
    }

    fn draft(&self, address: &str, sats: u64) -> Transaction {
        let transaction = self.wallets[PROVIDER].send(&self.chain, address, sats);
        self.provider.write("tx", serialize_hex(&transaction).as_bytes());
        transaction
    }

    fn payee(&self) -> String {
        self.wallets[TENANT].address().to_string()
    }

    /// Flips a bit in that many blocks, and has the tenant audit. The receipt is `receipt`.
    fn audit(&self, blocks: usize, seed: u64) {
        self.cluster.settle();
        damage::rot(&self.cluster.data, SMALL_BLOCK, blocks, seed);
        assert_eq!(
            number(&self.tenant.ok("audit --receipt receipt --contract deal"), "damage_bits"),
            blocks as u64
        );
    }

    /// Pays what `status` says is owed. Returns the option that confirms it.
    fn pay(&mut self) -> String {
        let owed = self.ok(&self.provider, "status deal")["owed"].clone();
        let txid = self.send(owed["address"].as_str().unwrap(), number(&owed, "sat")).compute_txid();
        self.ok(&self.provider, "pay deal tx");
        format!("--confirmed {txid}")
    }

    /// Checks the stage, whose move it is, and the day by which or from which.
    #[track_caller]
    fn stands(&self, stage: &str, turn: &str, day: u64) {
        let status = self.ok(&self.cluster.admin, "status deal");
        let when = status["by"].as_str().or(status["from"].as_str());
        assert_eq!(
            (status["stage"].as_str(), status["turn"].as_str(), when),
            (Some(stage), Some(turn), Some(&*date(day))),
            "{status}"
        );
    }

    fn psbt(&self, party: &Device, command: &str, wallet: &Wallet) -> Psbt {
        let printed = self.ok(party, &format!("{command} deal --to {} --fee-rate 2.5", wallet.address()));
        printed["psbt"].as_str().unwrap().parse().unwrap()
    }

    fn finalize(&self, party: &Device, signed: &Psbt) -> Transaction {
        party.write("psbt", &signed.serialize());
        deserialize_hex(self.ok(party, "finalize deal psbt")["transaction"].as_str().unwrap()).unwrap()
    }

    /// Has the provider take the deposit back, and checks that the tenant has just `sats`.
    #[track_caller]
    fn refunds(&mut self, sats: u64) {
        self.stands("released", "provider", TIMELOCK);
        let (before, psbt) = (
            self.chain.balance(&self.wallets[PROVIDER]),
            self.psbt(&self.provider, "refund", &self.wallets[PROVIDER]),
        );
        let (fee, refund) =
            (psbt.fee().unwrap().to_sat(), self.finalize(&self.provider, &self.wallets[PROVIDER].sign(psbt)));
        self.chain.confirm(&refund, seconds(self.day)).unwrap();
        assert!(
            (25 * refund.vsize() as u64..26 * refund.vsize() as u64).contains(&(10 * fee)),
            "{fee} for {}",
            refund.vsize()
        );
        assert_eq!(
            self.wallets.each_ref().map(|wallet| self.chain.balance(wallet)),
            [before + DEPOSIT - fee, sats]
        );
        assert_eq!(self.ok(&self.arbiter, "status deal")["stage"], "refunded");
    }

    /// Has the tenant take the deposit, and checks that nothing lets it do so before the timelock.
    #[track_caller]
    fn fuses(&mut self) {
        let (to, before) =
            (format!("deal --to {} --fee-rate 2", self.payee()), self.chain.balance(&self.wallets[TENANT]));
        self.run(&self.provider, &format!("refund {to}")).fails(1, "has not been released");
        self.day = TIMELOCK - 1;
        self.run(&self.tenant, &format!("fuse {to}")).fails(1, "the timelock has not passed");
        self.day = TIMELOCK;
        let psbt = self.psbt(&self.tenant, "fuse", &self.wallets[TENANT]);
        let fuse = self.finalize(&self.tenant, &self.wallets[TENANT].sign(psbt.clone()));
        assert_eq!(self.chain.confirm(&fuse, seconds(TIMELOCK) - 1), Err("not final"));

        // The same witness around a signature for an earlier time, and around the provider's.
        let (mut early, mut unlocked) = (psbt.clone(), psbt.clone());
        early.unsigned_tx.lock_time =
            bitcoin::absolute::LockTime::from_consensus(seconds(TIMELOCK) as u32 - 1);
        unlocked.unsigned_tx.input[0].sequence = bitcoin::Sequence::MAX;
        for (wallet, psbt, is_valid) in [
            (TENANT, early, false),
            (TENANT, unlocked, false),
            (PROVIDER, psbt.clone(), false),
            (TENANT, psbt.clone(), true),
        ] {
            let signed = self.wallets[wallet].sign(psbt);
            let (mut forged, mut items) = (signed.unsigned_tx, fuse.input[0].witness.to_vec());
            items[0] = signed.inputs[0].partial_sigs.values().next().unwrap().to_vec();
            forged.input[0].witness = items.into();
            assert_eq!(
                self.chain.clone().confirm(&forged, seconds(TIMELOCK + 1)),
                if is_valid { Ok(()) } else { Err("script") }
            );
        }
        self.chain.confirm(&fuse, seconds(TIMELOCK) + 1).unwrap();
        assert_eq!(
            self.chain.balance(&self.wallets[TENANT]),
            before + DEPOSIT - psbt.fee().unwrap().to_sat()
        );
        assert_eq!(self.ok(&self.arbiter, "status deal")["stage"], "fused");
    }

    fn text(&self, file: &str) -> Vec<u8> {
        std::fs::read(self.cluster.path(file)).unwrap()
    }

    /// Signs a move that the command line would refuse.
    fn cheat(&self, party: &Device, made: Move, attachments: Vec<Vec<u8>>) {
        let (mut escrow, key) = (Escrow::read(&self.text("deal")[..]).unwrap(), key(party));
        escrow.sign(&key, seconds(self.day), made, attachments).unwrap();
        party.write("deal", escrow.to_text().as_bytes());
    }

    /// A receipt as a claim carries it, and its hash.
    fn attachment(&self, file: &str) -> (surety_proof::Digest, Vec<u8>) {
        let bytes = surety_protocol::encode(&surety_client::Receipt::read(self.cluster.path(file)).unwrap());
        (digest(&bytes), bytes)
    }
}

fn key(party: &Device) -> Key {
    Key::read(&party.home.join("escrow/party.key")).unwrap()
}

/// How an entry names an attachment.
fn digest(attachment: &[u8]) -> surety_proof::Digest {
    surety_proof::Digest(blake3::hash(attachment).into())
}

/// The options `usual`, without those that `changes` has too, and then `changes`.
fn amended(usual: &str, changes: &str) -> String {
    let is_kept = |option: &&str| !changes.contains(option.split_inclusive('=').next().unwrap());
    format!("{} {changes}", Vec::from_iter(usual.split(' ').filter(is_kept)).join(" "))
}
