//! Mistakes and mishaps: one clear message, the right exit code, and nothing lost.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::harness::files::{self, noise};
use crate::harness::{Cluster, Process, SMALL, column, damage, number};

#[test]
fn unreadable_and_special_files_are_named_and_never_hang_a_put() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    ["good", "shut", "closed/inner"]
        .iter()
        .for_each(|name| al.write(format!("tree/{name}"), name.as_bytes()));
    al.wrapped("mkfifo", "tree/pipe").status().unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(cluster.path("tree/socket")).unwrap();
    let first = al.run("put tree t").exits(0);
    assert!(!first.stderr.contains("tree/pipe") && first.stderr.contains("tree/socket"), "{}", first.stderr);
    al.run("put tree/pipe p").fails(1, "surety put - NAME");
    al.run("put - p --exclude x").fails(2, "--exclude");
    al.run("put /dev/zero p").fails(1, "device");

    let set_modes = |mode| {
        ["tree/shut", "tree/closed"]
            .map(|name| fs::set_permissions(cluster.path(name), Permissions::from_mode(mode)).unwrap())
    };
    al.write("tree/good", b"better");
    set_modes(0);
    let second = al.unprivileged("put tree t --json").exits(3);
    assert!(
        second.stderr.contains("not stored: tree/shut") && second.stderr.contains("not stored: tree/closed")
    );
    assert_eq!(column(&second.json()["problems"], "path"), ["t/closed", "t/shut", "t/socket"]);
    al.unprivileged("put tree/shut t").fails(1, "Permission denied");
    al.unprivileged("put tree/closed t").fails(1, "Permission denied");
    al.unprivileged("get t/good tree/closed/out").fails(1, "Permission denied");
    set_modes(0o700);
    al.holds("t/good", b"better");
    al.holds("t/shut", b"shut");
    al.holds("t/closed/inner", b"closed/inner");
}

#[test]
fn wrong_names_paths_and_destinations_are_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("dir/file", b"content");
    al.write("taken", b"mine");
    std::os::unix::fs::symlink("unmounted", cluster.path("dangling")).unwrap();
    for (line, code, text) in [
        ("get absent out", 1, "there is no absent"),
        ("get dir/fil out", 1, "there is no dir/fil"),
        ("ls absent", 1, "surety ls"),
        ("log absent", 1, "there is no absent"),
        ("audit absent", 1, "there is no absent"),
        ("rm absent", 1, "there is no absent"),
        ("rm dir", 1, "add -r"),
        ("rm / -r", 2, "the name is empty"),
        ("put absent x", 1, "cannot read absent"),
        ("put taken ../x", 2, "is not a name"),
        ("put taken dir/", 2, "such as dir/FILE"),
        ("put dangling dir", 1, "cannot read dangling"),
        ("prune absent --keep-last 1", 1, "there is no absent"),
        ("put taken /", 2, "the name is empty"),
        ("put taken x --batch-size 1", 2, "batch size"),
        ("get dir/file taken", 1, "--overwrite"),
        ("get dir/file . --overwrite", 1, "is not replaced"),
        ("get dir/file /dev/null --overwrite", 1, "is not replaced"),
        ("get dir/file taken/below", 1, "cannot write taken/below"),
        ("get dir -", 1, "needs a file"),
        ("get dir/file - --at 9", 1, "there is no commit 9"),
        ("get dir/file - --offset 8", 1, "past the end"),
        ("splice dir/file --offset 5 --delete 3", 1, "past the end"),
        ("splice dir/file --offset 0 --insert absent", 1, "cannot read absent"),
        ("splice dir/file --offset 0 --insert .", 1, "cannot read the input"),
        ("prune", 2, "--keep-last"),
        ("prune --keep-last 0", 2, "--keep-last"),
        ("prune --keep-within soon", 2, "such as 30s"),
        ("key revoke 1234", 1, "surety key list"),
        ("ls --home elsewhere", 1, "surety init"),
        ("frobnicate", 2, "frobnicate"),
    ] {
        al.run(line).fails(code, text);
        if !line.starts_with("get") || !line.contains(" -") {
            assert_eq!(al.run(&format!("{line} --json")).json()["exit_code"], code, "{line}");
        }
    }
    assert_eq!(fs::read(cluster.path("taken")).unwrap(), b"mine");
    assert!(!cluster.path("out").exists() && !cluster.path("elsewhere").exists());
    assert_eq!(number(&al.ok("status"), "commit"), 1);
}

#[test]
fn a_wrong_invite_is_explained_and_a_right_one_works_once() {
    let (cluster, other) = (Cluster::new(), Cluster::new());
    let (device, invite) =
        (cluster.admin.named("home"), cluster.admin.run("admin tenant add al").exits(0).text());
    for (content, text) in [("", "is empty"), ("hello", "is not an invite"), (&invite[..300], "cut short")] {
        device.write("invite", content.as_bytes());
        device.run("init --invite invite").fails(1, text);
    }
    device.run("init --invite data/admin.key").fails(1, "is an admin key");
    device.run("init --invite absent").fails(1, "cannot be read");
    device.write("invite", format!("Hello,\r\n> {}\r\n> {}\r\n", &invite[..500], &invite[500..]).as_bytes());
    device.run("init --recover invite").fails(1, "is an invite");
    device.run(&format!("init --invite invite --node {}", other.listen)).fails(1, "another cluster");

    assert!(
        device
            .run("init --invite invite")
            .exits(0)
            .stderr
            .contains("Without a kit, a lost machine means lost data")
    );
    device.put("f", b"mine");
    cluster.admin.named("second").run("init --invite invite").fails(1, "already been used");
    device.write("invite", &cluster.admin.run("admin tenant add bo").stdout);
    device.run("init --invite invite").fails(1, "already holds a vault");
    cluster.admin.named("second").ok("init --invite invite");
    device.holds("f", b"mine");
}

#[test]
fn an_unreachable_node_gives_exit_5_and_no_verdict() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("f", b"content");
    al.write("invite", &al.run("admin tenant add bo").stdout);
    cluster.kill();
    for line in [
        "ls",
        "audit",
        "get f out",
        "put invite g",
        "status",
        "prune --keep-last 1",
        "admin status",
        "init --invite invite --home bo",
    ] {
        let run = al.run(&format!("{line} --timeout 200ms --json")).fails(5, "cannot reach");
        assert!(run.json()["status"].is_null());
    }
    cluster.start();
    al.ok("init --invite invite --home bo");
    al.audits("intact");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_speaks_only_a_later_protocol_is_not_taken_for_another_cluster() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    #[expect(deprecated, reason = "the node has this provider too")]
    let provider = rustls::crypto::ring::default_provider();
    let own = rcgen::generate_simple_self_signed([]).unwrap();
    let mut tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![own.cert.der().clone()], own.signing_key.into())
        .unwrap();
    tls.alpn_protocols = vec![b"surety/2".to_vec()];
    let tls = quinn::crypto::rustls::QuicServerConfig::try_from(tls).unwrap();
    let config = quinn::ServerConfig::with_crypto(std::sync::Arc::new(tls));
    let later = quinn::Endpoint::server(config, ([127, 0, 0, 1], 0).into()).unwrap();
    let address = later.local_addr().unwrap();
    tokio::spawn(async move {
        while let Some(incoming) = later.accept().await {
            let _ = incoming.await;
        }
    });
    al.run(&format!("ls --node {address}")).fails(1, "speaks another version of the protocol");
}

#[test]
fn an_emptied_or_cut_file_of_a_home_is_never_read_as_no_data() {
    let cluster = Cluster::new();
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 300_000));
    al.put("f", &bytes);
    for (name, kept) in ["vault.key", "head", "cache-0.redb", "vault.sketch"]
        .into_iter()
        .flat_map(|name| [(name, 0), (name, 1)])
    {
        let copy = al.named(format!("{}-{kept}", &name[1..]));
        files::copy(&al.home, &copy.home);
        damage::open(&copy.home.join(name)).set_len(damage::size(&copy.home.join(name)) / 2 * kept).unwrap();
        match name {
            "vault.key" => {
                copy.run("init --invite al.invite").fails(1, name);
                copy.run("ls").fails(1, "init --recover");
                continue;
            }
            "head" => {
                copy.run("ls").fails(1, "surety head accept");
                copy.ok("head accept");
            }
            _ => assert_eq!(copy.run("audit").exits(0).stderr.matches(name).count(), 1, "{name}"),
        }
        copy.holds("f", &bytes);
        copy.audits("intact");
        assert_eq!(copy.ok("status")["sketched_blocks"], al.ok("status")["blocks"]);
    }
}

#[test]
fn an_emptied_or_cut_file_of_a_node_is_never_read_as_no_data() {
    let mut cluster = Cluster::with("--shards 1");
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 300_000));
    al.put("f", &bytes);
    cluster.kill();
    // With these, the node would mend itself.
    ["recovery", "cluster.copy"].iter().for_each(|name| files::remove(&cluster.data.join(name)));
    for name in ["node.key", "control.redb"] {
        let (path, whole) = (cluster.data.join(name), fs::read(cluster.data.join(name)).unwrap());
        for length in [0, 20, whole.len() / 2] {
            fs::write(&path, &whole[..length]).unwrap();
            Process::start(&mut cluster.serve("--init")).finish().fails(1, name);
        }
        fs::remove_file(&path).unwrap();
        Process::start(&mut cluster.serve("--init")).finish().fails(1, name).fails(1, "--from DIR");
        fs::write(&path, whole).unwrap();
    }
    cluster.start();
    al.holds("f", &bytes);
    al.audits("intact");
}

#[test]
fn a_rotted_key_in_the_cache_is_never_taken_for_a_missing_row() {
    let cluster = Cluster::new();
    (100..300).for_each(|n| cluster.admin.write(format!("tree/f{n}"), &noise(n, 2000)));
    let flips = (0..3).flat_map(|key| [(key, 0, 1), (key, 0, 2), (key, 5, 0x40)]);
    // A prune moves the rows out of the cache, so each flip has a vault of its own.
    for (n, (key, at, bit)) in flips.enumerate() {
        let al = cluster.tenant(&format!("t{n}"), SMALL);
        al.ok("put tree t");
        let chunk = crate::harness::raw::Raw::new(&al, "read").name(&noise(150, 2000));
        let key = &[b"vt/f110\0".to_vec(), b"vt/f299\0".to_vec(), [b"c", &chunk.0[..]].concat()][key];
        let path = al.home.join("cache-0.redb");
        let whole = fs::read(&path).unwrap();
        let places = whole.windows(key.len()).enumerate().filter(|(_, window)| window == key);
        places.for_each(|(start, _)| damage::write(&path, (start + at) as u64, &[key[at] ^ bit]));
        let prune = al.run("prune --keep-last 9 --json").exits(0);
        assert!(prune.stderr.contains("it is only a cache") && number(&prune.json(), "versions_kept") == 201);
        fs::remove_file(path).unwrap();
        al.restores("t", "tree");
    }
}
