//! Checking a tenant's public tags, for a provider that has a deposit at stake. A tenant could otherwise
//! store wrong ones, and show an honest proof as false.

use futures_util::future::try_join_all;
use surety_control::{TagCheck, Tenant};
use surety_env::fresh_bytes;
use surety_proof::Seed;
use surety_proof::public::{CHALLENGE_BLOCKS_MAX, Checker};
use surety_protocol::admin::AdminReply;
use surety_protocol::statement::Subject;
use surety_protocol::{Challenge, Code};
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::CoordinatorHandle;
use crate::error::{Outcome, refuse};
use crate::progress::Progress;

/// How often each block is challenged. A wrong tag passes under at most one seed in 1,000, and so under
/// all three at most once in 10^9 checks.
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

/// Fails unless the cluster can give a true public proof of all of `ids`.
pub(super) async fn check_tags(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    ids: &RangeTree,
    progress: &Progress,
) -> Outcome<()> {
    let check = async |ids: RangeTree| {
        let checker = checker(tenant)?;
        let seed = Seed(fresh_bytes());
        let public_tag_bytes = Some(checker.tag_bytes());
        let challenge = Challenge {
            seed,
            ids: ids.clone(),
            repair: true,
            summaries: false,
            public_tag_bytes,
            turn: None,
        };
        let answer = coordinator.services.auditor.prove(tenant, challenge, None, progress).await?;
        if !answer.lost.is_empty() {
            let next = format!("the tenant should run {}", NextStep::Audit);
            return refuse(
                Code::Invalid,
                format!("some blocks are missing, so their public tags cannot be checked; {next}"),
            );
        }
        if surety_env::spawn_blocking(move || checker.check(&seed, &ids, &answer.public)).await?.is_err() {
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
    coordinator: &CoordinatorHandle,
    name: &str,
    check: bool,
    progress: &Progress,
) -> Outcome<AdminReply> {
    let control = coordinator.control();
    let set = async |check| {
        let tenant = control.tenants.set_tag_check(name, check).await?;
        coordinator.mirror_on_majority(&tenant).await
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
            if let Err(fault) = check_tags(coordinator, &tenant, &live.difference(&checked), progress).await {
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
    Ok(AdminReply::Vault(control.cluster().certificate().key()?, subject))
}
