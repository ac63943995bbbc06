//! Which requests a device's key may make, by its role and its scope.

use surety_protocol::{Code, Request, Role};
use surety_sketch::{BatchId, RangeTree, ScopeId};

use crate::error::{Outcome, refuse};

pub(super) fn require_allowed(role: Role, scope: ScopeId, request: &Request) -> Outcome<()> {
    let kind = request.kind();
    if !allows(role, request) {
        return refuse(Code::Denied, format!("a key with the role {role} may not make the request `{kind}`"));
    }
    if scope.is_none() {
        return Ok(());
    }
    if matches!(request, Request::Scrub) {
        return refuse(Code::Denied, format!("a key with a scope may not make the request `{kind}`"));
    }
    blocks_in(request)
        .into_iter()
        .flat_map(RangeTree::batches)
        .try_for_each(|batch| require_reached(scope, batch))
}

pub(super) fn require_reached(scope: ScopeId, batch: BatchId) -> Outcome<()> {
    if scope.reaches(batch) {
        return Ok(());
    }
    refuse(Code::Denied, format!("batch {batch} is outside this key's scope"))
}

/// The stored blocks that a request asks about. Those that it writes are checked where its records are read.
fn blocks_in(request: &Request) -> Option<&RangeTree> {
    use Request::*;
    match request {
        Read(ids)
        | Missing(ids)
        | Deed(ids)
        | Exhibit { ids, .. }
        | Cells { ids, .. }
        | Summaries { ids, .. } => Some(ids),
        Challenge(challenge) | ChallengeCopy(_, challenge) | Testify(_, challenge) => Some(&challenge.ids),
        _ => None,
    }
}

fn allows(role: Role, request: &Request) -> bool {
    use Request::*;
    const AUDITORS: &[Role] = &[Role::Owner, Role::Append, Role::Audit];
    let roles: &[Role] = match request {
        Hello | Heads(_) | Rotations | Successors => {
            &[Role::Owner, Role::Append, Role::Read, Role::Audit, Role::Public]
        }
        Read(_) | Labels => &[Role::Owner, Role::Append, Role::Read],
        Challenge(challenge) | ChallengeCopy(_, challenge) | Testify(_, challenge)
            if challenge.public_tag_bytes.is_none() =>
        {
            AUDITORS
        }
        Challenge(_) | ChallengeCopy(..) | Replicas | Testify(..) | Exhibit { .. } | Deed(_) => {
            &[Role::Owner, Role::Append, Role::Audit, Role::Public]
        }
        Cells { .. } | Summaries { .. } | Restore | Scrub => AUDITORS,
        OpenBatch { upkeep: false, .. }
        | Write { .. }
        | SealLazily { .. }
        | Commit { upkeep: false, .. }
        | Renew(_)
        | Missing(_)
        | Abandon(_)
        | Swap { again: false, .. } => &[Role::Owner, Role::Append],
        OpenBatch { .. }
        | Commit { .. }
        | Swap { .. }
        | Sweep(_)
        | AddKey(_)
        | AddKeyAs { .. }
        | LabelKey(..)
        | RevokeKey(_)
        | Keys
        | SetHold(_)
        | HeldHeads(_)
        | Rewind(_)
        | Rotate(_) => &[Role::Owner],
        _ => &[],
    };
    roles.contains(&role)
}
