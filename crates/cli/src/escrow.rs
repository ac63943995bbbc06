//! `surety escrow`.

mod cluster;
mod desk;
mod moves;
mod offer;
mod spend;
mod status;

use std::path::{Path, PathBuf};

use serde_json::json;
use surety_env::unix_seconds;
use surety_escrow::Network;
use surety_protocol::token::Token;

use self::desk::{Desk, IfNoKey};
use self::status::Detail;
use crate::console::{Console, tell};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse::{self, When};
use crate::{Common, blocking, transcript};

#[derive(clap::Args)]
pub struct Arguments {
    /// Act as if it were this time, to rehearse on a test network or to look ahead with `status`
    #[arg(long, global = true, value_name = "TIME", value_parser = parse::when)]
    now: Option<When>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print this party's card, for the others; the first time, make its key in the home
    Key,
    /// Say whose move it is, and by when
    Status { transcript: PathBuf },
    /// Provider: begin a transcript, with the terms
    Offer(offer::Offer),
    #[command(flatten)]
    Move(moves::Command),
}

/// What a move works with.
struct Context<'a> {
    common: &'a Common,
    console: &'a mut Console,
    desk: &'a Desk,
    now: u64,
}

impl Arguments {
    pub async fn run(self, common: &Common, console: &mut Console) -> Outcome {
        let now = self.now.map_or(unix_seconds(), |when| when.seconds(unix_seconds()));
        let may_rehearse = |network: Network| match self.now.is_some() && network == Network::Bitcoin {
            true => {
                Err(Failure::new(Exit::Usage, "--now is for test networks, and this contract has real coins"))
            }
            false => Ok(()),
        };
        let home = crate::tenant::home(common);
        crate::tenant::report_traffic(Default::default(), console);
        match self.command {
            Command::Status { transcript } => {
                let escrow = transcript::read(&transcript).await?;
                // Anyone can look at a transcript. A party is also told if it is not the one that it knows.
                if let Some(home) = home.ok().filter(|home| Desk::exists(home)) {
                    Desk::open(home, IfNoKey::Fail).await?.admit(&escrow).await?;
                }
                escrow.check_clock(now.max(unix_seconds()))?;
                status::show(&escrow, now, Detail::Full, console)
            }
            Command::Key => {
                let card = Desk::open(home?, IfNoKey::Generate).await?.key.card().to_text();
                tell(
                    "Give this card to the other two parties. No move can be made without escrow/party.key in the home: an owner's kit brings it back, and others must back it up.",
                );
                console.fields(json!({ "card": card }));
                console.line(card).map(|()| Exit::Done)
            }
            Command::Offer(offer) => {
                may_rehearse(offer.network.network)?;
                offer
                    .run(Context { common, console, desk: &Desk::open(home?, IfNoKey::Fail).await?, now })
                    .await
            }
            Command::Move(command) => {
                let desk = Desk::open(home?, IfNoKey::Fail).await?;
                let escrow = transcript::read(command.transcript()).await?;
                may_rehearse(escrow.terms().network)?;
                desk.admit(&escrow).await?;
                escrow.check_clock(now)?;
                command.run(escrow, Context { common, console, desk: &desk, now }).await
            }
        }
    }
}

#[derive(clap::Args)]
struct OnNetwork {
    /// signet, testnet4, testnet, regtest, or bitcoin for real coins
    #[arg(long, value_name = "NAME", default_value = "signet", value_parser = network)]
    network: Network,
}

fn network(text: &str) -> Result<Network, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "mainnet" | "main" => Ok(Network::Bitcoin),
        other => other.parse().map_err(|_| "write signet, testnet4, testnet, regtest or bitcoin"),
    }
}

async fn read_card(path: &Path) -> Outcome<surety_escrow::Card> {
    let path = path.to_owned();
    blocking(move || Ok(Token::read(&path)?)).await
}
