//! The metrics that are read off the node at each scrape, so that a removed tenant leaves none behind.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_util::future::join_all;
use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use surety_control::{LastCommit, Tenant};
use surety_proof::PublicKey;
use surety_protocol::Role;
use surety_sketch::{ShardId, TenantId};
use surety_text::printable;
use tokio::time::timeout;

use super::SURVEY_MAX;
use crate::auditor::scrubbed_blocks;
use crate::coordinator::{CoordinatorHandle, Services};
use crate::data_folder::shown_path;
use crate::error::Outcome;
use crate::shard::{RepairHistory, RepairSource, partition_of};

/// Tenants past this many, in the order of their ids, share the label [`OTHERS`].
const NAMED_TENANTS_MAX: usize = 1000;
/// A tenant can make many more keys than a scrape should carry.
const KEYS_PER_TENANT_MAX: usize = 256;
/// No tenant can have this name.
const OTHERS: &str = " others";
const SICK_HELP: &str =
    "Whether the disk is missing, full, read-only or failing, so that the node gives up its shards";
const METADATA: Metadata<'static> = Metadata::new(module_path!(), Level::INFO, None);

type Labels<'a> = &'a [(&'static str, &'a str)];

struct Survey<'a> {
    services: &'a Services,
    recorder: &'a PrometheusRecorder,
}

fn key(name: &'static str, labels: Labels<'_>) -> Key {
    Key::from_parts(
        name,
        Vec::from_iter(labels.iter().map(|(label, value)| Label::new(*label, value.to_string()))),
    )
}

/// `disks` has a coordinator for each disk that is in use.
pub(super) async fn render(services: &Services, disks: &[Arc<CoordinatorHandle>]) -> String {
    let recorder = &PrometheusBuilder::new().build_recorder();
    let survey = Survey { services, recorder };
    let of_disks = Vec::from_iter(disks.iter().map(|disk| Survey { services: &disk.services, recorder }));
    for data in services.peers.siblings.unused().keys() {
        survey.gauge("surety_disk_sick", SICK_HELP, &[("disk", &shown_path(data))], 1.0);
    }
    let control = async {
        survey
            .control()
            .await
            .and(join_all(Vec::from_iter(of_disks.iter().map(Survey::lag))).await.into_iter().collect())
    };
    let disks = async {
        join_all(Vec::from_iter(of_disks.iter().map(Survey::disk))).await.into_iter().collect::<Outcome<()>>()
    };
    let scrubbing = services.auditor.schedule().await.unwrap_or(services.settings.scrubbing);
    survey.gauge("surety_build_info", "The node's release", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    survey.gauge(
        "surety_scrub_interval_seconds",
        "The setting scrub-interval",
        &[],
        scrubbing.interval.as_secs_f64(),
    );
    survey.gauge("surety_scrub_paused", "The setting scrub-paused", &[], f64::from(scrubbing.paused));
    let [control, disks] =
        <[_; 2]>::from(tokio::join!(timeout(SURVEY_MAX, control), timeout(SURVEY_MAX, disks)));
    for (part, outcome) in [("control", control), ("disk", disks)] {
        let help = "Whether the control plane and the disk answered this scrape";
        survey.gauge("surety_part_up", help, &[("part", part)], f64::from(matches!(outcome, Ok(Ok(())))));
    }
    survey.recorder.handle().render()
}

impl Survey<'_> {
    /// Adds to a gauge.
    fn gauge(&self, name: &'static str, help: &'static str, labels: Labels<'_>, value: f64) {
        self.recorder.describe_gauge(name.into(), None, help.into());
        self.recorder.register_gauge(&key(name, labels), &METADATA).increment(value);
    }

    /// The same, for a figure of one disk. Where there are several, a label names it.
    fn disk_gauge(&self, name: &'static str, help: &'static str, labels: Labels<'_>, value: f64) {
        let disk = self.services.view.folder.name.as_ref().map(|disk| ("disk", &disk.path[..]));
        self.gauge(name, help, &Vec::from_iter(labels.iter().copied().chain(disk)), value);
    }

    fn counter(&self, name: &'static str, help: &'static str, labels: Labels<'_>, value: u64) {
        self.recorder.describe_counter(name.into(), None, help.into());
        self.recorder.register_counter(&key(name, labels), &METADATA).increment(value);
    }

    fn namer(&self) -> impl Fn(&Tenant) -> String + use<> {
        let ids = self.services.view.cached_tenant_ids();
        let unnamed: HashSet<TenantId> = ids.into_iter().skip(NAMED_TENANTS_MAX).collect();
        move |tenant| if unnamed.contains(&tenant.id) { OTHERS.into() } else { tenant.name.clone() }
    }

    /// What needs the control plane.
    async fn control(&self) -> Outcome<()> {
        if let Some(etcd) = self.services.view.control.room.measure().await? {
            self.gauge(
                "surety_etcd_used_bytes",
                "What etcd's rows and their history take",
                &[],
                etcd.used_bytes as f64,
            );
            self.gauge(
                "surety_etcd_quota_bytes",
                "The size at which etcd stops taking writes",
                &[],
                etcd.quota_bytes as f64,
            );
            self.gauge(
                "surety_etcd_full",
                "Whether etcd has raised its NOSPACE alarm",
                &[],
                f64::from(etcd.is_full),
            );
        }
        let tenants = self.services.view.present_tenants().await?;
        let name = self.namer();
        let survey = &self.services.view.control.survey;
        let named = Vec::from_iter(tenants.iter().filter(|tenant| name(tenant) != OTHERS));
        let ids = Vec::from_iter(named.iter().map(|tenant| tenant.id));
        let mut commits = survey.last_commits(&ids).await?;
        for of_tenant in &mut commits {
            of_tenant.sort_by_key(|commit| (commit.role != Role::Append, std::cmp::Reverse(commit.time)));
            of_tenant.truncate(KEYS_PER_TENANT_MAX);
        }
        let keys = ids.iter().zip(&commits).flat_map(|(id, all)| all.iter().map(|commit| (*id, commit.key)));
        let labels = survey.labels(keys.collect()).await?;
        for (tenant, commits) in named.iter().zip(commits) {
            self.last_commits(&tenant.name, commits, &labels);
        }
        let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
        for (tenant, used) in tenants.iter().zip(survey.used_bytes(&ids).await?) {
            let name = name(tenant);
            self.gauge(
                "surety_tenant_used_bytes",
                "What counts against a tenant's quota",
                &[("tenant", &name)],
                used as f64,
            );
            if let Some(quota) = tenant.quota_bytes.filter(|_| name != OTHERS) {
                self.gauge(
                    "surety_tenant_quota_bytes",
                    "A tenant's quota, if it has one",
                    &[("tenant", &name)],
                    quota as f64,
                );
            }
            self.blocks(&name, 0, 0, &Default::default());
        }
        Ok(())
    }

    async fn lag(&self) -> Outcome<()> {
        for (shard, replica) in self.services.auditor.report().await?.shards.iter().enumerate() {
            let help = "Live blocks that this node's replica does not hold";
            self.disk_gauge(
                "surety_replica_lag_blocks",
                help,
                &[("shard", &shard.to_string())],
                replica.behind_blocks as f64,
            );
        }
        Ok(())
    }

    fn last_commits(&self, tenant: &str, commits: Vec<LastCommit>, labels: &BTreeMap<PublicKey, String>) {
        for LastCommit { key, role, time } in commits {
            if let Some(label) = labels.get(&key) {
                // The exporter leaves alone a backslash that looks like an escape.
                let label = printable(label.as_bytes()).replace('\\', "\\\\");
                let names = [("tenant", tenant), ("key", &key.to_string()), ("label", &label)];
                self.gauge("surety_key_info", "The label of a key that has committed; always 1", &names, 1.0);
            }
            self.gauge(
                "surety_key_last_commit_timestamp_seconds",
                "When one of a tenant's keys last committed",
                &[("tenant", tenant), ("key", &key.to_string()), ("role", &role.to_string())],
                time as f64,
            );
        }
    }

    /// What is on this node's disk.
    async fn disk(&self) -> Outcome<()> {
        let disk = self.services.space.examine().await?;
        let mut loads = HashMap::new();
        self.disk_gauge("surety_disk_sick", SICK_HELP, &[], f64::from(disk.fault.is_some()));
        self.disk_gauge(
            "surety_disk_free_bytes",
            "The room on the data folder's disk",
            &[],
            disk.free_bytes as f64,
        );
        self.disk_gauge(
            "surety_disk_size_bytes",
            "The size of that disk",
            &[],
            self.services.view.folder.disk.total_bytes(&self.services.view.folder.data).unwrap_or(1) as f64,
        );
        self.disk_gauge(
            "surety_disk_full",
            "Whether uploads are refused for lack of room",
            &[],
            f64::from(disk.is_full),
        );
        let mut outcome = Ok(());
        for shard in self.services.shards.ids() {
            outcome = self.shard(shard, &mut loads).await.and(outcome);
        }
        for ((tenant, shard), load) in loads {
            let help =
                "The most blocks lost under one leaf of a tree at once in the last day, as a share of delta";
            self.disk_gauge(
                "surety_tree_load_ratio",
                help,
                &[("tenant", &tenant), ("shard", &shard.to_string())],
                load,
            );
        }
        outcome
    }

    async fn shard(&self, shard: ShardId, loads: &mut HashMap<(String, ShardId), f64>) -> Outcome<()> {
        let Services { shards, auditor, .. } = self.services;
        let mut blocks = 0;
        let tenants = shards.tenants_on(shard).await?;
        let name = self.namer();
        for tenant in tenants.iter().filter(|tenant| !tenant.removed) {
            let partition = shards.partition(partition_of(tenant, shard))?;
            let usage = partition.usage().await?;
            let name = name(tenant);
            let history = partition.history().await?;
            self.blocks(&name, usage.bytes, usage.lost_blocks, &history);
            let load = loads.entry((name, shard)).or_default();
            *load = f64::max(*load, history.leaf_blocks() as f64 / f64::from(tenant.params.delta()));
            blocks += usage.blocks;
            self.gauge(
                "surety_tombstones",
                "Ranges of deleted blocks that this node remembers",
                &[],
                usage.tombstones as f64,
            );
        }
        let mark = shards.scrub_mark(shard).await?;
        let label = shard.to_string();
        let done = scrubbed_blocks(shards, shard, &auditor.positions().await?, mark)
            .await?
            .map_or(1.0, |done| done as f64 / blocks.max(1) as f64);
        let help = "How far the full scrub of a shard has come; 1 if none is under way";
        self.disk_gauge("surety_scrub_progress_ratio", help, &[("shard", &label)], done.min(1.0));
        if let Some(mark) = mark {
            let help = "When a shard's last full scrub ended, or else when the shard was made";
            self.disk_gauge(
                "surety_scrub_last_pass_timestamp_seconds",
                help,
                &[("shard", &label)],
                mark.finished_at as f64,
            );
        }
        Ok(())
    }

    fn blocks(&self, name: &str, bytes: u64, lost: u64, history: &RepairHistory) {
        let tenant = ("tenant", name);
        self.gauge(
            "surety_stored_bytes",
            "The size of a tenant's blocks on this node",
            &[tenant],
            bytes as f64,
        );
        self.gauge("surety_blocks_lost", "Damaged blocks that are not mended", &[tenant], lost as f64);
        self.counter(
            "surety_blocks_damaged_total",
            "Blocks that were found damaged",
            &[tenant],
            history.damaged_blocks,
        );
        for source in RepairSource::ALL {
            let labels = [tenant, ("source", source.name())];
            let blocks = history.mended_blocks[source as usize];
            self.counter(
                "surety_blocks_mended_total",
                "Damaged blocks that were mended, by source",
                &labels,
                blocks,
            );
        }
    }
}
