//! A bound on the tables that are kept in memory for blocks which no leaf has yet.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use surety_sketch::{Iblt, Params, RangeTree, Record};

/// How many more tables there may be. Clones share the count.
#[derive(Clone, Debug)]
pub struct TableQuota(Arc<AtomicUsize>);

/// One of a quota's tables. Dropping it gives that back.
#[derive(Debug)]
pub(crate) struct Permit(TableQuota);

impl TableQuota {
    /// Allows `tables` at a time.
    pub fn new(tables: usize) -> Self {
        Self(Arc::new(tables.into()))
    }

    pub(crate) fn try_take(&self) -> Option<Permit> {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).ok().map(|_| Permit(self.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Relaxed);
    }
}

/// The IBLT of some blocks, on its way into a leaf.
#[derive(Debug)]
pub(crate) struct MemoryTable {
    pub ids: RangeTree,
    pub iblt: Iblt,
    _permit: Option<Permit>,
}

impl MemoryTable {
    /// Only a table that goes into its leaf at once may be without a `permit`.
    pub(crate) fn new(params: &Params, permit: Option<Permit>) -> Self {
        Self { ids: RangeTree::new(), iblt: Iblt::new(params), _permit: permit }
    }

    /// A block that is in it already is passed over.
    pub(crate) fn add(&mut self, record: Record<'_>) {
        if !self.ids.contains(record.id()) {
            self.ids.insert(record.id());
            self.iblt.update(record.id(), record.tag(), record.bytes());
        }
    }
}
