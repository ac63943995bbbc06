//! Restoring parts, restoring again, and `--delete`.

use super::{assert_identical, back_up, changes, paths};
use crate::harness::files::{self, noise};
use crate::harness::{Cluster, SMALL, column, damage, number};

#[test]
fn a_date_a_path_and_patterns_pick_what_is_restored() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).with_env("TZ", "America/New_York");
    al.shell("mkdir -p src/{etc/ssh,home}; cd src; echo > etc/a.conf; echo > etc/ssh/b.conf; echo > etc.conf; echo > home/c; chmod 750 etc");
    for time in ["2026-03-01T23:30:00-05:00", "2026-03-02T12:00:00Z", "2026-02-01"] {
        al.write("src/when", time.as_bytes());
        back_up(&al, &format!("src --name s --time {time}"));
    }
    for (which, expected) in [
        ("", "03-02"),
        ("@2026-03-01", "03-01"),
        ("@2026-03-02T11:59:59Z", "03-01"),
        ("@2026-02-28", "02-01"),
        ("@1", "03-01"),
    ] {
        assert!(al.run(&format!("restore s{which}:when -")).exits(0).text().contains(expected), "{which}");
    }
    al.ok("restore s:etc part");
    assert_identical(&al, "src/etc", "part");
    al.ok("restore s some --include *.conf --include !a.conf --include /home");
    assert_eq!(paths(&al, "some"), ["etc", "etc.conf", "etc/ssh", "etc/ssh/b.conf", "home", "home/c"]);
    assert_eq!(al.shell("stat -c %a some/etc"), "750\n");
    al.run("restore s some").fails(1, "--overwrite");

    al.shell("surety key export --output kit >&2");
    assert_eq!(column(&al.ok("snapshots --from data --kit kit")["snapshots"], "commit"), ["3", "1", "2"]);
    al.ok("restore s@3 offline --from data --kit kit");
    assert_identical(&al, "src", "offline");
}

#[test]
fn a_second_run_fetches_only_what_is_missing_or_differs() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    (0..8).for_each(|seed| al.write(format!("src/f{seed}"), &noise(seed, 2 << 20)));
    al.write("src/large", &noise(9, 24 << 20));
    al.shell("ln src/f7 src/f8; truncate -s 9M src/sparse");
    back_up(&al, "src --name s");
    al.ok("restore s out");
    for line in ["restore s out --overwrite", "get s out --overwrite"] {
        // The size and the time of these say that they are right.
        al.shell("rm out/f1; cd out; for f in large sparse; do printf rot | dd of=$f bs=1 seek=5000000 conv=notrunc; touch -r ../src/$f $f; done");
        al.shell("chmod 400 out/f2; rm -f outside; ln out/f3 outside; chmod 606 outside");
        let report = al.ok(line);
        assert_identical(&al, "src", "out");
        assert!((2 << 20..4 << 20).contains(&number(&report, "bytes_received")), "{report}");
        assert_eq!(
            (number(&report, "files_unchanged"), al.shell("stat -c '%a %h' outside")),
            (5, "606 1\n".into())
        );
    }
}

#[test]
fn delete_makes_the_destination_equal_and_a_dry_run_says_how() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -p src/{dir,was-file} precious; echo > precious/f; cd src; echo 1 > dir/f; echo 2 > was-dir; echo 3 > same; echo 4 > was-file/f");
    back_up(&al, "src --name s");
    al.shell(
        "cp -a src out; cd out; rm -r was-dir was-file; mkdir -p was-dir/deep extra/shut; echo > was-dir/deep/f; echo > extra/shut/f
         chmod 500 extra/shut; ln -s ../precious was-file; ln -s ../../precious dir/link; echo > dir/x.log; echo 9 > dir/f; cp -a . ../before",
    );
    let expected = "metadata .,removed extra,metadata dir,removed dir/link,removed dir/x.log,changed dir/f,changed was-dir,changed was-file,added was-file/f";
    assert_eq!(changes(&al, "restore s out --delete --dry-run").join(","), expected);
    assert_identical(&al, "before", "out");
    al.ok("restore s out --delete --include dir/f --include *.log");
    assert!(cluster.path("out/dir/link").exists() && !cluster.path("out/dir/x.log").exists());
    al.unprivileged("restore s out --delete").exits(0);
    assert_identical(&al, "src", "out");
    assert_eq!(
        (paths(&al, "precious"), changes(&al, "restore s out --delete --dry-run")),
        (vec!["f".into()], vec![])
    );
}

#[test]
fn delete_spares_other_mounts_the_home_and_what_may_be_a_damaged_files_only_copy() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 4"));
    al.shell("mkdir -p src/{early,stub}");
    al.write("src/f", &noise(1, 1 << 20));
    back_up(&al, "src --name s");
    al.shell("cp -a src out; mkdir -p out/extra/mnt; cp -a al out/home");
    let script = "for d in stub extra/mnt; do mount -t tmpfs none out/$d; echo $d > out/$d/f; done
                  surety --home out/home restore s out --delete >&2 || echo exit $?; cat out/{stub,extra/mnt}/f";
    assert_eq!(al.shell(&format!("unshare -Urm bash -ec '{script}'")), "exit 3\nstub\nextra/mnt\n");
    assert!(cluster.path("out/home/vault.key").exists());

    al.shell("mv out/f out/renamed; cp out/renamed out/early/copy");
    files::remove(&damage::largest(&cluster.data));
    let report = al.run("restore s out --delete --json").exits(4).json();
    assert!(
        cluster.path("out/renamed").exists()
            && cluster.path("out/early/copy").exists()
            && column(&report["problems"], "state").contains(&"not_deleted".into())
    );
    al.run("restore s -").fails(4, "s/f is damaged");
    assert!(al.run("checksums s").exits(4).stderr.contains("damaged: f"));
}

#[test]
fn a_folder_in_the_place_of_a_file_is_deleted_last_and_only_if_nothing_is_lost_with_it() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 4"));
    al.shell("mkdir -p src/dir; cd src; echo a > dir/a; ln dir/a dir/b; ln dir/a hard; ln -s dir link; echo shut > shut");
    back_up(&al, "src --name s");
    let to_folders = "for name in $names; do rm $name; mkdir $name; echo precious > $name/f; done";
    for names in ["dir/a link", "dir/b hard"] {
        al.shell(&format!("rm -rf out; cp -a src out; cd out; names='{names}'; {to_folders}"));
        assert_eq!(number(&al.ok("restore s out --delete"), "deleted"), 2);
        assert_identical(&al, "src", "out");
    }

    // The backup keeps the earlier file, since it cannot read what is there now.
    al.shell(&format!("cd src; names=shut; {to_folders}; chmod 0 shut"));
    al.unprivileged("backup src --name s").exits(3);
    al.shell("chmod 700 src/shut");
    al.run("restore s src --delete").exits(3);
    assert_eq!(al.shell("cat src/shut/f"), "precious\n");

    // The damaged file is restored after the name whose folder may have its only good copy.
    al.write("src/z", &noise(1, 1 << 20));
    back_up(&al, "src --name s");
    al.shell(&format!("cd src; names='dir/a link'; {to_folders}; mv z link/"));
    files::remove(&damage::largest(&cluster.data));
    assert!(al.run("restore s src --delete").exits(4).stderr.contains("a folder stays in its place"));
    assert_eq!(al.shell("ls src/dir/a src/link | xargs"), "src/dir/a: f src/link: f z\n");
    assert_eq!(al.shell("find src -name '.surety*'"), "");
}

#[test]
fn delete_takes_nothing_from_where_the_backup_did_not_look() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -p m/{etc/shut,usr,home/{al,bo}}; cd m; touch etc/{shadow,shut/f} usr/f home/bo/f; chmod 0 etc/{shadow,shut}");
    al.unprivileged("backup m/etc m/home/al --name m").exits(3);
    al.shell("chmod 700 m/etc/shut; touch m/etc/new m/home/al/new");
    let planned = changes(&al, "restore m m --delete --dry-run");
    let removed = Vec::from_iter(planned.iter().filter_map(|change| change.strip_prefix("removed ")));
    assert_eq!(removed, ["etc/new", "home/al/new"]);
    let report = al.run("restore m m --delete --json").exits(3).json();
    assert_eq!(column(&report["problems"], "path"), ["m/etc/shut/f", "m/etc/shadow"]);
    al.shell("chmod 700 m/etc/shut");
    let left = "etc etc/shadow etc/shut etc/shut/f home home/al home/bo home/bo/f usr usr/f";
    assert_eq!(paths(&al, "m").join(" "), left);

    al.shell("cd m/etc; for n in $(seq 200); do install -m 0 /dev/null $(printf %0200d $n); done");
    al.unprivileged("backup m/etc --name etc").exits(3);
    al.run("restore etc m/etc --delete").fails(1, "use --overwrite");
}

#[test]
fn delete_is_refused_where_it_would_take_far_more_than_was_meant() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir -p m/etc/ssh other; touch m/{f,etc/f} other/f; ln -s f m/etc/link; mkfifo m/etc/fifo; ln -s other link");
    back_up(&al, "m/etc --name s");
    let before = [paths(&al, "m"), paths(&al, "other")];
    al.run("restore s m --delete").fails(2, "m/etc; give that");
    al.run("restore s:ssh m/etc --delete").fails(2, "m/etc/ssh; give that");
    al.run("restore s other --delete --include * --include !f").fails(2, "cannot spare");
    for top in ["f", "link", "fifo"] {
        al.run(&format!("restore s:{top} other --delete")).fails(1, "is not replaced");
    }
    al.run("restore s link --delete").fails(1, "write link/");
    assert_eq!([paths(&al, "m"), paths(&al, "other")], before);
    al.ok("restore s link/ --delete");
    assert_identical(&al, "m/etc", "other");
}

#[test]
fn a_file_that_others_could_write_to_is_not_kept_in_place() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir src; echo good > src/f; chmod 644 src/f");
    back_up(&al, "src --name s");
    al.shell(
        "cp -a src out; chmod 666 out/f; exec 3>> out/f; surety restore s out --overwrite; echo late >&3",
    );
    assert_identical(&al, "src", "out");
}
