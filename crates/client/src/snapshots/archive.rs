//! Writing a snapshot to a stream: a file as it is, and a tree as a tar archive with pax headers.

use std::collections::HashMap;

use bytes::Bytes;
use surety_text::NextStep;
use tar::{EntryType, Header};

use super::name::SnapshotName;
use super::restore::RestoreOptions;
use super::tree::Tree;
use crate::error::{Error, ErrorKind, Result};
use crate::files::acl::{ACCESS_ACL, Acl, is_acl};
use crate::files::difference::relative;
use crate::files::get::GetReport;
use crate::files::patterns::Patterns;
use crate::files::reader::{Part, Reader, stream, zeros};
use crate::files::shown;
use crate::index::op::{Content, Entry, LinkGroup, is_past, is_under};
use crate::index::reader::Found;
use crate::session::Session;

const BLOCK_BYTES: u64 = 512;
/// Small pieces are sent on in runs of this size.
const RUN_BYTES: usize = 256 << 10;
/// What the octal fields of a plain header can hold.
const SHORT_FIELD_MAX: u64 = 0o777_7777;
const LONG_FIELD_MAX: u64 = 0o777_7777_7777;

type Sink<'a> = &'a mut dyn FnMut(Bytes) -> Result<()>;

enum Step {
    /// A name, and the headers for it.
    Header(Vec<u8>, Vec<u8>),
    Part(Part),
}

pub(super) fn write(
    session: &Session,
    name: &SnapshotName,
    options: &RestoreOptions,
    sink: Sink<'_>,
) -> Result<GetReport> {
    let index = session.indexer.catch_up_for(name.set())?;
    let tree = Tree::open(&index, name)?;
    tree.require_whole()?;
    tree.warn_of_unreadable();
    let patterns = Patterns::new(&options.includes, &tree.snapshot.summary)?;
    let mut report = GetReport { commit: tree.snapshot.commit, ..GetReport::default() };
    let mut reader = Reader::new(session, &index);
    let mut members = Members {
        tree: &tree,
        numeric_owner: options.numeric_owner,
        links: HashMap::new(),
        leaves: Vec::new(),
    };
    let mut output = Output { sink, run: Vec::new(), name: Vec::new() };
    let is_archive = options.tar || !tree.is_file;
    tree.for_each(&patterns, |found| {
        report.files += u64::from(found.entry.root().is_some());
        report.bytes = report.bytes.saturating_add(found.entry.bytes());
        let root = found.entry.root().unwrap_or_default();
        if !is_archive {
            return stream(session, &index.for_file(&found.name), &root, 0..root.bytes(), output.sink);
        }
        let (headers, bytes) = members.headers(&found)?;
        let mut deliver = |step, chunk| output.take(step, chunk);
        reader.within = index.scopes.of(&found.name);
        reader.count_bytes(headers.len() as u64);
        reader.push(Step::Header(found.name, headers), None, &mut deliver)?;
        reader.push_file(&root, 0..bytes, Step::Part, &mut deliver)?;
        let padding_bytes = bytes.wrapping_neg() % BLOCK_BYTES;
        reader.push(Step::Part(Part::Hole(padding_bytes)), None, &mut deliver)
    })?;
    if is_archive {
        reader.finish(&mut |step, chunk| output.take(step, chunk))?;
        // Two blocks of zeros end a tar archive.
        output.put(&[0; 2 * BLOCK_BYTES as usize])?;
        output.flush()?;
    }
    Ok(report)
}

struct Output<'a> {
    sink: Sink<'a>,
    run: Vec<u8>,
    /// Of the member that is being written.
    name: Vec<u8>,
}

impl Output<'_> {
    fn take(&mut self, step: Step, chunk: Option<Bytes>) -> Result<()> {
        let bytes = match step {
            Step::Header(name, headers) => {
                self.name = name;
                Some(headers.into())
            }
            Step::Part(Part::Hole(bytes)) => return zeros(bytes).try_for_each(|piece| self.put(&piece)),
            Step::Part(Part::Chunk(range, length)) => Part::cut(range, length, chunk),
            Step::Part(Part::Broken) => None,
        };
        let Some(bytes) = bytes else {
            self.flush()?;
            return ErrorKind::Damaged.fail(format!(
                "{} is damaged, so the archive ends there; run {}, or restore to a folder",
                shown(&self.name),
                NextStep::Audit
            ));
        };
        self.put(&bytes)
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.run.extend_from_slice(bytes);
        if self.run.len() >= RUN_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        (self.sink)(std::mem::take(&mut self.run).into())
    }
}

struct Members<'a> {
    tree: &'a Tree<'a>,
    numeric_owner: bool,
    /// The path of each group's first name.
    links: HashMap<LinkGroup, Vec<u8>>,
    /// Names that are no folder, and that later names may still be under.
    leaves: Vec<Vec<u8>>,
}

impl Members<'_> {
    /// The headers of a member, and how many bytes follow them.
    fn headers(&mut self, Found { name, entry, .. }: &Found) -> Result<(Vec<u8>, u64)> {
        let path = self.path(name, entry)?;
        let mut header = Header::new_ustar();
        let first = entry.link_group().map(|group| &*self.links.entry(group).or_insert_with(|| path.clone()));
        let (kind, link, (major, minor)) = match (&entry.content, first.filter(|first| **first != path)) {
            (_, Some(first)) => (EntryType::Link, &first[..], (0, 0)),
            (Content::Symlink(target), _) => (EntryType::Symlink, &target[..], (0, 0)),
            (Content::Folder, _) => (EntryType::Directory, &[][..], (0, 0)),
            (Content::File(..), _) => (EntryType::Regular, &[][..], (0, 0)),
            (Content::Fifo, _) => (EntryType::Fifo, &[][..], (0, 0)),
            (Content::CharDevice(major, minor), _) => (EntryType::Char, &[][..], (*major, *minor)),
            (Content::BlockDevice(major, minor), _) => (EntryType::Block, &[][..], (*major, *minor)),
        };
        let bytes = if kind == EntryType::Regular { entry.bytes() } else { 0 };
        header.set_entry_type(kind);
        header.set_mode(entry.mode.into());
        header.set_mtime(u64::try_from(entry.modified.0).unwrap_or(0).min(LONG_FIELD_MAX));

        let mut records = vec![("mtime".to_owned(), pax_time(entry.modified).into_bytes())];
        let mut number = |key: &str, value: u64, max| {
            records.extend((value > max).then(|| (key.to_owned(), value.to_string().into_bytes())));
            value.min(max)
        };
        header.set_size(number("size", bytes, LONG_FIELD_MAX));
        header.set_uid(number("uid", entry.uid.into(), SHORT_FIELD_MAX));
        header.set_gid(number("gid", entry.gid.into(), SHORT_FIELD_MAX));
        let name_of = |names: &[(u32, String)], id| {
            let found = names.iter().find(|(known, _)| *known == id).filter(|_| !self.numeric_owner);
            found.map(|(_, name)| name.clone()).unwrap_or_default()
        };
        if let Some(ustar) = header.as_ustar_mut() {
            ustar.set_device_major(major);
            ustar.set_device_minor(minor);
            let mut text = |key: &str, field: &mut [u8], value: &[u8]| {
                field.iter_mut().zip(value).for_each(|(slot, byte)| *slot = *byte);
                records.extend((value.len() >= field.len()).then(|| (key.to_owned(), value.to_vec())));
            };
            text("path", &mut ustar.name, &path);
            text("linkpath", &mut ustar.linkname, link);
            text("uname", &mut ustar.uname, name_of(&entry.extras.users, entry.uid).as_bytes());
            text("gname", &mut ustar.gname, name_of(&entry.extras.groups, entry.gid).as_bytes());
        }
        records.extend(entry.extras.xattrs.iter().filter_map(|(name, value)| pax_xattr(name, value)));
        header.set_cksum();

        let mut builder = tar::Builder::new(Vec::new());
        builder
            .append_pax_extensions(records.iter().map(|(key, value)| (&key[..], &value[..])))
            .map_err(|error| Error::io("make a tar header", error))?;
        Ok(([&builder.get_ref()[..], header.as_bytes()].concat(), bytes))
    }

    /// Fails for a name that would lead whoever unpacks the archive outside its folder.
    fn path(&mut self, name: &[u8], entry: &Entry) -> Result<Vec<u8>> {
        self.leaves.retain(|leaf| !is_past(name, leaf));
        if !self.tree.has_path(name) || self.leaves.iter().any(|leaf| is_under(name, leaf)) {
            return ErrorKind::Failed
                .fail(format!("{} has no safe place in an archive; restore to a folder", shown(name)));
        }
        let is_folder = entry.content == Content::Folder;
        self.leaves.extend((!is_folder).then(|| name.to_vec()));
        Ok(match name == self.tree.scope {
            true if is_folder => b"./".to_vec(),
            true => name.rsplit(|byte| *byte == b'/').next().unwrap_or(name).to_vec(),
            false => [relative(name, &self.tree.scope), if is_folder { b"/" } else { b"" }].concat(),
        })
    }
}

fn pax_time((seconds, nanoseconds): (i64, u32)) -> String {
    let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanoseconds);
    let sign = if total < 0 { "-" } else { "" };
    format!("{sign}{}.{:09}", total.abs() / 1_000_000_000, total.abs() % 1_000_000_000)
}

/// The record in which GNU tar looks for an extended attribute.
fn pax_xattr(name: &[u8], value: &[u8]) -> Option<(String, Vec<u8>)> {
    if is_acl(name) {
        let key = if name == ACCESS_ACL { "SCHILY.acl.access" } else { "SCHILY.acl.default" };
        return Some((key.to_owned(), Acl::parse(value)?.to_text().into_bytes()));
    }
    let Ok(name) = str::from_utf8(name) else {
        tracing::warn!("the attribute {} is left out: its name is not UTF-8", shown(name));
        return None;
    };
    Some((format!("SCHILY.xattr.{}", name.replace('%', "%25").replace('=', "%3D")), value.to_vec()))
}
