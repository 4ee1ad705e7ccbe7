//! Looking at what lies where. In a store opened read-only, none of this writes.

use std::ops::{ControlFlow, Range};
use std::time::SystemTime;

use super::{Db, Table};
use crate::btree::{Ahead, Seek};
use crate::event::{named, on_device};
pub use crate::external::{ArchivedLog, ArchivedRange, list_archive};
use crate::ids::{Lsn, PageId, Timestamp};
use crate::log::LogReader;
use crate::page::{CellKind, Change, PageState, Record};
use crate::pool::{Mode, Which};
use crate::recovery::Sought;
use crate::stripe::Cell;
use crate::{Error, Result, Source, check_key};

/// One page.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PageInfo {
    /// Its number.
    pub page: u64,
    /// The byte offset on the device of its image's first block, after remapping. Zero if it has no image: it is
    /// lost, or only the log has it.
    pub offset: u64,
    /// The byte offset at which the image starts, within that block. It may go on in other blocks.
    pub image_offset: u64,
    /// The image's length in bytes.
    pub image_len: usize,
    /// The first block of the mirror's copy, on the second device if there is one; else of the image before the
    /// page's last write, while that is still there.
    pub backup_offset: Option<u64>,
    /// The parity blocks that guard the image's blocks. Those of a pair lie on the second device.
    pub parity_offsets: Vec<u64>,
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
        /// Second copies of pages: the mirror's, or the backup pages of format 1.
        Backups = "backups",
        /// In a store of format 1, the last batch of pages that was written.
        Staging = "staging",
        /// Spare blocks.
        Spares = "spares",
        /// Nothing.
        Free = "free",
        /// The parity of a stripe.
        Parity = "parity",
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
    /// The stripes in use.
    pub stripes: Vec<StripeInfo>,
}

/// Extents of 1 MiB that lie far apart, and whose blocks guard each other.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StripeInfo {
    /// Its number.
    pub stripe: u32,
    /// The byte offsets of the extents with pages, before any remapping.
    pub data_offsets: Vec<u64>,
    /// Those of the extents with parity. Of a pair, that one lies on the second device.
    pub parity_offsets: Vec<u64>,
    /// How much of each extent has been written, in bytes.
    pub written_bytes: u64,
    /// Bytes of images that are still in use.
    pub live_bytes: u64,
    /// Bytes of images that it can hold.
    pub capacity: u64,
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
    /// When a commit was made. Format 1 did not note that.
    pub time: Option<SystemTime>,
}

impl Db {
    /// Where `key` is, or would be.
    pub fn inspect_key(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<KeyInfo> {
        self.check_process()?;
        let key = key.as_ref();
        let txns = &self.store().txns;
        let tree = table.0.tree;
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
        self.check_process()?;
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
        let index = &store.index;
        match index.entry(id)?.state {
            PageState::Free => return Err(Error::NoSuchPage { page }),
            // It gets a place, so that there is one to tell.
            PageState::Unwritten if store.log.takes_records() => {
                store.cleaner.write_pages(&[id], Which::Changed)?
            }
            _ => {}
        }
        let _stripes_stay = store.cleaner.hold();
        let offset_of = |at| on_device(store.volume.offset_of(at)).0;
        let rebuilt = index.rehearse_repair(id)?;
        let offset = index.address_of(id)?.map_or(0, offset_of);
        let mut info = PageInfo {
            page,
            offset,
            image_offset: offset,
            image_len: 0,
            backup_offset: None,
            parity_offsets: Vec::new(),
            source: rebuilt.map(|rebuilt| rebuilt.source),
            chain_length: rebuilt.map_or(0, |rebuilt| rebuilt.chain_length),
            node,
        };
        if let Some((stripe, at)) = index.image_of(id)? {
            let parities = stripe.extents.width()..stripe.extents.len();
            let cells = at
                .groups()
                .into_iter()
                .flat_map(|group| parities.clone().map(move |extent| Cell { extent, group }));
            info.offset = offset_of(stripe.address(at.first_cell()));
            info.image_offset = info.offset + at.start_in_block() as u64;
            info.image_len = at.len.into();
            info.parity_offsets = cells.map(|cell| offset_of(stripe.address(cell))).collect();
        } else if index.address_of(id)?.is_some() {
            info.image_len = store.pool.page_size;
        }
        info.backup_offset = index.second_copy(id)?.map(offset_of);
        Ok(info)
    }

    /// The numbers of all allocated pages, ascending.
    pub fn inspect_pages(&self) -> Result<Vec<u64>> {
        self.check_process()?;
        let mut pages = Vec::new();
        self.store().index.for_each_batch(Sought::Allocated, |batch| {
            pages.extend(batch.into_iter().map(|(page, _)| page.0));
            Ok(())
        })?;
        Ok(pages)
    }

    /// Shows `visit` the records of the log in order, until it breaks. They start at the oldest checkpoint whose
    /// log is still kept.
    pub fn inspect_log(&self, mut visit: impl FnMut(RecordInfo) -> ControlFlow<()>) -> Result<()> {
        self.check_process()?;
        let store = self.store();
        let (mut reader, mut bytes) = (LogReader::new(&store.log), Vec::new());
        let (mut lsn, end) = (store.label.hold().first_record(), store.log.end());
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
        time: None,
    };
    match record {
        Record::Begin => RecordInfo { txn: Some(lsn.0), ..bare("begin") },
        Record::Commit(txn, time) => {
            RecordInfo { txn: Some(txn.0), time: time.map(Timestamp::time), ..bare("commit") }
        }
        Record::Abort(txn) => RecordInfo { txn: Some(txn.0), ..bare("abort") },
        Record::NotUndone { txn, page } => {
            RecordInfo { txn: Some(txn.0), page: Some(page.0), ..bare("not_undone") }
        }
        Record::Load { owner, .. } => RecordInfo { txn: Some(owner.txn.0), ..bare("load") },
        Record::Stripe { .. } => bare("stripe"),
        Record::Filler(_) => bare("filler"),
        Record::Repair(event) => RecordInfo { page: event.page, ..bare("repair") },
        Record::Index { page, entry, .. } => {
            let kind = match entry.state {
                PageState::Free => "free",
                PageState::Lost => "lost",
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
                Change::Unload { .. } => "unload",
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
