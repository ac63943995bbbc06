//! What things cost in bytes and calls must follow the change, and not the size of the vault or the cluster.

use std::os::unix::fs::MetadataExt;

use crate::harness::files::{ending, noise};
use crate::harness::{Cluster, damage, number};

#[test]
fn small_tenants_sketches_are_little_larger_than_their_data_and_mend_all_of_it() {
    let (cluster, bytes) = (Cluster::seeded(""), noise(1, 1 << 20));
    let tenants = ["al", "bo", "cy"].map(|name| cluster.tenant(name, ""));
    tenants.iter().for_each(|tenant| _ = tenant.put("f", &bytes));
    cluster.settle();
    let space = |extension| -> u64 {
        ending(&cluster.data, extension).iter().map(|path| path.metadata().unwrap().blocks() * 512).sum()
    };
    assert!(4 * space("iblt") <= 5 * space("blk"), "{} for {}", space("iblt"), space("blk"));

    let blocks = damage::records(&cluster.data, 64 << 10, 1).len();
    ending(&cluster.data, "blk").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    let scrub = cluster.admin.ok("admin scrub --wait");
    assert!(
        number(&scrub, "repaired_blocks") >= blocks as u64 && number(&scrub, "lost_blocks") == 0,
        "{scrub}"
    );
    tenants.iter().for_each(|tenant| tenant.holds("f", &bytes));
}
