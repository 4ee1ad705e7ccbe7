//! What a write transaction has read, and the check at commit that it still holds.

use std::sync::Arc;

use super::registry::Status;
use super::{Bounds, TableState, Txns, View};
use crate::btree::{Seek, Trees};
use crate::ids::TxnId;
use crate::page::Stamp;
use crate::pool::Mode;
use crate::{Error, Result};

/// Ranges kept for one table. Past that, neighbours are joined, which can only add conflicts.
const MOST_RANGES: usize = 16_384;

/// The tables that a transaction has used, each with the ranges that it has read.
#[derive(Default)]
pub(super) struct Reads(Vec<(Arc<TableState>, Vec<Bounds>)>);

/// A commit that changed what was read.
pub(super) struct Overtaken {
    pub error: Error,
    pub by: TxnId,
}

impl Reads {
    #[inline]
    pub(super) fn table(&mut self, table: &Arc<TableState>) -> &mut Vec<Bounds> {
        let at = self.0.iter().position(|(ours, _)| Arc::ptr_eq(ours, table)).unwrap_or_else(|| {
            self.0.push((table.clone(), Vec::new()));
            self.0.len() - 1
        });
        &mut self.0[at].1
    }

    pub(super) fn add(&mut self, table: &Arc<TableState>, bounds: Bounds) {
        let ranges = self.table(table);
        // A scan goes on where it left off.
        if let Some(last) =
            ranges.last_mut().filter(|last| last.to.as_ref() == Some(&bounds.from) && !bounds.is_empty())
        {
            last.to = bounds.to;
            return;
        }
        if ranges.len() >= MOST_RANGES {
            ranges.sort_unstable_by(|a, b| a.from.cmp(&b.from));
            let join = |pair: &[Bounds]| {
                let ends: Option<Vec<_>> = pair.iter().map(|range| range.to.clone()).collect();
                Bounds { from: pair[0].from.clone(), to: ends.and_then(|ends| ends.into_iter().max()) }
            };
            *ranges = ranges.chunks(2).map(join).collect();
        }
        ranges.extend((!bounds.is_empty()).then_some(bounds));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|(_, ranges)| ranges.is_empty())
    }

    pub(super) fn check_tables(&self) -> Result<()> {
        let dropped = self.0.iter().find(|(table, _)| table.dropped_by() != TxnId::NEVER);
        dropped.map_or(Ok(()), |(table, _)| Err(table.missing()))
    }
}

/// Who is validating.
#[derive(Clone, Copy)]
pub(super) struct Validation<'a> {
    pub txns: &'a Txns,
    pub view: &'a View,
    pub own: TxnId,
    /// Whether any of its own writes covers a version that its view does not see.
    pub covers_unseen: bool,
}

impl Validation<'_> {
    /// Looks for a validated commit that the view does not see, on any key or in any gap that was read.
    pub(super) fn run(&self, reads: &Reads) -> Result<Option<Overtaken>> {
        if reads.is_empty() || !self.txns.has_commits_after(self.view) {
            return Ok(None);
        }
        for (table, ranges) in &reads.0 {
            for range in ranges {
                if let Some((key, by)) =
                    self.range(table, range.clone()).map_err(|error| self.txns.explain(error, table))?
                {
                    return Ok(Some(Overtaken {
                        error: Error::Conflict { table: table.name.clone(), key },
                        by,
                    }));
                }
            }
        }
        Ok(None)
    }

    fn range(&self, table: &TableState, mut bounds: Bounds) -> Result<Option<(Vec<u8>, TxnId)>> {
        while !bounds.is_empty() {
            let leaf = self.txns.trees.leaf(table.tree, Seek::At(&bounds.from), Mode::Shared)?.pin();
            let node = leaf.node();
            let void = node.void();
            if void != self.own && !self.view.sees(void) {
                // The page was lost, and with it the signs of any commit.
                let accepted = void != TxnId::NEVER && self.has_committed(void);
                return if accepted { Ok(Some((bounds.from, void))) } else { Err(Trees::lost_keys(node)) };
            }
            if node.lsn() >= self.view.horizon {
                for slot in node.lower_bound(&bounds.from)
                    ..bounds.to.as_ref().map_or(node.len(), |to| node.lower_bound(to))
                {
                    if let Some(by) = self.overtaker(node.version(slot).stamp)? {
                        return Ok(Some((node.key(slot), by)));
                    }
                }
            }
            if !bounds.pass(node.low(), node.high(), false) {
                break;
            }
        }
        Ok(None)
    }

    fn has_committed(&self, txn: TxnId) -> bool {
        txn != self.own && matches!(self.txns.status(txn), None | Some(Status::Committing))
    }

    /// The writer of the row's newest committed version, if the view does not see it.
    fn overtaker(&self, mut stamp: Stamp) -> Result<Option<TxnId>> {
        if self.view.sees(stamp.txn) || (stamp.txn == self.own && !self.covers_unseen) {
            return Ok(None);
        }
        if !self.has_committed(stamp.txn) {
            let Some(older) =
                self.txns.older(stamp, |stamp| self.view.sees(stamp.txn) || self.has_committed(stamp.txn))?
            else {
                return Ok(None);
            };
            stamp = older.stamp;
        }
        Ok(Some(stamp.txn).filter(|txn| !self.view.sees(*txn)))
    }
}
