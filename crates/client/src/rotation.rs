//! Giving a vault new keys, and bringing its old data under them.

use surety_protocol::{KeyInfo as ListedKey, Request, Role};
use surety_sketch::Epoch;
use surety_text::NextStep;

use crate::access::{KeyInfo, list_keys, scopes_of_keys};
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::files::prune::repack_old_epochs;
use crate::heads::chain::{Chain, Format};
use crate::heads::publish::SwapRetries;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, IndexOp};
use crate::index::spool::Spool;
use crate::keys::epochs::rotation;
use crate::session::Session;

/// A proof has a block for each epoch, and must fit in a message.
const PROOF_BYTES_MAX: usize = 8 << 20;

/// How to rotate a vault's keys.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RotateOptions {
    /// Also stores all older data anew. If that was stopped, and no key has been revoked since, it only goes on from there.
    pub repack: bool,
}

/// What a rotation did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RotateReport {
    /// How often the vault's keys have been rotated now.
    pub epoch: u16,
    /// The keys that were given new secrets, by the cluster's list. There are none if a repack only went on.
    pub keys: Vec<KeyInfo>,
    /// The size of the chunks that were stored anew.
    pub repacked_bytes: u64,
    /// The blocks that are still under older keys, if the vault's heads could be read.
    pub old_blocks: Option<u64>,
}

fn old_blocks(chain: &Chain, epoch: Epoch) -> u64 {
    chain.live.by_epoch().range(..epoch).map(|(_, ids)| ids.len()).sum()
}

pub(crate) fn rotate(session: &Session, options: &RotateOptions) -> Result<RotateReport> {
    let keyring = &session.keyring;
    keyring.require_owner("rotate the vault's keys")?;
    let _writing = session.writing.lock();
    // A thief may have left heads that cannot be followed, and a rotation must get through before the rewind.
    let chain = match session.heads.sync_heads() {
        Err(error) if keyring.keys.is_recovery && error.kind() != ErrorKind::Unreachable => None,
        other => Some(other?),
    };
    if chain.as_ref().is_some_and(|chain| chain.format(keyring) < Format::Two) {
        return ErrorKind::Failed.fail(format!(
            "this vault has format version 1, which has one set of keys; run {}",
            NextStep::Upgrade
        ));
    }
    let epochs_max = PROOF_BYTES_MAX / keyring.params.block_bytes();
    if !options.repack && chain.as_ref().is_some_and(|chain| chain.live.by_epoch().len() >= epochs_max) {
        return ErrorKind::Failed.fail(format!(
            "the vault has data under {epochs_max} sets of keys; run {}",
            NextStep::RotateKeys.with("--repack")
        ));
    }
    let is_unfinished =
        options.repack && chain.as_ref().is_some_and(|chain| old_blocks(chain, keyring.epoch()) > 0);
    let keys = begin_epoch(session, is_unfinished)?;
    let mut report = RotateReport { epoch: keyring.epoch().0, keys, repacked_bytes: 0, old_blocks: None };
    if chain.is_none() {
        return Ok(report);
    }
    let finish = || {
        if !report.keys.is_empty() {
            commit_note(session)?;
        }
        if options.repack { repack_old_epochs(session) } else { Ok(0) }
    };
    report.repacked_bytes =
        finish().map_err(|error| error.kind().because(format!("the keys are rotated, and then: {error}")))?;
    report.old_blocks = Some(old_blocks(&session.heads.cached_chain(), keyring.epoch()));
    Ok(report)
}

/// Returns the keys that have got the new secrets. With `may_go_on`, an unfinished repack goes on in the current
/// epoch instead, unless a key has been revoked since that began.
fn begin_epoch(session: &Session, may_go_on: bool) -> Result<Vec<KeyInfo>> {
    let keyring = &session.keyring;
    let mut tries = SwapRetries::default();
    loop {
        let newest = session.heads.follow_rotations()?;
        let listed = list_keys(session)?;
        let revoked_keys = listed.iter().filter(|info| info.revoked).count() as u32;
        let holders = Vec::from_iter(listed.iter().filter(|info| !info.revoked && info.role != Role::Public));
        check_holders(session, &holders)?;
        if may_go_on
            && newest
                .as_ref()
                .is_some_and(|newest| (newest.epoch, newest.revoked_keys) == (keyring.epoch(), revoked_keys))
        {
            return Ok(Vec::new());
        }
        let epoch = Epoch(
            newest.map_or(Epoch::FIRST, |newest| newest.epoch).max(keyring.epoch()).0.saturating_add(1),
        );
        let scopes = scopes_of_keys(session, &listed)?;
        let new = rotation(&keyring.keys, &keyring.epochs(), epoch, &holders, &scopes, revoked_keys);
        match session.remote.command(&Request::Rotate(Box::new(new)), Vec::new()) {
            Err(error) if error.kind() == ErrorKind::Conflict => tries.lost()?,
            Err(error) => return Err(error),
            Ok(()) => {
                session.heads.follow_rotations()?;
                if keyring.epoch() < epoch {
                    return ErrorKind::Rejected
                        .fail("the cluster has not kept the new keys; tell its operator");
                }
                let mut given = Vec::from_iter(holders.into_iter().map(|info| KeyInfo::of(info, &scopes)));
                for info in given.extract_if(.., |info| info.only.as_ref().is_some_and(Vec::is_empty)) {
                    tracing::warn!(
                        "the vault does not show the scope of key {}, so its machine needs a new kit",
                        info.key
                    );
                }
                return Ok(given);
            }
        }
    }
}

/// Fails for a key that has been left out of a rotation, also if it is a recovery key.
pub(crate) fn require_newest_secrets(session: &Session) -> Result<()> {
    if session.keyring.role() != Role::Public && session.heads.sync_epoch()? > session.keyring.epoch() {
        return ErrorKind::Rejected.fail("this kit was left out of a rotation of the keys, which a thief with an owner's key may have made; revoke the owners with it, and rotate again");
    }
    Ok(())
}

/// Refuses a key that the owner never certified, or that was revoked from this home. The list comes from the
/// cluster, which may be helping a thief to get the new secrets.
fn check_holders(session: &Session, holders: &[&ListedKey]) -> Result<()> {
    let own = &session.keyring.keys;
    let revoked = session.home.seen()?.revoked;
    let is_false = |info: &&&ListedKey| {
        let is_certified =
            info.certificate().map_or(!own.began_in_version_2, |cert| cert.is_from(&own.owner, own.tenant));
        !is_certified || revoked.contains(&info.key)
    };
    holders.iter().find(is_false).map_or(Ok(()), |info| {
        ErrorKind::Rejected.fail(format!(
            "the cluster lists the key {} as active, which was revoked from this home or never certified; revoke it again, and tell the operator", info.key
        ))
    })
}

/// A device that has seen this commit cannot be told that there was no rotation.
fn commit_note(session: &Session) -> Result<()> {
    let leases = Leases::start(&session.remote, &session.remote.welcome()?);
    let mut committer = Committer::new(&session.indexer, &leases, Allowance::Upkeep);
    loop {
        let index = session.indexer.catch_up()?;
        let mut body = Spool::new(&session.home.temp_dir());
        body.push(&IndexOp::Note(Action::Rotate, Default::default(), Changes::default()))?;
        if committer.attempt(&index, body, Effect::Nothing, &PendingParity::default())?.is_some() {
            return Ok(());
        }
    }
}
