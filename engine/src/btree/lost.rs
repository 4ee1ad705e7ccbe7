//! Standing in for a lost page.
//!
//! A lost page, leaf or branch, is replaced by an empty leaf over the same keys. While that leaf is void it
//! fails as the lost page did, so replacing it changes nothing that a reader sees. A transaction that deletes
//! the whole range then lifts the void, for those who see that transaction.

use super::{Seek, Trees};
use crate::ids::{PageId, TreeId, TxnId};
use crate::page::{Change, Fences, Node, NodeBuilder, PageState, Shape};
use crate::pool::{Mode, Step};
use crate::{Error, Result};

impl Trees {
    /// The error for a leaf that must not be read, or a node that we cannot have written.
    pub(crate) fn lost_keys(node: Node<'_>) -> Error {
        let (from, to) = (node.low().to_vec(), node.high().map(Vec::from));
        Error::Lost { table: String::new(), from, to, page: node.id().0, expected_lsn: 0, found_lsn: None }
    }

    /// Replaces the lost page on the way to `key`, if there still is one.
    pub(crate) fn replace_lost(&self, tree: TreeId, key: &[u8], void: TxnId) -> Result<()> {
        let _replacing = self.replacing.lock();
        let mut tries = 0;
        loop {
            let Err(error) = self.leaf(tree, Seek::At(key), Mode::Shared).map(drop) else { return Ok(()) };
            let Error::Lost { from, to, page, .. } = &error else { return Err(error) };
            let page = PageId(*page);
            // A page that loads well and still disagrees with its parent may belong elsewhere.
            tries += 1;
            if tries > 8 {
                return Err(error);
            }
            let _reshaping = self.reshaping.read();
            if self.pool.load_or_mark_lost(page)?
                && let Some(mut frame) = self.pool.claim(page)
                && self.pool.index.entry(page)?.state == PageState::Lost
            {
                let fences = Fences { low: from, high: to.as_deref(), foster: None };
                let blank =
                    NodeBuilder::new(self.pool.page_size, Shape { page, tree, level: 0, void, fences });
                return self.pool.system([(&mut frame, Step::Change(Change::Format(blank.node().image())))]);
            }
        }
    }
}
