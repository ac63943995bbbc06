//! Turning a vault's parity on or off, or changing its share.

use surety_parity::Levels;
use surety_text::NextStep;

use super::prune::spread;
use crate::error::{ErrorKind, Result};
use crate::repair::levels::{Parity, check_percent, reencode_levels};
use crate::repair::merge::Renew;
use crate::session::Session;

pub(crate) fn set_parity(session: &Session, percent: u8) -> Result<Parity> {
    session.keyring.require_owner("change the parity")?;
    check_percent(percent)?;
    let _turn = session.writing.lock();
    let chain = session.heads.amend(|next| {
        next.levels.percent = percent;
        if percent == 0 {
            mend_before_retiring(session, &next.levels)?;
            next.levels.retire_all(&mut next.live);
        }
        Ok(())
    })?;
    if session.store.policy(&chain.levels).is_some() {
        spread(session, &chain)?;
    }
    reencode_levels(&session.repairer, Renew::Thorough)?;
    session.repairer.sweep()?;
    Ok(Parity::of(&session.heads.sync_heads()?))
}

/// Has the levels' data proved, and mends what is lost while their parity is still there.
fn mend_before_retiring(session: &Session, levels: &Levels) -> Result<()> {
    for level in levels.all() {
        let data = levels.kept(level);
        let mut findings = session.repairer.challenge_and_mend(&data)?;
        session.repairer.mend_from_parity(&mut findings)?;
        if findings.lost.intersects(&data) {
            return ErrorKind::Damaged.fail(format!(
                "some blocks are damaged, so the parity stays; run {}, \
                 and put the files that it names again or remove and prune them",
                NextStep::Audit
            ));
        }
    }
    Ok(())
}
