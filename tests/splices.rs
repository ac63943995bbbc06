//! Many edits in one commit, and proofs about files.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_client::{Edit, Options, UpdateProof, Vault};

use crate::harness::files::noise;
use crate::harness::{Cluster, Device, column, number};

fn root(device: &Device, name: &str) -> String {
    column(&device.ok(&format!("ls {name}"))["entries"], "root").remove(0)
}

#[test]
fn a_list_of_edits_makes_one_commit_and_a_proof_that_anyone_can_check() {
    let cluster = Cluster::new();
    let (al, stranger) = (cluster.tenant("al", ""), &cluster.admin);
    let old = noise(1, 6 << 20);
    al.put("f", &old);
    let old_root = root(&al, "f");
    al.write("edits/a patch", b"patch");
    al.write("edits/list", b"# late first\r\n5000000 0 a patch\r\n10 3\r\n13 2000000 a patch\r\n");
    let report = al.ok("splice f --edits edits/list --proof proof");
    let new = [&old[..10], b"patch", &old[2_000_013..5_000_000], b"patch", &old[5_000_000..]].concat();
    al.holds("f", &new);
    assert!(number(&report, "commit") == 2 && number(&report, "bytes_sent") < 3 << 20, "{report}");
    al.put("whole", &new);
    assert_eq!(root(&al, "f"), root(&al, "whole"));

    let verify = |root: &str, options: &str| {
        stranger.run(&format!("proof verify proof --json --root {root} {options}"))
    };
    assert_eq!(verify(&old_root, "--edits edits/list").exits(0).json()["root"], root(&al, "f"));
    verify(&root(&al, "f"), "").exits(4);
    al.write("edits/a patch", b"other");
    verify(&old_root, "--edits edits/list").exits(4);

    for (list, code, cause) in [
        ("5 4\n8 1", 2, "overlap"),
        ("9999999 1", 1, "at byte 9999999 reaches past the end"),
        ("x", 2, "line 1"),
        ("", 2, "no edits"),
    ] {
        al.write("bad", list.as_bytes());
        al.run("splice f --edits bad").fails(code, cause);
    }
    al.holds("f", &new);
}

#[test]
fn cuts_that_take_long_to_meet_the_old_ones_are_still_those_of_a_put() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let old = noise(1, 96 << 20);
    al.put("f", &old);
    let list = String::from_iter((0..48).map(|edit| format!("{} 100000\n", edit << 21)));
    al.write("list", list.as_bytes());
    al.ok("splice f --edits list");
    al.put("whole", &Vec::from_iter(old.chunks(2 << 20).map(|part| &part[100_000..])).concat());
    assert_eq!(root(&al, "f"), root(&al, "whole"));
}

#[test]
fn a_range_proof_shows_its_bytes_to_a_holder_of_the_root_and_no_others() {
    let cluster = Cluster::new();
    let (al, content) = (cluster.tenant("al", ""), noise(1, 3 << 20));
    al.put("f", &content);
    al.ok("prove f --range 100:50 --range 2MiB:9 --output proof");
    al.write("part", &content[100..150]);
    let verify =
        |options: &str| cluster.admin.run(&format!("proof verify proof --root {} {options}", root(&al, "f")));
    assert_eq!(verify("--json").exits(0).json()["ranges"].as_array().unwrap().len(), 2);
    verify("--offset 100 --content part").exits(0);
    verify("--offset 101 --content part").exits(4);
    al.put("f", b"other");
    verify("").fails(4, "check the root");
    al.run("prove f --range 0:1 --output no/proof").fails(1, "no such folder");
    al.write("proof", b"some text");
    verify("").fails(4, "not a proof");
    al.run("prove f --range 3:3 --output proof").fails(1, "past the end");
}

#[tokio::test]
async fn random_edits_agree_with_a_vector_and_no_changed_proof_gives_a_false_result() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("sparse", &noise(1, 1 << 20));
    al.shell("truncate -s 2M sparse; head -c 900k sparse > end; cat end >> sparse");
    al.ok("put sparse f");
    let mut model = std::fs::read(cluster.path("sparse")).unwrap();
    let vault = Vault::open(&al.home, &Options::default()).await.unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..10 {
        let mut cuts =
            Vec::from_iter((0..2 * rng.random_range(1..5)).map(|_| rng.random_range(0..=model.len())));
        cuts.extend([[0, 0], [model.len(); 2]].get(rng.random_range(0..4)).into_iter().flatten());
        cuts.sort_unstable();
        let edit = |cut: &[usize]| {
            let insert = noise(rng.random(), rng.random_range(0..200_000));
            Edit::new(cut[0] as u64, (cut[1] - cut[0]).min(200_000) as u64, insert)
        };
        let edits = Vec::from_iter(cuts.chunks(2).map(edit));
        let (_, old, proof) = vault.splice_with_proof("f", &edits).await.unwrap();
        for edit in edits.iter().rev() {
            model.splice(edit.offset as usize..(edit.offset + edit.delete) as usize, edit.insert.to_vec());
        }
        al.holds("f", &model);
        let new = proof.verify(&old).unwrap();
        assert_eq!(new.to_string(), root(&al, "f"));

        let bytes = proof.to_bytes();
        for at in (14..60).chain((0..20).map(|_| rng.random_range(0..bytes.len()))) {
            let mut forged = bytes.clone();
            forged[at] ^= 1;
            if let Ok(Some(forged)) = UpdateProof::from_bytes(&forged)
                && let Ok(root) = forged.verify(&old)
            {
                assert!(root == new && forged.is_for(&edits), "byte {at}");
            }
        }
    }
}
