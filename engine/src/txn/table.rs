//! A table as its handles share it, and the key ranges that tables have lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use super::{CatalogRow, Txns, View};
use crate::codec::{Decoder, Encode};
use crate::ids::{TreeId, TxnId};
use crate::lock::{Mutex, rank};
use crate::lost::LostRange;
use crate::{Error, Result};

pub(crate) struct TableState {
    /// Tells one open store from another.
    pub(super) store: u64,
    pub name: String,
    pub tree: TreeId,
    /// The types of its keys and values, if it was made as a typed table.
    pub types: Option<String>,
    dropped_by: AtomicU64,
}

impl TableState {
    pub(super) fn new_store() -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        NEXT.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn new(store: u64, name: &str, tree: TreeId) -> Arc<TableState> {
        TableState::of_row(store, name, CatalogRow { tree, types: None })
    }

    pub(super) fn of_row(store: u64, name: &str, CatalogRow { tree, types }: CatalogRow) -> Arc<TableState> {
        Arc::new(TableState { store, name: name.to_owned(), tree, types, dropped_by: TxnId::NEVER.0.into() })
    }

    #[inline]
    pub(super) fn dropped_by(&self) -> TxnId {
        TxnId(self.dropped_by.load(Ordering::Acquire))
    }

    pub(super) fn set_dropped_by(&self, txn: TxnId) {
        self.dropped_by.store(txn.0, Ordering::Release);
    }

    pub(super) fn missing(&self) -> Error {
        Error::NoSuchTable { table: self.name.clone() }
    }
}

impl Txns {
    #[inline]
    pub(super) fn check_table(&self, table: &TableState, view: &View) -> Result<()> {
        if table.store == self.catalog.store && !view.sees(table.dropped_by()) {
            Ok(())
        } else {
            Err(table.missing())
        }
    }

    /// Names the table in an error, and remembers a loss.
    #[cold]
    pub(crate) fn explain(&self, error: Error, table: &TableState) -> Error {
        let error = error.in_table(&table.name);
        if let Error::Lost { table: name, from, to, .. } = &error {
            self.lost.note(LostRange { table: name.clone(), from: from.clone(), to: to.clone() });
            // A `delete_range` that jumped over the lost page could not make its keys usable again.
            self.ghost_runs.forget_tree(table.tree);
        }
        error
    }
}

/// The losses met so far. The label keeps them, so they are bounded; a scrub finds them all again.
#[derive(Default)]
pub(crate) struct LostRanges {
    ranges: Mutex<rank::Innermost, Vec<LostRange>>,
    changed: AtomicBool,
}

impl LostRanges {
    const MAX_RANGES: usize = 200;

    pub(crate) fn new(ranges: Vec<LostRange>) -> LostRanges {
        LostRanges { ranges: ranges.into(), changed: false.into() }
    }

    fn note(&self, range: LostRange) {
        let mut ranges = self.ranges.lock();
        if let Err(at) = ranges.binary_search(&range)
            && ranges.len() < LostRanges::MAX_RANGES
        {
            ranges.insert(at, range);
            self.changed.store(true, Ordering::Relaxed);
        }
    }

    pub(crate) fn forget(&self, range: &LostRange) {
        self.ranges.lock().retain(|ours| ours != range);
        self.changed.store(true, Ordering::Relaxed);
    }

    pub(crate) fn list(&self) -> Vec<LostRange> {
        self.ranges.lock().clone()
    }

    pub(crate) fn is_unsaved(&self) -> bool {
        self.changed.load(Ordering::Relaxed)
    }

    pub(crate) fn take_for_saving(&self) -> Vec<LostRange> {
        self.changed.store(false, Ordering::Relaxed);
        self.list()
    }

    pub(crate) fn encode(ranges: &[LostRange], out: &mut Vec<u8>) {
        out.int(ranges.len() as u64);
        for range in ranges {
            out.bytes(range.table.as_bytes());
            out.bytes(&range.from);
            out.bytes(range.to.as_deref().unwrap_or_default());
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Option<Vec<LostRange>> {
        input.list(|input| {
            let table = String::from_utf8(input.bytes()?.to_vec()).ok()?;
            Some(LostRange {
                table,
                from: input.bytes()?.to_vec(),
                to: Some(input.bytes()?.to_vec()).filter(|to| !to.is_empty()),
            })
        })
    }
}
