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
/// Branches whose leaves are on their way while a scan is under another. One for each thread that reads ahead.
const BRANCHES_AHEAD: usize = 2;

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

/// How far the cache has the way to a key.
enum Reached {
    Leaf(PageId),
    /// A page that is not in the cache, and that may have children.
    Absent(PageId),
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
        for _ in 0..MAX_LEVELS_LOADED {
            let mut absent = Vec::new();
            for (key, leaf) in keys.iter().zip(&mut leaves).filter(|(_, leaf)| **leaf == PageId::NONE) {
                match self.reach(tree, key) {
                    Reached::Leaf(page) => *leaf = page,
                    Reached::Absent(page) => absent.push(page),
                }
            }
            if absent.is_empty() {
                break;
            }
            self.load_once_each(absent)?;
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

    /// Follows the branches, and leaves the leaf untouched.
    fn reach(&self, tree: TreeId, key: &[u8]) -> Reached {
        let mut page = tree.0;
        for _ in 0..MAX_STEPS {
            let Some(guard) = self.pool.fix(page, Mode::Shared) else { return Reached::Absent(page) };
            let node = guard.node();
            let Some(pointer) = Pointer::toward(node, Seek::At(key)) else { break };
            page = pointer.page(node);
            if node.level() == 1 && pointer != Pointer::Foster {
                break;
            }
        }
        Reached::Leaf(page)
    }

    /// Call this before the key at `position` is used. No latch may be held.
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
        let slots = (1..=BRANCHES_AHEAD).filter_map(beside).filter(|slot| *slot < node.len());
        slots
            .filter(|slot| is_wanted(&node.key(slot + usize::from(reverse))))
            .map(|slot| node.child(slot))
            .collect()
    }

    /// Has other threads load the leaves beneath `branch`, if they would stay until they are needed.
    pub(crate) fn read_leaves_ahead(&self, branch: PageId) {
        let max_children = self.pool.page_size / 16;
        if self.pool.frame_count() >= 4 * (BRANCHES_AHEAD + 1) * max_children
            && !self.pool.has_leaves_of(branch)
        {
            self.pool.read_ahead(ReadRequest::LeavesOf(branch));
        }
    }
}
