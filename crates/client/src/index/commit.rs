//! Making a commit: its body first, and then the head that names it.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use surety_protocol::{Head, Role};
use surety_sketch::{Iblt, RangeTree, ScopeId};

use super::Indexer;
use super::bodies::Bodies;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::Result;
use crate::heads::chain::{Chain, Format};
use crate::heads::parts::Parts;
use crate::heads::publish::{SwapRetries, warn_behind};
use crate::index::body::Address;
use crate::index::extract::{Splitter, scope_of_commit};
use crate::index::op::IndexOp;
use crate::index::paged::write::Inheritance;
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::keys::scopes::Scope;
use crate::repair::merge::{Merger, Renew, shed_levels};

/// What a commit does to the live blocks, besides adding its own.
pub(crate) enum Effect<'a> {
    /// It needs no other blocks.
    Nothing,
    /// Adds these. The tables are of the second set, which goes into the sketch.
    Add(&'a RangeTree, &'a RangeTree, &'a [&'a Iblt]),
    /// Keeps only these: the commit is a checkpoint.
    Keep(&'a RangeTree),
}

/// Tries to commit, as often as the caller rebases.
pub(crate) struct Committer<'a> {
    indexer: &'a Indexer,
    leases: &'a Leases,
    allowance: Allowance,
    /// The commit has this format, if the vault's is not newer.
    pub least_format: Format,
    /// A scope that the commit adds, or makes ready.
    pub new_scope: Option<Scope>,
    bodies: Bodies<'a>,
    /// Where the parts of the next try are, as far as they are stored.
    addresses: BTreeMap<ScopeId, Address>,
    merger: Option<Merger<'a>>,
    swaps: SwapRetries,
}

impl<'a> Committer<'a> {
    pub(crate) fn new(indexer: &'a Indexer, leases: &'a Leases, allowance: Allowance) -> Self {
        Self {
            indexer,
            leases,
            allowance,
            least_format: Format::One,
            new_scope: None,
            bodies: Bodies::new(indexer, leases, allowance),
            addresses: BTreeMap::new(),
            merger: None,
            swaps: SwapRetries::default(),
        }
    }

    /// Stores the extracts of an owner's commit. For a checkpoint, call it with all rows before each try: those of the last
    /// checkpoint stay as far as `inheritance` lets them, if they say the same.
    pub(crate) fn store_extracts(
        &mut self,
        index: &Index,
        body: &mut Spool<IndexOp>,
        inheritance: Option<&Inheritance>,
    ) -> Result<()> {
        let indexer = self.indexer;
        let old = if inheritance.is_some() { indexer.checkpoint_extracts(index)? } else { BTreeMap::new() };
        let may_stay = |blocks: &RangeTree| {
            inheritance.is_some_and(|inheritance| {
                !blocks.intersects(&inheritance.unproved)
                    && blocks.batches().all(|batch| batch.epoch() >= inheritance.oldest_epoch)
            })
        };
        let scopes = index.scopes.with(self.new_scope.clone());
        let sets = OnceCell::new();
        let of_snapshot = |commit| {
            let read = || {
                index
                    .snapshots(b"")
                    .map(|all| BTreeMap::from_iter(all.into_iter().map(|it| (it.commit, it.summary.set))))
            };
            let sets = sets.get_or_init(read).as_ref().map_err(Clone::clone)?;
            Ok(sets.get(&commit).map_or(ScopeId::NONE, |set| scopes.of(set)))
        };
        let temp_dir = &indexer.home.temp_dir();
        let splitter = Splitter {
            scopes: &scopes,
            snapshots: &of_snapshot,
            is_checkpoint: inheritance.is_some(),
            temp_dir,
        };
        self.addresses.clear();
        splitter.split(body, |scope, mut extract| {
            extract.pad(indexer.keyring.sizes.plain_bytes)?;
            let hash = extract.hash()?;
            let address = match old.get(&scope).filter(|old| old.hash == hash && may_stay(&old.blocks())) {
                Some(old) => old.clone(),
                None => {
                    let stored = self.bodies.store(index, scope, &mut extract)?;
                    // There may be a thousand. Parity reads their blocks back, and a checkpoint needs no table.
                    stored.pending_parity.stash = Default::default();
                    if inheritance.is_some() {
                        stored.table = Iblt::new(&indexer.keyring.params);
                    }
                    stored.address.clone()
                }
            };
            self.addresses.insert(scope, address);
            Ok(())
        })
    }

    /// Stores `body`, with all else that the head will name. Returns what the head is to hold of them.
    fn store_parts(
        &mut self,
        index: &Index,
        body: &mut Spool<IndexOp>,
        is_checkpoint: bool,
    ) -> Result<Parts> {
        let keyring = &self.indexer.keyring;
        let listed = match is_checkpoint {
            true => Vec::from_iter(index.scopes.with(self.new_scope.clone()).all().cloned()),
            false => Vec::from_iter(self.new_scope.clone()),
        };
        listed.iter().try_for_each(|scope| body.push(&IndexOp::Scope(scope.clone())))?;
        keyring.ciphers()?.add_scopes(&index.scopes.with(self.new_scope.clone()));
        let mut scope = ScopeId::NONE;
        if keyring.role() != Role::Owner {
            self.addresses.clear();
            scope = scope_of_commit(&index.scopes, body)?;
        } else if !is_checkpoint {
            self.store_extracts(index, body, None)?;
        }
        body.pad(keyring.sizes.plain_bytes)?;
        self.addresses.insert(scope, self.bodies.store(index, scope, body)?.address.clone());

        let mut parts = Parts::default();
        for (scope, address) in &self.addresses {
            parts.addresses.push((*scope, address.seal(&*keyring.cipher_of(*scope)?)));
        }
        parts.list_scopes(keyring.cipher()?, &listed);
        Ok(parts)
    }

    /// `pending_parity` is that of the new blocks. Returns the commit's number, or `None` if `index` is no longer the newest.
    pub(crate) fn attempt(
        &mut self,
        index: &Index,
        mut body: Spool<IndexOp>,
        effect: Effect<'_>,
        pending_parity: &PendingParity,
    ) -> Result<Option<u64>> {
        let indexer = self.indexer;
        let is_checkpoint = matches!(effect, Effect::Keep(_));
        let parts = self.store_parts(index, &mut body, is_checkpoint)?;
        let own_blocks = Address::blocks_of_all(&Vec::from_iter(self.addresses.values().cloned()));
        let uploaded =
            self.bodies.stored.values().filter(|stored| stored.address.blocks().is_subset(&own_blocks));
        let mut next = Chain::clone(&index.chain);
        let none = RangeTree::new();
        let (ids, sketched, tables) = match effect {
            Effect::Nothing => (&none, &none, &[][..]),
            Effect::Add(ids, sketched, tables) => (ids, sketched, tables),
            Effect::Keep(ids) => (ids, &none, &[][..]),
        };
        if is_checkpoint {
            next.levels
                .drop_blocks(&index.chain.live.difference(ids).difference(&own_blocks), &mut next.live);
            // A checkpoint takes the place of every commit before it, so the node must prove that it holds it.
            indexer.challenger.require_uploaded(&own_blocks, "the new checkpoint")?;
        }
        let fresh = own_blocks.union(ids).difference(&index.chain.live);
        next.live.add(&fresh);
        let mut both = PendingParity::default();
        both.include(pending_parity);
        uploaded.clone().for_each(|stored| both.include(&stored.pending_parity));
        let renew = if is_checkpoint { Renew::Small } else { Renew::Nothing };
        let merger = self
            .merger
            .get_or_insert_with(|| Merger::new(&indexer.repairer, self.leases, self.allowance, renew));
        merger.add(&mut next, &fresh, &both)?;

        let sealed = parts.to_bytes(index.format.max(self.least_format));
        let mut head = indexer.heads.sign_head(&index.chain, &next, sealed.clone(), is_checkpoint)?;
        while is_checkpoint && head.bytes() > Head::BYTES_MAX && !next.levels.all().is_empty() {
            tracing::warn!("the vault's levels are too scattered for one head; some parity is made anew");
            shed_levels(&indexer.repairer, &mut next)?;
            head = indexer.heads.sign_head(&index.chain, &next, sealed.clone(), true)?;
        }
        let has_won = match self.leases.outbox() {
            Some(outbox) => indexer
                .heads
                .has_won(&head, outbox.send(&indexer.remote, &head, &next.live, self.allowance))?,
            None => indexer.heads.swap(&head)?,
        };
        if !has_won {
            return self.swaps.lost().map(|()| None);
        }
        self.leases.release(&next.live);
        merger.confirm();

        let number = index.chain.tip.number + 1;
        let mut noted = indexer.replay_own(head, body, self.leases.pace());
        if !is_checkpoint {
            let mut table = Iblt::new(&indexer.keyring.params);
            uploaded
                .map(|stored| &stored.table)
                .chain(tables.iter().copied())
                .for_each(|part| table.combine(part));
            noted = noted
                .and(indexer.sketches.add_to_sketch(&own_blocks.union(sketched), table, self.leases.pace()))
                .and_then(|()| indexer.repairer.sweep_after_merge(&index.chain.live, &next.live));
        }
        if let Err(error) = noted {
            warn_behind(&format!("commit {number} is"), &error);
        }
        self.bodies.stored.clear();
        Ok(Some(number))
    }
}
