//! Extended attributes, ACLs and special files, as far as they need no root.

use super::{assert_identical, back_up, changes};
use crate::harness::{Cluster, Device, SMALL, column};

pub(super) fn make_tree(device: &Device) {
    device.shell(
        "mkdir -p src/shared/inner; cd src
         for f in plain private denied shared/file read-only; do echo $f > $f; done
         setfattr -n user.binary -v 0x00ff0a plain; setfattr -n user.empty plain; setfattr -n 'user.a=b%' -v c shared
         setfattr -n user.large -v $(head -c 3000 /dev/zero | tr '\\0' x) read-only; chmod 444 read-only
         chmod 600 private; setfacl -m u:4321:rw private; setfacl -m u:4321:-,g:4322:r denied
         setfacl -m d:u:4321:rwx,g:4322:rx shared
         mkfifo -m 640 pipe; setfacl -m u:4321:r pipe; ln pipe pipe-too; ln plain shared/link
         ln -s plain symlink; ln -P symlink symlink-too; truncate -s 5M sparse; echo end >> sparse
         mkdir -p $(printf 'long%.0s' {1..40}); ln -s $(printf 'far/%.0s' {1..40}) $(printf 'long%.0s' {1..40})/$'\\xff\\n'
         touch -d '1969-07-20 20:17:40.5' denied",
    );
}

#[test]
fn a_restore_and_a_get_give_everything_back_even_under_a_default_acl() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    make_tree(&al);
    back_up(&al, "src --name s");
    al.ok("put src p");
    al.shell("mkdir under; setfacl -m d:u:4399:rwx under");
    for (line, out) in
        [("restore s", "out"), ("get p", "got"), ("restore s", "under/out"), ("get p", "under/got")]
    {
        al.ok(&format!("{line} {out}"));
        assert_identical(&al, "src", out);
    }
    assert!(column(&al.ok("ls p")["entries"], "type").contains(&"fifo".to_owned()));
}

#[test]
fn a_tar_stream_has_everything_too() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    make_tree(&al);
    back_up(&al, "src --name s");
    al.shell("mkdir out; surety restore s - | tar -x -p --acls --xattrs --xattrs-include='*' -C out");
    assert_identical(&al, "src", "out");
    assert_eq!(al.shell("surety restore s:shared - --include file | tar -t"), "./\nfile\n");
    assert_eq!(
        al.shell("surety restore s:plain - --tar | tar -t; surety restore s:plain -"),
        "plain\nplain\n"
    );
}

#[test]
fn a_change_of_attributes_alone_is_noticed_and_is_undone_in_place() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    make_tree(&al);
    al.shell("cp -a src saved");
    let first = back_up(&al, "src --name s");
    for (options, name) in [("", "one"), ("--ignore-inode", "two")] {
        back_up(&al, "src --name s");
        al.shell(&format!(
            "setfattr -n user.{name} -v 1 src/sparse; setfacl -b src/private; chmod 666 src/private"
        ));
        back_up(&al, &format!("src --name s {options}"));
        al.ok(&format!("restore s {name}"));
        assert_identical(&al, "src", name);
    }
    assert_eq!(changes(&al, &format!("diff s@{first} s")), ["metadata private", "metadata sparse"]);
    al.ok(&format!("restore s@{first} src --overwrite"));
    assert_identical(&al, "saved", "src");
}

#[test]
fn an_acl_that_cannot_be_set_is_named_and_lets_nobody_in() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.shell("mkdir src mnt; cd src; echo > private; echo > denied; echo > tagged; chmod 600 private; chmod 644 denied tagged");
    al.shell(
        "cd src; setfacl -m u:4321:rw private; setfacl -m u:4321:- denied; setfattr -n user.a -v b tagged",
    );
    back_up(&al, "src --name s");
    // ramfs has no extended attributes.
    let script = "mount -t ramfs none mnt; surety restore s mnt --numeric-owner || echo exit $?; cd mnt; stat -c \"%n %a\" *";
    let run = al.try_shell(&format!("unshare -Urm bash -c '{script}'")).exits(0);
    assert!(run.text().ends_with("exit 3\ndenied 600\nprivate 600\ntagged 644\n"), "{}", run.text());
    assert!(
        run.stderr.contains("its ACL was not set") && run.stderr.contains("attribute user.a"),
        "{}",
        run.stderr
    );
}
