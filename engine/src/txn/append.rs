//! Writing a long run of new rows, in key order, straight to the stripes: the chunks of a large value, or a bulk load.
//!
//! The rows are packed into full leaves, which are written with their parity and flushed. The log gets one
//! [`Record::Load`] for them all, then their index entries with the links to them. Each row is stamped with that record,
//! so it is locked, hidden from snapshots and validated like any other, and undo finds it again.
//!
//! The rows go through the log instead, one by one, where they are few, where the store is short of room, where other
//! rows lie among them, and where the log must have every row: for the archive, and for a backup under way.
//!
//! Invariants:
//! - A leaf's number is reserved before its PageLSN is taken, so its image is newer than all that the number had before.
//! - The stripe stays with its writer until the last leaf is linked, so the cleaner cannot take the images for dead.

use std::ops::Range;

use super::write::{Attempt, NewRow};
use super::{Context, Txn, Txns, WriteKind};
use crate::btree::{NewLeaf, Opening, shortest_separator};
use crate::counters::{Counter, count};
use crate::ids::{TreeId, TxnId};
use crate::log::Claim;
use crate::page::{Fences, NewRows, Owner, Record, Shape, Stamp, Version, row_size};
use crate::pool::{Images, Pool};
use crate::space::{Stream, StripeWrite};
use crate::{Error, Result, parallel};

/// Bytes of rows that callers hand over at once.
pub(super) const BATCH_BYTES: usize = 4 << 20;
/// A write ends on a whole group and takes a flush of its own. For fewer bytes, the log costs less than that.
pub(super) const MIN_UNLOGGED_BYTES: usize = 128 << 10;
/// Fewer bytes are packed sooner than another thread starts.
const MIN_BYTES_FOR_A_THREAD: usize = 512 << 10;
/// Others may keep changing the tree around the gap.
const MAX_TRIES: usize = 32;

/// The buffers of unlogged writes. Their lock admits one write at a time.
pub(super) struct Unlogged {
    /// How many need the log to have every row.
    suspensions: u32,
    /// For each thread that packs leaves.
    buffers: Vec<Images>,
}

impl Unlogged {
    pub(super) fn new(threads: usize) -> Unlogged {
        Unlogged { suspensions: 0, buffers: (0..threads).map(|_| Default::default()).collect() }
    }
}

/// While this is held, every row goes through the log.
#[must_use]
pub(crate) struct FullLogging<'a>(&'a Txns);

impl Drop for FullLogging<'_> {
    fn drop(&mut self) {
        self.0.unlogged.lock().suspensions -= 1;
    }
}

impl Txns {
    /// Waits for the unlogged write that is under way, if any.
    pub(crate) fn log_every_row(&self) -> FullLogging<'_> {
        self.unlogged.lock().suspensions += 1;
        FullLogging(self)
    }

    /// For as long as the store is open.
    pub(crate) fn log_every_row_for_good(&self) {
        self.unlogged.lock().suspensions += 1;
    }
}

/// Where a run of rows has got to.
pub(super) struct Appender {
    tree: TreeId,
    /// The low fence of the next leaf. `None` to start at the next row's key.
    low: Option<Vec<u8>>,
}

impl Appender {
    pub(super) fn among_other_rows(tree: TreeId) -> Appender {
        Appender { tree, low: None }
    }

    pub(super) fn of_empty_tree(tree: TreeId) -> Appender {
        Appender { tree, low: Some(Vec::new()) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Batch {
    /// More rows follow, so those that fill no leaf may be left for the next call.
    NotLast,
    Last,
}

struct PlannedLeaf<'r> {
    rows: Range<usize>,
    high: &'r [u8],
}

/// Divides `rows` into full leaves. Some rows are always left over, so that each leaf has a key to end before.
fn plan_leaves<'r>(low: &[u8], rows: &[NewRow<'r>], page_size: usize) -> Vec<PlannedLeaf<'r>> {
    let mut leaves: Vec<PlannedLeaf<'r>> = Vec::new();
    let mut start = 0;
    let mut bytes = 0;
    let mut next = 1;
    while let Some(above) = rows.get(next) {
        let last = &rows[next - 1];
        bytes += row_size(last.key, last.value);
        let low = leaves.last().map_or(low, |leaf| leaf.high);
        let fences = Fences { low, high: Some(shortest_separator(last.key, above.key)), foster: None };
        if bytes - (next - start) * fences.prefix_len() <= fences.capacity(page_size) {
            next += 1;
            continue;
        }
        let end = next - 1;
        assert!(end > start, "one row fits between any fences");
        leaves.push(PlannedLeaf { rows: start..end, high: shortest_separator(rows[end - 1].key, last.key) });
        start = end;
        bytes = 0;
    }
    leaves
}

/// For each thread, the leaves that it packs.
fn shares_of_threads(pool: &Pool, tree: TreeId, leaves: usize, buffers: &mut [Images]) -> Vec<Range<usize>> {
    // Chunks that are not compressed stay where they are, which leaves a second thread too little to do.
    let is_light = tree == TreeId::CHUNKS && !buffers[0].would_compress(tree, &pool.index.codec);
    let wanted = if is_light { 1 } else { leaves * pool.page_size / MIN_BYTES_FOR_A_THREAD };
    let threads = wanted.clamp(1, buffers.len());
    (0..threads).map(|i| leaves * i / threads..leaves * (i + 1) / threads).collect()
}

impl Txn {
    /// Writes `rows`, which ascend, lie beyond the appender's earlier ones, and fit in leaves. Gives how many it wrote.
    pub(super) fn append(
        &mut self,
        cx: Context<'_>,
        appender: &mut Appender,
        rows: &[NewRow<'_>],
        batch: Batch,
    ) -> Result<usize> {
        let Some(first) = rows.first() else { return Ok(0) };
        let low = appender.low.take().unwrap_or_else(|| first.key.to_vec());
        let mut leaves = Vec::new();
        let mut linked = 0;
        if rows.iter().map(|row| row.key.len() + row.value.len()).sum::<usize>() >= cx.txns.min_unlogged_bytes
        {
            leaves = plan_leaves(&low, rows, cx.txns.trees.pool.page_size);
            linked = self.write_leaves(cx, appender.tree, &low, &leaves, rows)?;
        }
        let written = leaves[..linked].last().map_or(0, |leaf| leaf.rows.end);
        if batch == Batch::NotLast && linked > 0 && linked == leaves.len() {
            appender.low = leaves.pop().map(|leaf| leaf.high.to_vec());
            return Ok(written);
        }
        for row in &rows[written..] {
            self.replace(cx, appender.tree, row.key, row.kind, row.value)?;
        }
        Ok(rows.len())
    }

    /// Gives how many of the leaves it has written and linked.
    fn write_leaves(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        low: &[u8],
        leaves: &[PlannedLeaf<'_>],
        rows: &[NewRow<'_>],
    ) -> Result<usize> {
        let (trees, pool) = (&cx.txns.trees, &cx.txns.trees.pool);
        let Some(PlannedLeaf { high, .. }) = leaves.last() else { return Ok(0) };
        let Unlogged { suspensions, buffers } = &mut *cx.txns.unlogged.lock();
        if *suspensions > 0 || !cx.room.admit_unlogged(leaves.len())? || !self.has_gap(cx, tree, low, high)? {
            return Ok(0);
        }
        let mut numbers = match trees.numbers.reserve(leaves.len()) {
            Err(Error::Full) => return Ok(0),
            numbers => numbers?,
        };
        numbers.sort_unstable_by_key(|number| number.page);
        let links =
            leaves.iter().zip(&numbers).map(|(leaf, number)| NewLeaf { page: number.page, high: leaf.high });
        let links = Vec::from_iter(links);
        let stamp = self.log_load(cx, tree, low, high, leaves.len())?;

        let new_leaf = |i: usize| {
            let low = if i == 0 { low } else { links[i - 1].high };
            let fences = Fences { low, high: Some(links[i].high), foster: None };
            let shape = Shape { page: links[i].page, tree, level: 0, void: TxnId::NONE, fences };
            let rows = rows[leaves[i].rows.clone()].iter();
            let rows = rows.map(move |row| (row.key, Version { stamp, kind: row.kind, value: row.value }));
            NewRows { page_size: pool.page_size, shape, lsn: stamp.lsn, rows }
        };
        let shares = shares_of_threads(pool, tree, leaves.len(), buffers);
        let pack = |_: &mut (), (images, share): (&mut Images, &Range<usize>)| {
            images.clear_for(share.len() * pool.page_size);
            share.clone().for_each(|i| images.add_new(new_leaf(i), &pool.index.codec));
            Ok(())
        };
        parallel::for_each(&mut vec![(); shares.len()], buffers.iter_mut().zip(&shares), pack)?;
        let values = Vec::from_iter(rows.iter().map(|row| row.value));
        let mut images = Vec::with_capacity(leaves.len());
        for (packed, share) in buffers.iter().zip(shares) {
            images.extend(packed.each_with(leaves[share].iter().map(|leaf| &values[leaf.rows.clone()])));
        }

        let mut write = StripeWrite::new(&pool.stripes, Stream::WriteBack);
        match write.add(&images) {
            Err(Error::Full) => return Ok(0),
            written => written.and_then(|()| write.flush())?,
        }
        self.link(cx, tree, low, &links, &mut write)
    }

    fn has_gap(&mut self, cx: Context<'_>, tree: TreeId, low: &[u8], high: &[u8]) -> Result<bool> {
        let mut tries = 0;
        self.attempt(cx, WriteKind::Put, |_, _| {
            tries += 1;
            Ok(match cx.txns.trees.open_gap(tree, low, high)? {
                Opening::Again if tries < MAX_TRIES => Attempt::Again,
                opening => Attempt::Done(matches!(opening, Opening::Open(_))),
            })
        })
    }

    fn log_load(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        low: &[u8],
        high: &[u8],
        leaves: usize,
    ) -> Result<Stamp> {
        self.attempt(cx, WriteKind::Put, |txn, chain| {
            let owner = Owner { txn: chain.txn, undo_next: chain.undo_next };
            let record = Record::Load { owner, tree, low, high, leaves: leaves as u32 };
            let [span] = cx.txns.log.append(&[record], Claim::Ordinary)?;
            chain.undo_next = span.lsn;
            txn.last = span.lsn;
            Ok(Attempt::Done(Stamp { lsn: span.lsn, txn: chain.txn }))
        })
    }

    /// Gives how many of the leaves it has linked. The images of the others stay dead.
    fn link(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        low: &[u8],
        leaves: &[NewLeaf<'_>],
        write: &mut StripeWrite<'_>,
    ) -> Result<usize> {
        let trees = &cx.txns.trees;
        let high = leaves.last().map_or(low, |leaf| leaf.high);
        let mut linked = 0;
        let mut tries = 0;
        self.attempt(cx, WriteKind::Put, |_, _| {
            let low = leaves[..linked].last().map_or(low, |leaf| leaf.high);
            tries += 1;
            match trees.open_gap(tree, low, high)? {
                Opening::Open(gap) => {
                    cx.txns.ghost_runs.forget_leaf(&gap.leaf);
                    let grafted = trees.graft(gap, &leaves[linked..], |count, links| {
                        write.record_with(linked..linked + count, links)
                    })?;
                    if grafted > 0 {
                        count(Counter::Grafts);
                        linked += grafted;
                        tries = 0;
                    }
                }
                Opening::Again => {}
                Opening::Blocked => tries = MAX_TRIES,
            }
            Ok(if linked < leaves.len() && tries < MAX_TRIES {
                Attempt::Again
            } else {
                Attempt::Done(linked)
            })
        })
    }
}
