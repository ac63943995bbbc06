//! Running a node.

use rustix::process::Signal;

use crate::harness::files::{self, checkout, ending, noise};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Process, column, metric, number, wait_until};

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
        ("data = 'a'\n\nlisen = 'x'", "line 3: lisen: there is no such setting"),
        ("data = 'a'\nlisten 7", "line 2"),
        ("scrub_rate = 'fast'", "a size"),
        ("scrub-window = '25:00-3:00'", "line 1: scrub-window"),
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

#[test]
fn scheduled_scrubs_keep_to_their_window_and_go_on_where_a_pause_left_them() {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "--shards 1 --config node.toml");
    let admin = cluster.admin.clone();
    let write =
        |settings: &str| admin.write("node.toml", format!("scrub-interval = '1s'\n{settings}").as_bytes());
    let hour = surety_env::unix_seconds() / 3600;
    write(&format!("scrub-window = '{}:00-{}:00'", (hour + 6) % 24, (hour + 7) % 24));
    cluster.start();
    let al = cluster.tenant("al", "");
    al.put("f", &noise(0, 40 << 20));
    cluster.settle();
    let read = |name: &str| metric(&cluster.http, &[name]);
    assert_eq!(read("surety_blocks_scrubbed_total"), 0.0);

    let reload = |settings: &str| {
        write(settings);
        cluster.signal(Signal::HUP);
    };
    reload("scrub-rate = '2MiB'");
    wait_until("the scrub has begun", || read("surety_blocks_scrubbed_total") > 0.0);
    reload("scrub-paused = true");
    wait_until("it is paused after a slice", || {
        read("surety_scrub_paused") == 1.0 && (0.1..0.9).contains(&read("surety_scrub_progress_ratio"))
    });
    assert!(cluster.page("/").contains("<progress") && cluster.page("/").contains("are paused"));
    reload("scrub-paused = 'maybe'");
    wait_until("the mistake is logged", || cluster.log().contains("line 2: scrub-paused"));
    assert!(admin.ok("admin status")["shards"][0]["scrubbed_at"].is_null());

    admin.write("node.toml", b"scrub-interval = '1h'");
    cluster.signal(Signal::HUP);
    wait_until("the scrub has ended", || !admin.ok("admin status")["shards"][0]["scrubbed_at"].is_null());
    assert_eq!(read("surety_blocks_scrubbed_total"), number(&al.ok("status"), "blocks") as f64);
}

#[test]
fn sigterm_lets_a_request_under_way_end_and_turns_new_ones_away() {
    let mut cluster = Cluster::with("--drain-timeout 2m");
    let al = cluster.tenant("al", "");
    al.put("f", &noise(0, 3 << 20));
    // The relay holds the get while the node's reply to its one read is on the way.
    let relay = Relay::after_bytes(&cluster.listen, 1 << 20);
    let get = relay.run(&al, "get f second");
    cluster.signal(Signal::TERM);
    wait_until("it is draining", || cluster.page("/ready").contains(" 503 "));
    al.run("ls --timeout 300ms").exits(5);
    relay.open();
    get.finish().exits(0);
    assert_eq!(files::hash(&cluster.path("second")), blake3::hash(&noise(0, 3 << 20)));
    assert_eq!(cluster.wait(), Some(0));
    assert!(cluster.log().contains("stopped drained=true"));
}

#[test]
fn settings_invites_kits_and_exclude_lists_are_read_as_people_save_them() {
    fn utf16(text: &str) -> Vec<u8> {
        format!("\u{feff}{}", text.replace('\n', " \r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect()
    }
    let wrapped = |token: Vec<u8>| {
        utf16(&String::from_iter(
            token.chunks(60).map(|line| format!("  {}\n", str::from_utf8(line).unwrap())),
        ))
    };
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "--config node.toml");
    let admin = cluster.admin.clone();
    admin.write("node.toml", &utf16("  Capacity\u{a0}= ' 10 GiB '\nscrub_rate='10GB'\n"));
    cluster.start();
    assert_eq!(number(&admin.ok("admin node list")["nodes"][0], "capacity_bytes"), 10 << 30);

    admin.write("invite", &wrapped(admin.run("admin tenant add al --quota 10GB").stdout));
    let (al, second) = (admin.named("al"), admin.named("second"));
    al.ok("init --invite invite");
    assert_eq!(number(&al.ok("status"), "quota_bytes"), 10_000_000_000);
    ["tree/a.tmp", "tree/é", "tree/kept"].iter().for_each(|path| al.write(path, b"x"));
    al.write("excludes", &utf16("*.tmp\né\n"));
    al.ok("put tree t --exclude-file excludes");
    admin.write("kit", &wrapped(al.run("key export").stdout));
    second.ok("init --recover kit");
    assert_eq!(second.names(), ["t", "t/kept"]);
}

#[test]
fn the_manual_has_a_page_for_every_command_and_completions_that_bash_loads() {
    let cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    cluster.admin.ok("manual share");
    let page = std::fs::read_to_string(cluster.path("share/man/man1/surety-admin-tenant-add.1")).unwrap();
    assert!(page.contains("quota"));
    cluster.admin.write("try", b"source share/bash-completion/completions/surety; COMP_WORDS=(surety au); COMP_CWORD=1; _surety surety au surety; echo $COMPREPLY");
    assert_eq!(Process::start(&mut cluster.admin.wrapped("bash", "try")).finish().text(), "audit\n");
}

#[test]
fn the_units_reload_needs_only_a_shell() {
    let unit = std::fs::read_to_string(crate::harness::files::checkout().join("ops/systemd/surety.service"))
        .unwrap();
    let script =
        unit.lines().find_map(|line| line.strip_prefix("ExecReload=/bin/sh -c ")).unwrap().trim_matches('\'');
    let cluster = Cluster::new();
    let mut reload = cluster.admin.wrapped("/bin/sh", "-c");
    reload.arg(script).env("PATH", "").env("MAINPID", cluster.pid().as_raw_pid().to_string());
    Process::start(&mut reload).finish().exits(0);
    wait_until("it has reloaded", || cluster.log().contains("read the scrub settings again"));
}
