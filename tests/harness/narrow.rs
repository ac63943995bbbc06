//! A link of limited rate and packet size, as a relay on loopback for one client.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::time::Instant;

/// What a path of 1,500-byte frames takes over IPv4.
const DATAGRAM_BYTES_MAX: usize = 1472;
/// The headers of IPv4 and UDP: 20 + 8.
const HEADER_BYTES: usize = 28;
/// A packet that would wait in the queue for longer is dropped, as a router would drop it.
const QUEUE_DELAY_MAX: Duration = Duration::from_millis(300);

pub struct NarrowLink {
    pub address: SocketAddr,
    /// The largest datagram that has passed: to the node, and from it.
    largest: Arc<[AtomicUsize; 2]>,
    _runtime: Runtime,
}

impl NarrowLink {
    /// Each direction carries `bits_per_second`.
    pub fn new(node: &str, bits_per_second: u64) -> Self {
        let runtime = super::runtime();
        let node = node.parse::<SocketAddr>().unwrap();
        let socket = runtime.block_on(UdpSocket::bind("127.0.0.1:0")).unwrap();
        let address = socket.local_addr().unwrap();
        let largest = Arc::<[AtomicUsize; 2]>::default();
        runtime.spawn(relay(Arc::new(socket), node, bits_per_second, Arc::clone(&largest)));
        Self { address, largest, _runtime: runtime }
    }

    pub fn largest_datagrams(&self) -> [usize; 2] {
        self.largest.each_ref().map(|bytes| bytes.load(SeqCst))
    }
}

async fn relay(
    socket: Arc<UdpSocket>,
    node: SocketAddr,
    bits_per_second: u64,
    largest: Arc<[AtomicUsize; 2]>,
) {
    let mut buffer = vec![0; 65_536];
    let client = OnceLock::new();
    // For each direction, when the link will have sent all that is in its queue.
    let mut free_at = [Instant::now(); 2];
    let queues = [(); 2].map(|()| {
        let (sender, mut queue) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>, SocketAddr)>();
        let socket = Arc::clone(&socket);
        tokio::spawn(async move {
            while let Some((due, packet, to)) = queue.recv().await {
                tokio::time::sleep_until(due).await;
                let _ = socket.send_to(&packet, to).await;
            }
        });
        sender
    });
    while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
        let client = *client.get_or_init(|| from);
        let (way, to) = if from == node { (1, client) } else { (0, node) };
        free_at[way] = free_at[way].max(Instant::now());
        if length <= DATAGRAM_BYTES_MAX && free_at[way] <= Instant::now() + QUEUE_DELAY_MAX {
            largest[way].fetch_max(length, SeqCst);
            free_at[way] += Duration::from_secs(8 * (length + HEADER_BYTES) as u64) / bits_per_second as u32;
            let _ = queues[way].send((free_at[way], buffer[..length].to_vec(), to));
        }
    }
}
