//! One run's cluster and clients, and its rounds.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rand::distr::uniform::{SampleRange, SampleUniform};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_client::{Invite, Role, Vault};
use surety_env::sim::{MemoryBucket, Process};
use surety_env::spawn_local;
use surety_protocol::admin::{AdminReply, AdminRequest, JoinTicket};
use surety_protocol::token::Token;
use surety_sketch::Params;
use tokio::time::{Instant, sleep};

use crate::client::{Client, HOME, Tenant};
use crate::control_plane::ControlPlane;
use crate::faults::Injector;
use crate::journal::Journal;
use crate::machine::Machine;
use crate::network::Network;
use crate::node::{DATA, Node, address_of};
use crate::operator::Operator;
use crate::recovery::Recovery;
use crate::shape::Shape;
use crate::{census, crowd};

pub(crate) const NODES_MIN: usize = 3;
pub(crate) const NODES_MAX: usize = 7;
pub(crate) const BLOCK_BYTES: u64 = 1024;
const TENANTS: usize = 2;
const FAULTS_PER_ROUND: u64 = 40;
/// A cluster without faults that takes longer than this over anything is stuck.
const WAIT_MAX: Duration = Duration::from_secs(1800);

pub(crate) struct World {
    pub shape: Shape,
    pub journal: Journal,
    pub network: Arc<Network>,
    pub control_plane: Arc<ControlPlane>,
    /// Those that have not been removed.
    pub nodes: RefCell<Vec<Rc<Node>>>,
    pub clients: RefCell<Vec<Rc<Client>>>,
    /// Every machine that there has been.
    machines: RefCell<Vec<Rc<Machine>>>,
    /// The operator and the injector run as this. No fault touches it.
    process: Process,
    rng: RefCell<SmallRng>,
    shards: Cell<u32>,
    started: Instant,
}

/// Looks at `is_so` until it holds. `what` completes "gave up waiting until".
pub(crate) async fn wait_until(
    what: &str,
    mut is_so: impl AsyncFnMut() -> Result<(), String>,
) -> Result<(), String> {
    let started = Instant::now();
    while let Err(why_not) = is_so().await {
        if started.elapsed() > WAIT_MAX {
            return Err(format!("gave up waiting until {what}: {why_not}"));
        }
        sleep(Duration::from_millis(300) + started.elapsed() / 4).await;
    }
    Ok(())
}

impl World {
    pub(crate) fn new(seed: u64, shape: Shape, journal: Journal) -> Rc<Self> {
        let mut rng = SmallRng::seed_from_u64(seed);
        let network = Network::new(rng.random());
        Rc::new(Self {
            shape,
            journal,
            control_plane: ControlPlane::new(rng.random(), network.carrier().clone()),
            network,
            nodes: RefCell::default(),
            clients: RefCell::default(),
            machines: RefCell::default(),
            process: Process::new("operator", rng.random(), Duration::ZERO),
            shards: rng.random_range(1..=3).into(),
            rng: rng.into(),
            started: Instant::now(),
        })
    }

    pub(crate) fn random<T: SampleUniform>(&self, range: impl SampleRange<T>) -> T {
        self.rng.borrow_mut().random_range(range)
    }

    /// `None` if there is nothing to pick from.
    pub(crate) fn pick<T: Clone>(&self, choices: &[T]) -> Option<T> {
        choices.get(self.random(0..choices.len().max(1))).cloned()
    }

    fn add_machine(&self, kind: &str) -> Rc<Machine> {
        let number = self.machines.borrow().len() as u16 + 1;
        let [high, low] = number.to_be_bytes();
        let mut machine = Machine::new(
            format!("{kind}-{number}"),
            IpAddr::from([10, 0, high, low]),
            self.random(0..u64::MAX),
            self.started,
        );
        if kind == "node" && self.shape == Shape::FourDisks {
            (2..=4).for_each(|number| machine.add_disk(format!("{DATA}-{number}").into()));
        }
        self.machines.borrow_mut().push_mut(Rc::new(machine)).clone()
    }

    /// Starts a node on a new machine.
    pub(crate) fn add_node(&self, ticket: Option<JoinTicket>) -> Rc<Node> {
        let mut node = Node::new(
            self.add_machine("node"),
            ticket,
            self.shards.get(),
            self.network.clone(),
            self.control_plane.clone(),
            self.journal.clone(),
        );
        if self.shape == Shape::OneBucket || (self.shape == Shape::ClusterOnBuckets && self.random(0..4) > 0)
        {
            node.use_bucket(MemoryBucket::new(self.random(0..u64::MAX)));
        }
        if self.shape.is_one_node() {
            node.leave_etcd_out();
        }
        node.start();
        self.nodes.borrow_mut().push_mut(Rc::new(node)).clone()
    }

    pub(crate) fn addresses(&self) -> Vec<String> {
        self.nodes.borrow().iter().map(|node| address_of(node.machine.host)).collect()
    }

    /// Sets the cluster up, and goes through rounds until there have been `faults` faults.
    pub(crate) async fn live_through(self: &Rc<Self>, faults: u64, crowd: Option<u16>) -> Result<(), String> {
        let world = Rc::clone(self);
        if crowd.is_some() {
            self.shards.set(crowd::FOUNDING_SHARDS);
        }
        let rounds = async move {
            let operator = Rc::new(world.set_up().await?);
            if let Some(nodes) = crowd {
                crowd::gather(&world, &operator, nodes).await?;
            }
            while let Some(left @ 1..) = faults.checked_sub(world.journal.fault_count()) {
                let injector = Injector::new(Rc::clone(&world), Rc::clone(&operator));
                tokio::select! {
                    biased;
                    shortage = census::watch(&world, || injector.harmed_victim()), if !world.shape.is_one_node() => shortage?,
                    () = injector.inject(left.min(FAULTS_PER_ROUND)) => {}
                }
                Recovery { world: &world, operator: &operator }.recover_and_verify().await?;
            }
            Ok(())
        };
        self.process.enter(|| spawn_local(rounds)).await.map_err(|error| error.to_string())?
    }

    async fn set_up(&self) -> Result<Operator, String> {
        let founder = self.add_node(None);
        wait_until("the first node is up", async || {
            founder.has_joined.get().then_some(()).ok_or_else(String::new)
        })
        .await?;
        let transport = self.network.attach(IpAddr::from([10, 1, 0, 1]), &self.process);
        let operator = Operator::new(&founder, &self.process, &transport)?;
        let nodes = if self.shape.is_one_node() { 1 } else { self.random(NODES_MIN..=NODES_MAX) };
        for _ in 1..nodes {
            self.add_node(Some(operator.ticket().await?));
        }
        Recovery { world: self, operator: &operator }.until_healthy().await?;
        for number in 0..TENANTS {
            self.add_tenant(&operator, format!("tenant-{number}")).await?;
        }
        Ok(operator)
    }

    /// A tenant has an owner's device, and one more with an owner's key or an append key.
    async fn add_tenant(&self, operator: &Operator, name: String) -> Result<(), String> {
        // Small leaves, so that trees have inner nodes and tenants use several shards.
        let params = Params::new(BLOCK_BYTES, 16, 16 << self.random(1..4), self.random(0..u64::MAX))
            .map_err(|error| error.to_string())?;
        let AdminReply::Invite(invite) =
            operator.ask(AdminRequest::AddTenant { name: name.clone(), params, quota_bytes: None }).await?
        else {
            return Err("a new tenant got no invite".into());
        };
        if self.random(0..3) == 0 {
            operator.ask(AdminRequest::SetHold { name, seconds: self.random(1..8), at_once: false }).await?;
        }
        let tenant = Tenant::new(self.random(0..u64::MAX));
        let role = if self.random(0..3) == 0 { Role::Append } else { Role::Owner };
        let [first, second] = [true, role == Role::Owner].map(|is_owner| {
            let seed = self.random(0..u64::MAX);
            Client::new(
                self.add_machine("device"),
                tenant.clone(),
                is_owner,
                seed,
                self.network.clone(),
                self.journal.clone(),
            )
        });
        let set_up = async move |_, options| {
            let vault = Vault::setup(HOME, &Invite::parse(&invite.to_text())?, &options).await?;
            Ok(vault.export_kit(role).await?)
        };
        let kit = first.run(set_up).await?;
        second.run(async move |_, options| Ok(Vault::recover(HOME, &kit, &options).await.map(drop)?)).await?;
        self.clients.borrow_mut().extend([first, second]);
        Ok(())
    }

    /// Ends every process, so that no stack is dropped half way.
    pub(crate) async fn shut_down(&self) {
        self.process.kill();
        self.network.carrier().kill();
        let machines = self.machines.take();
        machines.iter().for_each(|machine| machine.kill());
        for machine in machines {
            machine.until_ended().await;
        }
    }
}
