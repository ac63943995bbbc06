//! `surety receipt`, and the file that `surety audit --receipt` writes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use serde_json::json;
use surety_client::{ProofVerdict, Receipt, Shown};
use surety_wire::text::printable;
use tempfile::NamedTempFile;

use crate::console::{Console, count, tell, time};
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
        let shown = crate::blocking(move || Ok(Receipt::read(file)?.verify()?)).await?;
        if cluster.as_ref().is_some_and(|key| *key != shown.cluster_key) {
            let key = &shown.cluster_key;
            return Err(Failure::new(
                Exit::Damaged,
                format!(
                    "the receipt is from another cluster, with the key {key}; check the file and --cluster"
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
            "valid": true, "cluster_key": shown.cluster_key, "tenant": shown.tenant, "owner_key": shown.owner_key,
            "auditor_key": shown.auditor_key, "auditor_role": shown.auditor_role.to_string(),
            "commit": shown.commit, "time": time(shown.time), "seed": HEXLOWER.encode(&shown.seed),
            "blocks_checked": shown.checked.len(), "full": shown.is_full, "lost_blocks": shown.lost.len(),
            "proof": proof, "auditor_rejected": shown.auditor_rejected, "damaged_blocks": shown.damaged.len(),
            "unrecovered_blocks": shown.unrecovered.len(), "damage_bits": shown.damage_bits,
        }));
        explain(&shown, proved, cluster.is_some()).iter().try_for_each(|line| console.line(line))?;
        Ok(Exit::Done)
    }
}

fn explain(shown: &Shown, proved: &str, is_pinned: bool) -> Vec<String> {
    let Shown { cluster_key, owner_key, auditor_key, auditor_role, commit, damage_bits, .. } = shown;
    let (tenant, checked) = (printable(shown.tenant.as_bytes()), count(shown.checked.len(), "block"));
    let (extent, unshown) =
        (if shown.is_full { "all" } else { "not all" }, shown.lost.difference(&shown.damaged).len());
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
        (!is_pinned).then(|| {
            "Anyone can make a cluster: get the operator's key elsewhere, and pass it with --cluster."
                .to_owned()
        }),
    ];
    lines.into_iter().flatten().collect()
}

/// A receipt's file. It is begun before the audit, because damage that is mended cannot be shown again.
pub struct Draft(NamedTempFile, PathBuf);

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::new(
        Exit::Failed,
        format!("cannot write the receipt to {}: {cause}; name another file", path.display()),
    )
}

impl Draft {
    pub fn begin(path: PathBuf) -> Outcome<Self> {
        let is_file_name = path != Path::new("-")
            && path.file_name().is_some()
            && !path.as_os_str().as_encoded_bytes().ends_with(b"/");
        match path.symlink_metadata() {
            Ok(old) if !old.is_file() => return Err(unwritable(&path, "it is not a plain file")),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(unwritable(&path, error)),
            _ if !is_file_name => return Err(unwritable(&path, "it is not a plain file")),
            _ => {}
        }
        let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::Builder::new().prefix(".surety-").suffix(".part").tempfile_in(dir);
        Ok(Self(file.map_err(|error| unwritable(&path, error.kind()))?, path))
    }

    /// An earlier file of that name may be evidence too, so it is moved aside.
    pub fn finish(self, receipt: &Receipt) -> Outcome<()> {
        let Self(mut file, path) = self;
        let write = || {
            file.write_all(receipt.to_text().as_bytes())?;
            file.as_file().sync_all()?;
            let mut names = (1..).map(|number: u64| path.with_added_extension(number.to_string()));
            if path.metadata().is_ok_and(|old| old.len() > 0)
                && let Some(aside) = names.find(|name| name.symlink_metadata().is_err())
            {
                std::fs::rename(&path, &aside)?;
                tell(format!("The earlier {} is now {}.", path.display(), aside.display()));
            }
            let dir = std::fs::File::open(file.path().parent().unwrap_or(Path::new(".")));
            file.persist(&path)?;
            dir?.sync_all()
        };
        write().map_err(|error: io::Error| unwritable(&path, error))
    }
}
