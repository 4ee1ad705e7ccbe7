//! Looking at what lies where. In a store opened read-only, none of this writes.

use std::ops::{ControlFlow, Range};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, Side, ZONE_BLOCKS, ZONE_BYTES};

use super::{Db, Table};
use crate::btree::{Ahead, Seek};
use crate::event::{named, on_device};
use crate::ids::{Lsn, PageId};
use crate::layout::{STAGING_ZONE, is_index_zone};
use crate::log::LogReader;
use crate::page::{Backup, CellKind, Change, Record};
use crate::pool::Mode;
use crate::recovery::{Job, rebuild};
use crate::{Error, Result, Source, check_key};

/// One page.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PageInfo {
    /// Its number.
    pub page: u64,
    /// Its byte offset on the device, after remapping.
    pub offset: u64,
    /// Its backup's byte offset, on the second device if there is one; `None` where the backup is in the log.
    pub backup_offset: Option<u64>,
    /// What a repair would start from; `None` if the page could not be rebuilt.
    pub source: Option<Source>,
    /// The log records that a repair of the page as last written would apply.
    pub chain_length: u32,
    /// What the page holds; `None` if it is lost.
    pub node: Option<NodeInfo>,
}

/// A node of a B-tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its PageLSN.
    pub lsn: u64,
    /// The root of its tree.
    pub root: u64,
    /// Zero for a leaf.
    pub level: u8,
    /// Rows, ghosts included, or children.
    pub entries: usize,
    /// Deleted rows that are still there.
    pub ghosts: usize,
    /// Bytes not in use.
    pub free_bytes: usize,
    /// Its low fence key.
    pub low: Vec<u8>,
    /// Its high fence key; `None` is above every key.
    pub high: Option<Vec<u8>>,
    /// Its foster child.
    pub foster: Option<u64>,
}

/// The pages that a read of one key uses.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Whether the key has a value.
    pub found: bool,
    /// The nodes above the leaf, from the root down.
    pub path: Vec<u64>,
    /// The leaf where the key is, or would be.
    pub leaf: PageInfo,
    /// The pages of a large value.
    pub value_pages: Vec<u64>,
}

named! {
    /// What a stretch of the device holds.
    Contents {
        /// A copy of the label and remap table.
        Label = "label",
        /// The recovery index, and the log's tail.
        Index = "index",
        /// A copy of the log.
        Log = "log",
        /// Pages.
        Pages = "pages",
        /// Their backups.
        Backups = "backups",
        /// The last batch of pages that was written.
Staging = "staging",
/// Spare blocks.
        Spares = "spares",
        /// Nothing.
        Free = "free",
    }
}

/// The device, from its start to its end.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceMap {
    /// Byte ranges, ascending and without gaps, as they were before any remapping.
    pub extents: Vec<(Range<u64>, Contents)>,
    /// Byte ranges that are retired.
    pub retired: Vec<Range<u64>>,
}

/// One log record.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RecordInfo {
    /// Where it lies in the log.
    pub lsn: u64,
    /// Its length in bytes.
    pub len: u64,
    /// A name for its kind, such as `write`, `split`, `index` or `commit`.
    pub kind: &'static str,
    /// The page that it is about.
    pub page: Option<u64>,
    /// The record before it on that page's chain.
    pub page_prev: Option<u64>,
    /// Its transaction; `None` for the system's own records.
    pub txn: Option<u64>,
    /// Whether it undoes another record.
    pub compensation: bool,
}

impl Db {
    /// Where `key` is, or would be.
    pub fn inspect_key(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<KeyInfo> {
        let (key, txns, tree) = (key.as_ref(), &self.store().txns, table.0.tree);
        check_key(key)?;
        let snapshot = self.snapshot();
        let cell = snapshot.reader().stored(&table.0, key)?;
        let (mut path, mut value_pages) = (Vec::new(), Vec::new());
        let mut walk = || {
            let leaf = txns.trees.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
                path.truncate(if node.id() == tree.0 { 0 } else { path.len() });
                path.push(node.id().0);
            });
            let leaf = leaf?.page();
            if let Some((CellKind::Large, reference)) = &cell {
                txns.visit_large(tree, key, reference.bytes(), |page, _, _| value_pages.push(page.0))?;
            }
            Ok(leaf)
        };
        let leaf = walk().map_err(|error| txns.explain(error, &table.0))?;
        path.pop();
        value_pages.dedup();
        Ok(KeyInfo { found: cell.is_some(), path, leaf: self.inspect_page(leaf.0)?, value_pages })
    }

    /// An allocated page.
    pub fn inspect_page(&self, page: u64) -> Result<PageInfo> {
        let (store, id) = (self.store(), PageId(page));
        let node = store.pool.read(id)?.map(|guard| {
            let node = guard.node();
            NodeInfo {
                lsn: node.lsn().0,
                root: node.tree().0.0,
                level: node.level(),
                entries: node.len(),
                ghosts: node.ghosts(),
                free_bytes: node.free(),
                low: node.low().to_vec(),
                high: node.high().map(Vec::from),
                foster: node.foster().map(|foster| foster.0),
            }
        });
        store.pool.without_writes(|| {
            let (entry, layout) = (store.index.entry(id)?, store.index.layout);
            if entry.backup == Backup::Free {
                return Err(Error::NoSuchPage { page });
            }
            let buf = &mut AlignedBuf::zeroed(layout.page_size);
            let job = Job::from_backup(id, entry, buf);
            let outcome = rebuild(&store.index, &mut [job])?[0];
            let backup =
                if let Backup::Slot(slot) = entry.backup { Some(layout.backup(id, slot)) } else { None };
            Ok(PageInfo {
                page,
                offset: store.volume.offset_of(layout.home(id)),
                backup_offset: backup.map(|at| on_device(store.volume.offset_of(at)).0),
                source: outcome.source,
                chain_length: outcome.source.map_or(0, |_| outcome.chain_length),
                node,
            })
        })
    }

    /// The numbers of all allocated pages, ascending.
    pub fn inspect_pages(&self) -> Result<Vec<u64>> {
        let (index, mut pages, mut from) = (&self.store().index, Vec::new(), 0);
        while let Some(zone) = index.next_used(from)? {
            pages.extend(index.entries(zone)?.into_iter().map(|(page, _)| page.0));
            from = zone + 1;
        }
        Ok(pages)
    }

    /// What lies where on the device. Of a pair, it is the first; the second has backups where that has pages.
    pub fn inspect_map(&self) -> Result<DeviceMap> {
        let store = self.store();
        let volume = &store.volume;
        let mut known: Vec<(u64, Contents)> =
            volume.label_offsets().into_iter().map(|offset| (offset, Contents::Label)).collect();
        let mut add = |zone: u32, contents: [Contents; 2]| {
            let offset =
                |side| volume.first_offset_of(Address { side, block: u64::from(zone) * ZONE_BLOCKS });
            known.extend(Side::BOTH.map(offset).into_iter().zip(contents));
        };
        store.log.segments().zones().iter().for_each(|zone| add(*zone, [Contents::Log; 2]));
        add(STAGING_ZONE, [Contents::Staging, Contents::Free]);
        volume.spare_zones().into_iter().for_each(|zone| add(zone, [Contents::Spares; 2]));
        let mut from = 0;
        while let Some(zone) = store.next_zone(from)? {
            if is_index_zone(zone) {
                add(zone, [Contents::Index; 2]);
            } else if !store.space.is_foreign(zone) {
                add(zone, [Contents::Pages, Contents::Backups]);
            }
            from = zone + 1;
        }
        known.retain(|(offset, _)| *offset < volume.size());
        known.sort_unstable();

        let mut extents: Vec<(Range<u64>, Contents)> = Vec::new();
        let mut extend = |end: u64, contents| match extents.last_mut() {
            Some((last, _)) if last.end >= end => {}
            Some((last, same)) if *same == contents => last.end = end,
            last => {
                let start = last.map_or(0, |(last, _)| last.end);
                extents.extend((start < end).then_some((start..end, contents)));
            }
        };
        for (offset, contents) in known {
            extend(offset, Contents::Free);
            extend(offset + ZONE_BYTES, contents);
        }
        extend(volume.size() / BLOCK as u64 * BLOCK as u64, Contents::Free);
        Ok(DeviceMap {
            extents,
            retired: volume.retired().into_iter().filter(|bytes| bytes.start < volume.size()).collect(),
        })
    }

    /// Shows `visit` the records of the log in order, until it breaks. They start at the oldest checkpoint whose
    /// log is still kept.
    pub fn inspect_log(&self, mut visit: impl FnMut(RecordInfo) -> ControlFlow<()>) -> Result<()> {
        let store = self.store();
        let (mut reader, mut bytes) = (LogReader::new(&store.log), Vec::new());
        let (mut lsn, end) = (store.first_record(), store.log.end());
        while lsn < end {
            reader.fetch((lsn.block() / 64 * 64..(lsn.block() / 64 + 1) * 64).collect(), &mut [])?;
            let (span, record) = reader.read(lsn, &mut bytes)?;
            if visit(describe(lsn, span.end.since(lsn), &record)).is_break() {
                break;
            }
            lsn = span.end;
        }
        Ok(())
    }
}

fn describe(lsn: Lsn, len: u64, record: &Record<'_>) -> RecordInfo {
    let bare = |kind| RecordInfo {
        lsn: lsn.0,
        len,
        kind,
        page: None,
        page_prev: None,
        txn: None,
        compensation: false,
    };
    match record {
        Record::Begin => RecordInfo { txn: Some(lsn.0), ..bare("begin") },
        Record::Commit(txn) => RecordInfo { txn: Some(txn.0), ..bare("commit") },
        Record::Abort(txn) => RecordInfo { txn: Some(txn.0), ..bare("abort") },
        Record::NotUndone { txn, page } => {
            RecordInfo { txn: Some(txn.0), page: Some(page.0), ..bare("not_undone") }
        }
        Record::Filler(_) => bare("filler"),
        Record::Repair(event) => RecordInfo { page: event.page, ..bare("repair") },
        Record::Index { page, entry, .. } => {
            let kind = match entry.backup {
                Backup::Free => "free",
                Backup::Lost => "lost",
                _ => "index",
            };
            RecordInfo { page: Some(page.0), ..bare(kind) }
        }
        Record::Page(record) => RecordInfo {
            page: Some(record.page.0),
            page_prev: Some(record.prev.0).filter(|prev| *prev > 0),
            txn: record.owner.map(|owner| owner.txn.0),
            compensation: record.owner.is_some() && record.undo.is_none(),
            ..bare(match record.change {
                Change::Format(_) => "format",
                Change::Image(_) => "image",
                Change::Write { kind: CellKind::Ghost, .. } => "delete",
                Change::Write { .. } => "write",
                Change::Set { .. } => "set",
                Change::Cut { .. } => "cut",
                Change::Purge { .. } => "purge",
                Change::Split { .. } => "split",
                Change::Adopted => "adopted",
                Change::Link { .. } => "link",
                Change::Repoint { .. } => "repoint",
                Change::Void { .. } => "void",
            })
        },
    }
}
