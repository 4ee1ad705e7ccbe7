//! Applying a long log to the pages of a restored store. The log goes in stretches, each sorted by page, so a page is
//! read and written once a stretch.

use std::ops::Range;

use crate::external::OldLog;
use crate::ids::{Lsn, PageId, Span};
use crate::maintenance::Store;
use crate::page::{Entry, PageState, Record};
use crate::txn::{AdmissionControl, WriteKind};
use crate::{Error, Result, Task};

const STRETCH: u64 = 32 << 20;

pub(super) fn replay(store: &Store, log: &mut OldLog, range: Range<Lsn>) -> Result<()> {
    let mut next = range.start;
    while next < range.end {
        let start = next;
        let within = |span: Span| span.lsn.since(start) as usize..span.end.since(start) as usize;
        let mut bytes = Vec::new();
        let mut records = Vec::new();
        while next.since(start) < STRETCH.min(range.end.since(start)) {
            let damaged = Error::LogDamaged { lsn: next.0 };
            let (span, _) = log.record(next, range.end, &mut bytes)?.ok_or(damaged.clone())?;
            if let Some(page) = Record::decode(&bytes[within(span)]).as_ref().and_then(subject) {
                if !(PageId::FIRST..PageId::END).contains(&page) {
                    return Err(damaged);
                }
                records.push((page, span));
            }
            next = span.end;
        }
        records.sort_unstable_by_key(|(page, span)| (*page, span.lsn));
        let chains: Vec<_> = records.chunk_by(|a, b| a.0 == b.0).collect();
        for chains in chains.chunks(store.pool.batch()) {
            make_room(store)?;
            store.pool.load(&Vec::from_iter(chains.iter().map(|chain| chain[0].0)))?;
            for (page, span) in chains.iter().flat_map(|chain| *chain) {
                // A page that is formatted and freed over and over logs each time.
                if !store.log_space.has_room() {
                    make_room(store)?;
                }
                store.admission.admit(WriteKind::Delete)?;
                match Record::decode(&bytes[within(*span)]) {
                    Some(Record::Page(record)) => store.pool.replay_change(*span, &record)?,
                    // Our copy would show a change that was rolled back.
                    Some(Record::NotUndone { .. }) => store.pool.replay_end(*page, *span, PageState::Lost)?,
                    _ => store.pool.replay_end(*page, *span, PageState::Free)?,
                }
                // The new store's log has none of these changes, so it cannot stand in for a page that found no room.
                if store.index.redo_count() > 0 {
                    return store.log.writable().and(Err(Error::Full));
                }
            }
        }
        store.options.progress(Task::Replay, next.since(range.start), range.end.since(range.start))?;
    }
    Ok(())
}

/// Keeps the new store's log from filling with the records of its own writes.
pub(super) fn make_room(store: &Store) -> Result<()> {
    store.log_space.update_reserves();
    store.checkpointer.run_if_due()?;
    store.checkpointer.find_log_room_for_images()
}

/// The page that a record changes. That the old store lost a page changes nothing: we may well have it.
fn subject(record: &Record<'_>) -> Option<PageId> {
    match record {
        Record::Page(record) => Some(record.page),
        Record::Index { page, entry: Entry { state: PageState::Free, .. }, .. }
        | Record::NotUndone { page, .. } => Some(*page),
        _ => None,
    }
}
