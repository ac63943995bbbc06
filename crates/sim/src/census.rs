//! Counting the copies of live batches, from outside, while faults go on.
//!
//! A write with too few copies, or a replica that lets go too early, loses data only if the right disk fails in
//! the second before the nodes catch up. The injector would hardly ever hit that second. This sees it every time.

use std::collections::BTreeMap;
use std::time::Duration;

use surety_control::{Control, ControlError};
use surety_env::sim::Process;
use tokio::time::sleep;

use crate::node::Node;
use crate::world::World;

const PERIOD: Duration = Duration::from_millis(200);
const REPLICAS: usize = 3;
const MAJORITY: usize = 2;

/// What one node's disk or bucket had at one look.
struct Holdings {
    process: Option<Process>,
    /// The UUIDs of its block files, in order.
    batches: Vec<u128>,
    /// Its logs of small batches, end to end.
    logs: Vec<u8>,
}

impl Holdings {
    fn of(Node { machine, bucket, .. }: &Node) -> Self {
        let mut files = machine.disk.files();
        files.extend(bucket.iter().flat_map(|bucket| bucket.objects().into_keys()).map(Into::into));
        let uuids = files
            .iter()
            .filter_map(|path| path.file_name()?.to_str()?.strip_suffix(".blk")?.split('.').next());
        let mut batches = Vec::from_iter(uuids.filter_map(|uuid| u128::from_str_radix(uuid, 16).ok()));
        batches.sort_unstable();
        let logs = files.iter().filter(|path| path.ends_with("batches.log"));
        let logs = logs.flat_map(|path| machine.disk.content(path)).collect();
        Self { process: machine.process(), batches, logs }
    }

    fn has(&self, batch: u128) -> bool {
        self.batches.binary_search(&batch).is_ok()
            || self.logs.array_windows().any(|bytes| *bytes == batch.to_be_bytes())
    }
}

/// Runs until it finds too few copies. `harmed` names the victim, once a fault may have destroyed copies there.
pub(crate) async fn watch(world: &World, harmed: impl Fn() -> Option<String>) -> Result<(), String> {
    let unreadable = |error: ControlError| error.to_string();
    let control =
        Control::open(world.control_plane.rows()).await.map_err(unreadable)?.ok_or("there is no cluster")?;
    let mut before = BTreeMap::<String, Holdings>::new();
    loop {
        let mut live = Vec::new();
        for tenant in control.tenants.all().await.map_err(unreadable)? {
            live.extend(control.heads.live(tenant.id).await.map_err(unreadable)?.ranges.batches());
        }
        let harmed = harmed();
        let nodes = world.nodes.borrow().clone();
        let sound = nodes.iter().filter(|node| Some(&node.machine.name) != harmed.as_ref());
        let now = BTreeMap::from_iter(sound.map(|node| (node.machine.name.clone(), Holdings::of(node))));
        for batch in live.iter().map(|batch| u128::from_be_bytes(batch.uuid)) {
            let copies =
                now.values().filter(|holdings| holdings.has(batch)).count() + usize::from(harmed.is_some());
            if copies < MAJORITY {
                return Err(format!(
                    "the live batch {batch:032x} is on {copies} disks, so one failure would lose it"
                ));
            }
            // A power cut may take a copy that was still being made.
            let has_let_go = |(name, earlier): &(&String, &Holdings)| {
                earlier.has(batch)
                    && earlier.process.as_ref().is_some_and(Process::is_alive)
                    && now.get(*name).is_some_and(|holdings| !holdings.has(batch))
            };
            if let Some((name, _)) = before.iter().filter(|_| copies < REPLICAS).find(has_let_go) {
                return Err(format!(
                    "{name} has dropped the live batch {batch:032x}, and left {copies} copies"
                ));
            }
        }
        before = now;
        sleep(PERIOD).await;
    }
}
