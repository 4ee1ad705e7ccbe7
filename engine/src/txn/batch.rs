//! Putting many rows at once.

use std::sync::Arc;

use super::write::{Attempt, NewRow};
use super::{Context, TableState, Txn};
use crate::btree::Seek;
use crate::ids::{TreeId, TxnId};
use crate::page::{CellKind, max_inline};
use crate::pool::Mode;
use crate::{Result, check_key, check_value};

/// One row of a batch.
pub(crate) struct BatchRow<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Txn {
    /// Puts all the rows or none. Of two with one key, the later wins.
    pub(crate) fn put_many(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        mut rows: Vec<BatchRow<'_>>,
    ) -> Result<()> {
        self.statement(cx, table, |txn| {
            for row in &rows {
                check_key(row.key)?;
                check_value(row.value)?;
            }
            // The sort is stable, and `dedup` keeps the first of equals.
            rows.reverse();
            rows.sort_by_key(|row| row.key);
            rows.dedup_by_key(|row| row.key);
            let trees = &cx.txns.trees;
            let mut rest = &rows[..];
            while !rest.is_empty() {
                let lookahead = trees.look_ahead(table.tree, rest.iter().map(|row| row.key))?;
                let mut done = 0;
                while done < lookahead.len() {
                    trees.prefetch(&lookahead, done, Mode::Exclusive);
                    match txn.put_neighbours(cx, table.tree, &rest[done..])? {
                        0 => {
                            txn.put_row(cx, table.tree, rest[done].key, rest[done].value)?;
                            done += 1;
                        }
                        written => done += written,
                    }
                }
                rest = &rest[done..];
            }
            Ok(())
        })
    }

    /// Writes the first of `rows` that go into one leaf, under one latch, and gives their number. It stops at a row
    /// that needs more than a free slot: a split, chunks, a garbage note, or a look at another transaction.
    fn put_neighbours(&mut self, cx: Context<'_>, tree: TreeId, rows: &[BatchRow<'_>]) -> Result<usize> {
        let trees = &cx.txns.trees;
        let max_inline = max_inline(trees.pool.page_size);
        // Counted outside the step, which starts again after a wait for the log.
        let mut written = 0;
        self.attempt(cx, super::WriteKind::Put, |txn, chain| {
            let own = chain.txn;
            let is_free = |holder: TxnId| holder == own || cx.view.sees(holder);
            let mut leaf = trees.leaf(tree, Seek::At(rows[written].key), Mode::Exclusive)?;
            for &BatchRow { key, value } in &rows[written..] {
                let node = leaf.node();
                if !node.covers(key) || !is_free(node.void()) || key.len() + value.len() > max_inline {
                    break;
                }
                let place = node.search(key);
                let before = place.ok().map(|slot| node.version(slot));
                if before.is_some_and(|before| before.kind == CellKind::Large || !is_free(before.stamp.txn))
                    || !node.fits_row(place, key, value.len())
                {
                    break;
                }
                txn.write_in_leaf(
                    cx,
                    chain,
                    &mut leaf,
                    place,
                    NewRow { key, kind: CellKind::Inline, value },
                )?;
                written += 1;
            }
            Ok(Attempt::Done(written))
        })
    }
}
