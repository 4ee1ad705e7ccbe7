//! The kinds of log record.

use zerocopy::little_endian::U32;

use super::entry::{Entry, PageState, TableSlot};
use super::format::{CellKind, MAX_CHAIN_BLOCKS, Version};
use crate::bytes::common_prefix;
use crate::event::RepairEvent;
use crate::ids::{Lsn, PageId, Span, Timestamp, TreeId, TxnId};
use crate::stripe::{Location, StripeId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record<'a> {
    /// Its LSN is the transaction's id.
    Begin,
    /// With its time, except in a log of format 1 and in a seeded run.
    Commit(TxnId, Option<Timestamp>),
    /// The transaction has been undone to its start.
    Abort(TxnId),
    Page(PageRecord<'a>),
    /// The transaction is about to add so many leaves of new rows, from `low` up to `high`, whose contents the log
    /// does not get. This record is their PageLSN, and their rows' stamp.
    Load {
        owner: Owner,
        tree: TreeId,
        low: &'a [u8],
        high: &'a [u8],
        leaves: u32,
    },
    /// Sets a page's entry in the recovery index. It doubles as the record of a completed write (§5.2.4).
    Index {
        page: PageId,
        entry: Entry,
        /// The image that this kills. For a write, it is the page's backup in the paper's sense (§5.2.1).
        replaced: Option<Location>,
        /// The chain from that image to the new one. Empty unless the page has changed.
        chain_blocks: ChainBlocks,
    },
    /// Sets an entry of the stripe table: a stripe has more groups, or is free.
    Stripe {
        id: StripeId,
        slot: TableSlot,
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
    /// Its value lacks what it shares with the new one.
    pub before: Option<Version<'a>>,
    pub shared: SharedEnds,
}

/// The bytes at the start and at the end of a value that a write left as they were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SharedEnds {
    pub start: u16,
    pub end: u16,
}

impl SharedEnds {
    /// Fewer would save no more than their two lengths cost.
    const MIN: usize = 4;

    pub(crate) fn len(self) -> usize {
        usize::from(self.start) + usize::from(self.end)
    }
}

impl<'a> Undo<'a> {
    /// For a write of the value `new` over `before`.
    #[inline]
    pub(crate) fn of(tree: TreeId, before: Option<Version<'a>>, new: &[u8]) -> Undo<'a> {
        let old = before.map_or(&[][..], |before| before.value);
        let start = common_prefix(old, new);
        let end =
            old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(|(a, b)| a == b).count();
        if start + end < SharedEnds::MIN {
            return Undo { tree, before, shared: SharedEnds::default() };
        }
        let before = before.map(|before| Version { value: &old[start..old.len() - end], ..before });
        Undo { tree, before, shared: SharedEnds { start: start as u16, end: end as u16 } }
    }

    /// The whole of the old value, given the one that replaced it.
    pub(crate) fn old_value(&self, new: &[u8]) -> Vec<u8> {
        let changed = self.before.map_or(&[][..], |before| before.value);
        [&new[..self.shared.start.into()], changed, &new[new.len() - usize::from(self.shared.end)..]].concat()
    }
}

impl Change<'_> {
    /// The value that a transaction's write puts.
    pub(crate) fn written_value(&self) -> &[u8] {
        if let Change::Write { value, .. } = self { value } else { &[] }
    }
}

/// A change to one page. Redo needs no other page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change<'a> {
    /// Allocates the page and gives it its first contents.
    Format(LogImage<'a>),
    Image(LogImage<'a>),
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
    /// Removes the rows that the [`Record::Load`] at `load` has stamped.
    Unload {
        load: Lsn,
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
    /// Points a branch to a child that has a new number. Only logs of format 1 have it.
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

/// A whole node in a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogImage<'a> {
    /// Its bytes, without the free middle.
    Ends { front: &'a [u8], back: &'a [u8] },
    /// Packed, and so without the versions that no one needs. The ends of their transactions lie earlier in the log.
    Packed(&'a [u8]),
}

/// The log blocks that hold a chain, so that a repair can fetch them all at once. Only a hint: the back
/// pointers decide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ChainBlocks {
    len: usize,
    marks: [U32; MAX_CHAIN_BLOCKS],
}

impl ChainBlocks {
    pub(super) fn new(marks: impl IntoIterator<Item = U32>) -> ChainBlocks {
        let mut chain_blocks = ChainBlocks::default();
        for mark in marks.into_iter().take(MAX_CHAIN_BLOCKS) {
            if chain_blocks.marks().last() != Some(&mark) {
                chain_blocks.marks[chain_blocks.len] = mark;
                chain_blocks.len += 1;
            }
        }
        chain_blocks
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
            Record::Index { page, mut entry, chain_blocks, .. } => {
                if let PageState::Stored(image) = &mut entry.state
                    && !chain_blocks.is_empty()
                {
                    image.write_record = Some(lsn);
                }
                Some((page, entry))
            }
            Record::Page(PageRecord { page, change: Change::Format(_), .. }) => {
                Some((page, Entry::new(PageState::Unwritten, lsn)))
            }
            _ => None,
        }
    }
}
