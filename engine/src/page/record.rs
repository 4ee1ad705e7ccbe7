//! The kinds of log record.

use zerocopy::little_endian::U32;

use super::entry::Entry;
use super::format::{CellKind, TRAIL_LEN, Version};
use crate::event::RepairEvent;
use crate::ids::{Lsn, PageId, Span, TreeId, TxnId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record<'a> {
    /// Its LSN is the transaction's id.
    Begin,
    Commit(TxnId),
    /// The transaction has been undone to its start.
    Abort(TxnId),
    Page(PageRecord<'a>),
    /// Sets a page's entry in the recovery index. It doubles as the record of a completed write (§5.2.4).
    Index {
        page: PageId,
        entry: Entry,
        trail: Trail,
    },
    Repair(RepairEvent),
    /// Undo could not reach a change of the transaction, because the page on its way is lost.
    NotUndone {
        txn: TxnId,
        page: PageId,
    },
    /// This many bytes that mean nothing. They move the end of the log on to another zone.
    Filler(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageRecord<'a> {
    pub page: PageId,
    /// The per-page chain (§5.1.4): the PageLSN that this record expects.
    pub prev: Lsn,
    /// `None` in a system transaction.
    pub owner: Option<Owner>,
    /// `None` in a system transaction and in a compensation record.
    pub undo: Option<Undo<'a>>,
    pub change: Change<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub txn: TxnId,
    /// The per-transaction chain (§5.1.1): the next record to undo after this one.
    pub undo_next: Lsn,
}

/// What logical undo, and a snapshot that must not see the change, need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Undo<'a> {
    pub tree: TreeId,
    pub before: Option<Version<'a>>,
}

/// A change to one page. Redo needs no other page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change<'a> {
    /// Allocates the page and gives it its first contents.
    Format(Image<'a>),
    Image(Image<'a>),
    /// A transaction's write, stamped with this record. It inserts at `slot` unless the key is there.
    Write {
        slot: u16,
        key: &'a [u8],
        kind: CellKind,
        value: &'a [u8],
    },
    /// Like `Write`, with a given stamp.
    Set {
        slot: u16,
        key: &'a [u8],
        version: Version<'a>,
    },
    /// Removes the slots from `from` up to `to`.
    Cut {
        from: u16,
        to: u16,
    },
    /// Removes ghosts of transactions below `horizon`, and trims the room of those below `settled`.
    Purge {
        horizon: Lsn,
        settled: Lsn,
    },
    /// Drops the keys from `key` on, which `foster` now holds.
    Split {
        key: &'a [u8],
        foster: PageId,
    },
    /// The parent has adopted the foster child.
    Adopted,
    /// Adds a child to a branch.
    Link {
        key: &'a [u8],
        child: PageId,
    },
    /// Points a branch to the new place of a child.
    Repoint {
        slot: u16,
        child: PageId,
    },
    /// Sets the transaction that a reader of this leaf must see. `low` and `high` are its fences.
    Void {
        txn: TxnId,
        low: &'a [u8],
        high: Option<&'a [u8]>,
    },
}

/// A node without its free middle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Image<'a> {
    pub front: &'a [u8],
    pub back: &'a [u8],
}

/// The log blocks that hold a chain, so that a repair can fetch them all at once. Only a hint: the back
/// pointers decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Trail {
    len: usize,
    marks: [U32; TRAIL_LEN],
}

impl Trail {
    pub(super) fn new(marks: impl IntoIterator<Item = U32>) -> Trail {
        let mut trail = Trail::default();
        for mark in marks.into_iter().take(TRAIL_LEN) {
            if trail.marks().last() != Some(&mark) {
                trail.marks[trail.len] = mark;
                trail.len += 1;
            }
        }
        trail
    }

    pub(super) fn mark(span: Span) -> U32 {
        let further = Lsn(span.end.0.saturating_sub(1)).block().saturating_sub(span.lsn.block()).min(3);
        ((span.lsn.block() << 2 | further) as u32).into()
    }

    pub(super) fn marks(&self) -> &[U32] {
        &self.marks[..self.len]
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The block numbers, given the chain's last LSN to supply their high bits.
    pub(crate) fn blocks(&self, last: Lsn) -> impl Iterator<Item = u64> {
        self.marks().iter().flat_map(move |mark| {
            let back = (last.block() as u32).wrapping_sub(mark.get() >> 2) & ((1 << 30) - 1);
            let first = last.block().saturating_sub(back.into());
            first..=first + u64::from(mark.get() & 3)
        })
    }
}

impl Record<'_> {
    /// What this record does to the recovery index, when it lies at `lsn`.
    pub(crate) fn index_entry(&self, lsn: Lsn) -> Option<(PageId, Entry)> {
        match *self {
            Record::Index { page, entry, trail } => {
                Some((page, Entry { trail: (!trail.is_empty()).then_some(lsn), ..entry }))
            }
            Record::Page(PageRecord { page, change: Change::Format(_), .. }) => {
                Some((page, Entry::formatted(lsn)))
            }
            _ => None,
        }
    }
}
