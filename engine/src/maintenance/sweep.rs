//! Walks through all trees: to name the keys that are lost, and to free the pages that nothing points to.
//!
//! Pages are cut off by a lost branch, or counted as allocated after a lost index page. They are freed only
//! once every loss has been accepted, so that rows beneath a lost branch stay on the device until then.

use std::collections::BTreeMap;

use super::{Store, Work};
use crate::btree::{Ahead, Seek};
use crate::ids::{PageId, TreeId, TxnId};
use crate::lost::LostRange;
use crate::pool::{Mode, Step};
use crate::txn::{Bounds, Reader, Scan};
use crate::{Error, Result};

/// A bit for each page, by zone.
#[derive(Default)]
struct PageSet(BTreeMap<u32, [u64; 4]>);

impl PageSet {
    fn insert(&mut self, page: PageId) {
        self.0.entry(page.zone()).or_default()[page.place() / 64] |= 1 << (page.place() % 64);
    }

    fn contains(&self, page: PageId) -> bool {
        self.0.get(&page.zone()).is_some_and(|bits| bits[page.place() / 64] & 1 << (page.place() % 64) != 0)
    }
}

fn pass_over_loss(result: Result<bool>) -> Result<bool> {
    if let Err(Error::Lost { .. }) = result { Ok(true) } else { result }
}

impl Store {
    /// Reads every row, so that every loss is met and remembered.
    pub(crate) fn find_losses(&self) -> Result<()> {
        self.txns.with_view(|view| {
            let reader = Reader::new(&self.txns, view);
            for table in self.txns.list_tables(reader, |_| Ok(()))? {
                let mut scan = Scan::new(reader, table, Bounds::default(), false);
                while pass_over_loss(scan.advance())? {}
            }
            Ok(())
        })
    }

    /// The losses that are remembered, less those that have been accepted or have turned out well.
    pub(crate) fn lost_ranges(&self) -> Vec<LostRange> {
        for range in self.txns.lost.list() {
            if self.txns.is_readable(&range) {
                self.txns.lost.forget(&range);
            }
        }
        self.txns.lost.list()
    }

    /// Whether there seem to be pages to free. With `doubts`, it first looks for losses.
    pub(super) fn find_leaks(&self, doubts: bool) -> Result<bool> {
        if doubts {
            self.find_losses()?;
            self.blank_lost_garbage()?;
        }
        Ok(self.lost_ranges().is_empty() && !self.unreachable()?.is_empty())
    }

    /// Lost chunks fail their values whether or not their page is replaced.
    fn blank_lost_garbage(&self) -> Result<()> {
        for tree in [TreeId::CHUNKS, TreeId::GARBAGE] {
            let mut rest = Some(Vec::new());
            while let Some(key) = rest {
                let leaf = self.txns.trees.leaf_or_blank(tree, &key, Ahead::Right(self.pool.batch() / 2))?;
                rest = leaf.node().high().map(Vec::from);
            }
        }
        Ok(())
    }

    /// Allocated pages that no descent reaches; none if any part of a tree cannot be read. Exact only while
    /// the trees are held still.
    fn unreachable(&self) -> Result<Vec<PageId>> {
        let mut reached = PageSet::default();
        let walked = self.txns.with_view(|view| {
            for tree in self.txns.all_trees(Reader::new(&self.txns, view))? {
                let mut rest = Some(Vec::new());
                while let Some(key) = rest {
                    let ahead = Ahead::Right(self.pool.batch() / 2);
                    let leaf =
                        self.txns.trees.descend(tree, Seek::At(&key), Mode::Shared, ahead, |node| {
                            reached.insert(node.id())
                        })?;
                    if leaf.node().void() == TxnId::NEVER {
                        return Ok(false);
                    }
                    rest = leaf.node().high().map(Vec::from);
                }
            }
            Ok(true)
        });
        let (mut pages, mut from) = (Vec::new(), 0);
        match walked {
            Ok(true) => {}
            Ok(false) | Err(Error::Lost { .. } | Error::SnapshotExpired) => return Ok(pages),
            Err(error) => return Err(error),
        }
        while let Some(zone) = self.index.next_used(from)? {
            pages.extend(
                self.index
                    .entries(zone)?
                    .into_iter()
                    .map(|(page, _)| page)
                    .filter(|page| !reached.contains(*page)),
            );
            from = zone + 1;
        }
        Ok(pages)
    }

    pub(super) fn free_leaks(&self, work: &mut Work) -> Result<u64> {
        let frozen = self.txns.trees.freeze();
        let pages = self.unreachable()?;
        // No one can reach these pages again, or allocate them, so the trees may move on.
        drop(frozen);
        for &page in &pages {
            loop {
                let freed = match self.pool.peek(page, Mode::Exclusive) {
                    Some(mut guard) => Some(self.pool.system([(&mut guard, Step::Free)])),
                    None => {
                        self.pool.claim(page).map(|mut frame| self.pool.system([(&mut frame, Step::Free)]))
                    }
                };
                match freed {
                    Some(Err(Error::LogFull)) => self.find_log_room(work)?,
                    Some(freed) => break freed?,
                    None => std::thread::yield_now(),
                }
            }
        }
        Ok(pages.len() as u64)
    }
}
