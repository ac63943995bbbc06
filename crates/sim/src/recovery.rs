//! The end of a round: the faults have stopped, the cluster must become healthy, and all must read back.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use surety_client::{AuditOptions, AuditStatus, BlockId, Vault};
use surety_env::{Access, Disk};
use surety_protocol::admin::{AdminRequest, Status};

use crate::client::{Client, HOME, Miss, audit, prune};
use crate::node::{Node, address_of};
use crate::operator::Operator;
use crate::world::{BLOCK_BYTES, NODES_MIN, World, wait_until};

/// After this many looks at a cluster that is not healthy, its tenants and operator do as its status advises.
const LOOKS_BEFORE_ADVICE: u32 = 12;

pub(crate) struct Recovery<'a> {
    pub world: &'a World,
    pub operator: &'a Operator,
}

impl Recovery<'_> {
    pub(crate) async fn recover_and_verify(&self) -> Result<(), String> {
        let world = self.world;
        world.journal.note("the faults have ended");
        let clients = world.clients.borrow().clone();
        clients.iter().for_each(|client| client.is_working.set(false));
        self.until_healthy().await?;
        let are_idle = async || {
            clients
                .iter()
                .find(|client| client.machine.is_up())
                .map_or(Ok(()), |client| Err(client.machine.name.clone()))
        };
        wait_until("the clients have stopped", are_idle).await?;
        // Only a scrub finds rot that nobody has read.
        wait_until("a scrub gets through", async || self.scrub().await).await?;
        self.until_healthy().await?;

        for pair in clients.chunks(2) {
            self.verify(&pair[world.random(0..pair.len())]).await?;
        }
        if let Some(client) = world.pick(&clients).filter(|_| world.random(0..3) == 0) {
            self.mend_a_block_that_every_replica_has_lost(&client).await?;
        }
        self.until_healthy().await?;
        world.journal.note("the cluster is healthy, and everything reads back");
        Ok(())
    }

    async fn scrub(&self) -> Result<(), String> {
        self.operator.ask(AdminRequest::Scrub { wait: true }).await.map(drop)
    }

    /// Does only what an operator would: starts nodes that are down, and finishes joins, drains and removals.
    pub(crate) async fn until_healthy(&self) -> Result<(), String> {
        let mut looks = 0;
        let is_healthy = async || {
            self.world.nodes.borrow().iter().for_each(|node| node.start());
            self.operator.link.add_addresses(&self.world.addresses());
            let status = self.operator.status().await?;
            if !self.world.shape.is_one_node() {
                self.settle_membership(&status).await?;
            }
            looks += 1;
            if !status.healthy && looks % LOOKS_BEFORE_ADVICE == 0 {
                self.follow_advice(&status).await?;
            }
            if status.healthy { Ok(()) } else { Err(status.problems.join("; ")) }
        };
        wait_until("the cluster is healthy", is_healthy).await
    }

    /// Fails while the members are not yet the machines that there are.
    async fn settle_membership(&self, status: &Status) -> Result<(), String> {
        let world = self.world;
        for member in &status.nodes {
            let node = world
                .nodes
                .borrow()
                .iter()
                .find(|node| member.addresses == [address_of(node.machine.host)])
                .cloned();
            if node.is_none() || (member.draining && member.shards == 0) {
                world.journal.note(format_args!("the operator removes {}", member.node));
                // A request that seems to fail may have worked, and a removed node must not be started again.
                let removal = AdminRequest::RemoveNode(member.node);
                wait_until("a node is removed", async || self.operator.ask(removal.clone()).await.map(drop))
                    .await?;
                if let Some(node) = node {
                    node.machine.kill();
                    world.nodes.borrow_mut().retain(|other| !Rc::ptr_eq(other, &node));
                }
                return Err(format!("{} has just been removed", member.node));
            }
        }
        let draining = status.nodes.iter().filter(|member| member.draining).count();
        if world.nodes.borrow().len() < NODES_MIN + draining {
            world.add_node(Some(self.operator.ticket().await?));
        }
        let is_settled = draining == 0 && status.nodes.len() == world.nodes.borrow().len();
        if is_settled {
            Ok(())
        } else {
            Err(format!("a node has yet to join or to drain; {}", status.problems.join("; ")))
        }
    }

    /// A scrub that a fault has failed must be run again. An upload that was cut short may have left blocks on the victim
    /// alone: they are in no commit, and if they rot, only a prune takes them off its lost list.
    async fn follow_advice(&self, status: &Status) -> Result<(), String> {
        self.world.journal.note(format_args!("the status says: {}", status.problems.join("; ")));
        self.scrub().await?;
        let clients = self.world.clients.borrow().clone();
        for client in clients.iter().filter(|client| client.is_owner && !client.machine.is_up()) {
            client.run(async |_, options| prune(&Vault::open(HOME, &options).await?).await).await?;
        }
        Ok(())
    }

    /// Replicas mend each other before anything else does. Only this reaches the nodes' sketches, or
    /// without those the device's.
    async fn mend_a_block_that_every_replica_has_lost(&self, client: &Rc<Client>) -> Result<(), String> {
        let world = self.world;
        let live = client.run(async |_, options| {
            let vault = Vault::open(HOME, &options).await?;
            // This brings the device's sketch up to date.
            audit(&vault, &AuditOptions::default()).await?;
            Ok(vault.blocks().live().await?)
        });
        let live = live.await?;
        let Some(block) = live.select(world.random(0..live.len().max(1))) else { return Ok(()) };
        // It also has every node bring its sketches up to date.
        self.scrub().await?;
        let has_node_sketches = world.random(0..2) == 0;
        world.journal.note(format_args!(
            "block {block} rots on every replica; the nodes keep their sketches: {has_node_sketches}"
        ));
        for node in world.nodes.borrow().iter() {
            rot_block(node, block, has_node_sketches)?;
        }
        client
            .run(async |_, options| {
                audit(&Vault::open(HOME, &options).await?, &AuditOptions::default()).await
            })
            .await?;
        wait_until("a scrub gets through", async || self.scrub().await).await?;
        self.until_healthy().await?;
        self.verify(client).await
    }

    async fn verify(&self, client: &Rc<Client>) -> Result<(), String> {
        let nodes = self.world.addresses();
        client.run(async move |client, options| verify(client, options, nodes).await).await
    }
}

fn flip_a_bit(disk: &dyn Disk, path: &Path, offset: u64) -> std::io::Result<()> {
    let file = disk.open(path, Access::Update)?;
    let mut byte = [0];
    file.read_at(offset, &mut byte)?;
    file.write_at(offset, &[byte[0] ^ 1])?;
    file.sync()
}

/// Flips a bit of each copy that `node` has of `block`.
fn rot_block(node: &Node, block: BlockId, keeps_sketches: bool) -> Result<(), String> {
    let batch = format!("{:032x}.", u128::from_be_bytes(block.batch.uuid));
    let mut partitions = Vec::new();
    if let Some(bucket) = &node.bucket {
        for key in bucket.objects().into_keys().filter(|key| key.contains(&batch)) {
            partitions.extend(
                key.split('/').nth(1).map(|tenant| PathBuf::from(format!("{}/{tenant}", block.batch.shard))),
            );
            bucket.alter(&key, |mut bytes| {
                let is_block = |record: &&mut [u8]| record.get(24..48) == Some(&block.to_bytes());
                bytes.chunks_mut(BLOCK_BYTES as usize).filter(is_block).for_each(|record| record[70] ^= 1);
                Some(bytes)
            });
        }
    }
    let disk = node.machine.mount(&node.machine.process().ok_or("a healthy node is down")?);
    let files = Vec::from_iter(node.machine.disks().iter().flat_map(|(_, disk)| disk.files()));
    for path in files.iter().filter(|path| path.ends_with(format!("{batch}blk"))) {
        flip_a_bit(&*disk, path, u64::from(block.index) * BLOCK_BYTES + 70)
            .map_err(|error| error.to_string())?;
        partitions.extend(path.parent().map(Path::to_owned));
    }
    let is_sketch = |path: &&PathBuf| {
        path.extension().is_some_and(|extension| extension == "iblt")
            && path.parent().is_some_and(|dir| partitions.iter().any(|partition| dir.ends_with(partition)))
    };
    files
        .iter()
        .filter(is_sketch)
        .filter(|_| !keeps_sketches)
        .try_for_each(|sketch| disk.remove(sketch))
        .map_err(|error| error.to_string())
}

/// "Healthy" is about every copy, so each replica must now prove all of its own without mending any.
async fn verify(
    client: Rc<Client>,
    mut options: surety_client::Options,
    nodes: Vec<String>,
) -> Result<(), Miss> {
    let vault = Vault::open(HOME, &options).await?;
    let mut every_copy = AuditOptions::default();
    every_copy.all_copies = true;
    if audit(&vault, &every_copy).await? != AuditStatus::Intact {
        return Err(Miss::Wrong(
            "the status was healthy after a scrub, and a copy still needed mending".into(),
        ));
    }
    client.read_all(&vault).await?;
    // All nodes that a kit names may have left since it was made.
    options.nodes = nodes;
    client.read_scopes(&options).await?;
    client.put(&vault, &client.own_name()).await?;
    vault.close().await;
    Ok(())
}
