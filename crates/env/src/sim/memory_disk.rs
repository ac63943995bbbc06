//! A disk in memory that loses power, rots, fails and fills up as a seed decides.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::io::Errno;

use super::Process;
use super::memory_file::MemoryFile;
use crate::disk::parent;
use crate::{Access, Disk, File, FileLock};

const TOTAL_BYTES: u64 = 4 << 30;
/// How often a lock that is taken is tried again.
const LOCK_POLL: Duration = Duration::from_millis(5);

type Inode = Arc<Mutex<MemoryFile>>;

#[derive(Clone, Debug)]
enum Entry {
    Folder,
    File(Inode),
}

/// One change to a folder: a name is taken away, a name is given, or both at once.
#[derive(Clone, Debug)]
struct NameChange {
    old: Option<PathBuf>,
    new: Option<(PathBuf, Entry)>,
}

impl NameChange {
    fn is_in(&self, dir: &Path) -> bool {
        self.old.iter().chain(self.new.iter().map(|(path, _)| path)).any(|path| parent(path) == dir)
    }

    fn apply(self, names: &mut BTreeMap<PathBuf, Entry>) {
        if let Some(old) = self.old {
            names.remove(&old);
        }
        names.extend(self.new);
    }
}

/// What is wrong with a disk for now. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct DiskFaults {
    /// The chance that a read fails with `EIO`.
    pub read_error_chance: f64,
    /// The chance that a write, a sync or a change of a name fails with `EIO`.
    pub write_error_chance: f64,
    /// If another program has filled it: how much can be stored on it in all.
    pub capacity_bytes: Option<u64>,
    /// The process is killed in place of making the change after this many more.
    pub changes_until_crash: Option<u32>,
}

#[derive(Debug)]
struct State {
    rng: SmallRng,
    faults: DiskFaults,
    names: BTreeMap<PathBuf, Entry>,
    durable_names: BTreeMap<PathBuf, Entry>,
    unsynced_names: Vec<NameChange>,
    locks: BTreeMap<PathBuf, Weak<Process>>,
}

impl State {
    fn under<'a>(&'a self, dir: &'a Path) -> impl Iterator<Item = (&'a PathBuf, &'a Entry)> {
        self.names.range(dir.to_owned()..).take_while(move |(path, _)| path.starts_with(dir))
    }

    fn used_bytes(&self, dir: &Path) -> u64 {
        let size = |(_, entry): (_, &Entry)| match entry {
            Entry::File(inode) => inode.lock().allocated_bytes(),
            Entry::Folder => 0,
        };
        self.under(dir).map(size).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.faults.capacity_bytes.unwrap_or(TOTAL_BYTES).saturating_sub(self.used_bytes(Path::new("/")))
    }

    fn require_folder(&self, dir: &Path) -> io::Result<()> {
        match self.names.get(dir) {
            Some(Entry::Folder) => Ok(()),
            Some(Entry::File(_)) => Err(Errno::NOTDIR.into()),
            None => Err(Errno::NOENT.into()),
        }
    }

    fn change_name(&mut self, old: Option<&Path>, new: Option<(&Path, Entry)>) {
        let change = NameChange {
            old: old.map(Path::to_owned),
            new: new.map(|(path, entry)| (path.to_owned(), entry)),
        };
        change.clone().apply(&mut self.names);
        self.unsynced_names.push(change);
    }

    fn fails(&mut self, chance: f64) -> io::Result<()> {
        if chance > 0.0 && self.rng.random_bool(chance) { Err(Errno::IO.into()) } else { Ok(()) }
    }
}

/// The disk of one simulated machine. It outlasts the processes that use it. Clones are the same disk.
#[derive(Clone, Debug)]
pub struct MemoryDisk(Arc<Mutex<State>>);

impl MemoryDisk {
    /// A disk with nothing but the folder `/`.
    pub fn new(seed: u64) -> Self {
        let names = BTreeMap::from([(PathBuf::from("/"), Entry::Folder)]);
        Self(Arc::new(Mutex::new(State {
            rng: SmallRng::seed_from_u64(seed),
            faults: DiskFaults::default(),
            durable_names: names.clone(),
            names,
            unsynced_names: Vec::new(),
            locks: BTreeMap::new(),
        })))
    }

    /// The disk as `process` uses it. Once that has been killed, nothing that it does reaches the disk.
    pub fn mount(&self, process: &Process) -> Arc<dyn Disk> {
        Arc::new(Mount { disk: self.clone(), process: process.clone() })
    }

    /// Changes what is wrong with it.
    pub fn set_faults(&self, change: impl FnOnce(&mut DiskFaults)) {
        change(&mut self.0.lock().faults);
    }

    /// The space that its files take.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes(Path::new("/"))
    }

    /// The path of every file, in order.
    pub fn files(&self) -> Vec<PathBuf> {
        let state = self.0.lock();
        state
            .names
            .iter()
            .filter(|(_, entry)| matches!(entry, Entry::File(_)))
            .map(|(path, _)| path.clone())
            .collect()
    }

    /// What a file holds now. No fault gets in the way.
    pub fn content(&self, path: &Path) -> Vec<u8> {
        let Some(Entry::File(inode)) = self.0.lock().names.get(path).cloned() else { return Vec::new() };
        let file = inode.lock();
        let mut bytes = vec![0; file.size() as usize];
        file.read(0, &mut bytes, false);
        bytes
    }

    /// Loses, tears or keeps each change that was not synced. No living process may be using the disk.
    pub fn cut_power(&self) {
        let State { rng, names, durable_names, unsynced_names, .. } = &mut *self.0.lock();
        for change in unsynced_names.drain(..).filter(|_| rng.random_bool(0.5)) {
            change.apply(durable_names);
        }
        names.clear();
        for (path, entry) in &*durable_names {
            if path.parent().is_none_or(|dir| names.contains_key(dir)) {
                names.insert(path.clone(), entry.clone());
            }
            if let Entry::File(inode) = entry {
                inode.lock().cut_power(rng);
            }
        }
        durable_names.clone_from(names);
    }

    /// Leaves nothing but the empty folder `dir`, at once and for good. Files that are open stay so.
    pub fn wipe(&self, dir: &Path) {
        let State { names, durable_names, unsynced_names, locks, .. } = &mut *self.0.lock();
        *names = dir.ancestors().map(|dir| (dir.to_owned(), Entry::Folder)).collect();
        durable_names.clone_from(names);
        unsynced_names.clear();
        locks.clear();
    }

    /// Flips a bit of a file, zeroes a stretch of it, cuts it short or deletes it. Returns which.
    pub fn rot(&self, path: &Path) -> &'static str {
        let State { rng, names, durable_names, .. } = &mut *self.0.lock();
        let Some(Entry::File(inode)) = names.get(path).cloned() else { return "missed" };
        let mut file = inode.lock();
        match (rng.random_range(0..8), file.random_offset(rng)) {
            (0..4, Some(offset)) => {
                let bit = 1 << rng.random_range(0..8);
                file.rot(offset, 1, |bytes| bytes[0] ^= bit);
                "flipped a bit of"
            }
            (4..6, Some(offset)) => {
                file.rot(offset - offset % 512, 512 << rng.random_range(0..5), |bytes| bytes.fill(0));
                "zeroed sectors of"
            }
            (6, Some(offset)) => {
                file.set_size(offset);
                file.sync();
                "truncated"
            }
            _ => {
                names.remove(path);
                durable_names.remove(path);
                "deleted"
            }
        }
    }
}

#[derive(Clone, Debug)]
struct Mount {
    disk: MemoryDisk,
    process: Process,
}

impl Mount {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        if self.process.is_alive() { Ok(self.disk.0.lock()) } else { Err(Errno::CANCELED.into()) }
    }

    /// Goes before every change. `new_bytes` is how much more space it takes.
    fn begin_change(&self, new_bytes: u64) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state()?;
        if state.faults.changes_until_crash.take_if(|left| *left == 0).is_some() {
            drop(state);
            self.process.kill();
            return Err(Errno::CANCELED.into());
        }
        state.faults.changes_until_crash.iter_mut().for_each(|left| *left -= 1);
        if new_bytes > 0 && state.faults.capacity_bytes.is_some() && state.free_bytes() < new_bytes {
            return Err(Errno::NOSPC.into());
        }
        let chance = state.faults.write_error_chance;
        state.fails(chance)?;
        Ok(state)
    }

    fn opened(&self, inode: Inode, access: Access) -> Box<dyn File> {
        Box::new(OpenFile { mount: self.clone(), inode, access })
    }
}

impl Disk for Mount {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let entry = self.state()?.names.get(path).cloned();
        match entry {
            Some(Entry::File(inode)) => Ok(self.opened(inode, access)),
            Some(Entry::Folder) => Err(Errno::ISDIR.into()),
            None if access.creates() => {
                self.state()?.require_folder(parent(path))?;
                let inode = Inode::default();
                self.begin_change(0)?.change_name(None, Some((path, Entry::File(Arc::clone(&inode)))));
                Ok(self.opened(inode, access))
            }
            None => Err(Errno::NOENT.into()),
        }
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        if self.state()?.names.contains_key(path) {
            return Err(Errno::EXIST.into());
        }
        self.state()?.require_folder(parent(path))?;
        self.begin_change(0)?.change_name(None, Some((path, Entry::Folder)));
        Ok(())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.state()?;
        state.require_folder(dir)?;
        let inside = state.under(dir).filter(|(path, _)| path.parent() == Some(dir));
        Ok(inside.filter_map(|(path, _)| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let entry = self.state()?.names.get(from).cloned().ok_or(Errno::NOENT)?;
        self.begin_change(0)?.change_name(Some(from), Some((to, entry)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let entries = self.state()?.under(path).take(2).count();
        match entries {
            0 => return Err(Errno::NOENT.into()),
            1 => self.begin_change(0)?.change_name(Some(path), None),
            _ => return Err(Errno::NOTEMPTY.into()),
        }
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.state()?.require_folder(dir)?;
        let State { durable_names, unsynced_names, .. } = &mut *self.begin_change(0)?;
        unsynced_names
            .extract_if(.., |change| change.is_in(dir))
            .for_each(|change| change.apply(durable_names));
        Ok(())
    }

    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(self.state()?.free_bytes())
    }

    fn total_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(TOTAL_BYTES)
    }

    fn used_bytes(&self, dir: &Path, _depth: usize) -> u64 {
        self.state().map_or(0, |state| state.used_bytes(dir))
    }

    fn check_writable(&self, dir: &Path) -> io::Result<()> {
        self.state()?.require_folder(dir)
    }

    fn folder_id(&self, dir: &Path) -> io::Result<(u64, u64)> {
        let path = dir.as_os_str().as_encoded_bytes().iter();
        self.state()?
            .require_folder(dir)
            .map(|()| (0, path.fold(0, |id: u64, byte| id.wrapping_mul(257).wrapping_add((*byte).into()))))
    }

    fn temporary(&self, _: &Path) -> io::Result<Box<dyn File>> {
        Ok(self.opened(Inode::default(), Access::Create))
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        loop {
            match self.try_lock(path)? {
                Some(lock) => return Ok(lock),
                None => crate::block_on(tokio::time::sleep(LOCK_POLL)),
            }
        }
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>> {
        let mut state = self.state()?;
        if state.locks.get(path).and_then(Weak::upgrade).is_some_and(|holder| holder.is_alive()) {
            return Ok(None);
        }
        let holder = Arc::new(self.process.clone());
        state.locks.insert(path.to_owned(), Arc::downgrade(&holder));
        Ok(Some(FileLock::held_by(holder)))
    }
}

#[derive(Debug)]
struct OpenFile {
    mount: Mount,
    inode: Inode,
    access: Access,
}

impl OpenFile {
    fn change(&self, new_bytes: u64) -> io::Result<MutexGuard<'_, MemoryFile>> {
        if !self.access.writes() {
            return Err(Errno::BADF.into());
        }
        drop(self.mount.begin_change(new_bytes)?);
        Ok(self.inode.lock())
    }
}

impl File for OpenFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.mount.state()?;
        let chance = state.faults.read_error_chance;
        state.fails(chance)?;
        Ok(self.inode.lock().read(offset, buffer, self.access.is_uncached()))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let new_bytes = self.inode.lock().unallocated_bytes(offset, bytes.len());
        self.change(new_bytes).map(|mut file| file.write(offset, bytes))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.lock().size())
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.change(0).map(|mut file| file.set_size(bytes))
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.inode.lock().allocated_bytes())
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool> {
        self.change(0)?.punch(offset, bytes);
        Ok(true)
    }

    fn evict(&self) {
        self.inode.lock().evict();
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.change(bytes).map(|mut file| file.allocate(bytes))
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.mount.begin_change(0).map(drop);
        match &outcome {
            Ok(()) => self.inode.lock().sync(),
            Err(error) if crate::is_device_failure(error) => self.inode.lock().fail_sync(),
            Err(_) => {}
        }
        outcome
    }
}
