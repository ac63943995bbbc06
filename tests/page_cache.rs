//! What a put leaves in the page cache, and file systems that cannot go past it.

use tempfile::TempDir;

use crate::harness::files::noise;
use crate::harness::strace::Faults;
use crate::harness::{Cluster, Device, damage};

/// The system's folder for temporary files may be in memory.
fn on_a_disk() -> Cluster {
    let mut cluster = Cluster::stopped(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), "");
    cluster.start();
    cluster
}

fn cached_bytes(device: &Device, paths: &str) -> u64 {
    let listed = device.shell(&format!("fincore --bytes --noheadings --output RES {paths}"));
    listed.split_whitespace().map(|bytes| bytes.parse::<u64>().unwrap()).sum()
}

#[test]
fn a_put_leaves_in_the_cache_what_was_there_and_nothing_else() {
    let cluster = on_a_disk();
    let al = cluster.tenant("al", "");
    al.write("src/warm", &noise(1, 9000));
    al.write("src/large", &noise(2, 150 << 20));
    for number in 3..200 {
        al.write(format!("src/cold-{number}"), &noise(number, 9000));
    }
    al.shell(
        "sync src/*; for file in src/cold-* src/large; do dd if=$file iflag=nocache count=0 status=none; done
         dd if=src/large of=/dev/null bs=1M skip=70 count=3",
    );
    let cached = || ["src/cold-*", "src/warm", "src/large"].map(|path| cached_bytes(&al, path));
    let before = cached();
    assert!(before[0] == 0 && before[1] >= 9000 && (3 << 20..60 << 20).contains(&before[2]), "{before:?}");
    al.ok("put src t");
    assert_eq!(cached(), before);
    al.restores("t", "src");
    assert!(cached_bytes(&al, "data/shards/*/*/*.blk") < 8 << 20);
}

#[test]
fn a_file_system_without_direct_writes_stores_mends_and_keeps_the_cache_free() {
    let cluster = on_a_disk();
    let al = cluster.tenant("al", "");
    let _no_flag = Faults::inject(cluster.pid(), "fcntl", "error=EINVAL", &[]);
    al.put("f", &noise(1, 20 << 20));
    assert!(cached_bytes(&al, "data/shards/*/*/*.blk") < 1 << 20);
    damage::rot(&cluster.data, 65_536, 5, 1);
    al.audits("repaired");
    al.holds("f", &noise(1, 20 << 20));
}

#[test]
fn a_large_restore_goes_past_the_cache_and_reports_a_write_that_failed() {
    let cluster = on_a_disk();
    let al = cluster.tenant("al", "");
    al.put("f", &noise(1, (40 << 20) + 123));
    al.ok("get f out");
    if ["ext2/ext3", "xfs"].contains(&al.shell("stat --file-system --format %T .").trim()) {
        assert!(cached_bytes(&al, "out") < 4 << 20);
    }
    assert!(std::fs::read(cluster.path("out")).unwrap() == noise(1, (40 << 20) + 123));

    let full = al.try_shell("trap '' XFSZ; ulimit -f 30000; surety get f cut");
    full.fails(1, "cut");
    assert!(!cluster.path("cut").exists());
}
