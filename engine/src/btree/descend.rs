//! From the root to a leaf, checking fences at each step.
//!
//! A descent never waits for the device with a latch held: it lets go, loads or rebuilds the page, and starts
//! again from the root.

use super::{Path, Trees};
use crate::counters::{Counter, count};
use crate::ids::{PageId, TreeId};
use crate::page::Node;
use crate::pool::{ChildFrames, Guard, Loaded, Mode};
use crate::recovery::Loss;
use crate::{Error, Result};

/// A descent that still meets wrong fences after so many rebuilds takes the keys for lost.
const MAX_REBUILDS: u32 = 16;

/// Which leaf a descent is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Seek<'k> {
    At(&'k [u8]),
    /// The leaf with the greatest keys below this one, which is not empty.
    Before(&'k [u8]),
    Last,
}

/// How many neighbours to load along with a leaf that is not in the cache.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ahead {
    Right(usize),
    Left(usize),
}

/// A pointer out of a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pointer {
    Child(usize),
    Foster,
}

/// Why a descent cannot go on to a page.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    NotInCache,
    /// It is not what its parent takes it for.
    Mismatch,
}

/// Where a descent had to let go.
struct Stop<'a> {
    obstacle: Obstacle,
    page: PageId,
    /// The parent, still latched, and its pointer. `None` for the root.
    from: Option<(Guard<'a>, Pointer)>,
}

/// What earlier tries of one descent have found.
#[derive(Default)]
struct Tries {
    failed: Option<(PageId, Loaded)>,
    rebuilds: u32,
}

impl Seek<'_> {
    /// Whether it leads to `node` itself, and not to a neighbour or a foster child.
    #[inline]
    pub(super) fn leads_to(self, node: Node<'_>) -> bool {
        match self {
            Seek::At(key) => node.covers(key),
            Seek::Before(key) => node.low() < key && node.high().is_none_or(|high| key <= high),
            Seek::Last => node.high().is_none(),
        }
    }
}

impl Pointer {
    #[inline(always)]
    pub(super) fn toward(node: Node<'_>, seek: Seek<'_>) -> Option<Pointer> {
        let beyond = |high: &[u8]| match seek {
            Seek::At(key) => high <= key,
            Seek::Before(key) => high < key,
            Seek::Last => true,
        };
        if node.foster().is_some() && node.high().is_some_and(beyond) {
            return Some(Pointer::Foster);
        }
        if node.is_leaf() {
            return None;
        }
        let after = match seek {
            Seek::At(key) => node.search(key).map_or_else(|slot| slot, |slot| slot + 1),
            Seek::Before(key) => node.search(key).unwrap_or_else(|slot| slot),
            Seek::Last => node.len(),
        };
        Some(Pointer::Child(after.saturating_sub(1)))
    }

    #[inline]
    pub(super) fn page(self, node: Node<'_>) -> PageId {
        match self {
            Pointer::Child(slot) => node.child(slot),
            Pointer::Foster => node.foster().unwrap_or_default(),
        }
    }

    /// Whether `child` is what `parent` takes it for.
    #[inline(always)]
    pub(super) fn agrees(self, parent: Node<'_>, child: Node<'_>) -> bool {
        child.tree() == parent.tree()
            && match self {
                Pointer::Child(slot) => {
                    let high_agrees = match slot + 1 < parent.len() {
                        true => child.foster_high().is_some_and(|high| parent.key_is(slot + 1, high)),
                        false => child.foster_high() == parent.high(),
                    };
                    child.level() < parent.level() && high_agrees && parent.key_is(slot, child.low())
                }
                Pointer::Foster => {
                    child.level() <= parent.level()
                        && Some(child.low()) == parent.high()
                        && child.foster_high() == parent.foster_high()
                }
            }
    }

    /// The keys that lie behind it.
    pub(super) fn range(self, node: Node<'_>) -> (Vec<u8>, Option<Vec<u8>>) {
        match self {
            Pointer::Child(slot) if slot + 1 < node.len() => (node.key(slot), Some(node.key(slot + 1))),
            Pointer::Child(slot) => (node.key(slot), node.high().map(Vec::from)),
            Pointer::Foster => (node.high().unwrap_or_default().to_vec(), node.foster_high().map(Vec::from)),
        }
    }
}

impl Trees {
    /// The leaf for `seek`, latched in `mode`.
    #[inline]
    pub(crate) fn leaf(&self, tree: TreeId, seek: Seek<'_>, mode: Mode) -> Result<Guard<'_>> {
        self.descend(tree, seek, mode, Ahead::Right(0), |_| {})
    }

    /// `visit` sees each node on the way, and the root again whenever the descent starts over.
    #[inline]
    pub(crate) fn descend(
        &self,
        tree: TreeId,
        seek: Seek<'_>,
        mode: Mode,
        ahead: Ahead,
        mut visit: impl FnMut(Node<'_>),
    ) -> Result<Guard<'_>> {
        count(Counter::Descents);
        self.descend_to(0, tree, seek, mode, ahead, &mut visit)
    }

    /// The branch above the leaf for `seek`, latched shared. Where that leaf has no parent at level 1, it gives the leaf.
    /// `ahead` counts branches.
    pub(super) fn lowest_branch(&self, tree: TreeId, seek: Seek<'_>, ahead: Ahead) -> Result<Guard<'_>> {
        self.descend_to(1, tree, seek, Mode::Shared, ahead, &mut |_| {})
    }

    #[inline(always)]
    fn descend_to(
        &self,
        level: u8,
        tree: TreeId,
        seek: Seek<'_>,
        mode: Mode,
        ahead: Ahead,
        visit: &mut impl FnMut(Node<'_>),
    ) -> Result<Guard<'_>> {
        let mut tries = Tries::default();
        loop {
            match self
                .root(tree, mode)
                .and_then(|root| self.descend_from(root, None, seek, mode, level, visit))
            {
                Ok(node) => return Ok(node),
                Err(stop) => self.load_or_rebuild(stop, level, ahead, &mut tries)?,
            }
        }
    }

    /// A key that leads to `page`, and its tree. `None` if the page is gone, or was cut off beneath a lost
    /// branch of a tree that is gone.
    pub(super) fn way_to(&self, page: PageId) -> Result<Option<(TreeId, Vec<u8>)>> {
        let way = self.pool.read(page)?.map(|guard| (guard.node().tree(), guard.node().low().to_vec()));
        let Some((tree, key)) = way else { return Ok(None) };
        Ok(self.pool.read(tree.0)?.filter(|root| root.node().tree() == tree).map(|_| (tree, key)))
    }

    /// A branch two levels above the leaf for `key`, or the root if that is lower, from which the descents for
    /// neighbouring keys can start. Does no I/O.
    pub(crate) fn branch_above(&self, tree: TreeId, key: &[u8], path: &mut Path) -> Option<Guard<'_>> {
        let root = self.root(tree, Mode::Shared).ok()?;
        let branch = self
            .descend_from(root, None, Seek::At(key), Mode::Shared, 2, &mut |node| path.visit(node))
            .ok()?;
        if branch.node().is_leaf() { None } else { Some(branch) }
    }

    /// The leaf for `key`, latched exclusively, if it lies beneath `branch` and nothing on the way must be loaded.
    #[inline]
    pub(crate) fn leaf_beneath(&self, branch: &Guard<'_>, key: &[u8], path: &mut Path) -> Option<Guard<'_>> {
        let (node, seek) = (branch.node(), Seek::At(key));
        if !node.covers(key) {
            return None;
        }
        count(Counter::Descents);
        let child = self.follow(node, Pointer::toward(node, seek)?, None, Mode::Exclusive).ok()?;
        self.descend_from(child, Some(branch.page()), seek, Mode::Exclusive, 0, &mut |node| path.visit(node))
            .ok()
    }

    #[inline(always)]
    fn root(&self, tree: TreeId, mode: Mode) -> Result<Guard<'_>, Stop<'_>> {
        let stop = |obstacle| Stop { obstacle, page: tree.0, from: None };
        let Some(guard) = self.step(tree.0, mode, false) else { return Err(stop(Obstacle::NotInCache)) };
        let root = guard.node();
        if root.tree() != tree || !root.low().is_empty() || root.high().is_some() {
            return Err(stop(Obstacle::Mismatch));
        }
        Ok(guard)
    }

    /// Goes on to the first node for `seek` at `level` or below. The caller may have `held` a page further up.
    #[inline(always)]
    fn descend_from<'a>(
        &'a self,
        mut guard: Guard<'a>,
        held: Option<PageId>,
        seek: Seek<'_>,
        mode: Mode,
        level: u8,
        visit: &mut impl FnMut(Node<'_>),
    ) -> Result<Guard<'a>, Stop<'a>> {
        loop {
            let node = guard.node();
            visit(node);
            // Writers' guesses would not pay: a batch has fetched its leaves already, and a commit takes far longer.
            let is_for_reader = mode == Mode::Shared && level == 0;
            let guesses = if is_for_reader { guard.child_frames() } else { None };
            guesses.inspect(ChildFrames::prefetch);
            let Some(pointer) = Pointer::toward(node, seek) else { return Ok(guard) };
            if let Pointer::Child(slot) = pointer {
                if node.level() <= level {
                    return Ok(guard);
                }
                if let Some(guesses) = guesses {
                    guesses.prefetch_child(slot);
                } else if is_for_reader && node.level() == 2 {
                    self.pool.prefetch_branch(node.child(slot));
                }
            }
            let child = match self.follow(node, pointer, held, mode) {
                Ok(child) => child,
                Err(obstacle) => {
                    return Err(Stop { obstacle, page: pointer.page(node), from: Some((guard, pointer)) });
                }
            };
            if let (Some(guesses), Pointer::Child(slot)) = (guesses, pointer) {
                guesses.note(slot, &child);
            }
            guard = child;
        }
    }

    /// Latches the node that `pointer` leads to, and checks its fences.
    #[inline(always)]
    fn follow(
        &self,
        node: Node<'_>,
        pointer: Pointer,
        held: Option<PageId>,
        mode: Mode,
    ) -> Result<Guard<'_>, Obstacle> {
        let leaf_expected = match pointer {
            Pointer::Foster => node.is_leaf(),
            Pointer::Child(_) => node.level() == 1,
        };
        let page = pointer.page(node);
        // Damaged pointers may form a cycle, and this thread would wait for its own latch.
        if Some(page) == held {
            return Err(Obstacle::Mismatch);
        }
        let child = self.step(page, mode, leaf_expected).ok_or(Obstacle::NotInCache)?;
        if pointer.agrees(node, child.node()) { Ok(child) } else { Err(Obstacle::Mismatch) }
    }

    /// Latches a leaf in `mode`, and a branch shared.
    #[inline(always)]
    fn step(&self, page: PageId, mode: Mode, leaf_expected: bool) -> Option<Guard<'_>> {
        let guard = self.pool.fix(page, if leaf_expected { mode } else { Mode::Shared })?;
        if mode == Mode::Shared || guard.is_exclusive() || !guard.node().is_leaf() {
            return Some(guard);
        }
        drop(guard);
        self.pool.fix(page, mode)
    }

    /// Loads or rebuilds what stopped a descent, so that it can start again. Fails if the page is lost.
    #[cold]
    fn load_or_rebuild(&self, stop: Stop<'_>, level: u8, ahead: Ahead, tries: &mut Tries) -> Result<()> {
        let Stop { obstacle, page, from } = stop;
        let absent = obstacle == Obstacle::NotInCache;
        let failed = tries.failed.take().filter(|(failed, _)| *failed == page).map(|(_, loaded)| loaded);
        if absent && failed.is_none() {
            let pages = neighbours(page, from, level, ahead);
            tries.failed =
                Some((page, self.pool.load(&pages)?)).filter(|(_, loaded)| !matches!(loaded, Loaded::Retry));
            return Ok(());
        }

        let parent = from.as_ref().map(|(guard, _)| guard.page());
        let (from, to) = from.map(|(guard, pointer)| pointer.range(guard.node())).unwrap_or_default();
        let loss = match failed {
            Some(Loaded::Lost(loss)) if absent => loss,
            // The child first, then the parent. A pointer to a free page can only be the parent's fault.
            _ => {
                tries.rebuilds += 1;
                let suspects = (!absent).then_some(page).into_iter().chain(parent);
                for suspect in suspects {
                    if tries.rebuilds <= MAX_REBUILDS && self.pool.rebuild_if_wrong(suspect)? {
                        return Ok(());
                    }
                }
                // Another reader may have put the page right since we saw it.
                if tries.rebuilds == 1 {
                    return Ok(());
                }
                Loss::default()
            }
        };
        Err(Error::Lost {
            table: String::new(),
            from,
            to,
            page: page.0,
            expected_lsn: loss.expected.0,
            found_lsn: None,
        })
    }
}

/// `page`, then the nodes at `level` that a scan will want next. Lets go of the parent.
fn neighbours(page: PageId, from: Option<(Guard<'_>, Pointer)>, level: u8, ahead: Ahead) -> Vec<PageId> {
    let mut pages = vec![page];
    if let Some((guard, Pointer::Child(slot))) = from.filter(|(guard, _)| guard.node().level() == level + 1) {
        let node = guard.node();
        let slots = match ahead {
            Ahead::Right(count) => slot + 1..(slot + 1 + count).min(node.len()),
            Ahead::Left(count) => slot.saturating_sub(count)..slot,
        };
        pages.extend(slots.map(|slot| node.child(slot)));
    }
    pages
}
