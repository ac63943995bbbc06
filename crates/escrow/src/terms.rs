//! What a provider offers.

use bitcoin::{Amount, Network};
use serde::{Deserialize, Serialize};
use surety_proof::PublicKey;
use surety_proof::public::Checker;
use surety_protocol::statement::Subject;
use surety_text::NextStep;

use crate::error::{Result, ensure};
use crate::money::Price;
use crate::party::{Card, Party};
use crate::wallet::wallet_key;

/// The chain's clock may be two hours off, and a payment must confirm within a step.
const STEP_SECONDS_MIN: u64 = 3 * 3600;
/// Accepting, attesting and depositing.
const STEPS_TO_FUND: u64 = 3;
/// After the last demand: answering, paying, releasing, the appeal, the tenant's reply, paying, the ruling and the refund.
const STEPS_TO_SETTLE: u64 = 8;
/// A script reads a smaller number as a block height. Miniscript takes none past 2038-01-19.
const TIMELOCKS: std::ops::Range<u64> = 500_000_000..1 << 31;
/// An output of 546 sat, which no relay calls dust, and the fee for 195 vB at 10 sat/vB.
const DEPOSIT_MIN: Amount = Amount::from_sat(2500);

/// What one deposit serves for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cover {
    /// One claim.
    Challenge,
    /// Any number, until the term ends.
    Term,
}

/// Times in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deadlines {
    /// How long a party has for a reply.
    pub step_seconds: u64,
    /// For the deposit.
    pub fund_by: u64,
    /// For the last claim.
    pub until: u64,
    /// From then on, the tenant can take the deposit.
    pub timelock: u64,
}

impl Deadlines {
    /// Those that are not given leave each party a step more than it needs.
    pub fn new(
        now: u64,
        step_seconds: u64,
        fund_by: Option<u64>,
        until: Option<u64>,
        timelock: Option<u64>,
    ) -> Self {
        let after = |time: u64, steps: u64| time.saturating_add(step_seconds.saturating_mul(steps + 1));
        let fund_by = fund_by.unwrap_or(after(now, STEPS_TO_FUND));
        let until = until.unwrap_or(after(fund_by, 1));
        Self { step_seconds, fund_by, until, timelock: timelock.unwrap_or(after(until, STEPS_TO_SETTLE)) }
    }

    fn check(&self, now: u64) -> Result<()> {
        let Self { step_seconds, fund_by, until, timelock } = *self;
        let fits = |from: u64, steps: u64, to: u64| to.saturating_sub(from) / steps >= step_seconds;
        ensure(
            step_seconds >= STEP_SECONDS_MIN,
            "a step under 3 hours leaves a party no time to act; lengthen it",
        )?;
        ensure(
            TIMELOCKS.contains(&timelock),
            "the timelock overflows: a script takes none past 2038-01-19; end earlier",
        )?;
        ensure(
            fits(now, STEPS_TO_FUND, fund_by),
            "the deadline for the deposit leaves no time to accept, attest and deposit; set it 3 steps ahead or more",
        )?;
        ensure(
            fits(fund_by, 1, until),
            "the deadline for claims leaves the tenant no time to audit; set it a step or more after the deposit's",
        )?;
        ensure(
            fits(until, STEPS_TO_SETTLE, timelock),
            "the timelock leaves the provider no time to appeal; set it 8 steps or more after the deadline for claims",
        )
    }
}

/// The provider's half of a contract. The tenant's is its [`crate::Acceptance`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// Makes two offers of the same terms differ.
    pub nonce: [u8; 16],
    /// Where the deposit is.
    pub network: Network,
    /// How much it is.
    pub deposit: Amount,
    /// Of one damaged bit.
    pub price: Price,
    /// Of a bit in a block whose original was recovered, if that is less.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mended_price: Option<Price>,
    /// What it serves for.
    pub cover: Cover,
    /// The deadlines.
    pub deadlines: Deadlines,
    /// The provider's key for the transcript.
    pub provider: Card,
    /// The tenant's.
    pub tenant: Card,
    /// The arbiter's.
    pub arbiter: Card,
    /// The key of the provider's wallet that takes the deposit back.
    pub provider_wallet: String,
    /// The cluster's first key.
    pub cluster: PublicKey,
    /// Its newest key at the time, if that was not the first. Only evidence that this has signed too counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signing_key: Option<PublicKey>,
    /// The vault, and a head that the provider says it holds.
    pub vault: Subject,
}

impl Terms {
    /// Refuses what the numbers alone show to be unworkable.
    pub fn check_figures(deposit: Amount, price: Price, deadlines: &Deadlines, now: u64) -> Result<()> {
        ensure(deposit >= DEPOSIT_MIN, "the deposit is dust once its fee is paid; make it 2500 sat or more")?;
        ensure(
            deposit <= Amount::MAX_MONEY,
            "the deposit overflows: there are only 21 million bitcoins; lower it",
        )?;
        ensure(price.0 > 0, "a price of nothing pays for no damage; make it 1 msat or more")?;
        ensure(
            price.0.div_ceil(1000) <= deposit.to_sat(),
            "the price of one bit overflows the deposit; lower it",
        )?;
        deadlines.check(now)
    }

    pub(crate) fn check(&self, now: u64) -> Result<()> {
        Self::check_figures(self.deposit, self.price, &self.deadlines, now)?;
        ensure(
            self.mended_price.is_none_or(|mended| mended.0 <= self.price.0),
            "a mended bit would cost more than a lost one; lower its price",
        )?;
        wallet_key(&self.provider_wallet, self.network)?;
        let [provider, tenant, arbiter] =
            [&self.provider, &self.tenant, &self.arbiter].map(|card| card.signer);
        ensure(
            provider != tenant && tenant != arbiter && arbiter != provider,
            format!("two parties have the same key; each needs its own, from {}", NextStep::MakeEscrowKey),
        )?;
        ensure(self.vault.tip.number > 0, "the vault is empty; offer a contract once it holds something")?;
        self.checker().map(drop)
    }

    pub(crate) fn checker(&self) -> Result<Checker> {
        let checker = self.vault.tag_key.as_ref().and_then(|key| Checker::new(&self.vault.params, key).ok());
        checker.map_or_else(
            || crate::error::refuse("the vault has no public tags; set one up with --public-tags"),
            Ok,
        )
    }

    /// The card of `party`.
    pub fn card(&self, party: Party) -> &Card {
        match party {
            Party::Provider => &self.provider,
            Party::Tenant => &self.tenant,
            Party::Arbiter => &self.arbiter,
        }
    }
}
