//! The file that `surety key export --output` writes.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::failure::{Exit, Failure, Outcome};

/// It is made before the key is, so that a wrong path adds no key. Unless it is finished, it is removed.
pub struct KitFile {
    file: File,
    path: PathBuf,
    unfinished: TempPath,
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    let cause = match error.kind() {
        io::ErrorKind::AlreadyExists => "it exists, and may be a vault's only kit".to_owned(),
        _ => error.to_string(),
    };
    Failure::new(
        Exit::Failed,
        format!("cannot write the kit to {}: {cause}; name another file", path.display()),
    )
}

impl KitFile {
    pub fn create(path: PathBuf) -> Outcome<Self> {
        let create = || {
            let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
            Ok((file, TempPath::try_from_path(&path)?))
        };
        let (file, unfinished) = create().map_err(|error| unwritable(&path, &error))?;
        Ok(Self { file, path, unfinished })
    }

    /// Makes `kit` its content, durably. Returns its path.
    pub fn finish(self, kit: &str) -> Outcome<PathBuf> {
        let Self { mut file, path, mut unfinished } = self;
        let write = || {
            writeln!(file, "{kit}")?;
            file.sync_all()?;
            surety_env::close(file)?;
            File::open(Path::new(".").join(&path).with_file_name(""))?.sync_all()
        };
        write().map_err(|error| unwritable(&path, &error))?;
        unfinished.disable_cleanup(true);
        Ok(path)
    }
}
