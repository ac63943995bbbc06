//! `surety escrow offer`.

use std::path::PathBuf;
use std::time::Duration;

use surety_env::fresh_bytes;
use surety_escrow::{Amount, Cover, Deadlines, Escrow, Price, Terms, single_key};

use super::status::{self, Detail};
use super::{Context, OnNetwork, read_card};
use crate::admin::KeyFlag;
use crate::failure::{Exit, Failure, Outcome};
use crate::parse::{self, When};

#[derive(clap::Args)]
pub struct Offer {
    /// The file to make
    transcript: PathBuf,
    /// The tenant's name on the cluster. The first offer checks all of its public tags
    #[arg(long, value_name = "NAME")]
    vault: String,
    /// The tenant's card
    #[arg(long, value_name = "FILE")]
    tenant: PathBuf,
    /// The arbiter's card
    #[arg(long, value_name = "FILE")]
    arbiter: PathBuf,
    /// The public key of the wallet that takes the deposit back, best as `[ORIGIN]XPUB/**`
    #[arg(long, value_name = "KEY")]
    wallet_key: String,
    /// Such as 0.05btc or 5000000sat
    #[arg(long, value_name = "AMOUNT", value_parser = amount)]
    deposit: Amount,
    /// Of one damaged bit, such as 100msat; a block that is lost counts in full
    #[arg(long, value_name = "AMOUNT")]
    price: Price,
    /// Of one damaged bit in a block that was mended, such as 1msat or 0msat [default: the same]
    #[arg(long, value_name = "AMOUNT")]
    mended_price: Option<Price>,
    /// Serve for any number of claims, not for one
    #[arg(long, requires = "until")]
    term: bool,
    /// How long a party has for a reply
    #[arg(long, value_name = "DURATION", default_value = "2d", value_parser = parse::duration)]
    step: Duration,
    /// The deadline for the deposit [default: in 4 steps]
    #[arg(long, value_name = "TIME", value_parser = parse::when)]
    fund_by: Option<When>,
    /// The deadline for claims [default: 2 steps later]
    #[arg(long, value_name = "TIME", value_parser = parse::when)]
    until: Option<When>,
    /// When the tenant can take the deposit [default: 9 steps later]
    #[arg(long, value_name = "TIME", value_parser = parse::when)]
    timelock: Option<When>,
    #[command(flatten)]
    pub(super) network: OnNetwork,
    #[command(flatten)]
    admin: KeyFlag,
}

fn amount(text: &str) -> Result<Amount, &'static str> {
    text.trim()
        .to_ascii_lowercase()
        .parse()
        .map_err(|_| "write an amount that Bitcoin can pay, with its unit, such as 0.05btc or 5000000sat")
}

impl Offer {
    pub(super) async fn run(self, mut context: Context<'_>) -> Outcome {
        let now = context.now;
        if self.transcript.symlink_metadata().is_ok() {
            let path = self.transcript.display();
            return Err(Failure::new(
                Exit::Failed,
                format!("{path} already exists; name a new file for the offer"),
            ));
        }
        let [fund_by, until, timelock] =
            [self.fund_by, self.until, self.timelock].map(|when| when.map(|when| when.seconds(now)));
        let deadlines = Deadlines::new(now, self.step.as_secs(), fund_by, until, timelock);
        Terms::check_figures(self.deposit, self.price, &deadlines, now)?;
        let tenant = read_card(&self.tenant).await?;
        let arbiter = read_card(&self.arbiter).await?;
        let (cluster, signing_key, vault) = context.check_tags(self.admin, self.vault).await?;
        let Context { console, desk, .. } = context;
        let terms = Terms {
            nonce: fresh_bytes(),
            network: self.network.network,
            deposit: self.deposit,
            price: self.price,
            mended_price: self.mended_price,
            cover: if self.term { Cover::Term } else { Cover::Challenge },
            deadlines,
            provider: desk.key.card(),
            tenant,
            arbiter,
            provider_wallet: single_key(&self.wallet_key, None),
            cluster,
            signing_key,
            vault,
        };
        let escrow = Escrow::offer(&desk.key, now, terms)?;
        desk.save(&escrow, &self.transcript)?;
        status::show(&escrow, now, Detail::Full, console)
    }
}
