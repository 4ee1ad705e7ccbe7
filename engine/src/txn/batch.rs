//! Putting many rows at once.

use std::sync::Arc;

use super::large::LargeValue;
use super::write::{Attempt, NewRow};
use super::{Context, TableState, Txn, WriteKind};
use crate::btree::{Ahead, Lookahead, Path, Seek};
use crate::ids::{TreeId, TxnId};
use crate::page::{CellKind, max_inline};
use crate::pool::{Mode, RowAccess};
use crate::{Result, check_key, check_value};

/// Leaves that are written under one latch on the branch above them. That holds up others' splits of its children.
const LEAVES_IN_A_RUN: usize = 32;

/// One row of a batch.
pub(crate) struct BatchRow<'a> {
    /// The start of the key as a number, which sorts quicker.
    head: u64,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> BatchRow<'a> {
    pub(crate) fn new(key: &'a [u8], value: &'a [u8]) -> BatchRow<'a> {
        let head =
            key.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|i| *key.get(i).unwrap_or(&0)));
        BatchRow { head: u64::from_be_bytes(head), key, value }
    }
}

/// Why a run of rows has ended.
#[derive(PartialEq, Eq)]
enum RunEnd {
    /// Another can start at the next row, if there is one.
    Pause,
    /// The next row needs more than room in its leaf: chunks, a garbage note, or a look at another transaction.
    SpecialRow,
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
            rows.sort_by_key(|row| (row.head, row.key));
            rows.dedup_by_key(|row| (row.head, row.key));
            let mut large = Vec::new();
            let mut rest = &rows[..];
            while !rest.is_empty() {
                let done = txn.put_first_rows(cx, table.tree, rest, &mut large)?;
                rest = &rest[done..];
            }
            txn.write_chunks(cx, table.tree, &large)
        })
    }

    /// Puts the rows whose leaves can be loaded together, and gives their number. It leaves the chunks of `large` values
    /// to the caller.
    fn put_first_rows<'r>(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        rows: &[BatchRow<'r>],
        large: &mut Vec<LargeValue<'r>>,
    ) -> Result<usize> {
        let trees = &cx.txns.trees;
        let mut lookahead = trees.look_ahead(tree, rows.iter().map(|row| row.key))?;
        let mut done = 0;
        while trees.load_next_part(&mut lookahead)? {
            while done < lookahead.ready() {
                if self.put_run(cx, tree, rows, &lookahead, &mut done)? == RunEnd::SpecialRow {
                    large.extend(self.put_row(cx, tree, rows[done].key, rows[done].value)?);
                    done += 1;
                }
            }
        }
        Ok(done)
    }

    /// Writes rows from `done` on, and counts them there. Those of one leaf share its latch, and those of nearby leaves
    /// share the top of their descent.
    fn put_run(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        rows: &[BatchRow<'_>],
        lookahead: &Lookahead<'_>,
        done: &mut usize,
    ) -> Result<RunEnd> {
        let trees = &cx.txns.trees;
        let max_inline = max_inline(trees.pool.page_size);
        self.attempt(cx, WriteKind::Put, |txn, chain| {
            let own = chain.txn;
            let is_free = |holder: TxnId| holder == own || cx.view.sees(holder);
            let first = rows[*done].key;
            let mut path_to_branch = Path::default();
            let mut branch = trees.branch_above(tree, first, &mut path_to_branch);
            let mut path = path_to_branch;
            let mut leaf =
                match branch.as_ref().and_then(|branch| trees.leaf_beneath(branch, first, &mut path)) {
                    Some(leaf) => leaf,
                    None => {
                        branch = None;
                        trees.descend(tree, Seek::At(first), Mode::Exclusive, Ahead::Right(0), |node| {
                            path.visit(node)
                        })?
                    }
                };
            let mut leaves = 1;
            while let Some(&BatchRow { key, value, .. }) = rows.get(*done) {
                if !leaf.node().covers(key) {
                    drop(leaf);
                    trees.prefetch(lookahead, *done, RowAccess::Put { value_len: value.len() });
                    let goes_on = *done < lookahead.ready()
                        && leaves < LEAVES_IN_A_RUN
                        && cx.room.admits(WriteKind::Put);
                    let Some(branch) = branch.as_ref().filter(|_| goes_on) else { break };
                    path = path_to_branch;
                    let Some(next) = trees.leaf_beneath(branch, key, &mut path) else { break };
                    leaf = next;
                    leaves += 1;
                }
                let node = leaf.node();
                let place = node.search(key);
                let before = place.ok().map(|slot| node.version(slot));
                if !is_free(node.void())
                    || key.len() + value.len() > max_inline
                    || before
                        .is_some_and(|before| before.kind == CellKind::Large || !is_free(before.stamp.txn))
                {
                    return Ok(Attempt::Done(RunEnd::SpecialRow));
                }
                if !node.fits_row(place, key, value.len()) {
                    drop(branch);
                    return trees
                        .make_room(leaf, path, key, cx.txns.horizon())
                        .map(|()| Attempt::Done(RunEnd::Pause));
                }
                txn.write_in_leaf(
                    cx,
                    chain,
                    &mut leaf,
                    place,
                    NewRow { key, kind: CellKind::Inline, value },
                )?;
                *done += 1;
            }
            Ok(Attempt::Done(RunEnd::Pause))
        })
    }
}
