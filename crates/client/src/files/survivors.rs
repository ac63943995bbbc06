//! Having the node prove a version that a prune keeps, before the older ones of its name go.

use surety_flexlist::{Hash, Root};
use surety_sketch::RangeTree;

use crate::error::Result;
use crate::files::prune::Held;
use crate::files::retain::{Retention, Rules, for_each_name};
use crate::index::reader::{Health, Index, Survey};
use crate::platform::check_cancelled;
use crate::session::Session;

/// Each round goes back at least one version. A name with more damaged ones in a row keeps them all.
const ROUNDS_MAX: usize = 16;
/// One challenge. Its ranges take at most 31 bytes each, so half of a message.
const CHALLENGE_BLOCKS: u32 = 1 << 18;

/// What a prune has learnt of the vault's blocks.
#[derive(Clone)]
pub(crate) struct Survivors {
    proved: RangeTree,
    pub lost: RangeTree,
}

impl Survivors {
    pub(crate) fn new(lost: RangeTree) -> Self {
        Self { proved: RangeTree::new(), lost }
    }

    /// For each name that is about to lose content, challenges versions from the newest on until one is
    /// proved. The node reads those, and a dry run has nothing mended.
    pub(crate) fn prove(&mut self, session: &Session, index: &Index, rules: Rules<'_>) -> Result<()> {
        let is_real = !rules.options.dry_run;
        // What was lost may have been mended since, or be so now.
        let known = self.lost.intersection(&index.chain.live);
        for ids in known.pieces(CHALLENGE_BLOCKS).filter(|_| is_real) {
            let findings = session.repairer.challenge_and_mend(&ids)?;
            session.repairer.remember_losses(&ids, &findings)?;
            self.lost.subtract(&ids.difference(&findings.lost));
        }
        for _ in 0..ROUNDS_MAX {
            let doubted = self.candidates(session, index, rules)?.difference(&self.proved);
            let mut lost = RangeTree::new();
            for ids in doubted.pieces(CHALLENGE_BLOCKS) {
                let findings = session.repairer.challenge(&ids, is_real)?;
                if is_real && !findings.lost.is_empty() {
                    session.repairer.remember_losses(&ids, &findings)?;
                }
                self.proved.add(&ids.difference(&findings.lost));
                lost.add(&findings.lost);
            }
            self.lost.add(&lost);
            if lost.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// After [`Self::prove`]: the last good versions that a prune by `rules` would keep.
    pub(crate) fn held(&self, session: &Session, index: &Index, rules: Rules<'_>) -> Result<Vec<Held>> {
        let mut retention = Retention::new(index, rules);
        let mut survey = Survey::new(index);
        for_each_name(index.versions(&rules.options.name), |name, versions| {
            check_cancelled()?;
            retention.kept(name, &versions, &mut |root| self.is_proved(session, &mut survey, root)).map(drop)
        })?;
        Ok(retention.held)
    }

    /// Whether every chunk of a file has a place that was proved.
    pub(crate) fn is_proved(&self, session: &Session, survey: &mut Survey<'_>, root: &Root) -> Result<bool> {
        let index = survey.index;
        let mut judge = |hash: &Hash| {
            let is_proved =
                self.place(session, index, hash)?.is_some_and(|blocks| self.proved.covers(blocks));
            Ok(if is_proved { Health::Whole } else { Health::Damaged })
        };
        Ok(survey.file(root, &mut |_| Ok(()), &mut judge)? == Health::Whole)
    }

    /// The blocks of the versions that would be relied on, if no more were lost than is known.
    fn candidates(&self, session: &Session, index: &Index, rules: Rules<'_>) -> Result<RangeTree> {
        let mut retention = Retention::new(index, rules);
        let mut survey = Survey::new(index);
        let mut ids = RangeTree::new();
        let mut collect = |hash: &Hash| {
            let place = self.place(session, index, hash)?;
            ids.extend(place);
            Ok(if place.is_some() { Health::Whole } else { Health::Damaged })
        };
        let mut may_be_whole =
            |root: &Root| Ok(survey.file(root, &mut |_| Ok(()), &mut collect)? == Health::Whole);
        for_each_name(index.versions(b""), |name, versions| {
            check_cancelled()?;
            retention.kept(name, &versions, &mut may_be_whole).map(drop)
        })?;
        Ok(ids)
    }

    /// Where a chunk is not known to be lost. An append key's place does not make up for another author's.
    fn place(
        &self,
        session: &Session,
        index: &Index,
        hash: &Hash,
    ) -> Result<Option<surety_sketch::BlockRange>> {
        let places = index.places(hash)?;
        let mut own =
            places.iter().filter(|place| place.author == places[0].author).map(|place| place.location);
        Ok(own
            .find(|location| !location.touches(session.keyring.sizes, &self.lost))
            .map(|location| location.blocks(session.keyring.sizes)))
    }
}
