//! What only root can store and restore. `ops/test` leaves these out for other users.

use super::mount::Mounted;
use super::{assert_identical, back_up};
use crate::harness::{Cluster, SMALL, column, number};

#[test]
fn devices_capabilities_labels_and_owners_come_back() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell(
        "mkdir src; cd src; mknod -m 666 null c 1 3; mknod -m 660 disk b 259 70000; chown 4321:4322 disk; ln disk disk-too
         cp /bin/true ping; chown 4321 ping; chmod 4755 ping; setcap cap_net_raw+ep ping
         echo > secret; chown 0:4322 secret; chmod 640 secret; ln -s ping link; chown -h 4321 link
         setfattr -hn trusted.note -v 1 link null; setfattr -hn security.selinux -v system_u:object_r:bin_t:s0 ping link .",
    );
    back_up(&al, "src --name s");
    for options in ["", "--overwrite"] {
        al.ok(&format!("restore s out {options}"));
        assert_identical(&al, "src", "out");
        assert!(al.shell("getcap out/ping").contains("cap_net_raw"));
    }
    al.shell("mkdir untarred; surety restore s - | tar -xp --xattrs --xattrs-include='*' -C untarred");
    assert_identical(&al, "src", "untarred");

    // Without root's powers, the group that the file gets instead must not gain what the other had.
    let report = al.unprivileged("restore s weak --json").exits(3).json();
    assert!(
        column(&report["problems"], "cause").concat().contains("only root can make a device"),
        "{report}"
    );
    assert_eq!(al.shell("stat -c %a weak/secret weak/ping"), "600\n755\n");
}

#[test]
fn owners_and_acls_follow_their_names_to_another_machine() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let on_machine = |id: u32, script: &str| {
        al.shell(&format!("echo shop:x:{id}:{id}::/: > passwd; echo shop:x:{id}: > group"));
        al.shell(&format!(
            "unshare -m bash -ec 'mount --bind passwd /etc/passwd; mount --bind group /etc/group; {script}'"
        ))
    };
    al.shell("mkdir src; echo > src/f; chown 5001:5001 src/f; setfacl -m u:5001:rw,u:5500:r src");
    on_machine(5001, "surety backup src --name s; surety put src p");
    on_machine(6001, "surety restore s named; surety get p got; surety restore s numeric --numeric-owner");
    assert_eq!(al.shell("stat -c %u:%g named/f got/f numeric/f"), "6001:6001\n6001:6001\n5001:5001\n");
    assert_eq!(al.shell("getfacl -cn named | grep ^user:[0-9]"), "user:5500:r--\nuser:6001:rw-\n");
}

#[test]
fn mount_lets_other_users_in_only_as_far_as_their_files_did() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("chmod 755 .; mkdir src; cd src; echo 1 > open; echo 2 > shut; echo 3 > lent; chmod 600 shut lent; setfacl -m u:4321:r lent");
    back_up(&al, "src --name s");
    let read = "setpriv --reuid 4321 --regid 4321 --clear-groups cat mnt/s/latest/{open,shut,lent} || true";
    for (options, expected) in [("", ""), ("--allow-other", "1\n3\n")] {
        let _mounted = Mounted::new(&al, options);
        assert_eq!(al.shell(read), expected);
    }
}

#[test]
fn an_import_that_lacked_a_file_is_made_again() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).with_env("RESTIC_PASSWORD", "test");
    let al = al.with_env("HOME", cluster.admin.dir.to_str().unwrap());
    al.shell("mkdir src; echo secret > src/shadow; chmod 0 src/shadow; restic -r repo init; restic -r repo backup src");
    al.unprivileged("import restic repo --name s").exits(3);
    assert_eq!(number(&al.ok("import restic repo --name s"), "imported"), 1);
    assert_eq!(al.run("restore s:src/shadow -").exits(0).text(), "secret\n");
}

#[test]
fn a_folder_that_is_there_gives_nobody_more_while_it_is_restored() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -m 700 src out; chown :4321 src; setfacl -m u:4322:rwx src; echo > src/f");
    back_up(&al, "src --name s");
    let killed = al.try_shell("strace -f -o trace -P $PWD/out -e inject=renameat,renameat2:signal=KILL surety restore s out --overwrite");
    assert!(killed.code != 0 && cluster.path("out").read_dir().unwrap().count() > 0, "{}", killed.stderr);
    assert_eq!(al.shell("stat -c %a out"), "700\n");
}

#[test]
fn mounted_exfat_on_a_loop_device_ignores_case_and_delete_takes_no_restored_file_from_it() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -p src/dir mnt; echo kept > src/dir/f; truncate -s 8M image; mkfs.exfat image");
    back_up(&al, "src --name s");
    let script = "device=$(losetup -f --show image); trap 'umount mnt; losetup -d $device' EXIT; mount.exfat-fuse $device mnt >&2
                  mkdir mnt/DIR; surety restore s mnt --delete >&2 || echo exit $?; cat mnt/dir/f";
    let run = al.try_shell(script).exits(0);
    assert!(run.text() == "exit 3\nkept\n" && run.stderr.contains("another spelling"), "{}", run.stderr);
}

#[test]
fn on_a_loop_device_an_image_is_backed_up_compared_and_written_back() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.shell(
        "head -c 4M /dev/urandom > disk; cp disk first
         device=$(losetup -f --show disk); trap 'losetup -d $device' EXIT
         surety backup $device --name vm --image
         dd if=/dev/urandom of=$device bs=4k seek=300 count=1 conv=fsync
         surety backup $device --name vm --image --json > report
         surety compare $device vm
         surety get vm - --at 1 > $device; cmp first $device",
    );
    let report = serde_json::from_slice(&std::fs::read(cluster.path("report")).unwrap()).unwrap();
    assert_eq!([number(&report, "bytes_read"), number(&report, "bytes_stored")], [(4 << 20) + 4096, 4096]);
    al.run("compare first vm").exits(1);
}

/// `ops/test --debootstrap` makes the tree.
#[test]
#[ignore = "it needs a Debian tree"]
fn a_debian_system_is_identical_and_runs_after_a_restore_and_in_the_mount() {
    let tree = std::env::var("SURETY_DEBIAN").unwrap();
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let machine = al.invite("machine", "append");
    assert!(number(&machine.ok(&format!("backup {tree} --name debian -x")), "files") > 3000);
    al.ok("restore debian out");
    assert_identical(&al, &tree, "out");
    assert_eq!(al.shell("chroot out dpkg --verify; chroot out getent passwd root | cut -d: -f1"), "root\n");
    let _mounted = Mounted::new(&al, "");
    assert_identical(&al, &tree, "mnt/debian/latest");
}
