//! What goes in comes out.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::files::{self, checkout, noise};
use crate::harness::{Cluster, Process, column, damage, number};

#[test]
fn a_source_tree_and_a_file_of_several_batches_come_back_and_the_node_holds_no_plaintext() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    files::copy(&checkout().join("crates"), &cluster.path("tree"));
    let big = noise(1, 9 << 20);
    al.write("big.bin", &big);
    al.ok("put tree secret-sources");
    al.ok("put big.bin secret-archive.bin --batch-size 2MiB");
    assert!(damage::batches(&cluster.data).iter().filter(|path| damage::size(path) > 1 << 20).count() >= 4);

    al.restores("secret-sources", "tree");
    al.restores("secret-archive.bin", "big.bin");
    al.holds("secret-archive.bin", &big);
    al.audits("intact");

    let secrets: [&[u8]; 6] = [
        b"secret-sources",
        b"secret-archive",
        b"Cargo.toml",
        b"pub(crate) fn",
        &big[..16],
        &big[5_000_000..][..16],
    ];
    for path in files::under(&cluster.data).iter().filter(|path| path.is_file() && !path.ends_with("reserve"))
    {
        let bytes = fs::read(path).unwrap();
        for secret in secrets {
            assert!(!bytes.windows(secret.len()).any(|window| window == secret), "{path:?} holds plaintext");
        }
    }
}

#[test]
fn odd_names_links_modes_times_and_holes_come_back() {
    let cluster = Cluster::new();
    let (al, tree) = (cluster.tenant("al", ""), cluster.path("tree"));
    let names: [&[u8]; 9] = [
        b"a/b",
        b"a.txt",
        b"a-/c",
        b"a0",
        b"caf\xe9",
        b"line\nbreak",
        b"\x1b[2J",
        b" - ",
        "e\u{301}/\u{e9}".as_bytes(),
    ];
    names.iter().for_each(|name| al.write(tree.join(OsStr::from_bytes(name)), name));
    al.write(tree.join("n".repeat(255)).join("deep/".repeat(200)).join("leaf"), b"deep");
    al.write("tree/empty", b"");
    al.write("tree/locked/inside", b"inside");
    fs::create_dir(tree.join("vacant")).unwrap();
    symlink("a.txt", tree.join("link")).unwrap();
    symlink(OsStr::from_bytes(b"/nowhere/\xff"), tree.join("dangling")).unwrap();
    symlink("..", tree.join("a/up")).unwrap();
    fs::hard_link(tree.join("a/b"), tree.join("locked/twin")).unwrap();
    fs::hard_link(tree.join("a/b"), tree.join("z-triplet")).unwrap();
    let sparse = fs::File::create(tree.join("sparse")).unwrap();
    sparse.set_len(200 << 20).unwrap();
    sparse.write_all_at(&noise(1, 100_000), 70 << 20).unwrap();
    fs::File::open(tree.join("a0")).unwrap().set_modified(UNIX_EPOCH - Duration::new(86_400, 5)).unwrap();
    for (name, mode) in [("a.txt", 0o4751), ("empty", 0o400), ("vacant", 0o1777), ("locked", 0o500)] {
        fs::set_permissions(tree.join(name), Permissions::from_mode(mode)).unwrap();
    }

    assert!(number(&al.ok("put tree /backups//tree/"), "bytes_stored") < 200_000);
    al.ok("get backups/tree out");
    files::assert_same(&tree, &cluster.path("out"));
    assert!(cluster.path("out/sparse").metadata().unwrap().blocks() * 512 < 1 << 20);
    al.holds("backups/tree/sparse --offset 73400310 --length 20", &[&[0; 10], &noise(1, 10)[..]].concat());

    al.write("out/a.txt", b"changed");
    al.ok("get backups/tree out --overwrite");
    files::assert_same(&tree, &cluster.path("out"));
    al.ok("get / all");
    files::assert_same(&tree, &cluster.path("all/backups/tree"));

    assert_eq!(column(&al.ok("ls")["entries"], "path"), ["backups"]);
    let listing = al.ok("ls backups/tree");
    assert_eq!(listing["entries"].as_array().unwrap().len(), tree.read_dir().unwrap().count());
    assert!(
        column(&listing["entries"], "path_base64")
            .contains(&data_encoding::BASE64.encode(b"backups/tree/caf\xe9"))
    );
    let shown = al.run("ls -r").exits(0).text();
    assert!(!shown.contains('\x1b') && shown.contains(r"line\nbreak"), "{shown}");
    ["tree", "out", "all"].iter().for_each(|name| files::remove(&cluster.path(name)));
}

#[test]
fn a_name_mirrors_its_path_and_a_repeated_put_reads_and_sends_only_what_changed() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    (0..40).for_each(|n| al.write(format!("tree/d{}/f{n}", n % 4), &noise(n, 100_000)));
    al.ok("put tree t");
    // A file that was written a moment before it was read is read once more.
    crate::harness::wait_until("no file is read", || number(&al.ok("put tree t"), "files_read") == 0);
    assert!(number(&al.ok("put tree t"), "bytes_sent") < 100_000);

    let (edited, time) =
        (cluster.path("tree/d1/f1"), cluster.path("tree/d1/f1").metadata().unwrap().modified().unwrap());
    damage::flip(&edited, 5);
    damage::open(&edited).set_modified(time).unwrap();
    fs::rename(cluster.path("tree/d2"), cluster.path("tree/moved")).unwrap();
    files::remove(&cluster.path("tree/d3"));
    al.write("tree/d3", b"a file where a folder was");
    let put = al.ok("put tree t");
    assert_eq!((number(&put, "files_read"), number(&put, "removed")), (12, 21));
    assert!(number(&put, "bytes_sent") < 250_000, "{put}");
    al.restores("t", "tree");
}

#[test]
fn excluded_names_and_the_home_are_left_out() {
    let cluster = Cluster::new();
    cluster.tenant("al", "");
    for name in ["a.rs", "a.tmp", "keep.tmp", "target/x", "src/target/y", "src/b.tmp", "src/cache/z", "cache"]
    {
        cluster.admin.write(format!("tree/{name}"), b"x");
    }
    fs::rename(cluster.path("al"), cluster.path("tree/home")).unwrap();
    let al = cluster.admin.named("tree/home");
    al.write("patterns", b"\xef\xbb\xbf# build\r\n/target\r\n\r\ncache/\r\n");
    al.ok("put tree t --exclude-file patterns --exclude *.tmp --exclude !keep.tmp");
    assert_eq!(
        al.names(),
        ["t", "t/a.rs", "t/cache", "t/keep.tmp", "t/src", "t/src/target", "t/src/target/y"]
    );
    al.run("put tree t --exclude a{b").fails(2, "exclude pattern");
}

#[test]
fn a_bar_is_drawn_on_a_terminal_and_nowhere_else() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let mut command = al.wrapped("script", "-qefc");
    command
        .env("TERM", "xterm")
        .args([&format!("stty cols 100 rows 30; {} put - slow < pipe", crate::harness::SURETY), "screen"]);
    al.wrapped("mkfifo", "pipe").status().unwrap();
    let on_terminal = Process::start(&mut command);
    let pipe = fs::File::options().write(true).open(cluster.path("pipe")).unwrap();
    crate::harness::wait_until("a bar shows", || {
        fs::read_to_string(cluster.path("screen")).is_ok_and(|screen| screen.contains("storing"))
    });
    drop(pipe);
    on_terminal.finish().exits(0);
    al.write("file", &noise(1, 30 << 20));
    assert_eq!(al.run("put file file").exits(0).stderr, "");
}

#[test]
fn the_quickstart_stores_damages_mends_and_restores() {
    let mut command = std::process::Command::new(checkout().join("ops/quickstart"));
    let shown = Process::start(command.env("SURETY_BIN", crate::harness::SURETY)).finish().exits(0).text();
    for expected in [
        "surety backup",
        "mended by the server, 0 mended by this device",
        "; 0 mended by the server",
        "identical",
    ] {
        assert!(shown.contains(expected), "no `{expected}` in:\n{shown}");
    }
}
