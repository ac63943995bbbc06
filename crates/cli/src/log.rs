//! The log, on stderr.

use std::sync::{Mutex, PoisonError};

use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::fmt::{FmtContext, fmt};
use tracing_subscriber::registry::LookupSpan;

use crate::console::tell;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    /// A time, a level, a message and name=value
    #[default]
    Text,
    /// One object on each line
    Json,
}

pub fn start_for_node(format: Format) {
    let log = fmt().with_writer(std::io::stderr).log_internal_errors(false).with_target(false);
    match format {
        Format::Text => log.init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
}

/// Other commands only pass Surety's own warnings on.
pub fn start_for_person() {
    fmt().log_internal_errors(false).with_max_level(tracing::Level::WARN).event_format(Warnings).init();
}

/// A JSON document has the first this many warnings.
const WARNINGS_MAX: usize = 100;

static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// The warnings that have been given to a person so far.
pub fn warnings() -> Vec<String> {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

struct Warnings;

impl<S, N> FormatEvent<S, N> for Warnings
where
    S: tracing::Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        _: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> std::fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        if event.metadata().target().starts_with("surety") {
            tell(format!("warning: {text}"));
            let mut warnings = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
            if warnings.len() < WARNINGS_MAX {
                warnings.push(text);
            }
        }
        Ok(())
    }
}
