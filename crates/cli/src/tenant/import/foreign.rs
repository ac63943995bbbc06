//! Driving restic and borg.

use std::ffi::OsString;
use std::path::Path;
use std::process::Stdio;

use serde_json::Value;
use surety_client::Time;
use tokio::process::Command;

use crate::console::stderr_for_child;
use crate::failure::{Exit, Failure, Outcome};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Program {
    Restic,
    Borg,
}

/// A snapshot, which borg calls an archive.
pub(super) struct Foreign {
    pub import_id: String,
    /// The set that it joins unless the user names one.
    pub set: String,
    pub time: Time,
    /// What its program restores it by.
    handle: String,
}

pub(super) struct Repository {
    program: Program,
    location: OsString,
}

impl Repository {
    pub(super) fn new(program: Program, location: OsString) -> Self {
        // borg restores into its working folder, from which a relative path would lead elsewhere.
        Self { program, location: Path::new(&location).canonicalize().map_or(location, Into::into) }
    }

    fn name(&self) -> &'static str {
        if self.program == Program::Restic { "restic" } else { "borg" }
    }

    fn command(&self) -> Command {
        let mut command = Command::new(self.name());
        match self.program {
            Program::Restic => {
                command.env_remove("RESTIC_REPOSITORY_FILE").args(["--no-lock", "--repo"]).arg(&self.location)
            }
            // Older releases print local times without their offset.
            Program::Borg => command.env("BORG_REPO", &self.location).env("TZ", "UTC"),
        };
        command.kill_on_drop(true);
        command
    }

    /// Returns what it printed, if that was piped. `doing` completes "cannot …".
    async fn run(&self, command: &mut Command, doing: &str) -> Outcome<Vec<u8>> {
        let name = self.name();
        let failed = |cause| Failure::new(Exit::Failed, cause);
        let child =
            command.spawn().map_err(|error| failed(format!("cannot run {name}: {error}; install it")))?;
        let output = child
            .wait_with_output()
            .await
            .map_err(|error| failed(format!("cannot wait for {name}: {error}")))?;
        if output.status.success() {
            return Ok(output.stdout);
        }
        Err(failed(format!(
            "{name} cannot {doing} ({}); mend what it says above, and run the import again",
            output.status
        )))
    }

    /// The oldest first.
    pub(super) async fn snapshots(&self) -> Outcome<Vec<Foreign>> {
        let mut command = self.command();
        match self.program {
            Program::Restic => command.args(["snapshots", "--json"]),
            Program::Borg => command.args(["list", "--json", "--format", "{hostname}"]),
        };
        let listing = self.run(command.stdout(Stdio::piped()), "list the repository").await?;
        parse_listing(self.program, &listing).ok_or_else(|| {
            Failure::new(
                Exit::Failed,
                format!("{}'s list of snapshots is not understood; try another release of it", self.name()),
            )
        })
    }

    pub(super) async fn restore(&self, snapshot: &Foreign, dir: &Path) -> Outcome<()> {
        let mut command = self.command();
        match self.program {
            Program::Restic => {
                command.args(["restore", "--quiet", "--target"]).arg(dir).args(["--", &snapshot.handle])
            }
            Program::Borg => {
                // It would take `{now}` in a name for a placeholder.
                let name = snapshot.handle.replace('{', "{{").replace('}', "}}");
                command.current_dir(dir).args(["extract", "--sparse", &format!("::{name}")])
            }
        };
        command.stdout(stderr_for_child());
        self.run(&mut command, &format!("restore {}", snapshot.handle)).await.map(drop)
    }
}

fn parse_listing(program: Program, listing: &[u8]) -> Option<Vec<Foreign>> {
    let listing: Value = serde_json::from_slice(listing).ok()?;
    let mut snapshots = match (program, &listing) {
        (Program::Restic, Value::Null) => Vec::new(),
        (Program::Restic, _) => listing.as_array()?.iter().map(of_restic).collect::<Option<_>>()?,
        (Program::Borg, _) => listing["archives"].as_array()?.iter().map(of_borg).collect::<Option<_>>()?,
    };
    snapshots.sort_by_key(|snapshot: &Foreign| snapshot.time.first_second());
    Some(snapshots)
}

/// `text` as one part of a set's name.
fn part(text: &str) -> String {
    let plain = |c: char| if c.is_control() || "/@:".contains(c) { '-' } else { c };
    let part: String = text.trim_matches(['/', '.']).chars().map(plain).take(200).collect();
    if part.is_empty() { "root".into() } else { part }
}

/// restic applies its own rules to each host and list of paths, so each of those is a set.
fn of_restic(snapshot: &Value) -> Option<Foreign> {
    let id = snapshot["id"].as_str()?;
    let paths = snapshot["paths"]
        .as_array()?
        .iter()
        .map(|path| path.as_str().map(part))
        .collect::<Option<Vec<_>>>()?;
    Some(Foreign {
        import_id: format!("restic:{id:.64}"),
        set: format!(
            "{}/{}",
            part(snapshot["hostname"].as_str().unwrap_or("restic")),
            part(&paths.join("+"))
        ),
        time: snapshot["time"].as_str()?.parse().ok()?,
        handle: id.to_owned(),
    })
}

/// borg has no such groups. People start the names of a series alike, and end them with a date or a number.
fn of_borg(archive: &Value) -> Option<Foreign> {
    let name = archive["name"].as_str()?;
    let host = archive["hostname"].as_str().unwrap_or("borg");
    let series =
        name.strip_prefix(host).filter(|rest| !rest.starts_with(char::is_alphanumeric)).unwrap_or(name);
    let year = series.as_bytes().windows(4).position(|digits| digits.iter().all(u8::is_ascii_digit));
    let series =
        year.map_or_else(|| series.trim_end_matches(|c: char| c.is_ascii_digit()), |year| &series[..year]);
    let series = series.trim_matches(|c: char| !c.is_alphanumeric());
    let start = archive["start"].as_str()?;
    Some(Foreign {
        import_id: format!("borg:{:.64}", archive["id"].as_str()?),
        set: if series.is_empty() { part(host) } else { format!("{}/{}", part(host), part(series)) },
        time: format!("{start}Z").parse().or_else(|_| start.parse()).ok()?,
        handle: name.to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_series_gets_a_set_of_its_own() {
        let set = |name| {
            of_borg(&json!({ "name": name, "hostname": "web1", "id": "0", "start": "2026-03-01T02:00:00.000000" })).unwrap().set
        };
        assert_eq!(
            ["web1-2026-03-01T02:00:00", "web1-db2-20260301", "night7", "web10-2026", "../a@b"].map(set),
            ["web1", "web1/db2", "web1/night", "web1/web10", "web1/a-b"]
        );
        let snapshot = json!({ "id": "0", "hostname": "..", "paths": ["/", "/var/lib"], "time": "2026-03-01T02:00:00.5+01:00" });
        assert_eq!(of_restic(&snapshot).unwrap().set, "root/root+var-lib");
    }
}
