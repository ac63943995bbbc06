//! A vault in a folder, with no server.

use tempfile::TempDir;

use crate::harness::files::{self, noise};
use crate::harness::small_disk::SmallDisk;
use crate::harness::{Device, Process, column, damage, etcd, wait_until};

const BLOCK: u64 = 64 << 10;

/// With the set `docs` in the folder `usb/vault`.
fn backed_up() -> (TempDir, Device) {
    let dir = TempDir::new().unwrap();
    let device = Device::alone(&dir);
    device.write("docs/large", &noise(1, 9 << 20));
    device.write("docs/notes/small", b"hello");
    device.init_local("usb/vault", "");
    device.ok("backup docs --name docs");
    (dir, device)
}

#[test]
fn init_backup_and_restore_need_no_server_and_rot_is_mended() {
    let (dir, device) = backed_up();
    let vault = dir.path().join("usb/vault");
    device.restores_snapshot("docs", "docs");
    device.audits("intact");
    assert_eq!(device.ok("audit --sketch")["status"], "agrees");

    damage::rot(&vault, BLOCK, 5, 1);
    assert_eq!(device.audits("repaired")["repaired_by_server"], 5);
    files::delete_all(&vault, "iblt");
    damage::flip(&damage::largest(&vault), 70);
    assert_eq!(device.audits("repaired")["repaired_by_client"], 1);
    damage::flip(&damage::largest(&vault), BLOCK + 70);
    assert_eq!(device.ok("admin scrub --wait")["repaired_blocks"], 1);
    assert_eq!(device.ok("admin status")["healthy"], true);
    device.restores_snapshot("docs", "docs");
}

#[test]
fn a_prune_frees_the_folders_space_before_the_command_ends() {
    let (dir, device) = backed_up();
    files::remove(&dir.path().join("docs/large"));
    device.ok("backup docs --name docs");
    device.ok("forget docs --keep-last 1 --prune");
    let bytes = files::allocated_bytes(&damage::batches(&dir.path().join("usb")));
    assert!(bytes < 1 << 20, "{bytes}");
    device.restores_snapshot("docs", "docs");
}

#[test]
fn commands_at_once_and_in_one_pipe_all_get_through() {
    let (_dir, device) = backed_up();
    let backups = Vec::from_iter((0..6).map(|number| {
        device.write(format!("set{number}/file"), &noise(number + 10, (number as usize * 3 + 1) << 20));
        device.start(&format!("backup set{number} --name set{number}"))
    }));
    backups.into_iter().for_each(|backup| drop(backup.finish().exits(0)));
    (0..6).for_each(|number| device.restores_snapshot(&format!("set{number}"), format!("set{number}")));

    device.shell("surety get docs/large - | surety put - again");
    device.shell("surety backup --name nested --command -- surety get again -");
    device.holds("nested", &noise(1, 9 << 20));
    device.audits("intact");
}

#[test]
fn a_command_goes_on_when_the_one_that_had_the_folder_is_killed() {
    let (dir, device) = backed_up();
    let lock = dir.path().join("usb/vault/lock");
    let earlier = std::fs::read(&lock).unwrap();
    let mut first = device.start("put - first");
    first.feed(&noise(2, 1 << 20));
    wait_until("it has the folder", || std::fs::read(&lock).unwrap() != earlier);
    let mut second = device.start("get docs/large - --timeout 2s");
    let mut start = [0; 10];
    std::io::Read::read_exact(second.0.stdout.as_mut().unwrap(), &mut start).unwrap();
    drop(first);
    assert!([&start[..], &second.finish().exits(0).stdout].concat() == noise(1, 9 << 20));
    device.audits("intact");
}

#[test]
fn an_unplugged_disk_is_not_an_empty_vault() {
    let (dir, device) = backed_up();
    device.ok("key export --output vault.kit");
    std::fs::rename(dir.path().join("usb"), dir.path().join("elsewhere")).unwrap();
    for has_mount_point in [false, true] {
        for line in
            ["backup docs --name docs", "snapshots", "audit", "ls", "prune --keep-last 1", "admin status"]
        {
            device.run(line).fails(5, "plug its disk in");
        }
        device.named("new").run("init --recover vault.kit").fails(5, "plug its disk in");
        assert_eq!(files::under(&dir.path().join("usb")).len(), 1 + usize::from(has_mount_point));
        std::fs::create_dir_all(dir.path().join("usb/vault")).unwrap();
    }
    device.restores_snapshot("docs --local elsewhere/vault", "docs");
    device.named("new").ok("init --recover vault.kit --local elsewhere/vault");
    device.named("new").restores_snapshot("docs", "docs");

    // Another vault's disk in its place.
    device.named("other").init_local("usb/vault", "");
    device.run("snapshots").fails(1, "another vault");
}

#[test]
fn a_disk_that_is_pulled_during_a_backup_is_not_written_around() {
    let (dir, device) = backed_up();
    let mut backup = device.start("backup - --name stream --timeout 2s");
    backup.feed(&noise(3, 12 << 20));
    std::fs::rename(dir.path().join("usb"), dir.path().join("pulled")).unwrap();
    std::fs::create_dir_all(dir.path().join("usb/vault")).unwrap();
    backup.feed(&noise(4, 12 << 20));
    backup.finish().exits(5);
    assert_eq!(files::under(&dir.path().join("usb/vault")).len(), 1);
    let device = device.with_env("SURETY_LOCAL", "pulled/vault");
    assert_eq!(column(&device.ok("snapshots")["snapshots"], "set"), ["docs"]);
    device.audits("intact");
}

#[test]
fn a_folder_that_has_a_vault_or_other_files_is_refused_and_left_as_it_is() {
    let (dir, device) = backed_up();
    let other = device.named("other");
    other.run("init --local usb/vault").fails(1, "already has a vault");
    other.run("init --local docs").fails(1, "is not empty");
    other.run("init --local docs/large").exits(1);
    other.run("init").fails(2, "--local DIR");
    device.named("inside/home").run("init --local inside").fails(2, "the keys would lie beside the data");
    device.shell("surety key export --output vault.kit; ln -s usb/vault link");
    device.named("link/home").run("init --recover vault.kit").fails(2, "the keys would lie beside the data");
    device.run("init --local second").fails(1, "already holds a vault");
    assert!(!dir.path().join("second").exists());
    device.restores_snapshot("docs", "docs");
}

#[test]
fn backups_and_restores_leave_the_vaults_own_folder_alone() {
    let (_dir, device) = backed_up();
    device.write("usb/photo", b"photo");
    assert!(device.run("backup usb --name usb").exits(0).stderr.contains("is left out"));
    assert_eq!(column(&device.ok("ls -r usb")["entries"], "path"), ["usb/photo"]);
    device.ok("restore usb usb --delete");
    device.restores_snapshot("docs", "docs");
}

#[test]
fn a_server_can_take_the_folder_over_and_give_it_back() {
    let (dir, device) = backed_up();
    let line = format!("serve --json --data usb/vault --listen {}:0 --http 127.0.0.1:0", etcd::own_host());
    let (server, _) = Process::serving(&mut device.command(&line), &dir.path().join("node.log"));
    device.ok("backup docs --name served");
    device.ok("key export --output vault.kit");
    // Seen from another machine, there is no such folder.
    let remote = device.named("remote");
    let script = "mount -t tmpfs none usb && exec \"$0\" init --recover vault.kit";
    Process::start(remote.wrapped("unshare", "-Urm sh -c").args([script, crate::harness::SURETY]))
        .finish()
        .exits(0);
    remote.restores_snapshot("served", "docs");
    device
        .with_env("SURETY_ADMIN_KEY", "usb/vault/admin.key")
        .tenant("friend", "")
        .put("file", b"a second tenant");
    drop(server);
    device.restores_snapshot("served", "docs");
    remote.run("snapshots --timeout 1s").exits(5);
}

#[test]
fn a_full_disk_and_a_read_only_one_refuse_backups_and_still_restore() {
    let dir = TempDir::new().unwrap();
    let mut disk = SmallDisk::new(&dir.path().join("usb"), 96);
    let device = Device::alone(&dir);
    device.init_local(&disk.path.join("vault").display().to_string(), "");
    device.write("docs/file", &noise(1, 1 << 20));
    device.ok("backup docs --name docs");
    device.write("huge", &noise(2, 70 << 20));
    device.run("backup huge --name huge").fails(1, "full");
    device.ok("backup docs --name docs");
    disk.remount("ro");
    device.restores_snapshot("docs", "docs");
    device.run("backup docs --name docs").fails(1, "read-only");
}
