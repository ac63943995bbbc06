//! The paper's ten steps as one state machine. It follows what was signed, true or not; whether the
//! evidence bears a move out is for [`crate::evidence`].

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, Txid};
use surety_proof::Digest;
use surety_proof::public::CHALLENGE_BLOCKS_MAX;

use crate::deposit::{Lock, decode_transaction};
use crate::error::{Result, ensure, refuse};
use crate::money::Price;
use crate::moves::{Bill, Damage, Demand, Move};
use crate::party::Party;
use crate::status::Payment;
use crate::terms::{Cover, Terms};

/// The most claims and demands under one contract. Checking their signatures takes a tenth of a second.
const ROUNDS_MAX: usize = 500;
/// The receipts in one claim.
pub const RECEIPTS_MAX: usize = 16;
/// 35,000 years, so that no deadline overflows.
const TIME_SECONDS_MAX: u64 = 1 << 40;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Phase {
    Offered,
    Accepted,
    Attested,
    /// The deposit is made, and nothing is owed.
    Open,
    Demanded,
    Owed(Amount),
    Accused,
    Released([u8; 32]),
    Forfeited(String),
    Refunded([u8; 32], Txid),
    Fused(Txid),
}

/// How far an appeal has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AppealStage {
    None,
    Appealed,
    /// The tenant has one more move. The provider may have left its last one out.
    Summoned,
    /// The tenant has made that move.
    Replied,
    /// The provider has been told of it.
    Ordered,
}

/// The newest claim or demand, and the replies to it. The tenant's next one shows that it is content with those.
#[derive(Clone, Debug, Default)]
pub(crate) struct Round {
    pub demand: Option<Demand>,
    pub answer: Option<(Digest, Bill)>,
    pub accusation: Option<Digest>,
    pub claim: Option<(Vec<Digest>, Bill)>,
    pub contest: Option<(Digest, Bill)>,
}

impl Round {
    /// Each with the party that added it.
    pub(crate) fn attachments(&self) -> Vec<(Party, Digest)> {
        let replies = self.answer.iter().chain(&self.contest).map(|(digest, _)| (Party::Provider, *digest));
        let receipts = self.claim.iter().flat_map(|(receipts, _)| receipts).chain(&self.accusation);
        let receipts = receipts.chain(self.demand.iter().flat_map(|demand| &demand.head_receipt));
        replies.chain(receipts.map(|digest| (Party::Tenant, *digest))).collect()
    }

    pub(crate) fn may_be_contested(&self) -> bool {
        self.claim.is_some() && self.contest.is_none()
    }

    pub(crate) fn bill(&self) -> Option<&Bill> {
        let reply = self.contest.as_ref().or(self.answer.as_ref());
        reply.map(|(_, bill)| bill).or(self.claim.as_ref().map(|(_, bill)| bill))
    }
}

/// The damage that the provider has paid for, and the newest commit that it has acknowledged.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    pub paid: Damage,
    /// At the price of mended bits.
    pub paid_as_mended: Damage,
    pub commit: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct State {
    pub terms: Terms,
    pub phase: Phase,
    pub appeal_stage: AppealStage,
    /// The deadline of the next move.
    pub due: u64,
    pub lock: Option<Lock>,
    pub round: Round,
    /// Before `round`.
    pub ledger: Ledger,
    pub payments: Vec<Payment>,
    /// Whether it has anything that version 1 of a transcript lacks.
    pub needs_version_2: bool,
    is_round_paid: bool,
    has_claimed: bool,
    rounds: usize,
}

impl State {
    pub(crate) fn new(terms: Terms, time: u64) -> Result<Self> {
        terms.check(time)?;
        Ok(Self {
            phase: Phase::Offered,
            appeal_stage: AppealStage::None,
            due: terms.deadlines.fund_by - 2 * terms.deadlines.step_seconds,
            lock: None,
            round: Round::default(),
            ledger: Ledger { commit: terms.vault.tip.number, ..Ledger::default() },
            payments: Vec::new(),
            needs_version_2: terms.mended_price.is_some() || terms.signing_key.is_some(),
            is_round_paid: false,
            has_claimed: false,
            rounds: 0,
            terms,
        })
    }

    pub(crate) fn lock(&self) -> Result<&Lock> {
        self.lock.as_ref().map_or_else(|| refuse("the tenant has not accepted the offer yet"), Ok)
    }

    /// Whether the contract has room for another claim.
    pub(crate) fn takes_claims(&self) -> bool {
        self.terms.cover == Cover::Term || !self.has_claimed
    }

    /// The ledger as the next round will find it.
    pub(crate) fn next_ledger(&self) -> Ledger {
        let mut ledger = self.ledger.clone();
        self.carry_over(&mut ledger);
        ledger
    }

    fn carry_over(&self, ledger: &mut Ledger) {
        if let Some(bill) = self.round.bill() {
            ledger.commit = ledger.commit.max(bill.commit);
            ledger.paid.extend(bill.damage.iter().filter(|_| self.is_round_paid));
            ledger.paid_as_mended.extend(bill.mended.iter().filter(|_| self.is_round_paid));
        }
    }

    /// What `bill` comes to, in thousandths of a satoshi and without a limit.
    pub(crate) fn cost_msat(&self, bill: &Bill) -> u128 {
        let Terms { price, mended_price, .. } = self.terms;
        price.of(bill.bits).saturating_add(mended_price.unwrap_or(Price(0)).of(bill.mended_bits))
    }

    /// What is owed for `bill`: whole satoshis, and at most the deposit. `None` if that is too little for a Bitcoin output.
    pub(crate) fn amount_owed(&self, bill: &Bill) -> Result<Option<Amount>> {
        let amount = Amount::from_sat(
            self.cost_msat(bill).div_ceil(1000).min(self.terms.deposit.to_sat().into()) as u64,
        );
        let payee = &self.lock()?.payee;
        Ok((amount >= payee.script_pubkey().minimal_non_dust()).then_some(amount))
    }

    /// After an error the state is not to be used.
    pub(crate) fn apply(&mut self, time: u64, next: &Move) -> Result<()> {
        let deadlines = self.terms.deadlines;
        let appeal_stage = self.appeal_stage;
        ensure(time < TIME_SECONDS_MAX, "its time overflows")?;
        let in_a_step = time + deadlines.step_seconds;
        let is_appealed = appeal_stage != AppealStage::None;
        let in_time = ensure(time <= self.due, "its deadline has passed");
        let is_funded = self.lock.as_ref().is_some_and(|lock| lock.funding.is_some());
        match (self.phase.clone(), next) {
            (Phase::Offered, Move::Accept(acceptance)) => {
                in_time?;
                self.lock = Some(Lock::new(&self.terms, acceptance)?);
                (self.phase, self.due) = (Phase::Accepted, deadlines.fund_by - deadlines.step_seconds);
            }
            (Phase::Accepted, Move::Attest) => {
                in_time?;
                (self.phase, self.due) = (Phase::Attested, deadlines.fund_by);
            }
            (Phase::Attested, Move::Deposit(bytes)) => {
                in_time?;
                self.lock = Some(self.lock()?.funded_by(decode_transaction(bytes)?, self.terms.deposit)?);
                self.reopen(time);
            }

            (Phase::Open, Move::Demand(seed)) => {
                self.begin_round(time, Round { demand: Some(Demand::random(*seed)), ..Round::default() })?;
                self.phase = Phase::Demanded;
            }
            (Phase::Open, Move::DemandBlocks(demand)) => {
                let fits = demand.blocks.len() <= u64::from(CHALLENGE_BLOCKS_MAX);
                ensure(fits, format!("a demand names at most {CHALLENGE_BLOCKS_MAX} blocks"))?;
                self.begin_round(time, Round { demand: Some(demand.clone()), ..Round::default() })?;
                self.phase = Phase::Demanded;
                self.needs_version_2 = true;
            }
            (Phase::Open, Move::Accuse(receipt)) => {
                self.begin_round(time, Round { accusation: Some(*receipt), ..Round::default() })?;
                self.phase = Phase::Accused;
            }
            (Phase::Open, Move::Claim(receipts, bill)) => {
                ensure(
                    receipts.len() <= RECEIPTS_MAX,
                    format!("a claim has at most {RECEIPTS_MAX} receipts"),
                )?;
                let Some(amount) = self.amount_owed(bill)? else {
                    return refuse(format!(
                        "the price of {} bits is dust, which Bitcoin cannot pay",
                        bill.all_bits()
                    ));
                };
                self.begin_round(
                    time,
                    Round { claim: Some((receipts.clone(), bill.clone())), ..Round::default() },
                )?;
                self.phase = Phase::Owed(amount);
                self.has_claimed = true;
            }
            (Phase::Demanded, Move::Answer(evidence, bill)) => {
                in_time?;
                self.round.answer = Some((*evidence, bill.clone()));
                self.charge(time, bill)?;
            }
            (Phase::Owed(_), Move::Contest(originals, bill)) if self.round.may_be_contested() => {
                in_time?;
                self.round.contest = Some((*originals, bill.clone()));
                self.charge(time, bill)?;
            }
            (Phase::Owed(owed), Move::Pay(bytes)) => in_time.and_then(|()| self.pay(time, owed, bytes))?,

            (Phase::Open, Move::Release(secret)) => self.reveal(secret.0)?,
            (Phase::Open, Move::Appeal) if !is_appealed => {
                ensure(time > self.due, "the tenant still has time to release the secret")?;
                (self.appeal_stage, self.due) = (AppealStage::Appealed, in_a_step);
            }
            (Phase::Owed(_) | Phase::Accused, Move::Appeal) if !is_appealed => {
                in_time?;
                (self.appeal_stage, self.due) = (AppealStage::Appealed, in_a_step);
            }
            (Phase::Open, Move::Summon) if appeal_stage == AppealStage::Appealed => {
                (self.appeal_stage, self.due) = (AppealStage::Summoned, in_a_step);
            }
            (Phase::Demanded | Phase::Owed(_), Move::Summon) if appeal_stage == AppealStage::Replied => {
                (self.appeal_stage, self.due) = (AppealStage::Ordered, in_a_step);
            }
            (_, Move::Grant(secret)) if self.is_before_arbiter() => self.reveal(secret.0)?,
            (_, Move::Deny(reason)) if self.is_before_arbiter() => {
                self.phase = Phase::Forfeited(format!("the arbiter has ruled that {reason:.500}"));
            }

            (Phase::Released(secret), Move::Refund(txid)) => self.phase = Phase::Refunded(secret, *txid),
            (phase, Move::Fuse(txid))
                if is_funded && !matches!(phase, Phase::Refunded(..) | Phase::Fused(_)) =>
            {
                ensure(time >= deadlines.timelock, "the timelock has not passed")?;
                self.phase = Phase::Fused(*txid);
            }
            _ => return refuse("it is not the turn for that"),
        }
        Ok(())
    }

    /// Whether an appeal waits for its ruling.
    pub(crate) fn is_before_arbiter(&self) -> bool {
        self.appeal_stage != AppealStage::None
            && matches!(self.phase, Phase::Open | Phase::Demanded | Phase::Owed(_) | Phase::Accused)
    }

    fn begin_round(&mut self, time: u64, round: Round) -> Result<()> {
        let deadlines = self.terms.deadlines;
        ensure(self.takes_claims(), "the contract serves for one claim, and that has been made")?;
        match self.appeal_stage {
            AppealStage::None => {
                ensure(time <= deadlines.until, "the deadline for claims has passed")?;
                ensure(
                    self.rounds < ROUNDS_MAX,
                    format!("a contract has at most {ROUNDS_MAX} claims and demands"),
                )?;
                self.due = time + deadlines.step_seconds;
            }
            AppealStage::Summoned => {
                ensure(time <= self.due, "the arbiter's deadline has passed")?;
                (self.appeal_stage, self.due) = (AppealStage::Replied, self.due + deadlines.step_seconds);
            }
            _ => return refuse("it is the arbiter's turn"),
        }
        let mut ledger = std::mem::take(&mut self.ledger);
        self.carry_over(&mut ledger);
        self.ledger = ledger;
        self.round = round;
        self.is_round_paid = false;
        self.rounds += 1;
        Ok(())
    }

    fn charge(&mut self, time: u64, bill: &Bill) -> Result<()> {
        match self.amount_owed(bill)? {
            // The tenant dates its own moves, so it could leave the provider just minutes.
            Some(amount) if self.appeal_stage == AppealStage::None => {
                (self.phase, self.due) = (Phase::Owed(amount), time + self.terms.deadlines.step_seconds);
            }
            Some(amount) => self.phase = Phase::Owed(amount),
            None => self.reopen(time),
        }
        Ok(())
    }

    fn pay(&mut self, time: u64, owed: Amount, bytes: &[u8]) -> Result<()> {
        let transaction = decode_transaction(bytes)?;
        let txid = transaction.compute_txid();
        let amount = self.lock()?.paid_by(&transaction);
        ensure(
            self.payments.iter().all(|payment| payment.txid != txid),
            "that transaction has paid an earlier claim",
        )?;
        self.payments.push(Payment { txid, amount, due: time + self.terms.deadlines.step_seconds });
        if amount < owed {
            let amount = amount.to_sat();
            let owed = owed.to_sat();
            self.phase =
                Phase::Forfeited(format!("the provider has paid {amount} sat of the {owed} that it owes"));
        } else {
            self.is_round_paid = true;
            self.reopen(time);
        }
        Ok(())
    }

    fn reopen(&mut self, time: u64) {
        let deadlines = self.terms.deadlines;
        let is_running = self.takes_claims() && self.appeal_stage == AppealStage::None;
        let end = if is_running { deadlines.until.max(time) } else { time };
        (self.phase, self.due) = (Phase::Open, end + deadlines.step_seconds);
    }

    fn reveal(&mut self, secret: [u8; 32]) -> Result<()> {
        ensure(
            sha256::Hash::hash(&secret) == self.lock()?.hash,
            "the secret is not the one behind the hash",
        )?;
        self.phase = Phase::Released(secret);
        Ok(())
    }
}
