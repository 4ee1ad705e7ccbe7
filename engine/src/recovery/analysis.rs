//! Log analysis (Figure 12). It reads no page, of data or of the index.
//!
//! | Record             | What follows                                                                          |
//! |--------------------|---------------------------------------------------------------------------------------|
//! | a change to a page | the page needs redo                                                                   |
//! | an index entry     | the index and the stripes' live bytes need it; the page needs no redo up to its LSN   |
//! | a format           | both                                                                                  |
//! | a stripe           | the stripe table needs it                                                             |
//!
//! A stripe that no record names is free, whatever was written to it, and no stripe is continued.

use std::collections::BTreeMap;

use super::stripe_table::TableChange;
use crate::ids::{Lsn, PageId, Span};
use crate::page::{Change, Entry, PackedEntry, PageState, Record};

/// The changes to a page that the log has and its image lacks.
#[derive(Clone, Debug)]
pub(super) struct PendingRedo {
    pub last: Lsn,
    /// Log blocks with those changes, as a hint.
    pub blocks: Vec<u64>,
}

/// What the index pages on the device do not know yet.
#[derive(Default)]
pub(crate) struct Analysis {
    pub(super) redo: BTreeMap<PageId, PendingRedo>,
    /// Entries for leaves that are not loaded.
    pub(super) entries: BTreeMap<PageId, PackedEntry>,
    /// In log order, until the stripe table has been loaded.
    pub(super) table_changes: Vec<(Lsn, TableChange)>,
}

impl Analysis {
    pub(crate) fn note(&mut self, span: Span, record: &Record<'_>) {
        self.table_changes.extend(TableChange::of(record).map(|change| (span.lsn, change)));
        let is_page = |page: PageId| (PageId::FIRST..PageId::END).contains(&page);
        if let Some((page, entry)) = record.index_entry(span.lsn).filter(|(page, _)| is_page(*page)) {
            self.note_entry(page, &entry);
            self.entries.insert(page, entry.pack());
        }
        if let Record::Page(record) = record
            && is_page(record.page)
        {
            let redo =
                self.redo.entry(record.page).or_insert(PendingRedo { last: span.lsn, blocks: Vec::new() });
            redo.last = span.lsn;
            if matches!(record.change, Change::Format(_) | Change::Image(_)) {
                redo.blocks.clear();
            }
            let from = span.lsn.block().max(redo.blocks.last().map_or(0, |last| last + 1));
            redo.blocks.extend(from..=Lsn(span.end.0 - 1).block());
        }
    }

    /// Ends the page's need for redo, if `entry` has its last change or the page is gone.
    pub(super) fn note_entry(&mut self, page: PageId, entry: &Entry) {
        let is_gone = matches!(entry.state, PageState::Free | PageState::Lost);
        if self.redo.get(&page).is_some_and(|redo| is_gone || redo.last <= entry.lsn) {
            self.redo.remove(&page);
        }
    }
}
