//! An etcd that is full, restarting or large, and a name server that is slow.

use std::sync::Arc;

use surety_control::{Etcd, EtcdSettings, Kv, Txn};
use surety_protocol::{Reply, Request};
use tokio::task::JoinSet;

use crate::harness::files::noise;
use crate::harness::fleet::Fleet;
use crate::harness::raw::Raw;
use crate::harness::strace::Faults;
use crate::harness::{Device, SMALL, etcd, metric, number, runtime, wait_until};

fn client(server: &etcd::Etcd, runtime: &tokio::runtime::Runtime) -> etcd_client::Client {
    runtime.block_on(etcd_client::Client::connect([server.url()], None)).unwrap()
}

fn calls(server: &etcd::Etcd, method: &str) -> u64 {
    metric(&server.address, &["grpc_server_started_total", &format!("grpc_method=\"{method}\"")]) as u64
}

fn single_on_etcd(options: &str) -> Fleet {
    Fleet::new(1, &format!("--replicas 1 {options}"))
}

#[test]
fn a_full_etcd_is_named_and_restores_go_on_also_after_a_restart() {
    let mut fleet = single_on_etcd("");
    let (al, bytes) = (fleet.tenant("al", SMALL), noise(1, 100_000));
    al.put("f", &bytes);
    let fresh = al.invite("fresh", "read");
    fleet.etcd.restart_with("--quota-backend-bytes 1048576");
    let runtime = runtime();
    let mut other = client(&fleet.etcd, &runtime);
    wait_until("etcd is full", || {
        let put =
            runtime.block_on(other.put(format!("other/{}", rand::random::<u64>()), noise(0, 100_000), None));
        put.is_err_and(|error| error.to_string().contains("space exceeded"))
    });

    al.write("g", b"new");
    al.run("put g g").fails(1, "etcd is out of space");
    for _ in 0..2 {
        assert!(fleet.admin.problems().contains("etcdctl alarm disarm"));
        assert_eq!(metric(&fleet.nodes[0].http, &["surety_etcd_full"]), 1.0);
        fresh.holds("f", &bytes);
        al.audits("intact");
        fleet.kill(0);
        fleet.start(0);
    }
}

#[test]
fn a_tenant_that_fills_etcd_must_prune_and_the_others_go_on() {
    let fleet = single_on_etcd("--etcd-quota 400KiB");
    let [hog, other] = ["hog", "other"].map(|name| fleet.tenant(name, SMALL));
    let mut refusal = String::new();
    wait_until("the tenant is stopped", || {
        hog.write("f", &noise(rand::random(), 9));
        let put = hog.run("put f f");
        refusal = put.stderr;
        put.code != 0
    });
    assert!(refusal.contains("more than their share; run `surety prune`"), "{refusal}");
    other.put("f", b"still welcome");
    let [used, quota] =
        ["used", "quota"].map(|name| metric(&fleet.nodes[0].http, &[&format!("surety_etcd_{name}_bytes")]));
    assert!((quota / 2.0..quota).contains(&used));
    assert!(number(&hog.ok("prune --keep-last 1"), "versions_dropped") > 0);
}

#[test]
fn many_callers_share_one_login_after_etcd_restarts() {
    let dir = tempfile::tempdir().unwrap();
    let (mut server, runtime) = (etcd::Etcd::new(dir.path()), runtime());
    let mut root = client(&server, &runtime);
    runtime.block_on(async {
        root.role_add("root").await.unwrap();
        root.user_add("root", "sesame", None).await.unwrap();
        root.user_grant_role("root", "root").await.unwrap();
        root.auth_enable().await.unwrap();
    });
    let mut settings = EtcdSettings::default();
    (settings.endpoints, settings.user) = (vec![server.url()], Some(("root".into(), "sesame".into())));
    let kv = Arc::new(Etcd::new(settings));
    let read = |kv: Arc<Etcd>| async move { kv.get("key").await.is_ok() };
    let all_read = || {
        let readers = async { JoinSet::from_iter((0..80).map(|_| read(Arc::clone(&kv)))).join_all().await };
        !runtime.block_on(readers).contains(&false)
    };
    wait_until("all are served", all_read);
    assert!((1..=4).contains(&calls(&server, "Authenticate")));
    server.kill();
    assert!(!all_read());
    server.start();
    wait_until("all are served again", all_read);
    assert!((1..=4).contains(&calls(&server, "Authenticate")));
}

#[test]
fn heads_are_read_by_the_page() {
    let mut fleet = single_on_etcd("");
    let al = fleet.tenant("al", SMALL);
    (0..150u8).for_each(|n| _ = al.put("f", &[n]));
    fleet.kill(0);
    fleet.start(0);
    let raw = Raw::new(&al, "read");
    let before = calls(&fleet.etcd, "Range");
    let Ok((Reply::Heads { heads, .. }, _)) = raw.send(&Request::Heads(0), &[]) else { panic!("no heads") };
    assert!(heads.len() == 150 && calls(&fleet.etcd, "Range") - before < 75);
}

#[tokio::test(flavor = "multi_thread")]
async fn paging_through_many_rows_gives_each_once_whatever_has_changed_since_the_last_time() {
    let dir = tempfile::tempdir().unwrap();
    let (server, mut settings) = (etcd::Etcd::new(dir.path()), EtcdSettings::default());
    settings.endpoints = vec![server.url()];
    let kv = Arc::new(Etcd::new(settings));
    let key = |n: u32| format!("k/{n:05}");
    for first in (0..5000).step_by(100) {
        kv.commit((first..first + 100).fold(Txn::default(), |txn, n| txn.put(&key(n), &n))).await.unwrap();
    }
    let all = async || {
        let (mut keys, mut longest) = (Vec::<String>::new(), 0);
        loop {
            let from = keys.last().map_or(String::new(), |last| format!("{last}\0"));
            let page = kv.list("k/", &from, 1000).await.unwrap();
            if page.is_empty() {
                return (keys, longest);
            }
            longest = if keys.is_empty() { 0 } else { page.len().max(longest) };
            keys.extend(page.into_iter().map(|row| row.key));
        }
    };
    // After the first page, no request makes etcd count to the end.
    assert_eq!(all().await, (Vec::from_iter((0..5000).map(key)), 256));
    kv.commit(Txn::default().remove_all("k/00").remove_all("k/02").remove_all("k/04")).await.unwrap();
    assert_eq!(all().await.0, Vec::from_iter((1000..2000).chain(3000..4000).map(key)));
}

#[test]
fn a_name_server_slower_than_every_timeout_does_not_stop_writes() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    for at in 0..3 {
        fleet.kill(at);
    }
    for at in 0..3 {
        let port = fleet.nodes[at].address.rsplit_once(':').unwrap().1.to_owned();
        fleet.nodes[at].address = format!("127.0.0.1:{port}");
        fleet.start_with(at, &format!("--advertise localhost:{port}"));
    }
    let al = Device { node: Some(fleet.nodes[0].address.clone()), ..al };
    fleet.wait_healthy();
    // Every lookup opens this file.
    let _slow = Faults::inject(fleet.pid(0), "openat", "delay_enter=5s", &["/etc/hosts".as_ref()]);
    for at in 1..3 {
        let options = format!("--advertise {}", fleet.nodes[at].address.replace("127.0.0.1", "localhost"));
        fleet.kill(at);
        fleet.start_with(at, &options);
    }
    al.put("f", b"through the first node");
}

#[test]
fn a_removal_that_is_sent_again_succeeds_again() {
    let mut fleet = Fleet::new(2, "--replicas 1 --shards 1");
    fleet.tenant("al", SMALL).put("f", b"content");
    fleet.admin.ok("admin node drain 2");
    fleet.wait_for(|status| Fleet::load(status, 1) == 0);
    fleet.kill(1);
    for _ in 0..2 {
        fleet.admin.ok("admin tenant remove al --yes");
        fleet.admin.ok("admin node remove 2");
    }
    fleet.admin.run("admin tenant remove bo --yes").fails(1, "no tenant named bo");
    fleet.admin.run("admin node remove 3").fails(1, "there is no node 3");
}
