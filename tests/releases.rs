//! What each release stored must open in this one. `releases/make` wrote the folders.

use std::path::Path;

use crate::harness::files::{self, checkout};
use crate::harness::{Cluster, Device, Process, column, damage, number};

fn has_the_files(device: &Device) {
    assert_eq!(device.names(), ["appended", "tree", "tree/empty", "tree/link", "tree/note", "tree/numbers"]);
    device.holds(
        "tree/numbers",
        String::from_iter((1..=20_000).map(|number| format!("{number}\n"))).as_bytes(),
    );
    device.holds("tree/note", b"new\n");
    device.holds("tree/note --at 2", b"old\n");
    device.holds("appended", b"appended\n");
}

fn open(release: &Path) {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    files::copy(release, &cluster.admin.dir);
    Process::start(&mut cluster.admin.wrapped("tar", "-xzf folders.tar.gz")).finish().exits(0);
    std::fs::rename(cluster.path("node"), &cluster.data).unwrap();
    cluster.start();
    // The keys name a port that this test may not have got.
    let admin = Device { node: Some(cluster.listen.clone()), ..cluster.admin.clone() };
    assert_eq!(column(&admin.ok("admin tenant list")["tenants"], "name"), ["al", "bo"]);
    let scrub = admin.ok("admin scrub --wait");
    assert_eq!(
        ["repaired_blocks", "lost_blocks", "damaged_cells"].map(|field| number(&scrub, field)),
        [0; 3]
    );

    let home = admin.named("home");
    has_the_files(&home);
    home.audits("intact");
    admin.write("passphrase", b"passphrase");
    for (name, options) in [("kit", ""), ("sealed-kit", "--passphrase-file passphrase")] {
        let device = admin.named(format!("from-{name}"));
        device.ok(&format!("init --recover {name} {options}"));
        has_the_files(&device);
    }
    admin.named("bo").ok("init --invite invite");
    assert!(number(&admin.ok("receipt verify receipt"), "damage_bits") > 0);
    let offered = admin.ok("escrow status transcript")["entries"][1]["time"].clone();
    admin.named("arbiter").ok(&format!("escrow attest transcript --now {}", offered.as_str().unwrap()));

    // The old tables and parity still mend, and the old export still takes the control plane's place.
    damage::rot(&cluster.data, 1024, 2, 0);
    assert_eq!(number(&admin.ok("admin scrub --wait"), "repaired_blocks"), 2);
    cluster.kill();
    files::delete_all(&cluster.data, "iblt");
    files::remove(&damage::largest(&cluster.data));
    files::remove(&cluster.data.join("control.redb"));
    admin.ok("admin control import export --data data");
    cluster.start();
    let home = Device { node: Some(cluster.listen.clone()), ..home };
    home.audits("repaired");
    has_the_files(&home);
    home.put("later", b"later");
    home.ok("prune --keep-last 1");
    home.audits("intact");
}

#[test]
fn what_every_release_stored_opens_whole() {
    let releases = checkout().join("tests/releases").read_dir().unwrap().map(|entry| entry.unwrap().path());
    assert!(releases.filter(|path| path.is_dir()).inspect(|release| open(release)).count() > 0);
}
