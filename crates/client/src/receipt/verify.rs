//! Checking a receipt, with no key and no connection. Its author is trusted with nothing.

use std::collections::BTreeMap;

use surety_proof::public::{CHALLENGE_BLOCKS_MAX, Checker};
use surety_proof::{Digest, PublicKey, manifest};
use surety_protocol::statement::{Signed, Statement, Testimony};
use surety_protocol::{Role, Tip};
use surety_sketch::{BlockId, RangeTree};

use crate::error::{ErrorKind, Result};
use crate::receipt::{Claim, Damage, PUBLIC_BLOCKS_MAX, Receipt, distance, exhibit_seed, labelled_seed};

/// What a receipt shows of the blocks that the cluster said it had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProofVerdict {
    /// The proof is public, and holds.
    Holds,
    /// The proof is public, and false.
    Fails,
    /// Only a holder of the vault's audit key could check it.
    Private,
}

/// What a receipt shows, to anyone who knows that `cluster_key` is the operator's.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shown {
    /// The cluster's first key, in hexadecimal.
    pub cluster_key: String,
    /// The newest key that has signed all of it too. Only [`Receipt::is_signed_by`] a key that you know says whose that is.
    pub signing_key: String,
    /// The tenant's name.
    pub tenant: String,
    /// The vault's owner key, in hexadecimal.
    pub owner_key: String,
    /// The key that audited, as in a [`crate::KeyInfo`].
    pub auditor_key: String,
    /// That key's role.
    pub auditor_role: Role,
    /// The commit that was audited.
    pub commit: u64,
    /// When, by the cluster's clock, in seconds since 1970.
    pub time: u64,
    /// The seed that the auditor chose.
    pub seed: [u8; 32],
    /// The blocks that were challenged.
    pub checked: RangeTree,
    /// Whether those are all of the commit's.
    pub is_full: bool,
    /// Those that the cluster said it could not give.
    pub lost: RangeTree,
    /// The proof of the others.
    pub proof: ProofVerdict,
    /// Whether the auditor says that it caught the cluster in a lie. That is only its word.
    pub auditor_rejected: bool,
    /// Blocks that the cluster signed for, and later held otherwise or not at all.
    pub damaged: RangeTree,
    /// Those of them whose originals are not in the receipt. Each counts as a whole block.
    pub unrecovered: RangeTree,
    /// The damage to `damaged`.
    pub damage_bits: u64,
    /// The same for each block.
    pub bits_by_block: BTreeMap<BlockId, u64>,
    /// Names the vault and its cluster, as [`crate::Vault::fingerprint`] does.
    pub fingerprint: [u8; 32],
}

impl Shown {
    /// Whether the audit had this [`crate::AuditOptions::receipt_label`].
    pub fn is_for(&self, label: &[u8; 32]) -> bool {
        labelled_seed(label, self.seed).0 == self.seed
    }
}

fn refuse<T>(cause: impl std::fmt::Display) -> Result<T> {
    ErrorKind::Rejected.fail(format!(
        "the receipt does not verify: {cause}; it shows nothing, so ask its sender for the original"
    ))
}

fn ensure(holds: bool, cause: &str) -> Result<()> {
    if holds { Ok(()) } else { refuse(cause) }
}

impl Receipt {
    /// Checks every signature, and works the damage out anew. It blocks: a public proof takes seconds.
    pub fn verify(&self) -> Result<Shown> {
        self.verify_with(|_| None)
    }

    /// Whether the cluster's key `key`, in hexadecimal, has signed all that the cluster says in it. Call [`Self::verify`] too.
    pub fn is_signed_by(&self, key: &str) -> bool {
        self.claim
            .unverified()
            .zip(PublicKey::from_hex(key))
            .is_some_and(|(claim, key)| claim.is_signed_by(&key))
    }

    /// As [`Self::verify`], but a block without its original counts by the record that `original`
    /// gives, if that is the one that was stored.
    pub fn verify_with(&self, original: impl Fn(BlockId) -> Option<Vec<u8>>) -> Result<Shown> {
        let Some(claim) = self.claim.open(&self.auditor.key) else {
            return refuse("it was changed after it was signed");
        };
        let most = PUBLIC_BLOCKS_MAX / u64::from(CHALLENGE_BLOCKS_MAX);
        ensure(claim.testimonies.len() as u64 <= most, "it has too many answers")?;
        let testimonies = claim.open(&claim.testimonies)?;
        let Some(first @ Testimony { subject, seed, .. }) = testimonies.first() else {
            return refuse("it has no answer");
        };
        ensure(self.auditor.is_from(&subject.owner, subject.tenant), "its auditor has no key to that vault")?;
        let head = claim
            .head
            .as_ref()
            .and_then(|signed| Some((signed, signed.verify(&subject.owner, subject.tenant).ok()?)));
        let tip = head.as_ref().map_or(Tip::default(), |(signed, head)| signed.tip(head));
        ensure(
            tip == subject.tip && head.is_some() == claim.head.is_some(),
            "its head is not the one that was audited",
        )?;

        let mut checked = RangeTree::new();
        let mut lost = RangeTree::new();
        for Testimony { subject: other, seed: other_seed, ids, answer, .. } in &testimonies {
            ensure(
                (other, other_seed) == (subject, seed) && !checked.intersects(ids),
                "its answers are not of one audit",
            )?;
            checked.add(ids);
            lost.add(&answer.lost.intersection(ids));
        }
        let (bits_by_block, unrecovered) = claim.assess(first, &checked, &original)?;
        Ok(Shown {
            cluster_key: claim.cluster.to_hex(),
            signing_key: claim.newest_signer().to_hex(),
            tenant: first.name.clone(),
            owner_key: subject.owner.to_hex(),
            auditor_key: self.auditor.key.to_string(),
            auditor_role: self.auditor.role,
            commit: tip.number,
            time: first.time,
            seed: seed.0,
            is_full: head.map_or(checked.is_empty(), |(_, head)| head.check_root(&checked).is_ok()),
            proof: judge(&testimonies)?,
            auditor_rejected: claim.rejected,
            damage_bits: bits_by_block.values().sum(),
            damaged: bits_by_block.keys().copied().collect(),
            fingerprint: subject.fingerprint(&claim.cluster),
            checked,
            lost,
            bits_by_block,
            unrecovered,
        })
    }
}

fn judge(testimonies: &[Testimony]) -> Result<ProofVerdict> {
    let mut verdict = ProofVerdict::Holds;
    for Testimony { subject, seed, ids, answer, is_public, .. } in testimonies {
        let Some(key) = subject.tag_key.as_ref().filter(|_| *is_public) else {
            return Ok(ProofVerdict::Private);
        };
        let checker = Checker::new(&subject.params, key).or_else(refuse)?.forgiving();
        let proved = ids.difference(&answer.lost);
        if checker.check(seed, &proved, &answer.public).is_err() {
            let cause = "its vault has a tag that shares a factor with the modulus, so no cluster could have proved it";
            ensure(!checker.is_unprovable(&proved, &answer.public), cause)?;
            verdict = ProofVerdict::Fails;
        }
    }
    Ok(verdict)
}

impl Claim {
    fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.testimonies.iter().all(|signed| signed.is_signed_by(key))
            && self.deeds.iter().all(|signed| signed.is_signed_by(key))
            && self.exhibits.iter().all(|signed| signed.is_signed_by(key))
    }

    /// Deeds may be older than the audit. It gives the first key if neither the first answer's newest nor the first deed's has signed all.
    fn newest_signer(&self) -> PublicKey {
        let named = [
            self.testimonies.first().and_then(Signed::last_cosigner),
            self.deeds.first().and_then(Signed::last_cosigner),
        ];
        named.into_iter().flatten().find(|key| self.is_signed_by(key)).unwrap_or(self.cluster)
    }

    fn open<T: Statement>(&self, signed: &[Signed<T>]) -> Result<Vec<T>> {
        let opened: Option<_> = signed.iter().map(|signed| signed.open(&self.cluster)).collect();
        opened.map_or_else(|| refuse("the cluster did not sign all that it is said to"), Ok)
    }

    /// Checks the damage. Returns it for each block, and the blocks without originals.
    fn assess(
        &self,
        Testimony { subject, seed, .. }: &Testimony,
        checked: &RangeTree,
        other_original: &dyn Fn(BlockId) -> Option<Vec<u8>>,
    ) -> Result<(BTreeMap<BlockId, u64>, RangeTree)> {
        let deeds = self.open(&self.deeds)?.into_iter().filter(|deed| deed.tenant == subject.tenant);
        let deeds = BTreeMap::from_iter(deeds.map(|deed| (deed.batch, deed)));
        let seed = exhibit_seed(*seed, &self.deeds);
        let mut exhibited = BTreeMap::new();
        for exhibit in self.open(&self.exhibits)? {
            ensure(
                (&exhibit.subject, exhibit.seed) == (subject, seed),
                "an exhibit is of another audit, or older than the deeds",
            )?;
            exhibited.extend(exhibit.held);
        }
        let mut damaged = BTreeMap::new();
        let mut unrecovered = RangeTree::new();
        let mut bits = 0;
        for Damage { id, hash, path, original } in &self.damage {
            if !deeds
                .get(&id.batch)
                .is_some_and(|deed| manifest::lists(deed.root, deed.blocks, id.index, *hash, path))
            {
                return refuse(format!("no deed shows that block {id} was ever stored"));
            }
            let Some(held) =
                exhibited.remove(id).filter(|held| checked.contains(*id) && Digest::of_record(held) != *hash)
            else {
                return refuse(format!("no exhibit shows block {id} damaged"));
            };
            let against =
                |original: &[u8]| (Digest::of_record(original) == *hash).then(|| distance(original, &held));
            let claimed = match original.as_ref().map(|original| against(original)) {
                Some(Some(bits)) => bits,
                Some(None) => return refuse(format!("the original of block {id} is not what was stored")),
                None => 8 * subject.params.block_bytes() as u64,
            };
            let recounted = original.is_none().then(|| against(&other_original(*id)?));
            unrecovered.extend((recounted == Some(None)).then_some(*id));
            damaged.insert(*id, recounted.flatten().unwrap_or(claimed));
            bits += claimed;
        }
        ensure(bits == self.damage_bits, "its count of damaged bits is wrong")?;
        Ok((damaged, unrecovered))
    }
}
