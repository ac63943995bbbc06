//! A file as redb sees it.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;
use surety_env::File;

/// How often a file has been opened. Snapshots keep an earlier opening alive, and closing that
/// would write over what a later one has committed. So only the latest reaches the file.
pub(super) type Openings = Arc<RwLock<u64>>;

#[derive(Debug)]
pub(super) struct Backend {
    file: Box<dyn File>,
    openings: Openings,
    opening: u64,
}

impl Backend {
    pub(super) fn new(file: Box<dyn File>, openings: &Openings) -> Self {
        let mut count = openings.write();
        *count += 1;
        Self { file, openings: Arc::clone(openings), opening: *count }
    }

    fn with<T>(&self, call: impl FnOnce(&dyn File) -> io::Result<T>) -> Result<T, BackendError> {
        let latest = self.openings.read();
        Ok(if *latest == self.opening { call(&*self.file) } else { Err(rustix::io::Errno::CANCELED.into()) }?)
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.with(|file| file.size())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.with(|file| {
            if file.read_at(offset, out)? < out.len() {
                Err(io::ErrorKind::UnexpectedEof.into())
            } else {
                Ok(())
            }
        })
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.with(|file| file.set_size(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.with(|file| file.sync())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.with(|file| file.write_at(offset, data))
    }
}
