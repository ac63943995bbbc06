//! What a program prints, as a stream that ends well only if the program does.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::pin::Pin;
use std::process::{ExitStatus, Stdio};
use std::task::{Context, Poll, ready};

use surety_text::printable;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::process::{ChildStdout, Command};

use crate::failure::{Exit, Failure, Outcome};

/// Dropping it kills the program.
pub(super) struct CommandOutput {
    program: String,
    stdout: ChildStdout,
    exit: Pin<Box<dyn Future<Output = io::Result<ExitStatus>>>>,
    status: Option<ExitStatus>,
}

impl CommandOutput {
    pub(super) fn start(words: &[OsString]) -> Outcome<Self> {
        let Some((program, arguments)) = words.split_first() else {
            return Err(Failure::new(Exit::Usage, "name the program after --"));
        };
        let failed = |cause: &dyn std::fmt::Display| {
            Failure::new(
                Exit::Failed,
                format!("cannot run {}: {cause}; no snapshot was made", program.display()),
            )
        };
        let mut child = Command::new(program)
            .args(arguments)
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| failed(&error))?;
        let stdout = child.stdout.take().ok_or_else(|| failed(&"it has no output"))?;
        let exit = Box::pin(async move { child.wait().await });
        // The shell's name would not say which line failed.
        let program = match arguments {
            [.., flag, line] if flag == "-c" => format!("the command `{:.200}`", printable(line.as_bytes())),
            _ => program.display().to_string(),
        };
        Ok(Self { program, stdout, exit, status: None })
    }

    /// If the program has ended badly: that, for people.
    pub(super) fn failure(&self) -> Option<String> {
        let status = self.status.filter(|status| !status.success())?;
        Some(format!("{} failed ({status}), so no snapshot was made", self.program))
    }
}

impl AsyncRead for CommandOutput {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled = buffer.filled().len();
        ready!(Pin::new(&mut self.stdout).poll_read(context, buffer))?;
        if buffer.filled().len() == filled && self.status.is_none() {
            self.status = Some(ready!(self.exit.as_mut().poll(context))?);
        }
        Poll::Ready(self.failure().map_or(Ok(()), |cause| Err(io::Error::other(cause))))
    }
}
