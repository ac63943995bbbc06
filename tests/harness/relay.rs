//! A UDP relay on loopback, which stops a conversation at a chosen packet.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use super::{Device, Process, wait_until};

#[derive(Default)]
struct State {
    passed: AtomicU64,
    limit: AtomicU64,
    /// Whether it counts bytes, both ways, in place of the client's packets.
    by_bytes: bool,
    ended: AtomicBool,
}

pub struct Relay {
    address: String,
    state: Arc<State>,
}

impl Relay {
    /// Passes `limit` packets from the client to `node`, and drops those after.
    pub fn new(node: &str, limit: u64) -> Self {
        Self::with(node, State { limit: limit.into(), ..State::default() })
    }

    /// Drops the client's packets once `limit` bytes have passed, either way.
    pub fn after_bytes(node: &str, limit: u64) -> Self {
        Self::with(node, State { limit: limit.into(), by_bytes: true, ..State::default() })
    }

    fn with(node: &str, state: State) -> Self {
        let (socket, node) = (UdpSocket::bind("127.0.0.1:0").unwrap(), node.parse().unwrap());
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        let _ = rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20);
        let relay = Self { address: socket.local_addr().unwrap().to_string(), state: Arc::new(state) };
        let state = Arc::clone(&relay.state);
        std::thread::spawn(move || {
            let (mut packet, mut client) = ([0; 65536], node);
            while !state.ended.load(SeqCst) {
                let Ok((length, from)) = socket.recv_from(&mut packet) else { continue };
                if from == node {
                    state.passed.fetch_add(if state.by_bytes { length as u64 } else { 0 }, SeqCst);
                    let _ = socket.send_to(&packet[..length], client);
                } else if state.passed.load(SeqCst) < state.limit.load(SeqCst) {
                    client = from;
                    state.passed.fetch_add(if state.by_bytes { length as u64 } else { 1 }, SeqCst);
                    let _ = socket.send_to(&packet[..length], node);
                }
            }
        });
        relay
    }

    /// Starts a command through the relay, and waits until it is held up or has ended.
    pub fn run(&self, device: &Device, line: &str) -> Process {
        let mut process = device.start(&format!("{line} --node {}", self.address));
        wait_until("the command is held up", || {
            self.passed() >= self.state.limit.load(SeqCst) || process.has_ended()
        });
        process
    }

    pub fn passed(&self) -> u64 {
        self.state.passed.load(SeqCst)
    }

    pub fn open(&self) {
        self.state.limit.store(u64::MAX, SeqCst);
    }

    /// How many packets a command sends.
    pub fn measure(node: &str, device: &Device, line: &str) -> u64 {
        let relay = Self::new(node, u64::MAX);
        relay.run(device, line).finish().exits(0);
        relay.passed()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.ended.store(true, SeqCst);
    }
}
