//! The traffic of audits, edits and prunes, at the full size and with the default settings.

use std::io::Write;

use crate::harness::files::{self, delete_all, noise};
use crate::harness::{Cluster, damage, number};

const MIB: u64 = 1 << 20;
const BLOCK: u64 = 64 << 10;

#[test]
fn a_gibibyte_is_audited_mended_edited_and_pruned_with_little_traffic() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let write = |inserted: &[u8]| {
        let mut file = std::fs::File::create(cluster.path("big")).unwrap();
        for n in 0..1024 {
            file.write_all(if n == 512 { inserted } else { &[] })
                .and_then(|()| file.write_all(&noise(n, MIB as usize)))
                .unwrap();
        }
        files::hash(&cluster.path("big"))
    };
    let root = |name: &str| al.ok(&format!("ls {name}"))["entries"][0]["root"].clone();
    let original = write(&[]);
    al.ok("put big big");
    let kept = noise(5000, 30 << 20);
    al.put("kept", &kept);

    let healthy = al.audits("intact");
    assert!(number(&healthy, "bytes_checked") > 1 << 30);
    assert!(number(&healthy, "bytes_received") < 256 << 10, "{healthy}");
    let quick = al.ok("audit --quick");
    assert!(
        number(&quick, "blocks_checked") == 460 && number(&quick, "bytes_received") < 256 << 10,
        "{quick}"
    );
    for (seed, lost) in [(1, 1), (2, 64)] {
        cluster.admin.ok("admin scrub --wait");
        delete_all(&cluster.data, "iblt");
        damage::rot(&cluster.data, BLOCK, lost as usize, seed);
        let mending = al.audits("repaired");
        assert_eq!(number(&mending, "repaired_by_client"), lost);
        assert!(number(&mending, "bytes_received") < (256 << 10) + (lost + 1) * BLOCK * 11 / 10, "{mending}");
    }

    write(&[1; 100]);
    let by_put = al.ok("put big big");
    assert!(number(&by_put, "bytes_sent") < 3 * MIB, "{by_put}");
    let root_by_put = root("big");
    let by_splice = al.fed("splice big --offset 300000000 --delete 0 --insert -", &[2; 100]);
    assert!(number(&by_splice, "bytes_sent") < 3 * MIB, "{by_splice}");
    let range = al.ok("get big part --offset 299999500 --length 1024");
    assert!(number(&range, "bytes_received") < 3 * MIB / 2, "{range}");
    let around = damage::read(&cluster.path("big"), 299_999_500, 924);
    assert_eq!(
        std::fs::read(cluster.path("part")).unwrap(),
        [&around[..500], &[2; 100], &around[500..]].concat()
    );
    al.ok("splice big --offset 300000000 --delete 100");
    assert_eq!(root("big"), root_by_put, "equal content has an equal root");
    al.ok("get big big --at 1 --overwrite");
    assert_eq!(files::hash(&cluster.path("big")), original);

    let before = cluster.disk_bytes();
    al.ok("rm big");
    let prune = al.ok("prune --keep-last 1");
    assert!(number(&prune, "bytes_received") < 30 * MIB, "{prune}");
    assert!(before - cluster.disk_bytes() > 1024 * MIB * 95 / 100);
    cluster.admin.ok("admin scrub --wait");
    delete_all(&cluster.data, "iblt");
    damage::scatter(&cluster.data, BLOCK, 3);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 64);
    al.holds("kept", &kept);
}
