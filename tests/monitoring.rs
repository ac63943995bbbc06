//! Metrics, alerts, the dashboard, the status page and the log.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use serde_json::Value;

use crate::harness::etcd::free_address;
use crate::harness::files::{checkout, delete_all, noise};
use crate::harness::fleet::Fleet;
use crate::harness::{Cluster, Device, Process, SMALL, SMALL_BLOCK, damage, metric, page, wait_until};

fn shipped(path: &str) -> String {
    std::fs::read_to_string(checkout().join(path)).unwrap()
}

fn body(page: &str) -> &str {
    page.split_once("\r\n\r\n").unwrap().1
}

/// Debian's Prometheus, which scrapes one node five times a second.
struct Prometheus {
    address: String,
    _process: Process,
}

impl Prometheus {
    fn start(cluster: &Cluster) -> Self {
        let config = format!(
            "global: {{scrape_interval: 200ms, evaluation_interval: 1s}}\nrule_files: [alerts.yml]\n\
             scrape_configs: [{{job_name: surety, static_configs: [{{targets: ['{}']}}]}}]",
            cluster.http
        );
        cluster.admin.write("prometheus.yml", config.as_bytes());
        cluster.admin.write("alerts.yml", shipped("ops/monitoring/alerts.yml").as_bytes());
        let address = free_address();
        let options =
            format!("--config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address {address}");
        let process =
            Process(cluster.admin.wrapped("prometheus", &options).stderr(Stdio::null()).spawn().unwrap());
        wait_until("Prometheus is ready", || {
            TcpStream::connect(&address).is_ok() && page(&address, "/-/ready").contains(" 200 ")
        });
        Self { address, _process: process }
    }

    fn values(&self, query: &str) -> Vec<f64> {
        let encoded = String::from_iter(query.bytes().map(|byte| format!("%{byte:02x}")));
        let reply: Value =
            serde_json::from_str(body(&page(&self.address, &format!("/api/v1/query?query={encoded}"))))
                .unwrap();
        let series = reply["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {reply}"));
        series.iter().map(|series| series["value"][1].as_str().unwrap().parse().unwrap()).collect()
    }

    fn sees(&self, query: &str, value: f64) {
        wait_until(&format!("{query} is {value}"), || self.values(query) == [value]);
    }
}

fn lint(device: &Device, metrics: &str) {
    let mut promtool = Process::start(&mut device.wrapped("promtool", "check metrics"));
    promtool.feed(metrics.as_bytes());
    promtool.finish().exits(0);
}

fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("surety_")).collect()
}

#[test]
fn prometheus_sees_damage_and_repairs_and_every_query_that_is_shipped_finds_its_data() {
    let mut cluster = Cluster::with("--shards 1");
    let al = cluster.tenant("al", &format!("{SMALL} --quota 100MiB"));
    al.put("f", &noise(0, 4 << 20));
    cluster.admin.ok("admin scrub --wait");
    let prometheus = Prometheus::start(&cluster);
    prometheus.sees("surety_blocks_damaged_total{tenant='al'}", 0.0);

    damage::rot(&cluster.data, SMALL_BLOCK, 48, 0);
    al.audits("repaired");
    prometheus.sees("surety_blocks_damaged_total{tenant='al'}", 48.0);
    prometheus.sees("surety_blocks_mended_total{tenant='al',source='parity'}", 48.0);
    prometheus.sees("surety_tree_load_ratio{tenant='al'}", 48.0 / 64.0);
    prometheus.sees("surety_challenges_total{proof='private',outcome='mended'}", 1.0);
    prometheus
        .sees("count(ALERTS{alertstate='firing',alertname=~'SuretyDiskRotting|SuretyTreeNearDelta'})", 2.0);

    delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 5, 1);
    al.run("audit --no-repair --metrics al.prom").exits(4);
    prometheus.sees("surety_blocks_lost{tenant='al'}", 5.0);
    let textfile = |dir: &Device| std::fs::read_to_string(dir.dir.join("al.prom")).unwrap();
    assert!(textfile(&al).contains("surety_audit_status{vault=\"al\",status=\"damaged\"} 1\n"));
    assert!(textfile(&al).contains("surety_audit_lost_blocks{vault=\"al\"} 5\n"));
    al.ok("audit --metrics al.prom");
    prometheus.sees(
        "surety_blocks_lost{tenant='al'} + on(tenant) surety_blocks_mended_total{source='client'}",
        5.0,
    );

    let dashboard: Value = serde_json::from_str(&shipped("ops/monitoring/dashboard.json")).unwrap();
    let targets = Vec::from_iter(
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap()),
    );
    assert!(targets.len() > 10);
    for query in
        targets.iter().map(|target| target["expr"].as_str().unwrap().replace("$__rate_interval", "5m"))
    {
        wait_until(&query, || prometheus.values(&query).iter().any(|value| value.is_finite()));
    }
    let on_etcd = page(&Fleet::new(1, "--replicas 1").nodes[0].http, "/metrics");
    al.ok(&format!("key label {} laptop", al.ok("status")["key"].as_str().unwrap()));
    al.fed("backup - --name db --metrics backup.prom", b"dump");
    let of_backup = std::fs::read_to_string(cluster.path("backup.prom")).unwrap();
    let served =
        [body(&cluster.page("/metrics")).to_owned(), body(&on_etcd).to_owned(), textfile(&al), of_backup];
    served.iter().for_each(|metrics| lint(&al, metrics));
    let (served, rules, manual) =
        (served.concat(), shipped("ops/monitoring/alerts.yml"), shipped("docs/monitoring.md"));
    assert_eq!(&names(&rules) - &names(&served), BTreeSet::new());
    let families = String::from_iter(
        served.lines().filter(|line| line.starts_with("# TYPE")).map(|line| format!("{line}\n")),
    );
    // Only a node with a bucket has these, and the tests of buckets look at them.
    let of_buckets = names("surety_bucket_requests_total surety_bucket_bytes_total");
    assert!(of_buckets.is_subset(&names(&manual)));
    assert_eq!(names(&families), &names(&manual) - &of_buckets);

    // A removed tenant leaves no series behind, and an audit that cannot run says so.
    cluster.admin.ok("admin tenant remove al");
    assert!(!cluster.page("/metrics").contains("tenant=\"al\""));
    cluster.kill();
    al.run("audit --metrics al.prom --timeout 200ms").exits(5);
    assert!(textfile(&al).contains("status=\"failed\"} 1\n"));
    al.write("al.prom", b"");
    al.named("nobody").run("audit --metrics al.prom").exits(1);
    assert!(textfile(&al).contains("status=\"failed\"} 1\n"));
}

#[test]
fn every_alert_passes_its_unit_test_and_has_a_runbook_entry() {
    let device = Device {
        dir: checkout().join("ops/monitoring"),
        ..Cluster::stopped(tempfile::tempdir().unwrap(), "").admin.clone()
    };
    Process::start(&mut device.wrapped("promtool", "test rules alerts.test.yml")).finish().exits(0);
    let [rules, tests, manual] =
        ["ops/monitoring/alerts.yml", "ops/monitoring/alerts.test.yml", "docs/monitoring.md"].map(shipped);
    let alerts = Vec::from_iter(rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")));
    assert!(alerts.len() > 10);
    for alert in alerts {
        assert!(
            tests.contains(&format!("- alertname: {alert}\n")) && manual.contains(&format!("### {alert}\n")),
            "{alert}"
        );
    }
}

#[test]
fn the_status_page_shows_nodes_shards_and_repairs_and_keeps_text_as_text() {
    let mut fleet = Fleet::empty("", false);
    ["", "", "--zone <script>x</script>"].into_iter().for_each(|options| _ = fleet.add(options));
    fleet.wait_healthy();
    fleet.tenant("al", SMALL).put("f", &noise(0, 1 << 20));
    wait_until("the replicas are equal", || fleet.has_converged(SMALL_BLOCK as usize));
    damage::rot(&fleet.nodes[1].data, SMALL_BLOCK, 3, 0);
    fleet.admin.ok("admin scrub --wait");
    let http = fleet.nodes[0].http.clone();
    wait_until("it is healthy", || page(&http, "/").contains("<strong>Healthy"));
    let healthy = page(&http, "/");
    assert!(
        healthy.contains("&lt;script&gt;x") && !healthy.contains("<script") && !body(&healthy).contains("//"),
        "{healthy}"
    );
    assert!(healthy.contains("<td class=\"number\">3</td><td>replica</td>"), "{healthy}");

    fleet.kill(2);
    wait_until("it shows the node as down", || page(&http, "/").contains(">down</td>"));
    fleet.etcd.kill();
    wait_until("it names etcd", || page(&http, "/").contains("cannot reach the cluster's etcd"));
    assert_eq!(["control", "disk"].map(|part| metric(&http, &["surety_part_up", part])), [0.0, 1.0]);

    let (mut stream, mut reply) = (TcpStream::connect(&http).unwrap(), String::new());
    stream.write_all(b"POST / HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.contains(" 405 ") && page(&http, "/other").contains(" 404 "));
}

#[test]
fn the_log_is_structured_and_holds_no_secret() {
    let cluster = Cluster::with("--log-format json");
    let al = cluster.tenant("al", SMALL);
    al.put("private-name", b"private content");
    al.invite("second", "read");
    damage::rot(&cluster.data, SMALL_BLOCK, 1, 0);
    al.audits("repaired");
    cluster.admin.run("admin tenant add bad\u{1b}[2J").exits(1);

    let log = cluster.log();
    let events = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(
        events.iter().any(|event| event["message"] == "adding a tenant" && event["tenant"] == "al"),
        "{log}"
    );
    assert!(events.iter().any(|event| event["blocks"] == 1 && event["source"] == "parity"), "{log}");
    assert!(!log.contains("private") && !log.contains('\u{1b}'));
    // Nothing in it is long enough to be a key, in hexadecimal or in base64.
    assert_eq!(
        log.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)).find(|word| word.len() > 42),
        None
    );
}
