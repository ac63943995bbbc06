//! What a backup takes, and what it refuses.

use serde_json::json;

use super::{assert_identical, back_up, changes, commits, paths};
use crate::harness::files::noise;
use crate::harness::{Cluster, Process, SMALL, SURETY, column, number, wait_until};

#[test]
fn several_paths_caches_and_other_file_systems() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell(
        "mkdir -p m/{etc/{cache/deep,fake,mnt},var/{lib,log}}; cd m; for d in etc etc/cache etc/fake var var/lib var/log; do echo > $d/f; done
         echo 'Signature: 8a477f597d28d172789f06886806bc55' > etc/cache/CACHEDIR.TAG; echo no > etc/fake/CACHEDIR.TAG",
    );
    let mounts = "for d in etc/mnt var/lib; do mount -t tmpfs none m/$d; echo > m/$d/foreign; done";
    al.shell(&format!("unshare -Urm bash -ec '{mounts}; surety backup m/etc m/var/lib --name s -x --exclude-caches; surety put m p -x'"));
    al.ok("restore s out");
    let expected = "etc etc/cache etc/cache/CACHEDIR.TAG etc/f etc/fake etc/fake/CACHEDIR.TAG etc/fake/f etc/mnt var var/lib var/lib/foreign";
    assert_eq!(paths(&al, "out").join(" "), expected);
    assert!(
        !al.names().concat().contains("p/etc/mnt/foreign") && al.names().contains(&"p/etc/cache/deep".into())
    );
    assert_eq!(al.ok("snapshots")["snapshots"][0]["source"], json!(cluster.path("m")));
}

#[test]
fn a_copy_is_not_read_again_with_ignore_inode_and_a_dry_run_stores_nothing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir src; echo 1 > src/same; echo 2 > src/gone; echo 3 > src/edited");
    wait_until("the files are remembered", || number(&al.ok("backup src --name s"), "files_read") == 0);
    al.shell("cp -a src copy; rm -r src; mv copy src");
    assert_eq!(number(&al.ok("backup src --name s --ignore-inode"), "files_read"), 0);

    al.shell("rm src/gone; echo 4 >> src/edited");
    al.write("src/new", &noise(1, 3 << 20));
    let before = al.ok("status");
    for line in ["backup src --name s --dry-run", "put src s --dry-run"] {
        assert_eq!(changes(&al, line), ["changed edited", "removed gone", "added new"]);
        let report = al.ok(line);
        assert!(
            number(&report, "bytes_stored") > 3 << 20 && number(&report, "bytes_sent") < 100_000,
            "{report}"
        );
    }
    assert_eq!(
        ["head", "used_bytes"].map(|field| before[field].clone()),
        ["head", "used_bytes"].map(|field| al.ok("status")[field].clone())
    );
}

#[test]
fn a_program_that_fails_makes_no_snapshot() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).invite("machine", "append");
    al.shell("surety backup --name db --command -- printf %s --rows");
    for (script, text) in [
        ("head -c 5M /dev/urandom; exit 3", "exit status: 3"),
        ("echo half; kill -9 $$", "signal"),
        ("echo all; exec >&-; sleep 0.2; false", "exit status: 1"),
        ("true", "--allow-empty"),
    ] {
        al.try_shell(&format!("surety backup --name db --command -- sh -c '{script}'")).fails(1, text);
    }
    al.run("backup --name db --command -- no-such-program").fails(1, "cannot run no-such-program");
    al.run("backup --name db --exclude x --command -- true").fails(2, "leave them out");
    assert_eq!((commits(&al, "db"), al.run("restore db -").exits(0).text()), (vec![1], "--rows".into()));
}

#[test]
fn a_source_that_has_become_empty_is_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).invite("machine", "append");
    al.shell("mkdir -p m/{a,b/spool}; echo > m/a/f; echo > m/b/f; echo > m/b/spool/job");
    ["m/a --name one", "m/a m/b --name two"].iter().for_each(|what| _ = back_up(&al, what));
    al.shell("rm m/b/spool/job");
    assert_eq!(column(&al.ok("backup m/a m/b --name two")["problems"], "state"), ["empty"]);
    al.shell("rm m/a/f; mkdir m/a/lost+found");
    for what in ["m/a --name one", "m/a m/b --name two"] {
        al.run(&format!("backup {what}")).fails(1, "m/a has become empty");
        back_up(&al, &format!("{what} --allow-empty"));
    }
    assert_eq!(commits(&al, "").len(), 5);
    al.ok("restore one out");
    assert_identical(&al, "m/a", "out");
}

#[test]
fn a_file_that_cannot_be_read_keeps_its_version_and_the_snapshot_says_so() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir src; echo old > src/shut; echo > src/open");
    back_up(&al, "src --name s");
    al.shell("echo new > src/shut; chmod 0 src/shut");
    al.unprivileged("backup src --name s").exits(3);
    assert_eq!(column(&al.ok("snapshots")["snapshots"], "unreadable"), ["0", "1"]);
    al.ok("forget --keep-last 1 --prune");
    assert!(al.run("restore s out").exits(0).stderr.contains("could not read 1"));
    assert_eq!(al.shell("cat out/shut"), "old\n");
}

#[test]
fn a_limited_backup_shows_its_total_its_file_and_the_time_left() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("src/first\x1b[2J", &noise(1, 40 << 20));
    al.write("src/second", &noise(2, 20 << 20));
    let mut command = al.wrapped("script", "-qefc");
    let line = format!("stty cols 140 rows 30; {SURETY} backup src --name s --limit-upload 32KiB");
    let on_terminal = Process::start(command.env("TERM", "xterm").args([&line, "screen"]));
    // At that rate it cannot end before the test does.
    wait_until("the bar has it all", || {
        let screen = std::fs::read_to_string(cluster.path("screen")).unwrap_or_default();
        screen.contains("/60.00 MiB") && screen.contains(" left s/first\\u{1b}[2J")
    });
    drop(on_terminal);
    al.write("small", &noise(3, 500_000));
    back_up(&al, "small --name small --limit-upload 1MiB/s");
    assert!(al.run("restore small - --limit-download 1MiB").exits(0).stdout == noise(3, 500_000));
    al.run("backup small --name small --limit-upload 500").fails(2, "at least 32KiB");
}

#[test]
fn a_shared_set_a_set_over_another_and_a_future_time_get_a_warning() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let [one, other] = ["one", "other"].map(|name| al.invite(name, "append"));
    al.write("src/f", b"f");
    for (device, rest, warning) in [
        (&one, "web/etc", ""),
        (&one, "web/etc", ""),
        (&other, "web/etc", "give each a set of its own"),
        (&one, "web", "the set web/etc is under web"),
        (&al, "later --time 2200-01-01", "has not come yet"),
    ] {
        let said = device.run(&format!("backup src --name {rest}")).exits(0).stderr;
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{rest}: {said}");
    }
}
