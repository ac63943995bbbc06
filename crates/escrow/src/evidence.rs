//! What receipts and answers show. Anyone can check them: they rest on signatures and public tags.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_client::{ProofVerdict, Receipt, Shown};
use surety_proof::{Digest, Seed};
use surety_protocol::statement::{Signed, Subject, Testimony};
use surety_protocol::{SignedHead, decode};
use surety_sketch::{BlockId, RangeTree};
use surety_text::NextStep;

use crate::error::{Error, Result, ensure, refuse};
use crate::machine::{Ledger, Phase};
use crate::moves::{Bill, Damage, Demand};
use crate::party::Party;
use crate::terms::Terms;
use crate::transcript::Escrow;

/// Whole records, by their ids.
pub type Originals = BTreeMap<BlockId, ByteBuf>;

/// A provider's answer to a demand.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    /// A head of the vault.
    pub head: SignedHead,
    /// Its blocks.
    pub live: RangeTree,
    /// The cluster's public proof of [`Self::sample`].
    pub testimony: Signed<Testimony>,
}

impl Answer {
    /// The blocks that a demand which names none is for: 8,192 at random, or all.
    pub fn sample(seed: Seed, live: &RangeTree) -> RangeTree {
        Demand::random(seed).sample(live)
    }
}

/// A party's signed move that its evidence does not bear out.
#[derive(Clone, Debug)]
pub(crate) struct Fault(pub Party, pub String);

/// Leaves in `damage` the blocks that are worse than they have been `paid` for, and returns by how many bits.
fn keep_unpaid(damage: &mut Damage, paid: &[&Damage]) -> u64 {
    let paid = |id: &BlockId| paid.iter().filter_map(|paid| paid.get(id)).copied().max().unwrap_or(0);
    damage.retain(|id, bits| *bits > paid(id));
    damage.iter().map(|(id, bits)| bits - paid(id)).sum()
}

impl Ledger {
    /// A block is paid for once, at its worst. One that is lost after it was mended is paid for again.
    fn bill(&self, mut damage: Damage, mut mended: Damage, commit: u64) -> Bill {
        mended.retain(|id, _| !damage.contains_key(id));
        let bits = keep_unpaid(&mut damage, &[&self.paid]);
        let mended_bits = keep_unpaid(&mut mended, &[&self.paid, &self.paid_as_mended]);
        Bill { damage, bits, commit, mended, mended_bits }
    }
}

pub(crate) fn claim_bill(terms: &Terms, ledger: &Ledger, shown: &[Shown]) -> Bill {
    let (mut damage, mut mended) = (Damage::new(), Damage::new());
    for shown in shown {
        for (id, bits) in &shown.bits_by_block {
            let is_mended = terms.mended_price.is_some() && !shown.unrecovered.contains(*id);
            let worst = if is_mended { &mut mended } else { &mut damage }.entry(*id).or_default();
            *worst = *bits.max(worst);
        }
    }
    ledger.bill(damage, mended, shown.iter().map(|shown| shown.commit).max().unwrap_or(0))
}

/// Checks what the parties have attached to a transcript.
pub(crate) struct Evidence<'a>(pub &'a Escrow);

impl Evidence<'_> {
    /// What a receipt shows, if it is true and was made for this contract.
    pub(crate) fn check_receipt(&self, receipt: &Receipt, originals: &Originals) -> Result<Shown> {
        let shown = receipt
            .verify_with(|id| originals.get(&id).map(|record| record.to_vec()))
            .map_err(|error| Error::False(error.to_string()))?;
        let terms = self.0.terms();
        let other = |what: &str| {
            Err(Error::False(format!(
                "the receipt is {what}; make one with {}",
                NextStep::Audit.with("--receipt FILE --contract TRANSCRIPT")
            )))
        };
        match () {
            () if shown.fingerprint != terms.vault.fingerprint(&terms.cluster) => {
                other("of another vault or cluster")
            }
            () if terms.signing_key.is_some_and(|key| !receipt.is_signed_by(&key.to_hex())) => {
                other("not signed by the cluster's key that the contract names")
            }
            () if !shown.is_for(&self.0.id().0) => other("of another contract, or of none"),
            () => Ok(shown),
        }
    }

    fn attached<T: serde::de::DeserializeOwned>(&self, digest: Digest) -> Result<T> {
        decode(self.0.attachment(digest)?).map_or_else(|| refuse("its evidence cannot be read"), Ok)
    }

    /// What the receipts of the newest claim show.
    pub(crate) fn claimed(&self, originals: &Originals) -> Result<Vec<Shown>> {
        let receipts = self.0.state.round.claim.iter().flat_map(|(receipts, _)| receipts);
        receipts.map(|digest| self.check_receipt(&self.attached(*digest)?, originals)).collect()
    }

    /// A lost block counts in full.
    pub(crate) fn answer_bill(&self, answer: &Answer) -> Result<Bill> {
        let terms = self.0.terms();
        let ledger = &self.0.state.ledger;
        let Answer { head: signed, live, testimony } = answer;
        let Some(demand) = &self.0.state.round.demand else { return refuse("there is no demand to answer") };
        let seed = demand.seed;
        let head = signed.verify(&terms.vault.owner, terms.vault.tenant).or_else(refuse)?;
        head.check_root(live).or_else(refuse)?;
        let tip = signed.tip(&head);
        let sample = demand.sample(live);
        // A head is only the tenant's word until the cluster has signed for it, so a false receipt binds nobody.
        let signed_for = |digest| self.check_receipt(&self.attached(digest).ok()?, &Originals::new()).ok();
        let oldest =
            demand.head_receipt.and_then(signed_for).map_or(0, |shown| shown.commit).max(ledger.commit);
        ensure(
            tip.number >= oldest,
            format!("the cluster has signed for commit {oldest}, and answers for {}", tip.number),
        )?;
        let subject = Subject { tip, ..terms.vault.clone() };
        let fits = |said: &Testimony| {
            said.is_public && (&said.subject, said.seed, &said.ids) == (&subject, seed, &sample)
        };
        let Some(Testimony { answer, .. }) =
            testimony.open(&terms.signing_key.unwrap_or(terms.cluster)).filter(fits)
        else {
            return refuse("the cluster did not sign an answer to this demand");
        };
        let lost = answer.lost.intersection(&sample);
        ensure(
            terms.checker()?.forgiving().check(&seed, &sample.difference(&lost), &answer.public).is_ok(),
            "the proof is false",
        )?;
        let block_bits = 8 * subject.params.block_bytes() as u64;
        Ok(ledger.bill(lost.ids().map(|id| (id, block_bits)).collect(), Damage::new(), tip.number))
    }

    /// Checks what the other side has not yet accepted of the newest round. That can take seconds.
    pub(crate) fn fault(&self) -> Option<Fault> {
        let round = &self.0.state.round;
        let ledger = &self.0.state.ledger;
        if !matches!(self.0.state.phase, Phase::Open | Phase::Owed(_) | Phase::Accused) {
            return None;
        }
        let judge = |party: Party, name: &str, said: &Bill, shown: Result<Bill>| match shown {
            Ok(shown) if shown == *said => None,
            Ok(shown) => Some(Fault(
                party,
                format!(
                    "the {party}'s {name} is for {} bits, and is not what its evidence shows: {}",
                    said.all_bits(),
                    shown.all_bits()
                ),
            )),
            Err(cause) => Some(Fault(party, format!("the {party}'s {name} is false: {cause}"))),
        };
        let recount = |originals: &Originals| {
            self.claimed(originals).map(|shown| claim_bill(self.0.terms(), ledger, &shown))
        };
        if let Some(digest) = round.accusation {
            let shown =
                self.attached(digest).and_then(|receipt| self.check_receipt(&receipt, &Originals::new()));
            return Some(match shown {
                Ok(shown) if shown.proof == ProofVerdict::Fails => {
                    Fault(Party::Provider, "the cluster has signed a false proof".into())
                }
                _ => Fault(
                    Party::Tenant,
                    "the tenant's receipt shows no false proof under this contract".into(),
                ),
            });
        }
        match (&round.answer, &round.contest, &round.claim) {
            (Some((digest, said)), ..) => judge(
                Party::Provider,
                "answer",
                said,
                self.attached(*digest).and_then(|answer| self.answer_bill(&answer)),
            ),
            (_, Some((digest, said)), _) => judge(
                Party::Provider,
                "contest",
                said,
                self.attached(*digest).and_then(|originals| recount(&originals)),
            ),
            (.., Some((_, said))) if self.0.state.phase != Phase::Open => {
                judge(Party::Tenant, "claim", said, recount(&Originals::new()))
            }
            _ => None,
        }
    }

    /// Keeps `party` from going on as if the other side were in the right.
    pub(crate) fn require_no_fault(&self, party: Party) -> Result<()> {
        let next = if party == Party::Provider {
            format!("run {}", NextStep::Appeal)
        } else {
            "keep the secret, and wait for the timelock".to_owned()
        };
        match self.fault() {
            Some(Fault(other, cause)) if other != party => Err(Error::False(format!("{cause}; {next}"))),
            _ => Ok(()),
        }
    }
}
