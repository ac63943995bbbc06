//! Real clients with their default settings, each on its usual round. None may print an error.

use crate::harness::files::{assert_same, checkout, noise};
use crate::harness::gateway::{ACCESS_KEY, Gateway, SECRET_KEY};
use crate::harness::store::{self, Store};
use crate::harness::{Process, setting};
use crate::s3::scene;

/// Runs each line, and returns what the last one printed.
#[track_caller]
pub fn quietly(gateway: &Gateway, program: &str, lines: &[&str]) -> String {
    let run = |line: &&str| {
        let run = gateway.ok(program, line);
        let said = format!("{}{}", run.stderr, run.text()).to_lowercase().replace("no errors", "");
        assert!(
            !["error", "warn", "fail", "retry"].iter().any(|word| said.contains(word)),
            "{program} {line}: {said}"
        );
        run.text()
    };
    lines.iter().map(run).fold(String::new(), |_, last| last)
}

#[test]
fn restic_does_its_round_and_on_an_append_gateway_leaves_no_lock_and_frees_nothing() {
    let (_cluster, al) = scene("");
    for device in [al.invite("writer", "append"), al.clone()] {
        let gateway = Gateway::start(&device, "");
        let is_first = al.names().is_empty();
        if is_first {
            quietly(&gateway, "restic", &["init"]);
        }
        for seed in 0..2 {
            al.write("tree/file", &noise(seed + 2 * u64::from(is_first), 1 << 20));
            quietly(&gateway, "restic", &["backup tree"]);
        }
        let round = [
            "forget --keep-last 1 --prune",
            "check --read-data",
            "restore latest --target out",
            "list locks --no-lock",
        ];
        assert_eq!(quietly(&gateway, "restic", &round), "");
        assert_same(&al.dir.join("tree"), &al.dir.join("out/tree"));
        let dropped =
            |options| al.ok(&format!("prune --keep-last 1 --dry-run {options}"))["versions_dropped"] != 0;
        assert_eq!([dropped(""), dropped("--force")], [!is_first, true]);
    }
}

#[test]
fn rclone_restores_a_name_with_a_carriage_return_and_purges_a_bucket_with_versions() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    al.write("tree/Icon\r", b"icon");
    al.ok("put tree native");
    al.write("rclone.conf", b"");
    let round = [
        "copy s3:native out",
        "mkdir s3:box",
        "backend versioning s3:box Enabled",
        "sync tree s3:box",
        "moveto s3:box s3:box2",
        "purge s3:box",
        "purge s3:box2",
        "lsf s3:",
    ];
    assert_eq!(quietly(&gateway, "rclone", &round), "native/\n");
    assert_eq!(std::fs::read(al.dir.join("out/Icon\r")).unwrap(), b"icon");
}

#[test]
fn s3cmd_and_the_aws_command_line_do_their_rounds() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    let host = gateway.url.trim_start_matches("http://");
    let settings = format!(
        "[default]\naccess_key={ACCESS_KEY}\nsecret_key={SECRET_KEY}\nhost_base={host}\nhost_bucket={host}\nuse_https=False\n"
    );
    al.write(".s3cfg", settings.as_bytes());
    al.write("tree/large", &noise(1, 16 << 20));
    al.write("tree/small file", b"small");
    let round = [
        "mb s3://box",
        "sync tree/ s3://box/t/",
        "ls -r s3://box",
        "info s3://box",
        "info s3://box/t/large",
        "cp s3://box/t/large s3://box/copy",
        "mv s3://box/copy s3://box/moved",
        "setacl --acl-private s3://box/moved",
        "expire --expiry-days 9 s3://box",
        "sync s3://box/t/ one/",
        "del -r --force s3://box",
        "rb s3://box",
    ];
    quietly(&gateway, "s3cmd", &round);
    let round = [
        "s3 mb s3://box",
        "s3 sync tree s3://box/t",
        "s3 mv s3://box/t s3://box/u --recursive",
        "s3 sync s3://box/u two",
        "s3 rb --force s3://box",
    ];
    quietly(&gateway, "aws", &round);
    for out in ["one", "two"] {
        al.shell(&format!("diff -r tree {out}"));
    }
    assert!(al.names().is_empty());
}

#[test]
fn pgbackrest_backs_a_real_database_up_expires_and_restores() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::with_tls(&al, "--domain s3.test");
    gateway.ok("aws", "s3 mb s3://postgres");
    let (script, port) = (checkout().join("tests/s3/pgbackrest"), gateway.url.rsplit(':').next().unwrap());
    assert_eq!(quietly(&gateway, script.to_str().unwrap(), &[port]), "50001 rows, 1 full backup\n");
}

#[test]
fn a_random_run_with_versions_and_locks_gets_the_same_answers_as_minio() {
    let (_cluster, al) = scene("");
    let (gateway, minio) = (Gateway::start(&al, ""), Store::minio());
    let steps = setting("SURETY_ROUNDS", 60) * 12;
    let mut command = gateway.client("python3", &format!("-m compare {} {steps}", setting("SURETY_SEED", 1)));
    command.env("MINIO_URL", format!("http://{}", minio.address));
    command.envs([("MINIO_ACCESS_KEY", store::ACCESS_KEY), ("MINIO_SECRET_KEY", store::SECRET_KEY)]);
    Process::start(&mut command).finish().exits(0);
}
