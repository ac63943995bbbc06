//! Old versions, edits and going back.

use crate::harness::files::noise;
use crate::harness::{Cluster, SMALL, column, number};

#[test]
fn every_commit_can_be_listed_read_and_gone_back_to() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("docs/a", b"one");
    al.put("docs/b", b"bee");
    al.put("docs/a", b"two");
    assert_eq!(number(&al.ok("rm docs/b"), "commit"), 4);
    al.fed("splice docs/a --offset 1 --delete 1 --insert -", b"-w-");

    assert_eq!(column(&al.ok("log")["commits"], "action"), ["splice", "rm", "put", "put", "put"]);
    assert_eq!(column(&al.ok("log docs/b")["commits"], "commit"), ["4", "2"]);
    assert_eq!(column(&al.ok("ls docs --at 3")["entries"], "path"), ["docs/a", "docs/b"]);
    assert_eq!(al.names(), ["docs/a"]);
    for (what, bytes) in
        [("docs/a", "t-w-o"), ("docs/a --at 2", "one"), ("docs/a --at 4", "two"), ("docs/b --at 3", "bee")]
    {
        al.holds(what, bytes.as_bytes());
    }

    al.ok("rm docs -r");
    al.put("other", b"other");
    al.ok("revert 2 docs");
    assert_eq!(al.names(), ["docs/a", "docs/b", "other"]);
    al.ok("revert 3");
    assert_eq!(al.names(), ["docs/a", "docs/b"]);
    al.holds("docs/a", b"two");
    al.holds("other --at 7", b"other");
}

#[test]
fn a_splice_gives_the_root_that_a_put_of_the_result_gives() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let mut model = noise(0, 30 << 20);
    al.put("f", &model);
    let root = |name: &str| al.ok(&format!("ls {name}"))["entries"][0]["root"].clone();
    let edits = [
        (0, 0, 10),
        (0, 700_000, 0),
        (9_000_000, 5, 5),
        (4_000_000, 9_000_000, 3_000_000),
        (usize::MAX, 0, 1),
        (5, usize::MAX, 0),
        (0, 5, 0),
        (0, 0, 9),
    ];
    for (seed, (offset, delete, insert)) in (1..).zip(edits) {
        let offset = offset.min(model.len());
        let (delete, insert) = (delete.min(model.len() - offset), noise(seed, insert));
        al.fed(&format!("splice f --offset {offset} --delete {delete} --insert -"), &insert);
        model.splice(offset..offset + delete, insert);
        al.holds("f", &model);
        assert_eq!(number(&al.fed("put - whole", &model), "bytes_stored"), 0);
        assert_eq!(root("f"), root("whole"));
    }
}

#[test]
fn a_splice_into_a_hole_keeps_the_rest_of_it() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    std::fs::File::create(cluster.path("sparse")).unwrap().set_len(1 << 40).unwrap();
    al.ok("put sparse f");
    assert!(
        number(&al.fed("splice f --offset 1000000 --delete 2 --insert -", b"abc"), "bytes_sent") < 200_000
    );
    al.holds("f --offset 999998 --length 7", b"\0\0abc\0\0");
    assert_eq!(number(&al.ok("get f out"), "bytes"), (1 << 40) + 1);
}
