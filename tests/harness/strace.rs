//! Making a running process's system calls fail.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{PTracer, Pid, Signal};

use super::{Process, wait_until};

/// Lets a process that is not its parent trace it, where Yama would not.
#[allow(unsafe_code)]
pub fn allow(command: &mut Command) -> &mut Command {
    let allow = || {
        // Without Yama it fails, and is not needed.
        let _ = rustix::process::set_ptracer(PTracer::Any);
        Ok(())
    };
    // SAFETY: it makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(allow) }
}

/// While this lives, the calls fail.
pub struct Faults(Process);

impl Faults {
    /// `calls` are the names of system calls between commas, and `fault` is as in strace's `inject`. With
    /// `paths`, only calls on those fail.
    pub fn inject(pid: Pid, calls: &str, fault: &str, paths: &[&Path]) -> Self {
        let mut command = Command::new("strace");
        command.args(
            format!("-f -o /dev/null -p {} -e trace={calls} -e inject={calls}:{fault}", pid.as_raw_pid())
                .split(' '),
        );
        command.args(paths.iter().flat_map(|path| [Path::new("-P"), path]));
        let mut strace = Process(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut said = BufReader::new(strace.0.stderr.take().unwrap()).lines().map_while(Result::ok);
        assert!(said.any(|line| line.contains("attached")), "strace could not attach");
        std::thread::spawn(move || said.count());
        Self(strace)
    }
}

impl Drop for Faults {
    fn drop(&mut self) {
        // A tracer that is killed in the middle of an injection leaves the call with a wrong result.
        self.0.signal(Signal::INT);
        wait_until("strace has let go", || self.0.has_ended());
    }
}
