//! `surety mount`. `ops/test` leaves these out where it cannot open `/dev/fuse`.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use super::{assert_identical, back_up, metadata};
use crate::harness::files::{self, noise};
use crate::harness::{Cluster, Device, Process, SMALL, SMALL_BLOCK, damage, wait_until};

/// The vault, on `mnt`.
pub(super) struct Mounted {
    device: Device,
    process: Option<Process>,
}

fn is_mounted(device: &Device) -> bool {
    std::fs::read_to_string("/proc/self/mounts").unwrap().contains(device.dir.join("mnt").to_str().unwrap())
}

impl Mounted {
    pub(super) fn new(device: &Device, options: &str) -> Self {
        std::fs::create_dir_all(device.dir.join("mnt")).unwrap();
        let mut process = device.start(&format!("mount mnt {options}"));
        wait_until("it is mounted", || is_mounted(device) || process.has_ended());
        assert!(is_mounted(device), "{}", process.finish().stderr);
        Self { device: device.clone(), process: Some(process) }
    }

    /// Ends the mount with SIGINT, and returns its standard error.
    fn interrupt(mut self) -> String {
        let process = self.process.take().unwrap();
        process.signal(Signal::INT);
        let said = process.finish().exits(0).stderr;
        assert!(!is_mounted(&self.device));
        said
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.device.try_shell("fusermount3 -uz mnt");
    }
}

#[test]
fn it_shows_every_snapshot_as_it_was_and_follows_backups_and_prunes() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    metadata::make_tree(&al);
    al.write("src/large", &noise(1, 9 << 20));
    al.shell("mkdir src/many; cd src/many; for n in {1..700}; do echo $n > file-$n; done");
    back_up(&al, "src --name web/etc --time 2026-01-01T00:00:00Z");
    al.shell("cp -a src saved; rm src/plain; echo more >> src/large");
    back_up(&al, "src --name web/etc --time 2026-01-01T00:00:00Z");
    al.fed("backup - --name dump", b"rows");
    let mounted = Mounted::new(&al.invite("reader", "read"), "");
    assert_eq!(
        al.shell("ls mnt mnt/web/etc | xargs"),
        "mnt: dump web mnt/web/etc: 2026-01-01T00:00:00Z 2026-01-01T00:00:00Z-2 latest\n"
    );
    assert_identical(&al, "saved", "mnt/web/etc/2026-01-01T00:00:00Z");
    assert_eq!(al.shell("cat mnt/dump/latest"), "rows");
    assert_eq!(
        std::fs::write(cluster.path("mnt/dump/latest"), "").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );

    al.write("src/new", &noise(2, 300_000));
    back_up(&al, "src --name web/etc");
    al.ok("forget --keep-last 1 --prune");
    wait_until("the latest is the new one", || cluster.path("mnt/web/etc/latest/new").exists());
    assert_identical(&al, "src", "mnt/web/etc/latest");
    wait_until("the old ones are gone", || cluster.path("mnt/web/etc").read_dir().unwrap().count() == 2);
    // A shell that stands in it must not keep it mounted.
    let _busy = std::fs::File::open(cluster.path("mnt/web")).unwrap();
    mounted.interrupt();
}

#[test]
fn a_shell_inside_a_snapshot_reads_on_after_a_prune_has_replaced_the_index_pages() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -p src/{a,b}; for n in {1..1000}; do echo $n > src/a/$n; echo b$n > src/b/$n; done");
    back_up(&al, "src --name s --time 2026-01-01T00:00:00Z");
    al.shell("cp -a src saved; touch src/*/*; surety prune --keep-last 1");
    let mounted = Mounted::new(&al.invite("reader", "read"), "");
    al.shell(
        "top=$PWD; cd mnt/s/2026-01-01T00:00:00Z
         (cd $top; surety backup src --name s; surety prune --keep-last 1)
         diff -r . $top/saved",
    );
    assert!(!mounted.interrupt().contains("pruned"));
}

#[test]
fn it_mends_as_it_reads_and_a_lost_block_is_an_io_error() {
    let cluster = Cluster::seeded("");
    let al = cluster.tenant("al", &format!("{SMALL} --delta 4"));
    let [mended, lost] = [noise(1, 3 << 20), noise(2, 6 << 20)];
    al.fed("backup - --name mended", &mended);
    let first = damage::largest(&cluster.data);
    al.fed("backup - --name lost", &lost);
    cluster.admin.ok("admin scrub --wait");
    files::delete_all(&cluster.data, "iblt");
    let whole = std::fs::read(&first).unwrap();
    damage::flip(&first, 300 * SMALL_BLOCK + 99);
    let mounted = Mounted::new(&al, "");
    assert!(std::fs::read(cluster.path("mnt/mended/latest")).unwrap() == mended);
    assert!(std::fs::read(&first).unwrap() == whole);

    damage::open(&damage::largest(&cluster.data)).set_len(4 << 20).unwrap();
    let file = std::fs::File::open(cluster.path("mnt/lost/latest")).unwrap();
    let mut piece = vec![0; 100_000];
    assert_eq!(file.read_exact_at(&mut piece, 5 << 20).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut piece, 12_345).unwrap();
    assert!(piece == lost[12_345..112_345]);
    assert!(mounted.interrupt().contains("lost: some of its blocks are lost"));
}

#[test]
fn it_ends_when_it_is_unmounted_and_says_why_it_cannot_start() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let mut mounted = Mounted::new(&al, "");
    al.shell("fusermount3 -u mnt");
    assert!(!mounted.process.take().unwrap().finish().exits(0).stderr.contains("warning"));
    al.run("mount nowhere").fails(1, "name a folder that exists");
    al.run("mount .").fails(1, "home");
    al.try_shell("unshare -Urm bash -c 'mount -t tmpfs none /dev; surety mount mnt'")
        .fails(1, "/dev/fuse is missing");
}
