//! What exit 0 of a restore means, and what it does with what is in its way.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;

use crate::harness::files::{self, ending, noise};
use crate::harness::raw::{self, Content, Op, Raw};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, Process, Run, SURETY, column, damage, number, wait_until};

/// Runs `line` under strace with `options`, and returns the calls too.
fn traced(device: &Device, options: &str, line: &str) -> (Run, Vec<String>) {
    let mut command = device.wrapped("strace", &format!("-f -qq -y -o trace {options}"));
    let run = Process::start(command.arg(SURETY).args(line.split(' '))).finish();
    (run, fs::read_to_string(device.dir.join("trace")).unwrap().lines().map(str::to_owned).collect())
}

fn with_tree(cluster: &Cluster) -> Device {
    let al = cluster.tenant("al", "");
    (0..200).for_each(|n| al.write(format!("tree/d{}/f{n}", n % 5), &noise(n, 300)));
    al.ok("put tree t");
    al
}

#[test]
fn a_restore_ends_with_a_sync_and_replaces_nothing_before_one() {
    let cluster = Cluster::new();
    let al = with_tree(&cluster);
    let calls = |line: &str| {
        let (run, mut calls) =
            traced(&al, "-e trace=syncfs,fsync,fdatasync,renameat,renameat2,pwrite64,utimensat", line);
        run.exits(0);
        calls.retain(|call| call.contains("/out") && call.contains('('));
        let letter = |call: &String| match () {
            () if call.contains("sync") => 's',
            () if call.contains("rename") => 'r',
            () => 'w',
        };
        let mut letters = Vec::from_iter(calls.iter().map(letter));
        let syncs = letters.iter().filter(|letter| **letter == 's').count();
        letters.dedup();
        (String::from_iter(letters), syncs)
    };
    fs::create_dir(cluster.path("out")).unwrap();
    let (order, syncs) = calls("get t out/new");
    assert!(order.ends_with('s') && syncs == 1, "{order}");
    // Files that are right are left in place, but the run before may not have got to its sync.
    assert_eq!(calls("get t out/new --overwrite"), ("ws".to_owned(), 1));
    al.shell("truncate -s 1 out/new/*/*");
    let (order, syncs) = calls("get t out/new --overwrite");
    assert!(order.starts_with("wsr") && order.ends_with('s') && syncs == 2, "{order}");
    assert_eq!(calls("get t/d0/f0 out/lone"), ("wsrs".to_owned(), 2));
}

#[test]
fn an_error_from_a_close_or_a_sync_fails_the_restore() {
    let cluster = Cluster::new();
    let al = with_tree(&cluster);
    // The first closes are the loader's.
    for (out, fault, cause) in [
        ("a", "close:error=EDQUOT:when=40+", "disk is full"),
        ("b", "syncfs:error=EIO", "may not be whole"),
        ("c", "syncfs:error=EDQUOT", "disk is full"),
    ] {
        traced(&al, &format!("-e inject={fault}"), &format!("get t {out}")).0.fails(1, cause);
    }
    let unwritten = traced(&al, "-e inject=close:error=EIO:when=40+", "get t d --json").0.exits(3).json();
    assert_eq!(number(&unwritten, "files") as usize + column(&unwritten["problems"], "path").len(), 200);
    traced(&al, "-e inject=fsync:error=EIO", "get t/d0/f0 e").0.fails(1, "Input/output error");
    assert!(!cluster.path("e").exists());

    let mut command = al.wrapped("strace", "-f -qq -o trace -e inject=fsync:error=EIO");
    let output = command
        .arg(SURETY)
        .args(["get", "t/d0/f0", "-"])
        .stdout(fs::File::create(cluster.path("f")).unwrap());
    assert_eq!(output.output().unwrap().status.code(), Some(1));
}

#[test]
fn owners_modes_and_times_that_were_not_applied_are_reported() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let (name, empty) =
        (|name: &str| name.as_bytes().to_vec().into(), Content::File(Default::default(), None));
    let foreign = |content| (content, 0o6755, 54_321, 54_321, (0, 0), Default::default());
    let ops = [
        Op::Put(name("t/file"), foreign(empty.clone())),
        Op::Put(name("t/link"), foreign(Content::Symlink(name("file")))),
    ];
    Raw::new(&al, "owner").commit(&[&ops[..], &[raw::put("u", empty)]].concat(), &[]);
    let within = |mapping: &str, line: &str| {
        Process::start(al.wrapped("unshare", mapping).arg(SURETY).args(line.split(' '))).finish()
    };

    // Root, where there is no such user; and then a user who is not root.
    let report = within("-Ur", "get t a --json").exits(3).json();
    assert_eq!(column(&report["problems"], "state"), ["metadata"; 2]);
    assert!(
        column(&report["problems"], "cause").iter().all(|cause| cause.contains("its owner, 54321:54321"))
    );
    let run = within("-U --map-user=7 --map-group=7", "get t b --json").exits(0);
    assert!(number(&run.json(), "owners_not_set") == 2 && run.stderr.contains("restore as root"));
    for out in ["a/file", "b/file"] {
        assert_eq!(cluster.path(out).metadata().unwrap().mode() & 0o7777, 0o755);
    }

    // A file system that refuses, and one that only says yes.
    al.put("own", b"content");
    al.write("plain", b"content");
    fs::File::open(cluster.path("plain")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    fs::set_permissions(cluster.path("plain"), PermissionsExt::from_mode(0o751)).unwrap();
    al.ok("put plain plain");
    for (fault, cause) in [
        ("fchmod:error=EPERM", "its mode, 751,"),
        ("fchmod:retval=0", "its mode"),
        ("utimensat:retval=0", "its time"),
    ] {
        al.write("c", b"other");
        let run = traced(&al, &format!("-e inject={fault}"), "get plain c --overwrite").0.exits(3);
        assert!(run.stderr.contains(cause), "{}", run.stderr);
        assert_eq!(fs::read(cluster.path("c")).unwrap(), b"content");
    }
}

#[test]
fn the_next_restore_clears_away_what_a_killed_one_left_and_not_what_a_running_one_needs() {
    let cluster = Cluster::new();
    let (al, big) = (cluster.tenant("al", ""), noise(0, 40 << 20));
    al.put("t/inner/big", &big);
    al.write("small/note", b"note");
    al.write("small/.surety-0123456789abcdef.part", b"a file of the vault");
    al.ok("put small small");
    let held_up = |line: &str, dir: &str| {
        let relay = Relay::after_bytes(&cluster.listen, 25 << 20);
        let client = relay.run(&al, line);
        wait_until("a part is written", || {
            ending(&cluster.path(dir), "part").iter().any(|path| damage::size(path) > 0)
        });
        (relay, client)
    };

    // The second restore has no need to go into the folder where the first was.
    let (_, client) = held_up("get t out", "out");
    client.signal(Signal::KILL);
    client.finish().exits(-1);
    al.ok("get small out --overwrite");
    assert_eq!(ending(&cluster.path("out"), "part"), [cluster.path("out/.surety-0123456789abcdef.part")]);

    drop(held_up("get t/inner/big lone/big", "lone"));
    al.ok("get small/note lone/note");
    assert!(ending(&cluster.path("lone"), "part").is_empty());

    let (relay, running) = held_up("get t/inner/big lone/big", "lone");
    al.ok("get small/note lone/second");
    relay.open();
    running.finish().exits(0);
    assert_eq!(files::hash(&cluster.path("lone/big")), blake3::hash(&big));
}

#[test]
fn overwriting_replaces_any_kind_with_any_other_and_loses_no_file_in_a_folder() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let make = |kind: &str, path: &str| match kind {
        "file" => al.write(path, path.as_bytes()),
        "link" => symlink("../outside", cluster.path(path)).unwrap(),
        "twin" => fs::hard_link(cluster.path(path).with_file_name("0"), cluster.path(path)).unwrap(),
        _ => fs::create_dir_all(cluster.path(path).join("nested")).unwrap(),
    };
    let kinds = ["file", "link", "twin", "folder"];
    ["tree/0", "out/0", "outside/mine"].iter().for_each(|path| al.write(path, path.as_bytes()));
    for (old, new) in kinds.into_iter().flat_map(|old| kinds.map(|new| (old, new))) {
        make(old, &format!("out/{old}-{new}"));
        make(new, &format!("tree/{old}-{new}"));
    }
    al.ok("put tree t");
    al.ok("get t out --overwrite");
    files::assert_same(&cluster.path("tree"), &cluster.path("out"));
    assert_eq!(cluster.path("outside").read_dir().unwrap().count(), 1);

    fs::create_dir(cluster.path("vacant")).unwrap();
    al.run("get t/0 vacant/ --overwrite").fails(1, "is not replaced");
    al.ok("get t/0 vacant --overwrite");
    al.put("implied/0/below", b"below");
    al.ok("get implied out --overwrite");
    assert!(
        al.run("get t out --overwrite").exits(3).stderr.contains("a folder with files in it is in the way")
    );
    assert_eq!(fs::read(cluster.path("out/0/below")).unwrap(), b"below");
}

#[test]
fn after_a_folder_became_a_file_or_a_link_an_append_keys_backup_restores() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let machine = al.invite("machine", "append");
    ["tree/a/inner", "tree/a.txt", "tree/b/deep/inner"].iter().for_each(|name| al.write(name, b"inner"));
    machine.ok("put tree t");
    ["tree/a", "tree/b"].iter().for_each(|name| files::remove(&cluster.path(name)));
    al.write("tree/a", b"a file now");
    symlink("a.txt", cluster.path("tree/b")).unwrap();
    machine.ok("put tree t");
    for _ in 0..2 {
        al.restores("t", "tree");
        al.holds("t/a/inner --at 1", b"inner");
        al.ok("prune --keep-last 1");
    }
    let run = al.run("get t out --json").exits(0);
    assert!(number(&run.json(), "superseded") == 3 && run.stderr.contains("t/a is no folder any more"));
}

#[test]
fn the_deepest_tree_is_stored_and_restored_with_few_descriptors() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let descend = |top: &str, visit: &dyn Fn(&rustix::fd::OwnedFd, usize)| {
        let mut dir = rustix::fs::open(cluster.path(top), OFlags::DIRECTORY, Mode::empty()).unwrap();
        for depth in 0..8190 {
            visit(&dir, depth);
            dir = rustix::fs::openat(&dir, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
        }
    };
    // Each `z` comes after the descent, when its folder has been closed.
    let has_file = |depth: usize| depth.is_multiple_of(97);
    fs::create_dir(cluster.path("tree")).unwrap();
    descend("tree", &|dir, depth| {
        rustix::fs::mkdirat(dir, "d", Mode::RWXU).unwrap();
        if has_file(depth) {
            rustix::io::write(
                rustix::fs::openat(dir, "z", OFlags::CREATE | OFlags::WRONLY, Mode::RWXU).unwrap(),
                b"z",
            )
            .unwrap();
        }
    });
    for line in ["put tree t", "get t out", "get t out --overwrite"] {
        Process::start(al.wrapped("prlimit", "--nofile=256:256").arg(SURETY).args(line.split(' ')))
            .finish()
            .exits(0);
    }
    descend("out", &|dir, depth| {
        assert_eq!(rustix::fs::statat(dir, "z", rustix::fs::AtFlags::empty()).is_ok(), has_file(depth))
    });
    assert!(al.wrapped("rm", "-rf tree out").status().unwrap().success());
}

#[test]
fn a_file_under_a_lease_is_waited_for() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("tree/lent", b"lent");
    // As a client of Samba does, the holder writes what it has cached when the lease is called back.
    let script = "import fcntl, os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
file = os.open('tree/lent', os.O_WRONLY | os.O_APPEND)
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('held', flush=True)
signal.sigwait([signal.SIGIO])
os.write(file, b' and cached')";
    let mut holder = Process::start(al.wrapped("python3", "-c").arg(script));
    assert_eq!(BufReader::new(holder.0.stdout.take().unwrap()).lines().next().unwrap().unwrap(), "held");
    al.ok("put tree t");
    al.holds("t/lent", b"lent and cached");
}

#[test]
fn an_exclude_that_is_written_as_a_path_works_or_is_warned_about() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    ["tree/private/f", "tree/g"].iter().for_each(|name| al.write(name, b"x"));
    for pattern in
        [cluster.path("tree/private").to_str().unwrap(), "./private", "tree/private/", "./tree/private"]
    {
        assert_eq!(al.run(&format!("put tree t --exclude {pattern}")).exits(0).stderr, "");
        assert_eq!(al.names(), ["t", "t/g"]);
    }
    let put = al.ok("put tree t --exclude /elsewhere/private --exclude *.tmp");
    assert!(
        put["warnings"][0].as_str().unwrap().starts_with("nothing was left out for `/elsewhere/private`:")
    );
}

#[test]
fn a_kit_is_written_to_a_new_file_that_only_its_owner_can_read() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    assert!(al.ok("key export --output vault.kit")["kit"].is_null());
    let kit = fs::read(cluster.path("vault.kit")).unwrap();
    assert_eq!(cluster.path("vault.kit").metadata().unwrap().mode() & 0o777, 0o600);
    al.run("key export --output vault.kit").fails(1, "it exists");
    al.run("key export --output absent/vault.kit").fails(1, "cannot write the kit");
    al.run("key export --role public --output public.kit").fails(1, "--public-tags");
    assert!(fs::read(cluster.path("vault.kit")).unwrap() == kit && !cluster.path("public.kit").exists());
    assert_eq!(column(&al.ok("key list")["keys"], "key").len(), 2);
    al.named("second").ok("init --recover vault.kit");
}

#[test]
fn a_link_that_an_earlier_restore_left_at_the_destination_is_not_followed() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    fs::create_dir_all(cluster.path("outside/precious")).unwrap();
    fs::create_dir(cluster.path("tree")).unwrap();
    symlink(cluster.path("outside"), cluster.path("tree/cur")).unwrap();
    al.ok("put tree t");
    al.ok("get t/cur dest");
    al.ok("get t/cur dest --overwrite");
    fs::remove_file(cluster.path("tree/cur")).unwrap();
    al.write("tree/cur/precious", b"from the vault");
    al.ok("put tree t");
    al.ok("get t/cur dest --overwrite");
    files::assert_same(&cluster.path("tree/cur"), &cluster.path("dest"));
    assert!(cluster.path("outside/precious").is_dir() && !cluster.path("dest").is_symlink());

    // The user's own link to a folder is followed.
    symlink("outside", cluster.path("own")).unwrap();
    al.ok("get t own --overwrite");
    assert!(cluster.path("outside/cur/precious").is_file());
}
