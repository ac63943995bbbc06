//! Files for node_exporter's textfile collector, and an audit's result in one.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use metrics::{describe_gauge, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use surety_client::AuditReport;

use crate::failure::{Exit, Failure, Outcome};

/// The content of one file. Each has the label `vault`, which is the file's name, so that several can share a folder.
pub(super) struct Gauges<'a> {
    path: &'a Path,
    recorder: PrometheusRecorder,
}

impl<'a> Gauges<'a> {
    pub(super) fn new(path: &'a Path) -> Self {
        Self { path, recorder: PrometheusBuilder::new().build_recorder() }
    }

    pub(super) fn set(
        &self,
        name: &'static str,
        help: &'static str,
        more: &[(&'static str, &str)],
        value: f64,
    ) {
        let vault = self.path.file_stem().unwrap_or_default().to_string_lossy();
        let labels = [("vault", &*vault)].into_iter().chain(more.iter().copied());
        metrics::with_local_recorder(&self.recorder, || {
            describe_gauge!(name, help);
            gauge!(name, &Vec::from_iter(labels.map(|(label, value)| (label, value.to_owned())))).set(value);
        });
    }

    pub(super) fn write(self) -> Outcome<()> {
        replace(self.path, &self.recorder.handle().render()).map_err(|error| {
            let path = self.path.display();
            Failure::new(
                Exit::Failed,
                format!("cannot write the metrics to {path}: {error}; name another file"),
            )
        })
    }
}

pub(super) struct AuditMetrics {
    path: PathBuf,
    started: Instant,
}

impl AuditMetrics {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, started: Instant::now() }
    }

    /// Without a report, the audit has failed.
    pub(super) fn write(self, report: Option<&AuditReport>) -> Outcome<()> {
        let gauges = Gauges::new(&self.path);
        let took = self.started.elapsed();
        let found = report.map_or("failed".into(), |report| report.status.to_string());
        for status in ["intact", "agrees", "repaired", "damaged", "rejected", "failed"] {
            gauges.set(
                "surety_audit_status",
                "1 for the verdict of the last audit",
                &[("status", status)],
                f64::from(status == found),
            );
        }
        gauges.set(
            "surety_audit_timestamp_seconds",
            "When the last audit ended",
            &[],
            surety_env::unix_seconds() as f64,
        );
        gauges.set("surety_audit_duration_seconds", "How long it took", &[], took.as_secs_f64());
        if let Some(AuditReport { findings, .. }) = report {
            gauges.set(
                "surety_audit_checked_blocks",
                "The blocks that it checked",
                &[],
                findings.blocks_checked as f64,
            );
            gauges.set(
                "surety_audit_lost_blocks",
                "The blocks that stay lost",
                &[],
                findings.lost.len() as f64,
            );
            for (source, mended) in
                [("server", &findings.mended_by_server), ("client", &findings.mended_by_client)]
            {
                gauges.set(
                    "surety_audit_mended_blocks",
                    "The blocks that were mended",
                    &[("source", source)],
                    mended.len() as f64,
                );
            }
        }
        gauges.write()
    }
}

fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    if path.symlink_metadata().is_ok_and(|old| !old.is_file()) {
        return Err(std::io::Error::other("it is not a plain file"));
    }
    let mut file = tempfile::NamedTempFile::new_in(Path::new(".").join(path).with_file_name(""))?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(PermissionsExt::from_mode(0o644))?;
    file.persist(path).map(drop).map_err(|error| error.error)
}
