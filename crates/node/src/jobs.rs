//! Background jobs, which run again and again for as long as the node does.

use std::time::Duration;

use tokio::time::sleep;

use crate::actor::catch_panic;
use crate::error::Outcome;

/// The pause before each run of a job.
const TICK: Duration = Duration::from_secs(1);

/// Runs `job` on a clone of `part` once a second, and waits `rest` longer after a failure. Only the first of
/// a series of failures is logged.
pub(crate) async fn repeat<Part: Clone, Run>(
    name: &'static str,
    rest: Duration,
    part: Part,
    job: impl Fn(Part) -> Run,
) where
    Run: Future<Output = Outcome<()>>,
{
    let mut was_failing = false;
    loop {
        sleep(TICK).await;
        let outcome = catch_panic(job(part.clone())).await;
        if let Err(error) = &outcome {
            if !was_failing {
                tracing::warn!(%error, "{name} failed, and is tried again");
            }
            sleep(rest).await;
        }
        was_failing = outcome.is_err();
    }
}
