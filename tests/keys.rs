//! Labels, the recovery kit, and the operators' keys.

use serde_json::Value;
use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_protocol::{Code, DeviceCert, Request, Role};

use crate::harness::files;
use crate::harness::fleet::Fleet;
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, Process, SMALL, column, metric, wait_until};

fn listed(owner: &Device, key: &Value) -> Value {
    owner.ok("key list")["keys"].as_array().unwrap().iter().find(|info| info["key"] == *key).unwrap().clone()
}

#[test]
fn labels_and_last_uses_are_shown_and_stay_text() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let label = "web \u{1b}[2J\n<b>\"1\\\"} 7";
    let export =
        Process::start(al.command("key export --role append --output web.kit --json --label").arg(label));
    let key = export.finish().exits(0).json()["key"].clone();
    assert_eq!((&listed(&al, &key)["label"], &listed(&al, &key)["last_use"]), (&label.into(), &Value::Null));

    let web = al.named("web");
    web.ok("init --recover web.kit");
    wait_until("its use is noted", || listed(&al, &key)["last_use"].is_string());
    web.fed("backup - --name dump", b"dump");
    assert_eq!(web.ok("snapshots")["snapshots"][0]["label"], label);
    assert_eq!(al.ok("log")["commits"][0]["label"], label);
    for line in ["key list", "snapshots", "log"] {
        let text = al.run(line).exits(0).text();
        assert!(
            text.lines().any(|line| line.contains("web ") && line.contains("<b>"))
                && !text.contains('\u{1b}'),
            "{text}"
        );
    }
    let page = cluster.page("/");
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>") && !page.contains('\u{1b}'), "{page}");
    let metrics = cluster.page("/metrics");
    al.write("metrics", metrics.split_once("\r\n\r\n").unwrap().1.as_bytes());
    al.shell("promtool check metrics < metrics");
    assert_eq!(metric(&cluster.http, &["surety_key_info", key.as_str().unwrap(), "<b>"]), 1.0, "{metrics}");

    let own = al.ok("status")["key"].as_str().unwrap().to_owned();
    al.ok(&format!("key label {own} laptop"));
    al.run("key label laptop other").fails(1, "never changes");
    al.run(&format!("key export --label {}", "x".repeat(101))).fails(2, "100 bytes");
    al.ok("key export --role read --label guest");
    al.ok("key revoke guest");
    assert_eq!(
        column(&al.ok("key list")["keys"], "revoked").iter().filter(|revoked| *revoked == "true").count(),
        1
    );
    al.run("key revoke laptop").fails(1, "last owner key");
}

#[test]
fn no_other_key_revokes_or_doubles_a_recovery_kit_also_after_the_control_plane_is_lost() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("file", b"content");
    let key = al.ok("key export --role recovery --output recovery.kit")["key"].clone();
    cluster.kill();
    files::remove(&cluster.data.join("control.redb"));
    cluster.start();
    assert_eq!(listed(&al, &key)["role"], "recovery");
    al.run(&format!("key revoke {}", key.as_str().unwrap())).fails(1, "no other key can revoke");
    al.run("key export --role recovery").fails(1, "only that can make another");
    let raw = Raw::new(&al, "owner");
    let owner = SecretKey(*raw.keys.owner_secret.unwrap());
    let certified = |role| DeviceCert::new(&owner, raw.keys.tenant, SecretKey(fresh_bytes()).public(), role);
    assert_eq!(raw.refusal(&Request::AddKey(certified(Role::Recovery)), &[]), Some(Code::Invalid));

    let mut namesake = raw.keys.device.key;
    namesake.0[31] ^= 1;
    let decoy = DeviceCert::new(&owner, raw.keys.tenant, namesake, Role::Owner);
    assert_eq!(raw.refusal(&Request::AddKey(decoy), &[]), Some(Code::Invalid));

    let before = files::under(&al.dir);
    let checked = al.named("nowhere").ok("key check recovery.kit");
    assert_eq!((&checked["role"], &checked["files"]), (&"recovery".into(), &1.into()));
    assert!(
        !files::under(&al.dir).iter().any(|path| !before.contains(path) && !path.starts_with(&cluster.data))
    );

    let safe = al.named("safe");
    safe.ok("init --recover recovery.kit");
    let second = safe.ok("key export --role recovery --output second.kit")["key"].clone();
    safe.run(&format!("key revoke {}", second.as_str().unwrap())).fails(1, "no other key can revoke");
    assert_eq!(safe.ok("key revoke --all-owners")["keys"].as_array().unwrap().len(), 2);
    al.run("ls").fails(1, "was revoked");
    safe.ok(&format!("key revoke {}", key.as_str().unwrap()));
    al.run("key check recovery.kit").fails(1, "was revoked");
    al.ok("key check second.kit");
}

#[test]
fn a_revoked_admin_key_stays_out_after_the_control_plane_is_lost() {
    let mut cluster = Cluster::new();
    let first = cluster.admin.clone();
    first.write("second.key", &first.run("admin key add --label second").exits(0).stdout);
    let second = Device { admin_key: cluster.path("second.key"), ..first.clone() };
    let keys = second.ok("admin key list")["keys"].clone();
    let other = keys.as_array().unwrap().iter().find(|info| info["this_key"] == false).unwrap();
    second.run("admin key revoke second").fails(1, "cannot revoke itself");
    second.ok(&format!("admin key revoke {}", other["key"].as_str().unwrap()));
    for is_lost in [false, true] {
        if is_lost {
            cluster.kill();
            files::remove(&cluster.data.join("control.redb"));
            cluster.start();
        }
        first.run("admin status").fails(1, "was revoked");
        second.ok("admin status");
    }
}

#[test]
fn every_node_that_is_up_saves_the_revocation_of_an_admin_key() {
    let mut fleet = Fleet::new(3, "");
    fleet.admin.write("eve.key", &fleet.admin.run("admin key add --label eve").exits(0).stdout);
    fleet.admin.ok("admin control export backup");
    fleet.admin.ok(&format!("admin key revoke eve --node {}", fleet.nodes[0].address));
    (0..3).for_each(|at| fleet.kill(at));
    fleet.etcd.destroy();
    fleet.admin.ok(&format!("admin control import backup --etcd {}", fleet.etcd.url()));
    (1..3).for_each(|at| fleet.start(at));
    fleet.admin.ok("admin node remove 1");
    fleet.wait_for(|status| status["nodes"].is_array() && !status["problems"].to_string().contains("restor"));
    fleet.admin.run("admin status --key eve.key --timeout 10s").fails(1, "was revoked");
}

#[test]
fn init_writes_a_recovery_kit_that_checks_out_against_a_local_vault() {
    let dir = tempfile::TempDir::new().unwrap();
    let device = Device::alone(&dir);
    device.init_local("vault", "--recovery-kit vault.kit");
    assert_eq!(device.named("nowhere").ok("key check vault.kit")["role"], "recovery");
    device.run("hold 14d").fails(1, "needs a server");
    device.named("other").run("init --local second --recovery-kit vault.kit").fails(1, "only kit");
    assert!(!dir.path().join("second").exists());
}
