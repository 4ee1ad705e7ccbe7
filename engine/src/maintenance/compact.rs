//! Compaction: pages move into key order at the front of the store, the log follows, and a file is cut off
//! behind them. Each move is a system transaction, so readers and writers go on, and a crash loses nothing.

use std::sync::atomic::Ordering::Relaxed;

use super::log_room::MIN_LOG;
use super::{CLEANUP_STEP, Store, Work};
use crate::btree::{Ahead, Seek};
use crate::ids::{Lsn, PageId, TreeId};
use crate::layout::FAN_OUT;
use crate::log::Claim;
use crate::page::{Backup, Record};
use crate::pool::Mode;
use crate::space::{Need, Reservation};
use crate::txn::{Reader, Room};
use crate::{CompactReport, Error, Result, Task};

/// Where the walk stands.
#[derive(Default)]
struct Walk {
    /// The last place that has its page.
    place: PageId,
    pages: u64,
    moves: u64,
}

impl Store {
    pub(crate) fn compact(&self) -> Result<CompactReport> {
        self.log.writable()?;
        let (_alone, size_before) = (self.compacting.turn.lock(), self.volume.size());
        self.compacting.under_way.store(true, Relaxed);
        let moves = self.arrange().and_then(|moves| self.shrink(&mut self.work.lock()).map(|()| moves));
        self.compacting.under_way.store(false, Relaxed);
        self.space.set_ceiling(None);
        self.size_log();
        Ok(CompactReport { moves: moves?, size_before, size_after: self.volume.size() })
    }

    fn arrange(&self) -> Result<u64> {
        while self.clean_up(&mut self.work.lock(), CLEANUP_STEP)? {}
        // The log goes first, since the zones that it gives up would otherwise be holes among the pages.
        self.lower_log(&mut self.work.lock(), None)?;
        self.space.set_ceiling(None);
        let txns = &self.txns;
        let tables = txns.with_view(|view| txns.list_tables(Reader::new(txns, view), |_| Ok(())))?;
        let mut walk = Walk::default();
        for tree in tables.iter().map(|table| table.tree).chain(TreeId::BUILT_IN) {
            let mut rest = Some(Vec::new());
            while let Some(key) = rest {
                let work = &mut *self.work.lock();
                self.checkpoint_if_due(work)?;
                rest = self.arrange_at(work, tree, &key, &mut walk)?;
                self.options.progress(Task::Compact, walk.pages, self.index.usage().0);
            }
        }
        Ok(walk.moves)
    }

    /// Gives the next places to the nodes that start at `key`, from the top down. Gives the key after their leaf.
    fn arrange_at(
        &self,
        work: &mut Work,
        tree: TreeId,
        key: &[u8],
        walk: &mut Walk,
    ) -> Result<Option<Vec<u8>>> {
        // The table may have been dropped since.
        if self.pool.read(tree.0)?.is_none_or(|root| root.node().tree() != tree) {
            return Ok(None);
        }
        let mut above = u16::MAX;
        loop {
            let mut next = None;
            let ahead = Ahead::Right(self.pool.batch() / 4);
            let descent = self.txns.trees.descend(tree, Seek::At(key), Mode::Shared, ahead, |node| {
                let ours = node.low() == key && u16::from(node.level()) < above;
                next = if node.id() == tree.0 {
                    None
                } else {
                    next.or(ours.then_some((node.id(), node.level())))
                };
            });
            let end = match descent {
                Ok(leaf) => leaf.node().high().map(Vec::from),
                Err(Error::Lost { to, .. }) => return Ok(to),
                Err(error) => return Err(error),
            };
            let Some((page, level)) = next else { return Ok(end) };
            (above, walk.pages) = (level.into(), walk.pages + 1);
            self.place(work, page, walk)?;
        }
    }

    /// Moves `page` to the next place that can be had, and whatever is there out of the way.
    fn place(&self, work: &mut Work, page: PageId, walk: &mut Walk) -> Result<()> {
        while let Some(place) = self.space.place_after(walk.place) {
            walk.place = place;
            if place == page {
                break;
            }
            if self.index.entry(place)?.backup != Backup::Free {
                // This may use the pages that are held back, since it gives one back at once.
                self.space.prepare(Need::Urgent)?;
                if let Some(elsewhere) = self.space.try_reserve(Need::Urgent) {
                    walk.moves += u64::from(self.relocate(work, place, &elsewhere)?);
                }
            }
            if let Some(reservation) = self.space.reserve_at(place)? {
                walk.moves += u64::from(self.relocate(work, page, &reservation)?);
                break;
            }
        }
        Ok(())
    }

    fn relocate(&self, work: &mut Work, page: PageId, to: &Reservation<'_>) -> Result<bool> {
        loop {
            match self.txns.trees.relocate(page, to) {
                Err(Error::LogFull) => self.find_log_room(work)?,
                Err(Error::Lost { .. }) => return Ok(false),
                moved => return self.pace().and(moved),
            }
        }
    }

    /// Moves the log of a file that grows into the lowest free zones, as far as snapshots let it.
    fn lower_log(&self, work: &mut Work, ceiling: Option<u32>) -> Result<()> {
        if !self.volume.grows() {
            return Ok(());
        }
        // Zones that have just been emptied can be had after a checkpoint.
        self.checkpoint(work, self.reclaimable(0, 1))?;
        let least = self.index.usage().1 + self.log_target() + MIN_LOG;
        let ceiling = ceiling.unwrap_or(least + least / FAN_OUT + 3);
        if self.log.segments().zones().iter().all(|zone| *zone < ceiling) {
            return Ok(());
        }
        self.space.set_ceiling(Some(ceiling));
        let mut label = self.root.lock();
        let released = self.log.shorten();
        let mut root = label.clone();
        root.log.segments = self.log.segments();
        let fresh = root.log.segments.limit();
        self.publish(&mut label, root)?;
        self.space.give_back(&released);
        drop(label);
        let (most, start) = (self.log.zone_count() + MIN_LOG, self.log.zone_count());
        while self.log.zone_count() < most && self.grow_log(most, || true)? {}
        while self.log.zone_count() > start && self.log.end() < fresh {
            match self.log.append(&[Record::Filler(u16::MAX)], Claim::Ordinary) {
                Err(Error::LogFull) => break,
                appended => appended.map(drop)?,
            }
        }
        let cut = self.txns.horizon().seen.min(self.log.end()).segment();
        self.checkpoint(work, Some(Lsn::of_segment(cut)))
    }

    fn shrink(&self, work: &mut Work) -> Result<()> {
        self.space.set_ceiling(None);
        let needed = self.index.usage().1 + self.log_target().min(4 * MIN_LOG) + MIN_LOG + 2;
        let least = self.index.first_unused(false)?.max(needed + needed / FAN_OUT);
        let ceiling = self.volume.zones_after_shrinking(least);
        if ceiling < self.volume.zones() {
            self.space.set_ceiling(Some(ceiling));
            self.lower_log(work, Some(ceiling))?;
        }
        self.checkpoint(work, None)?;
        self.space.shrink()
    }
}
