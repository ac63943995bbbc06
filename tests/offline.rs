//! `--from DIR --kit FILE`: restoring from data folders, with no node.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::{Cluster, Device, Process, SMALL, column, damage, number};

const FROM: &str = "--from data --kit kit";

fn export_kit(device: &Device) {
    device.ok("key export --output kit");
}

/// A vault with a history, a prune and a removal, whose node is stopped and whose home is gone.
fn stranded(setup: &str) -> (Cluster, Device) {
    let mut cluster = Cluster::new();
    let al = cluster.admin.tenant_with("al", SMALL, setup);
    export_kit(&al);
    (0..40).for_each(|n| al.write(format!("tree/d{}/f{n}", n % 3), &noise(n, 3000)));
    al.write("tree/large", &noise(99, 1 << 20));
    al.ok("put tree t");
    al.put("gone", b"pruned");
    al.ok("rm gone");
    al.ok("prune --keep-last 1");
    al.invite("writer", "append").put("note", b"older");
    al.put("note", b"newer");
    al.put("removed", b"removed");
    al.ok("rm removed");
    cluster.kill();
    files::remove(&al.home);
    (cluster, al)
}

#[track_caller]
fn reads_back(al: &Device) -> String {
    let listed = al.run(&format!("ls --json {FROM}")).exits(0);
    assert_eq!(column(&listed.json()["entries"], "path"), ["note", "t"]);
    al.restores(&format!("t {FROM}"), "tree");
    al.holds(&format!("note {FROM}"), b"newer");
    assert!(!al.home.exists());
    listed.stderr
}

fn keep_only(data: &Path, endings: &[&str]) {
    let is_kept = |path: &Path| endings.iter().any(|ending| path.to_string_lossy().ends_with(ending));
    files::under(data)
        .iter()
        .filter(|path| path.is_file() && !is_kept(path))
        .for_each(|path| fs::remove_file(path).unwrap());
}

#[test]
fn blocks_and_a_kit_are_enough_and_nothing_is_written() {
    for setup in ["", "--parity 25", "--public-tags"] {
        let (cluster, al) = stranded(setup);
        files::copy(&cluster.data, &cluster.path("whole"));
        assert_eq!(reads_back(&al), "");
        files::assert_same(&cluster.path("whole"), &cluster.data);
        al.wrapped("chmod", "-R a-w data").status().unwrap();
        al.unprivileged(&format!("get t out {FROM}")).exits(0);

        for (kept, has_heads) in [(".heads", true), ("catalog.redb", true), (".blk", false)] {
            files::remove(&cluster.data);
            files::copy(&cluster.path("whole"), &cluster.data);
            keep_only(&cluster.data, &[".blk", kept]);
            files::copy(&cluster.data, &cluster.path("before"));
            assert_eq!(reads_back(&al).contains("found among the blocks"), !has_heads, "{kept}");
            files::assert_same(&cluster.path("before"), &cluster.data);
            files::remove(&cluster.path("before"));
        }
    }
}

#[test]
fn a_cut_or_rotten_log_never_hides_the_newest_commits() {
    let (cluster, al) = stranded("");
    keep_only(&cluster.data, &[".blk", ".heads"]);
    let log = files::ending(&cluster.data, "heads").remove(0);
    let whole = fs::read(&log).unwrap();
    for at in [0, 20, whole.len() / 2, whole.len() - 1] {
        fs::write(&log, &whole[..at]).unwrap();
        reads_back(&al);
        fs::write(&log, [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat()).unwrap();
        reads_back(&al);
    }
}

#[test]
fn a_log_that_is_whole_but_old_is_outvoted_or_warned_of() {
    let (mut cluster, al) = stranded("");
    let log = files::ending(&cluster.data, "heads").remove(0);
    let old = fs::read(&log).unwrap();
    cluster.start();
    al.named("writer").put("note", b"newest");
    cluster.kill();
    fs::write(&log, old).unwrap();
    al.holds(&format!("note {FROM}"), b"newest");
    files::delete_all(&cluster.data, "redb");
    assert!(reads_back(&al).contains("a later commit than the heads do"));
}

#[test]
fn damage_is_mended_from_the_sketches_there_or_else_named() {
    let (cluster, al) = stranded("");
    keep_only(&cluster.data, &[".blk", ".iblt", ".heads"]);
    files::remove(damage::batches(&cluster.data).last().unwrap());
    damage::rot(&cluster.data, 4096, 40, 1);
    files::copy(&cluster.data, &cluster.path("before"));
    reads_back(&al);
    files::assert_same(&cluster.path("before"), &cluster.data);

    files::delete_all(&cluster.data, "iblt");
    let run = al.run(&format!("get t out {FROM}")).exits(4);
    assert!(run.stderr.contains("damaged") && !cluster.path("out/large").exists(), "{}", run.stderr);
}

#[test]
fn a_stored_file_that_looks_like_a_commit_is_not_taken_for_one() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    export_kit(&al);
    // One segment, whose zstd frame has a raw block with the removal of `victim`.
    let removal = [&b"\x81\xa6Remove\xc4\x06"[..], b"victim"].concat();
    let frame = [&[0x28, 0xb5, 0x2f, 0xfd, 0x20, 16, 16 << 3 | 1, 0, 0][..], &removal].concat();
    let lengths = [248u32, frame.len() as u32].map(u32::to_le_bytes);
    let forged = [lengths.as_flattened(), &frame, &noise(1, 248 - frame.len())].concat();
    al.put("victim", b"precious");
    al.put("forged", &forged);
    cluster.kill();
    keep_only(&cluster.data, &[".blk"]);
    assert_eq!(column(&al.ok(&format!("ls {FROM}"))["entries"], "path"), ["forged", "victim"]);
}

#[test]
fn a_commit_of_several_batches_is_found_among_the_blocks() {
    let mut cluster = Cluster::new();
    let al = cluster.admin.tenant_with("al", SMALL, "--parity 25");
    export_kit(&al);
    let name = |n: u64| data_encoding::HEXLOWER.encode(&noise(n, 120));
    (0..12_000).for_each(|n| al.write(format!("tree/{}", name(n)), b""));
    al.ok("put tree t");
    cluster.kill();
    keep_only(&cluster.data, &[".blk"]);
    assert_eq!(al.ok(&format!("ls t {FROM}"))["entries"].as_array().unwrap().len(), 12_000);
}

#[test]
fn several_folders_make_up_for_each_other() {
    let mut fleet = Fleet::new(3, "");
    let (al, bytes) = (fleet.tenant("al", &format!("{SMALL} --delta 8")), noise(1, 1 << 20));
    export_kit(&al);
    al.put("f", &bytes);
    fleet.converge();
    fleet.kill(0);
    al.put("later", b"later");
    (1..3).for_each(|at| fleet.kill(at));
    for (at, offset) in [(0, 0), (1, 1 << 19)] {
        damage::write(&damage::largest(&fleet.nodes[at].data), offset, &[0; 1 << 19]);
        al.run(&format!("get f - --from node{at} --kit kit")).exits(4);
    }
    al.holds("f --from node0 --from node1 --kit kit", &bytes);
    al.holds("later --from node0 --from node1 --kit kit", b"later");
}

#[test]
fn a_copy_of_a_running_node_is_whole_if_its_heads_are_copied_first() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    export_kit(&al);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        al.put("f", &noise(1, 200_000));
        scope.spawn(|| {
            (2..200)
                .take_while(|_| !is_done.load(Relaxed))
                .for_each(|commit| _ = al.put("f", &noise(commit, 200_000)))
        });
        for round in 0..5 {
            let acknowledged = number(&al.ok("status"), "commit");
            let mut copy = Cluster::stopped(tempfile::tempdir().unwrap(), "");
            fs::create_dir(&copy.data).unwrap();
            for folder in ["recovery", "shards"] {
                // Unfinished files go while they are being copied.
                al.wrapped("cp", "-a").arg(cluster.data.join(folder)).arg(&copy.data).output().unwrap();
            }
            let from = format!("--from {} --kit kit", copy.data.display());
            let commit = number(&al.ok(&format!("ls {from}")), "commit");
            assert!(commit >= acknowledged);
            al.holds(&format!("f {from}"), &noise(commit, 200_000));

            files::delete_all(&copy.data, "redb");
            copy.start();
            let device = Device { node: Some(copy.listen.clone()), ..al.named(format!("device{round}")) };
            device.ok("init --recover kit");
            device.audits("intact");
        }
        is_done.store(true, Relaxed);
    });
}

#[test]
fn the_first_releases_folder_is_read_as_it_is() {
    let cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let admin = &cluster.admin;
    files::copy(&files::checkout().join("tests/releases/1"), &admin.dir);
    Process::start(&mut admin.wrapped("tar", "-xzf folders.tar.gz")).finish().exits(0);
    admin.write("passphrase", b"passphrase");
    admin.holds("tree/note --at 2 --from node --kit sealed-kit --passphrase-file passphrase", b"old\n");
    let names = || column(&admin.ok("ls -r --from node --kit kit")["entries"], "path");
    let with_heads = names();
    keep_only(&cluster.path("node"), &[".blk"]);
    assert_eq!(names(), with_heads);
    admin.holds("appended --from node --kit kit", b"appended\n");
}

#[test]
fn a_wrong_folder_or_kit_is_named() {
    let (mut cluster, al) = stranded("");
    cluster.start();
    let bo = cluster.tenant("bo", SMALL);
    bo.invite("other", "read");
    bo.invite("auditor", "audit");
    al.run("ls --from data").fails(2, "--kit");
    al.run("ls --kit kit").fails(2, "--from");
    al.run("ls --from data/shards --kit kit").fails(1, "name a node's data folder");
    al.run("ls --from data --from nowhere --kit kit").fails(1, "nowhere");
    al.run("ls --from data --kit other.kit").fails(1, "no commit of this kit's vault");
    al.run("ls --from data --kit auditor.kit").fails(1, "role audit");
}
