//! One question to the node, and the check of its proof.

use std::sync::Arc;

use bytes::Bytes;
use surety_env::cores;
use surety_proof::Seed;
use surety_proof::public::{CHALLENGE_BLOCKS_MAX, Checker};
use surety_protocol::peer::NodeId;
use surety_protocol::statement::{Signed, Testimony};
use surety_protocol::{Answer, Challenge, Reply, Request, Tip};
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::lease::BATCHES_MAX;
use crate::error::{ErrorKind, Result, unexpected};
use crate::keys::keyring::Keyring;
use crate::options::Progress;
use crate::platform::home::Home;
use crate::platform::ordered::Ordered;
use crate::platform::wait;
use crate::remote::Remote;

/// How many pieces of a public audit are asked for at once: one fewer than the 16 requests of a role that
/// the node works on at once.
const PIECES_IN_FLIGHT_MAX: usize = 15;

/// How to ask.
#[derive(Clone, Copy)]
pub(crate) struct Question {
    pub seed: Seed,
    pub repair: bool,
    pub summaries: bool,
    /// The head under which the cluster is to sign its answer.
    pub under: Option<Tip>,
    /// The node that must answer from its own disk. It signs nothing.
    pub copy: Option<NodeId>,
}

impl Question {
    /// For a proof alone, under a fresh seed.
    pub(crate) fn new() -> Self {
        Self {
            seed: Seed(surety_env::fresh_bytes()),
            repair: false,
            summaries: false,
            under: None,
            copy: None,
        }
    }
}

/// What came of it.
#[derive(Default)]
pub(crate) struct Asked {
    /// Its lost list is cut down to the blocks in question.
    pub answer: Answer,
    /// Whether the proofs hold for the rest.
    pub holds: bool,
    /// The blocks of the proofs that do not.
    pub doubted: RangeTree,
    /// Those of them whose public tags are not the vault's own.
    pub unsigned: RangeTree,
    pub testimonies: Vec<Signed<Testimony>>,
}

impl Asked {
    fn combine(&mut self, mut part: Self) {
        // The tags of a whole vault would not fit in memory.
        part.answer.public = Default::default();
        let lost = self.answer.combine(part.answer);
        self.answer.lost.add(&lost);
        self.holds &= part.holds;
        self.doubted.add(&part.doubted);
        self.unsigned.add(&part.unsigned);
        self.testimonies.extend(part.testimonies);
    }
}

/// Asks the cluster for proofs, and checks them.
#[derive(Clone)]
pub(crate) struct Challenger {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub progress: Progress,
    pub remote: Arc<Remote>,
}

impl Challenger {
    pub(crate) fn ask(&self, ids: &RangeTree, question: Question) -> Result<Asked> {
        let block_bytes = self.keyring.params.block_bytes() as u64;
        let working =
            |blocks: u64| self.progress.set(blocks.min(ids.len()) * block_bytes, ids.len() * block_bytes);
        working(0);
        if self.keyring.public_checker().is_none() || ids.len() <= u64::from(CHALLENGE_BLOCKS_MAX) {
            return self.ask_once(ids.clone(), question, &working);
        }
        let mut jobs = Ordered::new(self, cores().min(PIECES_IN_FLIGHT_MAX));
        let mut whole = Asked { holds: true, ..Asked::default() };
        for piece in ids.pieces(CHALLENGE_BLOCKS_MAX) {
            let bytes = piece.len() * block_bytes;
            let job = move |challenger: &Challenger| {
                challenger.ask_once(piece, question, &|_| {}).inspect(|_| challenger.progress.advance(bytes))
            };
            jobs.push(job)?.into_iter().for_each(|part| whole.combine(part));
        }
        while let Some(part) = jobs.pop()? {
            whole.combine(part);
        }
        Ok(whole)
    }

    fn ask_once(&self, ids: RangeTree, question: Question, working: &(dyn Fn(u64) + Sync)) -> Result<Asked> {
        let Question { seed, repair, summaries, under, copy } = question;
        let checker = self.keyring.public_checker();
        let public_tag_bytes = checker.map(Checker::tag_bytes);
        // A home that cannot count its audits leaves the choice of replicas to the seed.
        let turn = Some(self.home.seen()?.audits).filter(|_| self.home.is_seen_saved());
        let challenge = Challenge { seed, ids: ids.clone(), repair, summaries, public_tag_bytes, turn };
        let request = match (under, copy) {
            (Some(tip), _) => Request::Testify(tip, challenge),
            (None, Some(node)) => Request::ChallengeCopy(node, challenge),
            (None, None) => Request::Challenge(challenge),
        };
        let (mut answer, testimonies) =
            match (wait(self.remote.link.exchange(&request, Bytes::new(), working))??.0, under) {
                (Reply::Answer(answer), None) => (answer, Vec::new()),
                (Reply::Testimony(signed), Some(tip)) => {
                    let fits = |said: &Testimony| {
                        (&said.subject, said.seed, &said.ids, said.is_public)
                            == (&self.keyring.subject(tip), seed, &ids, checker.is_some())
                    };
                    (self.keyring.attested(&signed, fits)?.answer, vec![signed])
                }
                _ => return unexpected(),
            };
        answer.lost = answer.lost.intersection(&ids);
        let proved = ids.difference(&answer.lost);
        answer.bytes = answer.bytes.min(proved.len() * self.keyring.params.block_bytes() as u64);
        let checked = match checker {
            Some(checker) => checker.check(&seed, &proved, &answer.public),
            None if self.keyring.audit_key()?.verify_proof(&seed, &proved, &answer.proof) => Ok(()),
            None => Err(RangeTree::new()),
        };
        Ok(match checked {
            Ok(()) => Asked { answer, holds: true, testimonies, ..Asked::default() },
            Err(unsigned) => Asked { answer, holds: false, doubted: proved, unsigned, testimonies },
        })
    }

    /// Those of `ids`, which no head names yet, that one proof does not vouch for.
    pub(crate) fn unproved(&self, ids: &RangeTree) -> Result<RangeTree> {
        if ids.is_empty() {
            return Ok(RangeTree::new());
        }
        self.ask(ids, Question::new()).map(|asked| asked.answer.lost.union(&asked.doubted))
    }

    /// Fails unless the node proves `ids`, which this device has just uploaded. `what` names them for people.
    pub(crate) fn require_uploaded(&self, ids: &RangeTree, what: &str) -> Result<()> {
        let unproved = self.unproved(ids)?;
        if unproved.is_empty() {
            return Ok(());
        }
        // If their lease ran out, another device's prune may have cleared them, and the node has done no wrong.
        let batches = Vec::from_iter(unproved.batches().take(BATCHES_MAX));
        let Reply::Renewed(gone) = self.remote.call(&Request::Renew(batches.clone()))? else {
            return unexpected();
        };
        if batches.iter().all(|batch| gone.contains(batch)) {
            return ErrorKind::Expired.fail(format!(
                "the cluster gave up {what} while this waited; nothing was dropped: run it again"
            ));
        }
        ErrorKind::Rejected.fail(format!(
            "the node cannot prove that it holds {what}; nothing was dropped: run {}",
            NextStep::Audit
        ))
    }
}
