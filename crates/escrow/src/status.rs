//! Whose move it is, and by when.

use bitcoin::{Amount, OutPoint, Txid};

use crate::evidence::{Evidence, Fault};
use crate::machine::{AppealStage, Phase};
use crate::party::Party::{self, Arbiter, Provider, Tenant};
use crate::ruling::Ruling;
use crate::terms::Cover;
use crate::transcript::Escrow;
use crate::wallet::{WalletPolicy, policy_key};

/// After an appeal: the arbiter's summons, the tenant's reply, the provider's, and the refund.
const APPEAL_STEPS: u64 = 4;

/// A transaction that the provider says has paid for damage.
#[derive(Clone, Copy, Debug)]
pub struct Payment {
    /// Its id.
    pub txid: Txid,
    /// What it gives the tenant.
    pub amount: Amount,
    /// When it had to confirm.
    pub due: u64,
}

/// Where a contract stands.
#[derive(Clone, Debug)]
pub struct Stage {
    /// One word, for scripts.
    pub name: &'static str,
    /// The same for people.
    pub account: String,
    /// Whose move it is, and the commands that make it.
    pub turn: Option<(Party, &'static [&'static str])>,
    /// The deadline of that move.
    pub by: Option<u64>,
    /// The time before which it cannot be made.
    pub from: Option<u64>,
}

/// A contract at a glance.
#[derive(Clone, Debug)]
pub struct Status {
    /// Where it stands.
    pub stage: Stage,
    /// The deposit's descriptor and address, once the tenant has accepted.
    pub lock: Option<(String, String)>,
    /// The deposit, once it is made.
    pub outpoint: Option<OutPoint>,
    /// The bits that must be paid for now, their price, and the tenant's address.
    pub owed: Option<(u64, Amount, String)>,
    /// What has been paid.
    pub payments: Vec<Payment>,
    /// Each entry's time, signer and name.
    pub entries: Vec<(u64, Party, &'static str)>,
}

impl Stage {
    fn new(name: &'static str, account: impl ToString) -> Self {
        Self { name, account: account.to_string(), turn: None, by: None, from: None }
    }

    fn next(self, party: Party, commands: &'static [&'static str], by: u64) -> Self {
        Self { turn: Some((party, commands)), by: Some(by), ..self }
    }
}

impl Escrow {
    /// It checks the evidence that waits for a reply, which can take seconds, unless the caller has
    /// just made the last move and so `is_checked`.
    pub fn status(&self, now: u64, is_checked: bool) -> Status {
        let state = &self.state;
        let stage = self.stage(now, is_checked);
        let lock = state.lock.as_ref();
        let owed = match (&state.phase, lock.zip(state.round.bill())) {
            (Phase::Owed(amount), Some((lock, bill))) if stage.name == "owed" => {
                Some((bill.all_bits(), *amount, lock.payee.to_string()))
            }
            _ => None,
        };
        Status {
            lock: lock.and_then(|lock| {
                Some((
                    lock.descriptor.to_string(),
                    lock.descriptor.address(state.terms.network).ok()?.to_string(),
                ))
            }),
            outpoint: lock
                .and_then(|lock| lock.funding.as_ref())
                .map(|(transaction, output)| OutPoint::new(transaction.compute_txid(), *output as u32)),
            payments: state.payments.clone(),
            entries: self.lines.iter().map(|line| (line.time, line.party, line.name)).collect(),
            owed,
            stage,
        }
    }

    /// What a hardware wallet must register, once the tenant has accepted, if the keys fit a policy.
    pub fn wallet_policy(&self) -> Option<&WalletPolicy> {
        self.state.lock.as_ref()?.policy.as_ref()
    }

    /// Whether the deposit is still to be made, to keys for which no hardware wallet can sign.
    pub fn lacks_wallet_policy(&self) -> bool {
        match &self.state.lock {
            None => policy_key(&self.terms().provider_wallet).is_none(),
            Some(lock) => lock.funding.is_none() && lock.policy.is_none(),
        }
    }

    /// Whether releasing the secret now would give up claims that a term still allows.
    pub fn is_mid_term(&self, now: u64) -> bool {
        let terms = self.terms();
        terms.cover == Cover::Term && self.state.phase == Phase::Open && now <= terms.deadlines.until
    }

    fn stage(&self, now: u64, is_checked: bool) -> Stage {
        let state = &self.state;
        let timelock = self.terms().deadlines.timelock;
        let unfunded = |name, account, party: Party, commands| match now <= state.due {
            true => Stage::new(name, account).next(party, commands, state.due),
            false => {
                Stage::new("lapsed", format!("the {party} missed its deadline before a deposit was made"))
            }
        };
        match &state.phase {
            Phase::Offered => unfunded("offered", "the provider has made an offer", Tenant, &["accept"]),
            Phase::Accepted => unfunded("accepted", "the tenant has accepted", Arbiter, &["attest"]),
            Phase::Attested => unfunded("attested", "the arbiter holds the secret", Provider, &["deposit"]),
            Phase::Released(_) => {
                Stage::new("released", "the provider has the secret").next(Provider, &["refund"], timelock)
            }
            Phase::Refunded(_, txid) => {
                Stage::new("refunded", format!("the provider takes the deposit back in {txid}"))
            }
            Phase::Fused(txid) => Stage::new("fused", format!("the tenant takes the deposit in {txid}")),
            Phase::Forfeited(cause) => self.forfeited(cause),
            _ if now >= timelock => self.forfeited("the timelock has passed"),
            _ => {
                // The stage after an accusation depends on whose fault it shows, so that is always checked.
                let must_check = !is_checked || state.phase == Phase::Accused;
                let fault = if must_check { Evidence(self).fault() } else { None };
                self.funded_stage(now, fault)
            }
        }
    }

    fn forfeited(&self, cause: &str) -> Stage {
        let from = Some(self.terms().deadlines.timelock);
        Stage { turn: Some((Tenant, &["fuse"])), from, ..Stage::new("forfeited", cause) }
    }

    fn funded_stage(&self, now: u64, fault: Option<Fault>) -> Stage {
        let state = &self.state;
        let deadlines = self.terms().deadlines;
        let due = state.due;
        let is_open = state.phase == Phase::Open;
        let reply = || match state.phase {
            Phase::Demanded => {
                Stage::new("demanded", "the tenant demands a proof").next(Provider, &["answer"], due)
            }
            _ => {
                let commands: &[&str] =
                    if state.round.may_be_contested() { &["pay", "contest"] } else { &["pay"] };
                Stage::new("owed", "damage is to be paid for").next(Provider, commands, due)
            }
        };
        if state.appeal_stage != AppealStage::None {
            return match self.ruling(now, fault) {
                Ruling::Wait(Provider) => reply(),
                Ruling::Wait(_) => Stage::new("summoned", "the arbiter is about to release the secret").next(
                    Tenant,
                    &["claim", "demand", "release"],
                    due,
                ),
                _ => {
                    let by = if now <= due { due } else { deadlines.timelock - deadlines.step_seconds };
                    Stage::new("appealed", "the provider has appealed").next(Arbiter, &["rule"], by)
                }
            };
        }
        match fault {
            Some(Fault(Tenant, cause)) => Stage::new("overclaimed", cause).next(Provider, &["appeal"], due),
            Some(Fault(_, cause)) => self.forfeited(&cause),
            None if !is_open && now <= due => reply(),
            None if !is_open => self.forfeited("the provider has missed its deadline"),
            None if state.takes_claims() && now <= deadlines.until => Stage::new(
                "open",
                "the deposit is made, and nothing is owed",
            )
            .next(Tenant, &["claim", "demand", "release"], deadlines.until),
            None if now <= due => Stage::new("settled", "nothing is owed, and no more can be claimed").next(
                Tenant,
                &["release"],
                due,
            ),
            None => {
                let by = deadlines.timelock - APPEAL_STEPS * deadlines.step_seconds;
                Stage::new("withheld", "the tenant has not released the secret").next(
                    Provider,
                    &["appeal"],
                    by,
                )
            }
        }
    }
}
