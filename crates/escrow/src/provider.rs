//! The moves of an honest provider.

use bitcoin::{Psbt, Transaction, absolute, consensus};
use surety_proof::Seed;
use surety_protocol::encode;
use surety_sketch::RangeTree;
use surety_text::NextStep;

use crate::deposit::Spend;
use crate::error::{Error, Result, ensure, refuse};
use crate::evidence::{Answer, Evidence, Fault, Originals, claim_bill};
use crate::machine::Phase;
use crate::moves::{Demand, Move};
use crate::party::{Key, Party};
use crate::transcript::{Escrow, digest};

impl Escrow {
    /// Records the transaction that makes the deposit, and so signs the whole contract.
    pub fn deposit(&mut self, key: &Key, now: u64, transaction: &Transaction) -> Result<()> {
        self.sign(key, now, Move::Deposit(consensus::serialize(transaction).into()), Vec::new())
    }

    /// The seed of the demand that waits for an answer.
    pub fn demanded(&self) -> Result<Seed> {
        Ok(self.open_demand()?.seed)
    }

    /// The demand that waits for an answer.
    pub fn open_demand(&self) -> Result<&Demand> {
        let demand = self.state.round.demand.as_ref().filter(|_| self.state.phase == Phase::Demanded);
        demand.map_or_else(
            || refuse(format!("there is no demand to answer; see {}", NextStep::ContractStatus)),
            Ok,
        )
    }

    /// Answers the demand, and owns to the loss that the answer shows.
    pub fn answer(&mut self, key: &Key, now: u64, answer: &Answer) -> Result<()> {
        let bill = Evidence(self).answer_bill(answer).map_err(|cause| {
            Error::False(format!(
                "the cluster's answer would forfeit the deposit: {cause}; run {}, and try again",
                NextStep::Scrub
            ))
        })?;
        let evidence = encode(answer);
        self.sign(key, now, Move::Answer(digest(&evidence), bill), vec![evidence])
    }

    /// The blocks that the claim counts in full for want of their originals.
    pub fn unrecovered(&self) -> Result<RangeTree> {
        Evidence(self).require_no_fault(Party::Provider)?;
        Ok(Evidence(self)
            .claimed(&Originals::new())?
            .iter()
            .fold(RangeTree::new(), |all, shown| all.union(&shown.unrecovered)))
    }

    /// Lowers the claim to the bits by which blocks differed from these `originals`.
    pub fn contest(&mut self, key: &Key, now: u64, originals: &Originals) -> Result<()> {
        let bill = claim_bill(self.terms(), &self.state.ledger, &Evidence(self).claimed(originals)?);
        ensure(
            self.state
                .round
                .bill()
                .is_some_and(|claimed| self.state.cost_msat(&bill) < self.state.cost_msat(claimed)),
            format!(
                "the cluster has no original that lowers a claim; run {} and try again, or pay",
                NextStep::Scrub
            ),
        )?;
        let evidence = encode(originals);
        self.sign(key, now, Move::Contest(digest(&evidence), bill), vec![evidence])
    }

    /// Records the transaction that pays what is owed.
    pub fn pay(&mut self, key: &Key, now: u64, transaction: &Transaction) -> Result<()> {
        Evidence(self).require_no_fault(Party::Provider)?;
        if let Phase::Owed(owed) = self.state.phase {
            let lock = self.state.lock()?;
            let paid = lock.paid_by(transaction).to_sat();
            let owed = owed.to_sat();
            let payee = &lock.payee;
            ensure(
                paid >= owed,
                format!(
                    "the transaction pays {paid} sat to {payee}, and {owed} are owed; make one that pays that"
                ),
            )?;
        }
        self.sign(key, now, Move::Pay(consensus::serialize(transaction).into()), Vec::new())
    }

    /// Turns to the arbiter, because the tenant overclaims or has not released the secret.
    pub fn appeal(&mut self, key: &Key, now: u64) -> Result<()> {
        if matches!(self.state.phase, Phase::Owed(_) | Phase::Accused) {
            ensure(
                matches!(Evidence(self).fault(), Some(Fault(Party::Tenant, _))),
                format!(
                    "the tenant's claim is sound, so an appeal would forfeit the deposit; see {}",
                    NextStep::ContractStatus
                ),
            )?;
        }
        self.sign(key, now, Move::Appeal, Vec::new())
    }

    /// The transaction that takes the deposit back (the paper's `retBtcs`), for the provider's wallet to sign.
    pub fn refund(&self, spend: &Spend) -> Result<Psbt> {
        let (Phase::Released(secret) | Phase::Refunded(secret, _)) = self.state.phase else {
            return refuse(format!("the secret has not been released; see {}", NextStep::ContractStatus));
        };
        let mut psbt = self.state.lock()?.spend(self.terms(), spend, absolute::LockTime::ZERO)?;
        psbt.inputs[0].sha256_preimages.insert(self.state.lock()?.hash, secret.to_vec());
        Ok(psbt)
    }
}
