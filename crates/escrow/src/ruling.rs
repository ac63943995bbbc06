//! The arbiter's moves. A ruling follows from the transcript, the time, and which payments have confirmed.

use bitcoin::hashes::{Hash, sha256};
use surety_proof::Digest;
use surety_text::NextStep;

use crate::confirmed::Confirmed;
use crate::error::{Error, Result, ensure};
use crate::evidence::{Evidence, Fault};
use crate::machine::{AppealStage, Phase};
use crate::moves::Move;
use crate::party::{Key, Party};
use crate::transcript::Escrow;

/// What the arbiter decides on an appeal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ruling {
    /// This party must be sent the transcript, and has a step to reply.
    Summon(Party),
    /// This party's step is not over.
    Wait(Party),
    /// The provider gets the secret, for this reason.
    Grant(String),
    /// It does not, for this reason.
    Deny(String),
}

impl Escrow {
    fn unsealed(&self, key: &Key) -> Result<[u8; 32]> {
        self.require(key, Party::Arbiter)?;
        let lock = self.state.lock()?;
        let secret =
            key.unseal(&lock.sealed, self.id()).filter(|secret| sha256::Hash::hash(secret) == lock.hash);
        secret.ok_or_else(|| {
            Error::False(
                "the tenant has not sealed the secret behind its hash; tell the provider to make no deposit"
                    .into(),
            )
        })
    }

    /// Says that the arbiter holds the secret behind the hash.
    pub fn attest(&mut self, key: &Key, now: u64) -> Result<()> {
        self.unsealed(key)?;
        self.sign(key, now, Move::Attest, Vec::new())
    }

    /// Fails unless an appeal waits for its ruling.
    pub fn require_appeal(&self) -> Result<()> {
        ensure(
            self.state.is_before_arbiter(),
            format!("no appeal waits for a ruling; see {}", NextStep::ContractStatus),
        )
    }

    /// Rules on the appeal, and signs the ruling unless it is to wait.
    pub fn rule(&mut self, key: &Key, now: u64, confirmed: &Confirmed) -> Result<Ruling> {
        let secret = self.unsealed(key)?;
        self.require_appeal()?;
        ensure(
            now < self.terms().deadlines.timelock,
            "the timelock has passed, so the deposit is the tenant's",
        )?;
        let fault = Evidence(self).fault();
        let ruling = self.ruling(now, fault.clone());
        let made = match &ruling {
            Ruling::Wait(_) => return Ok(ruling),
            Ruling::Summon(_) => Move::Summon,
            Ruling::Deny(reason) => Move::Deny(reason.clone()),
            Ruling::Grant(_) if fault.is_some() => Move::Grant(Digest(secret)),
            Ruling::Grant(_) => {
                confirmed.require_payments(&self.state).map(|()| Move::Grant(Digest(secret)))?
            }
        };
        self.sign(key, now, made, Vec::new()).map(|()| ruling)
    }

    /// Nobody can show when a file arrived, so silence counts only after the arbiter's own summons.
    pub(crate) fn ruling(&self, now: u64, fault: Option<Fault>) -> Ruling {
        let state = &self.state;
        let has_time = now <= self.state.due;
        match (fault, state.phase == Phase::Open, state.appeal_stage) {
            (Some(Fault(Party::Tenant, cause)), ..) => Ruling::Grant(cause),
            (Some(Fault(_, cause)), ..) => Ruling::Deny(cause),
            (None, true, AppealStage::Appealed) if state.takes_claims() => Ruling::Summon(Party::Tenant),
            (None, true, AppealStage::Summoned) if has_time => Ruling::Wait(Party::Tenant),
            (None, true, _) => Ruling::Grant("nothing is owed, and the tenant has kept the secret".into()),
            (None, false, AppealStage::Replied) => Ruling::Summon(Party::Provider),
            (None, false, AppealStage::Ordered) if has_time => Ruling::Wait(Party::Provider),
            (None, false, AppealStage::Ordered) => {
                Ruling::Deny("the provider has not settled in time".into())
            }
            (None, false, _) => Ruling::Deny("the provider has appealed against a sound claim".into()),
        }
    }
}
