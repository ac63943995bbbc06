//! A file of jobs. Each is a table, whose settings are mostly the flags of `backup` and `forget`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use toml::de::DeValue;

use super::backup::Input;
use super::forget::PolicyFlags;
use super::walk_flags::WalkFlags;
use crate::config::SettingsFile;
use crate::failure::Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum AuditKind {
    Quick,
    Full,
}

#[derive(Clone, Debug, clap::Args)]
pub(super) struct Settings {
    /// The set. It is the job's name unless this is given.
    #[arg(long, alias = "set", value_name = "SET")]
    name: Option<String>,
    #[arg(long, aliases = ["path", "sources", "source"], value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// A line for the shell, whose output is the snapshot.
    #[arg(long, conflicts_with = "paths")]
    command: Option<String>,
    #[command(flatten)]
    pub walk: WalkFlags,
    #[arg(long)]
    pub allow_empty: bool,
    /// Lines for the shell.
    #[arg(long)]
    pub before: Vec<String>,
    #[arg(long)]
    pub after: Vec<String>,
    #[command(flatten)]
    pub policy: PolicyFlags,
    /// Applies the rules to each of the vault's sets.
    #[arg(long, conflicts_with_all = ["name", "paths", "command"])]
    all_sets: bool,
    #[arg(long)]
    pub prune: bool,
    #[arg(long, ignore_case = true)]
    pub audit: Option<AuditKind>,
    /// The homes of vaults that the set is copied to.
    #[arg(long, value_name = "DIR")]
    pub copy_to: Vec<PathBuf>,
}

#[derive(Clone, Debug)]
pub(super) struct Job {
    pub name: String,
    pub settings: Settings,
}

/// The words that run `line` in a shell. With bash, a pipeline fails if any of its programs does.
pub(super) fn shell_words(line: &str) -> Vec<OsString> {
    let shell =
        if Path::new("/bin/bash").exists() { &["/bin/bash", "-o", "pipefail"][..] } else { &["/bin/sh"] };
    shell.iter().chain(&["-e", "-c", line]).map(OsString::from).collect()
}

/// Whether `path` does not exist, and was written for a shell.
fn is_unexpanded(path: &Path) -> bool {
    let is_for_a_shell = |part: &[u8]| part.contains(&b'*') || part == b"~" || part.starts_with(b"$");
    !path.exists() && path.iter().any(|part| is_for_a_shell(part.as_bytes()))
}

impl Job {
    /// The name of the job's set. It is empty if the job applies to all sets.
    pub(super) fn set(&self) -> &str {
        if self.settings.all_sets { "" } else { self.settings.name.as_ref().unwrap_or(&self.name) }
    }

    /// The set to copy, or `None` for all of them. A job that only copies, and names no set, copies all.
    pub(super) fn copied_set(&self) -> Option<&str> {
        let has_a_set = self.input().is_some() || self.settings.name.is_some() || self.has_rules();
        Some(self.set()).filter(|set| has_a_set && !set.is_empty())
    }

    pub(super) fn input(&self) -> Option<Input> {
        let Settings { paths, command, .. } = &self.settings;
        let paths = (!paths.is_empty()).then(|| Input::Paths(paths.clone()));
        paths.or_else(|| Some(Input::Command(shell_words(command.as_ref()?))))
    }

    pub(super) fn has_rules(&self) -> bool {
        self.settings.policy != PolicyFlags::default()
    }

    /// What is wrong with its settings as a whole.
    fn fault(&self) -> Option<&'static str> {
        let settings = &self.settings;
        let has_input = self.input().is_some();
        Some(match () {
            () if !settings.all_sets && self.set().split('/').all(|part| matches!(part.trim(), "" | ".")) => {
                "its set has no name; give it one, or set all-sets = true"
            }
            () if settings.paths.iter().any(|path| is_unexpanded(path)) => {
                "wildcards, ~ and $ are not expanded in paths; write each out, and use exclude for the rest"
            }
            () if self.has_rules() && settings.policy.policy().keeps_nothing() => {
                "its rules keep nothing; raise one above 0"
            }
            () if settings.prune && !self.has_rules() => "prune needs a rule, such as keep-daily = 7",
            () if !has_input && (settings.walk != WalkFlags::default() || settings.allow_empty) => {
                "it has no source; set paths or command"
            }
            () if !has_input
                && !self.has_rules()
                && settings.audit.is_none()
                && settings.copy_to.is_empty() =>
            {
                "it does nothing; set paths, command, a rule, copy-to or audit"
            }
            () => return None,
        })
    }
}

/// The jobs that `wanted` names, or else all, in the order of the file. All are checked before any runs.
pub(super) fn read(path: &Path, wanted: &[OsString]) -> Outcome<Vec<Job>> {
    let file = SettingsFile::read(path, "the jobs in docs/backups.md")?;
    let top = file.table()?;
    let mut tables = Vec::from_iter(&top);
    tables.sort_by_key(|(name, _)| name.span().start);
    let mut jobs = Vec::new();
    for (name, value) in tables {
        let wrong =
            |why| file.wrong(format!("line {}: {}: {why}", file.line(name.span().start), name.get_ref()));
        let DeValue::Table(table) = value.get_ref() else {
            return Err(wrong("settings belong to a job; start one with a line such as [etc]"));
        };
        if table.values().any(|value| matches!(value.get_ref(), DeValue::Table(_))) {
            return Err(wrong("a job's line is just its name, such as [etc]; put one with a dot in quotes"));
        }
        let job = Job { name: name.get_ref().to_string(), settings: file.flags(table)? };
        job.fault().map_or(Ok(()), |why| Err(wrong(why)))?;
        jobs.push(job);
    }
    if jobs.is_empty() {
        return Err(
            file.wrong("it has no job; start one with a line such as [etc], and then paths = [\"/etc\"]")
        );
    }
    if let Some(unknown) = wanted.iter().find(|name| jobs.iter().all(|job| *job.name != ***name)) {
        let known = Vec::from_iter(jobs.iter().map(|job| &job.name[..])).join(", ");
        return Err(file.wrong(format!("it has no job {}; its jobs are {known}", unknown.display())));
    }
    jobs.retain(|job| wanted.is_empty() || wanted.iter().any(|name| *job.name == **name));
    Ok(jobs)
}
