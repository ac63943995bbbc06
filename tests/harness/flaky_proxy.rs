//! An HTTP proxy on loopback that is slow, refuses requests, cuts bodies and loses answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const DELAY: Duration = Duration::from_millis(50);
const BUSY: &[u8] = b"HTTP/1.1 503 Slow Down\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

#[derive(Clone, Copy)]
enum Fault {
    Busy,
    CutRequest,
    CutAnswer,
    LostAnswer,
}

const FAULTS: [Fault; 4] = [Fault::Busy, Fault::CutRequest, Fault::CutAnswer, Fault::LostAnswer];

struct State {
    fault_percent: AtomicU32,
    /// How often each kind of fault has happened.
    counts: [AtomicU32; FAULTS.len()],
    rng: Mutex<SmallRng>,
    has_ended: AtomicBool,
}

pub struct FlakyProxy {
    pub address: String,
    state: Arc<State>,
}

impl FlakyProxy {
    pub fn new(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rng = SmallRng::seed_from_u64(super::setting("SURETY_SEED", 1)).into();
        let state = Arc::new(State {
            fault_percent: 0.into(),
            counts: Default::default(),
            rng,
            has_ended: false.into(),
        });
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::clone(&state) };
        let server = server.to_owned();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.has_ended.load(SeqCst)) {
                let (server, state) = (server.clone(), Arc::clone(&state));
                std::thread::spawn(move || pass_one_request(client, &server, &state));
            }
        });
        proxy
    }

    pub fn fail(&self, percent: u32) {
        self.state.fault_percent.store(percent, SeqCst);
    }

    pub fn has_had_every_fault(&self) -> bool {
        self.state.counts.iter().all(|count| count.load(SeqCst) > 0)
    }
}

impl Drop for FlakyProxy {
    fn drop(&mut self) {
        self.state.has_ended.store(true, SeqCst);
        let _ = TcpStream::connect(&self.address);
    }
}

fn read_request(client: &TcpStream) -> std::io::Result<Vec<u8>> {
    let mut reader = BufReader::new(client);
    let mut request = Vec::new();
    let mut length = 0;
    for line in (&mut reader).lines() {
        let line = line?;
        if line.is_empty() {
            break;
        }
        length = line.strip_prefix("content-length: ").map_or(length, |text| text.parse().unwrap());
        write!(request, "{line}\r\n")?;
    }
    request.extend(b"connection: close\r\n\r\n");
    reader.take(length).read_to_end(&mut request)?;
    Ok(request)
}

fn pass_one_request(mut client: TcpStream, server: &str, state: &State) -> std::io::Result<()> {
    let request = read_request(&client)?;
    let fault = {
        let mut rng = state.rng.lock().unwrap();
        (rng.random_range(0..100) < state.fault_percent.load(SeqCst))
            .then(|| rng.random_range(0..FAULTS.len()))
    };
    let fault = fault.inspect(|at| _ = state.counts[*at].fetch_add(1, SeqCst)).map(|at| FAULTS[at]);
    std::thread::sleep(DELAY);
    let mut server = TcpStream::connect(server)?;
    match fault {
        Some(Fault::Busy) => return client.write_all(BUSY),
        Some(Fault::CutRequest) => return server.write_all(&request[..request.len() * 3 / 4]),
        _ => server.write_all(&request)?,
    }
    let mut answer = Vec::new();
    server.read_to_end(&mut answer)?;
    match fault {
        Some(Fault::LostAnswer) => Ok(()),
        Some(_) => client.write_all(&answer[..answer.len() * 3 / 4]),
        None => client.write_all(&answer),
    }
}
