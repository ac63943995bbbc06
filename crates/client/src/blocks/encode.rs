//! Encoding a level, and storing its parity.

use std::sync::Arc;

use surety_env::cores;
use surety_parity::{Check, Coder, Level, Levels, Policy, Salt, Stripes};
use surety_sketch::{RangeTree, ScopeId};
use surety_text::NextStep;

use super::BlockStore;
use crate::blocks::lease::Leases;
use crate::blocks::stash::{Slot, Stash, pieces};
use crate::blocks::upload::{Allowance, Uploader};
use crate::error::{ErrorKind, Result};
use crate::platform::check_cancelled;
use crate::platform::ordered::Ordered;

/// The most threads that encode one level. Each holds a few copies of a stripe in memory.
const CODERS_MAX: usize = 4;

/// What an upload has towards the parity of its blocks.
#[derive(Default)]
pub(crate) struct PendingParity {
    /// The levels that it has filled. Its leases hold their parity.
    pub levels: Vec<Level>,
    /// The rest of its blocks.
    pub stash: Stash,
}

impl PendingParity {
    pub(crate) fn include(&mut self, other: &Self) {
        self.levels.extend_from_slice(&other.levels);
        self.stash.include(&other.stash);
    }

    pub(crate) fn parity(&self) -> RangeTree {
        surety_parity::parity_of(&self.levels)
    }
}

impl BlockStore {
    /// Makes a level of `data`, which `stash` has, and stores its parity in batches that `leases` holds.
    pub(crate) fn encode_level(
        &self,
        policy: Policy,
        data: RangeTree,
        stash: &Stash,
        leases: &Leases,
        allowance: Allowance,
    ) -> Result<Level> {
        let salt = Salt(self.keyring.epoch().stamp(surety_env::fresh_bytes()));
        let shape = policy.shape(&data);
        let stripes = Arc::new(Stripes::new(&self.keyring.cipher()?.stripes(&salt.0), salt, shape));
        let slots: Arc<[Slot]> =
            data.ids().map(|id| stash.slot(id)).collect::<Option<_>>().ok_or_else(unfit)?;

        let coders = cores().min(CODERS_MAX).min(shape.stripes);
        let parity_stash = Stash::default();
        let mut jobs = Ordered::new(self, coders);
        let mut coded = Vec::new();
        for first in 0..coders {
            let stripes = Arc::clone(&stripes);
            let slots = Arc::clone(&slots);
            let parity_stash = parity_stash.clone();
            let share = first * shape.stripes / coders..(first + 1) * shape.stripes / coders;
            jobs.push(move |store| store.encode_stripes(&stripes, share, &slots, &parity_stash))?;
        }
        while let Some(more) = jobs.pop()? {
            coded.extend(more);
        }

        let mut rows = Vec::from_iter(
            coded
                .iter()
                .enumerate()
                .flat_map(|(stripe, (parity, _))| stripes.places(stripe).skip(shape.data_rows).zip(parity)),
        );
        rows.sort_by_key(|(place, _)| *place);
        let mut uploader = Uploader::new(self, leases, allowance, u64::MAX)?.unsketched();
        rows.into_iter().try_for_each(|(_, slot)| uploader.write(&slot.read(self)?))?;

        let lengths = (0..).zip(slots.iter().map(|slot| slot.bytes as u32));
        Ok(Level {
            salt,
            percent: policy.percent,
            data,
            short: lengths.filter(|(_, bytes)| *bytes as usize != self.keyring.sizes.plain_bytes).collect(),
            parity: uploader.finish()?.batches.into_iter().map(RangeTree::from).collect(),
            checks: coded.iter().map(|(_, check)| *check).collect(),
        })
    }

    /// Puts the parity of each stripe in `share` into `parity_stash`.
    fn encode_stripes(
        &self,
        stripes: &Stripes,
        share: std::ops::Range<usize>,
        slots: &[Slot],
        parity_stash: &Stash,
    ) -> Result<Vec<(Vec<Slot>, Check)>> {
        let mut coder = self.coder(stripes)?;
        let encode = |stripe| {
            check_cancelled()?;
            let places = stripes.places(stripe).take(stripes.shape().data_rows);
            let data = places.map(|place| slots.get(place).map_or(Ok(Vec::new()), |slot| slot.read(self)));
            let (parity, check) = coder.encode(&data.collect::<Result<Vec<_>>>()?).ok_or_else(unfit)?;
            let parity = parity.concat();
            Ok((
                parity_stash.write(self, &parity, pieces(parity.len(), self.keyring.sizes.plain_bytes))?,
                check,
            ))
        };
        share.map(encode).collect()
    }

    /// `None` if the vault has no parity.
    pub(crate) fn policy(&self, levels: &Levels) -> Option<Policy> {
        Policy::new(levels.percent, self.keyring.params.block_bytes())
    }

    pub(crate) fn stripes(&self, level: &Level) -> Result<Stripes> {
        let cipher = self.keyring.cipher_of(scope_of(level))?;
        Ok(Stripes::new(&cipher.stripes(&level.salt.0), level.salt, level.shape()))
    }

    pub(crate) fn coder(&self, stripes: &Stripes) -> Result<Coder> {
        Coder::new(stripes, self.keyring.sizes.plain_bytes).ok_or_else(unfit)
    }
}

/// The scope of the key that made the level. That key can read all of the level's data.
pub(crate) fn scope_of(level: &Level) -> ScopeId {
    level.parity_blocks().batches().next().map_or(ScopeId::NONE, |batch| batch.scope())
}

pub(crate) fn unfit() -> crate::Error {
    ErrorKind::Failed.because(format!(
        "this vault's blocks do not fit the parity code; run {}",
        NextStep::SetParity.with("off")
    ))
}
