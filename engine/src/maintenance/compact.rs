//! Compaction: every page is written anew in key order, the stripes that it leaves are freed, and a growing file is cut
//! off behind what remains. These are ordinary writes and moves, so transactions go on, and a crash loses nothing.
//!
//! Invariant: one compaction runs at a time, and each of its loops is bounded by what there was when it began.

use std::collections::HashSet;
use std::sync::Arc;

use super::admission::Admission;
use super::checkpoint::{Checkpointer, Reclaim};
use super::cleaner::Cleaner;
use super::cleanup::Cleanup;
use super::dictionary::train_dictionary;
use super::label::Label;
use super::log_size::MIN_LOG;
use super::log_space::LogSpace;
use super::sweep::TreeWalk;
use super::trim::Trim;
use super::victim::{Goal, choose};
use crate::ids::{PageId, TreeId};
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::options::Options;
use crate::page::Record;
use crate::pool::{Pool, Which};
use crate::space::Stream;
use crate::stripe::StripeId;
use crate::txn::{AdmissionControl, Reader, Txns, WriteKind};
use crate::{CompactReport, Error, Result, Task};

/// Stripes that are less full than this are cleaned afterwards.
const COMPACT_FILL: f64 = 0.9;

/// In the last stripe: for the ends of its runs, and so that a few writes need no new one.
const ROOM_LEFT: u64 = 256 << 10;

/// The pages that the walk finds before it lets clean-up go on.
const PAGES_AT_ONCE: usize = 1024;

pub(crate) struct Compactor {
    pub(super) options: Arc<Options>,
    pub(super) txns: Arc<Txns>,
    pub(super) pool: Arc<Pool>,
    pub(super) log_space: Arc<LogSpace>,
    pub(super) label: Arc<Label>,
    pub(super) cleaner: Arc<Cleaner>,
    pub(super) checkpointer: Arc<Checkpointer>,
    pub(super) cleanup: Arc<Cleanup>,
    pub(super) admission: Arc<Admission>,
    pub(super) trim: Arc<Trim>,
    pub(super) running: Mutex<rank::Compaction, ()>,
}

impl Compactor {
    pub(crate) fn run(&self) -> Result<CompactReport> {
        let volume = &self.pool.index.volume;
        let _running = self.running.lock();
        let size_before = volume.size();
        self.admission.admit(WriteKind::Delete)?;
        self.cleanup.finish()?;
        train_dictionary(&self.pool, &self.label, &self.options)?;
        self.pool.stripes.close_all_but(0);
        let moves = self.write_in_key_order()?;
        self.checkpointer.write_dirty()?;
        self.pool.stripes.close_all_but(1);
        self.clean_while(|| choose(&self.pool, Goal::OldZone(crate::ids::Lsn::MAX)))?;
        self.clean_while(|| choose(&self.pool, Goal::FilledBelow(COMPACT_FILL)))?;
        if volume.grows() {
            self.shorten_file()?;
        } else {
            self.checkpointer.run(Reclaim::Usual)?;
        }
        Ok(CompactReport { moves, size_before, size_after: volume.size() })
    }

    /// Gives the number of pages.
    fn write_in_key_order(&self) -> Result<u64> {
        let txns = &*self.txns;
        let tables = txns.with_view(|view| txns.list_tables(Reader::new(txns, view), |_| Ok(())))?;
        // A scan reads branches far ahead of their leaves. Side by side, they take it one request instead of one each.
        let mut branches: Vec<PageId> = Vec::new();
        let mut leaves: Vec<PageId> = Vec::new();
        let batch_len = self.pool.rewrite_batch_len();
        let mut moves = 0;
        for tree in TreeId::BUILT_IN.into_iter().chain(tables.iter().map(|table| table.tree)) {
            let mut walk = TreeWalk::new(txns, tree);
            let mut has_more = true;
            while has_more {
                // A check holds this lock for long, so one leaf at a time would take one check for each leaf.
                let no_frees = self.cleanup.hold();
                while has_more && leaves.len() < batch_len.max(PAGES_AT_ONCE) {
                    // A descent that starts afresh shows its nodes again.
                    let mut seen = Vec::new();
                    has_more = walk.step(txns, &no_frees, |key, node| {
                        if node.low() == key && !seen.contains(&node.id()) {
                            seen.push(node.id());
                            let pages = if node.is_leaf() { &mut leaves } else { &mut branches };
                            pages.push(node.id());
                        }
                    })?;
                }
                drop(no_frees);
                for pages in [&mut leaves, &mut branches] {
                    let rest = pages.split_off(pages.len() / batch_len * batch_len);
                    for batch in std::mem::replace(pages, rest).chunks(batch_len) {
                        self.write(batch, &mut moves)?;
                    }
                }
            }
        }
        leaves.append(&mut branches);
        leaves.chunks(batch_len).try_for_each(|batch| self.write(batch, &mut moves))?;
        Ok(moves)
    }

    fn write(&self, pages: &[PageId], moves: &mut u64) -> Result<()> {
        self.checkpointer.run_if_due()?;
        self.wait_for_log_room()?;
        self.admission
            .make_log_room_by(|| self.checkpointer.find_log_room_for_records(pages.len() as u64))?;
        // A number that the walk has found may have been freed, used again, and found again.
        let mut listed = HashSet::new();
        let pages = Vec::from_iter(pages.iter().copied().filter(|page| listed.insert(*page)));
        self.cleaner.write_pages(&pages, Which::All)?;
        // That took room which writers were counting on.
        self.admission.revoke();
        *moves += pages.len() as u64;
        self.options.progress(Task::Compact, *moves, self.pool.index.allocated_pages())
    }

    fn wait_for_log_room(&self) -> Result<()> {
        self.admission.make_log_room_by(|| self.checkpointer.find_log_room_for_images())
    }

    /// Cleans the stripes that `next` names, but no more than there are now.
    fn clean_while(&self, mut next: impl FnMut() -> Option<StripeId>) -> Result<()> {
        let usage = self.pool.index.usage();
        for _ in 0..usage.stripes() + u64::from(usage.old_zones) {
            self.options.check_cancelled()?;
            self.wait_for_log_room()?;
            let mut held = self.cleaner.hold();
            let Some(id) = next() else { break };
            match held.evacuate(id, Stream::FinalCleaner, Claim::Maintenance) {
                Ok(true) => {}
                Ok(false) | Err(Error::Full | Error::LogFull) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Whatever is formed or taken gets the lowest free zones, so moving a thing moves it toward the front.
    fn shorten_file(&self) -> Result<()> {
        let (index, stripes) = (&self.pool.index, &self.pool.stripes);
        stripes.expect_no_growth();
        self.trim.shrink_log()?;
        self.lower_log()?;
        self.lower_index()?;
        self.clean_while(|| {
            stripes.release_all();
            let last_zone =
                |(id, row): (&StripeId, &crate::recovery::TableRow)| Some((*row.slot.zones().last()?, *id));
            let (zone, id) = index.with_table(|rows| rows.iter().filter_map(last_zone).max())?;
            stripes.last_zone_of_next().is_some_and(|lower| lower < zone).then_some(id)
        })?;
        self.narrow_last_stripe()?;
        stripes.release_all();
        self.trim.shrink_log()?;
        self.trim.punch_all()?;
        stripes.zones.shrink()
    }

    /// Moves the images of the stripe that is still open to one that they nearly fill.
    fn narrow_last_stripe(&self) -> Result<()> {
        let (index, stripes) = (&self.pool.index, &self.pool.stripes);
        self.wait_for_log_room()?;
        let mut held = self.cleaner.hold();
        let [id] = stripes.writable()[..] else { return Ok(()) };
        let Some(row) = index.row(id) else { return Ok(()) };
        if !stripes.form_narrowest(u64::from(row.live) + ROOM_LEFT, row.slot.zones().len())? {
            return Ok(());
        }
        match held.evacuate(id, Stream::FinalCleaner, Claim::Maintenance) {
            Ok(_) | Err(Error::Full | Error::LogFull) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Moves the end of the log on into fresh segments, as far as snapshots let the old ones go.
    fn lower_log(&self) -> Result<()> {
        let (log, zones) = (&self.pool.log, &self.pool.stripes.zones);
        let is_low = |zone: &u32| zones.lowest_free().is_none_or(|free| *zone < free.max(4 * MIN_LOG));
        if log.segments().zones().iter().all(is_low) {
            return Ok(());
        }
        self.log_space.shorten(0)?;
        let fresh = log.segments().limit();
        if !self.log_space.grow(log.zone_count() + MIN_LOG, || true)? {
            return Ok(());
        }
        while log.end() < fresh {
            match log.append(&[Record::Filler(u16::MAX)], Claim::Ordinary) {
                Err(Error::LogFull) => break,
                appended => drop(appended?),
            }
        }
        self.trim.shrink_log()
    }

    fn lower_index(&self) -> Result<()> {
        let (index, zones) = (&self.pool.index, &self.pool.stripes.zones);
        let held = self.checkpointer.hold();
        for (directory, zone) in index.directories() {
            if directory > 0 && zones.lowest_free().is_some_and(|free| free < zone) {
                index.relocate(directory, zones.take_one(&|_| true)?)?;
            }
        }
        held.save_index(None)
    }
}
