//! Getting leaves ready before their descents: from the device into the cache, and from memory into the processor's.
//!
//! All of this is hints. It checks no fences, and the descent that follows does.

use super::descend::Pointer;
use super::{Seek, Trees};
use crate::Result;
use crate::ids::{PageId, TreeId};
use crate::page::Node;
use crate::pool::{Mode, ReadRequest};

/// Whatever is still absent after this many rounds of loading, each key's own descent loads or reports.
const MAX_LEVELS_LOADED: usize = 6;
/// Damaged pointers may form a cycle.
const MAX_STEPS: usize = 32;
/// How many keys ahead a leaf's header is fetched, and then its cell. Memory serves about so many at once.
const HEADER_AHEAD: usize = 6;
const CELL_AHEAD: usize = 3;
const BRANCH_AHEAD: usize = 2;
/// Branches whose leaves are on their way while a scan is under another. Two for each thread that reads ahead.
const BRANCHES_AHEAD: usize = 4;
/// Branches that are themselves loaded in one submission.
const BRANCHES_AT_ONCE: usize = 32;

/// The probable leaves of some keys that are about to be used in turn.
pub(crate) struct Lookahead<'k> {
    keys: Vec<&'k [u8]>,
    leaves: Vec<PageId>,
}

impl Lookahead<'_> {
    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }
}

impl Trees {
    /// Loads the leaves of the first `keys` together, level by level. It covers one key at least.
    pub(crate) fn look_ahead<'k>(
        &self,
        tree: TreeId,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<Lookahead<'k>> {
        let keys = Vec::from_iter(keys.take(self.pool.batch()));
        let mut leaves = vec![PageId::NONE; keys.len()];
        if keys.len() == 1 {
            return Ok(Lookahead { keys, leaves });
        }
        // The keys that have yet to reach a leaf, by their position, each with the node that it has come to.
        let mut under_way = Vec::from_iter((0..keys.len()).map(|position| (position, tree.0)));
        let mut rounds_loaded = 0;
        for _ in 0..MAX_STEPS {
            let absent = self.step_down(&keys, &mut under_way, &mut leaves);
            if under_way.is_empty() || rounds_loaded == MAX_LEVELS_LOADED {
                break;
            }
            if !absent.is_empty() {
                self.load_once_each(absent)?;
                rounds_loaded += 1;
            }
        }
        // The clock must not take those that are there for those that are not.
        self.load_once_each(leaves.iter().copied().filter(|leaf| !self.pool.keep(*leaf)).collect())?;
        Ok(Lookahead { keys, leaves })
    }

    fn load_once_each(&self, mut pages: Vec<PageId>) -> Result<()> {
        pages.sort_unstable();
        pages.dedup();
        pages.retain(|page| *page != PageId::NONE);
        self.pool.load_shared(&pages)
    }

    /// Takes each key one node further, and leaves the leaves untouched. Gives the nodes that are not in the cache.
    fn step_down(
        &self,
        keys: &[&[u8]],
        under_way: &mut Vec<(usize, PageId)>,
        leaves: &mut [PageId],
    ) -> Vec<PageId> {
        let mut absent = Vec::new();
        let mut next = Vec::new();
        // Neighbours share one latch.
        let groups = Vec::from_iter(under_way.chunk_by(|a, b| a.1 == b.1));
        for (i, group) in groups.iter().enumerate() {
            if let Some(later) = groups.get(i + BRANCH_AHEAD) {
                self.pool.prefetch_branch(later[0].1);
            }
            let page = group[0].1;
            let Some(guard) = self.pool.fix(page, Mode::Shared) else {
                absent.push(page);
                next.extend_from_slice(group);
                continue;
            };
            let node = guard.node();
            for &(position, _) in *group {
                match Pointer::toward(node, Seek::At(keys[position])) {
                    None => leaves[position] = page,
                    Some(child @ Pointer::Child(_)) if node.level() == 1 => {
                        leaves[position] = child.page(node)
                    }
                    Some(pointer) => next.push((position, pointer.page(node))),
                }
            }
        }
        *under_way = next;
        absent
    }

    /// Call this before the key at `position` is used. It waits for no latch.
    #[inline]
    pub(crate) fn prefetch(&self, lookahead: &Lookahead<'_>, position: usize, mode: Mode) {
        if let Some(leaf) = lookahead.leaves.get(position + HEADER_AHEAD) {
            self.pool.prefetch_header(*leaf, mode);
        }
        let next = position + CELL_AHEAD;
        if let Some(leaf) = lookahead.leaves.get(next) {
            self.pool.prefetch_cell(*leaf, lookahead.keys[next]);
        }
    }

    /// For a long scan: the branches that follow the one for `seek` beneath `node`, as far as `is_wanted` takes the
    /// fence at which they start.
    pub(crate) fn branches_ahead(
        node: Node<'_>,
        seek: Seek<'_>,
        reverse: bool,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> Vec<PageId> {
        let Some(Pointer::Child(slot)) = Pointer::toward(node, seek) else { return Vec::new() };
        let beside = |away: usize| if reverse { slot.checked_sub(away) } else { Some(slot + away) };
        let slots = (1..=BRANCHES_AT_ONCE).filter_map(beside).filter(|slot| *slot < node.len());
        slots
            .filter(|slot| is_wanted(&node.key(slot + usize::from(reverse))))
            .map(|slot| node.child(slot))
            .collect()
    }

    /// Has other threads load the leaves beneath the first of `branches`, if they would stay until they are needed.
    /// `last` is the last branch that the scan has asked for.
    pub(crate) fn read_leaves_ahead(&self, branches: &[PageId], last: &mut PageId) {
        let max_children = self.pool.page_size / 16;
        let count = (self.pool.frame_count() / (4 * max_children)).saturating_sub(1).min(BRANCHES_AHEAD);
        let first = branches.iter().position(|branch| branch == last).map_or(0, |last| last + 1);
        for (i, &branch) in branches.iter().enumerate().take(count).skip(first) {
            *last = branch;
            if !self.pool.has_leaves_of(branch) {
                self.pool.read_ahead(ReadRequest::LeavesOf { branch, later: branches[i + 1..].to_vec() });
            }
        }
    }
}
