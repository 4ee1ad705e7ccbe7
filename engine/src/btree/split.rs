//! Making room: a node splits by itself into a foster child, and its parent adopts that child later.

use super::descend::Pointer;
use super::split_point::{SplitPoint, split_points};
use super::{Ahead, Horizons, Seek, Trees};
use crate::Result;
use crate::ids::{PageId, TreeId};
use crate::lock::{ReadGuard, rank};
use crate::page::{Change, Fences, LogImage, Node, NodeBuilder, Packed, Shape};
use crate::pool::{Guard, Mode, Step, Vacant};
use crate::space::Reservation;

/// A writer that finds more foster children than this on its way leaves the rest to the next.
const MAX_ADOPTIONS: usize = 64;

/// A page that is ready to be formatted.
pub(crate) struct NewPage<'a> {
    pub frame: Vacant<'a>,
    _reservation: Reservation<'a>,
    _reshaping: ReadGuard<'a, rank::Reshaping, ()>,
}

/// What a writer's descent has passed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Path {
    last_branch: PageId,
    pub has_foster_children: bool,
}

impl Path {
    #[inline(always)]
    pub(crate) fn visit(&mut self, node: Node<'_>) {
        self.has_foster_children |= node.foster().is_some();
        if !node.is_leaf() {
            self.last_branch = node.id();
        }
    }

    /// The leaf's parent, if no adoption is due on the way.
    fn plain_parent(self) -> Option<PageId> {
        if self.has_foster_children || self.last_branch == PageId::NONE {
            None
        } else {
            Some(self.last_branch)
        }
    }
}

enum Adoption {
    Done,
    /// The tree has changed, or the parent has been split to make room.
    TryAgain,
    /// There is no use in trying again now.
    Blocked,
}

impl Trees {
    /// Does no I/O. After `None`, call [`prepare_page`](Self::prepare_page) without any latch.
    pub(crate) fn try_new_page(&self) -> Option<NewPage<'_>> {
        let _reshaping = self.reshaping.try_read()?;
        let _reservation = self.numbers.try_reserve()?;
        Some(NewPage { frame: self.pool.try_claim(_reservation.page)?, _reservation, _reshaping })
    }

    pub(crate) fn prepare_page(&self) -> Result<()> {
        drop(self.reshaping.read());
        self.numbers.prepare()?;
        self.pool.prepare_frame();
        Ok(())
    }

    /// Takes a step toward room for `key` in a full leaf. The caller then descends again.
    pub(crate) fn make_room(
        &self,
        mut leaf: Guard<'_>,
        path: Path,
        key: &[u8],
        horizon: Horizons,
    ) -> Result<()> {
        self.pool.prefetch(leaf.page(), 0, self.pool.page_size);
        let tree = leaf.node().tree();
        let Horizons { seen, settled } = horizon;
        if leaf.node().needs_purge(seen, settled) {
            return self.pool.system([(&mut leaf, Step::Change(Change::Purge { horizon: seen, settled }))]);
        }
        self.split(leaf, key, None)?;
        let adoption = path.plain_parent().map(|parent| self.adopt(tree, parent, key));
        if !matches!(adoption, Some(Ok(Adoption::Done))) {
            self.adopt_along(tree, key);
        }
        Ok(())
    }

    /// Splits a node that has no room for `key`, or gets ready to. It tries the point `preferred` first.
    pub(super) fn split<'a>(
        &'a self,
        mut guard: Guard<'a>,
        key: &[u8],
        preferred: Option<SplitPoint>,
    ) -> Result<()> {
        let Some(mut new) = self.try_new_page() else {
            drop(guard);
            return self.prepare_page();
        };
        let (node, page) = (guard.node(), new.frame.page());
        self.pool.prefetch(page, 0, self.pool.page_size);
        if node.id() == node.tree().0 {
            // A root never moves: its contents go down a level, and split there.
            let mut child = NodeBuilder::new(self.pool.page_size, Shape { page, ..Shape::of(node) });
            if !child.copy(node, 0..node.len()) || node.level() == u8::MAX {
                return Err(Trees::lost_keys(node));
            }
            let level = node.level() + 1;
            let mut root = NodeBuilder::new(self.pool.page_size, Shape::root(node.tree(), level));
            root.only_child(page);
            let format = Change::Format(child.node().image());
            let image = Change::Image(root.node().image());
            return self
                .pool
                .system([(&mut new.frame, Step::Change(format)), (&mut guard, Step::Change(image))]);
        }
        let (separator, right) = preferred
            .into_iter()
            .chain(split_points(node, key))
            .find_map(|point| self.try_split(node, point, page))
            .ok_or_else(|| Trees::lost_keys(node))?;
        assert!(
            node.low() < &separator[..] && node.covers(&separator),
            "a separator lies between the fences"
        );
        // In a load these records are two fifths of the log, so they are worth packing.
        let mut packed = Packed::default();
        packed.pack(right.node(), &self.pool.versions_needed().0);
        let format = Change::Format(LogImage::Packed(packed.body()));
        let split = Change::Split { key: &separator, foster: page };
        self.pool.system([(&mut new.frame, Step::Change(format)), (&mut guard, Step::Change(split))])
    }

    /// The separator and the foster child, if both halves fit.
    fn try_split(&self, node: Node<'_>, point: SplitPoint, page: PageId) -> Option<(Vec<u8>, NodeBuilder)> {
        let SplitPoint { at, separator } = point;
        debug_assert_eq!(node.lower_bound(&separator), at, "redo must divide the rows where the split did");
        let left =
            Fences { low: node.low(), high: Some(&separator), foster: Some((page, node.foster_high())) };
        let gain = left.prefix_len() - node.prefix().len();
        if (0..at).map(|slot| node.size_of(slot) - gain).sum::<usize>() > left.capacity(self.pool.page_size) {
            return None;
        }
        let fences = Fences { low: &separator, ..node.fences() };
        let mut right = NodeBuilder::new(self.pool.page_size, Shape { page, fences, ..Shape::of(node) });
        if right.copy(node, at..node.len()) { Some((separator, right)) } else { None }
    }

    /// Has the foster children on the way to `key` adopted. The tree is whole without that, so whatever is in
    /// the way leaves the work to a later writer.
    pub(crate) fn adopt_along(&self, tree: TreeId, key: &[u8]) {
        for _ in 0..MAX_ADOPTIONS {
            let mut above = PageId::NONE;
            let mut adopter = None;
            let mut fosters = 0;
            let descent = self.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
                if node.id() == tree.0 {
                    // The descent has started afresh.
                    adopter = None;
                    fosters = 0;
                }
                if node.foster().is_some() {
                    adopter.get_or_insert(above);
                    fosters += 1;
                }
                above = node.id();
            });
            // Lets go of the leaf, since the adopter's latch comes before it.
            if descent.map(drop).is_err() {
                return;
            }
            let Some(adopter) = adopter else { return };
            match self.adopt(tree, adopter, key) {
                Ok(Adoption::Done) if fosters == 1 => return,
                Ok(Adoption::Done | Adoption::TryAgain) => {}
                Ok(Adoption::Blocked) | Err(_) => return,
            }
        }
    }

    /// Latches `page`, if it is still a branch of `tree` for `key`, and gives the slot for the key.
    pub(super) fn branch(&self, tree: TreeId, page: PageId, key: &[u8]) -> Option<(Guard<'_>, usize)> {
        let guard = self
            .pool
            .fix(page, Mode::Exclusive)
            .filter(|guard| guard.node().tree() == tree && guard.node().covers(key))?;
        match Pointer::toward(guard.node(), Seek::At(key))? {
            Pointer::Child(slot) => Some((guard, slot)),
            Pointer::Foster => None,
        }
    }

    pub(super) fn child(&self, parent: &Guard<'_>, slot: usize) -> Option<Guard<'_>> {
        let child = self.pool.fix(parent.node().child(slot), Mode::Exclusive)?;
        Pointer::Child(slot).agrees(parent.node(), child.node()).then_some(child)
    }

    fn adopt(&self, tree: TreeId, parent: PageId, key: &[u8]) -> Result<Adoption> {
        let Some((mut parent, slot)) = self.branch(tree, parent, key) else { return Ok(Adoption::TryAgain) };
        let Some(mut child) = self.child(&parent, slot) else { return Ok(Adoption::TryAgain) };
        let Some((foster, separator)) = child.node().foster().zip(child.node().high().map(Vec::from)) else {
            return Ok(Adoption::TryAgain);
        };
        if foster == parent.page() {
            return Ok(Adoption::Blocked);
        }
        if !parent.node().fits_child(&separator) {
            drop(child);
            return self.split(parent, &separator, None).map(|()| Adoption::TryAgain);
        }
        let Some(_reshaping) = self.reshaping.try_read() else { return Ok(Adoption::Blocked) };
        let link = Change::Link { key: &separator, child: foster };
        self.pool
            .system([(&mut parent, Step::Change(link)), (&mut child, Step::Change(Change::Adopted))])
            .map(|()| Adoption::Done)
    }
}
