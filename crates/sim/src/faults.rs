//! The fault injector.
//!
//! It spares enough to recover, so that any loss is a bug. Crashes, partitions and the like destroy nothing
//! that was synced, and may hit any machines at once. Rot, I/O errors and the loss of a disk do destroy
//! copies, so in one round they hit only one node: the *victim*. Every acknowledged write is on two.
//! Where there is one node with several disks, they hit only one of those.

mod places;

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use surety_env::sim::MemoryDisk;
use surety_env::{TaskSet, spawn_local};
use surety_protocol::admin::AdminRequest;
use tokio::time::sleep;

use crate::machine::Machine;
use crate::network::Noise;
use crate::node::{Node, address_of};
use crate::operator::Operator;
use crate::world::{NODES_MAX, NODES_MIN, World};

/// A fault that has begun: its description, and the rest of its life, which ends it.
type Begun = (String, LocalBoxFuture<'static, ()>);
/// A kind's name, how common it is, and what begins one. That returns `None` if it cannot happen now.
type Kind = (&'static str, u32, fn(&Injector) -> Option<Begun>);

const KINDS: [Kind; 15] = [
    ("kills", 2, Injector::kill),
    ("power cuts", 4, Injector::power_cut),
    ("power cuts at a chosen write", 5, Injector::power_cut_at_a_write),
    ("power cuts of all nodes", 1, Injector::blackout),
    ("rotted files of a node", 8, Injector::rot_on_victim),
    ("rotted files of a home", 2, Injector::rot_in_home),
    ("spells of I/O errors", 3, Injector::io_errors),
    ("full disks", 3, Injector::full_disk),
    ("two-sided partitions", 4, |injector| injector.partition(true)),
    ("one-sided partitions", 4, |injector| injector.partition(false)),
    ("spells of delayed messages", 4, |injector| injector.noise(|noise| &mut noise.delay_chance)),
    ("spells of repeated messages", 4, |injector| injector.noise(|noise| &mut noise.repeat_chance)),
    ("spells of lost messages", 4, |injector| injector.noise(|noise| &mut noise.loss_chance)),
    ("pauses", 4, Injector::pause),
    ("clock jumps", 3, Injector::clock_jump),
];

/// Those that need etcd, and other nodes.
const CLUSTER_KINDS: [Kind; 3] = [
    ("outages of the control plane", 3, Injector::control_outage),
    ("spells of lost answers from the control plane", 4, Injector::lost_answers),
    ("joins, drains, removals and new shards", 4, Injector::change_membership),
];

/// A node's key is in three files. With all of them gone it cannot start, so in each round one of these is spared.
const SPARED_FILES: [&str; 2] = ["cluster.copy", "recovery/cluster"];

/// The faults of one round.
pub(crate) struct Injector {
    world: Rc<World>,
    operator: Rc<Operator>,
    victim: Rc<Node>,
    /// One of its disks, with the data folder on it.
    victim_disk: (PathBuf, MemoryDisk),
    /// Whether a fault may have destroyed copies on the victim yet.
    is_victim_harmed: Cell<bool>,
    spared_file: &'static str,
    /// Each round leaves some kinds out, so that the others meet more often.
    kinds: Vec<Kind>,
}

impl Injector {
    pub(crate) fn new(world: Rc<World>, operator: Rc<Operator>) -> Self {
        let victim = world.nodes.borrow()[world.random(0..world.nodes.borrow().len())].clone();
        let spared_file = SPARED_FILES[world.random(0..SPARED_FILES.len())];
        let mut kinds = vec![KINDS[1]];
        let disks = victim.machine.disks();
        let victim_disk = disks[if disks.len() > 1 { world.random(0..disks.len()) } else { 0 }].clone();
        for kind in places::kinds_for(&world).into_iter().filter(|_| world.random(0..4) > 0) {
            kinds.extend(std::iter::repeat_n(kind, kind.1 as usize));
        }
        Self { world, operator, victim, victim_disk, is_victim_harmed: Cell::new(false), spared_file, kinds }
    }

    pub(crate) fn harmed_victim(&self) -> Option<String> {
        self.is_victim_harmed.get().then(|| self.victim.machine.name.clone())
    }

    /// Injects `count` faults while the clients work, and returns when the last has ended.
    pub(crate) async fn inject(&self, count: u64) {
        let world = &self.world;
        world.journal.note(format_args!("a round begins, with the victim {}", self.victim.machine.name));
        for client in world.clients.borrow().iter() {
            client.is_working.set(true);
            client.start();
        }
        let active = TaskSet::default();
        let pace_milliseconds = 200 << world.random(0..3);
        for _ in 0..count {
            sleep(Duration::from_millis(world.random(0..pace_milliseconds))).await;
            let try_one = || world.pick(&self.kinds).and_then(|(kind, _, begin)| Some((kind, begin(self)?)));
            if let Some((kind, (details, rest))) = std::iter::repeat_with(try_one).flatten().next() {
                world.journal.count_fault(kind, details);
                active.add(spawn_local(rest));
            }
        }
        active.join().await;
    }

    /// Most faults are short, and some outlast every timeout.
    fn some_while(&self) -> Duration {
        Duration::from_millis(self.world.random(100..9000) >> self.world.random(0..5))
    }

    /// A fault that `end` ends after a while.
    fn lasting(&self, details: impl std::fmt::Display, end: impl FnOnce(&World) + 'static) -> Option<Begun> {
        let world = Rc::clone(&self.world);
        let length = self.some_while();
        Some((format!("{details}, for {length:?}"), sleep(length).map(move |()| end(&world)).boxed_local()))
    }

    fn node_machines(&self) -> Vec<Rc<Machine>> {
        self.world.nodes.borrow().iter().map(|node| Rc::clone(&node.machine)).collect()
    }

    fn machines(&self) -> Vec<Rc<Machine>> {
        let mut machines = self.node_machines();
        machines.extend(self.world.clients.borrow().iter().map(|client| Rc::clone(&client.machine)));
        machines
    }

    fn any_machine(&self) -> Option<Rc<Machine>> {
        self.world.pick(&self.machines())
    }

    fn any_disk(&self, machine: &Machine) -> Option<MemoryDisk> {
        if machine.further_disks.is_empty() {
            Some(machine.disk.clone())
        } else {
            Some(self.world.pick(&machine.disks())?.1)
        }
    }

    fn kill(&self) -> Option<Begun> {
        let machine = self.any_machine()?;
        machine.kill();
        self.lasting(machine.name.clone(), move |world| restart(world, &machine))
    }

    fn power_cut(&self) -> Option<Begun> {
        let machine = self.any_machine()?;
        machine.cut_power();
        self.lasting(machine.name.clone(), move |world| restart(world, &machine))
    }

    /// Blocking work is never interrupted by the clock, so this is the only way to stop it half way.
    fn power_cut_at_a_write(&self) -> Option<Begun> {
        let machine = self.any_machine().filter(|machine| machine.is_up())?;
        let process = machine.process()?;
        let changes = self.world.random(0..120);
        let disk = self.any_disk(&machine)?;
        disk.set_faults(|faults| faults.changes_until_crash = Some(changes));
        self.lasting(format!("{} after {changes} changes", machine.name), move |world| {
            disk.set_faults(|faults| faults.changes_until_crash = None);
            if !process.is_alive() || !machine.is_up() {
                machine.cut_power();
                restart(world, &machine);
            }
        })
    }

    fn blackout(&self) -> Option<Begun> {
        let machines = self.node_machines();
        machines.iter().for_each(|machine| machine.cut_power());
        self.lasting("all", move |world| machines.iter().for_each(|machine| restart(world, machine)))
    }

    /// Picks a kind of file first, so that the many block files do not crowd out the others.
    fn rot(&self, machine: &Machine, disk: &MemoryDisk, may_rot: impl Fn(&Path) -> bool) -> Option<Begun> {
        let mut files = disk.files();
        files.retain(|path| may_rot(path));
        let kind =
            self.world.pick(&["blk", "blk", "iblt", "log", "redb", "heads", "sketch", "sums", "key", ""])?;
        files.retain(|path| kind.is_empty() || path.extension().is_some_and(|extension| extension == kind));
        let path = self.world.pick(&files)?;
        let how = disk.rot(&path);
        Some((format!("{how} {} on {}", path.display(), machine.name), async {}.boxed_local()))
    }

    fn rot_on_victim(&self) -> Option<Begun> {
        self.is_victim_harmed.set(true);
        let (data, disk) = &self.victim_disk;
        self.rot(&self.victim.machine, disk, |path| path != data.join(self.spared_file))
    }

    /// A home's keys and its newest head cannot be fetched again, so a client refuses to go on without them.
    fn rot_in_home(&self) -> Option<Begun> {
        let client = self.world.pick(&self.world.clients.borrow())?;
        self.rot(&client.machine, &client.machine.disk, |path| {
            !path.ends_with("vault.key") && !path.ends_with("head")
        })
    }

    fn io_errors(&self) -> Option<Begun> {
        self.is_victim_harmed.set(true);
        let (data, disk) = self.victim_disk.clone();
        let [reads, writes] =
            self.world.pick(&[[0.02, 0.0], [0.0, 0.02], [0.3, 0.0], [0.0, 0.3], [1.0, 1.0]])?;
        let set = move |reads, writes| {
            disk.set_faults(|faults| {
                faults.read_error_chance = reads;
                faults.write_error_chance = writes;
            });
        };
        set(reads, writes);
        let place = format!("{} on {}", data.display(), self.victim.machine.name);
        self.lasting(format!("{place}: {reads} of reads, {writes} of writes"), move |_| set(0.0, 0.0))
    }

    fn full_disk(&self) -> Option<Begun> {
        let machine = self.any_machine()?;
        let disk = self.any_disk(&machine)?;
        let capacity = disk.used_bytes() + self.world.pick(&[0, 0, 8 << 10, 64 << 10, 9 << 20])?;
        disk.set_faults(|faults| faults.capacity_bytes = Some(capacity));
        self.lasting(machine.name.clone(), move |_| disk.set_faults(|faults| faults.capacity_bytes = None))
    }

    /// Cuts one or two machines off from some or all of the others.
    fn partition(&self, is_two_sided: bool) -> Option<Begun> {
        let side = [self.any_machine()?.host, self.any_machine()?.host];
        let side = &side[self.world.random(0..2)..];
        let is_complete = self.world.random(0..2) == 0;
        let is_outgoing = self.world.random(0..2) == 0;
        let mut cuts = Vec::new();
        for other in self.machines().iter().map(|machine| machine.host).filter(|host| !side.contains(host)) {
            for host in side.iter().filter(|_| is_complete || self.world.random(0..2) == 0) {
                cuts.extend((is_two_sided || is_outgoing).then_some((*host, other)));
                cuts.extend((is_two_sided || !is_outgoing).then_some((other, *host)));
            }
        }
        cuts.first()?;
        cuts.iter().for_each(|(from, to)| self.world.network.cut(*from, *to));
        self.lasting(format!("{cuts:?}"), move |world| {
            cuts.iter().for_each(|(from, to)| world.network.mend(*from, *to))
        })
    }

    fn noise(&self, kind: fn(&mut Noise) -> &mut f64) -> Option<Begun> {
        let machine = self.any_machine()?;
        let chance = self.world.pick(&[0.05, 0.2, 0.5])?;
        self.world.network.set_noise(machine.host, |noise| *kind(noise) = chance);
        self.lasting(format!("{}: {chance}", machine.name), move |world| {
            world.network.set_noise(machine.host, |noise| *kind(noise) = 0.0);
        })
    }

    fn pause(&self) -> Option<Begun> {
        let process = self.any_machine()?.process().filter(|process| process.is_running())?;
        process.pause();
        self.lasting(process.name().to_owned(), move |_| process.resume())
    }

    fn clock_jump(&self) -> Option<Begun> {
        let machine = self.any_machine()?;
        let seconds = self.world.pick(&[20, 3600, 400 * 86_400])? * self.world.pick(&[-1, 1])?;
        machine.set_clock_error(seconds);
        self.lasting(format!("{} by {seconds} s", machine.name), move |_| machine.set_clock_error(0))
    }

    /// One node, or all.
    fn some_nodes(&self) -> Option<Vec<std::net::IpAddr>> {
        let hosts = Vec::from_iter(self.node_machines().iter().map(|machine| machine.host));
        Some(if self.world.random(0..3) == 0 { hosts } else { vec![self.world.pick(&hosts)?] })
    }

    fn control_outage(&self) -> Option<Begun> {
        let hosts = self.some_nodes()?;
        hosts
            .iter()
            .for_each(|host| self.world.control_plane.set_trouble(*host, |trouble| trouble.outages += 1));
        self.lasting(format!("{hosts:?}"), move |world| {
            hosts
                .iter()
                .for_each(|host| world.control_plane.set_trouble(*host, |trouble| trouble.outages -= 1));
        })
    }

    fn lost_answers(&self) -> Option<Begun> {
        let hosts = self.some_nodes()?;
        let details = format!("{hosts:?}");
        let set = move |world: &World, chance| {
            hosts.iter().for_each(|host| {
                world.control_plane.set_trouble(*host, |trouble| trouble.lost_answer_chance = chance)
            });
        };
        set(&self.world, 0.3);
        self.lasting(details, move |world| set(world, 0.0))
    }

    /// What the operator asks for may fail like any other request. The end of the round sees to the rest.
    fn change_membership(&self) -> Option<Begun> {
        let world = Rc::clone(&self.world);
        let operator = Rc::clone(&self.operator);
        let nodes = world.nodes.borrow().clone();
        let (details, change) = match world.random(0..6) {
            0 | 1 if nodes.len() < NODES_MAX => {
                ("a node joins".to_owned(), join(world, operator).boxed_local())
            }
            2 | 3 if nodes.len() > NODES_MIN => {
                let node = world.pick(&nodes)?;
                (format!("{} is drained", node.machine.name), drain(operator, node).boxed_local())
            }
            4 if nodes.iter().any(|node| Rc::ptr_eq(node, &self.victim)) => {
                // The victim's disk is gone for good.
                self.is_victim_harmed.set(true);
                self.victim.machine.kill();
                world.nodes.borrow_mut().retain(|node| !Rc::ptr_eq(node, &self.victim));
                (
                    format!("{} is lost, and removed", self.victim.machine.name),
                    remove(world, operator, Rc::clone(&self.victim)).boxed_local(),
                )
            }
            5 => ("a shard is added".to_owned(), add_shard(operator).boxed_local()),
            _ => return None,
        };
        let journal = self.world.journal.clone();
        Some((
            details,
            change
                .map(move |outcome| journal.note(format_args!("the operator's change: {outcome:?}")))
                .boxed_local(),
        ))
    }
}

/// Starts whatever runs on `machine`, unless it is running or has been removed.
fn restart(world: &World, machine: &Rc<Machine>) {
    world
        .nodes
        .borrow()
        .iter()
        .filter(|node| Rc::ptr_eq(&node.machine, machine))
        .for_each(|node| node.start());
    world
        .clients
        .borrow()
        .iter()
        .filter(|client| Rc::ptr_eq(&client.machine, machine))
        .for_each(|client| client.start());
}

async fn join(world: Rc<World>, operator: Rc<Operator>) -> Result<(), String> {
    let ticket = operator.ticket().await?;
    if world.nodes.borrow().len() < NODES_MAX {
        world.add_node(Some(ticket));
    }
    Ok(())
}

async fn add_shard(operator: Rc<Operator>) -> Result<(), String> {
    let shards = operator.status().await?.shards.len() as u32;
    operator.ask(AdminRequest::GrowShards(shards + 1)).await.map(drop)
}

async fn drain(operator: Rc<Operator>, node: Rc<Node>) -> Result<(), String> {
    let node = operator.id_of(&address_of(node.machine.host)).await?;
    operator.ask(AdminRequest::DrainNode { node, drain: true }).await.map(drop)
}

async fn remove(world: Rc<World>, operator: Rc<Operator>, node: Rc<Node>) -> Result<(), String> {
    operator.ask(AdminRequest::RemoveNode(operator.id_of(&address_of(node.machine.host)).await?)).await?;
    join(world, operator).await
}
