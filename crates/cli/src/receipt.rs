//! `surety receipt`.

use std::path::PathBuf;

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use serde_json::json;
use surety_client::{ProofVerdict, Receipt, Shown};
use surety_text::printable;

use crate::console::{Console, count, time};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a receipt, with no key and no connection, and say what it shows
    Verify {
        /// The file from `surety audit --receipt`, or - for standard input
        file: PathBuf,
        /// Refuse it unless this key signed it: the cluster's, as `surety admin status` shows it
        #[arg(long, value_name = "KEY", value_parser = cluster_key)]
        cluster: Option<String>,
    },
}

fn cluster_key(text: &str) -> Result<String, &'static str> {
    let key = HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes()).ok().filter(|key| key.len() == 32);
    key.map(|key| HEXLOWER.encode(&key))
        .ok_or("give the 64 hexadecimal digits that `surety admin status` shows")
}

impl Command {
    pub async fn run(self, console: &mut Console) -> Outcome {
        let Self::Verify { file, cluster } = self;
        console.fields(json!({ "valid": false, "bytes_sent": 0, "bytes_received": 0 }));
        let pinned = cluster.clone();
        let (shown, is_signed) = crate::blocking(move || {
            let receipt = Receipt::read(file)?;
            Ok((receipt.verify()?, pinned.is_none_or(|key| receipt.is_signed_by(&key))))
        })
        .await?;
        if !is_signed {
            let key = &shown.signing_key;
            return Err(Failure::new(
                Exit::Damaged,
                format!(
                    "the receipt is from another cluster, or from before that key: the newest that signed it is {key}; check the file and --cluster"
                ),
            ));
        }
        let (proof, proved) = match (shown.proof, shown.auditor_rejected) {
            (ProofVerdict::Holds, _) => {
                ("holds", "it proved the others, and that proof holds for the auditor's seed")
            }
            (ProofVerdict::Fails, _) => (
                "fails",
                "its proof of the others is FALSE: it does not hold them, or the tenant stored them with wrong tags",
            ),
            (_, false) => (
                "private",
                "only the vault's audit key can check its proof of the others; the auditor says that it held",
            ),
            (_, true) => (
                "private",
                "only the vault's audit key can check its proof of the others; the auditor says that it caught a lie",
            ),
        };
        console.fields(json!({
            "valid": true, "cluster_key": shown.cluster_key, "signing_key": shown.signing_key, "tenant": shown.tenant, "owner_key": shown.owner_key,
            "auditor_key": shown.auditor_key, "auditor_role": shown.auditor_role.to_string(),
            "commit": shown.commit, "time": time(shown.time), "seed": HEXLOWER.encode(&shown.seed),
            "blocks_checked": shown.checked.len(), "full": shown.is_full, "lost_blocks": shown.lost.len(),
            "proof": proof, "auditor_rejected": shown.auditor_rejected, "damaged_blocks": shown.damaged.len(),
            "unrecovered_blocks": shown.unrecovered.len(), "damage_bits": shown.damage_bits,
        }));
        explain(&shown, proved, cluster.as_ref()).iter().try_for_each(|line| console.line(line))?;
        Ok(Exit::Done)
    }
}

fn explain(shown: &Shown, proved: &str, pinned: Option<&String>) -> Vec<String> {
    let cluster_key = pinned.unwrap_or(&shown.signing_key);
    let Shown { owner_key, auditor_key, auditor_role, commit, damage_bits, .. } = shown;
    let tenant = printable(shown.tenant.as_bytes());
    let checked = count(shown.checked.len(), "block");
    let extent = if shown.is_full { "all" } else { "not all" };
    let unshown = shown.lost.difference(&shown.damaged).len();
    let lines = [
        Some(format!(
            "The receipt verifies. To anyone who knows that the cluster's key is\n  {cluster_key}\nit shows that:"
        )),
        Some(format!(
            "- at {} by its own clock, the cluster answered for tenant {tenant}, whose owner key is\n  {owner_key}",
            time(shown.time)
        )),
        Some(format!(
            "- key {auditor_key}, with the role {auditor_role}, challenged {checked}: {extent} of commit {commit}"
        )),
        Some(format!("- the cluster said that it could not give {} of them", shown.lost.len())),
        Some(format!("- {proved}")),
        Some(format!(
            "- the damage is {}, in {} that the cluster had signed for",
            count(*damage_bits, "bit"),
            count(shown.damaged.len(), "block")
        )),
        (!shown.unrecovered.is_empty()).then(|| {
            format!(
                "- {} of those count in full for want of originals, which the auditor could have withheld",
                shown.unrecovered.len()
            )
        }),
        (unshown > 0).then(|| {
            format!("For {unshown} of the lost blocks it has no deed or exhibit, and they are not counted.")
        }),
        Some("It does not show what the blocks hold, or whether they have been mended since.".to_owned()),
        pinned.is_none().then(|| {
            "Anyone can make a cluster: get the operator's key elsewhere, and pass it with --cluster."
                .to_owned()
        }),
    ];
    lines.into_iter().flatten().collect()
}
