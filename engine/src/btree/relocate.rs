//! Moving a node to another page. With one incoming pointer, that changes only its parent.

use super::{Ahead, Seek, Trees};
use crate::Result;
use crate::ids::PageId;
use crate::page::{Change, NodeBuilder, Shape};
use crate::pool::{Mode, Step};
use crate::space::Reservation;

impl Trees {
    /// The format record of the new page is its first backup. False if the node cannot move just now, or ever: a
    /// root, or a page that is lost or cut off.
    pub(crate) fn relocate(&self, page: PageId, to: &Reservation<'_>) -> Result<bool> {
        // The cache may drop the pages between one step and the next.
        for _ in 0..4 {
            let Some((tree, key)) = self.way_to(page)?.filter(|(tree, _)| tree.0 != page) else { break };
            self.adopt_along(tree, &key);
            self.pool.prepare_frame();
            let (mut above, mut parent) = (PageId::NONE, None);
            drop(self.descend(tree, Seek::At(&key), Mode::Shared, Ahead::Right(0), |node| {
                parent = if node.id() == page { Some(above) } else { parent };
                above = node.id();
            })?);
            let Some((mut parent, slot)) = parent.and_then(|parent| self.branch(tree, parent, &key)) else {
                continue;
            };
            let Some(mut old) = self.child(&parent, slot).filter(|child| child.page() == page) else {
                continue;
            };
            let Some(mut new) = self.pool.try_claim(to.page) else { continue };
            let mut moved =
                NodeBuilder::new(self.pool.page_size, Shape { page: to.page, ..Shape::of(old.node()) });
            if !moved.copy(old.node(), 0..old.node().len()) || !moved.is_sound() {
                break;
            }
            self.pool.system([
                (&mut new, Step::Change(Change::Format(moved.node().image()))),
                (&mut parent, Step::Change(Change::Repoint { slot: slot as u16, child: to.page })),
                (&mut old, Step::Free),
            ])?;
            return Ok(true);
        }
        Ok(false)
    }
}
