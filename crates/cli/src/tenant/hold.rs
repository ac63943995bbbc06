//! `surety hold`.

use std::time::Duration;

use serde_json::{Value, json};

use super::Context;
use crate::console::{size, tell};
use crate::failure::{Exit, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Hold {
    /// Such as 14d, or none. A shorter hold counts only once the present one has gone by
    #[arg(value_name = "DURATION", value_parser = parse::hold)]
    length: Option<Duration>,
}

/// A hold in words, and for a document.
pub(super) fn describe(hold: Option<surety_client::Hold>) -> (String, Value) {
    let Some(surety_client::Hold { length, next_length, oldest_commit, held_bytes, .. }) = hold else {
        return ("none".into(), Value::Null);
    };
    let next = next_length
        .map(|next| format!(", and {} once that has gone by", parse::shown_hold(next)))
        .unwrap_or_default();
    let words = format!(
        "{}{next}; it keeps {}, back to commit {oldest_commit}",
        parse::shown_hold(length),
        size(held_bytes)
    );
    let next_seconds = next_length.map(|next| next.as_secs());
    (
        words,
        json!({ "seconds": length.as_secs(), "next_seconds": next_seconds, "oldest_commit": oldest_commit, "held_bytes": held_bytes }),
    )
}

impl Hold {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let hold = match self.length {
            Some(length) => vault.set_hold(length).await?,
            None => vault.hold().await?,
        };
        if hold.is_some() && self.length.is_some() {
            tell(
                "Only a recovery kit can rewind the vault. If you have none, run `surety key export --role recovery`.",
            );
        }
        let (words, document) = describe(hold);
        console.fields(json!({ "hold": document }));
        console.line(format!("hold: {words}")).map(|()| Exit::Done)
    }
}
