//! The SDK, against the real node.

use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use surety_client::{ErrorKind, GetOptions, ItemKind, ListOptions, Options, RangeProof, Root, Vault};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use crate::harness::files::{delete_all, noise};
use crate::harness::{Cluster, Process, SMALL, SMALL_BLOCK, SURETY, damage};

#[test]
fn the_examples_run() {
    let cluster = Cluster::new();
    cluster.admin.write("file", b"Hello from the example");
    for (example, arguments, expected) in [
        ("blocks", "", "AccountabilityChallenge: 7 checked, 0 lost"),
        ("files", "file", "proved against the root"),
    ] {
        let program = Path::new(SURETY).with_file_name("examples").join(example);
        assert!(program.exists(), "the examples are built by `ops/test`, or `cargo build --examples`");
        cluster.admin.write("invite", &cluster.admin.run(&format!("admin tenant add {example}")).stdout);
        let run =
            Process::start(&mut cluster.admin.wrapped(program, &format!("invite {example} {arguments}")))
                .finish()
                .exits(0);
        assert!(run.text().contains(expected), "{}", run.text());
    }
}

#[tokio::test]
async fn the_block_layer_stores_deletes_audits_and_mends_beside_files() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"a file");
    let blocks = Vault::open(&al.home, &Options::default()).await.unwrap().blocks();
    let (of_files, data) = (blocks.live().await.unwrap(), noise(1, 100 * blocks.block_bytes() + 5));
    let ids = blocks.put(data.clone()).await.unwrap();
    assert_eq!(blocks.get(&ids).await.unwrap().concat(), data);

    blocks.delete(&ids[..10]).await.unwrap();
    assert_eq!(blocks.get(&ids[9..11]).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(blocks.delete(&[of_files.select(0).unwrap()]).await.unwrap_err().kind(), ErrorKind::Invalid);
    al.ok("prune --keep-last 1");

    let (path, all) = (damage::largest(&cluster.data), ids.iter().copied().collect());
    damage::flip(&path, 20 * SMALL_BLOCK + 99);
    assert_eq!(Vec::from_iter(blocks.client_audit(&all).await.unwrap().lost.ids()), [ids[20]]);
    blocks.server_audit().await.unwrap();
    assert!(blocks.client_audit(&all).await.unwrap().lost.is_empty());
    delete_all(&cluster.data, "iblt");
    damage::flip(&path, 30 * SMALL_BLOCK + 99);
    assert_eq!(
        Vec::from_iter(blocks.accountability_challenge().await.unwrap().mended_by_client.ids()),
        [ids[30]]
    );
    assert_eq!(blocks.get(&ids[10..]).await.unwrap().concat(), data[10 * blocks.block_bytes()..]);
}

#[tokio::test]
async fn a_proof_shows_the_true_bytes_of_its_own_version_and_nothing_else() {
    let cluster = Cluster::new();
    let (al, data) = (cluster.tenant("al", ""), noise(1, 40 << 20));
    al.put("f", &data);
    al.fed("splice f --offset 10 --insert -", b"!");
    let vault = Vault::open(&al.home, &Options::default()).await.unwrap();
    let ranges = [0..10, 7_000_000..8_500_000, 41_943_000..41_943_040];
    let (root, proof) = vault.prove("f", Some(1), &ranges).await.unwrap();
    let proof = RangeProof::from_bytes(&proof.to_bytes()).unwrap();
    assert_eq!(al.ok("ls f --at 1")["entries"][0]["root"].as_str().unwrap().parse::<Root>().unwrap(), root);
    assert!(root.to_string()[1..].parse::<Root>().is_err());
    let newer = vault.list("f", &ListOptions::default()).await.unwrap().items.remove(0).kind;
    let ItemKind::File(newer) = newer else { panic!("not a file") };

    for range in ranges {
        let mut bytes = data[range.start as usize..range.end as usize].to_vec();
        proof.verify(&root, range.start, &bytes).unwrap();
        assert!(
            proof.verify(&root, range.start + 1, &bytes).is_err()
                && proof.verify(&newer, range.start, &bytes).is_err()
        );
        *bytes.last_mut().unwrap() ^= 1;
        assert!(proof.verify(&root, range.start, &bytes).is_err());
    }
    assert!(proof.verify(&root, 20_000_000, &data[20_000_000..][..5]).is_err());
    let mut forged = vault.prove("f", Some(1), std::slice::from_ref(&(0..1))).await.unwrap().1.to_bytes();
    *forged.last_mut().unwrap() ^= 1;
    assert!(RangeProof::from_bytes(&forged).unwrap().verify(&root, 0, &data[..1]).is_err());
}

struct Failing;

impl AsyncRead for Failing {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<std::io::Result<()>> {
        Poll::Ready(Err(std::io::Error::other("the tape broke")))
    }
}

#[tokio::test]
async fn a_reader_that_fails_or_a_put_that_is_dropped_commits_nothing() {
    let cluster = Cluster::new();
    let (al, data) = (cluster.tenant("al", ""), noise(1, 20 << 20));
    let vault = Vault::open(&al.home, &Options::default()).await.unwrap();
    let failed = vault.put_reader("f", data.as_slice().chain(Failing)).await.unwrap_err();
    assert!(failed.to_string().contains("the tape broke"));

    let (mut source, reader) = tokio::io::duplex(1 << 16);
    tokio::select! {
        _ = vault.put_reader("f", reader) => panic!("the reader has not ended"),
        _ = tokio::io::AsyncWriteExt::write_all(&mut source, &data) => {}
    }
    assert_eq!(vault.put_reader("g", &data[..9]).await.unwrap().commit, 1);
    let mut read = Vec::new();
    vault.get_writer("g", &mut read, &GetOptions::default()).await.unwrap();
    assert_eq!((read, al.names()), (data[..9].to_vec(), vec!["g".to_owned()]));
}

#[tokio::test]
async fn pages_of_a_listing_join_up() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    for name in ["a/x", "a.b", "a0/y/z", "b"] {
        al.put(name, b"");
    }
    al.write("tree/inner", b"");
    al.ok("put tree c");
    let (vault, mut options, mut names) =
        (Vault::open(&al.home, &Options::default()).await.unwrap(), ListOptions::default(), Vec::new());
    options.limit = 1;
    loop {
        let page = vault.list("", &options).await.unwrap();
        names.extend(page.items.into_iter().map(|item| String::from_utf8(item.name).unwrap()));
        let Some(next) = page.next else { break };
        options.from = next;
    }
    assert_eq!(names, ["a.b", "a", "a0", "b", "c"]);
}
