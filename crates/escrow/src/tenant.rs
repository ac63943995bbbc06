//! The moves of an honest tenant.

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Network, Psbt, absolute};
use surety_client::{ProofVerdict, Receipt};
use surety_proof::public::CHALLENGE_BLOCKS_MAX;
use surety_proof::{Digest, Seed};
use surety_protocol::encode;
use surety_sketch::RangeTree;
use surety_text::NextStep;

use crate::confirmed::Confirmed;
use crate::deposit::Spend;
use crate::error::{Result, ensure, refuse};
use crate::evidence::{Evidence, Originals, claim_bill};
use crate::machine::Phase;
use crate::moves::{Acceptance, Demand, Move};
use crate::party::{Card, Key, Party};
use crate::transcript::{Escrow, digest};
use crate::wallet::single_key;

impl Escrow {
    /// Refuses an offer that is not for the network and the arbiter that the tenant means.
    pub fn check_offer(&self, network: Network, arbiter: &Card) -> Result<()> {
        let terms = self.terms();
        ensure(
            terms.network == network,
            format!(
                "the offer is for the wrong network: {}, not {network}; pass --network if that is meant",
                terms.network
            ),
        )?;
        ensure(terms.arbiter == *arbiter, "the offer names another arbiter; ask the provider for a new one")
    }

    /// Refuses a contract that is not for the vault with that fingerprint.
    pub fn check_vault(&self, fingerprint: [u8; 32]) -> Result<()> {
        let terms = self.terms();
        ensure(
            terms.vault.fingerprint(&terms.cluster) == fingerprint,
            "the contract is for another vault or cluster than this home's; check --home",
        )
    }

    /// Signs the contract. `wallet` is the key that can take the deposit, and damage is paid for to `address`.
    pub fn accept(&mut self, key: &Key, now: u64, wallet: &str, address: &str) -> Result<()> {
        let secret = key.secret(self.id());
        let Some(sealed) = self.terms().arbiter.seal(secret, self.id()) else {
            return refuse("the arbiter's card is damaged; ask the provider for a new offer");
        };
        let wallet = single_key(wallet, Some(&self.terms().provider_wallet));
        let address = address.trim().into();
        let hash = Digest(sha256::Hash::hash(&secret).to_byte_array());
        self.sign(
            key,
            now,
            Move::Accept(Acceptance { wallet, address, hash, sealed: sealed.into() }),
            Vec::new(),
        )
    }

    /// Has the provider answer a challenge in the transcript, when its cluster gives no receipt.
    pub fn demand(&mut self, key: &Key, now: u64) -> Result<()> {
        self.demand_blocks(key, now, &RangeTree::new(), None)
    }

    /// As [`Self::demand`]. The answer must cover the first 8,192 of `blocks` that have not been paid for in
    /// full, and be for the head of `receipt` or a later one.
    pub fn demand_blocks(
        &mut self,
        key: &Key,
        now: u64,
        blocks: &RangeTree,
        receipt: Option<&Receipt>,
    ) -> Result<()> {
        Evidence(self).require_no_fault(Party::Tenant)?;
        receipt.map(|receipt| Evidence(self).check_receipt(receipt, &Originals::new())).transpose()?;
        let block_bits = 8 * self.terms().vault.params.block_bytes() as u64;
        let paid = self.state.next_ledger().paid.into_iter().filter(|(_, bits)| *bits >= block_bits);
        let blocks =
            blocks.difference(&paid.map(|(id, _)| id).collect()).slice(0..CHALLENGE_BLOCKS_MAX.into());
        let seed = Seed(surety_env::fresh_bytes());
        let attachments = Vec::from_iter(receipt.map(encode));
        let made = match attachments.first().map(|bytes| digest(bytes)) {
            None if blocks.is_empty() => Move::Demand(seed),
            head_receipt => Move::DemandBlocks(Demand { seed, blocks, head_receipt }),
        };
        self.sign(key, now, made, attachments)
    }

    /// Claims the damage that `receipts` show and that has not been paid for. If one shows a false
    /// proof, it claims the whole deposit.
    pub fn claim(&mut self, key: &Key, now: u64, receipts: &[Receipt]) -> Result<()> {
        self.require(key, Party::Tenant)?;
        Evidence(self).require_no_fault(Party::Tenant)?;
        let check = |receipt| Evidence(self).check_receipt(receipt, &Originals::new());
        let shown = receipts.iter().map(check).collect::<Result<Vec<_>>>()?;
        if let Some(at) = shown.iter().position(|shown| shown.proof == ProofVerdict::Fails) {
            let receipt = encode(&receipts[at]);
            return self.sign(key, now, Move::Accuse(digest(&receipt)), vec![receipt]);
        }
        let bill = claim_bill(self.terms(), &self.state.next_ledger(), &shown);
        let next = match shown.iter().any(|shown| shown.auditor_rejected) {
            true => "to show the cluster's lie to others, audit with a `public` key".to_owned(),
            false => format!("when the contract ends, run {}", NextStep::Release),
        };
        ensure(
            bill.all_bits() > 0,
            format!("the receipts show no damage that has not been paid for; {next}"),
        )?;
        let attachments = Vec::from_iter(receipts.iter().map(encode));
        self.sign(
            key,
            now,
            Move::Claim(attachments.iter().map(|bytes| digest(bytes)).collect(), bill),
            attachments,
        )
    }

    /// Gives the provider the secret.
    pub fn release(&mut self, key: &Key, now: u64, confirmed: &Confirmed) -> Result<()> {
        self.require(key, Party::Tenant)?;
        let mut next = self.clone();
        next.sign(key, now, Move::Release(Digest(key.secret(self.id()))), Vec::new())?;
        Evidence(self).require_no_fault(Party::Tenant)?;
        confirmed.require_payments(&self.state)?;
        *self = next;
        Ok(())
    }

    /// As [`Self::fuse`], once the chain takes it: when the median time of its last 11 blocks is past the timelock.
    pub fn fuse_at_median_time(&self, median_time: u64, spend: &Spend) -> Result<Psbt> {
        self.fuse(median_time.saturating_sub(1), spend)
    }

    /// The transaction that takes the deposit after the timelock (the paper's `fuse`), for the tenant's wallet to sign.
    pub fn fuse(&self, now: u64, spend: &Spend) -> Result<Psbt> {
        let timelock = self.terms().deadlines.timelock;
        ensure(
            !matches!(self.state.phase, Phase::Released(_) | Phase::Refunded(..)),
            "the secret has been released, so the deposit is the provider's",
        )?;
        ensure(
            now >= timelock,
            format!("the timelock has not passed; see {} for when it will", NextStep::ContractStatus),
        )?;
        self.state.lock()?.spend(self.terms(), spend, absolute::LockTime::from_consensus(timelock as u32))
    }
}
