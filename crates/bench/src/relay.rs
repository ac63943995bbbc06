//! A long link on loopback: Ethernet's packet size, delay, random loss, and perhaps a bottleneck.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use crate::Result;

/// Ethernet's 1,500 bytes, less the headers of IPv4 (20) and UDP (8).
const DATAGRAM_BYTES_MAX: usize = 1472;
/// Packets that are due within this long go out together.
const TICK: Duration = Duration::from_micros(500);

#[derive(Clone, Copy, clap::Args)]
pub struct Path {
    /// The round trip; with 0, there is no relay
    #[arg(long, default_value_t = 50)]
    pub milliseconds: u64,
    /// The percentage of packets that is dropped in each direction
    #[arg(long, default_value_t = 0.5)]
    loss: f64,
    /// The rate of a bottleneck whose queue holds one round trip
    #[arg(long)]
    megabits: Option<f64>,
}

#[derive(clap::Args)]
pub struct Relay {
    node: SocketAddr,
    #[command(flatten)]
    path: Path,
}

impl Relay {
    pub fn run(self) -> Result {
        println!("{}", self.path.start(self.node)?);
        loop {
            std::thread::park();
        }
    }
}

struct Direction {
    path: Path,
    /// When the bottleneck will have passed all that it has been given.
    free_at: Instant,
    packets: Sender<(Instant, SocketAddr, Vec<u8>)>,
}

impl Direction {
    fn new(path: Path, socket: UdpSocket) -> Self {
        let (packets, waiting) = channel::<(Instant, SocketAddr, Vec<u8>)>();
        std::thread::spawn(move || {
            for (due, to, packet) in waiting {
                if let Some(early) = due.checked_duration_since(Instant::now()) {
                    std::thread::sleep(early.max(TICK));
                }
                let _ = socket.send_to(&packet, to);
            }
        });
        Self { path, free_at: Instant::now(), packets }
    }

    fn pass(&mut self, packet: &[u8], to: SocketAddr) {
        let now = Instant::now();
        let round_trip = Duration::from_millis(self.path.milliseconds);
        let is_dropped = rand::random::<f64>() * 100.0 < self.path.loss;
        let is_queue_full = self.free_at > now + round_trip;
        if is_dropped || packet.len() > DATAGRAM_BYTES_MAX || is_queue_full {
            return;
        }
        let seconds = self.path.megabits.map_or(0.0, |megabits| packet.len() as f64 * 8e-6 / megabits);
        self.free_at = self.free_at.max(now) + Duration::from_secs_f64(seconds);
        let _ = self.packets.send((self.free_at + round_trip / 2, to, packet.to_vec()));
    }
}

impl Path {
    /// Returns the address that leads to `node`. It serves one client at a time.
    pub fn start(self, node: SocketAddr) -> Result<SocketAddr> {
        if !node.ip().is_loopback() {
            return Err("the node must be on loopback".into());
        }
        let socket = UdpSocket::bind((node.ip(), 0))?;
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20)?;
        let mut up = Direction::new(self, socket.try_clone()?);
        let mut down = Direction::new(self, socket.try_clone()?);
        let address = socket.local_addr()?;
        std::thread::spawn(move || {
            // One byte more than fits, so that `pass` can tell a packet that is too large.
            let mut packet = [0; DATAGRAM_BYTES_MAX + 1];
            let mut client = node;
            while let Ok((length, from)) = socket.recv_from(&mut packet) {
                if from == node {
                    down.pass(&packet[..length], client);
                } else {
                    client = from;
                    up.pass(&packet[..length], node);
                }
            }
        });
        Ok(address)
    }
}
