//! Audits, lifecycles and prunes on a schedule, and their results as metrics.

use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, gauge};
use surety_client::{AuditOptions, AuditStatus, Error, PruneOptions, Role, Vault};
use surety_env::unix_time;
use surety_text::NextStep;
use tokio::sync::Notify;

use crate::{Settings, StartError, expiry};

/// What is overdue at the start, or has failed, waits this long, unless its interval is shorter.
const DELAY: Duration = Duration::from_secs(600);
const TICK: Duration = Duration::from_secs(10);
/// Lifecycles count in days. They are also carried out at the start, after a change, and before a prune.
const LIFECYCLE_INTERVAL: Duration = Duration::from_secs(3600);
/// Each commit adds three live ranges, and costs time for every one. So a prune comes early after this many.
const COMMITS_MAX: u64 = 5000;
const OUTCOMES: [&str; 5] = ["intact", "repaired", "damaged", "rejected", "failed"];

/// Since 1970.
fn now() -> Duration {
    unix_time()
}

struct Schedule {
    interval: Duration,
    due: Duration,
}

impl Schedule {
    /// `last` is when it last ran, in seconds since 1970.
    fn new(interval: Duration, last: Option<u64>) -> Self {
        let by_last =
            last.map_or(Duration::ZERO, |last| Duration::from_secs(last).min(now()).saturating_add(interval));
        Self { interval, due: by_last.max(now() + interval.min(DELAY)) }
    }

    /// Waits a little, and says whether it is due.
    async fn tick(&self) -> bool {
        tokio::time::sleep(self.due.saturating_sub(now()).min(TICK)).await;
        now() >= self.due
    }

    fn ran(&mut self, has_succeeded: bool) {
        self.due = now().saturating_add(if has_succeeded { self.interval } else { self.interval.min(DELAY) });
    }
}

pub(crate) struct Upkeep {
    vault: Vault,
    audits: Option<Schedule>,
    prunes: Option<Schedule>,
    policy: PruneOptions,
    /// Notified when a lifecycle is stored, so that it is carried out without waiting for the next round.
    pub new_lifecycle: Arc<Notify>,
}

fn describe() {
    describe_counter!("surety_s3_requests_total", "Requests, by operation and HTTP status");
    describe_counter!("surety_s3_audits_total", "Scheduled audits, by outcome");
    describe_gauge!("surety_s3_last_audit_timestamp_seconds", "When a full audit last ended");
    describe_gauge!("surety_s3_audit_checked_blocks", "Blocks that the last scheduled audit checked");
    describe_gauge!("surety_s3_audit_lost_blocks", "Blocks that are known to be lost");
    describe_counter!(
        "surety_s3_audit_mended_blocks_total",
        "Blocks that scheduled audits mended, by source"
    );
    describe_counter!("surety_s3_prunes_total", "Scheduled prunes, by outcome");
    describe_gauge!("surety_s3_last_prune_timestamp_seconds", "When a prune last ended");
    describe_counter!("surety_s3_pruned_versions_total", "Versions that scheduled prunes dropped");
    describe_counter!("surety_s3_pruned_bytes_total", "Space that scheduled prunes freed");
    OUTCOMES
        .iter()
        .for_each(|outcome| counter!("surety_s3_audits_total", "outcome" => *outcome).increment(0));
    describe_counter!("surety_s3_lifecycle_runs_total", "Rounds of all lifecycles, by outcome");
    describe_counter!("surety_s3_expired_total", "Versions and uploads that lifecycles have ended, by kind");
    for outcome in ["done", "failed"] {
        counter!("surety_s3_prunes_total", "outcome" => outcome).increment(0);
        counter!("surety_s3_lifecycle_runs_total", "outcome" => outcome).increment(0);
    }
    for kind in ["version", "upload"] {
        counter!("surety_s3_expired_total", "kind" => kind).increment(0);
    }
}

impl Upkeep {
    /// An owner's key audits and prunes, an append key only audits, and a read key does neither.
    pub(crate) async fn new(vault: &Vault, settings: &Settings) -> Result<Self, StartError> {
        let role = vault.role();
        let mut policy = PruneOptions::default();
        let prune_interval = settings.prune_interval.filter(|_| role.is_owner());
        (policy.keep_last, policy.keep_within) = match settings.keep {
            (None, None) => (Some(u64::MAX), None),
            keep if prune_interval.is_some() => keep,
            _ => return Err(StartError::Setting(
                "--keep-last and --keep-within need an owner's key, and a --prune-interval other than never"
                    .to_owned(),
            )),
        };
        let pruned = vault.objects().view(|view| view.last_prune()).await??.map(|commit| commit.time);
        let status = vault.status().await?;
        describe();
        gauge!("surety_s3_last_audit_timestamp_seconds").set(status.audited.unwrap_or(0) as f64);
        gauge!("surety_s3_last_prune_timestamp_seconds").set(pruned.unwrap_or(0) as f64);
        gauge!("surety_s3_audit_lost_blocks").set(status.lost_blocks as f64);
        let audits = settings
            .audit_interval
            .filter(|_| role != Role::Read)
            .map(|interval| Schedule::new(interval, status.audited));
        Ok(Self {
            vault: vault.clone(),
            audits,
            prunes: prune_interval.map(|interval| Schedule::new(interval, pruned)),
            policy,
            new_lifecycle: Arc::default(),
        })
    }

    /// Never ends.
    pub(crate) async fn run(self) {
        let Self { vault, mut audits, mut prunes, policy, new_lifecycle } = self;
        let auditing = async {
            while let Some(schedule) = &mut audits {
                if schedule.tick().await {
                    schedule.ran(audit(&vault).await);
                }
            }
        };
        let pruning = async {
            let mut has_succeeded = true;
            while let Some(schedule) = &mut prunes {
                if schedule.tick().await || (has_succeeded && has_many_commits(&vault).await.unwrap_or(false))
                {
                    expire(&vault).await;
                    has_succeeded = prune(&vault, &policy).await;
                    schedule.ran(has_succeeded);
                }
            }
        };
        let expiring = async {
            while vault.role().is_owner() {
                expire(&vault).await;
                let _ = tokio::time::timeout(LIFECYCLE_INTERVAL, new_lifecycle.notified()).await;
            }
        };
        tokio::join!(auditing, pruning, expiring, std::future::pending::<()>());
    }
}

async fn expire(vault: &Vault) {
    let outcome = expiry::run(&vault.objects()).await;
    if let Err(fault) = &outcome {
        tracing::warn!("a lifecycle was not carried out: {}", fault.0.message().unwrap_or_default());
    }
    counter!("surety_s3_lifecycle_runs_total", "outcome" => if outcome.is_ok() { "done" } else { "failed" })
        .increment(1);
}

async fn has_many_commits(vault: &Vault) -> Result<bool, Error> {
    vault
        .objects()
        .view(|view| {
            Ok(view.commit().saturating_sub(view.last_prune()?.map_or(0, |commit| commit.number))
                > COMMITS_MAX)
        })
        .await?
}

async fn audit(vault: &Vault) -> bool {
    let report = vault
        .audit(&AuditOptions::default())
        .await
        .inspect_err(|error| tracing::warn!("a scheduled audit failed: {error}"))
        .ok();
    let status = report.as_ref().map(|report| report.status);
    let outcome = status.map_or("failed".into(), |status| status.to_string());
    if let Some(findings) = report.as_ref().map(|report| &report.findings) {
        gauge!("surety_s3_last_audit_timestamp_seconds").set(now().as_secs() as f64);
        gauge!("surety_s3_audit_checked_blocks").set(findings.blocks_checked as f64);
        gauge!("surety_s3_audit_lost_blocks").set(findings.lost.len() as f64);
        for (source, mended) in
            [("server", &findings.mended_by_server), ("client", &findings.mended_by_client)]
        {
            counter!("surety_s3_audit_mended_blocks_total", "source" => source).increment(mended.len());
        }
    }
    counter!("surety_s3_audits_total", "outcome" => outcome.clone()).increment(1);
    if matches!(status, Some(AuditStatus::Damaged | AuditStatus::Rejected)) {
        tracing::warn!("a scheduled audit says `{outcome}`; run {} to see which files", NextStep::Audit);
    }
    report.is_some()
}

async fn prune(vault: &Vault, policy: &PruneOptions) -> bool {
    let report = vault
        .prune(policy)
        .await
        .inspect_err(|error| tracing::warn!("a scheduled prune failed: {error}"))
        .ok();
    if let Some(report) = &report {
        gauge!("surety_s3_last_prune_timestamp_seconds").set(now().as_secs() as f64);
        report.held.iter().for_each(|held| tracing::warn!("a prune has kept {held}"));
        counter!("surety_s3_pruned_versions_total").increment(report.versions_dropped);
        counter!("surety_s3_pruned_bytes_total").increment(report.freed_bytes);
    }
    counter!("surety_s3_prunes_total", "outcome" => if report.is_some() { "done" } else { "failed" })
        .increment(1);
    report.is_some()
}
