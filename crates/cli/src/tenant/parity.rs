//! `surety parity`.

use serde_json::json;

use super::Context;
use crate::console::{Console, count, tell, with_bar};
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
pub struct Parity {
    /// The share from 5 to 100, or `off`. All that is stored is encoded again to match; if that is
    /// stopped, run it again
    #[arg(value_name = "PERCENT", value_parser = percent)]
    percent: Option<u8>,
}

impl Parity {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let parity = match self.percent {
            Some(percent) => with_bar("encoding", progress, vault.set_parity(percent)).await?,
            None => vault.status().await?.parity,
        };
        let line = describe(&parity, console);
        console.line(format!("parity: {line}"))?;
        if self.percent.is_some_and(|percent| percent > 0) && parity.unprotected_blocks > 0 {
            tell("Some blocks could not be read, and have no parity. Run `surety audit`, then this again.");
            return Ok(Exit::Damaged);
        }
        Ok(Exit::Done)
    }
}

/// Reads `25`, `25%` or `off`.
pub(super) fn percent(text: &str) -> Result<u8, String> {
    match text.trim().trim_end_matches('%').trim_end() {
        off if off.eq_ignore_ascii_case("off") => Ok(0),
        number => number
            .parse()
            .ok()
            .filter(|percent| matches!(percent, 0 | 5..=100))
            .ok_or_else(|| "give a whole number from 5 to 100, or `off`".into()),
    }
}

/// Adds the field `parity`, and returns the same in words.
pub(super) fn describe(parity: &surety_client::Parity, console: &mut Console) -> String {
    let surety_client::Parity {
        percent,
        levels,
        data_blocks,
        parity_blocks,
        dropped_blocks,
        exposed_blocks,
        unprotected_blocks,
        ..
    } = *parity;
    console.fields(json!({ "parity": {
        "percent": percent, "levels": levels, "data_blocks": data_blocks, "parity_blocks": parity_blocks,
        "dropped_blocks": dropped_blocks, "exposed_blocks": exposed_blocks, "unprotected_blocks": unprotected_blocks,
    } }));
    if percent == 0 {
        return "off".into();
    }
    let mut text = format!(
        "{percent}%; {} for {data_blocks} of data, in {}",
        count(parity_blocks, "block"),
        count(levels, "level")
    );
    let worn = [
        (unprotected_blocks, "unprotected"),
        (dropped_blocks, "dropped but held"),
        (exposed_blocks, "exposed"),
    ];
    for (blocks, state) in worn.iter().filter(|(blocks, _)| *blocks > 0) {
        text += &format!("; {blocks} {state}");
    }
    if unprotected_blocks + dropped_blocks + exposed_blocks > 0 {
        text += &format!("; `surety parity {percent}` encodes those again");
    }
    text
}
