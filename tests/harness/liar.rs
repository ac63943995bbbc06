//! A dishonest server. It is a proxy in front of a real node, and has the cluster's own keys. It passes
//! each request on, and lets the test change the reply.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use surety_control::{Authority, Layout};
use surety_env::fresh_bytes;
use surety_proof::public::PublicProof;
use surety_proof::{Prover, SecretKey};
use surety_protocol::decode;
use surety_protocol::statement::{Signed, Statement};
use surety_protocol::{Answer, Challenge, Code, Reply, Request};
use surety_sketch::{BlockId, Params, Record, Records};
use surety_transport::frame::{self, Header};
use surety_transport::quic::endpoint::NodeEndpoint;
use tokio::runtime::Runtime;

use super::raw::Raw;
use super::{Cluster, Device, Run, damage, runtime};

const TIMEOUT: Duration = Duration::from_secs(120);

/// One request, and the real node's reply, which the liar may change.
pub struct Exchange<'a> {
    pub request: Request,
    pub sent: Vec<u8>,
    pub reply: Reply,
    pub data: Vec<u8>,
    pub params: Params,
    pub authority: &'a Authority,
    /// How many connections came before this one.
    pub connection: usize,
    /// Ends the connection, in place of the reply.
    pub hangs_up: bool,
}

impl Exchange<'_> {
    /// Changes the answer to a challenge, and signs it again if it was signed.
    pub fn answer(&mut self, change: impl FnOnce(&Challenge, &mut Answer)) {
        match (&self.request, &mut self.reply) {
            (Request::Challenge(challenge), Reply::Answer(answer)) => change(challenge, answer),
            (Request::Testify(_, challenge), Reply::Testimony(signed)) => {
                resign(self.authority, signed, |said| change(challenge, &mut said.answer));
            }
            _ => {}
        }
    }
}

pub fn resign<T: Statement>(authority: &Authority, signed: &mut Signed<T>, change: impl FnOnce(&mut T)) {
    let mut said = signed.open(&authority.certificate().key().unwrap()).unwrap();
    change(&mut said);
    *signed = authority.attest(&said);
}

/// What a node keeps in `cluster.copy`.
#[derive(serde::Deserialize)]
struct Recovery {
    identity: Identity,
    foundation: Foundation,
    layout: Layout,
}

#[derive(serde::Deserialize)]
struct Identity {
    key: SecretKey,
}

#[derive(serde::Deserialize)]
struct Foundation {
    cluster: serde_bytes::ByteBuf,
}

fn recovery_in(data: &Path) -> Recovery {
    let sealed = std::fs::read(data.join("cluster.copy")).unwrap();
    // A sealed file has 14 bytes of magic, version and length before its value, and a checksum of 16 after.
    decode(&sealed[14..sealed.len() - 16]).unwrap()
}

/// The node's own key.
pub fn key_in(data: &Path) -> SecretKey {
    recovery_in(data).identity.key
}

/// Takes the cluster's keys from a node's data folder, as its operator could.
pub fn authority_in(data: &Path) -> Authority {
    let Recovery { identity, foundation, layout } = recovery_in(data);
    layout.authority(&decode(&foundation.cluster).unwrap(), &identity.key).unwrap()
}

pub fn authority(cluster: &Cluster) -> Authority {
    authority_in(&cluster.data)
}

type Lie = dyn Fn(&mut Exchange<'_>) + Send + Sync;
type Refuses = dyn Fn(&Request) -> bool + Send + Sync;

pub struct Liar {
    device: Device,
    pub address: String,
    _runtime: Runtime,
    /// It has a runtime of its own, so it must outlive the tasks that share it.
    _node: Arc<Raw>,
}

impl Liar {
    /// Lies to a `device` that [`Device::invite`] made.
    pub fn new(
        authority: &Authority,
        device: &Device,
        lie: impl Fn(&mut Exchange<'_>) + Send + Sync + 'static,
    ) -> Self {
        Self::refusing(authority, device, |_| false, lie)
    }

    /// The requests for which `refuses` holds never reach the real node.
    pub fn refusing(
        authority: &Authority,
        device: &Device,
        refuses: impl Fn(&Request) -> bool + Send + Sync + 'static,
        lie: impl Fn(&mut Exchange<'_>) + Send + Sync + 'static,
    ) -> Self {
        let runtime = runtime();
        let node = Arc::new(Raw::like(device));
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap().to_string();
        runtime.spawn(listen(socket, authority.clone(), Arc::clone(&node), Arc::new(refuses), Arc::new(lie)));
        Self { device: device.clone(), address, _runtime: runtime, _node: node }
    }

    pub fn run(&self, line: &str) -> Run {
        self.run_as(&self.device, line)
    }

    /// Runs a command through the liar from another home, which must have the same key.
    pub fn run_as(&self, device: &Device, line: &str) -> Run {
        device.run(&format!("{line} --node {}", self.address))
    }
}

async fn listen(
    socket: UdpSocket,
    authority: Authority,
    node: Arc<Raw>,
    refuses: Arc<Refuses>,
    lie: Arc<Lie>,
) {
    let listener =
        NodeEndpoint::new(socket, &authority.node(SecretKey(fresh_bytes()), 100 * TIMEOUT).unwrap()).unwrap();
    for number in 0.. {
        let Some(incoming) = listener.endpoint.accept().await else { break };
        let Ok(connection) = listener.admit(incoming).await else { continue };
        let shared = (authority.clone(), Arc::clone(&node), Arc::clone(&refuses), Arc::clone(&lie));
        tokio::spawn(async move {
            while let Ok((mut send, mut receive)) = connection.accept_bi().await {
                let (authority, node, refuses, lie) = shared.clone();
                let connection = connection.clone();
                tokio::spawn(async move {
                    let header = Header::receive(&mut receive, TIMEOUT).await.ok()?;
                    let (request, sent): (Request, _) = header.body(&mut receive, TIMEOUT).await.ok()?;
                    let answer = move || {
                        let outcome =
                            if refuses(&request) { Err(Code::Failed) } else { node.send(&request, &sent) };
                        let (reply, data) =
                            outcome.unwrap_or_else(|code| (Reply::Refused(code.because("no")), Vec::new()));
                        let mut exchange = Exchange {
                            request,
                            sent,
                            reply,
                            data,
                            params: node.keys.params,
                            authority: &authority,
                            connection: number,
                            hangs_up: false,
                        };
                        lie(&mut exchange);
                        (!exchange.hangs_up).then_some((exchange.reply, exchange.data))
                    };
                    let Some((reply, data)) = tokio::task::spawn_blocking(answer).await.ok()? else {
                        connection.close(0u32.into(), b"");
                        return None;
                    };
                    frame::send(&mut send, &reply, data.into(), TIMEOUT).await.ok()
                });
            }
        });
    }
}

/// Records by the ids that they are kept under.
pub type Hoard = BTreeMap<BlockId, Vec<u8>>;

/// Every record under a node's folder.
pub fn hoard(data: &Path, block: u64) -> Hoard {
    let read = |(path, offset): (std::path::PathBuf, u64)| {
        (damage::id(&path, offset), damage::read(&path, offset, block.min(damage::size(&path) - offset)))
    };
    damage::records(data, block, 0).into_iter().map(read).collect()
}

/// The lie of a server that has only `hoard`, admits no loss, and sends the summaries of the
/// real node's intact IBLT. What is restored to it goes into `hoard`.
pub fn keeping(hoard: &Arc<Mutex<Hoard>>) -> impl Fn(&mut Exchange<'_>) + Send + Sync + use<> {
    let hoard = Arc::clone(hoard);
    move |exchange| {
        let (mut hoard, params) = (hoard.lock().unwrap(), exchange.params);
        exchange.answer(|challenge, answer| {
            let (mut private, mut public) = (Prover::new(&params, challenge.seed), PublicProof::default());
            for (id, bytes) in hoard.iter().filter(|(id, _)| challenge.ids.contains(**id)) {
                let kept = Record::parse(&params, bytes).unwrap();
                private.add(*id, kept.tag(), kept.payload());
                if let Some(tag_bytes) = challenge.public_tag_bytes {
                    public.add(&challenge.seed, kept, tag_bytes);
                }
            }
            (answer.proof, answer.public) = (private.finish(), public);
        });
        match (&exchange.request, &mut exchange.reply) {
            (Request::Read(ids), _) => {
                exchange.data = ids.ids().filter_map(|id| hoard.get(&id)).flatten().copied().collect()
            }
            (Request::Restore, _) => {
                hoard.extend(
                    Records::new(&params, &exchange.sent)
                        .flatten()
                        .map(|record| (record.id(), record.bytes().to_vec())),
                );
            }
            (_, Reply::Exhibit(signed)) => resign(exchange.authority, signed, |exhibit| {
                exhibit
                    .held
                    .iter_mut()
                    .for_each(|(id, bytes)| *bytes = hoard.get(id).cloned().unwrap_or_default().into());
            }),
            _ => {}
        }
    }
}
