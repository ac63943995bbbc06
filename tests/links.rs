//! Slow links, narrow paths, and a machine that comes back from a snapshot.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use surety_protocol::{Reply, Request};

use crate::harness::files::{self, noise};
use crate::harness::liar::{Liar, authority};
use crate::harness::narrow::NarrowLink;
use crate::harness::{Cluster, Process, SURETY, damage, setting, wait_until};

/// It takes over two minutes, because the last stream must wait for longer than a node waits for any.
#[test]
fn a_put_and_a_get_get_through_at_256_kbit_per_second() {
    let cluster = Cluster::with("--upload-lease 30s");
    let (al, bo) = (cluster.tenant("al", ""), cluster.tenant("bo", ""));
    let bytes = noise(1, setting("SURETY_SLOW_KIB", 4600) as usize * 1024);
    al.write("f", &bytes);
    bo.ok("put f f");
    let links = [(); 2].map(|()| NarrowLink::new(&cluster.listen, 256_000));
    let put = al.start(&format!("put f f --timeout 10s --node {}", links[0].address));
    let get = bo.start(&format!("get f out --timeout 5s --node {}", links[1].address));
    put.finish().exits(0);
    get.finish().exits(0);
    al.holds("f", &bytes);
    files::assert_same(&cluster.path("f"), &cluster.path("out"));
}

#[test]
fn datagrams_fill_a_path_of_1500_bytes_behind_a_first_hop_that_takes_more() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("f", &noise(1, 1 << 20));
    for (way, line) in ["put f f", "get f out"].into_iter().enumerate() {
        let link = NarrowLink::new(&cluster.listen, 50_000_000);
        al.ok(&format!("{line} --node {}", link.address));
        assert!(link.largest_datagrams()[way] > 1400, "{:?}", link.largest_datagrams());
    }
}

#[test]
fn a_batch_does_not_go_on_after_this_machines_clock_has_jumped() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("clock", b"+0");
    let mut command = al.wrapped("faketime", "--exclude-monotonic -f +0 env -u FAKETIME");
    command.env("FAKETIME_TIMESTAMP_FILE", cluster.path("clock")).env("FAKETIME_NO_CACHE", "1");
    let mut put = Process::start(command.args([SURETY, "put", "-", "f"]));
    put.feed(&noise(1, 24 << 20));
    wait_until("the batch has begun", || !files::ending(&cluster.data, "part").is_empty());
    al.write("later", b"+1h");
    std::fs::rename(cluster.path("later"), cluster.path("clock")).unwrap();
    put.feed(&noise(2, 8 << 20));
    put.finish().fails(1, "the clock has jumped");
    assert!(al.names().is_empty() && damage::batches(&cluster.data).is_empty());
}

#[test]
fn a_batch_does_not_go_on_over_a_new_connection_if_the_cluster_has_seen_more_time_pass() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let (authority, device) = (authority(&cluster), al.invite("device", "owner"));
    al.write("f", &noise(1, 40 << 20));
    let (is_later, writes) = (AtomicBool::new(false), Arc::new(Mutex::new(Vec::new())));
    let seen = Arc::clone(&writes);
    let node =
        Liar::new(&authority, &device, move |exchange| match (&exchange.request, &mut exchange.reply) {
            (Request::Write { batch, .. }, _) => {
                seen.lock().unwrap().push((exchange.connection, *batch));
                exchange.hangs_up = !is_later.swap(true, SeqCst);
            }
            (_, Reply::Welcome(welcome)) if is_later.load(SeqCst) => welcome.time += 3600,
            _ => {}
        });
    assert!(node.run("put f f").exits(0).stderr.contains("starting over: the clock has jumped"));
    let writes = writes.lock().unwrap();
    assert!(writes.iter().all(|(connection, batch)| (*connection == writes[0].0) == (*batch == writes[0].1)));
    al.restores("f", "f");
}
