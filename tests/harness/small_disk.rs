//! A small file system, in a mount namespace of its own.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::Process;

pub struct SmallDisk {
    pub path: PathBuf,
    holder: Process,
}

impl SmallDisk {
    pub fn new(at: &Path, mebibytes: u32) -> Self {
        std::fs::create_dir(at).unwrap();
        let remount =
            "while read -r mode; do mount --options-mode ignore -o \"remount,$mode\" none \"$0\"; done";
        let script = format!("mount -t tmpfs -o size={mebibytes}m none \"$0\" && echo mounted && {remount}");
        let mut holder = Process::start(Command::new("unshare").args(["-Urm", "sh", "-c", &script]).arg(at));
        let line = BufReader::new(holder.0.stdout.take().unwrap()).lines().next();
        assert!(line.is_some(), "this test needs user namespaces; without them, pass `-- --skip full_disk`");
        Self { path: format!("/proc/{}/root{}", holder.0.id(), at.display()).into(), holder }
    }

    /// Makes it read-only, or writable again. No file on it may be open for writing.
    pub fn remount(&mut self, mode: &str) {
        self.holder.feed(format!("{mode}\n").as_bytes());
        let is_read_only = || std::fs::write(self.path.join("filler"), b"").is_err();
        super::wait_until("it is remounted", || is_read_only() == (mode == "ro"));
    }

    /// Takes all the room that is left, as another program might.
    pub fn fill(&self) {
        let mut file =
            std::fs::File::options().create(true).append(true).open(self.path.join("filler")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }

    pub fn unfill(&self) {
        std::fs::remove_file(self.path.join("filler")).unwrap();
    }
}
