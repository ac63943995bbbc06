//! Checking a tenant's public tags, for a provider that has a deposit at stake. A tenant could otherwise
//! store wrong ones, and show an honest proof as false.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use surety_control::{TagCheck, Tenant};
use surety_env::fresh_bytes;
use surety_proof::public::{CHALLENGE_BLOCKS_MAX, Checker};
use surety_proof::{PublicKey, Seed};
use surety_protocol::admin::AdminReply;
use surety_protocol::statement::Subject;
use surety_protocol::{Challenge, Code, Reply, Request, Role};
use surety_sketch::{RangeTree, TenantId};

use super::Services;
use super::tenant::Caller;
use crate::auditor::{Progress, Prove};
use crate::error::{Outcome, refuse};

/// A wrong tag passes under at most one seed in 1,000.
const SEEDS: usize = 3;

fn checker(tenant: &Tenant) -> Outcome<Checker> {
    match tenant.tag_key.as_ref().map(|key| Checker::new(&tenant.params, key)) {
        Some(Ok(checker)) => Ok(checker.forgiving()),
        _ => refuse(
            Code::Invalid,
            "the vault has no public tags; its tenant must set one up with --public-tags",
        ),
    }
}

impl Services {
    /// Fails unless the cluster can give a true public proof of all of `ids`.
    pub(super) async fn check_tags(
        &self,
        tenant: &Tenant,
        ids: &RangeTree,
        progress: &Progress,
    ) -> Outcome<()> {
        let check = async |ids: RangeTree| {
            let (checker, seed) = (checker(tenant)?, Seed(fresh_bytes()));
            let public_tag_bytes = Some(checker.tag_bytes());
            let challenge = Challenge {
                seed,
                ids: ids.clone(),
                repair: true,
                summaries: false,
                public_tag_bytes,
                turn: None,
            };
            let answer =
                self.auditor.send(Prove(tenant.clone(), challenge, None, Arc::clone(progress))).await??;
            if !answer.lost.is_empty() {
                let next = "the tenant should run `surety audit`";
                return refuse(
                    Code::Invalid,
                    format!("some blocks are missing, so their public tags cannot be checked; {next}"),
                );
            }
            if tokio::task::spawn_blocking(move || checker.check(&seed, &ids, &answer.public)).await?.is_err()
            {
                tracing::warn!(tenant = tenant.name, "blocks have wrong public tags");
                return refuse(
                    Code::Invalid,
                    "some blocks have wrong public tags; the tenant must put those files again, and prune",
                );
            }
            Ok(())
        };
        for ids in Vec::from_iter(ids.pieces(CHALLENGE_BLOCKS_MAX)) {
            try_join_all(Vec::from_iter(std::iter::repeat_n(ids, SEEDS).map(check))).await?;
        }
        Ok(())
    }

    pub(super) async fn set_tag_check(
        &self,
        name: &str,
        check: bool,
        progress: &Progress,
    ) -> Outcome<AdminReply> {
        let (cluster, control) = (&self.cluster, &self.cluster.control);
        let set = async |check| {
            let tenant = control.tenants.set_tag_check(name, check).await?;
            cluster.mirror_on_majority(&tenant).await
        };
        let tenant = control.tenants.named(name).await?;
        checker(&tenant)?;
        if !check {
            set(TagCheck::Off).await?;
        } else if tenant.tag_check != TagCheck::All {
            set(TagCheck::New).await?;
            // The second pass is for a head that was on its way when the setting changed.
            let mut checked = RangeTree::new();
            for _ in 0..2 {
                let live = control.heads.live(tenant.id).await?.ranges;
                if let Err(fault) = self.check_tags(&tenant, &live.difference(&checked), progress).await {
                    return set(TagCheck::Off).await.and(Err(fault));
                }
                checked = RangeTree::clone(&live);
            }
            set(TagCheck::All).await?;
        }
        let Tenant { id, params, owner: Some(owner), tag_key, .. } = tenant else {
            return refuse(Code::Invalid, "the vault is not set up");
        };
        let subject = Subject { tenant: id, params, owner, tag_key, tip: control.heads.tip(id).await? };
        Ok(AdminReply::Vault(control.cluster().authority.certificate().key()?, subject))
    }

    /// A provider's evidence must not depend on a key that the tenant can revoke.
    pub(super) async fn inspect(
        &self,
        key: PublicKey,
        tenant: TenantId,
        request: Request,
        progress: Progress,
    ) -> Outcome<(Reply, Vec<u8>)> {
        let layout = self.cluster.sound_layout().await?.0;
        let mut tenants = self.cluster.present_tenants().await?.into_iter();
        let Some(tenant) = tenants.find(|known| known.id == tenant && known.tag_check != TagCheck::Off)
        else {
            return refuse(
                Code::Denied,
                "an admin key audits only a vault whose tags are checked; see `surety admin tenant check-tags`",
            );
        };
        let tenant = Tenant::clone(&tenant);
        let caller =
            Caller { services: self, cluster: &self.cluster, layout, tenant, key, role: Role::Public };
        caller.handle(request, Bytes::new(), progress).await
    }
}
