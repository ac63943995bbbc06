//! When the shard actor settles a partition: once its small writes pause, or have gone on for a few seconds.

use std::time::Duration;

use actix::{Context, Handler, Message};
use surety_protocol::peer::PartitionId;
use tokio::time::{Instant, sleep_until};

use super::PartitionHandle;
use super::actor::{ChangeTimes, ShardActor};
use super::operations::Settle;
use crate::actor::Responder;

/// A partition is settled once it has had no write for this long.
const PAUSE: Duration = Duration::from_millis(300);
/// One that is written to without a pause is settled after this long all the same.
const DELAY_MAX: Duration = Duration::from_secs(5);

/// Asks for the partitions that may not be settled.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct ListUnsettled(pub Responder<Vec<PartitionId>>);

impl Handler<ListUnsettled> for ShardActor {
    type Result = ();

    fn handle(&mut self, ListUnsettled(responder): ListUnsettled, _: &mut Context<Self>) {
        let changed =
            self.partitions.values().filter(|state| state.partition.is_some() && state.changed_at.is_some());
        responder.send(Ok(changed.map(|state| state.id).collect()));
    }
}

impl ShardActor {
    pub(super) fn settle_later(&mut self, id: PartitionId) {
        let now = Instant::now();
        match &mut self.state(id).unsettled_at {
            Some(times) => times.last = now,
            none => {
                *none = Some(ChangeTimes::starting_at(now));
                self.settle_when_due(id);
            }
        }
    }

    fn settle_when_due(&mut self, id: PartitionId) {
        let Some(ChangeTimes { first, last }) = self.state(id).unsettled_at else { return };
        let due = (last + PAUSE).min(first + DELAY_MAX);
        if Instant::now() < due {
            return self.run_then(sleep_until(due), move |actor, ()| actor.settle_when_due(id));
        }
        self.state(id).unsettled_at = None;
        let partition = PartitionHandle::new(self.address.clone(), id);
        self.tasks.spawn(async move {
            if let Err(error) = partition.run(Settle).await {
                tracing::warn!(%error, "new blocks wait for maintenance to enter them in the catalog and the sketches");
            }
        });
    }
}
