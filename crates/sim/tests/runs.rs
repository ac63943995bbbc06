//! Runs of the simulator that every change must pass.

use surety_sim::{FAULTS_PER_RUN, Summary, run, run_with};

#[track_caller]
fn passes(seed: u64, faults: u64) -> Summary {
    run(seed, faults).unwrap_or_else(|failure| panic!("{failure}"))
}

#[test]
fn a_seed_gives_the_same_run_twice_and_another_seed_does_not() {
    let first = passes(1, 80);
    assert_eq!(first, passes(1, 80));
    assert_ne!(first.digest, passes(2, 80).digest);
}

#[test]
fn six_hundred_faults_of_every_kind_lose_nothing() {
    let mut total = Summary::default();
    (3..6).for_each(|seed| total.add(&passes(seed, FAULTS_PER_RUN)));
    assert_eq!((total.fault_count(), total.faults.len()), (600, 18), "{total}");
    for kind in ["put", "transact", "get", "remove", "prune", "audit", "parity", "backup", "forget", "rotate"]
    {
        assert!(total.operations[kind].0 > 0, "{total}");
    }
}

#[test]
fn a_stalled_prune_whose_lease_has_run_out_accuses_nobody() {
    passes(89, 40);
}

#[test]
fn deleted_blocks_that_come_back_damaged_do_not_keep_a_cluster_unhealthy() {
    passes(25, 160);
}

#[test]
fn a_cluster_of_8_shards_grows_to_20_nodes_that_are_even_and_quiet() {
    let figures = run_with(1, 10, Some(20)).unwrap_or_else(|failure| panic!("{failure}")).figures;
    assert!(
        figures["replicas on the fullest node"] <= figures["replicas on the emptiest node"] + 1,
        "{figures:?}"
    );
    assert!(figures["calls to the control plane by each idle node in a minute"] < 300, "{figures:?}");
}

#[test]
fn faults_of_buckets_and_of_several_disks_lose_nothing() {
    let mut total = Summary::default();
    [6, 7, 8, 16].into_iter().for_each(|seed| total.add(&passes(seed, FAULTS_PER_RUN)));
    for kind in [
        "spells of a failing bucket",
        "full buckets",
        "rotted objects",
        "wiped disks",
        "folders lost beside a bucket",
    ] {
        assert!(total.faults.contains_key(kind), "{total}");
    }
}

#[test]
fn a_rotation_or_a_head_that_is_lost_with_a_folder_was_never_shown() {
    passes(64, 80);
    passes(112, 120);
}

#[test]
fn a_log_that_rots_during_a_rebuild_comes_from_the_bucket_again() {
    passes(32, 160);
    passes(96, 200);
}

#[test]
fn a_database_that_was_replaced_by_a_rename_whose_sync_failed_takes_no_more_commits() {
    passes(48, 80);
}

#[test]
fn a_home_that_could_not_save_one_epoch_saves_it_with_the_next() {
    passes(203, 80);
    passes(348, 124);
}

#[test]
fn a_rebuild_that_was_cut_off_and_lost_its_key_goes_on() {
    passes(256, 160);
    passes(312, 200);
}
