//! What each release stored must open in this one. `releases/make` wrote the folders.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::cluster_key::export_has_the_key;
use crate::harness::files::{self, checkout, noise};
use crate::harness::fleet::Fleet;
use crate::harness::raw::Raw;
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, Process, SMALL, SURETY, column, damage, number, wait_until};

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

/// The release's node, and a device that reaches it.
fn start(release: &Path) -> (Cluster, Device) {
    start_from(release, "folders", "")
}

pub fn start_from(release: &Path, archive: &str, options: &str) -> (Cluster, Device) {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), options);
    files::copy(release, &cluster.admin.dir);
    Process::start(&mut cluster.admin.wrapped("tar", &format!("-xzf {archive}.tar.gz"))).finish().exits(0);
    std::fs::rename(cluster.path("node"), &cluster.data).unwrap();
    cluster.start();
    // The keys name a port that this test may not have got.
    let admin = Device { node: Some(cluster.listen.clone()), ..cluster.admin.clone() };
    (cluster, admin)
}

fn open(release: &Path) {
    let (mut cluster, admin) = start(release);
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

/// The format of the newest commit, from its head.
fn newest_format(raw: &Raw) -> u8 {
    let request = surety_protocol::Request::Heads(raw.chain().0.number - 1);
    let surety_protocol::Reply::Heads { heads, .. } = raw.send(&request, &[]).unwrap().0 else { panic!() };
    heads.last().unwrap().signed.unverified().unwrap().commit[0]
}

#[test]
fn a_vault_of_version_1_stays_so_until_an_owner_upgrades_it() {
    let (cluster, admin) = start(&checkout().join("tests/releases/1"));
    let home = admin.named("home");
    let machine = home.invite("machine", "append");
    let raw = Raw::like(&machine).only_at(&cluster.listen);
    home.shell("mkdir src; echo private > src/file; chmod 600 src/file; setfacl -m u:4321:rw src/file; mkfifo src/pipe");
    let put = machine.run("put src src").exits(0);
    assert!(
        put.stderr.contains("surety upgrade") && put.stderr.contains("skipped: src/pipe"),
        "{}",
        put.stderr
    );
    assert_eq!((newest_format(&raw), number(&machine.ok("status"), "format")), (1, 1));
    // The ACL is not stored, and its mask must not become the group's rights.
    assert_eq!(home.shell("surety get src plain >&2; stat -c %a plain/file"), "600\n");
    machine.run("backup src --name src").fails(1, "surety upgrade");
    machine.run("upgrade").fails(1, "owner");

    let upgraded = home.ok("upgrade");
    assert_eq!((number(&upgraded, "from"), number(&upgraded, "to"), newest_format(&raw)), (1, 2, 2));
    assert_eq!(home.ok("upgrade")["commit"], upgraded["commit"]);
    assert_eq!(number(&machine.ok("backup src --name src"), "bytes_stored"), 0);
    home.ok("restore src out");
    crate::snapshots::assert_identical(&home, "src", "out");
    home.ok("rm -r src");
    has_the_files(&home);
    // A device from a kit of that release learns the format from the checkpoint.
    home.ok("prune --keep-last 100");
    let fresh = admin.named("fresh");
    fresh.ok("init --recover kit");
    has_the_files(&fresh);
    assert_eq!(column(&fresh.ok("snapshots")["snapshots"], "set"), ["src"]);
    assert_eq!(number(&fresh.ok("status"), "format"), 2);
    home.audits("intact");
}

#[test]
fn a_cluster_and_a_vault_of_release_1_take_up_scopes_holds_and_new_keys() {
    let (mut cluster, admin) = start(&checkout().join("tests/releases/1"));
    let home = admin.named("home");
    assert!(
        export_has_the_key(&admin) && admin.ok("admin status")["warnings"].to_string().contains("rotate-key")
    );
    home.run("key export --role append --only tree").fails(1, "surety upgrade");
    home.ok("upgrade");
    home.ok("key export --role recovery --output recovery.kit");
    home.ok("hold 14d");
    home.ok("key export --role read --only tree --output tree.kit");
    admin.ok("admin rotate-key");
    assert!(
        !export_has_the_key(&admin)
            && !admin.ok("admin status")["warnings"].to_string().contains("rotate-key")
    );
    home.ok("key rotate --repack");
    let good = number(&home.ok("status"), "commit");
    home.ok("rm -r tree");
    home.ok("prune --keep-last 1");

    // That release's export has the first key in the clear.
    cluster.kill();
    files::remove(&cluster.data.join("control.redb"));
    admin.ok("admin control import export --data data");
    cluster.start();
    let admin = Device { node: Some(cluster.listen.clone()), ..admin };
    wait_until("the key is out of the control plane again", || !export_has_the_key(&admin));
    let [safe, scoped, released] = ["recovery.kit", "tree.kit", "kit"].map(|kit| {
        let device = admin.named(format!("from-{kit}"));
        device.ok(&format!("init --recover {kit}"));
        device
    });
    safe.ok(&format!("head rewind {good}"));
    has_the_files(&released);
    scoped.holds("tree/note", b"new\n");
    assert!(!scoped.names().contains(&"appended".to_owned()));
    released.audits("intact");
    admin.named("bo").ok("init --invite invite");
    assert!(number(&admin.ok("receipt verify receipt"), "damage_bits") > 0);
}

#[test]
fn an_upgrade_that_is_killed_leaves_a_whole_vault_of_either_version() {
    let (cluster, admin) = start(&checkout().join("tests/releases/1"));
    let home = admin.named("home");
    let mut kills = 0;
    while number(&home.ok("status"), "format") == 1 {
        kills += 1;
        let relay = Relay::new(&cluster.listen, 2 * kills);
        drop(relay.run(&Device { node: None, ..home.clone() }, "upgrade"));
        has_the_files(&home);
    }
    assert!(kills > 2, "{kills}");
    home.audits("intact");
}

#[test]
fn the_prune_that_first_makes_pages_may_be_killed_anywhere() {
    let (cluster, admin) = start(&checkout().join("tests/releases/1"));
    let home = admin.named("home");
    (0..200).for_each(|n| home.write(format!("many/{n}"), &noise(n, 10)));
    home.ok("put many many");
    home.ok("upgrade");
    let has_pages = |device: &Device| files::under(&device.home.join("pages")).len() > 1;
    for packets in std::iter::successors(Some(8), |packets| Some(packets + packets / 3)) {
        let relay = Relay::new(&cluster.listen, packets);
        drop(relay.run(&Device { node: None, ..home.clone() }, "prune --keep-last 100"));
        let fresh = admin.named(format!("fresh-{packets}"));
        fresh.ok("init --recover kit");
        fresh.restores("many", "many");
        if has_pages(&fresh) {
            assert!(packets > 16, "{packets}");
            break;
        }
        assert!(packets < 100_000);
    }
    home.ok("rm -r many");
    has_the_files(&home);
    home.audits("intact");
}

/// `ops/test --released` builds that binary.
#[test]
#[ignore = "it needs the binary of release 1"]
fn the_released_binary_shares_a_vault_of_version_1_and_refuses_an_upgraded_one_by_name() {
    let released = std::env::var("SURETY_RELEASED").unwrap();
    let old = |device: &Device, line: &str| Process::start(&mut device.wrapped(&released, line)).finish();
    let (cluster, admin) = start(&checkout().join("tests/releases/1"));
    let home = admin.named("home");
    let behind = home.invite("behind", "owner");
    home.shell("mkdir src; echo new > src/file; setfattr -n user.a -v b src/file");
    home.invite("machine", "append").ok("put src src");
    home.ok("put src again");
    for device in [&home, &behind] {
        assert_eq!(old(device, "get src/file -").exits(0).text(), "new\n");
    }
    old(&home, "prune --keep-last 100").exits(0);
    home.ok("upgrade");
    let new_vault = Device { node: Some(cluster.listen.clone()), ..admin.tenant("cy", "") };
    new_vault.ok("backup src --name src");
    for device in [&home, &behind, &new_vault] {
        for line in ["ls", "put src x", "prune --keep-last 1"] {
            old(device, line).fails(1, "version 2");
        }
    }
    home.holds("src/file", b"new\n");
}

#[test]
#[ignore = "it needs the binary of release 1"]
fn the_released_binary_is_replaced_one_node_at_a_time_while_its_client_works() {
    let released = std::env::var("SURETY_RELEASED").unwrap();
    let mut fleet = Fleet::empty("", false);
    fleet.binary = released.clone().into();
    let mut fleet = fleet.grown(3);
    let al = fleet.admin.named("al");
    let old = |line: &str| Process::start(&mut al.wrapped(&released, line)).finish();
    al.write("invite", &old(&format!("admin tenant add al {SMALL}")).exits(0).stdout);
    old("init --invite invite").exits(0);

    let (rounds, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let work = || {
        while !is_done.load(SeqCst) {
            let round = rounds.load(SeqCst);
            al.write("file", &noise(round, 300_000));
            old(&format!("put file f{round}")).exits(0);
            old("put file newest").exits(0);
            assert!(old(&format!("get f{} -", round / 2)).exits(0).stdout == noise(round / 2, 300_000));
            old(["audit", "prune --keep-last 1"][round as usize % 2]).exits(0);
            rounds.fetch_add(1, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        let client = scope.spawn(work);
        let let_it_work = || {
            let goal = rounds.load(SeqCst) + 4;
            wait_until("the client has worked", || rounds.load(SeqCst) >= goal || client.is_finished());
        };
        let upgrade = std::panic::AssertUnwindSafe(|| {
            fleet.binary = SURETY.into();
            for at in 0..3 {
                let_it_work();
                assert_ne!(fleet.admin.run("admin shard grow 12").code, 0);
                fleet.kill(at);
                fleet.start(at);
                fleet.wait_healthy();
            }
            fleet.admin.ok("admin shard grow 12");
            let_it_work();
        });
        let outcome = std::panic::catch_unwind(upgrade);
        is_done.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    fleet.converge();
    (0..rounds.into_inner()).for_each(|round| al.holds(&format!("f{round}"), &noise(round, 300_000)));
    al.audits("intact");

    fleet.kill(0);
    fleet.binary = released.into();
    Process::start(&mut fleet.serve(0, "")).finish().fails(1, "version 2");
}
