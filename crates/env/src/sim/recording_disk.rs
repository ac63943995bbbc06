//! A disk for tests of real files: it fails on cue, and replays what a power cut would have left.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::disk::parent;
use crate::{Access, Disk, File, FileLock, RealDisk};

const SECTOR_BYTES: u64 = 512;

type Inode = usize;

#[derive(Debug)]
enum Step {
    Write(Inode, u64, Vec<u8>),
    Punch(Inode, u64, u64),
    Resize(Inode, u64),
    Sync(Inode),
    MakeDir(PathBuf),
    /// A name is taken away, a name is given, or both at once.
    Name(Option<PathBuf>, Option<(PathBuf, Inode)>),
    SyncDir(PathBuf),
}

#[derive(Debug, Default)]
struct Log {
    steps: Vec<Step>,
    inodes: HashMap<PathBuf, Inode>,
    /// The step that fails, and with which error number.
    fault: Option<(usize, i32)>,
    bad_sectors: Vec<(Inode, u64)>,
}

impl Log {
    fn run(&mut self, step: Step, real: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if let Some((_, code)) = self.fault.take_if(|(at, _)| *at <= self.steps.len()) {
            return Err(io::Error::from_raw_os_error(code));
        }
        real().map(|()| self.steps.push(step))
    }
}

/// The real disk under one folder, which must start empty, with every change recorded.
/// Syncs are recorded and not passed on.
#[derive(Clone, Debug)]
pub struct RecordingDisk {
    root: PathBuf,
    log: Arc<Mutex<Log>>,
}

impl RecordingDisk {
    /// Starts recording under `root`.
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), log: Arc::default() }
    }

    /// How many writes, syncs and changes of names there have been.
    pub fn steps(&self) -> usize {
        self.log.lock().steps.len()
    }

    /// Makes the change that would be step number `step` fail, once, with the error number `code`.
    pub fn fail_at(&self, step: usize, code: i32) {
        self.log.lock().fault = Some((step, code));
    }

    /// Makes reads of the byte at `offset` of a file fail, until it is written again.
    pub fn spoil(&self, path: &Path, offset: u64) {
        let mut log = self.log.lock();
        let spot = log.inodes.get(path).map(|inode| (*inode, offset));
        log.bad_sectors.extend(spot);
    }

    /// Writes into the folder `into` what a power cut after `steps` steps could have left. By
    /// `seed`, each change that was not synced is kept, dropped or torn.
    pub fn power_cut(&self, steps: usize, seed: u64, into: &Path) -> io::Result<()> {
        let log = self.log.lock();
        let steps = &log.steps[..steps.min(log.steps.len())];
        let mut file_syncs = HashMap::new();
        let mut dir_syncs = HashMap::new();
        for (at, step) in steps.iter().enumerate() {
            match step {
                Step::Sync(inode) => file_syncs.extend([(*inode, at)]),
                Step::SyncDir(dir) => dir_syncs.extend([(dir.as_path(), at)]),
                _ => {}
            }
        }

        let mut rng = SmallRng::seed_from_u64(seed);
        let mut contents: HashMap<Inode, Vec<u8>> = HashMap::new();
        let mut names = BTreeMap::new();
        let mut dirs = BTreeSet::from([self.root.as_path()]);
        for (at, step) in steps.iter().enumerate() {
            let synced = |inode: &Inode| file_syncs.get(inode).is_some_and(|sync| *sync > at);
            let named = |path: &Path| dir_syncs.get(parent(path)).is_some_and(|sync| *sync > at);
            let lucky = rng.random_bool(0.5);
            match step {
                Step::Write(inode, offset, bytes) if synced(inode) || lucky => {
                    let torn = !synced(inode) && rng.random_bool(0.5);
                    apply(contents.entry(*inode).or_default(), *offset, bytes, || {
                        !torn || rng.random_bool(0.5)
                    });
                }
                Step::Punch(inode, offset, bytes) if synced(inode) || lucky => {
                    let content = contents.entry(*inode).or_default();
                    content
                        .iter_mut()
                        .skip(*offset as usize)
                        .take(*bytes as usize)
                        .for_each(|byte| *byte = 0);
                }
                Step::Resize(inode, bytes) if synced(inode) || lucky => {
                    contents.entry(*inode).or_default().resize(*bytes as usize, 0)
                }
                Step::MakeDir(dir) if (named(dir) || lucky) && dirs.contains(parent(dir)) => {
                    dirs.insert(dir);
                }
                Step::Name(old, new)
                    if lucky || old.iter().chain(new.iter().map(|new| &new.0)).any(|path| named(path)) =>
                {
                    names.retain(|name, _| Some(*name) != old.as_ref());
                    names.extend(new.iter().map(|(path, inode)| (path, inode)));
                }
                _ => {}
            }
        }

        let moved = |path: &Path| into.join(path.strip_prefix(&self.root).unwrap_or(path));
        dirs.iter().try_for_each(|dir| std::fs::create_dir_all(moved(dir)))?;
        for (path, inode) in names.into_iter().filter(|(path, _)| dirs.contains(parent(path))) {
            std::fs::write(moved(path), contents.get(inode).map_or(&[][..], Vec::as_slice))?;
        }
        Ok(())
    }
}

/// Writes the sectors of `bytes` that `reaches_disk` picks.
fn apply(content: &mut Vec<u8>, offset: u64, bytes: &[u8], mut reaches_disk: impl FnMut() -> bool) {
    let start = offset as usize;
    let end = offset as usize + bytes.len();
    content.resize(content.len().max(end), 0);
    let mut at = start;
    while at < end {
        let next = (at + 1).next_multiple_of(SECTOR_BYTES as usize).min(end);
        if reaches_disk() {
            content[at..next].copy_from_slice(&bytes[at - start..next - start]);
        }
        at = next;
    }
}

impl Disk for RecordingDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let mut log = self.log.lock();
        if access.creates() && !log.inodes.contains_key(path) {
            let inode = log.steps.len();
            log.run(Step::Name(None, Some((path.to_owned(), inode))), || {
                RealDisk.open(path, access).map(drop)
            })?;
            log.inodes.insert(path.to_owned(), inode);
        }
        let real = RealDisk.open(path, access)?;
        let inode = *log.inodes.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(RecordedFile { real, inode, log: Arc::clone(&self.log) }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.log.lock().run(Step::MakeDir(path.to_owned()), || RealDisk.create_dir(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        RealDisk.list(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut log = self.log.lock();
        let inode = *log.inodes.get(from).ok_or(io::ErrorKind::NotFound)?;
        log.run(Step::Name(Some(from.to_owned()), Some((to.to_owned(), inode))), || {
            RealDisk.rename(from, to)
        })?;
        log.inodes.remove(from);
        log.inodes.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut log = self.log.lock();
        log.run(Step::Name(Some(path.to_owned()), None), || RealDisk.remove(path))?;
        log.inodes.remove(path);
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.log.lock().run(Step::SyncDir(dir.to_owned()), || Ok(()))
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        RealDisk.free_bytes(path)
    }

    fn total_bytes(&self, path: &Path) -> io::Result<u64> {
        RealDisk.total_bytes(path)
    }

    fn used_bytes(&self, dir: &Path, depth: usize) -> u64 {
        RealDisk.used_bytes(dir, depth)
    }

    fn check_writable(&self, dir: &Path) -> io::Result<()> {
        RealDisk.check_writable(dir)
    }

    fn temporary(&self, dir: &Path) -> io::Result<Box<dyn File>> {
        RealDisk.temporary(dir)
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        RealDisk.lock(path)
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>> {
        RealDisk.try_lock(path)
    }
}

#[derive(Debug)]
struct RecordedFile {
    real: Box<dyn File>,
    inode: Inode,
    log: Arc<Mutex<Log>>,
}

impl RecordedFile {
    fn holds(&self, offset: u64, bytes: usize, (inode, at): (Inode, u64)) -> bool {
        inode == self.inode && (offset..offset + bytes as u64).contains(&at)
    }
}

impl File for RecordedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        if self.log.lock().bad_sectors.iter().any(|spot| self.holds(offset, buffer.len(), *spot)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        self.real.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut log = self.log.lock();
        log.run(Step::Write(self.inode, offset, bytes.to_vec()), || self.real.write_at(offset, bytes))?;
        log.bad_sectors.retain(|spot| !self.holds(offset, bytes.len(), *spot));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        self.real.size()
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.log.lock().run(Step::Resize(self.inode, bytes), || self.real.set_size(bytes))
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool> {
        let punch = || self.real.punch(offset, bytes).map(drop);
        self.log.lock().run(Step::Punch(self.inode, offset, bytes), punch).map(|()| true)
    }

    fn evict(&self) {
        self.real.evict();
    }

    fn sync(&self) -> io::Result<()> {
        self.log.lock().run(Step::Sync(self.inode), || Ok(()))
    }
}
