//! A file of [sealed](crate::sealed) values end to end. It can be read with no database, and while it grows.

use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use surety_env::{Access, At, Disk, DiskError, File};

use crate::sealed::{self, Format};

/// The values of a log, in order. It ends after its first error.
pub struct LogReader<T> {
    /// `None` after an error.
    file: Option<Box<dyn File>>,
    path: PathBuf,
    format: Format,
    size: u64,
    offset: u64,
    /// Bytes that were read ahead.
    buffer: Vec<u8>,
    /// Where `buffer` starts in the file.
    buffer_offset: u64,
    value: PhantomData<fn() -> T>,
}

const READ_BYTES: usize = 256 << 10;

impl<T: DeserializeOwned> LogReader<T> {
    /// Opens a log. One that is empty is an error.
    pub fn open(disk: &dyn Disk, path: &Path, format: Format, access: Access) -> Result<Self, DiskError> {
        let file = disk.open(path, access).at("open", path)?;
        let size = file.size().at("read", path)?;
        if size == 0 {
            return Err(DiskError::empty(path));
        }
        let file = Some(file);
        let path = path.to_owned();
        Ok(Self {
            file,
            path,
            format,
            size,
            offset: 0,
            buffer: Vec::new(),
            buffer_offset: 0,
            value: PhantomData,
        })
    }

    /// The length of the values that have been read.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next `bytes`, or as many as there are.
    fn peek(&mut self, file: &dyn File, bytes: usize) -> Result<&[u8], DiskError> {
        let buffer = &mut self.buffer;
        if self.offset + bytes as u64 > self.buffer_offset + buffer.len() as u64 {
            buffer.resize((bytes.max(READ_BYTES) as u64).min(self.size - self.offset) as usize, 0);
            let filled = file.read_at(self.offset, buffer).at("read", &self.path)?;
            buffer.truncate(filled);
            self.buffer_offset = self.offset;
        }
        let rest = &buffer[(self.offset - self.buffer_offset) as usize..];
        Ok(&rest[..bytes.min(rest.len())])
    }

    fn read(&mut self, file: &dyn File) -> Result<T, DiskError> {
        let format = self.format;
        let path = self.path.clone();
        let length = sealed::length(self.peek(file, sealed::PREFIX_BYTES)?);
        let length = length.ok_or_else(|| DiskError::damaged(&path))?;
        let value = format.unseal(self.peek(file, length)?, &path)?;
        self.offset += length as u64;
        Ok(value)
    }
}

impl<T: DeserializeOwned> Iterator for LogReader<T> {
    type Item = Result<T, DiskError>;

    fn next(&mut self) -> Option<Self::Item> {
        let file = self.file.take().filter(|_| self.offset < self.size)?;
        Some(self.read(&*file).inspect(|_| self.file = Some(file)))
    }
}
