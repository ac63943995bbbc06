//! Where sealed batches are kept.

mod files;

pub(crate) use self::files::BatchFiles;
