//! What is printed: results on stdout, as lines or as one JSON document, and all else on stderr.

use std::fmt::Display;
use std::io::{BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Map, Value, json};
use surety_client::Progress;
use surety_text::printable;
pub use surety_text::time;

use crate::failure::{Exit, Failure, Outcome};

/// Messages go through the bar, so that they do not tear it.
static BAR: LazyLock<ProgressBar> = LazyLock::new(ProgressBar::hidden);

pub struct Console {
    json: bool,
    out: BufWriter<Box<dyn Write>>,
    fields: Map<String, Value>,
    /// Whether the document has begun, with a list that is still open.
    listing: bool,
    ended: bool,
    /// Whether the fields are those of one part of the document, whose lists wait in memory.
    is_in_part: bool,
}

impl Console {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            out: BufWriter::new(Box::new(std::io::stdout())),
            fields: Map::new(),
            listing: false,
            ended: false,
            is_in_part: false,
        }
    }

    /// Leaves stdout to a file's bytes.
    pub fn use_stderr(&mut self) {
        self.out = BufWriter::new(Box::new(std::io::stderr()));
    }

    /// A line of the result for people.
    pub fn line(&mut self, line: impl Display) -> Outcome<()> {
        if self.json { Ok(()) } else { writeln!(self.out, "{line}").map_err(unwritable) }
    }

    /// Adds the fields of a JSON object to the document.
    pub fn fields(&mut self, object: Value) {
        if let Value::Object(fields) = object {
            self.fields.extend(fields);
        }
    }

    /// Adds an item to the document's one long list, without holding it in memory.
    pub fn item(&mut self, list: &str, item: impl FnOnce() -> Value) -> Outcome<()> {
        if !self.json {
            return Ok(());
        }
        if self.is_in_part {
            if let Value::Array(items) = self.fields.entry(list).or_insert(json!([])) {
                items.push(item());
            }
            return Ok(());
        }
        let before = if std::mem::replace(&mut self.listing, true) {
            ",".to_owned()
        } else {
            format!("{{\"{list}\":[")
        };
        self.fields.shift_remove(list);
        write!(self.out, "{before}{}", item()).map_err(unwritable)
    }

    /// Runs one part of a command, and returns the fields that it gave as an object of their own.
    pub async fn part(&mut self, work: impl AsyncFnOnce(&mut Self) -> Outcome) -> (Exit, Value) {
        let outer = std::mem::take(&mut self.fields);
        self.is_in_part = true;
        let exit = work(self).await.unwrap_or_else(|failure| {
            report(&failure);
            self.fields(json!({ "error": failure.message }));
            failure.exit
        });
        self.fields(json!({ "exit_code": exit as i32 }));
        self.is_in_part = false;
        (exit, std::mem::replace(&mut self.fields, outer).into())
    }

    /// A line for another program, with its bytes as they are unless a terminal would show them.
    pub fn raw_line(&mut self, line: &[u8]) -> Outcome<()> {
        static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::io::stdout().is_terminal());
        if self.json || *IS_TERMINAL {
            return self.line(printable(line));
        }
        self.out.write_all(&[line, b"\n"].concat()).map_err(unwritable)
    }

    /// Shows the lines so far, before a long wait.
    pub fn flush(&mut self) -> Outcome<()> {
        self.out.flush().map_err(unwritable)
    }

    /// Ends the result. Returns false if it could not be written.
    pub fn document(&mut self, outcome: Result<(), &Failure>) -> bool {
        let mut written = Ok(());
        if self.json && !std::mem::replace(&mut self.ended, true) {
            if let Err(failure) = outcome {
                self.fields(json!({ "error": failure.message, "exit_code": failure.exit as i32 }));
            }
            let object = Value::Object(std::mem::take(&mut self.fields)).to_string();
            written = match (self.listing, &object[1..]) {
                (false, _) => writeln!(self.out, "{object}"),
                (true, "}") => writeln!(self.out, "]}}"),
                (true, rest) => writeln!(self.out, "],{rest}"),
            };
        }
        written.and_then(|()| self.out.flush()).map_err(|error| report(&unwritable(error))).is_ok()
    }

    pub fn finish(mut self, outcome: Outcome) -> Exit {
        outcome.as_ref().err().into_iter().for_each(report);
        match (self.document(outcome.as_ref().map(drop)), outcome) {
            (_, Err(failure)) => failure.exit,
            (false, Ok(Exit::Done)) => Exit::Failed,
            (_, Ok(exit)) => exit,
        }
    }
}

fn report(failure: &Failure) {
    if !failure.message.is_empty() {
        tell(format!("error: {}", failure.message));
    }
}

fn unwritable(error: std::io::Error) -> Failure {
    let is_unwanted = error.kind() == std::io::ErrorKind::BrokenPipe;
    Failure::new(
        Exit::Failed,
        if is_unwanted { String::new() } else { format!("cannot write the output: {error}") },
    )
}

/// A message for people.
pub fn tell(message: impl Display) {
    BAR.suspend(|| _ = writeln!(std::io::stderr(), "{}", printable(message.to_string().as_bytes())));
}

/// Where a child process can print without mixing into the result on stdout.
pub fn stderr_for_child() -> Stdio {
    std::io::stderr().as_fd().try_clone_to_owned().map_or(Stdio::null(), Stdio::from)
}

pub fn shows_bar() -> bool {
    std::io::stderr().is_terminal()
}

/// Shows a bar while `work` runs, if stderr is a terminal.
pub async fn with_bar<T>(label: &'static str, progress: &Progress, work: impl Future<Output = T>) -> T {
    struct Shown;
    impl Drop for Shown {
        fn drop(&mut self) {
            BAR.finish_and_clear();
        }
    }
    if !shows_bar() {
        return work.await;
    }
    let _shown = Shown;
    let mut work = std::pin::pin!(work);
    BAR.reset();
    BAR.set_draw_target(ProgressDrawTarget::stderr());
    loop {
        if let Ok(outcome) = tokio::time::timeout(Duration::from_millis(100), &mut work).await {
            return outcome;
        }
        let template = match progress.total_bytes().inspect(|total| BAR.set_length(*total)) {
            Some(_) => "{prefix} {bar:16} {bytes}/{total_bytes} {bytes_per_sec} {eta} left {wide_msg}",
            None => "{prefix} {spinner} {bytes} {bytes_per_sec} {elapsed} {wide_msg}",
        };
        BAR.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
        BAR.set_position(progress.done_bytes());
        BAR.set_prefix(label);
        BAR.set_message(printable(&progress.current_file()));
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// "1 file", "2 files".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// An object with `bytes` under `key`, and then the fields of `rest`. Bytes that are not UTF-8 are
/// also given exactly, under `<key>_base64`.
pub fn with_bytes(key: &str, bytes: &[u8], rest: Value) -> Value {
    let mut object = Map::from_iter([(key.to_owned(), String::from_utf8_lossy(bytes).into())]);
    if str::from_utf8(bytes).is_err() {
        object.insert(format!("{key}_base64"), data_encoding::BASE64.encode(bytes).into());
    }
    object.extend(if let Value::Object(rest) = rest { rest } else { Map::new() });
    object.into()
}
