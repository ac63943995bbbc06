//! An audit: what is challenged, what is mended, and the verdict.

use std::sync::Arc;

use surety_proof::Seed;
use surety_protocol::Role;
use surety_sketch::RangeTree;

use super::affected::{blocks_of, commit_addresses};
use super::resolve;
use crate::Receipt;
use crate::error::{ErrorKind, Result};
use crate::files::affected::{AffectedFile, affected};
use crate::heads::chain::Chain;
use crate::receipt::draft::{
    ReceiptDraft, begin_receipt, finish_receipt, mend_for_receipt, unfinished_receipt,
};
use crate::repair::challenge::Findings;
use crate::repair::compare::Comparison;
use crate::repair::copies::CopyReport;
use crate::repair::sample::{Retrievability, runs, sample};
use crate::session::Session;

/// A loss of 1% escapes this many samples with a chance of 0.99^460 = 1%.
const QUICK_BLOCKS: u64 = 460;
/// How many samples a quick audit takes if merges keep overtaking it.
const SAMPLES_MAX: usize = 8;
/// How often an audit starts, those samples included.
const TRIES_MAX: usize = 64;

/// What to audit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AuditOptions {
    /// Only the versions of this name, and of all under it. Empty for the whole vault.
    pub name: Vec<u8>,
    /// Only blocks picked at random: 460, or with parity enough of each level to show that all can be retrieved.
    pub quick: bool,
    /// Only compares the cluster's sketches with this device's, which takes milliseconds and reads no block. It
    /// finds what the cluster knows to be missing, but not rot that nobody has read. It is for the whole vault,
    /// and goes with no other option but `repair`.
    pub sketch: bool,
    /// Checks every block also where the node keeps them in a bucket. Reading costs money there, so an audit
    /// otherwise takes a sample within the node's budget.
    pub full: bool,
    /// Checks a sample of at most this size, wherever the blocks are. Damage in it makes the audit read more.
    pub budget_bytes: Option<u64>,
    /// Fixes which blocks `quick` picks. A cluster that learns it beforehand need keep only those.
    pub sample_seed: Option<u64>,
    /// Whether to mend what is damaged.
    pub repair: bool,
    /// Whether each replica must also prove its own copy. That checks an honest cluster only.
    pub all_copies: bool,
    /// Whether to have the cluster sign its answer, and to count the damage in bits.
    pub receipt: bool,
    /// Ties the receipt to something, such as a contract. See [`crate::Shown::is_for`].
    pub receipt_label: Option<[u8; 32]>,
}

impl Default for AuditOptions {
    fn default() -> Self {
        Self {
            name: Vec::new(),
            quick: false,
            sketch: false,
            full: false,
            budget_bytes: None,
            sample_seed: None,
            repair: true,
            all_copies: false,
            receipt: false,
            receipt_label: None,
        }
    }
}

/// The verdict of an audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AuditStatus {
    /// The node proved all that was checked.
    Intact,
    /// The cluster's sketches agree with this device's. That is no proof that its disks have the blocks.
    Agrees,
    /// Some of it was damaged, and is now mended and proved.
    Repaired,
    /// Some of it is lost, or with `all_copies` is missing from one.
    Damaged,
    /// The node claimed to hold what it could not prove.
    Rejected,
}

/// What an audit found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AuditReport {
    /// The verdict.
    pub status: AuditStatus,
    /// The commit that was audited.
    pub commit: u64,
    /// The blocks. Lost ones that nothing needs any more are left out.
    pub findings: Findings,
    /// The files. The roles `audit` and `public` cannot name them.
    pub files: Vec<AffectedFile>,
    /// With `all_copies`: what each node has proved.
    pub copies: Vec<CopyReport>,
    /// Commits that cannot be read, so that the files in them cannot be named.
    pub unreadable_commits: Vec<u64>,
    /// With a receipt: the bits by which the cluster's blocks differed from the originals, before
    /// they were mended. What was missing counts in full, and so does a block that was not recovered
    /// or that the receipt has no room for.
    pub damage_bits: Option<u64>,
    /// The receipt, if one was asked for.
    pub receipt: Option<Receipt>,
    /// What a quick audit of a vault with parity has shown, unless it is damaged or rejected.
    pub retrievability: Option<Retrievability>,
    /// The blocks that were left out to stay within a budget.
    pub blocks_skipped: u64,
}

/// What an audit asks about.
struct Challenged {
    chain: Arc<Chain>,
    ids: RangeTree,
    /// What a sample of the levels shows, if it is proved.
    retrievability: Option<Retrievability>,
    /// What a budget has left out.
    skipped: RangeTree,
}

impl std::fmt::Display for AuditStatus {
    /// One word, as the command line gives it.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Intact => "intact",
            Self::Agrees => "agrees",
            Self::Repaired => "repaired",
            Self::Damaged => "damaged",
            Self::Rejected => "rejected",
        })
    }
}

pub(crate) fn audit(session: &Session, options: &AuditOptions) -> Result<AuditReport> {
    if options.sketch {
        return audit_sketches(session, options, 0);
    }
    session.keyring.require(&[Role::Append, Role::Audit, Role::Public], "audit")?;
    let scope = resolve(session, &options.name, super::scope)?;
    session.home.change_seen(|seen| seen.audits = seen.audits.wrapping_add(1))?;
    let mut samples = 1..SAMPLES_MAX;
    for _ in 0..TRIES_MAX {
        let challenged = challenged(session, &scope, options)?;
        let tip = challenged.chain.tip;
        let ids = &challenged.ids;
        let pruned_since = |chain: &Chain| chain.checkpoint > tip.number;
        let is_overtaken = |chain: Chain| pruned_since(&chain) || !ids.is_subset(&chain.live);
        let (findings, draft) =
            match options.receipt.then(|| begin_receipt(session, tip, ids, options.receipt_label)) {
                None => (session.repairer.challenge(ids, options.repair)?, None),
                // The cluster signs no answer that a prune or a merge has overtaken. Only the owner's head shows that
                // one has: otherwise the cluster could refuse until it liked the sample.
                Some(Err(error))
                    if error.kind() == ErrorKind::Conflict && is_overtaken(session.heads.sync_heads()?) =>
                {
                    continue;
                }
                Some(answer) => answer.map(|(findings, draft)| (findings, Some(draft)))?,
            };
        let unfinished = draft.as_ref().map(|draft| unfinished_receipt(session, draft));
        let report = report(session, &scope, options, &challenged, findings, draft);
        match (&report, unfinished.filter(|path| path.exists())) {
            (Ok(_), Some(path)) => session.home.disk.discard(&path)?,
            (Err(_), Some(path)) => {
                tracing::warn!("a receipt without the originals is in {}", path.display())
            }
            (_, None) => {}
        }
        // A prune may have moved the name's chunks, and then the audit has passed over them.
        let mut report = report?;
        let chain = session.heads.cached_chain();
        // Blocks that a merge has replaced are excused, so the sample says nothing of their levels.
        if !ids.is_subset(&chain.live) && report.retrievability.take().is_some() {
            if report.status == AuditStatus::Intact && samples.next().is_some() {
                continue;
            }
            tracing::warn!("levels were merged during the audit, so it shows no bound; run it again");
        }
        if scope.is_empty() || !pruned_since(&chain) || report.status != AuditStatus::Intact {
            return Ok(report);
        }
    }
    ErrorKind::Conflict.fail("prunes keep overtaking the audit; try again at a quieter time")
}

/// The sketch challenge. The blocks that it casts doubt on are then challenged and mended as in any audit, and so
/// are `sampled_blocks` others.
pub(crate) fn audit_sketches(
    session: &Session,
    options: &AuditOptions,
    sampled_blocks: u64,
) -> Result<AuditReport> {
    session.keyring.require(&[Role::Append, Role::Audit], "compare sketches")?;
    if !super::scope(&options.name)?.is_empty() || options.quick || options.all_copies || options.receipt {
        return ErrorKind::Invalid.fail(
            "sketches are compared for the whole vault, and prove nothing; audit a name, a sample, \
                   all copies or for a receipt in another run",
        );
    }
    session.home.change_seen(|seen| seen.audits = seen.audits.wrapping_add(1))?;
    let chain = Arc::new(session.heads.sync_heads()?);
    let live = chain.reachable(&session.keyring);
    let Comparison { admitted, peeled, is_unexplained } = session.repairer.compare_sketches(&live)?;
    let mut ids = Seed(surety_env::fresh_bytes()).sample(&live, sampled_blocks);
    [&admitted, &peeled, &session.home.seen()?.lost.intersection(&live)]
        .into_iter()
        .for_each(|more| ids.add(more));
    let mut findings = if ids.is_empty() {
        Findings::default()
    } else {
        session.repairer.challenge(&ids, options.repair)?
    };
    findings.rejected |= is_unexplained || !peeled.is_subset(&findings.damaged());
    findings.blocks_checked = live.len();
    let report = report(
        session,
        b"",
        options,
        &Challenged { chain, ids, retrievability: None, skipped: RangeTree::new() },
        findings,
        None,
    )?;
    let status = if report.status == AuditStatus::Intact { AuditStatus::Agrees } else { report.status };
    Ok(AuditReport { status, ..report })
}

fn challenged(session: &Session, scope: &[u8], options: &AuditOptions) -> Result<Challenged> {
    // For the whole vault, the index is read only after the challenge. Reading it makes the node mend damaged
    // commits, and the audit would then not report that damage.
    let (all, chain) = match scope.is_empty() {
        true => {
            session.heads.sync_heads().map(|chain| (chain.reachable(&session.keyring), Arc::new(chain)))?
        }
        false => session
            .indexer
            .catch_up_for(scope)
            .and_then(|index| Ok((blocks_of(session, &index, scope)?, index.chain)))?,
    };
    let fixed = options.sample_seed.map(|seed| blake3::derive_key("surety 1 sample", &seed.to_le_bytes()));
    let seed = Seed(fixed.unwrap_or_else(surety_env::fresh_bytes));
    let mut skipped = RangeTree::new();
    // The bound needs a sample of whole levels, which reach past a scope.
    let has_bound = chain.levels.percent > 0 && session.keyring.scope().is_none();
    let (ids, retrievability) = match (options.quick, has_bound) {
        (false, _) => {
            skipped = over_budget(session, options, &all, &seed)?;
            (all.difference(&skipped), None)
        }
        (true, false) => (seed.sample(&all, QUICK_BLOCKS), None),
        (true, true) => {
            let (ids, retrievability) = sample(&chain.levels, &all, &seed);
            (ids, Some(retrievability))
        }
    };
    Ok(Challenged { chain, ids, retrievability, skipped })
}

/// The blocks of `all` that the audit leaves out. Those that are known to be lost never are.
fn over_budget(session: &Session, options: &AuditOptions, all: &RangeTree, seed: &Seed) -> Result<RangeTree> {
    // A receipt is evidence of all the damage.
    if options.budget_bytes.is_none() && (options.full || options.receipt) {
        return Ok(RangeTree::new());
    }
    let welcome = session.remote.welcome()?;
    let Some(budget_bytes) = options.budget_bytes.or(welcome.read_budget_bytes) else {
        return Ok(RangeTree::new());
    };
    let picked = runs(all, budget_bytes / session.keyring.params.block_bytes() as u64, seed);
    Ok(all.difference(&picked.union(&welcome.lost)))
}

/// A sample that has met damage says nothing of the rest of that level or batch, so that is challenged too.
/// Returns all the blocks that have been challenged.
fn widen(
    session: &Session,
    challenged: &Challenged,
    repair: bool,
    findings: &mut Findings,
) -> Result<RangeTree> {
    let damaged = findings.damaged();
    let mut rest = RangeTree::new();
    if challenged.retrievability.is_some() {
        challenged.chain.levels.holding(&damaged).for_each(|level| rest.add(&level.blocks()));
        rest.subtract(&challenged.ids);
    }
    damaged.batches().for_each(|batch| rest.extend(challenged.skipped.within(batch.whole())));
    if !rest.is_empty() {
        findings.include(session.repairer.challenge(&rest, repair)?);
    }
    Ok(rest.union(&challenged.ids))
}

/// Finishes the mending that the challenge has begun, and says what it all means.
fn report(
    session: &Session,
    scope: &[u8],
    options: &AuditOptions,
    challenged: &Challenged,
    mut findings: Findings,
    draft: Option<ReceiptDraft>,
) -> Result<AuditReport> {
    if let Some(draft) = draft.as_ref().filter(|_| options.repair) {
        mend_for_receipt(session, draft, &mut findings)?;
    }
    let ids = widen(session, challenged, options.repair, &mut findings)?;
    let blocks_skipped = challenged.skipped.difference(&ids).len();
    let is_partial = options.quick || options.sketch || blocks_skipped > 0;
    let has_met_damage = !findings.damaged().is_empty();
    let index = ((has_met_damage || !is_partial) && session.keyring.cipher().is_ok())
        .then(|| {
            if scope.is_empty() {
                session.indexer.catch_up_whole()
            } else {
                session.indexer.catch_up_for(scope)
            }
        })
        .transpose()?;
    let addresses =
        index.as_ref().map(|index| commit_addresses(session, index)).transpose()?.unwrap_or_default();
    for address in addresses.iter().filter(|_| options.repair) {
        let lost = address.blocks().intersection(&findings.lost);
        if !lost.is_empty() {
            session.indexer.rebuild_from_twins(address, &lost, |rebuilt| {
                session.repairer.write_back(rebuilt, &mut findings)
            })?;
        }
    }
    let page_tree = index.as_ref().and_then(|index| index.page_tree());
    if let Some(tree) = page_tree.filter(|_| options.repair) {
        let lost = findings.lost.clone();
        session
            .indexer
            .rebuild_pages(tree, &lost, |rebuilt| session.repairer.write_back(rebuilt, &mut findings))?;
    }
    let page_blocks = page_tree.map(|tree| tree.address().blocks()).unwrap_or_default();
    if options.repair {
        session.repairer.mend_from_parity(&mut findings)?;
    }
    let (damage_bits, receipt) =
        draft.map(|draft| finish_receipt(session, draft, &mut findings)).transpose()?.unzip();
    if scope.is_empty() && !is_partial {
        session.repairer.conclude_full_audit(&mut findings)?;
    } else {
        session.repairer.remember_losses(&ids, &findings)?;
    }
    let copies = match options.all_copies {
        true => session.repairer.challenge_copies(
            &ids.difference(&findings.lost),
            options.repair,
            &mut findings,
        )?,
        false => Vec::new(),
    };

    let mut files = Vec::new();
    let mut unreadable_commits = Vec::new();
    if let Some(index) = index {
        let mut needed = index.loose_blocks()?.union(&index.chain.levels.overhead()).union(&page_blocks);
        addresses.iter().for_each(|address| needed.add(&address.blocks()));
        files = affected(session, &index, scope, &findings, &mut needed)?;
        unreadable_commits = index.unreadable.to_vec();
        if unreadable_commits.is_empty() {
            findings.lost = findings.lost.intersection(&needed);
        }
    }
    let is_damaged = !findings.lost.is_empty()
        || !unreadable_commits.is_empty()
        || copies.iter().any(|copy| copy.missing_blocks > 0)
        || files.iter().any(|file| !file.repaired);
    let status = if findings.rejected {
        AuditStatus::Rejected
    } else if is_damaged {
        AuditStatus::Damaged
    } else if findings.mended_by_server.is_empty() && findings.mended_by_client.is_empty() {
        AuditStatus::Intact
    } else {
        AuditStatus::Repaired
    };
    Ok(AuditReport {
        status,
        commit: challenged.chain.tip.number,
        findings,
        files,
        copies,
        unreadable_commits,
        damage_bits,
        receipt,
        blocks_skipped,
        retrievability: challenged
            .retrievability
            .filter(|_| matches!(status, AuditStatus::Intact | AuditStatus::Repaired)),
    })
}
