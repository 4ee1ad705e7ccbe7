//! Runs of leaves that hold only ghosts, remembered so that scans can jump over them.
//!
//! A deleted row stays in its leaf as a ghost while its transaction runs or an older view is open. Without this, a
//! queue that takes its first row would step over all the rows that it took before.
//!
//! Invariants:
//! - No leaf holds a live row within a run. A run is noted under the shared latch of its leaf, and whoever puts or
//!   restores a row calls [`GhostRuns::forget_leaf`] under the exclusive latch.
//! - A reader that passes [`Run::is_seen_by`] sees every delete in the run.
//! - A shard's runs ascend by tree and key, and do not overlap.
//! - Any run may be dropped at any time. That only makes a scan longer.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Bounds, Reader};
use crate::btree::Direction;
use crate::ids::{Lsn, TreeId};
use crate::lock::{Mutex, rank};
use crate::page::{Node, Stamp};
use crate::pool::Guard;
use crossbeam::utils::CachePadded;

/// Tables are spread over this many locks.
const SHARDS: usize = 16;
const MAX_RUNS_PER_SHARD: usize = 1024;
/// A scan that jumps over more runs in a row than this joins those that it can.
const MAX_JUMPS: usize = 8;
/// Runs are kept apart for this many of the oldest views, and as many of the newest.
const VIEWS_AT_EACH_END: usize = 32;

#[derive(Default)]
pub(super) struct GhostRuns {
    shards: [CachePadded<Shard>; SHARDS],
}

#[derive(Default)]
struct Shard {
    /// Spares most readers and writers the lock. The leaf's latch orders it for a writer of a key in a run.
    has_runs: AtomicBool,
    runs: Mutex<rank::ScanHints, Vec<Run>>,
}

#[derive(Clone)]
struct Run {
    tree: TreeId,
    keys: Bounds,
    /// A view that sees this many commits sees the deletes that were committed when the run was noted.
    commits: u64,
    /// The last of the other deletes, which are all by the transaction that noted the run.
    uncommitted: Option<Stamp>,
    /// The last change to any of its leaves.
    newest: Lsn,
    /// Whether it has been noted or jumped over since the last sweep.
    in_use: bool,
}

impl Run {
    fn is_seen_by(&self, reader: Reader<'_>) -> bool {
        reader.view.commits >= self.commits && self.uncommitted.is_none_or(|stamp| reader.sees(stamp))
    }

    fn ends_by(&self, key: &[u8]) -> bool {
        self.keys.to.as_deref().is_some_and(|to| to <= key)
    }

    fn touches(&self, next: &Run) -> bool {
        self.tree == next.tree && self.keys.to.as_ref() == Some(&next.keys.from)
    }

    /// Takes in the run that follows. At most one transaction's deletes in the two may be uncommitted.
    fn absorb(&mut self, next: &mut Run) {
        self.keys.to = next.keys.to.take();
        self.commits = self.commits.max(next.commits);
        self.uncommitted = self.uncommitted.into_iter().chain(next.uncommitted).max_by_key(|stamp| stamp.lsn);
        self.newest = self.newest.max(next.newest);
        self.in_use = true;
    }
}

impl GhostRuns {
    #[inline]
    fn shard(&self, tree: TreeId) -> &Shard {
        &self.shards[tree.0.0 as usize % SHARDS]
    }

    /// Remembers the leaf if it holds only ghosts, and `reader` sees them all.
    #[inline]
    pub(super) fn note_leaf(&self, reader: Reader<'_>, leaf: &Guard<'_>) {
        let node = leaf.node();
        if node.ghosts() == node.len() && node.id() != node.tree().0 {
            self.note_ghosts(reader, node);
        }
    }

    fn note_ghosts(&self, reader: Reader<'_>, leaf: Node<'_>) {
        let stamps = || (0..leaf.len()).map(|slot| leaf.version(slot).stamp);
        if !reader.view.sees(leaf.void()) || !stamps().all(|stamp| reader.sees(stamp)) {
            return;
        }
        let run = Run {
            tree: leaf.tree(),
            keys: Bounds { from: leaf.low().to_vec(), to: leaf.high().map(Vec::from) },
            commits: reader.view.commits,
            uncommitted: stamps().filter(|stamp| !reader.view.sees(stamp.txn)).max_by_key(|stamp| stamp.lsn),
            newest: leaf.lsn(),
            in_use: true,
        };
        self.shard(run.tree).change(|runs| {
            let at = cut_out(runs, leaf);
            runs.insert(at, run);
            // One scan notes leaf after leaf, and they make one run.
            let nearby = at.saturating_sub(1)..(at + 2).min(runs.len());
            join(runs, nearby, |a, b| {
                a.commits == b.commits && a.uncommitted.map(|a| a.txn) == b.uncommitted.map(|b| b.txn)
            });
        });
    }

    /// Call this before a live row comes into the leaf.
    #[inline]
    pub(super) fn forget_leaf(&self, leaf: &Guard<'_>) {
        let shard = self.shard(leaf.node().tree());
        if shard.has_runs.load(Ordering::Relaxed) {
            shard.change(|runs| {
                cut_out(runs, leaf.node());
            });
        }
    }

    pub(super) fn forget_tree(&self, tree: TreeId) {
        self.shard(tree).change(|runs| runs.retain(|run| run.tree != tree));
    }

    /// Drops the idle runs whose ghosts clean-up may now remove, so that writers stop paying for them.
    pub(super) fn sweep(&self, seen: Lsn) {
        for shard in self.shards.iter().filter(|shard| shard.has_runs.load(Ordering::Relaxed)) {
            shard.change(|runs| runs.retain_mut(|run| std::mem::take(&mut run.in_use) || run.newest >= seen));
        }
    }

    /// Moves the near end of `bounds` past the runs that lie there. False if they reach the end of the table.
    #[inline]
    pub(super) fn skip(
        &self,
        reader: Reader<'_>,
        tree: TreeId,
        bounds: &mut Bounds,
        direction: Direction,
    ) -> bool {
        let shard = self.shard(tree);
        if !shard.has_runs.load(Ordering::Relaxed) {
            return true;
        }
        let runs = &mut *shard.runs.lock();
        let Some(jumped) = runs_at(runs, reader, tree, bounds, direction) else { return true };
        let low = &runs[jumped.start].keys.from;
        let more = bounds.pass(low, runs[jumped.end - 1].keys.to.as_deref(), direction);
        for run in &mut runs[jumped.clone()] {
            run.in_use = true;
        }
        if jumped.len() > MAX_JUMPS {
            join_seen(runs, jumped, reader);
        }
        more
    }
}

impl Shard {
    fn change(&self, change: impl FnOnce(&mut Vec<Run>)) {
        let runs = &mut *self.runs.lock();
        change(runs);
        if runs.len() > MAX_RUNS_PER_SHARD {
            runs.retain_mut(|run| std::mem::take(&mut run.in_use));
            runs.truncate(MAX_RUNS_PER_SHARD / 2);
        }
        self.has_runs.store(!runs.is_empty(), Ordering::Relaxed);
    }
}

/// The first run that does not lie wholly below `key`.
fn first_reaching(runs: &[Run], tree: TreeId, key: &[u8]) -> usize {
    runs.partition_point(|run| run.tree < tree || (run.tree == tree && run.ends_by(key)))
}

/// The first run that starts at `end` or later. `None` is the end of the table.
fn first_from(runs: &[Run], tree: TreeId, end: Option<&[u8]>) -> usize {
    runs.partition_point(|run| {
        run.tree < tree || (run.tree == tree && end.is_none_or(|end| *run.keys.from < *end))
    })
}

/// The unbroken series of runs, all seen by `reader`, that a scan of `bounds` starts in.
fn runs_at(
    runs: &[Run],
    reader: Reader<'_>,
    tree: TreeId,
    bounds: &Bounds,
    direction: Direction,
) -> Option<Range<usize>> {
    let at = match direction {
        Direction::Ascending => first_reaching(runs, tree, &bounds.from),
        Direction::Descending => first_from(runs, tree, bounds.to.as_deref()).checked_sub(1)?,
    };
    let run = runs.get(at)?;
    let holds_start = match direction {
        Direction::Ascending => run.keys.from <= bounds.from,
        Direction::Descending => run.keys.contains(&run.keys.from, bounds.to.as_deref()),
    };
    if run.tree != tree || !holds_start || !run.is_seen_by(reader) {
        return None;
    }
    if direction == Direction::Descending {
        let before = runs[..=at].windows(2).rev();
        let more = before.take_while(|pair| pair[0].touches(&pair[1]) && pair[0].is_seen_by(reader)).count();
        Some(at - more..at + 1)
    } else {
        let after = runs[at..].windows(2);
        let more = after.take_while(|pair| pair[0].touches(&pair[1]) && pair[1].is_seen_by(reader)).count();
        Some(at..at + 1 + more)
    }
}

/// Takes the leaf's keys out of all runs. Gives the place for a run over those keys.
fn cut_out(runs: &mut Vec<Run>, leaf: Node<'_>) -> usize {
    let overlap = first_reaching(runs, leaf.tree(), leaf.low())..first_from(runs, leaf.tree(), leaf.high());
    let mut at = overlap.start;
    if overlap.is_empty() {
        return at;
    }
    let mut remains = Vec::new();
    let first = &runs[overlap.start];
    if *first.keys.from < *leaf.low() {
        let mut below = first.clone();
        below.keys.to = Some(leaf.low().to_vec());
        remains.push(below);
        at += 1;
    }
    let last = &runs[overlap.end - 1];
    if let Some(high) = leaf.high()
        && !last.ends_by(high)
    {
        let mut above = last.clone();
        above.keys.from = high.to_vec();
        remains.push(above);
    }
    runs.splice(overlap, remains);
    at
}

/// Joins the neighbours in `within` that touch and are `alike`. Gives the places of the runs that remain.
fn join(runs: &mut Vec<Run>, within: Range<usize>, alike: impl Fn(&Run, &Run) -> bool) -> Range<usize> {
    let mut last = within.start;
    for next in within.start + 1..within.end {
        let [kept, candidate] = runs.get_disjoint_mut([last, next]).expect("two different runs");
        if kept.touches(candidate) && alike(kept, candidate) {
            kept.absorb(candidate);
        } else {
            last += 1;
            runs.swap(last, next);
        }
    }
    runs.drain(last + 1..within.end);
    within.start..last + 1
}

/// Joins runs that `reader` sees. A joined run serves only those who see all of it, so two runs stay apart while an
/// open view sees one and not the other.
fn join_seen(runs: &mut Vec<Run>, within: Range<usize>, reader: Reader<'_>) {
    for run in &mut runs[within.clone()] {
        if run.uncommitted.take_if(|stamp| reader.view.sees(stamp.txn)).is_some() {
            run.commits = reader.view.commits;
        }
    }
    let views = reader.txns.commits_seen_by_views(VIEWS_AT_EACH_END);
    let blind_views = |run: &Run| views.partition_point(|commits| *commits < run.commits);
    let left = join(runs, within, |a, b| {
        a.uncommitted.is_some() == b.uncommitted.is_some() && blind_views(a) == blind_views(b)
    });
    if left.len() > 4 * VIEWS_AT_EACH_END {
        // Old and new deletes alternate. A bounded jump for this reader counts for more than the older views.
        join(runs, left, |_, _| true);
    }
}
