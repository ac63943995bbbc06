//! Gathering a receipt: what the cluster holds before it mends, and the originals after.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_bytes::ByteBuf;
use surety_proof::PublicKey;
use surety_proof::public::{CHALLENGE_BLOCKS_MAX, PublicProof};
use surety_proof::{Digest, Seed};
use surety_protocol::statement::{EXHIBIT_BYTES_MAX, Exhibit, Signed};
use surety_protocol::{Reply, Request, Tip, encode};
use surety_sketch::{BlockId, RangeTree, Record};

use crate::blocks::challenger::Question;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::chain::stored_head;
use crate::receipt::{Claim, Damage, PUBLIC_BLOCKS_MAX, Receipt, distance, exhibit_seed, labelled_seed};
use crate::repair::challenge::Findings;
use crate::session::Session;

/// The damaged blocks that a receipt shows: 512 MiB of the usual size. One public proof covers them.
const SHOWN_BLOCKS_MAX: u64 = CHALLENGE_BLOCKS_MAX as u64;
/// The bytes that it shows of what was held, and as many of originals: 384 blocks of the usual size.
const SHOWN_BYTES_MAX: u64 = 24 << 20;

type Records = BTreeMap<BlockId, ByteBuf>;

/// A claim that still lacks its originals.
pub(crate) struct ReceiptDraft {
    claim: Claim,
    lost: RangeTree,
    held: Records,
}

/// Has the cluster sign its answer to a challenge, and show its damaged blocks. Nothing is mended.
pub(crate) fn begin_receipt(
    session: &Session,
    tip: Tip,
    ids: &RangeTree,
    label: Option<[u8; 32]>,
) -> Result<(Findings, ReceiptDraft)> {
    if session.keyring.public_checker().is_some() && ids.len() > PUBLIC_BLOCKS_MAX {
        return ErrorKind::Failed.fail(format!(
            "a public receipt holds the tags of at most {PUBLIC_BLOCKS_MAX} blocks, and the vault has {}; add --quick",
            ids.len()
        ));
    }
    let head = session.heads.read_heads(|_, rows| stored_head(rows, tip.number))?.map(|stored| stored.signed);
    let seed = label
        .map_or(Seed(surety_env::fresh_bytes()), |label| labelled_seed(&label, surety_env::fresh_bytes()));
    let question = Question { seed, under: Some(tip), ..Question::new() };
    let (mut findings, testimonies) = session.repairer.challenge_with(ids, question)?;
    let lost = findings.lost.clone();
    let mut deeds = Vec::new();
    let mut damage = Vec::new();
    let shown = lost.slice(0..SHOWN_BLOCKS_MAX);
    for batch in shown.batches() {
        let (deed, manifest) = session.deeds.deed(batch, &shown)?;
        let tree = manifest.tree();
        let listed = |id: BlockId| {
            Some(Damage { id, hash: manifest.hash(id.index)?, path: tree.path(id.index), original: None })
        };
        damage.extend(shown.within(batch.whole()).flat_map(|range| range.ids()).filter_map(listed));
        deeds.push(deed);
    }
    let (exhibits, held) = exhibits(session, tip, exhibit_seed(question.seed, &deeds), &shown)?;
    damage.retain(|damage| held.contains_key(&damage.id));

    // A scrub may have mended a block just now. Otherwise an intact exhibit understates the damage.
    let is_intact = |damage: &&Damage| Digest::of_record(&held[&damage.id]) == damage.hash;
    let intact = genuine(session, held.clone())
        .into_keys()
        .chain(damage.iter().filter(is_intact).map(|damage| damage.id));
    let unproved = session.challenger.unproved(&intact.collect())?;
    findings.rejected |= !unproved.is_empty() && unproved.intersects(&session.heads.sync_heads()?.live);
    damage.retain(|damage| !is_intact(&damage));

    let damage_bits = damage.len() as u64 * block_bits(session);
    let cluster = session.keyring.cluster_key;
    let rejected = findings.rejected;
    let claim = Claim { cluster, head, testimonies, rejected, deeds, exhibits, damage, damage_bits };
    Ok((findings, ReceiptDraft { claim, lost, held }))
}

/// Mends what a receipt's audit found. Damage that is mended cannot be shown again, so the home first
/// gets a receipt without originals, which stays if the audit does not end.
pub(crate) fn mend_for_receipt(
    session: &Session,
    draft: &ReceiptDraft,
    findings: &mut Findings,
) -> Result<()> {
    let ReceiptDraft { claim, lost, .. } = draft;
    if lost.is_empty() {
        return Ok(());
    }
    if let Err(error) =
        session.home.disk.save(&unfinished_receipt(session, draft), sign(session, claim).to_text().as_bytes())
    {
        tracing::warn!("{error}; if this audit is cut off, it leaves no receipt");
    }
    let after = session.repairer.challenge_and_mend(lost)?;
    findings.mended_by_server.add(&lost.difference(&after.lost).difference(&after.mended_by_client));
    findings.lost = after.lost;
    findings.mended_by_client = after.mended_by_client;
    findings.bytes_checked += after.bytes_checked;
    findings.rejected |= after.rejected;
    Ok(())
}

pub(crate) fn unfinished_receipt(session: &Session, draft: &ReceiptDraft) -> PathBuf {
    let name = blake3::hash(&encode(&draft.claim.testimonies)).to_hex();
    session.home.dir.join(format!("unfinished-{}.receipt", &name[..12]))
}

/// After the mending: the damage in bits, and the receipt. That leaves out blocks without a deed.
pub(crate) fn finish_receipt(
    session: &Session,
    draft: ReceiptDraft,
    findings: &mut Findings,
) -> Result<(u64, Receipt)> {
    let ReceiptDraft { mut claim, lost, held } = draft;
    let mut originals = genuine(session, held.clone());
    originals.extend(fetch_originals(session, &held.keys().copied().collect(), &findings.lost)?);
    let bits = |id: &BlockId, original: Option<&ByteBuf>| {
        original.map_or(block_bits(session), |original| distance(original, &held[id]))
    };
    let damage_bits = held.keys().map(|id| bits(id, originals.get(id))).sum::<u64>()
        + (lost.len() - held.len() as u64) * block_bits(session);

    for damage in &mut claim.damage {
        // A cluster that signed for other bytes than the true ones has lost what it signed for.
        damage.original = originals.get(&damage.id).cloned();
        findings.rejected |=
            damage.original.take_if(|original| Digest::of_record(original) != damage.hash).is_some();
    }
    claim.damage_bits = claim.damage.iter().map(|damage| bits(&damage.id, damage.original.as_ref())).sum();
    claim.rejected = findings.rejected;
    if claim.damage_bits < damage_bits {
        tracing::warn!(
            "the receipt shows only {} of the {damage_bits} damaged bits: it has no room for the rest, or the cluster signed no deed for them",
            claim.damage_bits
        );
    }
    Ok((damage_bits, sign(session, &claim)))
}

/// Makes sure that `key` is the cluster's, and that this home's receipts will be signed by it all through.
pub(crate) fn prepare_for_signer(session: &Session, key: &PublicKey) -> Result<()> {
    let live = session.heads.sync_heads()?.reachable(&session.keyring);
    if !session.heads.cluster_keys()?.contains(key) {
        return ErrorKind::Rejected.fail(
            "the contract names a key that the cluster does not have; ask the provider for a new offer",
        );
    }
    session.deeds.refresh_deeds(&live, &RangeTree::new())?;
    if !session.deeds.are_signed_by(&live, key)? {
        return ErrorKind::Rejected.fail(format!(
            "the cluster has not signed for all blocks with the contract's key; run {}, and try again",
            surety_text::NextStep::Audit
        ));
    }
    Ok(())
}

fn block_bits(session: &Session) -> u64 {
    8 * session.keyring.params.block_bytes() as u64
}

fn sign(session: &Session, claim: &Claim) -> Receipt {
    Receipt {
        auditor: session.keyring.keys.device.clone(),
        claim: Signed::new(claim, &session.keyring.keys.credentials.key),
    }
}

/// What the cluster holds of `ids`, as far as a receipt has room.
fn exhibits(
    session: &Session,
    tip: Tip,
    seed: Seed,
    ids: &RangeTree,
) -> Result<(Vec<Signed<Exhibit>>, Records)> {
    let mut exhibits = Vec::new();
    let mut held = Records::new();
    let mut bytes = 0;
    for piece in ids.pieces(session.keyring.params.blocks_in(EXHIBIT_BYTES_MAX)) {
        let Reply::Exhibit(signed) =
            session.remote.call(&Request::Exhibit { tip, seed, ids: piece.clone() })?
        else {
            return unexpected();
        };
        let fits = |exhibit: &Exhibit| {
            (&exhibit.subject, exhibit.seed) == (&session.keyring.subject(tip), seed)
                && exhibit.held.iter().map(|(id, _)| *id).eq(piece.ids())
                && exhibit.held.iter().all(|(_, bytes)| bytes.len() <= session.keyring.params.block_bytes())
        };
        let exhibit = session.keyring.attested(&signed, fits)?;
        bytes += exhibit.held.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        if bytes > SHOWN_BYTES_MAX {
            break;
        }
        held.extend(exhibit.held);
        exhibits.push(signed);
    }
    Ok((exhibits, held))
}

/// The true records of `ids`: from the cluster if they were mended, or else from the sketch.
fn fetch_originals(session: &Session, ids: &RangeTree, lost: &RangeTree) -> Result<Records> {
    if ids.is_empty() {
        return Ok(Records::new());
    }
    let chain = session.heads.sync_heads()?;
    let room = session.keyring.params.blocks_in(SHOWN_BYTES_MAX) as usize;
    let mended = ids.difference(lost).intersection(&chain.live).slice(0..room as u64);
    let mut originals = match exhibits(session, chain.tip, Seed(surety_env::fresh_bytes()), &mended) {
        // A prune has dropped some of them just now.
        Err(error) if error.kind() == ErrorKind::Conflict => Records::new(),
        shown => genuine(session, shown?.1),
    };
    if session.keyring.audit_key().is_ok() && ids.intersects(lost) {
        let rebuilt = session
            .sketches
            .rebuild(lost, &mut RangeTree::new())?
            .into_iter()
            .filter(|(id, _)| ids.contains(*id));
        originals.extend(rebuilt.map(|(id, record)| (id, record.into())).take(room - originals.len()));
    }
    Ok(originals)
}

/// Those of `records` that pass their tags. Public tags are checked together, so all pass or none.
fn genuine(session: &Session, mut records: Records) -> Records {
    let seed = Seed(surety_env::fresh_bytes());
    let mut proof = PublicProof::default();
    records.retain(|id, bytes| {
        let record = Record::parse(&session.keyring.params, bytes).ok();
        record.filter(|record| (record.id(), record.bytes().len()) == (*id, bytes.len())).is_some_and(
            |record| {
                let Some(checker) = session.keyring.public_checker() else {
                    return session
                        .keyring
                        .audit_key()
                        .is_ok_and(|key| key.verify(*id, record.payload(), record.tag()));
                };
                proof.add(&seed, record, checker.tag_bytes());
                true
            },
        )
    });
    let ids = records.keys().copied().collect();
    if session.keyring.public_checker().is_some_and(|checker| checker.check(&seed, &ids, &proof).is_err()) {
        records.clear();
    }
    records
}
