//! Which of a set's snapshots another vault lacks.
//!
//! That vault may keep fewer than this one. What it has forgotten must not come back with each copy, so a snapshot is
//! passed over if a later one is there. Only ids count as evidence for that: an append key there could claim any time,
//! but cannot work out the id of a snapshot that has not been copied yet.

use std::collections::HashMap;

use crate::error::Result;
use crate::index::snapshot::{Original, StoredSnapshot};
use crate::session::Session;

/// What a snapshot is known by in every vault.
#[derive(Clone, Copy, Debug)]
pub(super) struct Known {
    pub commit: u64,
    pub original: Original,
}

impl Known {
    pub(super) fn all(session: &Session, snapshots: &[StoredSnapshot]) -> Result<Vec<Self>> {
        let cipher = session.keyring.cipher()?;
        let known = |snapshot: &StoredSnapshot| {
            let own_id = || {
                let facts = (&snapshot.summary.set, snapshot.commit, &snapshot.key, snapshot.device_time);
                cipher.snapshot_id(&surety_protocol::encode(&facts))
            };
            let time = snapshot.time();
            let original = match snapshot.summary.original {
                Some(original) => Original { time, ..original },
                None => Original { id: own_id(), time, is_partial: false, completes: None },
            };
            Self { commit: snapshot.commit, original }
        };
        Ok(snapshots.iter().map(known).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Present,
    Forgotten,
    Copy { has_partial_copy: bool },
}

/// What copies call the vault that they were made from.
pub(super) fn source_tag(session: &Session) -> Result<u64> {
    Ok(u64::from_le_bytes(session.keyring.cipher()?.snapshot_id(b"").as_chunks().0[0]))
}

/// What to do with each of `ours`, which come oldest first and are in the vault `source`.
pub(super) fn plan(source: u64, ours: &[Known], theirs: &[Known]) -> Vec<Step> {
    let mut copies = HashMap::<_, Vec<Original>>::new();
    theirs.iter().for_each(|copy| copies.entry(copy.original.id).or_default().push(copy.original));
    // The highest commit of a later snapshot that was copied when all before it had been.
    let mut covered_commit = 0;
    let mut steps = Vec::new();
    for Known { commit, original } in ours.iter().rev() {
        let copies = copies.get(&original.id).map_or(&[][..], Vec::as_slice);
        let has_full_copy = copies.iter().any(|copy| original.is_partial || !copy.is_partial);
        steps.push(if has_full_copy {
            Step::Present
        } else if copies.is_empty() && *commit < covered_commit {
            Step::Forgotten
        } else {
            Step::Copy { has_partial_copy: !copies.is_empty() }
        });
        if !copies.is_empty() && copies.iter().all(|copy| copy.completes == Some(source)) {
            covered_commit = covered_commit.max(*commit);
        }
    }
    steps.reverse();
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    const COPY: Step = Step::Copy { has_partial_copy: false };

    fn known(commit: u8) -> Known {
        Known {
            commit: commit.into(),
            original: Original { id: [commit; 32], time: 0, is_partial: false, completes: Some(0) },
        }
    }

    #[test]
    fn what_is_older_than_a_copy_has_been_forgotten_there_unless_it_came_later() {
        // Commit 9 was imported with an old time.
        let ours = [1, 9, 2, 3, 4].map(known);
        assert_eq!(
            plan(0, &ours, &[known(3)]),
            [Step::Forgotten, COPY, Step::Forgotten, Step::Present, COPY]
        );
    }

    #[test]
    fn a_copy_of_an_unknown_snapshot_or_by_way_of_another_vault_holds_nothing_back() {
        assert_eq!(plan(1, &[1, 2].map(known), &[known(2)]), [COPY, Step::Present]);
        assert_eq!(plan(0, &[1, 2].map(known), &[known(200)]), [COPY, COPY]);
    }

    #[test]
    fn what_could_not_be_copied_whole_is_tried_again() {
        let [mut partial, mut later] = [2, 3].map(known);
        partial.original.is_partial = true;
        partial.original.completes = None;
        later.original.completes = None;
        assert_eq!(
            plan(0, &[1, 2, 3].map(known), &[partial, later]),
            [COPY, Step::Copy { has_partial_copy: true }, Step::Present]
        );
        assert_eq!(plan(0, &[partial], &[partial]), [Step::Present]);
    }
}
