//! The transcript: signed entries, each with the hash of the one before, and the newest round's evidence.

use std::collections::BTreeMap;

use bitcoin::{Psbt, Transaction};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::Digest;
use surety_protocol::statement::{Signed, Statement};
use surety_protocol::{Armour, encode};
use surety_text::NextStep;

use crate::error::{Error, Result, ensure, refuse};
use crate::machine::{Phase, State};
use crate::moves::Move;
use crate::party::{Key, Party};
use crate::terms::Terms;

const ARMOUR: Armour = Armour {
    first_word: "surety-escrow",
    version: 2,
    noun: "transcript",
    origin: || format!("the file that {} began", NextStep::Offer),
    // `ROOM_BYTES` adds up to 248 MiB, which is 331 MiB in base64. The rest is a margin.
    text_bytes_max: 352 << 20,
};
/// A party, the room for all of its entries, and the room for its evidence. Each party has its own, so
/// that neither can fill the file and leave the other no reply.
const ROOM_BYTES: [(Party, usize, usize); 2] =
    [(Party::Provider, 64 << 20, 56 << 20), (Party::Tenant, 32 << 20, 96 << 20)];
/// An entry this short always fits. A contract has too few of them to matter.
const SHORT_BYTES: usize = 1024;
/// How far one party's clock may be ahead of another's.
const SKEW_SECONDS: u64 = 3600;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    previous: Digest,
    /// By its signer's clock.
    time: u64,
    #[serde(rename = "move")]
    made: Move,
}

impl Statement for Entry {
    const PURPOSE: &'static str = "surety 1 escrow entry";
}

#[derive(Serialize, Deserialize)]
struct File {
    entries: Vec<Signed<Entry>>,
    attachments: Vec<ByteBuf>,
}

/// An entry that has been checked.
#[derive(Clone)]
pub(crate) struct Line {
    signed: Signed<Entry>,
    hash: Digest,
    bytes: usize,
    pub time: u64,
    pub party: Party,
    pub name: &'static str,
}

/// A contract, and all that has been signed under it.
#[derive(Clone)]
pub struct Escrow {
    pub(crate) lines: Vec<Line>,
    attachments: BTreeMap<[u8; 32], ByteBuf>,
    pub(crate) state: State,
}

pub(crate) fn digest(attachment: &[u8]) -> Digest {
    Digest(blake3::hash(attachment).into())
}

fn falsified(cause: impl std::fmt::Display) -> Error {
    Error::False(format!("the transcript is refused: {cause}; ask its sender for the original"))
}

impl Escrow {
    /// Begins a transcript, as the provider.
    pub fn offer(key: &Key, now: u64, terms: Terms) -> Result<Self> {
        terms.check(now)?;
        let entry = Entry { previous: Digest::default(), time: now, made: Move::Offer(Box::new(terms)) };
        Self::begin(Signed::new(&entry, &key.0))
    }

    fn begin(signed: Signed<Entry>) -> Result<Self> {
        let Some(Entry { time, made: Move::Offer(terms), .. }) = signed.unverified() else {
            return refuse("it is no offer, so entries are missing or out of order");
        };
        let mut escrow =
            Self { lines: Vec::new(), attachments: BTreeMap::new(), state: State::new(*terms, time)? };
        escrow.link(signed).map(|_| escrow)
    }

    /// Checks an entry's signature and its place in the chain, and adds it.
    fn link(&mut self, signed: Signed<Entry>) -> Result<Entry> {
        let described = signed.unverified().map(|entry| entry.made.describe());
        let opened = described.and_then(|(party, _)| signed.open(&self.terms().card(party).signer));
        let Some(((party, name), entry)) = described.zip(opened) else {
            return refuse("it was altered, or is not signed by the party whose move it is");
        };
        let (previous, time) = self.lines.last().map_or_else(Default::default, |line| (line.hash, line.time));
        ensure(
            entry.previous == previous && entry.time >= time,
            "it does not follow the one before, so entries were reordered, left out or replayed",
        )?;
        let bytes = encode(&signed);
        let own = self.lines.iter().filter(|line| line.party == party).map(|line| line.bytes).sum::<usize>()
            + bytes.len();
        let is_full = ROOM_BYTES.iter().any(|(whose, room, _)| *whose == party && own > *room);
        ensure(
            !is_full || bytes.len() <= SHORT_BYTES,
            format!("the {party}'s share of the transcript is full"),
        )?;
        self.lines.push(Line {
            signed,
            hash: digest(&bytes),
            bytes: bytes.len(),
            time: entry.time,
            party,
            name,
        });
        Ok(entry)
    }

    fn follow(&mut self, signed: Signed<Entry>) -> Result<()> {
        let entry = self.link(signed)?;
        self.state.apply(entry.time, &entry.made)
    }

    /// Keeps just the attachments that the newest round names.
    fn attach(&mut self, more: impl IntoIterator<Item = ByteBuf>) -> Result<()> {
        let named = self.state.round.attachments();
        self.attachments.extend(more.into_iter().map(|bytes| (digest(&bytes).0, bytes)));
        self.attachments.retain(|hash, _| named.iter().any(|(_, digest)| digest.0 == *hash));
        for (party, _, room) in ROOM_BYTES {
            let own = named.iter().filter(|(whose, _)| *whose == party);
            let bytes =
                own.map(|(_, digest)| self.attachment(*digest).map(<[u8]>::len)).sum::<Result<usize>>()?;
            ensure(bytes <= room, format!("the {party}'s evidence comes to over {} MiB", room >> 20))?;
        }
        Ok(())
    }

    pub(crate) fn attachment(&self, digest: Digest) -> Result<&[u8]> {
        self.attachments
            .get(&digest.0)
            .map_or_else(|| refuse("its evidence is missing or was altered"), |bytes| Ok(&bytes[..]))
    }

    /// Signs any move that the rules take, even one that loses the deposit or the claim. The methods
    /// that are named after the moves check first. On an error, nothing has changed.
    pub fn sign(&mut self, key: &Key, now: u64, made: Move, attachments: Vec<Vec<u8>>) -> Result<()> {
        let (party, name) = made.describe();
        let last = &self.lines[self.lines.len() - 1];
        self.require(key, party)?;
        self.check_clock(now)?;
        let entry = Entry { previous: last.hash, time: now.max(last.time), made };
        let mut next = self.clone();
        let refused =
            |cause| Error::Refused(format!("cannot {name}: {cause}; see {}", NextStep::ContractStatus));
        next.state.apply(entry.time, &entry.made).map_err(refused)?;
        next.attach(attachments.into_iter().map(ByteBuf::from)).map_err(refused)?;
        next.link(Signed::new(&entry, &key.0)).map_err(refused)?;
        *self = next;
        Ok(())
    }

    /// Completes the witness of a PSBT that the party's wallet has signed, and checks it. The first
    /// such transaction ends the transcript; later ones only raise the fee.
    pub fn finalize(&mut self, key: &Key, now: u64, psbt: Psbt) -> Result<Transaction> {
        let is_provider = self.require(key, Party::Provider).is_ok();
        let transaction = self.state.lock()?.finalize(psbt, is_provider)?;
        let made = if is_provider { Move::Refund } else { Move::Fuse }(transaction.compute_txid());
        if !matches!(self.state.phase, Phase::Refunded(..) | Phase::Fused(_)) {
            self.sign(key, now, made, Vec::new())?;
        }
        Ok(transaction)
    }

    pub(crate) fn require(&self, key: &Key, party: Party) -> Result<()> {
        ensure(
            key.card() == *self.terms().card(party),
            format!(
                "this is the {party}'s move, and the contract has another key for the {party}; check --home"
            ),
        )
    }

    /// Refuses a transcript that is dated in the future, which would move deadlines.
    pub fn check_clock(&self, now: u64) -> Result<()> {
        let Line { time, party, .. } = self.lines[self.lines.len() - 1];
        ensure(
            time <= now.saturating_add(SKEW_SECONDS),
            format!(
                "the {party}'s entry is dated over an hour in the future; check both clocks, or in a rehearsal pass --now"
            ),
        )
    }

    /// Reads a transcript's file, and checks every entry.
    pub fn read(saved: impl std::io::Read) -> Result<Self> {
        let File { entries, attachments } = ARMOUR.read(saved).map_err(Error::Refused)?;
        let mut entries = entries.into_iter();
        let first = entries.next().ok_or_else(|| falsified("it is empty"))?;
        let mut escrow = Self::begin(first).map_err(|cause| falsified(format!("entry 1: {cause}")))?;
        for (number, signed) in (2..).zip(entries) {
            escrow.follow(signed).map_err(|cause| falsified(format!("entry {number}: {cause}")))?;
        }
        escrow.attach(attachments).map_err(falsified).map(|()| escrow)
    }

    /// The transcript as lines of text.
    pub fn to_text(&self) -> String {
        let entries = self.lines.iter().map(|line| line.signed.clone()).collect();
        // The other parties may have an older release, which must refuse only what it would misread.
        let version = if self.state.needs_version_2 { 2 } else { 1 };
        Armour { version, ..ARMOUR }
            .write(&File { entries, attachments: self.attachments.values().cloned().collect() })
    }

    /// Names the contract: the hash of the offer.
    pub fn id(&self) -> Digest {
        self.lines[0].hash
    }

    /// The offer.
    pub fn terms(&self) -> &Terms {
        &self.state.terms
    }

    /// Refuses this copy unless it has all that a party has seen in `kept`. Where the two have forked,
    /// a branch with the secret wins over one without, and after that a branch with an entry by the arbiter.
    pub fn supersedes(&self, kept: &Self) -> Result<()> {
        let shared =
            self.lines.iter().zip(&kept.lines).take_while(|(ours, theirs)| ours.hash == theirs.hash).count();
        let weight = |escrow: &Self| {
            let is_ruled = escrow.lines[shared..].iter().any(|line| line.party == Party::Arbiter);
            (matches!(escrow.state.phase, Phase::Released(_) | Phase::Refunded(..)), is_ruled)
        };
        let entries = self.lines.len();
        let seen = kept.lines.len();
        match () {
            () if shared == seen || weight(self) > weight(kept) => Ok(()),
            () if shared == entries => Err(Error::False(format!(
                "the transcript is a replay: it has {entries} of the {seen} entries that this party has seen"
            ))),
            () => Err(Error::False(format!(
                "the transcript has another entry {} than the one that this party has seen",
                shared + 1
            ))),
        }
    }
}
