//! Storing what has changed in an image.
//!
//! The image is taken a stretch at a time. Pages whose hashes differ from the home's record go into the update
//! tree, and so do those whose blocks the cluster has lost. Then the stretch is retrieved from the tree, and flushed.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, SeekFrom};
use rustix::io::Errno;
use surety_env::CacheGuard;
use surety_flexlist::{Extent, Root, Source, UpdateTree};

use super::hashes::{HashFile, PageHashes, STRETCH_BYTES, VersionId, all_zero, hash_page};
use super::writer::ImageWriter;
use super::{PAGE_BYTES, SEGMENT_BYTES, aligned_pieces, open, unreadable};
use crate::error::{Error, ErrorKind, Result};
use crate::files::change::Intent;
use crate::files::describe::Describer;
use crate::files::packer::Packer;
use crate::files::put::{PutOptions, PutReport, store};
use crate::files::scan::{kind_of, stat_at};
use crate::files::xattrs::Holder;
use crate::files::{Problem, ProblemKind, shown};
use crate::index::op::Content;
use crate::index::reader::{Found, Index};
use crate::platform::check_cancelled;
use crate::session::Session;

/// `intent` mirrors the file or device at `path`.
pub(crate) fn put_image(
    session: &Session,
    intent: &Intent<'_>,
    path: &Path,
    options: &PutOptions,
) -> Result<PutReport> {
    let name = intent.scope;
    let (file, stat, bytes) = open(path)?;
    let listed = options.changed.as_ref().map(|list| list.pages(bytes)).transpose()?;
    let new_hashes = HashFile::draft(&session.home)?;
    let mut epoch = 0;
    let report = store(session, intent, options.batch_bytes, |packer, report| {
        let index = packer.index.clone();
        index.require_version_2("images")?;
        epoch = index.chain.epoch;
        session.progress.set_total(bytes);
        let base = Base::find(session, &index, name, listed)?;
        let mut image = LocalImage { file: &file, path, hole: 0..0, bytes_read: 0 };
        let mut update = Update::new(session, packer, base, bytes)?;
        let mut cache = CacheGuard::new(&file, bytes);
        for (number, stretch) in (0..).zip(aligned_pieces(0..bytes, STRETCH_BYTES)) {
            check_cancelled()?;
            cache.advance(stretch.start);
            if let Some(hashes) = update.store_stretch(&mut image, number, stretch.clone())? {
                new_hashes
                    .write(number, &hashes)
                    .map_err(|error| Error::io("write a temporary file", error))?;
            }
            session.progress.advance(stretch.end - stretch.start);
        }
        let is_file = kind_of(&stat) == FileType::RegularFile;
        let holder = is_file.then(|| Holder::Open(file.as_fd()));
        let content = Content::File(Root::default(), None);
        let described = Describer::new(index.format).describe(&stat, content, holder.as_ref());
        let mut note = |kind, cause| {
            report.problems.push(Problem { name: name.to_vec(), path: path.to_owned(), kind, cause });
        };
        if !described.faults.is_empty() {
            note(ProblemKind::Attributes, described.faults.join("; "));
        }
        let stamp = |stat: rustix::fs::Statx| (stat.stx_size, stat.stx_mtime.tv_sec, stat.stx_mtime.tv_nsec);
        if is_file && !stat_at(&file, b"", AtFlags::EMPTY_PATH).is_ok_and(|after| stamp(after) == stamp(stat))
        {
            note(ProblemKind::Changed, "it changed while it was being read".into());
        }
        report.files = 1;
        report.files_read = 1;
        report.bytes = bytes;
        report.image_bytes_read = Some(image.bytes_read);
        update.writer.finish(name, described.entry)
    })?;
    let save = || match session.indexer.catch_up()?.lookup(name, report.commit)? {
        Some(Found { commit, .. }) => {
            new_hashes.save(&session.home, name, VersionId { epoch, commit }, bytes)
        }
        None => Ok(()),
    };
    if !intent.dry_run
        && let Err(error) = save()
    {
        tracing::warn!(
            "commit {} is stored, but the next put will send more of the image: {error}",
            report.commit
        );
    }
    Ok(report)
}

/// The version that the new one is made from, and how to tell where they differ.
#[derive(Default)]
struct Base {
    root: Root,
    hashes: Option<HashFile>,
    /// Whole pages, in order. All others are taken as unchanged.
    listed: Option<Vec<Range<u64>>>,
}

impl Base {
    fn find(session: &Session, index: &Index, name: &[u8], listed: Option<Vec<Range<u64>>>) -> Result<Self> {
        let newest = index.lookup(name, u64::MAX)?.filter(|_| index.unreadable.is_empty());
        let Some((commit, root)) = newest.and_then(|found| Some((found.commit, found.entry.root()?))) else {
            return Ok(Self::default());
        };
        let version = VersionId { epoch: index.chain.epoch, commit };
        match HashFile::open(&session.home, name) {
            Some((hashes, recorded)) if recorded == version => {
                Ok(Self { root, hashes: Some(hashes), listed })
            }
            _ => {
                if listed.is_some() {
                    tracing::warn!(
                        "the newest version of {} is not one that this home has stored as an image, so all of the image is read",
                        shown(name)
                    );
                }
                Ok(Self::default())
            }
        }
    }

    /// The parts of `stretch` that may have changed.
    fn suspects(&self, stretch: Range<u64>) -> Vec<Range<u64>> {
        let Some(listed) = &self.listed else { return vec![stretch] };
        let onward = listed[listed.partition_point(|range| range.end <= stretch.start)..].iter();
        let within = onward.take_while(|range| range.start < stretch.end);
        within.map(|range| range.start.max(stretch.start)..range.end.min(stretch.end)).collect()
    }
}

struct LocalImage<'a> {
    file: &'a File,
    path: &'a Path,
    /// The hole that was found last, up to where there is data again. It saves a seek for each segment in it.
    hole: Range<u64>,
    bytes_read: u64,
}

impl LocalImage<'_> {
    /// `None` if all of `range` is a hole.
    fn read(&mut self, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        if !self.hole.contains(&range.start) {
            self.hole = range.start..match rustix::fs::seek(self.file, SeekFrom::Data(range.start)) {
                Err(Errno::NXIO) => u64::MAX,
                found => found.unwrap_or(range.start),
            };
        }
        if range.end <= self.hole.end {
            return Ok(None);
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.file.read_exact_at(&mut bytes, range.start).map_err(|error| unreadable(self.path, error))?;
        self.bytes_read += bytes.len() as u64;
        Ok(Some(bytes))
    }
}

/// The new version while it is being stored. The addresses in `tree` are offsets in the local image.
struct Update<'a, 'b> {
    session: &'b Session,
    base: Base,
    tree: UpdateTree,
    /// The whole pages that both versions have end here.
    shared_bytes: u64,
    writer: ImageWriter<'a, 'b>,
}

fn page_in_stretch(offset: u64) -> usize {
    (offset % STRETCH_BYTES / PAGE_BYTES) as usize
}

impl<'a, 'b> Update<'a, 'b> {
    fn new(session: &'b Session, packer: &'b mut Packer<'a>, base: Base, bytes: u64) -> Result<Self> {
        let old_bytes = base.root.bytes();
        let mut tree = UpdateTree::new(old_bytes)?;
        let mut shared_bytes = bytes;
        if bytes != old_bytes {
            shared_bytes = bytes.min(old_bytes) / PAGE_BYTES * PAGE_BYTES;
            tree.delete(shared_bytes..old_bytes)?;
            tree.insert(shared_bytes, bytes - shared_bytes, shared_bytes)?;
        }
        Ok(Self { session, base, tree, shared_bytes, writer: ImageWriter::new(packer) })
    }

    /// Returns the hashes of what it has stored, if all are known.
    fn store_stretch(
        &mut self,
        image: &mut LocalImage<'_>,
        number: u64,
        stretch: Range<u64>,
    ) -> Result<Option<PageHashes>> {
        let shared = stretch.start.min(self.shared_bytes)..stretch.end.min(self.shared_bytes);
        let known = self.base.hashes.as_ref().and_then(|hashes| hashes.read(number));
        for suspect in self.base.suspects(shared.clone()) {
            match &known {
                Some(hashes) => self.find_changes(image, suspect, hashes)?,
                None => self.tree.modify(suspect.clone(), suspect.start)?,
            }
        }
        self.find_losses(shared)?;

        let mut is_known = true;
        let was_known = known.is_some();
        let mut hashes = known.unwrap_or_else(all_zero);
        for Extent { range, source } in self.tree.retrieve(stretch.clone())? {
            match source {
                Source::Base(start) => {
                    is_known &= was_known;
                    self.writer.keep(&self.base.root, start..start + (range.end - range.start))?
                }
                Source::Update { .. } => self.store_range(image, range, &mut hashes)?,
            }
        }
        self.tree.flush(0..stretch.end, 0)?;
        Ok(is_known.then_some(hashes))
    }

    fn hash_pages(&self, range: &Range<u64>, bytes: Option<&[u8]>) -> Result<Vec<u64>> {
        let cipher = self.session.keyring.cipher()?;
        Ok(match bytes {
            Some(bytes) => bytes.chunks(PAGE_BYTES as usize).map(|page| hash_page(cipher, page)).collect(),
            None => vec![0; (range.end - range.start).div_ceil(PAGE_BYTES) as usize],
        })
    }

    fn find_changes(
        &mut self,
        image: &mut LocalImage<'_>,
        range: Range<u64>,
        known: &PageHashes,
    ) -> Result<()> {
        for segment in aligned_pieces(range, SEGMENT_BYTES) {
            let now = self.hash_pages(&segment, image.read(segment.clone())?.as_deref())?;
            let pages = aligned_pieces(segment, PAGE_BYTES).zip(now);
            let changed = Vec::from_iter(
                pages
                    .filter(|(page, hash)| known[page_in_stretch(page.start)] != *hash)
                    .map(|(page, _)| page),
            );
            for run in changed.chunk_by(|page, next| page.end == next.start) {
                self.tree.modify(run[0].start..run[run.len() - 1].end, run[0].start)?;
            }
        }
        Ok(())
    }

    /// What the cluster does not hold is stored again from the image.
    fn find_losses(&mut self, range: Range<u64>) -> Result<()> {
        let index = self.writer.packer.index.clone();
        for leaf in self.base.root.slices(range.clone(), &index) {
            let lost = match leaf {
                Ok((_, link)) if self.writer.packer.holds_file(&Root { link, height: 0 })? => continue,
                Ok((start, link)) => start..start + link.bytes,
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    return Ok(self.tree.modify(range.clone(), range.start)?);
                }
                Err(error) => return Err(error),
            };
            // A whole segment that is as it was gets its old name, and so heals the versions that have it.
            let start = lost.start / SEGMENT_BYTES * SEGMENT_BYTES;
            self.tree.modify(start..lost.end.next_multiple_of(SEGMENT_BYTES).min(range.end), start)?;
        }
        Ok(())
    }

    /// The hashes are of the bytes that are stored, which may have changed since they were compared.
    fn store_range(
        &mut self,
        image: &mut LocalImage<'_>,
        range: Range<u64>,
        hashes: &mut PageHashes,
    ) -> Result<()> {
        for segment in aligned_pieces(range, SEGMENT_BYTES) {
            let bytes = image.read(segment.clone())?;
            let stored = self.hash_pages(&segment, bytes.as_deref())?;
            hashes[page_in_stretch(segment.start)..][..stored.len()].copy_from_slice(&stored);
            match bytes {
                Some(bytes) => self.writer.write(bytes.into())?,
                None => self.writer.zeros(segment.end - segment.start)?,
            }
        }
        Ok(())
    }
}
