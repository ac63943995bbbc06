//! Setting holds, and deleting what they have kept once its time is over.

use std::sync::Arc;
use std::time::Duration;

use surety_control::Tenant;
use surety_protocol::Code;
use surety_sketch::TenantId;
use tokio::time::sleep;

use super::CoordinatorHandle;
use super::growth::leave_release_1;
use super::sweep::Sweeper;
use crate::error::{Outcome, refuse};

/// The hold clock moves in this many steps for the shortest hold, each of a second to a minute.
const TICKS_PER_HOLD: u64 = 16;
const TICK_SECONDS_MAX: u64 = 60;
/// How often the first node looks for timers. Later nodes are slower by a factor of 5, 9, 13 and so on, both
/// here and in their ticks, so they move the clock only while the earlier ones are down.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// The largest such factor.
const SLOWNESS_MAX: u32 = 60;

pub(super) async fn set_hold(
    coordinator: &CoordinatorHandle,
    tenant: TenantId,
    seconds: u64,
    at_once: bool,
) -> Outcome<()> {
    if coordinator.services.settings.is_short_lived && seconds > 0 {
        return refuse(
            Code::Invalid,
            "a hold needs a server, since whoever can use a vault's folder can also delete it; serve the folder from another machine",
        );
    }
    if seconds > 0 {
        leave_release_1(coordinator, "keep a hold").await?;
    }
    coordinator.mirror_on_majority(&coordinator.control().holds.set(tenant, seconds, at_once).await?).await
}

/// Moves the hold clock on, and deletes what holds have released. It runs until it fails.
///
/// Every node does this. Only the tick that ends first counts, and its node is then the clock's keeper.
pub(crate) async fn run_hold_timers(coordinator: Arc<CoordinatorHandle>) -> Outcome<()> {
    let view = &coordinator.services.view;
    let holds = &view.control.holds;
    let mut is_keeper = false;
    loop {
        let slowness = (1 + 4 * view.cached_layout().nodes.range(..view.me).count() as u32).min(SLOWNESS_MAX);
        let (Some(shortest), due) = holds.look().await? else {
            sleep(LOOK_INTERVAL * slowness).await;
            continue;
        };
        for tenant in due.into_iter().filter(|_| is_keeper || slowness == 1) {
            view.serving_layout().await?;
            if let Some(tenant) = holds.advance(tenant).await?
                && let Err(error) = delete_released(&coordinator, &tenant).await
            {
                tracing::info!(%error, tenant = tenant.name, "what the hold has let go is deleted later");
            }
        }
        let tick_seconds = (shortest.as_secs() / TICKS_PER_HOLD).clamp(1, TICK_SECONDS_MAX);
        is_keeper = holds.tick(tick_seconds * u64::from(slowness)).await?;
    }
}

async fn delete_released(coordinator: &CoordinatorHandle, tenant: &Tenant) -> Outcome<()> {
    coordinator.services.space.make_room().await?;
    let freed_bytes = Sweeper { coordinator, tenant }.clear_closed().await?;
    tracing::info!(tenant = tenant.name, freed_bytes, "a hold has let go of what it kept longest");
    Ok(coordinator.control().holds.note_cleared(tenant).await?)
}
