//! Losing the control plane, and importing an export in its place.

use std::sync::Arc;

use surety_control::{Control, Embedded, Kv};
use surety_env::RealDisk;

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::{Cluster, Process, SMALL, column, number, runtime, wait_until};

#[test]
fn with_etcd_destroyed_and_an_older_export_imported_every_acknowledged_change_is_still_there() {
    let mut fleet = Fleet::new(3, "");
    let (al, removed) = (fleet.tenant("al", SMALL), fleet.tenant("removed", SMALL));
    al.put("early", &noise(1, 1 << 20));
    removed.put("f", b"f");
    let revoked = al.invite("revoked", "read");
    fleet.admin.ok("admin control export backup");

    al.put("early", &noise(2, 1 << 20));
    al.ok("prune --keep-last 1");
    al.ok(&format!("key revoke {}", revoked.ok("status")["key"].as_str().unwrap()));
    fleet.admin.ok("admin tenant remove removed");
    fleet.add("");
    fleet.admin.ok("admin node drain 1");
    fleet.wait_for(|status| status["healthy"] == true && status["nodes"][0]["shards"] == 0);
    let bo = fleet.tenant("bo", SMALL);
    bo.put("f", b"bo's");
    al.write("kit", &al.run("key export").exits(0).stdout);
    fleet.kill(1);
    let newest = al.put("late", b"late");
    files::remove(&al.home);

    fleet.kill(3);
    fleet.etcd.destroy();
    wait_until("it says what to do", || bo.run("ls --timeout 2s").exits(5).stderr.contains("control import"));
    let import = format!("admin control import backup --etcd {}", fleet.etcd.url());
    fleet.admin.ok(&import);
    fleet.admin.run(&import).fails(1, "replaces none");
    // A node that is down might be the only one that knows of a commit, or of a move.
    fleet.wait_for(|status| status["nodes"].as_array().is_some_and(|nodes| nodes.len() == 4));
    wait_until("it says why", || bo.run("ls --timeout 2s").exits(5).stderr.contains("being restored"));
    fleet.start(1);
    fleet.start(3);

    let new = al.named("new");
    new.ok("init --recover kit");
    assert_eq!(number(&new.ok("status"), "commit"), newest);
    new.ok("prune --keep-last 1");
    new.holds("early", &noise(2, 1 << 20));
    new.holds("late", b"late");
    new.audits("intact");
    bo.holds("f", b"bo's");
    revoked.run("ls").fails(1, "was revoked");
    assert_eq!(column(&fleet.admin.ok("admin tenant list")["tenants"], "name"), ["al", "bo"]);
    fleet.converge();
}

#[test]
fn a_single_node_gets_its_control_plane_back_from_an_export_and_grows_into_a_cluster() {
    let mut single = Cluster::new();
    let (al, bytes) = (single.tenant("al", SMALL), noise(1, 3 << 20));
    single.admin.run("admin node add").fails(1, "surety admin control export");
    let export = single.admin.run("admin control export").exits(0).text();
    al.put("f", &bytes);
    single.kill();
    std::fs::remove_file(single.data.join("control.redb")).unwrap();
    for (content, text) in [
        (&export[..export.len() / 2], "cut short"),
        ("", "not an export"),
        ("surety-control-export 2\n", "version 2"),
    ] {
        al.write("backup", content.as_bytes());
        al.run("admin control import backup --data data").fails(1, text);
    }
    al.write("backup", export.replace('\n', "\r\n").as_bytes());
    al.ok("admin control import backup --data data");
    single.start();
    al.holds("f", &bytes);

    let mut fleet = Fleet::empty("", false);
    al.put("g", b"after the export");
    single.kill();
    al.ok(&format!("admin control import backup --etcd {}", fleet.etcd.url()));
    fleet.adopt_at(single.data.clone(), single.listen.clone(), "");
    (0..2).for_each(|_| _ = fleet.add(""));
    fleet.converge();
    al.holds("g", b"after the export");
    fleet.kill(0);
    al.holds("f", &bytes);
    al.audits("intact");
}

/// Gives a single node its control plane back from an export that `edit` has changed.
fn import_edited(
    cluster: &mut Cluster,
    edit: impl FnOnce(&mut Vec<(String, Vec<u8>)>),
) -> Result<(), surety_control::ControlError> {
    let (mut rows, path) = (export(cluster), cluster.data.join("control.redb"));
    edit(&mut rows);
    cluster.kill();
    let kv: Arc<dyn Kv> = Arc::new(Embedded::create(Arc::new(RealDisk), &path).unwrap());
    runtime().block_on(Control::import(kv, rows, None))
}

#[test]
fn a_tenant_that_was_added_while_the_export_ran_is_whole_after_the_import() {
    let mut cluster = Cluster::new();
    let early = export(&cluster);
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"content");
    // Rows are read in the order of their keys.
    import_edited(&mut cluster, |rows| {
        rows.retain(|row| row.0.as_str() > "of/" || early.iter().any(|old| old.0 == row.0))
    })
    .unwrap();
    cluster.start();
    al.holds("f", b"content");
    cluster.admin.ok("admin tenant set al --quota 1GiB");
}

#[test]
fn rows_of_a_later_release_are_refused_by_name() {
    let mut cluster = Cluster::new();
    cluster.kill();
    let kv = Embedded::open(Arc::new(RealDisk), &cluster.data.join("control.redb")).unwrap();
    let later =
        surety_control::Txn::default().put("layout", &std::collections::BTreeMap::from([("version", 3)]));
    runtime().block_on(kv.commit(later)).unwrap();
    drop(kv);
    Process::start(&mut cluster.serve("")).finish().fails(1, "version 3");
}

fn export(cluster: &Cluster) -> Vec<(String, Vec<u8>)> {
    let decode = |text: &str| data_encoding::BASE64.decode(text.as_bytes()).ok();
    let row = |line: &str| {
        let (key, value) = line.split_once(' ')?;
        Some((String::from_utf8(decode(key)?).ok()?, decode(value)?))
    };
    cluster.admin.run("admin control export").exits(0).text().lines().filter_map(row).collect()
}
