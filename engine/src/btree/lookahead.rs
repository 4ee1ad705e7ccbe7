//! Getting leaves ready before their descents: from the device into the cache, and from memory into the processor's.
//!
//! All of this is hints. It checks no fences, and the descent that follows does.

use super::descend::Pointer;
use super::{Seek, Trees};
use crate::Result;
use crate::ids::{PageId, TreeId};
use crate::pool::{Mode, ReadRequest, RowAccess};

/// Whatever is still absent after this many rounds of loading, each key's own descent loads or reports.
const MAX_LEVELS_LOADED: usize = 6;
/// Damaged pointers may form a cycle.
const MAX_STEPS: usize = 32;
/// How many keys ahead a leaf's header is fetched, and then its cell. Memory serves about so many at once.
const HEADER_AHEAD: usize = 6;
const CELL_AHEAD: usize = 3;
const BRANCH_AHEAD: usize = 2;
/// Fewer leaves than this are read sooner than another thread wakes.
const MIN_PART: usize = 16;

/// The probable leaves of some keys that are about to be used in turn.
pub(crate) struct Lookahead<'k> {
    keys: Vec<&'k [u8]>,
    leaves: Vec<PageId>,
    /// The last one comes first.
    parts: Vec<Part>,
    /// The leaves of so many keys have been loaded.
    ready: usize,
}

/// Leaves that have yet to be loaded, in one submission.
#[derive(Clone)]
struct Part {
    pages: Vec<PageId>,
    /// The position at which its keys end.
    end: usize,
}

impl Lookahead<'_> {
    pub(crate) fn ready(&self) -> usize {
        self.ready
    }
}

impl Trees {
    /// Finds the leaves of the first `keys`, one at least, and loads the branches above them level by level. Other
    /// threads start to load the later leaves, so that the device works while the caller does.
    pub(crate) fn look_ahead<'k>(
        &self,
        tree: TreeId,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<Lookahead<'k>> {
        let keys = Vec::from_iter(keys.take(self.pool.batch()));
        let mut leaves = vec![PageId::NONE; keys.len()];
        if keys.len() == 1 {
            return Ok(Lookahead { keys, leaves, parts: vec![Part { pages: Vec::new(), end: 1 }], ready: 0 });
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
                self.pool.load(&absent)?;
                rounds_loaded += 1;
            }
        }
        // The clock must not take those that are there for those that are not.
        let is_absent =
            |position: &usize| leaves[*position] != PageId::NONE && !self.pool.keep(leaves[*position]);
        let absent = Vec::from_iter((0..keys.len()).filter(is_absent));
        let count = match absent.len() / MIN_PART {
            0 | 1 => 1,
            most => most.min(1 + self.pool.idle_readers()),
        };
        let mut parts = vec![Part { pages: Vec::new(), end: keys.len() }; count];
        for (number, Part { pages, end }) in parts.iter_mut().rev().enumerate() {
            let part = absent.len() * number / count..absent.len() * (number + 1) / count;
            *end = absent.get(part.end).copied().unwrap_or(keys.len());
            pages.extend(absent[part].iter().map(|position| leaves[*position]));
            if number > 0 {
                self.pool.read_ahead(ReadRequest::Pages(pages.clone()));
            }
        }
        Ok(Lookahead { keys, leaves, parts, ready: 0 })
    }

    /// Makes more keys ready. False if all are. No latch may be held.
    pub(crate) fn load_next_part(&self, lookahead: &mut Lookahead<'_>) -> Result<bool> {
        let Some(Part { pages, end }) = lookahead.parts.pop() else { return Ok(false) };
        // This takes those that no other thread has come to, and waits for the others.
        self.pool.load(&pages)?;
        lookahead.ready = end;
        Ok(true)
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

    /// Call this before the key at `position` is used. It waits for no latch. `access` is a guess for the next keys.
    #[inline]
    pub(crate) fn prefetch(&self, lookahead: &Lookahead<'_>, position: usize, access: RowAccess) {
        if let Some(leaf) = lookahead.leaves.get(position + HEADER_AHEAD) {
            self.pool.prefetch_header(*leaf, access.mode());
        }
        let next = position + CELL_AHEAD;
        if let Some(leaf) = lookahead.leaves.get(next) {
            self.pool.prefetch_cell(*leaf, lookahead.keys[next], access);
        }
    }
}
