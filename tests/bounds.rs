//! The limits in `docs/limits.md`. Past each comes a clear refusal, from a node that has 1 GiB of memory
//! and a minute of processor time, and that serves on afterwards.

use std::time::Duration;

use rustix::process::{Resource, Rlimit};
use surety_protocol::{Challenge, Code, NODE_NAME, Reply, Request, encode};
use surety_sketch::{BatchId, RangeTree};
use surety_transport::Link;
use surety_transport::frame::Header;
use surety_transport::quic::endpoint;

use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, Process, Run, SMALL, SURETY};

const TIMEOUT: Duration = Duration::from_secs(60);

fn capped() -> (Cluster, Device) {
    let cluster = Cluster::with("--heads-max 16");
    for (resource, limit) in [(Resource::Data, 1 << 30), (Resource::Cpu, 60)] {
        rustix::process::prlimit(
            Some(cluster.pid()),
            resource,
            Rlimit { current: Some(limit), maximum: Some(limit) },
        )
        .unwrap();
    }
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"kept");
    (cluster, al)
}

fn plain_challenge(ids: &RangeTree) -> Challenge {
    let seed = surety_proof::Seed([0; 32]);
    Challenge { seed, ids: ids.clone(), repair: false, summaries: false, public_tag_bytes: None, turn: None }
}

/// The most work that a challenge can ask for.
fn thorough_challenge(ids: &RangeTree) -> Challenge {
    Challenge { repair: true, summaries: true, ..plain_challenge(ids) }
}

/// Runs a command with the same limits on memory and processor time as the node.
fn run(device: &Device, line: &str) -> Run {
    Process::start(&mut device.wrapped("prlimit", &format!("--data={} --cpu=60 {SURETY} {line}", 1 << 30)))
        .finish()
}

#[test]
fn sizes_names_depths_and_commits_past_their_limits_are_refused() {
    let (_cluster, al) = capped();
    for (options, cause) in [
        ("--block-size 2MiB", "block size"),
        ("--block-size 512", "block size"),
        ("--delta 8193", "8192"),
        ("--delta 3", "8192"),
        ("--beta 4194305", "4194304"),
        ("--block-size 1MiB --delta 26", "128 MiB"),
    ] {
        run(&al, &format!("admin tenant add bo {options}")).fails(2, cause);
    }
    run(&al, &format!("admin tenant add {}", "n".repeat(65))).fails(1, "64 bytes");

    al.write("x", b"x");
    for longest in ["n".repeat(16 << 10), ["d"; 8192].join("/")] {
        run(&al, &format!("put x {longest}")).exits(0);
        al.holds(&longest, b"x");
        run(&al, &format!("put x {longest}/d")).fails(2, "16 KiB");
    }

    // It has eight bytes for each page that a process could have, and gives its size as 0.
    run(&al, "put /proc/self/pagemap map").fails(1, "16 MiB or more");

    (3..16).for_each(|commit| _ = al.put("g", &[commit]));
    run(&al, "put x g").fails(
        1,
        "16 commits since its last prune, which is the limit; run `surety prune --keep-within 100y`",
    );
    run(&al, "prune --keep-last 1").exits(0);
    run(&al, "put x g").exits(0);
    al.holds("f", b"kept");
}

#[test]
fn messages_past_their_limits_are_refused() {
    let (cluster, al) = capped();
    let raw = Raw::new(&al, "owner");
    let send = |message_bytes: usize, data_bytes: usize, message: &[u8]| {
        let exchange = async {
            let node = cluster.listen.parse().unwrap();
            let (endpoint, config) =
                (endpoint::towards(node).unwrap(), endpoint::client_config(&raw.keys.credentials).unwrap());
            let connection = endpoint.connect_with(config, node, NODE_NAME).unwrap().await.unwrap();
            let (mut send, mut receive) = connection.open_bi().await.unwrap();
            let lengths = [message_bytes, data_bytes].map(|bytes| (bytes as u32).to_le_bytes());
            let _ = send.write_all(&[&[1, 0], lengths.as_flattened(), message].concat()).await;
            loop {
                match Header::receive(&mut receive, TIMEOUT)
                    .await
                    .unwrap()
                    .body(&mut receive, TIMEOUT)
                    .await
                    .unwrap()
                    .0
                {
                    Reply::Working(_) => {}
                    Reply::Refused(refusal) => return refusal.message,
                    other => panic!("{other:?}"),
                }
            }
        };
        tokio::runtime::Runtime::new().unwrap().block_on(exchange)
    };
    let whole = |message: &[u8]| send(message.len(), 0, message);
    assert!(
        send((16 << 20) + 1, 0, &[]).contains("16 MiB") && send(0, u32::MAX as usize, &[]).contains("8 MiB")
    );
    assert!(whole(&[0x91; 1 << 20]).contains("malformed"));
    assert!(whole(b"\x81\xa5renew\xdd\xff\xff\xff\xff").contains("malformed"));

    let batch = BatchId::from_bytes([0; 20]);
    let scattered = |ranges: u32| RangeTree::from_iter((0..ranges).map(|at| batch.block(2 * at)));
    assert!(whole(&encode(&Request::Read(scattered((1 << 20) + 1)))).contains("1,048,576 ranges"));
    assert!(whole(&encode(&Request::Read(batch.whole().into()))).contains("at most 8 MiB"));
    for ids in [scattered(1 << 20), batch.whole().into()] {
        let challenge = thorough_challenge(&ids);
        assert!(
            matches!(raw.send(&Request::Challenge(challenge), &[]), Ok((Reply::Answer(answer), _)) if answer.lost == ids)
        );
    }
    assert_eq!(raw.refusal(&Request::Renew(vec![batch; 4097]), &[]), Some(Code::Invalid));
    let elsewhere = RangeTree::from(BatchId::from_bytes([0xff; 20]).block(0));
    for request in [Request::Challenge(thorough_challenge(&elsewhere)), Request::Read(elsewhere)] {
        assert!(whole(&encode(&request)).contains("has no shard"));
    }
    al.holds("f", b"kept");
}

#[test]
fn a_role_at_its_limits_waits_or_is_refused_and_starves_no_other() {
    let (_cluster, al) = capped();
    let auditor = al.invite("auditor", "audit");
    let (raw, runtime) = (Raw::like(&auditor), tokio::runtime::Runtime::new().unwrap());
    let (credentials, ids) = (raw.keys.credentials.clone(), Raw::new(&al, "read").chain().1);
    let links = runtime.block_on(async {
        let mut links = Vec::new();
        for _ in 0..256 {
            links.push(Link::new(&credentials, TIMEOUT).unwrap());
            links[links.len() - 1].call(&Request::Hello).await.unwrap();
        }
        // Past 32 streams on a connection, and 16 audits at once, requests wait their turn.
        let mut audits = tokio::task::JoinSet::new();
        for link in (0..400).map(|at| links[at % 4].clone()) {
            let challenge = plain_challenge(&ids);
            audits.spawn(async move { link.call(&Request::Challenge(challenge)).await });
        }
        assert!(audits.join_all().await.iter().all(|reply| matches!(reply, Ok(Reply::Answer(_)))));
        links
    });
    run(&auditor, "audit").fails(5, "too many connections");
    al.audits("intact");
    runtime.block_on(links[0].close());
    crate::harness::wait_until("there is room again", || auditor.run("audit").code == 0);
}
