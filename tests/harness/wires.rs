//! A node's two links, through relays on loopback that can cut them or lose packets.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::Runtime;

#[derive(Default)]
pub struct LinkFaults {
    /// The share of packets that is dropped on connections to the node, in both directions.
    pub loss_percent: AtomicU32,
    /// While this is set, the node's connections to etcd hang.
    pub etcd_cut: AtomicBool,
    /// What has been sent to the node.
    pub bytes_in: AtomicU64,
    /// Where the node listens, once it has started.
    pub node: Mutex<Option<SocketAddr>>,
}

impl LinkFaults {
    fn passes(&self) -> bool {
        rand::random_range(0..100) >= self.loss_percent.load(SeqCst)
    }
}

pub struct Wires {
    pub faults: Arc<LinkFaults>,
    /// For `--advertise`.
    pub front: SocketAddr,
    /// For `--etcd`.
    pub etcd: SocketAddr,
    _runtime: Runtime,
}

fn with_large_buffer(socket: UdpSocket) -> Arc<UdpSocket> {
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20);
    Arc::new(socket)
}

impl Wires {
    pub fn new(etcd: &str) -> Self {
        let runtime = super::runtime();
        let (udp, tcp) = runtime.block_on(async {
            (UdpSocket::bind("127.0.0.1:0").await.unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap())
        });
        let faults = Arc::<LinkFaults>::default();
        let front = udp.local_addr().unwrap();
        let etcd_proxy = tcp.local_addr().unwrap();
        runtime.spawn(relay(with_large_buffer(udp), Arc::clone(&faults)));
        runtime.spawn(proxy(tcp, etcd.to_owned(), Arc::clone(&faults)));
        Self { faults, front, etcd: etcd_proxy, _runtime: runtime }
    }
}

async fn relay(front: Arc<UdpSocket>, faults: Arc<LinkFaults>) {
    let mut packet = vec![0; 8192];
    // Each caller gets a socket of its own towards the node, which closes after 20 seconds with no reply.
    let mut backs = HashMap::<SocketAddr, std::sync::Weak<UdpSocket>>::new();
    while let Ok((length, caller)) = front.recv_from(&mut packet).await {
        let Some(node) = faults.node.lock().unwrap().filter(|_| faults.passes()) else { continue };
        let back = match backs.get(&caller).and_then(std::sync::Weak::upgrade) {
            Some(back) => back,
            None => {
                let back = with_large_buffer(UdpSocket::bind("127.0.0.1:0").await.unwrap());
                backs.insert(caller, Arc::downgrade(&back));
                let (from, front, faults) = (Arc::clone(&back), Arc::clone(&front), Arc::clone(&faults));
                tokio::spawn(async move {
                    let mut packet = vec![0; 8192];
                    while let Ok(Ok(length)) =
                        tokio::time::timeout(Duration::from_secs(20), from.recv(&mut packet)).await
                    {
                        if faults.passes() {
                            let _ = front.send_to(&packet[..length], caller).await;
                        }
                    }
                });
                back
            }
        };
        faults.bytes_in.fetch_add(length as u64, SeqCst);
        let _ = back.send_to(&packet[..length], node).await;
    }
}

async fn proxy(listener: TcpListener, etcd: String, faults: Arc<LinkFaults>) {
    while let Ok((mut node, _)) = listener.accept().await {
        let (etcd, faults) = (etcd.clone(), Arc::clone(&faults));
        tokio::spawn(async move {
            let mut etcd = TcpStream::connect(etcd).await.ok()?;
            etcd.set_nodelay(true).and(node.set_nodelay(true)).ok()?;
            let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut node, &mut etcd));
            loop {
                // The tick is only there to have `etcd_cut` looked at again.
                let tick = tokio::time::sleep(Duration::from_millis(20));
                tokio::select! {
                    ended = &mut copy, if !faults.etcd_cut.load(SeqCst) => return ended.ok(),
                    () = tick => {}
                }
            }
        });
    }
}
