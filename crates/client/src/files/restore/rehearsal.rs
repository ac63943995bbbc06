//! What a restore would change, found without writing.

use std::collections::HashSet;

use rustix::fs::{self, AtFlags, FileType, Mode};

use super::existing::Existing;
use super::feed::Job;
use crate::error::Result;
use crate::files::accounts::Accounts;
use crate::files::describe::Describer;
use crate::files::difference::{ChangeKind, Difference, relative};
use crate::files::folders::FOLDER;
use crate::files::get::GetReport;
use crate::files::scan::{kind_of, stat_at};
use crate::files::xattrs::Holder;
use crate::heads::chain::Format;
use crate::index::op::{Content, Entry, LinkGroup};
use crate::index::reader::{Found, Index};
use crate::platform::check_cancelled;
use crate::session::Session;

pub(crate) struct Rehearsal<'a> {
    session: &'a Session,
    index: &'a Index,
    job: Job<'a>,
    existing: Option<Existing>,
    accounts: Accounts,
    describer: Describer,
    /// Hard links' bytes count once.
    groups: HashSet<LinkGroup>,
    pub report: GetReport,
}

impl<'a> Rehearsal<'a> {
    pub(crate) fn new(session: &'a Session, index: &'a Index, job: Job<'a>) -> Result<Self> {
        Ok(Self {
            existing: Existing::open(job.scope, job.dest, job.kind, job.overwrite)?,
            accounts: Accounts::default(),
            describer: Describer::new(Format::Two),
            groups: HashSet::new(),
            report: GetReport::default(),
            session,
            index,
            job,
        })
    }

    pub(crate) fn push(&mut self, Found { name, mut entry, .. }: Found) -> Result<()> {
        check_cancelled()?;
        if !self.job.numeric_owner {
            self.accounts.localize(&mut entry);
        }
        let change = self.compare(&name, &entry)?;
        if entry.root().is_some() {
            self.report.files += 1;
            if entry.link_group().is_none_or(|group| self.groups.insert(group)) {
                self.report.bytes = self.report.bytes.saturating_add(entry.bytes());
            }
            self.report.files_unchanged += u64::from(matches!(change, None | Some(ChangeKind::Metadata)));
        }
        change.into_iter().for_each(|change| self.plan(&name, change));
        if let Some(surplus) = self.job.surplus.as_ref().filter(|_| entry.content == Content::Folder)
            && let Some((dir, part)) = self.existing.as_mut().and_then(|existing| existing.parent(&name))
            && let Ok(folder) = fs::openat(&*dir, part, FOLDER, Mode::empty())
        {
            let parts = surplus.find(&folder, &name, name == self.job.scope)?.unwrap_or_default();
            let names = parts.iter().map(|part| [&name, &b"/"[..], part].concat());
            for name in Vec::from_iter(names.filter(|name| !surplus.is_unread(name))) {
                self.report.deleted += 1;
                self.plan(&name, ChangeKind::Removed);
            }
        }
        Ok(())
    }

    fn plan(&mut self, name: &[u8], change: ChangeKind) {
        self.report.planned.push(Difference { path: relative(name, self.job.scope).to_vec(), change });
    }

    fn compare(&mut self, name: &[u8], entry: &Entry) -> Result<Option<ChangeKind>> {
        let Some(existing) = &mut self.existing else { return Ok(Some(ChangeKind::Added)) };
        let found = existing.parent(name).and_then(|(dir, part)| {
            Some((stat_at(&*dir, &part, AtFlags::SYMLINK_NOFOLLOW).ok()?, dir, part))
        });
        let Some((stat, dir, part)) = found else { return Ok(Some(ChangeKind::Added)) };
        let device = (stat.stx_rdev_major, stat.stx_rdev_minor);
        let is_same = match (&entry.content, kind_of(&stat)) {
            (Content::Folder, FileType::Directory) | (Content::Fifo, FileType::Fifo) => true,
            (Content::File(root, _), _) => match existing.file(name) {
                Some(old) => old.equals(
                    &*self.session.keyring.cipher_of(self.index.scopes.of(name))?,
                    self.index,
                    root,
                )?,
                None => false,
            },
            (Content::Symlink(target), _) => fs::readlinkat(&*dir, &part[..], Vec::new())
                .is_ok_and(|found| found.as_bytes() == &target[..]),
            (Content::CharDevice(major, minor), FileType::CharacterDevice)
            | (Content::BlockDevice(major, minor), FileType::BlockDevice) => device == (*major, *minor),
            _ => false,
        };
        if !is_same {
            return Ok(Some(ChangeKind::Changed));
        }
        let whole_path =
            || self.job.dest.join(String::from_utf8_lossy(relative(name, self.job.scope)).as_ref());
        let holder = Holder::named(std::os::fd::AsFd::as_fd(&*dir), &part, whole_path);
        let local = self.describer.describe(&stat, Content::Folder, Some(&holder)).entry;
        let facts = |entry: &Entry| (entry.mode, entry.uid, entry.gid, entry.modified);
        let is_equal = facts(&local) == facts(entry) && local.extras.xattrs == entry.extras.xattrs;
        Ok((!is_equal).then_some(ChangeKind::Metadata))
    }
}
