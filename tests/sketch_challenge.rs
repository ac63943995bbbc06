//! `audit --sketch`: what it finds, what it misses, and what it costs.

use std::sync::{Arc, Mutex};

use serde_json::Value;
use surety_client::{ErrorKind, Options, Vault};
use surety_protocol::Reply;
use surety_sketch::{Iblt, Record};

use crate::harness::files::{delete_all, noise};
use crate::harness::fleet::Fleet;
use crate::harness::liar::{self, Liar, keeping};
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, number};

#[track_caller]
fn compares(device: &Device, status: &str) -> Value {
    let report = device.run("audit --sketch --json").exits(if status == "damaged" { 4 } else { 0 }).json();
    assert_eq!(report["status"], status, "{report}");
    report
}

fn bytes_read(cluster: &Cluster) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", cluster.pid().as_raw_pid())).unwrap();
    counts.lines().find_map(|line| line.strip_prefix("rchar: ")?.parse().ok()).unwrap()
}

#[test]
fn it_reads_little_with_parity_with_other_devices_commits_and_with_no_sketch() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let agent = al.invite("agent", "append");
    compares(&al, "agrees");
    al.put("f", &noise(1, 12 << 20));
    let is_cheap = |device: &Device| {
        cluster.settle();
        let before = bytes_read(&cluster);
        let report = compares(device, "agrees");
        assert!(bytes_read(&cluster) - before < 1 << 20, "{}", bytes_read(&cluster) - before);
        assert!(
            number(&report, "bytes_received") < 64 << 10 && number(&report, "bytes_checked") == 0,
            "{report}"
        );
    };
    is_cheap(&al);
    al.ok("parity 25");
    agent.put("g", &noise(2, 4 << 20));
    [&al, &agent, &al.invite("auditor", "audit")].into_iter().for_each(is_cheap);
    let text = al.run("audit --sketch").exits(0).text();
    assert!(text.starts_with("agrees") && !text.contains("intact") && !text.contains("proved"), "{text}");
    al.run("audit --sketch --quick").exits(2);
}

#[test]
fn it_misses_unread_rot_mends_what_the_node_knows_to_be_missing_and_names_the_rest() {
    let mut cluster = Cluster::seeded("");
    let al = cluster.tenant("al", SMALL);
    al.put("small", &noise(1, 60_000));
    let small = damage::largest(&cluster.data);
    al.put("large", &noise(2, 2 << 20));
    cluster.settle();
    damage::flip(&damage::largest(&cluster.data), 99);
    compares(&al, "agrees");
    al.audits("repaired");

    cluster.kill();
    delete_all(&cluster.data, "iblt");
    std::fs::remove_file(small).unwrap();
    cluster.start();
    let report = compares(&al, "repaired");
    assert_eq!(
        (number(&report, "repaired_by_client"), column(&report["files"], "path")),
        (15, vec!["small".into()])
    );
    compares(&al, "agrees");
    al.holds("small", &noise(1, 60_000));

    std::fs::remove_file(damage::largest(&cluster.data)).unwrap();
    assert_eq!(column(&compares(&al, "damaged")["files"], "path"), ["large"]);
}

#[test]
fn it_needs_only_one_replica() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    al.put("f", &noise(1, 1 << 20));
    fleet.converge();
    fleet.kill(2);
    (0..3).for_each(|_| drop(compares(&al, "agrees")));
}

#[test]
fn a_backup_ends_with_it_and_keeps_its_exit_code() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("old", &noise(1, 2 << 20));
    al.write("src/f", b"new");
    assert_eq!(al.ok("backup src --name s")["check"]["status"], "agrees");
    let old = damage::largest(&cluster.data);
    damage::write(&old, 0, &vec![0; damage::size(&old) as usize]);
    let report = al.ok("backup src --name s");
    assert_ne!(report["check"]["status"], "agrees", "only the sample can find this");
    assert!(report["warnings"].to_string().contains("the check of the vault says"), "{report}");
}

#[test]
fn a_wrong_table_is_rejected_and_a_node_that_lies_from_its_tables_is_left_to_the_full_audit() {
    let cluster = Cluster::new();
    let authority = liar::authority(&cluster);
    let al = cluster.tenant("al", SMALL);
    al.put("f", &noise(1, 100_000));
    let auditor = al.invite("auditor", "owner");
    auditor.audits("intact");
    let mut hoard = liar::hoard(&cluster.data, SMALL_BLOCK);
    let (_, victim) = hoard.pop_first().unwrap();
    let status = |liar: &Liar, options: &str| {
        liar.run(&format!("audit --json --no-repair {options}")).json()["status"].clone()
    };

    for leaves_out in [false, true] {
        let victim = victim.clone();
        let liar = Liar::new(&authority, &auditor, move |exchange| {
            let Reply::Summaries(theirs) = &mut exchange.reply else { return };
            let record = Record::parse(&exchange.params, &victim).unwrap();
            let mut table = Iblt::from_summaries(&exchange.params, &theirs.cells).unwrap();
            table.update(record.id(), record.tag(), &[]);
            if !leaves_out {
                table.update(record.id(), Default::default(), &[]);
            }
            theirs.cells = table.summaries();
        });
        assert_eq!(status(&liar, "--sketch"), "rejected");
    }
    let endless = Liar::new(&authority, &auditor, |exchange| {
        if let Reply::Summaries(theirs) = &mut exchange.reply {
            theirs.toggled = surety_sketch::BatchId::from_bytes([9; 20]).blocks(0..u32::MAX).into();
        }
    });
    assert_ne!(endless.run("audit --sketch").code, 0);

    let from_tables = Liar::new(&authority, &auditor, keeping(&Arc::new(Mutex::new(hoard))));
    assert_eq!([status(&from_tables, "--sketch"), status(&from_tables, "")], ["agrees", "rejected"]);
}

#[tokio::test]
async fn the_papers_audits_return_the_blocks() {
    let cluster = Cluster::seeded("");
    let al = cluster.tenant("al", SMALL);
    let blocks = Vault::open(&al.home, &Options::default()).await.unwrap().blocks();
    let size = blocks.block_bytes();
    let data = noise(1, 500 * size);
    let ids = blocks.put(data.clone()).await.unwrap();
    let path = damage::largest(&cluster.data);

    damage::flip(&path, 3 * SMALL_BLOCK + 99);
    assert!(blocks.server_audit_blocks(&ids[2..5]).await.unwrap().concat() == data[2 * size..5 * size]);
    delete_all(&cluster.data, "iblt");
    damage::flip(&path, 8 * SMALL_BLOCK + 99);
    assert_eq!(blocks.server_audit_blocks(&ids[8..9]).await.unwrap_err().kind(), ErrorKind::Damaged);
    assert!(blocks.client_audit_blocks(&ids[7..12]).await.unwrap().concat() == data[7 * size..12 * size]);
    assert_eq!(blocks.client_audit_blocks(&ids).await.unwrap_err().kind(), ErrorKind::Rejected);
    assert_eq!(Vec::from_iter(blocks.sketch_challenge().await.unwrap().mended_by_client.ids()), [ids[8]]);
}
