//! Keys that are limited to one name.

mod attacks;
mod upkeep;

use crate::harness::files::{self, noise};
use crate::harness::gateway::Gateway;
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, Process, SMALL, column, number};

/// A machine whose append key is limited to `name`. Its home and its kit are named after the last part of that.
fn machine(owner: &Device, name: &str) -> Device {
    owner.invite(name.rsplit('/').next().unwrap(), &format!("append --only {name}"))
}

fn sets(device: &Device) -> Vec<String> {
    column(&device.ok("snapshots")["snapshots"], "set")
}

#[test]
fn each_machine_has_its_own_name_and_the_owner_sees_one_vault() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("notes", b"the owner's");
    let [web, db] = ["hosts/web", "db"].map(|name| machine(&al, name));
    al.write("site/page", &noise(1, 700_000));
    al.write("dump/table", &noise(2, 700_000));
    assert_eq!(web.ok("backup site --name hosts/web/site")["check"]["status"], "agrees");
    db.ok("backup dump --name db");
    web.put("hosts/web/log", b"line");

    for line in [
        "get db/table -",
        "get notes -",
        "ls db",
        "log db",
        "restore db out",
        "snapshots db",
        "checksums db",
        "diff db db",
        "audit db",
        "put site db",
        "put site hosts",
        "put site hosts/web2",
        "backup site --name db",
        "splice db/table --offset 0 --delete 1",
        "put site/page db/image --image",
    ] {
        web.run(line).fails(1, "outside this key's scope");
    }
    for line in ["rm hosts/web/log", "prune --keep-last 1", "forget --keep-last 1", "key list", "key rotate"]
    {
        web.run(line).fails(1, "role append cannot");
    }
    assert_eq!(web.names(), ["hosts/web/log", "hosts/web/site", "hosts/web/site/page"]);
    assert_eq!((sets(&web), sets(&db)), (vec!["hosts/web/site".into()], vec!["db".into()]));
    assert!(!web.run("log").exits(0).text().contains("notes"));
    assert_eq!(web.ok("status")["only"], "hosts/web");

    assert_eq!(sets(&al), ["db", "hosts/web/site"]);
    al.restores_snapshot("db", "dump");
    al.restores_snapshot("hosts/web/site", "site");
    al.invite("reader", "read").holds("hosts/web/log", b"line");
    al.invite("db-reader", "read --only db").restores_snapshot("db", "dump");
    assert_eq!(column(&al.ok("key list")["keys"], "only").iter().filter(|only| *only == "db").count(), 2);
    let [all, own] = [&al, &web].map(|device| number(&device.audits("intact"), "blocks_checked"));
    assert!((170..200).contains(&own) && all > 2 * own, "{own} of {all}");
    al.invite("auditor", "audit").audits("intact");
    assert_eq!(web.ok("status")["used_bytes"], al.ok("status")["used_bytes"]);
}

#[test]
fn what_others_write_in_a_scope_reaches_its_keys() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let [web, db] = ["hosts/web", "hosts/db"].map(|name| machine(&al, name));
    let wide = al.invite("wide", "append");
    for (seed, name) in [(1, "web/big"), (2, "web.conf"), (3, "db/big"), (4, "zone")] {
        al.write(format!("hosts/{name}"), &noise(seed, 3 << 20));
    }
    al.shell("ln hosts/web.conf hosts/web/linked; ln hosts/web/big hosts/web/twin");
    let first = number(&al.ok("backup hosts --name hosts"), "commit");
    web.restores("hosts/web", "hosts/web");
    db.restores("hosts/db", "hosts/db");
    assert!(sets(&web).is_empty());
    assert_eq!(number(&web.ok("put hosts/web hosts/web"), "bytes_stored"), 0);

    al.ok("splice hosts/web/big --offset 5 --delete 1000000");
    web.holds("hosts/web/big", &[&noise(1, 3 << 20)[..5], &noise(1, 3 << 20)[1_000_005..]].concat());
    wide.put("hosts/db/more", b"more");
    db.holds("hosts/db/more", b"more");
    wide.run("put hosts hosts").fails(1, "only an owner can store all of hosts");
    al.ok("rm -r hosts");
    assert!(web.names().is_empty() && db.names().is_empty());
    al.ok(&format!("revert {first}"));
    web.restores("hosts/web", "hosts/web");

    let gateway = Gateway::start(&al, "");
    gateway.ok("aws", "s3 cp s3://hosts/db/big fetched");
    assert!(std::fs::read(cluster.path("fetched")).unwrap() == noise(3, 3 << 20));
    assert!(
        Process::start(&mut gateway.client("aws", "s3 cp fetched s3://hosts/db/other"))
            .finish()
            .stderr
            .contains("AccessDenied")
    );
    let keyed = web.with_env("SURETY_S3_ACCESS_KEY", "a").with_env("SURETY_S3_SECRET_KEY", "b");
    keyed.run("s3 --listen 127.0.0.1:0").fails(2, "limited to a name");
}

/// Three nights of a tree with a large file, a sparse one and hard links. Returns their commits.
fn nights(device: &Device, set: &str) -> [u64; 3] {
    [1, 2, 3].map(|night| {
        device.write("all/web/big", &[noise(1, 2 << 20), noise(night, 300_000)].concat());
        device.write(format!("all/web/night{night}"), b"small");
        device.shell(&format!("cd all; truncate -s {night}0M web/sparse; echo x >> web/sparse; ln -f web/big web/twin; cp web/big copy"));
        files::copy(&device.dir.join("all"), &device.dir.join(format!("night{night}")));
        number(&device.ok(&format!("backup {set} --name {set}")), "commit")
    })
}

#[test]
fn a_name_that_has_files_and_snapshots_keeps_them_when_it_gets_a_scope() {
    for set in ["all/web", "all"] {
        let cluster = Cluster::new();
        let al = cluster.tenant("al", SMALL);
        let old = al.invite("old", "append");
        let commits = nights(&old, set);
        al.put("other", &noise(1, 2 << 20));
        let web = machine(&al, "all/web");
        for (night, commit) in (1..).zip(commits) {
            al.restores_snapshot(&format!("{set}@{commit}"), set.replace("all", &format!("night{night}")));
            web.restores(&format!("all/web --at {commit}"), format!("night{night}/web"));
        }
        assert_eq!(sets(&web).len(), if set == "all" { 0 } else { 3 });
        al.holds("other", &noise(1, 2 << 20));
        // Its old key remembers roots that the vault still has, outside the scope.
        for writer in [&old, &web] {
            assert_eq!(number(&writer.ok("backup all/web --name all/web"), "bytes_stored"), 0);
            web.restores_snapshot("all/web", "all/web");
        }
        for device in [&al, &web] {
            device.audits("intact");
        }
    }
}

#[test]
fn making_a_scope_can_be_killed_anywhere_and_raced_by_a_writer() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let wide = al.invite("wide", "append");
    (0..=12).for_each(|step| _ = al.put(&format!("s{step}/file"), &noise(step, 300_000)));
    let packets = Relay::measure(&cluster.listen, &al, "key export --role read --only s0");
    for step in 1..=12 {
        let line = format!("key export --role read --only s{step}");
        drop(Relay::new(&cluster.listen, packets * step / 12).run(&al, &line));
        wide.put(&format!("s{step}/later"), b"later");
        al.holds(&format!("s{step}/file"), &noise(step, 300_000));
        let reader = al.invite(&format!("reader{step}"), &format!("read --only s{step}"));
        reader.holds(&format!("s{step}/file"), &noise(step, 300_000));
        reader.holds(&format!("s{step}/later"), b"later");
    }

    let mut put = wide.start("put - raced/file");
    put.feed(&noise(1, 8 << 20));
    let raced = machine(&al, "raced");
    put.finish().fails(1, "has just got keys of its own");
    assert!(raced.names().is_empty());
    al.audits("intact");
}

#[test]
fn overlapping_scopes_and_other_bad_ones_are_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    machine(&al, "hosts/web");
    let keys = al.ok("key list")["keys"].as_array().unwrap().len();
    for (options, code, text) in [
        ("append --only hosts", 1, "hosts overlaps the scope hosts/web"),
        ("read --only /hosts/web/etc/", 1, "hosts/web/etc overlaps the scope hosts/web"),
        ("owner --only x", 2, "give the role append or read"),
        ("recovery --only x", 2, "give the role append or read"),
        ("audit --only x", 2, "give the role append or read"),
        ("append --only /", 2, "the name is empty"),
        ("append --only a/../b", 2, "is not a name"),
        (&format!("append --only {}", "n".repeat(256)), 2, "at most 255 bytes"),
    ] {
        al.run(&format!("key export --output kit --role {options}")).fails(code, text);
        assert!(!cluster.path("kit").exists());
    }
    assert_eq!(al.ok("key list")["keys"].as_array().unwrap().len(), keys);
    al.ok("key export --role append --only hosts/web2");
    al.ok("key export --role append --only ./hosts/web/");
    let told = al.run("key export --role read --only \x1b[2Jx").exits(0).stderr;
    assert!(!told.contains('\x1b') && !al.run("key list").text().contains('\x1b'));
}
