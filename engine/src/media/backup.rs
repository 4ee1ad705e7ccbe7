//! Taking a full backup while transactions go on: a checkpoint, every page's image as it then comes, and the log from
//! the checkpoint to the end.

use std::ops::Range;
use std::path::Path;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;

use super::states_of_streams;
use crate::external::{BackupSink, BackupWriter, Chunk, Contents, MAX_PIECE};
use crate::ids::{Lsn, PageId, Timestamp};
use crate::layout::{Layout, Redundancy};
use crate::log::LogReader;
use crate::maintenance::{Reclaim, Store, lasting};
use crate::page::PageState;
use crate::pool::Images;
use crate::recovery::Sought;
use crate::txn::View;
use crate::{BackupReport, Error, Result, Task, parallel};

/// Blocks of log beyond what the backup needs, which let a restore tell whether an archive has the same history.
const OVERLAP: u64 = 8;
/// Bytes of pages in one chunk of the file, before they are packed.
const CHUNK: usize = 4 << 20;

/// What the threads of a backup have copied so far.
#[derive(Default)]
struct Copied {
    chunks: Vec<Chunk>,
    lost: Vec<PageId>,
    pages: u64,
}

pub(crate) fn back_up(store: &Store, sink: &dyn BackupSink) -> Result<BackupReport> {
    // A page that is written past the log, under a number that has been copied already, would be missed.
    let _full_logging = store.txns.log_every_row();
    // Where that fails, the cache has changes that may never be durable, and only a reopen can tell.
    store.log.flush()?;
    let writer = BackupWriter::start(sink, store.index.usage().live + store.pool.dirty.bytes())?;
    // The view holds the log that the backup needs.
    let contents = store.txns.with_view(|view| {
        let filled = fill(store, view, &writer);
        store.txns.check_view(view).and(filled)
    })?;
    let bytes = writer.finish(&contents)?;
    if !contents.lost.is_empty() {
        store.sweep.find_losses()?;
    }
    Ok(BackupReport {
        pages: contents.page_count(),
        bytes,
        lsn: contents.end.0,
        time: contents.time.map_or(UNIX_EPOCH, Timestamp::time),
        lost: store.sweep.lost_ranges(),
    })
}

/// Has the store remember the backup at `path`, as a last source for repairs.
pub(crate) fn note_backup(store: &Store, path: &Path) -> Result<()> {
    if store.log.writable().is_ok() {
        store.label.update(|root| root.media.full_backup = Some(lasting(path)))?;
        store.index.external.lock().backup = Some(lasting(path));
    }
    Ok(())
}

fn empty_contents(store: &Store) -> Contents {
    let root = store.label.hold();
    // A pair is a mirror by no one's choice, so a restore onto one device does not take that over.
    let redundancy = if store.volume.is_paired() { Redundancy::Parity } else { root.layout.redundancy };
    Contents {
        store: store.volume.id(),
        layout: Layout { redundancy, ..root.layout },
        log_size: root.log_size,
        dictionary: None,
        begin: root.log.checkpoint,
        end: root.log.checkpoint,
        summary: root.log.summary.clone(),
        chunks: Vec::new(),
        lost: Vec::new(),
        log: Vec::new(),
        time: None,
    }
}

fn fill(store: &Store, view: &View, writer: &BackupWriter<'_>) -> Result<Contents> {
    // A device that takes no more writes needs its backup most. Its last checkpoint will do.
    if let Err(error) = store.checkpointer.run(Reclaim::Usual) {
        tracing::debug!("a backup starts from an older checkpoint: {error}");
    }
    let mut contents = empty_contents(store);
    let copied = Mutex::new(Copied::default());
    parallel::for_each(&mut states_of_streams(&store.options), &ranges(store)?, |images, range| {
        store.txns.check_view(view)?;
        let (bytes, pages, lost) = read_pages(store, range, contents.begin, images)?;
        let chunk = writer.add_images(&contents, &pages, &bytes)?;
        let copied = &mut *copied.lock();
        copied.pages += pages.len() as u64;
        copied.chunks.extend(chunk);
        copied.lost.extend(lost);
        store.options.progress(Task::Backup, copied.pages, store.index.allocated_pages())
    })?;
    Copied { chunks: contents.chunks, lost: contents.lost, .. } = copied.into_inner();
    contents.chunks.sort_by_key(|chunk| *chunk.pages.start());
    // Only now, since a compaction may have made it meanwhile.
    contents.dictionary = store.index.codec.dictionary().cloned();
    contents.end = store.log.end();
    contents.time = store.txns.logs_times.then(Timestamp::now);
    // No backup may show a commit that a crash can still take back.
    store.log.flush_to(contents.end)?;

    // The view holds the log only from its horizon on, so no checkpoint may reclaim what lies before that meanwhile.
    let mut no_reclaim = Some(store.checkpointer.hold());
    if contents.begin < store.log.start() {
        return Err(Error::SnapshotExpired);
    }
    let needed = view.horizon.max(store.log.start()).min(contents.begin).block();
    let is_held =
        |block: &u64| LogReader::new(&store.log).read_bytes(Lsn::of_block(*block), &mut [0]).is_ok();
    // Memory may still have blocks that are reclaimed, but not for long.
    let overlap = needed.saturating_sub(OVERLAP).max(store.log.start().block())..needed;
    let first = overlap.rev().take_while(is_held).last().unwrap_or(needed);
    for from in (Lsn::of_block(first).0..contents.end.0).step_by(MAX_PIECE as usize).map(Lsn) {
        if from < view.horizon {
            no_reclaim.get_or_insert_with(|| store.checkpointer.hold());
            if from < store.log.start() {
                return Err(Error::SnapshotExpired);
            }
        }
        let mut log = vec![0; contents.end.since(from).min(MAX_PIECE) as usize];
        LogReader::new(&store.log).read_bytes(from, &mut log)?;
        // The sink may be slow, and writers may be waiting for a checkpoint.
        drop(no_reclaim.take());
        writer.add_log(&mut contents, from, &log)?;
    }
    Ok(contents)
}

/// Stretches of page numbers that cover all allocated pages, one for each chunk.
fn ranges(store: &Store) -> Result<Vec<Range<PageId>>> {
    let per_chunk = (CHUNK / store.pool.page_size) as u64;
    let mut ranges: Vec<Range<PageId>> = Vec::new();
    store.index.for_each_batch(Sought::Allocated, |pages| {
        for (page, _) in pages {
            if !ranges.last().is_some_and(|last| last.contains(&page)) {
                ranges.push(page..PageId(page.0 + per_chunk));
            }
        }
        Ok(())
    })?;
    Ok(ranges)
}

/// The images of the pages in `range`, each with all changes below `begin` at least; their pages; and the lost pages.
fn read_pages(
    store: &Store,
    range: &Range<PageId>,
    begin: Lsn,
    repaired: &mut Images,
) -> Result<(Vec<u8>, Vec<PageId>, Vec<PageId>)> {
    let (index, pool) = (&store.index, &store.pool);
    let mut wanted = Vec::new();
    for page in (range.start.0..range.end.0).map(PageId) {
        let entry = index.entry(page)?;
        // The log has the whole of a page that is newer than the backup.
        if !entry.is_free() && (entry.state != PageState::Unwritten || entry.lsn < begin) {
            wanted.push(page);
        }
    }
    let mut stored = Vec::new();
    let found = index.read_images(&wanted, &mut stored)?;
    if found.iter().all(Option::is_some) {
        return Ok((stored, wanted, Vec::new()));
    }

    // The others come by way of the cache, which repairs them.
    let (needed, _) = pool.versions_needed();
    let others =
        Vec::from_iter(wanted.iter().zip(&found).filter(|(_, found)| found.is_none()).map(|(page, _)| *page));
    let mut batches = others.chunks(pool.batch()).peekable();
    let (mut bytes, mut pages, mut lost) = (Vec::new(), Vec::new(), Vec::new());
    for (page, found) in wanted.into_iter().zip(found) {
        if let Some(batch) = batches.next_if(|batch| batch[0] == page) {
            pool.load(batch)?;
        }
        repaired.clear();
        match found {
            Some((_, range)) => bytes.extend_from_slice(&stored[range]),
            None if pool.pack_current(page, &needed, repaired)? => bytes.extend_from_slice(&repaired.bytes),
            None => {
                lost.extend((!index.entry(page)?.is_free()).then_some(page));
                continue;
            }
        }
        pages.push(page);
    }
    Ok((bytes, pages, lost))
}
