//! Making, comparing and copying trees.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

/// `root` and all under it, in order.
pub fn under(root: &Path) -> Vec<PathBuf> {
    let mut paths = vec![root.to_owned()];
    if !root.is_symlink() {
        paths.extend(root.read_dir().into_iter().flatten().flatten().flat_map(|entry| under(&entry.path())));
    }
    paths.sort();
    paths
}

pub fn ending(root: &Path, extension: &str) -> Vec<PathBuf> {
    under(root).into_iter().filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

/// Deletes every file with that extension. One that has just gone is no error: a running node deletes
/// files too, as when a replica has moved away.
pub fn delete_all(root: &Path, extension: &str) {
    let paths = ending(root, extension);
    assert!(!paths.is_empty(), "no .{extension} file under {}", root.display());
    for error in paths.iter().filter_map(|path| std::fs::remove_file(path).err()) {
        assert_eq!(error.kind(), std::io::ErrorKind::NotFound, "{error}");
    }
}

/// The space that files take on disk, without their holes. `stat` counts it in units of 512 bytes.
pub fn allocated_bytes(paths: &[PathBuf]) -> u64 {
    paths.iter().map(|path| path.metadata().unwrap().blocks() * 512).sum()
}

pub fn hash(path: &Path) -> blake3::Hash {
    blake3::Hasher::new().update_reader(std::fs::File::open(path).unwrap()).unwrap().finalize()
}

/// Each name's kind, mode, owner, time and content, and the first name of the same inode.
fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut inodes = BTreeMap::new();
    let describe = |path: PathBuf| {
        let name = path.strip_prefix(root).unwrap().to_owned();
        let file = path.symlink_metadata().unwrap();
        let content = (file.is_file().then(|| hash(&path)), path.read_link().ok());
        let first = inodes.entry(file.ino()).or_insert_with(|| name.clone());
        let facts = format!(
            "{:o} {}:{} {}.{} {content:?} {first:?}",
            file.mode(),
            file.uid(),
            file.gid(),
            file.mtime(),
            file.mtime_nsec()
        );
        (name, facts)
    };
    under(root).into_iter().map(describe).collect()
}

#[track_caller]
pub fn assert_same(expected: &Path, found: &Path) {
    let (expected, found) = (describe(expected), describe(found));
    for name in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(name), found.get(name), "{name:?}");
    }
}

pub fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-aT").args([from, to]).status().unwrap().success());
}

pub fn remove(path: &Path) {
    Command::new("chmod").args(["-Rf", "u+rwX"]).arg(path).status().unwrap();
    std::fs::remove_dir_all(path).or_else(|_| std::fs::remove_file(path)).unwrap();
}
