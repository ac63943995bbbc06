//! `surety backup --config`: running jobs.
//!
//! A job is its `before` commands, the backup, its `after` commands, the copies, the forgetting and the audit. A
//! step that fails ends the job, except that `after` always runs, and a copy that fails stops only the forgetting.
//! The next job runs in any case.

use serde_json::json;
use surety_client::{CopyOptions, ErrorKind, ForgetOptions, Progress, Vault};
use surety_text::printable;

use super::audit::Audit;
use super::backup::Order;
use super::job_file::{AuditKind, Job, Settings, shell_words};
use super::set_metrics::SetMetrics;
use super::{Context, copy, forget};
use crate::Common;
use crate::console::{Console, stderr_for_child, tell};
use crate::failure::{Exit, Failure, Outcome, exit_of};

pub(super) async fn run(
    jobs: &[Job],
    dry_run: bool,
    common: &Common,
    Context { vault, console, progress }: Context<'_>,
    metrics: &mut Option<SetMetrics>,
) -> Outcome {
    let mut worst = Exit::Done;
    let mut documents = Vec::new();
    for job in jobs {
        console.line(format!("job {}", printable(job.name.as_bytes())))?;
        console.flush()?;
        let (exit, document) =
            Run { job, dry_run, common, vault, progress }.all_steps(console, metrics).await;
        worst = worst.max(exit);
        documents.push(document);
    }
    console.fields(json!({ "jobs": documents }));
    Ok(worst)
}

struct Run<'a> {
    job: &'a Job,
    dry_run: bool,
    common: &'a Common,
    vault: &'a Vault,
    progress: &'a Progress,
}

impl Run<'_> {
    async fn all_steps(
        &self,
        console: &mut Console,
        metrics: &mut Option<SetMetrics>,
    ) -> (Exit, serde_json::Value) {
        let Self { job, dry_run, common, vault, progress } = *self;
        let mut document = json!({ "job": job.name });
        let mut worst;
        (worst, document["backup"]) = console.part(async |console| self.back_up(console).await).await;
        if let Some(metrics) = metrics.as_mut().filter(|_| job.input().is_some()) {
            metrics.ended(job.set().as_bytes(), &Ok(worst));
        }
        let is_sound = |exit| matches!(exit, Exit::Done | Exit::Partial);
        if dry_run && is_sound(worst) && self.would_make_its_set().await {
            document["exit_code"] = (worst as i32).into();
            return (worst, document);
        }
        // Before the forgetting, so that no snapshot goes before it has been copied as far as it can be.
        let mut copying = Vec::new();
        if !job.settings.copy_to.is_empty() && is_sound(worst) {
            let mut options = CopyOptions::default();
            options.sets.extend(job.copied_set().map(Vec::from));
            options.dry_run = dry_run;
            let mut parts = Vec::new();
            for home in &job.settings.copy_to {
                let (exit, part) = console
                    .part(async |console| {
                        copy::copy(home, &options, common, Context { vault, console, progress }).await
                    })
                    .await;
                copying.push(exit);
                parts.push(part);
            }
            document["copies"] = parts.into();
        }
        let is_copied =
            document["copies"].as_array().into_iter().flatten().all(|part| part["error"].is_null());
        if job.has_rules() && is_copied && is_sound(worst) {
            let mut options = ForgetOptions::default();
            options.set = job.set().into();
            options.policy = job.settings.policy.policy();
            options.prune = job.settings.prune;
            options.dry_run = dry_run;
            let (exit, part) = console
                .part(async |console| forget::forget(&options, Context { vault, console, progress }).await)
                .await;
            document["forget"] = part;
            worst = if is_sound(exit) { worst.max(exit) } else { exit };
        }
        if let Some(kind) = job.settings.audit.filter(|_| is_sound(worst) && !dry_run) {
            let audit = Audit::of(job.input().map(|_| job.set().into()), kind == AuditKind::Quick);
            let (exit, part) = console
                .part(async |console| audit.run(Context { vault, console, progress }, &mut None).await)
                .await;
            document["audit"] = part;
            worst = if is_sound(exit) { worst.max(exit) } else { exit };
        }
        let failed = copying.into_iter().chain([worst]).filter(|exit| !is_sound(*exit)).max();
        worst = failed.unwrap_or(worst);
        document["exit_code"] = (worst as i32).into();
        (worst, document)
    }

    /// Whether the job has a source and its set has no snapshot yet. A dry run then has nothing to copy or forget.
    async fn would_make_its_set(&self) -> bool {
        self.job.input().is_some()
            && (self.vault.snapshots().list(self.job.set()).await)
                .is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// With the commands around it. A dry run runs no program.
    async fn back_up(&self, console: &mut Console) -> Outcome {
        let Self { job, dry_run, vault, progress, .. } = *self;
        let input =
            job.input().filter(|input| !(dry_run && matches!(input, super::backup::Input::Command(_))));
        let mut after = After { job, is_due: !dry_run };
        let steps = async {
            for line in job.settings.before.iter().filter(|_| !dry_run) {
                let status = tokio::process::Command::from(hook(job, line)).kill_on_drop(true).status().await;
                judge(line, status, "so no snapshot was made")?;
            }
            let Some(input) = input else { return Ok(Exit::Done) };
            // Only now, because those commands may have written a list of excludes or changes.
            let Settings { walk, before, .. } = &job.settings;
            let walk = if dry_run && !before.is_empty() { &walk.without_changes() } else { walk };
            let mut order = Order::new(job.set().into(), input, walk)?;
            order.options.allow_empty = job.settings.allow_empty;
            order.options.put.dry_run = dry_run;
            order.run(Context { vault, console, progress }).await
        };
        let outcome = steps.await;
        let cleaned = after.run(exit_of(&outcome)).await;
        if let (Err(_), Err(failure)) = (&outcome, &cleaned) {
            tell(format!("warning: {}", failure.message));
        }
        outcome.and_then(|exit| cleaned.map(|()| exit))
    }
}

/// What a hook prints goes to stderr, so that stdout stays one document.
fn hook(job: &Job, line: &str) -> std::process::Command {
    let words = shell_words(line);
    let mut command = std::process::Command::new(&words[0]);
    command
        .args(&words[1..])
        .stdout(stderr_for_child())
        .env("SURETY_JOB", &job.name)
        .env("SURETY_SET", job.set());
    command
}

fn judge(line: &str, status: std::io::Result<std::process::ExitStatus>, consequence: &str) -> Outcome<()> {
    let cause = match status {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    Err(Failure::new(Exit::Failed, format!("the command `{line:.200}` failed ({cause}), {consequence}")))
}

/// A job's `after` commands. They start what `before` has stopped, so they run even if the job is interrupted.
struct After<'a> {
    job: &'a Job,
    is_due: bool,
}

impl After<'_> {
    fn commands(&mut self, exit: Exit) -> Vec<(String, std::process::Command)> {
        let is_due = std::mem::take(&mut self.is_due);
        let command = |line: &String| {
            let mut command = hook(self.job, line);
            command.env("SURETY_EXIT", (exit as i32).to_string());
            (line.clone(), command)
        };
        self.job.settings.after.iter().filter(|_| is_due).map(command).collect()
    }

    async fn run(&mut self, exit: Exit) -> Outcome<()> {
        let commands = self.commands(exit);
        crate::blocking(move || run_all(commands)).await
    }
}

/// Each runs, whatever became of those before it.
fn run_all(commands: Vec<(String, std::process::Command)>) -> Outcome<()> {
    let outcomes =
        commands.into_iter().map(|(line, mut command)| judge(&line, command.status(), "after the backup"));
    // Collecting straight into a `Result` would stop at the first failure.
    Vec::from_iter(outcomes).into_iter().collect()
}

impl Drop for After<'_> {
    fn drop(&mut self) {
        if let Err(failure) = run_all(self.commands(Exit::Interrupted)) {
            tell(format!("warning: {}", failure.message));
        }
    }
}
