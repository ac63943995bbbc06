//! What is at a restore's destination already. Bytes that are right there need not be fetched.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom, Statx};
use rustix::io::Errno;
use surety_flexlist::{Link, Root};

use super::destination::{TopKind, split};
use crate::blocks::CHUNK_BYTES_MAX;
use crate::error::Result;
use crate::files::folders::{FOLDER, OpenFolders};
use crate::files::scan::{Identity, OPEN, identity, kind_of, stat_at};
use crate::index::op::{Entry, is_path};
use crate::index::reader::Index;
use crate::keys::cipher::Cipher;
use crate::platform::check_cancelled;

/// A file, and when its inode last changed.
pub(super) type Fingerprint = (Identity, i64, u32);

pub(super) fn fingerprint(stat: &Statx) -> Fingerprint {
    (identity(stat), stat.stx_ctime.tv_sec, stat.stx_ctime.tv_nsec)
}

/// It only reads, and follows no link below the destination.
pub(super) struct Existing {
    folders: OpenFolders,
    top: Vec<u8>,
    scope_bytes: usize,
}

impl Existing {
    /// `None` if nothing is at `path`.
    pub(super) fn open(scope: &[u8], path: &Path, kind: TopKind, overwrite: bool) -> Result<Option<Self>> {
        let (parent, top) = split(path, kind, overwrite)?;
        let base = fs::open(parent, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok();
        let base = base.filter(|base| stat_at(base, &top, AtFlags::SYMLINK_NOFOLLOW).is_ok());
        Ok(base.map(|base| Self { folders: OpenFolders::new(base), top, scope_bytes: scope.len() }))
    }

    /// The folder that the vault's `name` is in, and its last part.
    pub(super) fn parent(&mut self, name: &[u8]) -> Option<(Rc<OwnedFd>, Vec<u8>)> {
        let below = name.get(self.scope_bytes..)?;
        let below = below.strip_prefix(b"/").unwrap_or(below);
        let mut parts = vec![&self.top[..]];
        if name.len() > self.scope_bytes {
            parts.extend(is_path(below).then_some(below)?.split(|byte| *byte == b'/'));
        }
        let last = parts.pop()?;
        let shared = self.folders.parts().zip(&parts).take_while(|(open, wanted)| open == *wanted).count();
        self.folders.leave_to(shared);
        for part in &parts[shared..] {
            let folder = fs::openat(&*self.folders.current().ok()?, *part, FOLDER, Mode::empty()).ok()?;
            self.folders.enter(part, folder).ok()?;
        }
        Some((self.folders.current().ok()?, last.to_vec()))
    }

    /// `None` unless `name` is a plain file that can be read.
    pub(super) fn file(&mut self, name: &[u8]) -> Option<OldFile> {
        let (dir, part) = self.parent(name)?;
        let is_file = |stat: &Statx| kind_of(stat) == FileType::RegularFile;
        // Opening a device can have effects.
        stat_at(&*dir, &part, AtFlags::SYMLINK_NOFOLLOW).ok().filter(is_file)?;
        let file = File::from(fs::openat(&*dir, &part[..], OPEN, Mode::empty()).ok()?);
        let stat = stat_at(&file, b"", AtFlags::EMPTY_PATH).ok().filter(is_file)?;
        Some(OldFile { file, stat })
    }
}

pub(super) struct OldFile {
    file: File,
    pub stat: Statx,
}

impl OldFile {
    /// Whether it can stay in place and be given the metadata of `entry`. If it had other names, those would get
    /// that too. If someone could write to it who cannot write to `entry`, they may still have it open.
    pub(super) fn may_become(&self, entry: &Entry) -> bool {
        let Statx { stx_nlink, stx_uid, stx_gid, stx_mode, .. } = self.stat;
        let shared_writers = entry.mode & if stx_gid == entry.gid { 0o022 } else { 0o002 };
        stx_nlink == 1
            && (stx_uid == entry.uid || stx_uid == rustix::process::geteuid().as_raw())
            && stx_mode & 0o022 & !shared_writers == 0
    }

    /// The chunk `link`, if the file has it at `offset`. A part of a chunk has no name to be known by.
    pub(super) fn chunk(&self, cipher: &Cipher, offset: u64, link: Link) -> Option<Vec<u8>> {
        if link.part.is_some()
            || link.bytes > CHUNK_BYTES_MAX as u64
            || offset.saturating_add(link.bytes) > self.stat.stx_size
        {
            return None;
        }
        let mut bytes = vec![0; link.bytes as usize];
        self.file.read_exact_at(&mut bytes, offset).ok()?;
        (cipher.name(&bytes) == link.hash).then_some(bytes)
    }

    /// Whether it has exactly the bytes of `root`. Its size and time are no evidence of that.
    pub(super) fn equals(&self, cipher: &Cipher, index: &Index, root: &Root) -> Result<bool> {
        if self.stat.stx_size != root.bytes() {
            return Ok(false);
        }
        for leaf in root.leaves(0..root.bytes(), index) {
            check_cancelled()?;
            let is_there = match leaf {
                Ok((offset, link)) if link.is_hole() => self.has_zeros(offset, offset + link.bytes)?,
                Ok((offset, link)) => self.chunk(cipher, offset, link).is_some(),
                // Writing the file reports it.
                Err(_) => false,
            };
            if !is_there {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_zeros(&self, mut offset: u64, end: u64) -> Result<bool> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            check_cancelled()?;
            offset = match fs::seek(&self.file, SeekFrom::Data(offset)) {
                Err(Errno::NXIO) => end,
                found => found.unwrap_or(offset).max(offset),
            };
            if offset >= end {
                return Ok(true);
            }
            let length = (end - offset).min(buffer.len() as u64);
            let piece = &mut buffer[..length as usize];
            if self.file.read_exact_at(piece, offset).is_err() || piece.iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
            offset += length;
        }
    }
}
