//! Child processes, and what they printed.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal};
use serde_json::Value;

use super::strace;

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Starts a server, and returns it with the addresses that it gives for `listen` and `http`.
    pub fn serving(command: &mut Command, log: &Path) -> (Self, [String; 2]) {
        let log = std::fs::File::options().create(true).append(true).open(log).unwrap();
        let mut process = Self(strace::allow(command).stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        (process, ["listen", "http"].map(|field| ready[field].as_str().expect(&line).to_owned()))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let _ = self.0.stdin.as_mut().unwrap().write_all(bytes);
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub fn finish(mut self) -> Run {
        drop(self.0.stdin.take());
        let mut stdout = Vec::new();
        let mut stderr = String::new();
        let mut stderr_pipe = self.0.stderr.take().unwrap();
        // Both pipes are read at once, or the process could block on the one that is full.
        std::thread::scope(|scope| {
            scope.spawn(|| stderr_pipe.read_to_string(&mut stderr).unwrap());
            self.0.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
        });
        assert!(!stderr.contains("panicked"), "{stderr}");
        Run { code: self.0.wait().unwrap().code().unwrap_or(-1), stdout, stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Run {
    /// The exit code, or -1 if a signal ended the process.
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}\n{:.2000}", self.stderr, String::from_utf8_lossy(&self.stdout));
        self
    }

    /// Checks that it failed with one message, which has `text` in it.
    #[track_caller]
    pub fn fails(self, code: i32, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no `{text}` in: {}", self.stderr);
        assert_eq!(self.stderr.matches("error:").count(), 1, "{}", self.stderr);
        self.exits(code)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }
}
