//! Giving a name keys of its own.

use std::collections::BTreeSet;

use surety_env::fresh_u64;
use surety_protocol::Head;
use surety_sketch::ScopeId;
use surety_text::NextStep;

use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result, unexpected};
use crate::files::adopt::adopt;
use crate::files::shown;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, IndexOp};
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::keys::scopes::Scope;
use crate::session::Session;

/// Every checkpoint's head lists all scopes.
const NAME_BYTES_MAX: usize = 255;

/// The scope with this name, which is made if there is none. `taken` are the ids that keys have had.
pub(crate) fn scope_named(session: &Session, name: &[u8], taken: &BTreeSet<ScopeId>) -> Result<Scope> {
    if name.len() > NAME_BYTES_MAX {
        return ErrorKind::Invalid
            .fail(format!("a scope's name has at most {NAME_BYTES_MAX} bytes; give a shorter one"));
    }
    let _writing = session.writing.lock();
    let leases = Leases::start(&session.remote, &session.remote.welcome()?);
    let mut committer = Committer::new(&session.indexer, &leases, Allowance::Usual);
    loop {
        let index = session.indexer.catch_up_for(name)?;
        let listed = index.scopes.named(name);
        if let Some(scope) = listed.filter(|scope| scope.is_ready) {
            return Ok(scope.clone());
        }
        require_possible(&index, name)?;
        if let Some(scope) = listed.cloned() {
            drop(index);
            adopt(session, &scope)?;
            continue;
        }
        if index.scopes.all().count() >= Head::SCOPES_MAX {
            return ErrorKind::Failed
                .fail(format!("a vault has at most {} scopes; use another tenant", Head::SCOPES_MAX));
        }
        let is_new = index.versions(name).next().is_none() && index.thinned(name).next().is_none();
        committer.new_scope =
            Some(Scope { id: free_id(&index, taken)?, name: name.to_vec().into(), is_ready: is_new });
        let mut body = Spool::new(&session.home.temp_dir());
        body.push(&IndexOp::Note(Action::Scope, name.to_vec().into(), Changes::default()))?;
        committer.attempt(&index, body, Effect::Nothing, &PendingParity::default())?;
    }
}

fn require_possible(index: &Index, name: &[u8]) -> Result<()> {
    index.require_version_2("scopes")?;
    if let Some(other) = index.scopes.overlapping(name).next() {
        let [name, other] = [name, &other.name].map(shown);
        return ErrorKind::Exists.fail(format!(
            "{name} overlaps the scope {other}, and no name can be in two; give exactly {other}, or a name beside it"
        ));
    }
    index.unreadable.first().map_or(Ok(()), |commit| {
        ErrorKind::Damaged.fail(format!(
            "commit {commit} cannot be read, and may have files under that name; run {}",
            NextStep::Audit
        ))
    })
}

/// After a rewind, a key may have the id of a scope that is gone. The node would let it reach the new one's blocks.
fn free_id(index: &Index, taken: &BTreeSet<ScopeId>) -> Result<ScopeId> {
    let is_free = |id: &ScopeId| {
        id.is_usable() && !taken.contains(id) && index.scopes.all().all(|scope| scope.id != *id)
    };
    let start = fresh_u64() as u16;
    (0..=u16::MAX).map(|step| ScopeId(start.wrapping_add(step))).find(is_free).map_or_else(unexpected, Ok)
}
