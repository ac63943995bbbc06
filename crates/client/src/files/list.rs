//! Listing names and commits.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use surety_text::NextStep;

use crate::Root;
use crate::error::{ErrorKind, Result};
use crate::files::difference::ChangeKind;
use crate::files::retain::for_each_name;
use crate::files::shown;
use crate::index::op::{Changes, Commit, Content, Origin, is_under};
use crate::index::reader::{Found, Index};
use crate::index::snapshot::StoredSnapshot;
use crate::platform::{check_cancelled, tables};
use crate::session::Session;

/// Whether what is known of a commit is all that it had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Completeness {
    /// It is.
    #[default]
    Complete,
    /// A prune has dropped versions that may have been part of it.
    Pruned,
    /// The commit with this number is damaged, so names may be missing or show an older version.
    Unreadable(u64),
}

/// What to list.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListOptions {
    /// The commit to list, in place of the newest.
    pub at: Option<u64>,
    /// Whether to list all that is under the name, and not only what is directly in it.
    pub recursive: bool,
    /// Where to go on: the `next` of the page before. Set `at` to that page's `commit`.
    pub from: Vec<u8>,
    /// The most items in a page.
    pub limit: usize,
}

impl Default for ListOptions {
    fn default() -> Self {
        Self { at: None, recursive: false, from: Vec::new(), limit: 10_000 }
    }
}

/// A page of names, in the order of their bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listing {
    /// The commit that it is of.
    pub commit: u64,
    /// The names.
    pub items: Vec<Item>,
    /// Where the next page starts, if there is one.
    pub next: Option<Vec<u8>>,
    /// Whether that commit may have had more.
    pub completeness: Completeness,
}

/// Part of a vault's history.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Log {
    /// The commits, the newest first. Their `changes` count only the name that was asked for, and all under it.
    pub commits: Vec<Commit>,
    /// By commit: what happened to exactly the name that was asked for.
    pub of_name: BTreeMap<u64, ChangeKind>,
    /// Whether there may be more.
    pub completeness: Completeness,
}

/// One name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Item {
    /// All of the name.
    pub name: Vec<u8>,
    /// What it is.
    pub kind: ItemKind,
    /// The commit that made this version.
    pub commit: u64,
    /// Its permission bits.
    pub mode: u16,
    /// When it was last modified: seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
}

/// What a name is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ItemKind {
    /// A folder, also one that is there only because names are under it.
    Folder,
    /// A file. Its root gives its size, and proofs are checked against it.
    File(Root),
    /// A symbolic link to this path.
    Symlink(Vec<u8>),
    /// A named pipe.
    Fifo,
    /// A character device, with its major and minor number.
    CharDevice(u32, u32),
    /// A block device, with the same.
    BlockDevice(u32, u32),
}

impl Content {
    pub(crate) fn kind(self) -> ItemKind {
        match self {
            Self::Folder => ItemKind::Folder,
            Self::File(root, _) => ItemKind::File(Root(root)),
            Self::Symlink(target) => ItemKind::Symlink(target.into_vec()),
            Self::Fifo => ItemKind::Fifo,
            Self::CharDevice(major, minor) => ItemKind::CharDevice(major, minor),
            Self::BlockDevice(major, minor) => ItemKind::BlockDevice(major, minor),
        }
    }
}

impl From<Found> for Item {
    fn from(Found { name, commit, entry }: Found) -> Self {
        Self { name, kind: entry.content.kind(), commit, mode: entry.mode, modified: entry.modified }
    }
}

impl Index {
    /// The commit that `at` means.
    pub(super) fn commit(&self, at: Option<u64>) -> Result<u64> {
        match at {
            Some(at) if !(1..=self.tip()).contains(&at) && at != self.tip() => ErrorKind::NotFound.fail(
                format!("there is no commit {at}: the newest is {}; see {}", self.tip(), NextStep::Log),
            ),
            _ => Ok(at.unwrap_or(self.tip())),
        }
    }

    /// The first of `commits` that cannot be read. A checkpoint holds all before it.
    pub(crate) fn gaps(&self, commits: RangeInclusive<u64>) -> Option<Completeness> {
        self.first_gap(b"", &[Vec::new()], commits)
    }

    /// The same, as far as it concerns what is under `scope`.
    pub(crate) fn gaps_in(&self, scope: &[u8], commits: RangeInclusive<u64>) -> Option<Completeness> {
        self.unreadable.first().and_then(|_| self.first_gap(scope, &tables::of_names(scope), commits))
    }

    fn first_gap(
        &self,
        scope: &[u8],
        prefixes: &[Vec<u8>],
        commits: RangeInclusive<u64>,
    ) -> Option<Completeness> {
        let matters = |number: &u64| commits.contains(number) || *number == self.chain.checkpoint;
        self.unreadable_for(prefixes)
            .filter(matters)
            .find(|number| self.may_concern(*number, scope))
            .map(Completeness::Unreadable)
    }

    /// Fails if a commit that cannot be read may hold a newer version of `name` than that of the commit `since`.
    pub(crate) fn require_known(&self, name: &[u8], since: u64) -> Result<()> {
        match self.gaps_in(name, since..=u64::MAX) {
            Some(Completeness::Unreadable(number)) => ErrorKind::Damaged.fail(format!(
                "commit {number} is damaged, and may hold a newer version; run {}",
                NextStep::Audit
            )),
            _ => Ok(()),
        }
    }

    /// How much is known of `scope` after the commit `at`. It is an error if there was nothing.
    pub(super) fn completeness(&self, scope: &[u8], at: u64) -> Result<Completeness> {
        self.require_visible(scope)?;
        let mut completeness = Completeness::Complete;
        for row in self.thinned(scope).take_while(|_| at < self.chain.checkpoint) {
            let (from, before) = row?.1;
            completeness = if (from..before).contains(&at) { Completeness::Pruned } else { completeness };
        }
        let holds_scope = |kept: &StoredSnapshot| kept.commit == at && is_under(scope, &kept.summary.set);
        if completeness == Completeness::Pruned && self.snapshots(b"")?.iter().any(holds_scope) {
            completeness = Completeness::Complete;
        }
        let completeness = self.gaps_in(scope, 0..=at).unwrap_or(completeness);
        if scope.is_empty() || self.view(scope, b"", at).next().transpose()?.is_some() {
            return Ok(completeness);
        }
        let name = shown(scope);
        match completeness {
            Completeness::Unreadable(number) => ErrorKind::Damaged.fail(format!(
                "{name} is not found, and may be in commit {number}, which is damaged; run {}",
                NextStep::Audit
            )),
            Completeness::Pruned => ErrorKind::NotFound
                .fail(format!("{name} as of commit {at} was pruned; see {}", NextStep::Log)),
            _ if at == self.tip() && scope.contains(&b'@') => ErrorKind::NotFound.fail(format!(
                "there is no {name} in the vault; see {}, or name an old version as in {}",
                NextStep::List,
                NextStep::Get.with("NAME --at COMMIT")
            )),
            _ if at == self.tip() => {
                ErrorKind::NotFound.fail(format!("there is no {name} in the vault; see {}", NextStep::List))
            }
            _ => ErrorKind::NotFound
                .fail(format!("the vault has no {name} as of commit {at}; see {}", NextStep::Log)),
        }
    }
}

pub(crate) fn list(session: &Session, scope: &[u8], options: &ListOptions) -> Result<Listing> {
    let index = session.indexer.catch_up()?;
    let listing = list_in(&index, scope, options);
    // Lost pages of the index are looked for only afterwards, since that fetches all that is under the folder.
    let may_lack_pages = index
        .rows
        .paged()
        .is_some_and(|paged| paged.has_failed() || paged.may_have_lost(&tables::of_names(scope)));
    if may_lack_pages { list_in(&session.indexer.catch_up_for(scope)?, scope, options) } else { listing }
}

fn list_in(index: &Index, scope: &[u8], options: &ListOptions) -> Result<Listing> {
    let commit = index.commit(options.at)?;
    let completeness = index.completeness(scope, commit)?;
    let depth = scope.len() + usize::from(!scope.is_empty());
    let mut items = Vec::new();
    let mut names = index.view(scope, &options.from, commit);
    while let Some(seen) = names.next().transpose()? {
        check_cancelled()?;
        if items.len() >= options.limit.max(1) {
            return Ok(Listing { commit, items, next: Some(seen.name), completeness });
        }
        let slash =
            seen.name.iter().skip(depth).position(|byte| *byte == b'/').filter(|_| !options.recursive);
        if let Some(folder) = slash.map(|slash| seen.name[..depth + slash].to_vec()) {
            // `0` is the byte after the slash, so this skips all that is under the folder.
            names = index.view(scope, &[&folder, &b"0"[..]].concat(), commit);
            if index.lookup(&folder, commit)?.is_none_or(|own| own.entry.content != Content::Folder) {
                items.push(Item { name: folder, kind: ItemKind::Folder, mode: 0o755, ..seen.into() });
            }
        } else if seen.name != scope || seen.entry.content != Content::Folder {
            items.push(seen.into());
        }
    }
    Ok(Listing { commit, items, next: None, completeness })
}

/// The commits that made a version of `scope` or of something under it, the newest first.
pub(crate) fn log(session: &Session, scope: &[u8]) -> Result<Log> {
    let index = session.indexer.catch_up()?;
    let mut counts = BTreeMap::<u64, Changes>::new();
    let mut of_name = BTreeMap::new();
    for_each_name(index.versions(scope).take_while(|_| !scope.is_empty()), |name, versions| {
        let pruned_until = index.pruned_until(name)?;
        for (at, version) in versions.iter().enumerate().filter(|(_, version)| version.origin != Origin::Gap)
        {
            let older = versions.get(at + 1);
            let follows_dropped =
                older.map_or(pruned_until >= Some(version.commit), |older| older.origin == Origin::Gap);
            let change = match &version.entry {
                None => ChangeKind::Removed,
                Some(_) if follows_dropped => ChangeKind::Changed,
                Some(entry) => ChangeKind::between(older.and_then(|older| older.entry.as_ref()), Some(entry))
                    .unwrap_or(ChangeKind::Metadata),
            };
            let counts = counts.entry(version.commit).or_default();
            match change {
                ChangeKind::Added => counts.added += 1,
                ChangeKind::Removed => counts.removed += 1,
                ChangeKind::Changed | ChangeKind::Metadata => counts.changed += 1,
            }
            of_name.extend((name == scope).then_some((version.commit, change)));
        }
        Ok(())
    })?;
    if counts.is_empty() {
        index.completeness(scope, index.tip())?;
    }
    let mut commits = index.commits().collect::<Result<Vec<_>>>()?;
    commits.retain(|commit| scope.is_empty() || counts.contains_key(&commit.number));
    // A commit that changed nothing else has its own counts, which outlast prunes.
    for commit in commits.iter_mut().filter(|commit| !is_under(&commit.name, scope)) {
        commit.changes = counts.get(&commit.number).copied().unwrap_or_default();
    }
    commits.reverse();
    Ok(Log { commits, of_name, completeness: index.gaps(0..=u64::MAX).unwrap_or_default() })
}
