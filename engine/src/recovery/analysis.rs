//! Log analysis (Figure 12). It reads no page, of data or of the index.
//!
//! | Record              | Action                                                                  |
//! |---------------------|-------------------------------------------------------------------------|
//! | a change to a page  | the page is behind                                                      |
//! | an index entry      | the index page is behind; the data page is not, up to the PageLSN named |
//! | a format            | both                                                                    |

use std::collections::BTreeMap;

use crate::ids::{Lsn, PageId, Span};
use crate::page::{Backup, Change, Entry, PackedEntry, Record};

/// A page whose image on the device may lack changes that the log has.
#[derive(Clone, Debug)]
pub(crate) struct Behind {
    /// No change since the last recorded write lies below this.
    pub first: Lsn,
    pub last: Lsn,
    /// Log blocks with those changes, as a hint.
    pub blocks: Vec<u64>,
}

/// What the index pages on the device do not know yet.
#[derive(Default)]
pub(crate) struct Analysis {
    pub(super) behind: BTreeMap<PageId, Behind>,
    /// Entries for index pages that are not loaded.
    pub(super) entries: BTreeMap<PageId, PackedEntry>,
}

impl From<BTreeMap<PageId, PackedEntry>> for Analysis {
    /// For a new store whose pages are in their places already.
    fn from(entries: BTreeMap<PageId, PackedEntry>) -> Analysis {
        Analysis { entries, ..Analysis::default() }
    }
}

impl Analysis {
    pub(crate) fn note(&mut self, span: Span, record: &Record<'_>) {
        if let Some((page, entry)) = record.index_entry(span.lsn) {
            self.caught_up(page, &entry);
            self.entries.insert(page, entry.pack());
        }
        if let Record::Page(record) = record {
            let new = Behind { first: span.lsn, last: span.lsn, blocks: Vec::new() };
            let behind = self.behind.entry(record.page).or_insert(new);
            behind.last = span.lsn;
            if matches!(record.change, Change::Format(_) | Change::Image(_)) {
                behind.blocks.clear();
            }
            let from = span.lsn.block().max(behind.blocks.last().map_or(0, |last| last + 1));
            behind.blocks.extend(from..=Lsn(span.end.0 - 1).block());
        }
    }

    pub(super) fn caught_up(&mut self, page: PageId, entry: &Entry) {
        let gone = matches!(entry.backup, Backup::Free | Backup::Lost);
        if self.behind.get(&page).is_some_and(|behind| gone || behind.last <= entry.lsn) {
            self.behind.remove(&page);
        }
    }
}
