//! Parity: large losses, merges and the quick audit.

mod losses;
mod merges;
mod settings;
mod trials;

use std::sync::{Arc, Mutex};

use surety_control::Authority;
use surety_parity::Levels;
use surety_protocol::{Reply, Request};
use surety_sketch::RangeTree;

use crate::harness::files::{self, noise};
use crate::harness::liar::{Hoard, Liar, hoard, keeping};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, number};

fn tenant(cluster: &Cluster) -> Device {
    cluster.admin.tenant_with("al", SMALL, "--parity 25")
}

fn parity(device: &Device, field: &str) -> u64 {
    number(&device.ok("parity")["parity"], field)
}

/// Puts the folder `tree` many times, with files that come, change and go, and prunes now and then.
fn grow(al: &Device) {
    for step in 0..23 {
        let bytes = [3 << 20, 900, 70_000, 1 << 20, 9_000, 300_000][step as usize % 6];
        al.write(format!("tree/{}/f", step % 14), &noise(step, bytes));
        if step % 5 == 4 {
            files::remove(&al.dir.join(format!("tree/{}", (step - 2) % 14)));
        }
        al.ok("put tree tree");
        if step % 6 == 5 {
            al.ok("prune --keep-last 2");
        }
    }
    assert!(parity(al, "levels") > 1 && parity(al, "unprotected_blocks") == 0);
}

/// Stops the node, deletes its sketches and the devices', does the `damage`, and starts it again.
/// Only parity can then mend that damage.
fn strip(cluster: &mut Cluster, damage: impl FnOnce(&Cluster)) {
    cluster.kill();
    files::delete_all(&cluster.data, "iblt");
    files::ending(&cluster.admin.dir, "sketch").iter().for_each(|path| files::remove(path));
    damage(cluster);
    cluster.start();
}

/// Zeroes `percent` of the blocks, and returns how many that is.
fn destroy(cluster: &Cluster, percent: usize, seed: u64) -> u64 {
    let records = damage::records(&cluster.data, SMALL_BLOCK, seed);
    let doomed = &records[..(records.len() * percent).div_ceil(100)];
    for (path, offset) in doomed {
        damage::write(path, *offset, &vec![0; SMALL_BLOCK.min(damage::size(path) - offset) as usize]);
    }
    doomed.len() as u64
}

/// A new device from the kit `<name>.kit`.
fn from_kit(cluster: &Cluster, name: &str) -> Device {
    let device = cluster.admin.named(format!("home-{:x}", rand::random::<u64>()));
    device.ok(&format!("init --recover {name}.kit"));
    device
}

/// The levels, as anyone who sees the heads can work them out.
fn levels(raw: &Raw) -> Levels {
    let Ok((Reply::Heads { heads, .. }, _)) = raw.send(&Request::Heads(0), &[]) else { panic!("no heads") };
    let (mut levels, mut live) = (Levels::default(), RangeTree::new());
    for head in heads.iter().map(|stored| stored.signed.unverified().unwrap()) {
        head.apply(&mut live);
        levels = if head.checkpoint { Levels::default() } else { levels };
        if let [1, note @ ..] = &head.parity[..] {
            levels.apply(surety_protocol::decode(note).unwrap(), &live, raw.keys.params.block_bytes());
        }
    }
    levels
}

/// What a server says of its lost blocks when it is challenged.
#[derive(Clone, Copy, PartialEq)]
enum Losses {
    Admitted,
    Hidden,
}

/// A server that acts as if it had lost some blocks, and notes what is read. The real node keeps them all.
struct LossyServer {
    all: Hoard,
    left: Arc<Mutex<Hoard>>,
    reads: Arc<Mutex<RangeTree>>,
}

impl LossyServer {
    fn new(cluster: &Cluster, block: u64) -> Self {
        let all = hoard(&cluster.data, block);
        Self { left: Arc::new(all.clone().into()), all, reads: Arc::default() }
    }

    fn lose(&self, lost: &RangeTree) {
        let left = self.all.iter().filter(|(id, _)| !lost.contains(**id));
        *self.left.lock().unwrap() = left.map(|(id, record)| (*id, record.clone())).collect();
        *self.reads.lock().unwrap() = RangeTree::new();
    }

    fn serve(&self, authority: &Authority, device: &Device, losses: Losses) -> Liar {
        let admits = losses == Losses::Admitted;
        let (keep, left, reads) = (keeping(&self.left), Arc::clone(&self.left), Arc::clone(&self.reads));
        Liar::new(authority, device, move |exchange| {
            keep(exchange);
            let left = left.lock().unwrap();
            exchange.answer(|challenge, answer| {
                answer.lost = challenge.ids.ids().filter(|id| admits && !left.contains_key(id)).collect();
            });
            if let Request::Read(ids) = &exchange.request {
                reads.lock().unwrap().add(ids);
            }
        })
    }
}
