//! Filling a pair's new device, in device order, while the store is in use.
//!
//! Nothing is logged: a page goes to its place as the index has it, or its image to the slot that the index
//! names. So a zone can be done twice, and a crash resumes where the last checkpoint stood.

use mendb_blockdev::{AlignedBuf, PageRead, PageWrite, Side};

use super::{Store, Work};
use crate::ids::PageId;
use crate::layout::is_index_zone;
use crate::page::{Backup, Entry};
use crate::pool::Backups;
use crate::recovery::{Blank, Job, judge, rebuild};
use crate::{Result, Task};

/// Zones between checkpoints.
const SAVE_EVERY: u32 = 1024;

impl Store {
    /// The new device, and how far it has been filled.
    pub(crate) fn blank(&self) -> Option<Blank> {
        *self.index.repairs.blank.lock()
    }

    /// Fills one zone. False if there is none left.
    pub(super) fn refill_step(&self, work: &mut Work) -> Result<bool> {
        let Some(Blank { side, from }) = self.blank() else { return Ok(false) };
        let Some(zone) = self.next_zone(from)? else {
            // The first writes the index, and the second tells the label.
            self.checkpoint(work, None)?;
            self.mend_log()?;
            *self.index.repairs.blank.lock() = None;
            return self.checkpoint(work, None).map(|()| true);
        };
        if is_index_zone(zone) {
            self.index.verify(zone, true)?;
        } else if let Some(blocks) = self.log_blocks_in(zone) {
            self.mend_log_blocks(&blocks)?;
        } else {
            self.refill_pages(zone, side)?;
        }
        *self.index.repairs.blank.lock() = Some(Blank { side, from: zone + 1 });
        self.options.progress(Task::Rebuild, (zone + 1).into(), self.volume.zones().into());
        if zone / SAVE_EVERY > from.saturating_sub(1) / SAVE_EVERY {
            self.checkpoint(work, None)?;
        }
        Ok(true)
    }

    fn refill_pages(&self, zone: u32, side: Side) -> Result<()> {
        let pages = || self.index.entries(zone).map(|entries| entries.into_iter());
        self.pool
            .settle(pages()?.map(|(page, _)| page).filter(|page| self.index.is_behind(*page)).collect())?;
        let failed = self.pool.without_writes(|| {
            let wanted = |(_, entry): &(PageId, Entry)| match entry.backup {
                Backup::Slot(_) => true,
                Backup::Format | Backup::Image => side == Side::A,
                _ => false,
            };
            self.copy_across(&Vec::from_iter(pages()?.filter(wanted)), side)
        })?;
        // The cache, a full backup or the archive may still have these.
        for page in failed.iter().filter(|_| side == Side::A) {
            self.pool.rewrite(*page, crate::Cause::Zeroed)?;
        }
        self.back_up(failed, Backups::All)
    }

    /// Gives the pages that the other side could not supply.
    fn copy_across(&self, pages: &[(PageId, Entry)], side: Side) -> Result<Vec<PageId>> {
        let layout = self.index.layout;
        let mut images = AlignedBuf::zeroed(pages.len() * layout.page_size);
        let each = pages.iter().zip(images.chunks_mut(layout.page_size));
        let good: Vec<bool> = if side == Side::A {
            let job = |(&(page, entry), buf): (&(PageId, Entry), _)| Job::from_backup(page, entry, buf);
            rebuild(&self.index, &mut Vec::from_iter(each.map(job)))?
                .iter()
                .map(|outcome| outcome.source.is_some())
                .collect()
        } else {
            let mut reads: Vec<_> =
                each.map(|((page, _), buf)| PageRead::new(layout.home(*page), buf)).collect();
            self.volume.read(&mut reads);
            let current = |(read, (page, entry)): (PageRead<'_>, &(PageId, Entry))| {
                Ok(judge(read.buf, read.fault, *page)? == Ok(entry.lsn))
            };
            reads.into_iter().zip(pages).map(current).collect::<Result<_>>()?
        };
        let (mut writes, mut failed) = (Vec::new(), Vec::new());
        for ((&(page, entry), image), good) in pages.iter().zip(images.chunks_mut(layout.page_size)).zip(good)
        {
            match (good, side, entry.backup) {
                (false, ..) => failed.push(page),
                (true, Side::B, Backup::Slot(slot)) => {
                    writes.push(PageWrite::new(layout.backup(page, slot), image))
                }
                (true, ..) => writes.push(PageWrite::new(layout.home(page), image)),
            }
        }
        self.log.guard(self.volume.write_proved(&mut writes)).map(|()| failed)
    }
}
