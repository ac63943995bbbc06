//! The commands that go on with a transcript.

use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::Receipt;
use surety_escrow::{Confirmed, Escrow, RECEIPTS_MAX, Ruling, Txid};

use super::desk::vault_in;
use super::spend::{self, Spend, read_transaction};
use super::status::{self, Detail};
use super::{Context, OnNetwork, read_card};
use crate::admin::KeyFlag;
use crate::console::{tell, time};
use crate::failure::{Exit, Failure, Outcome};

/// The median of the last 11 blocks' times is hardly ever further behind the clock.
const MEDIAN_TIME_LAG_SECONDS: u64 = 3 * 3600;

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
        #[arg(required = true, num_args = 1..=RECEIPTS_MAX, value_name = "RECEIPT")]
        receipts: Vec<PathBuf>,
    },
    /// Tenant: demand a proof in the transcript, because the cluster gives no receipt. It names the blocks
    /// that this home's audits have found lost
    Demand {
        transcript: PathBuf,
        /// Your newest receipt: the answer must be for its head, or a later one
        #[arg(long, value_name = "FILE")]
        receipt: Option<PathBuf>,
    },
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
    Fuse {
        #[command(flatten)]
        spend: Spend,
        /// The chain's time, which decides: `mediantime` from `bitcoin-cli getblockchaininfo`
        #[arg(long, value_name = "SECONDS")]
        median_time: Option<u64>,
    },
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
    admin: KeyFlag,
}

#[derive(clap::Args)]
pub struct Seen {
    transcript: PathBuf,
    /// A payment that you have seen confirm on the chain by its deadline; give each one
    #[arg(long, value_name = "TXID", value_delimiter = ',')]
    confirmed: Vec<Txid>,
    /// A transaction that took the place of a payment, as for a higher fee; name it in --confirmed too
    #[arg(long, value_name = "FILE")]
    replacement: Vec<PathBuf>,
}

impl Seen {
    async fn read(self) -> Outcome<Confirmed> {
        let mut replacements = Vec::new();
        for path in self.replacement {
            replacements.push(read_transaction(path).await?);
        }
        Ok(Confirmed { payments: self.confirmed, replacements })
    }
}

impl Command {
    pub(super) fn transcript(&self) -> &Path {
        match self {
            Self::Accept { transcript, .. }
            | Self::Attest { transcript }
            | Self::Claim { transcript, .. }
            | Self::Demand { transcript, .. }
            | Self::Appeal { transcript }
            | Self::Finalize { transcript, .. }
            | Self::Deposit(Payment { transcript, .. })
            | Self::Pay(Payment { transcript, .. })
            | Self::Answer(FromCluster { transcript, .. })
            | Self::Contest(FromCluster { transcript, .. })
            | Self::Release { seen: Seen { transcript, .. }, .. }
            | Self::Rule(Seen { transcript, .. })
            | Self::Refund(Spend { transcript, .. })
            | Self::Fuse { spend: Spend { transcript, .. }, .. } => transcript,
        }
    }

    pub(super) async fn run(self, mut escrow: Escrow, mut context: Context<'_>) -> Outcome {
        let Context { common, desk, now, .. } = context;
        let key = &desk.key;
        let path = self.transcript().to_owned();
        match self {
            Self::Accept { arbiter, wallet_key, address, network, .. } => {
                let vault = common.open_vault(&crate::tenant::options(common)).await?;
                escrow.check_offer(network.network, &read_card(&arbiter).await?)?;
                escrow.check_vault(vault.fingerprint().await?)?;
                if let Some(signing_key) = escrow.terms().signing_key {
                    vault.prepare_for_signer(signing_key.0).await?;
                }
                crate::tenant::report_traffic(vault.traffic(), context.console);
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
            Self::Demand { receipt, .. } => {
                let receipt = crate::blocking(move || Ok(receipt.map(Receipt::read).transpose()?)).await?;
                let lost =
                    match vault_in(&crate::tenant::home(common)?, &crate::tenant::options(common)).await? {
                        Some(vault) => vault.known_losses().await?,
                        None => Default::default(),
                    };
                escrow.demand_blocks(key, now, &lost, receipt.as_ref())?
            }
            Self::Answer(from) => escrow.answer(key, now, &context.answer(from.admin, &escrow).await?)?,
            Self::Contest(from) => {
                escrow.contest(key, now, &context.originals(from.admin, &escrow).await?)?
            }
            Self::Pay(payment) => escrow.pay(key, now, &read_transaction(payment.transaction).await?)?,
            Self::Release { early: false, .. } if escrow.is_mid_term(now) => {
                let cause = "the term is not over, and nothing can be claimed once the secret is out; add --early to end it";
                return Err(Failure::new(Exit::Failed, cause));
            }
            Self::Release { seen, .. } => escrow.release(key, now, &seen.read().await?)?,
            Self::Appeal { .. } => escrow.appeal(key, now)?,
            Self::Rule(seen) => {
                // Even if there is no ruling yet, nobody may take back what the arbiter has seen of an appeal.
                // Without one, the copy may be a fork that would shut the provider's appeal out.
                escrow.require_appeal()?;
                desk.keep(&escrow)?;
                let (name, text) = match escrow.rule(key, now, &seen.read().await?)? {
                    Ruling::Summon(party) => {
                        ("summon", format!("the {party} is summoned; send it the transcript now"))
                    }
                    Ruling::Wait(party) => ("wait", format!("the {party} still has time")),
                    Ruling::Grant(reason) => ("grant", format!("the provider gets the secret: {reason}")),
                    Ruling::Deny(reason) => {
                        ("deny", format!("the provider does not get the secret: {reason}"))
                    }
                };
                context.console.fields(json!({ "ruling": name, "reason": text }));
                context.console.line(format!(
                    "{:10} {}",
                    "ruling",
                    surety_text::printable(text.as_bytes())
                ))?;
            }
            Self::Refund(spend) => {
                return spend::show(&escrow.refund(&spend.read().await?)?, context.console);
            }
            Self::Fuse { spend, median_time: Some(time) } => {
                return spend::show(
                    &escrow.fuse_at_median_time(time, &spend.read().await?)?,
                    context.console,
                );
            }
            Self::Fuse { spend, median_time: None } => {
                let psbt = escrow.fuse(now, &spend.read().await?)?;
                let timelock = escrow.terms().deadlines.timelock;
                if now < timelock + MEDIAN_TIME_LAG_SECONDS {
                    tell(format!(
                        "warning: nodes refuse this as non-final until the chain's median time is past {}. \
                         That lags the clock by about an hour; check it with --median-time.",
                        time(timelock)
                    ));
                }
                return spend::show(&psbt, context.console);
            }
            Self::Finalize { psbt, .. } => {
                let transaction = escrow.finalize(key, now, spend::read_psbt(psbt).await?)?;
                desk.save(&escrow, &path)?;
                return spend::show_transaction(&transaction, context.console);
            }
        }
        desk.save(&escrow, &path)?;
        status::show(&escrow, now, Detail::Brief, context.console)
    }
}
