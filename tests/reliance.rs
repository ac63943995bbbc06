//! A put relies only on what the cluster still holds, and its batches give little away.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use surety_protocol::{Code, Reply, Request};

use crate::harness::files::{self, noise};
use crate::harness::liar::{Liar, authority};
use crate::harness::{Cluster, SMALL, damage, number, wait_until};

#[test]
fn blocks_whose_file_has_vanished_or_was_cut_are_uploaded_again() {
    let mut cluster = Cluster::new();
    let owner = cluster.tenant("al", &format!("{SMALL} --delta 8"));
    for (seed, role) in [(1, "owner"), (2, "append")] {
        let (device, bytes) = (owner.invite(role, role), noise(seed, 3 << 20));
        let newest = |cluster: &Cluster| {
            damage::batches(&cluster.data).into_iter().rfind(|path| damage::size(path) > 1 << 20).unwrap()
        };
        device.write("tree/f", &bytes);
        wait_until("the file is not read", || {
            number(&device.ok(&format!("put tree {role}")), "files_read") == 0
        });

        // A file that has not changed, under a running node; then a stream, after a restart.
        files::remove(&newest(&cluster));
        assert_eq!(number(&device.ok(&format!("put tree {role}")), "bytes_stored"), 3 << 20);
        device.restores(role, "tree");
        cluster.kill();
        damage::open(&newest(&cluster)).set_len(2 << 20).unwrap();
        cluster.start();
        let stored = number(&device.fed("put - stream", &bytes), "bytes_stored");
        assert!((1 << 20..=2 << 20).contains(&stored), "{stored}");
        device.holds("stream", &bytes);
    }
}

#[test]
fn a_put_leaves_nothing_to_a_commit_that_has_vanished() {
    for (role, has_others) in [("owner", false), ("append", false), ("owner", true)] {
        let cluster = Cluster::new();
        let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
        let (device, reader) = (al.invite("device", role), al.invite("reader", "read"));
        al.write("tree/f", &noise(1, 2 << 20));
        wait_until("the file is not read", || number(&device.ok("put tree t"), "files_read") == 0);
        if has_others {
            // The device has not read this commit, so it cannot store the lost ones anew.
            al.put("other", b"x");
        }
        damage::batches(&cluster.data)
            .iter()
            .filter(|path| damage::size(path) < 1 << 20)
            .for_each(|path| files::remove(path));
        files::delete_all(&cluster.data, "iblt");

        assert_eq!(number(&device.ok("put tree t"), "bytes_stored"), 0);
        reader.holds("t/f", &noise(1, 2 << 20));
    }
}

#[test]
fn asking_reads_no_block_unless_the_node_is_too_old_for_the_question() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
    let (authority, device) = (authority(&cluster), al.invite("device", "owner"));
    al.write("f", &noise(1, 1 << 20));
    device.ok("put f first");
    for is_old in [false, true] {
        let reads = Arc::new(AtomicU64::new(0));
        let counted = Arc::clone(&reads);
        let node =
            Liar::new(&authority, &device, move |exchange| match (&exchange.request, &mut exchange.reply) {
                (Request::Missing(_), reply) if is_old => {
                    *reply = Reply::Refused(Code::Invalid.because("malformed"))
                }
                (Request::Read(_) | Request::Challenge(_), _) => _ = counted.fetch_add(1, SeqCst),
                _ => {}
            });
        assert_eq!(number(&node.run("put f again --json").exits(0).json(), "bytes_stored"), 0);
        assert_eq!(reads.load(SeqCst) > 0, is_old);
    }
}

#[test]
fn files_of_nearly_one_length_are_stored_in_batches_of_few_sizes() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    for (length, step) in [(20, 7), (100_000, 31), (5 << 20, 1999)] {
        let mut sizes = BTreeSet::new();
        for n in 0..8 {
            let (before, bytes) =
                (damage::batches(&cluster.data), noise(length + n, (length + n * step) as usize));
            al.put("f", &bytes);
            al.holds("f", &bytes);
            let new = Vec::from_iter(
                damage::batches(&cluster.data).into_iter().filter(|path| !before.contains(path)),
            );
            let [data, first_copy, _] = [0, 1, 2].map(|at| damage::size(&new[at]));
            assert!(data <= (bytes.len() as u64 * 102 / 100).max(340), "{data} for {}", bytes.len());
            assert_eq!((first_copy - 84) % 256, 0);
            sizes.insert(data);
        }
        assert!(sizes.len() <= 2, "{sizes:?}");
    }
}
