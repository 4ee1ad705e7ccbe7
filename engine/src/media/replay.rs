//! Putting pages on a volume that has no label yet, and applying a long log to them. The log goes in stretches,
//! each sorted by page, so a page is read and written once a stretch.

use std::collections::BTreeMap;
use std::ops::Range;

use mendb_blockdev::{AlignedBuf, PageRead, PageWrite, Volume};
use parking_lot::Mutex;

use crate::ids::{Lsn, PageId, Span};
use crate::layout::{Layout, holds_pages};
use crate::page::{Backup, Change, Entry, Node, PackedEntry, Record, redo};
use crate::recovery::judge;
use crate::vault::OldLog;
use crate::{Error, Options, Result, Task};

const STRETCH: u64 = 32 << 20;
const BATCH_BYTES: usize = 4 << 20;

/// The pages so far, each in its place and in the backup slot of the same number.
pub(super) struct Placed<'a> {
    pub volume: &'a Volume,
    pub layout: Layout,
    pub entries: Mutex<BTreeMap<PageId, PackedEntry>>,
}

/// What is known of one page while its records are applied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Free,
    Lost,
    /// The buffer has it.
    Whole,
}

impl Placed<'_> {
    pub(super) fn write(&self, pages: &[PageId], images: &mut [u8]) -> Result<()> {
        let (layout, slot) = (self.layout, |page: &PageId| page.place() as u8);
        let each = pages.iter().zip(images.chunks_mut(layout.page_size));
        let mut writes: Vec<_> =
            each.map(|(page, image)| PageWrite::new(layout.home(*page), image)).collect();
        self.volume.write(&mut writes).map_err(Error::device)?;
        writes.iter_mut().zip(pages).for_each(|(write, page)| write.at = layout.backup(*page, slot(page)));
        self.volume.write_proved(&mut writes).map_err(Error::device)?;
        let entry = |(write, page): (&PageWrite<'_>, &PageId)| {
            let node = Node::new(write.buf);
            (
                *page,
                Entry { base: node.updates(), ..Entry::bare(Backup::Slot(slot(page)), node.lsn()) }.pack(),
            )
        };
        self.entries.lock().extend(writes.iter().zip(pages).map(entry));
        Ok(())
    }

    fn read(&self, pages: &[PageId], images: &mut [u8]) -> Result<Vec<State>> {
        let (layout, known) = (self.layout, self.entries.lock());
        let entries: Vec<Entry> =
            pages.iter().map(|page| known.get(page).copied().unwrap_or_default().unpack()).collect();
        let each = pages.iter().zip(&entries).zip(images.chunks_mut(layout.page_size));
        let (stored, mut reads): (Vec<_>, Vec<_>) = each
            .filter(|((_, entry), _)| matches!(entry.backup, Backup::Slot(_)))
            .map(|((page, entry), image)| ((*page, entry.lsn), PageRead::new(layout.home(*page), image)))
            .unzip();
        self.volume.read(&mut reads);
        for ((page, lsn), read) in stored.into_iter().zip(&mut reads) {
            if judge(read.buf, read.fault, page)? != Ok(lsn) {
                read.at = layout.backup(page, page.place() as u8);
                self.volume.read(std::slice::from_mut(read));
                if judge(read.buf, read.fault, page)? != Ok(lsn) {
                    return Err(Error::io(
                        "read back a restored page",
                        std::io::ErrorKind::InvalidData.into(),
                    ));
                }
            }
        }
        let state = |entry: &Entry| match entry.backup {
            Backup::Free => State::Free,
            Backup::Lost => State::Lost,
            _ => State::Whole,
        };
        Ok(entries.iter().map(state).collect())
    }
}

pub(super) fn replay(
    placed: &Placed<'_>,
    log: &mut OldLog,
    range: Range<Lsn>,
    options: &Options,
) -> Result<()> {
    let (size, mut next) = (placed.layout.page_size, range.start);
    let mut images = AlignedBuf::zeroed(BATCH_BYTES);
    while next < range.end {
        let (start, mut bytes, mut records) = (next, Vec::new(), Vec::new());
        let of = |span: Span| span.lsn.since(start) as usize..span.end.since(start) as usize;
        while next.since(start) < STRETCH.min(range.end.since(start)) {
            let damaged = Error::LogDamaged { lsn: next.0 };
            let (span, _) = log.record(next, range.end, &mut bytes)?.ok_or(damaged.clone())?;
            if let Some(page) = Record::decode(&bytes[of(span)]).as_ref().and_then(subject) {
                let is_place = holds_pages(page.zone()) && page.place() < placed.layout.pages_per_zone();
                records.push(is_place.then_some((page, span)).ok_or(damaged)?);
            }
            next = span.end;
        }
        records.sort_unstable_by_key(|(page, span)| (*page, span.lsn));
        let chains: Vec<_> = records.chunk_by(|a, b| a.0 == b.0).collect();
        for chains in chains.chunks(BATCH_BYTES / size) {
            let pages: Vec<PageId> = chains.iter().map(|chain| chain[0].0).collect();
            let (states, mut whole) = (placed.read(&pages, &mut images)?, Vec::new());
            for (i, (chain, mut state)) in chains.iter().zip(states).enumerate() {
                for (_, span) in *chain {
                    let applied = Record::decode(&bytes[of(*span)])
                        .and_then(|record| apply(&mut images[i * size..][..size], state, *span, &record));
                    state = applied.ok_or(Error::LogDamaged { lsn: span.lsn.0 })?;
                }
                match state {
                    State::Free => drop(placed.entries.lock().remove(&pages[i])),
                    State::Lost => drop(
                        placed.entries.lock().insert(pages[i], Entry::bare(Backup::Lost, Lsn::NONE).pack()),
                    ),
                    State::Whole => {
                        images.copy_within(i * size..(i + 1) * size, whole.len() * size);
                        whole.push(pages[i]);
                    }
                }
            }
            placed.write(&whole, &mut images[..whole.len() * size])?;
        }
        options.progress(Task::Replay, next.since(range.start), range.end.since(range.start));
    }
    Ok(())
}

/// The page that a record changes. That the old store lost a page changes nothing: we may well have it.
fn subject(record: &Record<'_>) -> Option<PageId> {
    match record {
        Record::Page(record) => Some(record.page),
        Record::Index { page, entry: Entry { backup: Backup::Free, .. }, .. }
        | Record::NotUndone { page, .. } => Some(*page),
        _ => None,
    }
}

/// `None` if the record does not belong on the page.
fn apply(image: &mut [u8], state: State, span: Span, record: &Record<'_>) -> Option<State> {
    match record {
        _ if state == State::Whole && span.lsn <= Node::new(image).lsn() => Some(state),
        Record::Page(record)
            if state == State::Whole || matches!(record.change, Change::Format(_) | Change::Image(_)) =>
        {
            redo(image, span, record).then_some(State::Whole)
        }
        // It was freed or lost before the backup came to it, and later records say which.
        Record::Page(_) => Some(state),
        // Our copy would show a change that was rolled back.
        Record::NotUndone { .. } => Some(State::Lost),
        _ => Some(State::Free),
    }
}
