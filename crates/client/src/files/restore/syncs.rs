//! Making a restore durable in bulk: one sync for each file system, in place of one for each file.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

/// On these a sync of the file system does not reach the storage behind it: FUSE, CIFS, SMB2 and 9P.
const SYNCED_BY_FILE: [u32; 4] = [0x6573_5546, 0xFF53_4D42, 0xFE53_4D42, 0x0102_1997];
/// Each takes a descriptor. Btrfs has one for each subvolume.
const FILE_SYSTEMS_MAX: usize = 16;

struct FileSystem {
    /// Opened before the writes, so that a sync through it reports their errors.
    handle: OwnedFd,
    is_synced_by_file: bool,
}

/// The file systems that have been written to, by device.
#[derive(Default)]
pub(super) struct Syncs {
    file_systems: HashMap<u64, FileSystem>,
    /// The system reports a lost write only once, and no later sync makes up for it.
    failure: Option<i32>,
}

impl Syncs {
    /// Notes the file system of `file`, on `device`. Returns whether each file there needs a sync of its own.
    pub(super) fn note(&mut self, device: u64, file: impl AsFd) -> io::Result<bool> {
        if let Some(known) = self.file_systems.get(&device) {
            return Ok(known.is_synced_by_file);
        }
        if self.file_systems.len() >= FILE_SYSTEMS_MAX {
            self.sync()?;
            self.file_systems.clear();
        }
        let is_synced_by_file = SYNCED_BY_FILE.contains(&(rustix::fs::fstatfs(&file)?.f_type as u32));
        self.file_systems
            .insert(device, FileSystem { handle: file.as_fd().try_clone_to_owned()?, is_synced_by_file });
        Ok(is_synced_by_file)
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        for known in self.file_systems.values() {
            let failure = surety_env::sync_file_system(known.handle.as_fd()).err();
            self.failure = self.failure.or(failure.and_then(|error| error.raw_os_error()));
        }
        self.failure.map_or(Ok(()), |code| Err(io::Error::from_raw_os_error(code)))
    }
}
