//! The commands that go on with a transcript.

use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{Receipt, Vault};
use surety_escrow::{Escrow, Ruling, Txid};

use super::cluster::AdminKey;
use super::spend::{self, Spend, read_transaction};
use super::{Context, OnNetwork, read_card};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Tenant: sign the offer, and commit to a secret
    Accept {
        transcript: PathBuf,
        /// The card that the arbiter itself gave you
        #[arg(long, value_name = "FILE")]
        arbiter: PathBuf,
        /// The public key of the wallet that can take the deposit
        #[arg(long, value_name = "KEY")]
        wallet_key: String,
        /// Where damage is paid for: an address that is used for nothing else
        #[arg(long)]
        address: String,
        #[command(flatten)]
        network: OnNetwork,
    },
    /// Arbiter: say that you hold the secret behind the hash
    Attest { transcript: PathBuf },
    /// Provider: record the transaction that makes the deposit
    Deposit(Payment),
    /// Tenant: claim the damage in receipts from `surety audit --receipt FILE --contract TRANSCRIPT`
    Claim {
        transcript: PathBuf,
        #[arg(required = true, num_args = 1..=16, value_name = "RECEIPT")]
        receipts: Vec<PathBuf>,
    },
    /// Tenant: demand a proof in the transcript, because the cluster gives no receipt
    Demand { transcript: PathBuf },
    /// Provider: answer a demand, with a proof from the cluster
    Answer(FromCluster),
    /// Provider: lower a claim, with originals that its receipts lack
    Contest(FromCluster),
    /// Provider: record the transaction that pays for the damage
    Pay(Payment),
    /// Tenant: give the provider the secret, which ends the contract
    Release {
        #[command(flatten)]
        seen: Seen,
        /// Even though the term is not over
        #[arg(long)]
        early: bool,
    },
    /// Provider: turn to the arbiter, because the tenant overclaims or keeps the secret
    Appeal { transcript: PathBuf },
    /// Arbiter: rule on an appeal, or on a reply to your summons
    Rule(Seen),
    /// Provider: print the PSBT that takes the deposit back with the secret
    Refund(Spend),
    /// Tenant: print the PSBT that takes the deposit after the timelock
    Fuse(Spend),
    /// Check such a PSBT once the wallet has signed it, and print the transaction to broadcast
    Finalize { transcript: PathBuf, psbt: PathBuf },
}

#[derive(clap::Args)]
pub struct Payment {
    transcript: PathBuf,
    /// The signed transaction, or its finalized PSBT, as the wallet saved it
    transaction: PathBuf,
}

#[derive(clap::Args)]
pub struct FromCluster {
    transcript: PathBuf,
    #[command(flatten)]
    admin: AdminKey,
}

#[derive(clap::Args)]
pub struct Seen {
    transcript: PathBuf,
    /// A payment that you have seen confirm on the chain by its deadline; give each one
    #[arg(long, value_name = "TXID", value_delimiter = ',')]
    confirmed: Vec<Txid>,
}

impl Command {
    pub(super) fn transcript(&self) -> &Path {
        match self {
            Self::Accept { transcript, .. }
            | Self::Attest { transcript }
            | Self::Claim { transcript, .. }
            | Self::Demand { transcript }
            | Self::Appeal { transcript }
            | Self::Finalize { transcript, .. }
            | Self::Deposit(Payment { transcript, .. })
            | Self::Pay(Payment { transcript, .. })
            | Self::Answer(FromCluster { transcript, .. })
            | Self::Contest(FromCluster { transcript, .. })
            | Self::Release { seen: Seen { transcript, .. }, .. }
            | Self::Rule(Seen { transcript, .. })
            | Self::Refund(Spend { transcript, .. })
            | Self::Fuse(Spend { transcript, .. }) => transcript,
        }
    }

    pub(super) async fn run(self, mut escrow: Escrow, context: Context<'_>) -> Outcome {
        let (Context { common, console, desk, now }, path) = (context, self.transcript().to_owned());
        let key = &desk.key;
        match self {
            Self::Accept { arbiter, wallet_key, address, network, .. } => {
                let vault =
                    Vault::open(crate::tenant::home(common)?, &crate::tenant::options(common)).await?;
                escrow.check_offer(network.network, &read_card(&arbiter).await?)?;
                escrow.check_vault(vault.fingerprint().await?)?;
                escrow.accept(key, now, &wallet_key, &address)?;
            }
            Self::Attest { .. } => escrow.attest(key, now)?,
            Self::Deposit(payment) => {
                escrow.deposit(key, now, &read_transaction(payment.transaction).await?)?
            }
            Self::Claim { receipts, .. } => {
                let read = move || Ok(receipts.iter().map(Receipt::read).collect::<Result<Vec<_>, _>>()?);
                escrow.claim(key, now, &crate::blocking(read).await?)?;
            }
            Self::Demand { .. } => escrow.demand(key, now)?,
            Self::Answer(from) => escrow.answer(key, now, &from.admin.answer(common, &escrow).await?)?,
            Self::Contest(from) => escrow.contest(key, now, &from.admin.originals(common, &escrow).await?)?,
            Self::Pay(payment) => escrow.pay(key, now, &read_transaction(payment.transaction).await?)?,
            Self::Release { early: false, .. } if escrow.is_mid_term(now) => {
                let cause = "the term is not over, and nothing can be claimed once the secret is out; add --early to end it";
                return Err(Failure::new(Exit::Failed, cause));
            }
            Self::Release { seen, .. } => escrow.release(key, now, &seen.confirmed)?,
            Self::Appeal { .. } => escrow.appeal(key, now)?,
            Self::Rule(seen) => {
                // Even if there is no ruling yet, nobody may take back what the arbiter has seen.
                desk.keep(&escrow)?;
                let (name, text) = match escrow.rule(key, now, &seen.confirmed)? {
                    Ruling::Summon(party) => {
                        ("summon", format!("the {party} is summoned; send it the transcript now"))
                    }
                    Ruling::Wait(party) => ("wait", format!("the {party} still has time")),
                    Ruling::Grant(reason) => ("grant", format!("the provider gets the secret: {reason}")),
                    Ruling::Deny(reason) => {
                        ("deny", format!("the provider does not get the secret: {reason}"))
                    }
                };
                console.fields(json!({ "ruling": name, "reason": text }));
                console.line(format!("{:10} {}", "ruling", surety_wire::text::printable(text.as_bytes())))?;
            }
            Self::Refund(spend) => return spend::show(&escrow.refund(&spend.read().await?)?, console),
            Self::Fuse(spend) => return spend::show(&escrow.fuse(now, &spend.read().await?)?, console),
            Self::Finalize { psbt, .. } => {
                let transaction = escrow.finalize(key, now, spend::read_psbt(psbt).await?)?;
                desk.save(&escrow, &path)?;
                return spend::show_transaction(&transaction, console);
            }
        }
        desk.save(&escrow, &path)?;
        super::status::show(&escrow, now, false, console)
    }
}
