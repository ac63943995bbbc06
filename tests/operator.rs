//! Running a node.

use rustix::process::Signal;

use crate::harness::files::{checkout, ending, noise};
use crate::harness::{Cluster, Process, column, number, wait_until};

#[test]
fn a_node_takes_only_a_folder_that_is_its_own() {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let refused = |cluster: &Cluster, options, code, text| {
        drop(Process::start(&mut cluster.serve(options)).finish().fails(code, text))
    };
    std::fs::create_dir(&cluster.data).unwrap();
    refused(&cluster, "", 1, "--init");
    refused(&cluster, "--init --shards 0", 2, "shards must be");
    cluster.admin.write("data/thesis.pdf", b"");
    refused(&cluster, "--init", 1, "not empty");
    std::fs::remove_file(cluster.data.join("thesis.pdf")).unwrap();

    cluster.start();
    assert!(cluster.page("/ready").starts_with("HTTP/1.0 200"));
    refused(&cluster, "", 1, "another node is running");
    let line = format!("serve --data other --init --listen {} --http 127.0.0.1:0", cluster.listen);
    cluster.admin.run(&line).fails(1, "--listen");
    cluster.tenant("al", "").put("f", b"content");
    cluster.restart();
    cluster.admin.named("al").holds("f", b"content");
}

#[test]
fn the_settings_file_is_read_and_flags_come_first() {
    let cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let admin = &cluster.admin;
    let config = checkout().join("cluster-config/single-node.toml");
    let node = Process::start(cluster.serve("--init --advertise 127.0.0.1:9 --config").arg(config));
    wait_until("it is set up", || admin.admin_key.exists());
    assert_eq!(admin.ok("admin status")["shards"].as_array().unwrap().len(), 8);
    node.signal(Signal::TERM);
    node.finish().exits(0);

    admin.write("etc/node.toml", b"\xef\xbb\xbfdata = 'store'\r\ninit = true\r\nshards = 2\r\nlisten = '127.0.0.1:0'\r\nhttp = '127.0.0.1:0'\r\n");
    let _node = admin.start("serve --config etc/node.toml");
    wait_until("it is set up", || cluster.path("etc/store/admin.key").exists());
    assert_eq!(admin.ok("admin status --key etc/store/admin.key")["shards"].as_array().unwrap().len(), 2);
    for (content, text) in [
        ("", "no settings"),
        ("lisen = 'x'", "no such setting"),
        ("data = 'a'\nlisten 7", "line 2"),
        ("scrub_rate = 'fast'", "a size"),
        ("init = 'yes'", "true or false"),
    ] {
        admin.write("bad.toml", content.as_bytes());
        admin.run("serve --config bad.toml").fails(2, text);
    }
}

#[test]
fn tenants_are_added_listed_changed_and_removed_with_their_data() {
    let mut cluster = Cluster::new();
    let (al, bo) = (cluster.tenant("al", "--quota 1GiB"), cluster.tenant("bo", ""));
    for (line, code, text) in [
        ("add al", 1, "already a tenant"),
        ("add ../x", 1, "not a name"),
        ("add cy --block-size 1000", 2, "power of two"),
        ("add cy --delta 0", 2, "delta"),
        ("add cy --quota lots", 2, "write a size"),
        ("set cy --quota 1G", 1, "no tenant named cy"),
        ("invite al", 1, "surety key export"),
    ] {
        al.run(&format!("admin tenant {line}")).fails(code, text);
    }
    al.write("lost", &al.run("admin tenant add cy").stdout);
    al.write("fresh", &al.run("admin tenant invite cy").stdout);
    al.run("init --home cy --invite lost").fails(1, "does not know this key");
    al.ok("init --home cy --invite fresh");

    al.put("f", &noise(1, 20 << 20));
    bo.put("f", b"bo's");
    al.ok("admin tenant set bo --quota 2MiB");
    let tenants = al.ok("admin tenant list")["tenants"].clone();
    assert_eq!(column(&tenants, "quota_bytes"), ["1073741824", "2097152", "null"]);
    assert!(number(&tenants[0], "used_bytes") > 20 << 20);

    let before = cluster.disk_bytes();
    al.ok("admin tenant remove al");
    assert!(before - cluster.disk_bytes() > 39 << 20, "its blocks and its parity are gone");
    assert_eq!(ending(&cluster.data, "blk").len(), 3);
    al.run("ls").fails(1, "removed");
    cluster.restart();
    bo.holds("f", b"bo's");
    al.write("again", &al.run("admin tenant add al").exits(0).stdout);
    al.named("al2").ok("init --invite again");
    assert!(al.named("al2").names().is_empty());
}
