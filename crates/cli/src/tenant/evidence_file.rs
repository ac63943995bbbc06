//! The file that a receipt or a proof goes to.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::console::tell;
use crate::failure::{Exit, Failure, Outcome};

/// It is begun before the work, because damage that is mended, or an edit that is made, cannot be shown again.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
    /// What messages call the file, such as "receipt".
    noun: &'static str,
}

fn unwritable(noun: &str, path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::new(
        Exit::Failed,
        format!("cannot write the {noun} to {}: {cause}; name another file", path.display()),
    )
}

impl Draft {
    pub fn begin(path: PathBuf, noun: &'static str) -> Outcome<Self> {
        let is_file_name = path != Path::new("-")
            && path.file_name().is_some()
            && !path.as_os_str().as_encoded_bytes().ends_with(b"/");
        match path.symlink_metadata() {
            Ok(old) if !old.is_file() => return Err(unwritable(noun, &path, "it is not a plain file")),
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(unwritable(noun, &path, error));
            }
            _ if !is_file_name => return Err(unwritable(noun, &path, "it is not a plain file")),
            _ => {}
        }
        let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        if !dir.is_dir() {
            return Err(unwritable(noun, &path, "there is no such folder"));
        }
        let file = tempfile::Builder::new().prefix(".surety-").suffix(".part").tempfile_in(dir);
        let file = file.map_err(|error| unwritable(noun, &path, error.kind()))?;
        Ok(Self { file, path, noun })
    }

    /// An earlier file of that name may be evidence too, so it is moved aside.
    pub fn finish(self, bytes: &[u8]) -> Outcome<()> {
        let Self { mut file, path, noun } = self;
        let write = || {
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            let mut names = (1..).map(|number: u64| path.with_added_extension(number.to_string()));
            if path.metadata().is_ok_and(|old| old.len() > 0)
                && let Some(aside) = names.find(|name| name.symlink_metadata().is_err())
            {
                std::fs::rename(&path, &aside)?;
                tell(format!("The earlier {} is now {}.", path.display(), aside.display()));
            }
            let dir = std::fs::File::open(file.path().parent().unwrap_or(Path::new(".")));
            file.persist(&path)?;
            dir?.sync_all()
        };
        write().map_err(|error: io::Error| unwritable(noun, &path, error))
    }
}
