//! Disk images: only what changed is sent, and every version reads back.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_client::{ErrorKind, Options, Vault};

use crate::harness::files::{self, noise};
use crate::harness::{Cluster, Device, damage, number};

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;

/// Overwrites pages of the file `disk` at random, and returns its content.
fn overwrite(device: &Device, pages: usize, seed: u64) -> Vec<u8> {
    let path = device.dir.join("disk");
    let (file, mut rng) = (damage::open(&path), SmallRng::seed_from_u64(seed));
    for page in noise(seed, pages * PAGE).chunks(PAGE) {
        file.write_all_at(page, rng.random_range(0..damage::size(&path) / PAGE as u64) * PAGE as u64)
            .unwrap();
    }
    std::fs::read(path).unwrap()
}

/// The home's record of its one image.
fn record_of(device: &Device) -> PathBuf {
    files::under(&device.home.join("images")).pop().filter(|path| path.is_file()).unwrap()
}

#[test]
fn scattered_overwrites_cost_their_own_size_and_every_version_reads_back() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let first = noise(1, 40 * MIB + 100);
    al.write("disk", &first);
    al.ok("put disk vm --image");
    let second = overwrite(&al, 50, 2);
    let report = al.ok("put disk vm --image");
    assert!(number(&report, "bytes_sent") < 2 * 50 * PAGE as u64, "{report}");
    assert_eq!(number(&al.ok("put disk vm --image"), "changed"), 0);
    assert!((1..40 * MIB as u64 / 400).contains(&damage::size(&record_of(&al))));

    let reader = al.invite("reader", "read");
    reader.holds("vm --at 1", &first);
    reader.restores("vm", "disk");
    reader.holds("vm --offset 1000001 --length 3000000", &second[1_000_001..4_000_001]);
    reader.write("old", &first);
    reader.ok("get vm old --overwrite");
    assert!(std::fs::read(cluster.path("old")).unwrap() == second);
    al.audits("intact");
}

#[test]
fn a_scattered_version_fetches_each_block_about_once() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("disk", &noise(1, 32 * MIB));
    for night in 0..40 {
        al.ok("put disk vm --image");
        overwrite(&al, 16, night);
    }
    al.ok("put disk vm --image");
    let report = al.ok("get vm out");
    assert!(number(&report, "bytes_received") < 44 * MIB as u64, "{report}");
    al.shell("cmp disk out");
}

#[test]
fn holes_and_zeros_cost_nothing_and_an_image_may_shrink_and_grow() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.shell("head -c 8M /dev/zero > disk; truncate -s 5G disk");
    damage::write(&cluster.path("disk"), 3 << 30, &noise(1, 5000));
    let report = al.ok("put disk vm --image");
    assert!(
        number(&report, "bytes_stored") < 3 * PAGE as u64 && number(&report, "bytes_read") < 9 << 20,
        "{report}"
    );
    al.holds("vm --offset 3GiB --length 5000", &noise(1, 5000));

    let mut content = noise(2, 3 * MIB + 7);
    for length in [3 * MIB + 7, MIB + 5, MIB + 9, 0, 2 * MIB, 2 * MIB + PAGE] {
        content.resize(length, 7);
        content[..length.min(2 * PAGE)].fill(length as u8);
        al.write("disk", &content);
        al.ok("put disk vm --image");
        al.holds("vm", &content);
    }
    al.run("put . vm --image").fails(1, "is no image");
    al.run("put - vm --image").fails(2, "--image is for a file or a block device");
    al.run("backup disk . --name vm --image").fails(2, "give one path");
    al.run("compare disk vm@2").fails(1, "NAME --at COMMIT");
}

#[test]
fn a_damaged_or_stale_record_and_another_devices_version_change_no_result() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let first = noise(1, 3 * MIB);
    al.write("disk", &first);
    al.ok("put disk vm --image");
    let record = record_of(&al);
    let stale = std::fs::read(&record).unwrap();
    let spoilers: [&dyn Fn(); 5] = [
        &|| damage::write(&record, 0, &stale),
        &|| damage::write(&record, PAGE as u64, &stale[PAGE..]),
        &|| damage::write(&record, PAGE as u64 + 8, &[0; PAGE]),
        &|| damage::open(&record).set_len(100).unwrap(),
        &|| _ = al.invite("other", "owner").put("vm", &noise(9, 3 * MIB)),
    ];
    for (seed, spoil) in (2..).zip(spoilers) {
        overwrite(&al, 9, seed);
        al.ok("put disk vm --image");
        spoil();
        al.write("disk", &first);
        al.ok("put disk vm --image");
        al.holds("vm", &first);
    }
    std::fs::remove_file(damage::batches(&cluster.data).remove(0)).unwrap();
    al.ok("put disk vm --image");
    al.invite("fresh", "read").holds("vm", &first);
}

#[test]
fn a_dirty_bitmap_from_qemu_says_what_to_read_and_a_wrong_one_is_found_by_comparing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("disk", &noise(1, 16 * MIB));
    al.shell("qemu-img convert -f raw -O qcow2 disk vm.qcow2; qemu-img bitmap --add vm.qcow2 night");
    al.ok("backup disk --name vm --image");
    al.shell(
        "qemu-io -c 'write -P 7 1M 4k' -c 'write -P 8 9000k 8k' -c 'write -z 12M 128k' vm.qcow2
         qemu-img convert -O raw vm.qcow2 disk
         qemu-nbd --fork --read-only --socket $PWD/nbd --bitmap night vm.qcow2 >/dev/null 2>&1
         qemu-img map --output=json --image-opts \
             driver=nbd,server.type=unix,server.path=$PWD/nbd,x-dirty-bitmap=qemu:dirty-bitmap:night > dirty",
    );
    let report = al.ok("backup disk --name vm --image --changed dirty");
    assert!(number(&report, "bytes_read") < 400 << 10 && number(&report, "bytes_stored") < 999, "{report}");
    assert_eq!(al.ok("compare disk vm")["equal"], true);

    let map = std::fs::read(cluster.path("dirty")).unwrap();
    al.write("cut", &map[..map.len() / 2]);
    al.run("put disk vm --image --changed cut").fails(2, "the list of changes is refused");
    al.write("far", br#"[{"start": 16777216, "length": 1}]"#);
    al.run("put disk vm --image --changed far").fails(2, "for another image");

    damage::flip(&cluster.path("disk"), 5 << 20);
    al.ok("put disk vm --image --changed dirty");
    let found = al.run("compare disk vm --json").exits(1).json();
    assert_eq!(found["ranges"], serde_json::json!([{ "offset": 5 << 20, "length": PAGE }]));
    assert!(number(&al.ok("put disk vm --image"), "bytes_stored") <= PAGE as u64);
    al.restores("vm", "disk");
}

#[test]
fn a_job_makes_its_list_of_changes_first_and_a_loss_is_stored_again_with_a_warning() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("disk", &noise(1, 4 * MIB));
    al.write("list", br#"[{"start": 0, "length": 1}]"#);
    let job = "[vm]\npaths = 'disk'\nchanged = 'dirty'\nbefore = 'cp list dirty'\nafter = 'rm dirty'\n";
    al.write("jobs", job.as_bytes());
    al.run("backup --config jobs").fails(2, "from line 2");
    al.write("jobs", format!("{job}image = true").as_bytes());
    al.ok("backup --config jobs --dry-run");
    let read = [(); 2].map(|()| number(&al.ok("backup --config jobs")["jobs"][0]["backup"], "bytes_read"));
    assert_eq!(read, [4 * MIB as u64, PAGE as u64]);

    std::fs::remove_file(damage::largest(&cluster.data)).unwrap();
    assert!(al.ok("backup --config jobs").to_string().contains("stored again"));
    al.restores("vm", "disk");
}

#[test]
fn a_prune_flushes_and_the_snapshots_and_an_append_keys_record_still_hold() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let agent = al.invite("agent", "append");
    al.write("disk", &noise(1, 4 * MIB));
    let mut nights = Vec::new();
    for night in 0..6 {
        let content = overwrite(&al, if night < 5 { 60 } else { 0 }, night);
        nights.push((number(&agent.ok("backup disk --name vm --image"), "commit"), content));
    }
    assert_eq!(number(&al.ok("prune --keep-last 9 --dry-run"), "images_flushed"), 1);
    assert_eq!(number(&al.ok("prune --keep-last 9"), "images_flushed"), 1);
    let reader = al.invite("reader", "read");
    for (commit, content) in &nights {
        reader.ok(&format!("restore vm@{commit} out-{commit}"));
        assert!(std::fs::read(cluster.path(&format!("out-{commit}"))).unwrap() == *content);
    }
    assert!(number(&al.ok("get vm flushed"), "bytes_received") < 5 * MIB as u64);

    let content = overwrite(&al, 2, 9);
    assert_eq!(number(&agent.ok("backup disk --name vm --image"), "bytes_stored"), 2 * PAGE as u64);
    al.ok("forget vm --keep-last 1 --force --prune");
    reader.holds("vm", &content);
    al.audits("intact");
}

#[test]
fn an_image_that_compresses_very_well_is_flushed_over_several_prunes() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let mut content = vec![1; 128 * MIB];
    for night in 0..2 {
        for (number, page) in content.chunks_mut(PAGE).enumerate().step_by(16).filter(|_| night == 1) {
            page[..8].copy_from_slice(&number.to_le_bytes());
        }
        al.write("disk", &content);
        al.ok("put disk vm --image");
    }
    let flushed = [(); 3].map(|()| number(&al.ok("prune --keep-last 1"), "images_flushed"));
    assert_eq!(flushed, [1, 1, 0]);
    al.restores("vm", "disk");
}

#[test]
fn mount_and_range_proofs_show_an_image() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.write("disk", &noise(1, MIB));
    al.ok("backup disk --name vm --image");
    let content = overwrite(&al, 9, 2);
    al.ok("backup disk --name vm --image");
    al.shell(
        "mkdir mnt; surety mount mnt >/dev/null 2>&1 & trap 'fusermount3 -u mnt; wait' EXIT
         until [[ -e mnt/vm/latest ]]; do kill -0 $!; sleep 0.05; done; cmp disk mnt/vm/latest",
    );
    let root = al.ok("prove vm --range 5:1000000 --output proof")["root"].clone();
    al.write("part", &content[5..1_000_005]);
    al.ok(&format!("proof verify proof --root {} --offset 5 --content part", root.as_str().unwrap()));
}

#[tokio::test]
async fn the_five_operations_agree_with_a_vector_across_commits_and_prunes() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let vault = Vault::open(&al.home, &Options::default()).await.unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    let mut model = noise(1, MIB);
    al.put("vm", &model);
    for round in 0..8 {
        let mut image = vault.open_image("vm").await.unwrap();
        for step in 0..20 {
            let start = rng.random_range(0..=model.len());
            let end = model.len().min(start + rng.random_range(0..20_000));
            let range = start as u64..end as u64;
            let bytes = if step % 5 == 0 { vec![0; end - start] } else { noise(rng.random(), end - start) };
            match rng.random_range(0..5) {
                0 => image.insert(range.start, &bytes).map(|()| drop(model.splice(start..start, bytes))),
                1 => image.delete(range).map(|()| drop(model.drain(start..end))),
                2 => image.modify(range.start, &bytes).map(|()| model[start..end].copy_from_slice(&bytes)),
                3 => image.flush(range).await,
                _ => image.retrieve(range).await.map(|found| assert!(found == model[start..end])),
            }
            .unwrap();
        }
        assert_eq!(image.modify(image.bytes(), b"x").unwrap_err().kind(), ErrorKind::Invalid);
        let late = vault.open_image("vm").await.unwrap();
        image.commit().await.unwrap();
        assert_eq!(late.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
        if round % 3 == 2 {
            al.ok("prune --keep-last 1");
        }
        al.holds("vm", &model);
    }
}
