//! What a provider asks of its own cluster.

use surety_env::fresh_bytes;
use surety_escrow::{Answer, Demand, Escrow, Originals, Terms};
use surety_proof::public::TagKey;
use surety_proof::{PublicKey, Seed};
use surety_protocol::admin::{AdminReply, AdminRequest};
use surety_protocol::statement::{EXHIBIT_BYTES_MAX, Subject};
use surety_protocol::{Challenge, Reply, Request, SignedHead, Tip};
use surety_sketch::RangeTree;

use super::Context;
use crate::admin::{KeyFlag, Operator, unexpected};
use crate::failure::{Exit, Failure, Outcome};
use crate::tenant::report_traffic;

/// The originals in one contest.
const ORIGINALS_BYTES_MAX: u64 = 48 << 20;

/// Makes a tenant's requests about the contract's vault, with the admin key.
struct Inspector<'a> {
    operator: &'a Operator,
    terms: &'a Terms,
}

impl Context<'_> {
    async fn with_cluster<T>(
        &mut self,
        key: KeyFlag,
        work: impl AsyncFnOnce(&Operator) -> Outcome<T>,
    ) -> Outcome<T> {
        let operator = Operator::new(key, self.common)?;
        let outcome = work(&operator).await;
        operator.link.close().await;
        report_traffic(operator.link.traffic(), self.console);
        outcome
    }

    /// Returns the cluster's first key, its newest if that is another, and the vault.
    pub(super) async fn check_tags(
        &mut self,
        key: KeyFlag,
        name: String,
    ) -> Outcome<(PublicKey, Option<PublicKey>, Subject)> {
        let ask = async |operator: &Operator| match operator
            .call(AdminRequest::CheckTags { name, check: true })
            .await?
        {
            AdminReply::Vault(cluster, vault) => Ok((cluster, operator.status().await?.signing_key, vault)),
            _ => unexpected(),
        };
        self.with_cluster(key, ask).await
    }

    pub(super) async fn answer(&mut self, key: KeyFlag, escrow: &Escrow) -> Outcome<Answer> {
        let demand = escrow.open_demand()?;
        self.with_cluster(key, async |operator| {
            Inspector { operator, terms: escrow.terms() }.answer(demand).await
        })
        .await
    }

    pub(super) async fn originals(&mut self, key: KeyFlag, escrow: &Escrow) -> Outcome<Originals> {
        let ids = escrow.unrecovered()?;
        self.with_cluster(key, async |operator| {
            Inspector { operator, terms: escrow.terms() }.originals(&ids).await
        })
        .await
    }
}

impl Inspector<'_> {
    async fn call(&self, request: Request) -> Outcome<Reply> {
        let inspect = AdminRequest::Inspect(self.terms.vault.tenant, Box::new(request));
        Ok(self.operator.link.call(&Request::Admin(inspect)).await?)
    }

    fn challenge(&self, seed: Seed, ids: RangeTree) -> Challenge {
        let public_tag_bytes = self.terms.vault.tag_key.as_ref().map(TagKey::tag_bytes);
        Challenge { seed, ids, repair: true, summaries: false, public_tag_bytes, turn: None }
    }

    /// The newest head, and its blocks.
    async fn newest(&self) -> Outcome<(Tip, SignedHead, RangeTree)> {
        let mut live = RangeTree::new();
        let mut after = 0;
        loop {
            let Reply::Heads { tip, heads, .. } = self.call(Request::Heads(after)).await? else {
                return unexpected();
            };
            let before = after;
            for signed in heads.into_iter().map(|stored| stored.signed) {
                let head = signed.unverified().map_err(|error| Failure::new(Exit::Damaged, error))?;
                head.apply(&mut live);
                after = head.number();
                if after == tip.number {
                    return Ok((tip, signed, live));
                }
            }
            if after <= before {
                return unexpected();
            }
        }
    }

    async fn answer(&self, demand: &Demand) -> Outcome<Answer> {
        let (tip, head, live) = self.newest().await?;
        match self.call(Request::Testify(tip, self.challenge(demand.seed, demand.sample(&live)))).await? {
            Reply::Testimony(testimony) => Ok(Answer { head, live, testimony }),
            _ => unexpected(),
        }
    }

    /// What the cluster holds of `ids`, after it has mended what it can.
    async fn originals(&self, ids: &RangeTree) -> Outcome<Originals> {
        let (tip, _, live) = self.newest().await?;
        let Subject { params, .. } = &self.terms.vault;
        let seed = Seed(fresh_bytes());
        let mut originals = Originals::new();
        let ids = ids.intersection(&live).slice(0..params.blocks_in(ORIGINALS_BYTES_MAX).into());
        for ids in Vec::from_iter(ids.pieces(params.blocks_in(EXHIBIT_BYTES_MAX))) {
            self.call(Request::Challenge(self.challenge(seed, ids.clone()))).await?;
            let Reply::Exhibit(signed) = self.call(Request::Exhibit { tip, seed, ids }).await? else {
                return unexpected();
            };
            originals.extend(signed.unverified().into_iter().flat_map(|exhibit| exhibit.held));
        }
        Ok(originals)
    }
}
