//! `surety ls` and `surety log`.

use std::ffi::OsString;

use serde_json::json;
use surety_client::{Action, Item, ItemKind, ListOptions};
use surety_text::printable;

use super::source::Source;
use super::{Context, name_or_all, report_completeness};
use crate::console::{Console, size, time, with_bytes};
use crate::failure::Outcome;

#[derive(clap::Args)]
pub struct Ls {
    /// A folder or a file [default: the top of the vault]
    name: Option<OsString>,
    /// List it as it was after this commit
    #[arg(long, value_name = "COMMIT")]
    at: Option<u64>,
    /// List all that is under it
    #[arg(short, long)]
    recursive: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

#[derive(clap::Args)]
pub struct Log {
    /// Only commits that changed this name, or something under it
    name: Option<OsString>,
}

impl Ls {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let mut options = ListOptions::default();
        options.at = self.at;
        options.recursive = self.recursive;
        let mut page = vault.list(name_or_all(&self.name), &options).await?;
        console.fields(json!({ "commit": page.commit, "entries": [] }));
        loop {
            page.items.iter().try_for_each(|item| show(item, console))?;
            let Some(next) = page.next else { return Ok(report_completeness(page.completeness, console)) };
            options.at = Some(page.commit);
            options.from = next;
            page = vault.list(name_or_all(&self.name), &options).await?;
        }
    }
}

/// Its word, its letter in a listing, its size, and what follows its name there.
pub(super) fn describe(kind: &ItemKind) -> (&'static str, char, Option<u64>, String) {
    match kind {
        ItemKind::File(root) => ("file", '-', Some(root.bytes()), String::new()),
        ItemKind::Symlink(target) => ("symlink", 'l', None, format!(" -> {}", printable(target))),
        ItemKind::Fifo => ("fifo", 'p', None, String::new()),
        ItemKind::CharDevice(major, minor) => ("char_device", 'c', None, format!(" ({major}, {minor})")),
        ItemKind::BlockDevice(major, minor) => ("block_device", 'b', None, format!(" ({major}, {minor})")),
        _ => ("folder", 'd', None, "/".to_owned()),
    }
}

/// As `ls -l` writes them, with the set-ID and sticky bits in the places of `x`.
fn mode_letters(mode: u32) -> String {
    let letter = |(at, plain): (usize, char)| {
        let is_special = at % 3 == 2 && mode & (0o4000 >> (at / 3)) != 0;
        let special = if at == 8 { 't' } else { 's' };
        match (mode & (0o400 >> at) != 0, is_special) {
            (true, true) => special,
            (false, true) => special.to_ascii_uppercase(),
            (true, false) => plain,
            (false, false) => '-',
        }
    };
    "rwxrwxrwx".chars().enumerate().map(letter).collect()
}

fn show(item: &Item, console: &mut Console) -> Outcome<()> {
    let (kind, letter, bytes, suffix) = describe(&item.kind);
    let mode = mode_letters(item.mode.into());
    let modified = time(item.modified.0);
    console.line(format!(
        "{letter}{mode}  {:>10}  {modified}  {}{suffix}",
        bytes.map_or("-".into(), size),
        printable(&item.name)
    ))?;
    console.item("entries", || {
        let fields = json!({ "type": kind, "size": bytes.unwrap_or(0), "mode": item.mode, "modified": modified, "commit": item.commit });
        let fields = match &item.kind {
            ItemKind::File(root) => with_bytes("root", root.to_string().as_bytes(), fields),
            ItemKind::Symlink(target) => with_bytes("target", target, fields),
            _ => fields,
        };
        with_bytes("path", &item.name, fields)
    })
}

impl Log {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let surety_client::Log { commits, of_name, completeness, .. } =
            vault.log(name_or_all(&self.name)).await?;
        let labels = super::key::Labels::of(vault).await;
        console.fields(json!({ "commits": [] }));
        console.line(format!("COMMIT  {:20}  {:16}  WHAT", "TIME", "KEY"))?;
        for commit in commits {
            let action = match commit.action {
                Action::Put => "put",
                Action::Splice => "splice",
                Action::Remove => "rm",
                Action::Revert => "revert",
                Action::Prune => "prune",
                Action::Heal => "heal",
                Action::Repack => "repack",
                Action::Backup => "backup",
                Action::Forget => "forget",
                Action::Scope => "scope",
                Action::Upgrade => "upgrade",
                Action::Rewind => "rewind",
                Action::Rotate => "rotate",
                _ => "other",
            };
            let number = commit.number;
            let time = time(commit.time);
            let key = &commit.key;
            let added = commit.changes.added;
            let changed = commit.changes.changed;
            let removed = commit.changes.removed;
            let name =
                if commit.name.is_empty() { String::new() } else { format!(" {}", printable(&commit.name)) };
            let is_upkeep = matches!(
                commit.action,
                Action::Prune
                    | Action::Heal
                    | Action::Repack
                    | Action::Forget
                    | Action::Upgrade
                    | Action::Scope
                    | Action::Rewind
                    | Action::Rotate
            );
            let change = of_name.get(&number).map(ToString::to_string);
            let changes = match &change {
                _ if is_upkeep => String::new(),
                Some(change) if added + changed + removed == 1 && commit.name != name_or_all(&self.name) => {
                    format!(": {} {change}", printable(name_or_all(&self.name)))
                }
                _ => format!(": {added} added, {changed} changed, {removed} removed"),
            };
            console
                .line(format!("{number:>6}  {time:20}  {:16}  {action}{name}{changes}", labels.shown(key)))?;
            console.item("commits", || {
                let fields = json!({ "commit": number, "time": time, "key": key, "label": labels.get(key), "action": action, "added": added, "changed": changed, "removed": removed, "change": change });
                with_bytes("path", &commit.name, fields)
            })?;
        }
        Ok(report_completeness(completeness, console))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_id_and_sticky_bits_show() {
        let shown = [0o640, 0o4755, 0o2640, 0o1777].map(mode_letters);
        assert_eq!(shown, ["rw-r-----", "rwsr-xr-x", "rw-r-S---", "rwxrwxrwt"]);
    }
}
