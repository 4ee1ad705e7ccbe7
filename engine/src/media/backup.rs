//! Taking a full backup while transactions go on: a checkpoint, every page as it then comes, and the log from the
//! checkpoint to the end.

use std::collections::BTreeMap;
use std::path::Path;

use mendb_blockdev::{AlignedBuf, PageRead, ZONE_BYTES};
use parking_lot::Mutex;

use super::stream;
use crate::ids::{Lsn, PageId};
use crate::log::LogReader;
use crate::maintenance::{Store, lasting};
use crate::page::Backup;
use crate::recovery::judge;
use crate::txn::View;
use crate::vault::{BackupWriter, Contents, MAX_PIECE, ZonePages};
use crate::{BackupReport, Cause, Result, Task};

/// In blocks of log.
const OVERLAP: u64 = 8;

pub(crate) fn back_up(store: &Store, path: &Path) -> Result<BackupReport> {
    // Where that fails, the cache has changes that may never be durable, and only a reopen can tell.
    store.log.flush()?;
    store.index.load_analysed()?;
    let expected = store.index.usage().0 * store.pool.page_size as u64;
    let writer = BackupWriter::create(path, store.options.force, expected)?;
    // The view holds the log that the backup needs.
    let contents = store.txns.with_view(|view| {
        let filled = fill(store, view, &writer);
        store.txns.check_view(view).and(filled)
    })?;
    let bytes = writer.finish(&contents)?;
    if store.log.writable().is_ok() {
        store.change_media(|media| media.full_backup = Some(lasting(path)))?;
    }
    if contents.zones.values().any(|zone| !zone.lost.is_empty()) {
        store.find_losses()?;
    }
    let pages = contents.zones.values().map(|zone| zone.held.len() as u64).sum();
    Ok(BackupReport { pages, bytes, lsn: contents.end.0, lost: store.lost_ranges() })
}

fn fill(store: &Store, view: &View, writer: &BackupWriter) -> Result<Contents> {
    // A device that takes no more writes needs its backup most. Its last checkpoint will do.
    if let Err(error) = store.checkpoint_now(false) {
        tracing::debug!("a backup starts from an older checkpoint: {error}");
    }
    let root = store.root();
    let (begin, ledger) = (root.log.checkpoint, root.log.ledger);
    let mut contents = Contents {
        store: store.volume.id(),
        layout: root.layout,
        log_size: root.log_size,
        begin,
        end: begin,
        ledger,
        zones: BTreeMap::new(),
        log: Vec::new(),
    };
    let mut zones = Vec::new();
    while let Some(zone) = store.index.next_used(zones.last().map_or(0, |last| last + 1))? {
        zones.push(zone);
    }
    let done = Mutex::new((BTreeMap::new(), 0));
    stream(
        &store.options,
        &zones,
        || AlignedBuf::zeroed(ZONE_BYTES as usize),
        |buf, zone| {
            store.txns.check_view(view)?;
            let mut pages = read_zone(store, *zone, begin, buf)?;
            pages.offset =
                writer.add_pages(&contents, &mut buf[..pages.held.len() * store.pool.page_size])?;
            let (zones, count) = &mut *done.lock();
            *count += pages.held.len() as u64;
            store.options.progress(Task::Backup, *count, store.index.usage().0);
            zones.insert(*zone, pages);
            Ok(())
        },
    )?;
    (contents.zones, contents.end) = (done.into_inner().0, store.log.end());
    // No backup may show a commit that a crash can still take back.
    store.log.flush_to(contents.end)?;
    let needed = view.horizon.max(store.log.start()).min(begin).block();
    // A little more lets a restore tell whether an archive has the same history.
    let held = |block: &u64| LogReader::new(&store.log).read_bytes(Lsn::of_block(*block), &mut [0]).is_ok();
    let first = Lsn::of_block(
        (needed.saturating_sub(OVERLAP)..needed).rev().take_while(held).last().unwrap_or(needed),
    );
    for from in (first.0..contents.end.0).step_by(MAX_PIECE as usize).map(Lsn) {
        let mut log = vec![0; contents.end.since(from).min(MAX_PIECE) as usize];
        LogReader::new(&store.log).read_bytes(from, &mut log)?;
        writer.add_log(&mut contents, from, &log)?;
    }
    Ok(contents)
}

/// Fills `buf` with the zone's pages, each with all changes below `begin` at least.
fn read_zone(store: &Store, zone: u32, begin: Lsn, buf: &mut [u8]) -> Result<ZonePages> {
    let (pool, size) = (&store.pool, store.pool.page_size);
    let verdicts = pool.without_writes(|| {
        let mut entries = store.index.entries(zone)?;
        // The log has the whole of a page that is newer than the backup.
        entries.retain(|(_, entry)| entry.backup != Backup::Unwritten || entry.lsn < begin);
        let mut reads: Vec<_> = (entries.iter().zip(buf.chunks_mut(size)))
            .map(|((page, _), buf)| PageRead::new(store.index.layout.home(*page), buf))
            .collect();
        store.volume.read(&mut reads);
        let mut verdicts = Vec::new();
        for ((page, entry), read) in entries.into_iter().zip(reads) {
            let sure = matches!(entry.backup, Backup::Slot(_) | Backup::Format | Backup::Image)
                && !store.index.is_behind(page);
            verdicts.push((
                page,
                match judge(read.buf, read.fault, page)? {
                    Ok(lsn) if sure && lsn == entry.lsn => Verdict::Good,
                    verdict if sure && store.index.entry(page)? == entry => {
                        Verdict::Failed(verdict.err().unwrap_or(Cause::Stale))
                    }
                    _ => Verdict::Unsure,
                },
            ));
        }
        Ok::<Vec<(PageId, Verdict)>, crate::Error>(verdicts)
    })?;
    for (page, verdict) in verdicts.iter().filter(|(page, _)| pool.is_resident(*page)) {
        // The cache hides this failure from readers. A load repairs the others.
        if let (Verdict::Failed(cause), Ok(())) = (verdict, store.log.writable()) {
            pool.rewrite(*page, *cause)?;
        }
    }
    let others: Vec<PageId> =
        verdicts.iter().filter(|(_, verdict)| *verdict != Verdict::Good).map(|(page, _)| *page).collect();
    let (mut pages, mut batches) = (ZonePages::default(), others.chunks(pool.batch()).peekable());
    for (i, (page, verdict)) in verdicts.into_iter().enumerate() {
        let at = pages.held.len() * size;
        if let Some(batch) = batches.next_if(|batch| batch[0] == page) {
            pool.load(batch)?;
        }
        if verdict == Verdict::Good {
            if at < i * size {
                buf.copy_within(i * size..(i + 1) * size, at);
            }
        } else if let Some(guard) = pool.read(page)? {
            buf[at..at + size].copy_from_slice(guard.node().bytes());
        } else {
            pages
                .lost
                .extend((store.index.entry(page)?.backup != Backup::Free).then_some(page.place() as u8));
            continue;
        }
        pages.held.push(page.place() as u8);
    }
    Ok(pages)
}

/// On the image in a page's own place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Good,
    Failed(Cause),
    /// Only the cache can tell.
    Unsure,
}
