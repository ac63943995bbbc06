//! Answering the kernel's requests.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyXattr, Request,
};
use parking_lot::{Mutex, RwLock};
use surety_env::{Runtime, fresh_bytes};
use surety_protocol::encode;

use super::MountOptions;
use super::chunks::Chunks;
use super::nodes::{Catalog, Node};
use crate::error::{Error, ErrorKind, Result};
use crate::files::accounts::Accounts;
use crate::files::shown;
use crate::index::op::{Content, Entry};
use crate::session::Session;

/// How long the kernel may remember what is in a snapshot, which never changes.
const SNAPSHOT_TTL: Duration = Duration::from_secs(3600);
/// New snapshots show after this long at most.
const SETS_TTL: Duration = Duration::from_secs(1);

type Answer<T> = Result<T, Errno>;

pub(super) struct Filesystem {
    session: Session,
    runtime: Runtime,
    allow_other: bool,
    /// Whether the kernel reads files without having them opened here first.
    skips_open: bool,
    catalog: RwLock<Arc<Catalog>>,
    /// When the cluster was last asked for new commits. The lock is held while it is being asked.
    refreshed: Mutex<Instant>,
    /// The inodes that the kernel knows, each with the count of lookups that it has not yet forgotten.
    inodes: Mutex<HashMap<INodeNo, (Node, u64)>>,
    /// Inode numbers are hashes under this key, so that no vault can make two collide.
    inode_key: [u8; 32],
    /// The parts in each open folder.
    listings: Mutex<HashMap<u64, Arc<Vec<Vec<u8>>>>>,
    next_listing: AtomicU64,
    accounts: Option<Mutex<Accounts>>,
    chunks: Chunks,
}

/// Tells the user what the kernel can only call an I/O error.
fn failed(node: &Node) -> impl Fn(Error) -> Errno {
    |error| {
        tracing::warn!("{}: {error}", shown(&node.name));
        Errno::EIO
    }
}

impl Filesystem {
    pub(super) fn new(session: &Session, options: &MountOptions) -> Result<Self> {
        Ok(Self {
            catalog: RwLock::new(Arc::new(Catalog::new(session.indexer.catch_up()?, None)?)),
            session: session.clone(),
            runtime: Runtime::current(),
            allow_other: options.allow_other,
            skips_open: false,
            refreshed: Mutex::new(Instant::now()),
            inodes: Mutex::new(HashMap::from([(INodeNo::ROOT, (Node::folder(b""), u64::MAX))])),
            inode_key: fresh_bytes(),
            listings: Mutex::default(),
            next_listing: AtomicU64::new(1),
            accounts: (!options.numeric_owner).then(Mutex::default),
            chunks: Chunks::new(session),
        })
    }

    fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog.read())
    }

    /// If the cluster does not answer, the snapshots that are known stay.
    fn refresh(&self) {
        if let Some(mut refreshed) = self.refreshed.try_lock().filter(|at| at.elapsed() >= SETS_TTL) {
            self.reload();
            *refreshed = Instant::now();
        }
    }

    fn reload(&self) {
        let known = self.catalog();
        let index = self.runtime.enter(|| self.session.for_new_operation().indexer.catch_up());
        match index.and_then(|index| Catalog::new(index, Some(&known))) {
            Ok(catalog) => *self.catalog.write() = Arc::new(catalog),
            Err(error) => tracing::warn!("cannot look for new snapshots: {error}"),
        }
    }

    /// Reads about `node` from the catalog, or from a new one if a prune has deleted the pages of that.
    fn look_up<T>(&self, node: &Node, read: impl Fn(&Catalog) -> Result<T>) -> Answer<T> {
        let known = self.catalog();
        match read(&known) {
            Err(error) if error.kind() == ErrorKind::Expired => {
                let reloading = self.refreshed.lock();
                if Arc::ptr_eq(&known, &self.catalog()) {
                    self.reload();
                }
                drop(reloading);
                read(&self.catalog())
            }
            other => other,
        }
        .map_err(failed(node))
    }

    fn node(&self, inode: INodeNo) -> Answer<Node> {
        self.inodes.lock().get(&inode).map(|(node, _)| node.clone()).ok_or(Errno::ESTALE)
    }

    /// As [`Self::node`], for a folder that is about to be read.
    fn folder(&self, inode: INodeNo) -> Answer<Node> {
        let node = self.node(inode)?;
        if node.commit.is_none() {
            self.refresh();
        }
        Ok(node)
    }

    fn entry(&self, node: &Node) -> Answer<Entry> {
        let mut entry = self.look_up(node, |catalog| catalog.entry(node))?.ok_or(Errno::ENOENT)?;
        self.accounts.iter().for_each(|accounts| accounts.lock().localize(&mut entry));
        Ok(entry)
    }

    fn entry_of(&self, inode: INodeNo) -> Answer<Entry> {
        self.entry(&self.node(inode)?)
    }

    fn attributes(&self, node: &Node) -> Answer<FileAttr> {
        let entry = self.entry(node)?;
        let (kind, size, (major, minor)) = match &entry.content {
            Content::Folder => (FileType::Directory, 0, (0, 0)),
            Content::File(root, _) => (FileType::RegularFile, root.bytes().min(i64::MAX as u64), (0, 0)),
            Content::Symlink(target) => (FileType::Symlink, target.len() as u64, (0, 0)),
            Content::Fifo => (FileType::NamedPipe, 0, (0, 0)),
            Content::CharDevice(major, minor) => (FileType::CharDevice, 0, (*major, *minor)),
            Content::BlockDevice(major, minor) => (FileType::BlockDevice, 0, (*major, *minor)),
        };
        let (seconds, nanoseconds) = entry.modified;
        let whole = Duration::from_secs(seconds.unsigned_abs().min(1 << 60));
        let time = if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole }
            + Duration::from_nanos(nanoseconds.into());
        Ok(FileAttr {
            ino: self.inode_of(node, &entry),
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind,
            perm: entry.mode & 0o7777,
            nlink: self.look_up(node, |catalog| catalog.link_count(node, &entry))?,
            uid: entry.uid,
            gid: entry.gid,
            rdev: rustix::fs::makedev(major, minor) as u32,
            flags: 0,
            blksize: 128 << 10,
        })
    }

    /// The inode number of `node`. All hard links of a file get the same.
    fn inode_of(&self, node: &Node, entry: &Entry) -> INodeNo {
        if node.name.is_empty() {
            return INodeNo::ROOT;
        }
        let group = entry.link_group();
        let name = serde_bytes::Bytes::new(if group.is_some() { &[] } else { &node.name });
        let hash = blake3::keyed_hash(&self.inode_key, &encode(&(node.commit, node.is_latest, group, name)));
        // The number fits 63 bits, and is never 0 or the root's 1.
        INodeNo(u64::from_le_bytes(hash.as_bytes().as_chunks().0[0]) >> 1 | 2)
    }

    fn remember(&self, inode: INodeNo, node: Node) {
        let mut inodes = self.inodes.lock();
        let (_, lookups) = inodes.entry(inode).or_insert((node, 0));
        *lookups = lookups.saturating_add(1);
    }

    fn fill(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Answer<()> {
        let catalog = self.catalog();
        let folder = self.node(inode)?;
        let parts = self.listings.lock().get(&handle.0).cloned().ok_or(Errno::EBADF)?;
        let ttl = ttl_in(&folder);
        // The kernel looks `.` and `..` up by itself, and takes only their names from here.
        for (next, dots) in [(1, "."), (2, "..")].into_iter().filter(|(next, _)| *next > offset) {
            if reply.add(inode, next, dots, &ttl, &self.attributes(&folder)?, Generation(0)) {
                return Ok(());
            }
        }
        for (part, next) in parts.iter().zip(3..).skip(offset.saturating_sub(2) as usize) {
            let Some(child) = catalog.child(&folder, part) else { continue };
            let attributes = match self.attributes(&child) {
                Err(Errno::ENOENT) => continue,
                other => other?,
            };
            if reply.add(attributes.ino, next, OsStr::from_bytes(part), &ttl, &attributes, Generation(0)) {
                break;
            }
            self.remember(attributes.ino, child);
        }
        Ok(())
    }

    fn bytes(&self, inode: INodeNo, offset: u64, size: u32) -> Answer<Vec<u8>> {
        let node = self.node(inode)?;
        let root = self
            .look_up(&node, |catalog| catalog.entry(&node))?
            .and_then(|entry| entry.root())
            .ok_or(Errno::ESTALE)?;
        let catalog = self.catalog();
        let range = offset.min(root.bytes())..offset.saturating_add(size.into()).min(root.bytes());
        let bytes =
            self.runtime.enter(|| self.chunks.read(&catalog.index.for_file(&node.name), &root, range));
        // A prune has moved chunks, which are found much faster in the new index.
        if self.session.heads.cached_checkpoint() != catalog.index.chain.checkpoint {
            self.refresh();
        }
        bytes.map_err(failed(&node))
    }
}

fn ttl_in(folder: &Node) -> Duration {
    if folder.commit.is_some() { SNAPSHOT_TTL } else { SETS_TTL }
}

/// A `size` of 0 asks how large the value is.
fn reply_with(reply: ReplyXattr, size: u32, value: Answer<Vec<u8>>) {
    match value {
        Err(error) => reply.error(error),
        Ok(value) if size == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
    }
}

impl fuser::Filesystem for Filesystem {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = if self.allow_other { InitFlags::FUSE_POSIX_ACL } else { InitFlags::empty() };
        config
            .add_capabilities(needed | InitFlags::FUSE_DO_READDIRPLUS)
            .map_err(|missing| io::Error::other(format!("this kernel lacks {missing:?}")))?;
        let optional = InitFlags::FUSE_NO_OPEN_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS;
        let offered = config.capabilities() & optional;
        self.skips_open =
            config.add_capabilities(offered).is_ok() && offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, part: &OsStr, reply: ReplyEntry) {
        let look = || {
            let folder = self.folder(parent)?;
            let catalog = self.catalog();
            let child = catalog.child(&folder, part.as_bytes()).ok_or(Errno::ENOENT)?;
            let attributes = self.attributes(&child)?;
            self.remember(attributes.ino, child);
            Ok((ttl_in(&folder), attributes))
        };
        match look() {
            Ok((ttl, attributes)) => reply.entry(&ttl, &attributes, Generation(0)),
            Err(error) => reply.error(error),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        let mut inodes = self.inodes.lock();
        if let Some((_, lookups)) = inodes.get_mut(&inode) {
            *lookups = lookups.saturating_sub(count);
            if *lookups == 0 {
                inodes.remove(&inode);
            }
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.node(inode).and_then(|node| self.attributes(&node)) {
            Ok(attributes) => reply.attr(&SNAPSHOT_TTL, &attributes),
            Err(error) => reply.error(error),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.entry_of(inode).map(|entry| entry.content) {
            Ok(Content::Symlink(target)) => reply.data(&target),
            other => reply.error(other.err().unwrap_or(Errno::EINVAL)),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.skips_open {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.bytes(inode, offset, size) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(error),
        }
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.folder(inode).and_then(|folder| self.look_up(&folder, |catalog| catalog.parts(&folder))) {
            Ok(parts) => {
                let handle = self.next_listing.fetch_add(1, Relaxed);
                self.listings.lock().insert(handle, Arc::new(parts));
                reply.opened(FileHandle(handle), FopenFlags::empty());
            }
            Err(error) => reply.error(error),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        match self.fill(inode, handle, offset, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error),
        }
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let value = |mut entry: Entry| {
            entry.extras.xattrs.remove(serde_bytes::Bytes::new(name.as_bytes())).ok_or(Errno::ENODATA)
        };
        reply_with(reply, size, self.entry_of(inode).and_then(value).map(serde_bytes::ByteBuf::into_vec));
    }

    fn listxattr(&self, _: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let names = |entry: Entry| {
            entry.extras.xattrs.into_keys().flat_map(|name| name.into_iter().chain([0])).collect()
        };
        reply_with(reply, size, self.entry_of(inode).map(names));
    }
}
