//! The faults of buckets, and of a node's several disks.

use futures_util::FutureExt;
use surety_env::sim::MemoryBucket;

use super::{Begun, CLUSTER_KINDS, Injector, KINDS, Kind, restart};
use crate::shape::Shape;
use crate::world::World;

const BUCKET_KINDS: [Kind; 2] =
    [("spells of a failing bucket", 8, failing_bucket), ("full buckets", 2, full_bucket)];

pub(super) fn kinds_for(world: &World) -> Vec<Kind> {
    match world.shape {
        Shape::Cluster => [&KINDS[..], &CLUSTER_KINDS].concat(),
        Shape::ClusterOnBuckets => {
            [&KINDS[..], &CLUSTER_KINDS, &BUCKET_KINDS, &[("rotted objects", 8, rot_in_bucket)]].concat()
        }
        Shape::FourDisks => [&KINDS[..], &[("wiped disks", 2, wipe_disk)]].concat(),
        // While its disk or bucket is full, a node shows heads that only its folder has.
        Shape::OneBucket if world.random(0..3) == 0 => [&KINDS[..], &BUCKET_KINDS].concat(),
        Shape::OneBucket => {
            let roomy = KINDS.into_iter().filter(|(name, ..)| *name != "full disks");
            roomy.chain([BUCKET_KINDS[0], ("folders lost beside a bucket", 2, lose_folder)]).collect()
        }
    }
}

fn any_bucket(injector: &Injector) -> Option<(String, MemoryBucket)> {
    let node = injector.world.pick(&injector.world.nodes.borrow())?;
    Some((node.machine.name.clone(), node.bucket.clone()?))
}

fn failing_bucket(injector: &Injector) -> Option<Begun> {
    let (name, bucket) = any_bucket(injector)?;
    let chance = injector.world.pick(&[0.02, 0.2, 1.0])?;
    bucket.set_faults(|faults| faults.failure_chance = chance);
    injector.lasting(format!("{name}: {chance}"), move |_| {
        bucket.set_faults(|faults| faults.failure_chance = 0.0)
    })
}

fn full_bucket(injector: &Injector) -> Option<Begun> {
    let (name, bucket) = any_bucket(injector)?;
    bucket.set_faults(|faults| faults.is_full = true);
    injector.lasting(name, move |_| bucket.set_faults(|faults| faults.is_full = false))
}

fn rot_in_bucket(Injector { world, victim, is_victim_harmed, .. }: &Injector) -> Option<Begun> {
    let bucket = victim.bucket.as_ref()?;
    let key = world.pick(&Vec::from_iter(bucket.objects().into_keys()))?;
    let how = world.pick(&["flipped a bit of", "truncated", "deleted"])?;
    is_victim_harmed.set(true);
    bucket.alter(&key, |mut bytes| {
        let at = world.random(0..bytes.len().max(1));
        match how {
            "deleted" => return None,
            "truncated" => bytes.truncate(at),
            _ => *bytes.get_mut(at)? ^= 1,
        }
        Some(bytes)
    });
    Some((format!("{how} {key} of {}", victim.machine.name), async {}.boxed_local()))
}

/// The node may be running.
fn wipe_disk(injector: &Injector) -> Option<Begun> {
    let (data, disk) = &injector.victim_disk;
    disk.wipe(data);
    Some((data.display().to_string(), async {}.boxed_local()))
}

/// The next start rebuilds it.
fn lose_folder(injector: &Injector) -> Option<Begun> {
    let (data, disk) = &injector.victim_disk;
    let machine = injector.victim.machine.clone();
    machine.kill();
    disk.wipe(data);
    injector.lasting(machine.name.clone(), move |world| restart(world, &machine))
}
