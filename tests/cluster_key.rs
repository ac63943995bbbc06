//! The cluster's own key: who has it, and what a new one changes.

use surety_control::Authority;
use surety_proof::SecretKey;
use surety_protocol::peer::{NodeId, PeerRequest, PeerTask};
use surety_protocol::{Reply, Request};

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::liar::{Liar, authority_in, key_in};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, Process, SMALL, SMALL_BLOCK, damage, number, runtime, wait_until};

/// The first and the newest.
fn keys(admin: &Device) -> [String; 2] {
    let status = admin.ok("admin status");
    ["cluster_key", "signing_key"].map(|field| status[field].as_str().unwrap().to_owned())
}

fn has_a_secret_of(bytes: &[u8], keys: &[String]) -> bool {
    bytes.array_windows().any(|secret| keys.contains(&SecretKey(*secret).public().to_hex()))
}

/// Whether an export, made now, gives a key of the cluster away.
pub fn export_has_the_key(admin: &Device) -> bool {
    let (export, keys) = (admin.run("admin control export").exits(0).text(), keys(admin));
    let values = export.lines().filter_map(|line| line.split_once(' '));
    values
        .flat_map(|(_, value)| data_encoding::BASE64.decode(value.as_bytes()))
        .any(|value| has_a_secret_of(&value, &keys))
}

#[test]
fn neither_etcd_nor_an_export_gives_a_key_of_the_cluster_away() {
    let fleet = Fleet::new(2, "--replicas 2");
    fleet.tenant("al", SMALL).put("file", b"content");
    fleet.ticket("");
    let first = keys(&fleet.admin);
    fleet.admin.ok("admin rotate-key");
    let keys = keys(&fleet.admin);
    assert_eq!((first[0] == first[1], keys[0] == first[0], keys[1] == first[1]), (true, true, false));
    assert!(!export_has_the_key(&fleet.admin));

    // Every revision that etcd has had.
    let values = runtime().block_on(async {
        let mut client = etcd_client::Client::connect([fleet.etcd.url()], None).await.unwrap();
        let (mut values, all) =
            (std::collections::BTreeSet::new(), etcd_client::GetOptions::new().with_prefix());
        for revision in 1..=client.get("any", None).await.unwrap().header().unwrap().revision() {
            let rows = client.get("/surety/", Some(all.clone().with_revision(revision))).await.unwrap();
            values.extend(rows.kvs().iter().map(|row| row.value().to_vec()));
        }
        values
    });
    assert!(values.len() > 10 && !values.iter().any(|value| has_a_secret_of(value, &keys)));
}

/// A node that has only the keys of `old`, and does not tell of newer ones.
pub fn impostor(old: &Authority, device: &Device) -> Liar {
    Liar::new(old, device, |exchange| {
        exchange.answer(|_, _| {});
        if let Reply::Heads { signing_key, .. } = &mut exchange.reply {
            *signing_key = None;
        }
    })
}

#[test]
fn a_removed_node_cannot_come_back_pass_for_a_node_or_sign_a_receipt() {
    let mut fleet = Fleet::new(3, "");
    let ticket = fleet.ticket("");
    let gone = fleet.adopt(fleet.admin.dir.join("gone"), &ticket);
    let al = fleet.admin.tenant_with("al", SMALL, "--public-tags");
    al.put("file", &noise(1, 100_000));
    let (current, behind) = (al.invite("current", "public"), al.invite("behind", "public"));
    let (old, key) = (authority_in(&fleet.nodes[gone].data), key_in(&fleet.nodes[gone].data));
    let mut as_that_node = Raw::like(&current);
    as_that_node.keys.credentials = old.client(key, &[]).unwrap();
    let as_that_node = as_that_node.only_at(&fleet.nodes[0].address);
    let ping = Request::Peer(Box::new(PeerRequest { to: NodeId(1), epoch: 0, task: PeerTask::Ping }));
    fleet.wait_healthy();
    assert_eq!(as_that_node.refusal(&ping, &[]), None);

    let (spare, keeper) = (fleet.ticket(""), al.invite("keeper", "owner"));
    fleet.admin.ok("admin node drain 4");
    fleet.wait_for(|status| status["healthy"] == true && status["nodes"][gone]["state"] == "drained");
    fleet.admin.ok("admin node remove 4");
    fleet.kill(gone);
    let [first, newest] = keys(&fleet.admin);
    assert_ne!(first, newest);

    wait_until("it is shut out", || as_that_node.refusal(&ping, &[]).is_some());
    Process::start(&mut fleet.serve(gone, "")).finish().fails(1, "removed");
    files::remove(&fleet.nodes[gone].data);
    Process::start(&mut fleet.serve(gone, &ticket)).finish().fails(1, "has been used");

    current.ok("audit --receipt true");
    assert_eq!(al.ok(&format!("receipt verify true --cluster {newest}"))["signing_key"], newest);
    impostor(&old, &current).run("audit --timeout 2s").fails(5, "lacks the cluster's newest key");
    // A device that has not heard of the removal is taken in, but its receipt shows that.
    impostor(&old, &behind).run("audit --receipt forged").exits(0);
    al.run(&format!("receipt verify forged --cluster {newest}")).fails(4, "from before that key");
    keeper.ok("key list");
    impostor(&old, &keeper).run("key list --timeout 2s").fails(5, "lacks the cluster's newest key");

    fleet.admin.ok("admin rotate-key");
    Process::start(&mut fleet.serve(gone, &spare)).finish().fails(1, "rotated since this ticket was made");
}

#[test]
fn kits_invites_and_receipts_outlast_new_keys_and_so_do_the_keys_an_older_export() {
    let mut fleet = Fleet::empty("--replicas 2", false);
    fleet.add("");
    let al = fleet.admin.tenant_with("al", SMALL, "--public-tags");
    al.put("file", &noise(1, 100_000));
    al.ok("audit --receipt before");
    al.ok("key export --output al.kit");
    al.write("bo.invite", &al.run("admin tenant add bo").exits(0).stdout);
    al.ok("admin control export backup");
    let [first, _] = keys(&al);
    let second = al.ok("admin rotate-key")["signing_key"].as_str().unwrap().to_owned();
    fleet.add("");
    fleet.wait_healthy();
    al.ok("admin rotate-key");
    let [_, third] = keys(&al);
    al.holds("file", &noise(1, 100_000));

    fleet.etcd.destroy();
    al.ok(&format!("admin control import backup --etcd {}", fleet.etcd.url()));
    fleet.wait_healthy();
    assert_eq!(keys(&al), [first.clone(), third.clone()]);
    al.named("bo").ok("init --invite bo.invite");
    let fresh = al.named("fresh");
    fresh.ok("init --recover al.kit");
    fresh.holds("file", &noise(1, 100_000));
    assert_eq!(fresh.ok("status")["signing_key"], third);

    al.ok(&format!("receipt verify before --cluster {first}"));
    al.run(&format!("receipt verify before --cluster {second}")).fails(4, "from before that key");
    al.ok("audit --receipt after");
    for key in [first, second, third] {
        al.ok(&format!("receipt verify after --cluster {key}"));
    }
    fleet.kill(1);
    al.ok("admin rotate-key");
    fleet.start(1);
    fleet.wait_healthy();
    fresh.audits("intact");
}

#[test]
fn damage_to_blocks_from_before_a_rotation_is_shown_under_the_new_key() {
    let cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.put("file", &noise(1, 300_000));
    al.ok("admin rotate-key");
    cluster.settle();
    damage::rot(&cluster.data, SMALL_BLOCK, 3, 0);
    al.ok("audit --receipt receipt");
    let shown = al.ok(&format!("receipt verify receipt --cluster {}", keys(&al)[1]));
    assert_eq!(number(&shown, "damage_bits"), 3);
}

#[test]
fn a_cluster_that_was_restored_from_before_a_rotation_is_trusted_only_when_asked() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("file", b"content");
    cluster.roll_back("", || {
        al.ok("admin rotate-key");
        al.ok("key export --output later.kit");
    });
    al.run("ls --timeout 2s").fails(5, "--accept-old-cluster-key");
    al.named("fresh").run("init --recover later.kit --timeout 2s").fails(5, "--accept-old-cluster-key");
    al.holds("file --accept-old-cluster-key", b"content");
    al.audits("intact");
    al.ok("admin rotate-key");
    al.audits("intact");
}

#[test]
fn a_disk_that_is_replaced_takes_no_key_with_it() {
    let mut cluster = Cluster::with("--data second --data third");
    let al = cluster.tenant("al", SMALL);
    al.put("file", b"content");
    let before = keys(&al);
    cluster.kill();
    files::remove(&cluster.path("third"));
    std::fs::create_dir(cluster.path("third")).unwrap();
    cluster.start();
    wait_until("it has a new key", || keys(&al) != before);
    al.holds("file", b"content");
}
