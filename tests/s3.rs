//! The S3 gateway, driven by rclone, the AWS command line, restic, and the boto3 tests in `s3/`.

use std::io::{BufRead, BufReader};

use rustix::process::Signal;

use crate::harness::files::{self, assert_same, checkout, delete_all, noise};
use crate::harness::gateway::{self, Gateway};
use crate::harness::{Cluster, Device, Process, damage, number, page, wait_until};

const MIB: usize = 1 << 20;
const BLOCK: u64 = 64 << 10;

pub fn scene(tenant_options: &str) -> (Cluster, Device) {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", tenant_options);
    (cluster, al)
}

/// Runs `reads` on sound blocks, on damage that the node can mend, and on damage that only the gateway can.
fn through_damage(cluster: &mut Cluster, al: &Device, reads: impl Fn(&str)) {
    reads("sound");
    cluster.admin.ok("admin scrub --wait");
    damage::rot(&cluster.data, BLOCK, 20, 1);
    reads("parity");
    cluster.admin.ok("admin scrub --wait");
    cluster.kill();
    delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, BLOCK, 20, 2);
    cluster.start();
    reads("sketch");
    assert!(std::fs::read_to_string(cluster.path("gateway.log")).unwrap().contains("from the sketch"));
    al.ok("audit");
}

#[test]
fn rclone_syncs_and_checks_a_real_tree() {
    let (mut cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    files::copy(&checkout().join("crates"), &cluster.path("tree"));
    al.write("tree/a b+c%/große Datei", &noise(1, 12 * MIB));
    al.write("tree/gone", b"soon");
    let sync = "sync tree s3:trees/t --s3-upload-cutoff 5M --transfers 16";
    gateway.ok("rclone", sync);
    files::remove(&cluster.path("tree/gone"));
    gateway.ok("rclone", sync);
    assert!(!gateway.ok("rclone", "check tree s3:trees/t").stderr.contains("could not be checked"));
    through_damage(&mut cluster, &al, |_| drop(gateway.ok("rclone", "check tree s3:trees/t --download")));

    // What either side writes, the other reads.
    al.ok("get trees/t out");
    gateway.ok("diff", "-r tree out");
    al.ok("put tree Native/t");
    gateway.ok("rclone", "check tree s3:Native/t --download");
    gateway.ok("rclone", "purge s3:Native");
    assert_eq!(gateway.ok("rclone", "lsf s3:").text(), "trees/\n");
}

#[test]
fn the_aws_command_line_copies_a_multipart_file() {
    let (mut cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    al.write("file", &noise(1, 30 * MIB));
    gateway.ok("aws", "s3 mb s3://big");
    gateway.ok("aws", "s3 cp file s3://big/file");
    assert!(
        gateway.ok("aws", "s3api head-object --bucket big --key file").json()["ETag"]
            .as_str()
            .unwrap()
            .ends_with("-4\"")
    );
    gateway.ok("aws", "s3 cp s3://big/file s3://big/copy");
    assert!(number(&al.ok("status"), "used_bytes") < 31 * MIB as u64);
    through_damage(&mut cluster, &al, |out| {
        gateway.ok("aws", &format!("s3 cp s3://big/copy {out}"));
        assert_eq!(files::hash(&al.dir.join(out)), files::hash(&al.dir.join("file")));
    });
    gateway.ok("aws", "s3 rb --force s3://big");
    assert!(al.names().is_empty());
}

#[test]
fn restic_backs_up_checks_and_restores() {
    let (mut cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    files::copy(&checkout().join("docs"), &cluster.path("tree"));
    al.write("tree/large", &noise(1, 20 * MIB));
    gateway.ok("restic", "init");
    gateway.ok("restic", "backup tree");
    through_damage(&mut cluster, &al, |out| {
        gateway.ok("restic", "check --read-data");
        gateway.ok("restic", &format!("restore latest --no-cache --target {out}"));
        assert_same(&al.dir.join("tree"), &al.dir.join(out).join("tree"));
    });
}

/// Over TLS, boto3 sends its checksums as trailers.
#[test]
fn objects_behave_as_in_s3() {
    let (_cluster, al) = scene("");
    Gateway::with_tls(&al, "").passes("test_objects");
}

#[test]
fn a_hangup_brings_a_renewed_certificate_into_use_and_a_broken_one_changes_nothing() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::with_tls(&al, "");
    let is_trusted = |file: &str| {
        let line = format!("--ca-cert {file} --low-level-retries 1 lsd s3:");
        gateway.client("rclone", &line).env_remove("AWS_CA_BUNDLE").output().unwrap().status.success()
    };
    std::fs::rename(al.dir.join("cert.pem"), al.dir.join("old.pem")).unwrap();
    gateway.reload("the old certificate stays in use");
    assert!(is_trusted("old.pem"));
    Gateway::certify(&al);
    gateway.reload("read the certificate again");
    assert!(is_trusted("cert.pem") && !is_trusted("old.pem"));
}

#[test]
fn every_legal_key_round_trips_and_lists_once() {
    let (_cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_keys");
}

#[test]
fn versions_behave_as_in_s3() {
    let (_cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_versions");
    al.invite("fresh", "owner").audits("intact");
}

#[test]
fn tags_acls_parts_and_lifecycle_settings_behave_as_in_s3() {
    let (_cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_descriptions test_lifecycles.Settings");
}

#[test]
fn what_http_allows_gets_through_and_a_hangup_ends_nothing() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::start(&al, "--domain s3.test");
    gateway.reload("no --keys and no certificate");
    gateway.passes("test_http");
}

#[test]
fn multipart_uploads_behave_as_in_s3() {
    let (_cluster, al) = scene("");
    Gateway::with_tls(&al, "").passes("test_multipart");
}

#[test]
fn a_bad_request_gets_its_error_and_stores_nothing() {
    let (_cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_refusals");
}

#[test]
fn a_full_quota_and_a_lesser_role_refuse_writes() {
    let (_cluster, al) = scene("--quota 10MiB");
    Gateway::start(&al, "").passes("test_limits.Quota");
    Gateway::start(&al.invite("writer", "append"), "").passes("test_limits.AppendKey");
    Gateway::start(&al, "").passes("test_limits.CleaningUp");
    Gateway::start(&al.invite("reader", "read"), "").passes("test_limits.ReadKey");
}

#[test]
fn after_kill_9_every_acknowledged_object_and_part_is_there() {
    let (_cluster, al) = scene("");
    let mut acknowledged = Vec::new();
    Gateway::start(&al, "").passes("test_restart.Before");
    for count in [1, 150, 400] {
        let gateway = Gateway::start(&al, "");
        let mut writer = Process::start(&mut gateway.client("python3", &format!("-m test_restart {count}")));
        let mut keys = BufReader::new(writer.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        acknowledged.extend(keys.by_ref().take(count));
        drop(gateway);
        acknowledged.extend(keys);
    }
    assert!(acknowledged.len() >= 551);
    assert!(number(&al.ok("status"), "commit") < 400, "concurrent writes share commits");
    al.write("acknowledged", acknowledged.join("\n").as_bytes());
    al.ok("prune --keep-last 1");
    Gateway::start(&al.invite("other", "owner"), "").passes("test_restart.After");
    al.audits("intact");
}

#[test]
fn loss_fails_a_read_and_never_gives_wrong_bytes() {
    let (mut cluster, al) = scene("--delta 4");
    al.put("lost/small", &noise(1, 4 * MIB));
    al.put("lost/large", &noise(2, 20 * MIB));
    al.write("large", &noise(2, 20 * MIB));
    let gateway = Gateway::start(&al, "");
    cluster.kill();
    for path in damage::batches(&cluster.data).iter().filter(|path| damage::size(path) > MIB as u64) {
        damage::open(path).set_len(damage::size(path) / 2).unwrap();
    }
    cluster.start();
    gateway.passes("test_limits.Loss");
}

#[test]
fn it_audits_and_prunes_on_schedule_and_stops_cleanly() {
    let (cluster, al) = scene("");
    (1..3).for_each(|seed| _ = al.put("bucket/f", &noise(seed, 2 * MIB)));
    let gateway = Gateway::start(&al, "--prune-interval 100ms --audit-interval never");
    wait_until("it has pruned", || gateway.metric("surety_s3_prunes_total{outcome=\"done\"}") > 1);
    al.holds("bucket/f --at 1", &noise(1, 2 * MIB));
    assert_eq!(gateway.metric("surety_s3_last_audit_timestamp_seconds"), 0);
    drop(gateway);

    let mut gateway =
        Gateway::start(&al, "--prune-interval 100ms --keep-last 1 --audit-interval 100ms --http 127.0.0.1:0");
    wait_until("it has pruned", || gateway.metric("surety_s3_prunes_total{outcome=\"done\"}") > 0);
    assert_eq!(gateway.metric("surety_s3_pruned_versions_total"), 1);
    assert!(gateway.metric("surety_s3_pruned_bytes_total") >= 2 * MIB as u64);
    damage::flip(&damage::largest(&cluster.data), 70);
    wait_until("it has mended", || gateway.metric("surety_s3_audits_total{outcome=\"repaired\"}") == 1);
    damage::open(&damage::largest(&cluster.data)).set_len(0).unwrap();
    wait_until("it has mended more", || gateway.metric("surety_s3_audits_total{outcome=\"repaired\"}") > 1);
    assert!(page(gateway.url.trim_start_matches("http://"), "/metrics").contains("AccessDenied"));
    gateway.process.signal(Signal::TERM);
    assert!(gateway.process.0.wait().unwrap().success());
}

#[test]
fn it_says_why_it_cannot_start() {
    let (mut cluster, al) = scene("");
    let fails = |device: &Device, options: &str, code: i32, cause: &str| {
        Process::start(&mut gateway::command(device, options)).finish().fails(code, cause);
    };
    al.run("s3").fails(2, "SURETY_S3_ACCESS_KEY is not set");
    fails(&al, &format!("--listen {}", cluster.http), 1, "choose another --listen");
    fails(&al, "--tls-cert al.invite --tls-key al.invite", 1, "al.invite for TLS: it holds no certificate");
    fails(&al, "--memory 1MiB", 2, "at least 256MiB");
    fails(&al, "--audit-interval 0s", 2, "or never");
    fails(&al, "--keep-last 1 --prune-interval never", 2, "--prune-interval");
    fails(&al.invite("writer", "append"), "--keep-last 1", 2, "owner's key");
    fails(&al.invite("auditor", "audit"), "", 1, "role audit");
    fails(&al.named("nowhere"), "", 1, "there is no vault");
    cluster.kill();
    fails(&al, "--timeout 1s", 5, "cannot reach");
}
