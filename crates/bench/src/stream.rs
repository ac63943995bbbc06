//! A bare QUIC stream with Surety's TLS and transport settings, and one thread at each end.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn::congestion::{BbrConfig, CubicConfig, NewRenoConfig};
use surety_control::Authority;
use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_protocol::{Credentials, NODE_NAME};
use surety_transport::quic::endpoint::{self, NodeEndpoint};

use crate::Result;
use crate::relay::Path;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Controller {
    Surety,
    Cubic,
    NewReno,
    Bbr,
}

#[derive(clap::Args)]
pub struct Stream {
    #[arg(long, default_value = "surety")]
    controller: Controller,
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    #[command(flatten)]
    path: Path,
}

fn on_this_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Reads one stream for `period`, counted from its arrival, and returns the bytes per second.
async fn receive(socket: UdpSocket, credentials: Vec<Credentials>, period: Duration) -> Result<f64> {
    let listener = NodeEndpoint::new(socket, &credentials)?;
    let connection = listener.admit(listener.endpoint.accept().await.ok_or("nobody called")?).await?;
    let mut stream = connection.accept_bi().await?.1;
    let started = Instant::now();
    let mut bytes = 0;
    while started.elapsed() < period {
        bytes += stream.read_chunk(usize::MAX, true).await?.ok_or("the stream ended")?.bytes.len();
    }
    let rate = bytes as f64 / started.elapsed().as_secs_f64();
    connection.close(0u32.into(), b"");
    listener.endpoint.wait_idle().await;
    Ok(rate)
}

impl Stream {
    pub fn run(self) -> Result {
        let authority = Authority::generate()?;
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let node = authority.node(SecretKey(fresh_bytes()), Duration::from_secs(3600))?;
        let direct = socket.local_addr()?;
        let period = Duration::from_secs(self.seconds);
        let address = if self.path.milliseconds == 0 { direct } else { self.path.start(direct)? };
        let receiver = std::thread::spawn(move || on_this_thread(receive(socket, node, period)));
        let lost = on_this_thread(self.send(address, authority.client(SecretKey(fresh_bytes()), &[])?))?;
        let rate = receiver.join().map_err(|_| "the receiver panicked")??;
        println!("{:.1} {:.1}", rate / 1e6, lost * 100.0);
        Ok(())
    }

    /// Sends until the other end hangs up. Returns the share of packets that was lost.
    async fn send(&self, address: SocketAddr, credentials: Credentials) -> Result<f64> {
        let mut transport = endpoint::transport(address, Duration::from_secs(5));
        match self.controller {
            Controller::Surety => &mut transport,
            Controller::Cubic => transport.congestion_controller_factory(Arc::new(CubicConfig::default())),
            Controller::NewReno => {
                transport.congestion_controller_factory(Arc::new(NewRenoConfig::default()))
            }
            Controller::Bbr => transport.congestion_controller_factory(Arc::new(BbrConfig::default())),
        };
        let mut config = endpoint::client_config(&credentials)?;
        config.transport_config(Arc::new(transport));
        let connection = endpoint::towards(address)?.connect_with(config, address, NODE_NAME)?.await?;
        let mut stream = connection.open_bi().await?.0;
        let piece = Bytes::from(vec![7; 256 << 10]);
        while stream.write_chunk(piece.clone()).await.is_ok() {}
        let path = connection.stats().path;
        Ok(path.lost_packets as f64 / path.sent_packets as f64)
    }
}
