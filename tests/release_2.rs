//! What only release 2 and later ones can store must open in this one. `releases/make` wrote it.

use crate::harness::files::{self, checkout};
use crate::harness::gateway::Gateway;
use crate::harness::store::Store;
use crate::harness::{Cluster, Device, column, number, wait_until};
use crate::releases::start_from;

fn start() -> (Cluster, Device) {
    start_from(&checkout().join("tests/releases/2"), "features", "--data disk2 --data disk3")
}

fn device_from(admin: &Device, kit: &str) -> Device {
    let device = admin.named(format!("from-{kit}"));
    device.ok(&format!("init --recover {kit}.kit"));
    device
}

fn has_the_documents(device: &Device) {
    let commits = column(&device.ok("snapshots docs")["snapshots"], "commit");
    assert_eq!(commits.len(), 2);
    for (commit, note) in commits.iter().zip(["first", "second"]) {
        device.shell("rm -rf out");
        device.ok(&format!("restore docs@{commit} out"));
        let found = "cd out; cat note; stat -c %F pipe; stat -c %h same; getfacl -n note | grep 4321; \
                     getfattr --only-values -n user.colour note";
        assert_eq!(device.shell(found), format!("{note}\nfifo\n2\nuser:4321:r--\ngreen"));
        device.shell("seq 300 > expected; cat out/many/* | sort -n | cmp - expected");
    }
}

#[test]
fn snapshots_images_scopes_and_a_hold_open_whole() {
    let (_cluster, admin) = start();
    let home = admin.named("home");
    let rescue = device_from(&admin, "recovery");
    let mut image = String::from_iter((1..=30_000).map(|number| format!("{number}\n"))).into_bytes();
    image[50_000..50_007].copy_from_slice(b"changed");
    for owner in [&home, &rescue] {
        has_the_documents(owner);
        owner.holds("disk", &image);
        owner.holds("web/after", b"after\n");
        owner.audits("intact");
    }
    for scoped in [admin.named("web"), device_from(&admin, "web")] {
        assert_eq!(scoped.names(), ["web/after", "web/before"]);
        scoped.holds("web/before", b"before\n");
    }
    admin.named("thief").run("init --recover thief.kit").fails(1, "revoked");
    // The home's hashes of the image still spare it from sending any of it again.
    home.write("disk", &image);
    assert_eq!(number(&home.ok("backup disk --name disk --image"), "bytes_stored"), 0);

    let first_held = number(&home.ok("hold")["hold"], "oldest_commit");
    home.run("get held -").exits(1);
    rescue.ok(&format!("head rewind {}", first_held + 1));
    home.holds("held", b"held\n");
    home.ok("prune --keep-last 1");
    has_the_documents(&home);
    home.audits("intact");
}

#[test]
fn each_of_three_disks_has_the_whole_node() {
    for spared in ["data", "disk2", "disk3"] {
        let (mut cluster, admin) = start();
        cluster.kill();
        admin.shell(&format!("for disk in data disk2 disk3; do [ $disk = {spared} ] || rm -r $disk/*; done"));
        cluster.start();
        let admin = Device {
            node: Some(cluster.listen.clone()),
            admin_key: cluster.path("second-admin.key"),
            ..admin
        };
        wait_until("the other disks are filled", || admin.ok("admin status")["healthy"] == true);
        assert_eq!(admin.ok("admin status")["shards"].as_array().unwrap().len(), 3);
        admin.named("home").audits("intact");
    }
}

#[test]
fn a_bucket_keeps_its_versions_locks_settings_and_uploads() {
    let (_cluster, admin) = start();
    let home = admin.named("home");
    home.ok("prune --keep-last 1 --force");
    Gateway::start(&home, "").passes("test_release_2");
}

#[test]
fn in_buckets_blocks_open_with_their_folder_or_with_only_a_kit() {
    let (_cluster, admin) = start();
    let store = Store::minio();
    store.fill_from(&admin.dir.join("objects"));
    let stranger = store.admit(&Device { node: None, ..admin.clone() });
    stranger.ok("restore docs read --from s3://vaults/offsite --kit offsite.kit");
    assert_eq!(stranger.shell("cat read/note"), "second\n");

    let offsite = stranger.named("offsite").with_env("SURETY_LOCAL", "offsite-vault");
    has_the_documents(&offsite);
    offsite.audits("intact");
    files::remove(&admin.dir.join("offsite-vault"));
    let rebuilt = stranger.named("rebuilt");
    rebuilt.ok("init --recover offsite.kit --local vault --blocks s3://vaults/offsite");
    has_the_documents(&rebuilt);
}
