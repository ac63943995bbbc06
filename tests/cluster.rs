//! Several nodes on etcd, while nodes, disks and the control plane fail.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;
use surety_protocol::admin::AdminRequest;
use surety_protocol::peer::{NodeId, PeerRequest, PeerTask};
use surety_protocol::{Code, Request};

use crate::harness::files::{self, checkout, delete_all, ending, noise};
use crate::harness::fleet::Fleet;
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Process, SMALL, SMALL_BLOCK, SURETY, column, damage, number, wait_until};

const BLOCK: usize = SMALL_BLOCK as usize;

#[test]
fn with_any_one_node_killed_during_a_put_everything_goes_on_and_the_node_catches_up() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    for (victim, signal) in [(0, Signal::KILL), (1, Signal::KILL), (2, Signal::KILL), (1, Signal::STOP)] {
        let (name, bytes) = (format!("f{victim}"), noise(signal.as_raw() as u64 + victim as u64, 36 << 20));
        // The put starts on the victim, because no other node answers yet. A stream cannot be read twice.
        let others = |signal| {
            (0..3)
                .filter(|at| *at != victim)
                .for_each(|at| fleet.nodes[at].process.as_ref().unwrap().signal(signal))
        };
        others(Signal::STOP);
        let mut put = al.start(&format!("put - {name}"));
        put.feed(&bytes[..6 << 20]);
        others(Signal::CONT);
        put.feed(&bytes[6 << 20..26 << 20]);
        fleet.nodes[victim].process.as_ref().unwrap().signal(signal);
        put.feed(&bytes[26 << 20..]);
        put.finish().exits(0);
        al.holds(&name, &bytes);
        al.audits("intact");
        assert!(fleet.admin.run("admin status").text().contains(&format!("node {} is down", victim + 1)));

        fleet.kill(victim);
        fleet.start(victim);
        // A replica that is behind is no damage.
        assert_eq!(al.ok(&format!("audit --node {}", fleet.nodes[victim].address))["status"], "intact");
        fleet.converge();
        al.ok(&format!("rm {name}"));
        al.ok("prune --keep-last 1");
    }
}

#[test]
fn a_new_node_does_not_take_the_place_of_one_that_is_up_or_has_the_only_replica() {
    let mut fleet = Fleet::empty("--replicas 1", false).grown(2);
    let (al, bytes) = (fleet.tenant("al", SMALL), noise(1, 1 << 20));
    fleet.wait_for(|status| status["healthy"] == true && status["nodes"][1]["shards"] != 0);
    al.put("f", &bytes);
    let (etcd, address) = (fleet.etcd.url(), &fleet.nodes[1].address);
    let join = format!(
        "serve --data new --listen 127.0.0.1:0 --etcd {etcd} --advertise {address} {}",
        fleet.ticket("")
    );
    let log = fleet.admin.dir.join("new.log");
    let early =
        Process(fleet.admin.command(&join).stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap());
    wait_until("it is turned away", || std::fs::read_to_string(&log).unwrap().contains("is up, and has"));
    drop(early);

    fleet.kill(1);
    fleet.admin.run(&join).fails(1, "the only replica of a shard");
    fleet.start(1);
    al.holds("f", &bytes);
}

#[test]
fn a_wiped_node_is_refused_until_it_joins_again_and_is_then_refilled() {
    let mut fleet = Fleet::new(3, "");
    fleet.kill(1);
    fleet.start_with(1, "--zone b");
    let (al, bytes) = (fleet.tenant("al", SMALL), noise(1, 8 << 20));
    al.put("f", &bytes);
    fleet.kill(1);
    files::remove(&fleet.nodes[1].data);
    let spent = files::under(&fleet.admin.dir)
        .into_iter()
        .find(|path| path.to_string_lossy().contains("ticket-"))
        .unwrap();
    for (options, text) in [
        ("", "--join"),
        ("--init", "surety admin node add"),
        (&format!("--join {}", spent.display()), "has been used"),
    ] {
        Process::start(&mut fleet.serve(1, options)).finish().fails(1, text);
    }
    fleet.start_with(1, &fleet.ticket(""));
    fleet.converge();
    assert_eq!(column(&fleet.admin.ok("admin node list")["nodes"], "node"), ["1", "3", "4"]);
    assert_eq!(fleet.admin.ok("admin node list")["nodes"][2]["zone"], "b");

    fleet.kill(0);
    al.put("g", b"after");
    delete_all(&fleet.nodes[2].data, "iblt");
    delete_all(&fleet.nodes[2].data, "blk");
    al.holds("f", &bytes);
    assert_eq!(number(&al.ok("audit"), "repaired_by_client"), 0);
}

#[test]
fn what_was_deleted_while_a_node_was_down_stays_deleted_and_its_space_is_freed() {
    let mut fleet = Fleet::new(3, "");
    let (al, bo) = (fleet.tenant("al", SMALL), fleet.tenant("bo", SMALL));
    al.put("gone", &noise(1, 8 << 20));
    al.put("kept", b"kept");
    bo.put("f", &noise(2, 4 << 20));
    fleet.converge();
    fleet.kill(2);
    al.ok("rm gone");
    al.ok("prune --keep-last 1");
    fleet.admin.ok("admin tenant remove bo");
    assert!(fleet.blocks(2, BLOCK).len() > 3000);
    fleet.start(2);
    fleet.converge();
    assert!(fleet.blocks(2, BLOCK).len() < 10);
    fleet.kill(0);
    assert_eq!(al.names(), ["kept"]);
    al.audits("intact");
}

#[test]
fn a_block_is_mended_from_a_replica_then_from_parity_then_by_the_client() {
    let mut fleet = Fleet::new(3, "");
    let (al, bytes) = (fleet.tenant("al", &format!("{SMALL} --delta 8")), noise(1, 4 << 20));
    al.put("f", &bytes);
    fleet.converge();
    let flip = |fleet: &Fleet, at: usize, block: u64| {
        damage::flip(&damage::largest(&fleet.nodes[at].data), block * SMALL_BLOCK + 99)
    };

    // Either could mend this one.
    flip(&fleet, 0, 3);
    fleet.admin.ok("admin scrub --wait");
    assert_eq!(["replica", "parity"].map(|source| fleet.mended(0, source)), [1, 0]);

    // Far more than parity can mend, but nowhere on all three.
    (0..3).for_each(|at| (0..300).for_each(|block| flip(&fleet, at, 200 * at as u64 + block)));
    al.holds("f", &bytes);
    assert_eq!(number(&fleet.admin.ok("admin scrub --wait"), "lost_blocks"), 0);
    fleet.converge();

    (0..3).for_each(|at| flip(&fleet, at, 7));
    let audit = al.audits("repaired");
    assert_eq!((number(&audit, "repaired_by_server"), number(&audit, "repaired_by_client")), (1, 0));
    fleet.admin.ok("admin scrub --wait");
    fleet.converge();

    for at in 0..3 {
        delete_all(&fleet.nodes[at].data, "iblt");
        flip(&fleet, at, 9);
    }
    // While one replica is away, nobody knows whether the block is lost.
    fleet.kill(2);
    for line in ["audit --json", "get f out --json", "admin scrub --wait --json"] {
        assert!(al.run(&format!("{line} --timeout 2s")).exits(5).json()["status"].is_null());
    }
    assert_eq!(number(&al.ok("status"), "lost_blocks"), 0);
    let doubtful = al.fed("put - again", &bytes);
    assert!(number(&doubtful, "bytes_stored") > 0, "a put relied on a block that nobody can give");
    al.holds("again", &bytes);
    fleet.start(2);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 1);
    fleet.converge();
    al.holds("f", &bytes);
}

#[test]
fn growing_to_five_and_draining_two_under_load_loses_nothing_and_ends_in_balance() {
    let mut fleet = Fleet::new(3, "--move-rate 8MiB");
    let (al, busy) = (fleet.tenant("al", &format!("{SMALL} --beta 128")), AtomicBool::new(true));
    let content = |n: u64| noise(n, if n < 12 { 2 << 20 } else { 100_000 });
    (0..12).for_each(|n| _ = al.put(&format!("f{n}"), &content(n)));
    let loads = |fleet: &Fleet| column(&fleet.wait_healthy()["nodes"], "shards");

    let count = std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let step = |n: &u64| {
                al.put(&format!("f{n}"), &content(*n));
                al.holds(&format!("f{}", n * 7 % 12), &content(n * 7 % 12));
                assert_eq!(al.ok("audit --quick")["status"], "intact");
            };
            12 + (12..).take_while(|_| busy.load(SeqCst)).inspect(step).count() as u64
        });
        let changes = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            fleet.admin.run("admin node drain 1").fails(1, "add a node first");
            (0..2).for_each(|_| _ = fleet.add(""));
            // A move goes on after a restart.
            fleet.wait_for(|status| column(&status["shards"], "moving_to").iter().any(|to| to != "null"));
            fleet.kill(3);
            fleet.start(3);
            assert!(loads(&fleet).iter().all(|shards| ["4", "5"].contains(&&shards[..])));

            let proof = al.invite("auditor", "audit");
            proof.audits("intact");
            fleet.admin.run("admin node remove 1").fails(1, "drain");
            fleet.admin.ok("admin node drain 1");
            fleet.admin.ok(&format!("admin node drain {}", fleet.nodes[1].address));
            fleet.wait_for(|status| {
                status["healthy"] == true && column(&status["nodes"], "state")[..2] == ["drained"; 2]
            });
            for at in 0..2 {
                assert!(ending(&fleet.nodes[at].data, "blk").is_empty());
                fleet.admin.ok(&format!("admin node remove {}", at + 1));
                fleet.kill(at);
            }
        }));
        busy.store(false, SeqCst);
        changes.map(|()| load.join().unwrap()).unwrap()
    });
    assert_eq!(loads(&fleet), ["8"; 3]);
    fleet.converge();
    Process::start(&mut fleet.serve(0, "")).finish().fails(1, "was removed");
    fleet.kill(2);
    (0..count).for_each(|n| al.holds(&format!("f{n}"), &content(n)));
}

#[test]
fn replicas_are_in_different_zones_and_leave_a_node_that_stays_down() {
    let mut fleet = Fleet::empty("--down-after 2s", false);
    fleet.adopt(fleet.admin.dir.join("node0"), "--init --zone a");
    assert!(fleet.admin.run("admin status").text().contains("surety admin node add"));
    ["b", "c", "c"].iter().for_each(|zone| _ = fleet.add(&format!("--zone {zone}")));
    assert_eq!(column(&fleet.wait_healthy()["nodes"], "shards"), ["8", "8", "4", "4"]);

    // One challenge over four nodes gives one proof.
    let (al, bytes) = (fleet.tenant("al", "--beta 32"), noise(1, 24 << 20));
    al.write("f", &bytes);
    al.ok("put f f --batch-size 2MiB");
    assert!(
        column(&fleet.wait_healthy()["shards"], "blocks").iter().filter(|blocks| *blocks != "0").count() > 3
    );
    assert!(number(&al.audits("intact"), "bytes_received") < 200_000);

    fleet.kill(3);
    assert_eq!(
        column(
            &fleet.wait_for(|status| status["nodes"][3]["shards"] == 0 && status["healthy"] == true)["nodes"],
            "shards"
        ),
        ["8", "8", "8", "0"]
    );
    fleet.kill(0);
    al.holds("f", &bytes);
    al.put("g", b"two of three are up");
}

#[test]
fn without_a_majority_or_without_etcd_writes_exit_5_and_then_resume_by_themselves() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    al.put("before", b"before");
    al.write("file", &noise(1, 3 << 20));
    let refused =
        |lines: &[&str]| lines.iter().for_each(|line| drop(al.run(&format!("{line} --timeout 2s")).exits(5)));

    fleet.kill(0);
    fleet.kill(1);
    refused(&["put file f", "rm before", "prune --keep-last 1"]);
    al.holds("before", b"before");
    assert!(fleet.admin.run("admin status").text().contains("takes no writes"));
    fleet.start(0);
    al.ok("put file f");

    fleet.etcd.kill();
    refused(&["put file g", "ls", "audit", "admin status"]);
    // A node that starts now waits for etcd.
    let _waiting = Process::start(&mut fleet.serve(1, ""));
    fleet.etcd.start();
    al.ok("put file g");
    fleet.wait_healthy();
    assert_eq!(al.names(), ["before", "f", "g"]);
    al.audits("intact");
}

#[test]
fn other_clusters_certificates_are_refused_and_tenants_make_no_node_or_admin_calls() {
    let (fleet, mut other) = (Fleet::new(3, ""), Cluster::new());
    let (al, stranger) = (fleet.tenant("al", SMALL), other.tenant("stranger", SMALL));
    let at = format!("--node {}", fleet.nodes[0].address);
    stranger.run(&format!("ls {at}")).fails(1, "another cluster");
    other.admin.run(&format!("admin status {at}")).fails(1, "another cluster");
    // One that trusts this cluster's CA, and shows its own cluster's certificate.
    let (own, foreign) = (Raw::new(&al, "owner"), Raw::new(&stranger, "owner"));
    let mixed = surety_protocol::Credentials {
        key: foreign.keys.credentials.key.clone(),
        certificate: foreign.keys.credentials.certificate.clone(),
        ..own.keys.credentials.clone()
    };
    let link = surety_transport::Link::new(&mixed, std::time::Duration::from_secs(30)).unwrap();
    assert!(matches!(
        tokio::runtime::Runtime::new().unwrap().block_on(link.call(&Request::Hello)),
        Err(surety_transport::LinkError::Foreign(_))
    ));

    other.kill();
    Process::start(&mut other.serve(&format!("--etcd {}", fleet.etcd.url())))
        .finish()
        .fails(1, "another cluster");
    for to in (1..=3).map(NodeId) {
        for task in [PeerTask::Report, PeerTask::Purge, PeerTask::Digests(surety_sketch::ShardId(0))] {
            assert_eq!(
                own.refusal(&Request::Peer(Box::new(PeerRequest { to, epoch: 0, task })), &[]),
                Some(Code::Denied)
            );
        }
    }
    for request in [
        AdminRequest::Export(String::new()),
        AdminRequest::AddNode { zone: None, capacity_bytes: None },
        AdminRequest::RemoveNode(NodeId(1)),
    ] {
        assert_eq!(own.refusal(&Request::Admin(request), &[]), Some(Code::Denied));
    }
}

#[test]
fn new_connections_work_for_longer_than_a_certificate_lasts() {
    let mut fleet = Fleet::new(3, "--certificate-lifetime 6s");
    let (al, at) = (fleet.tenant("al", SMALL), format!("--node {}", fleet.nodes[0].address));
    let started = surety_env::unix_seconds();
    fleet.kill(2);
    wait_until("the first certificates have expired", || {
        al.ok(&format!("ls {at}"));
        surety_env::unix_seconds() > started + 7
    });
    fleet.start(2);
    al.put("f", b"content");
    fleet.converge();
}

#[test]
fn the_local_cluster_starts_with_one_command() {
    let stage = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let mut command = stage.admin.wrapped(checkout().join("ops/local-cluster"), "local");
    let script = Process::start(command.env("SURETY_BIN", SURETY));
    let mut admin = stage.admin.clone();
    admin.admin_key = stage.path("local/node1/admin.key");
    let outcome = std::panic::catch_unwind(|| {
        wait_until("it is healthy", || admin.run("admin status --json").json()["healthy"] == true);
        assert_eq!(column(&admin.ok("admin node list")["nodes"], "state"), ["up"; 3]);
    });
    script.signal(Signal::TERM);
    assert!(script.finish().text().contains("SURETY_ADMIN_KEY") && outcome.is_ok());
    admin.run("admin status --timeout 1s").exits(5);
}

#[test]
fn blocks_that_wait_for_their_commit_are_not_called_lost_while_their_replicas_are_down() {
    let mut fleet = Fleet::new(3, "");
    let raw = Raw::new(&fleet.tenant("al", SMALL), "owner");
    fleet.kill(2);
    let id = raw.upload(b"in no commit yet");
    (0..2).for_each(|at| fleet.kill(at));
    fleet.start(2);
    let raw = raw.only_at(&fleet.nodes[2].address);
    assert_eq!(raw.refusal(&Request::Read(id.into()), &[]), Some(Code::Unavailable));
}
