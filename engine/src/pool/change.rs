//! Logging a change and applying it, which is the only way that a page changes.

use super::dirty::{STEP, charge_for};
use super::{Guard, Pool, Seized};
use crate::Result;
use crate::ids::{Lsn, Span};
use crate::log::Claim;
use crate::page::{
    Change, LogImage, Owner, Packed, PageRecord, PageState, Record, Undo, VersionsNeeded, redo,
};

/// About the fewest bytes that a change takes in the log.
const SHORTEST_RECORD: usize = 20;

/// One page's part of a system transaction.
#[derive(Clone, Copy)]
pub(crate) enum Step<'a> {
    Change(Change<'a>),
    Free,
}

impl Pool {
    /// A transaction's change. `undo` picks what to log for its undo from the page as it is; without it
    /// this is a compensation record.
    #[inline]
    pub(crate) fn update(
        &self,
        guard: &mut Guard<'_>,
        owner: Owner,
        change: Change<'_>,
        undo: impl for<'g> FnOnce(&'g Guard<'_>) -> Option<Undo<'g>>,
    ) -> Result<Lsn> {
        let record = PageRecord { owner: Some(owner), ..self.record(guard, change) };
        let undo = undo(guard);
        let claim = if undo.is_some() { Claim::Ordinary } else { Claim::Reserved };
        let [span] = self.log.append(&[Record::Page(PageRecord { undo, ..record })], claim)?;
        self.apply(guard, span, &record);
        Ok(span.lsn)
    }

    /// A system transaction (§5.1.5): redo only, atomic, and not forced.
    pub(crate) fn system<const N: usize>(&self, steps: [(&mut Guard<'_>, Step<'_>); N]) -> Result<()> {
        let allocates =
            steps.iter().any(|(_, step)| matches!(step, Step::Free | Step::Change(Change::Format(_))));
        self.system_by(steps, |records| match allocates {
            true => self.index.append(records, Claim::Ordinary),
            false => self.log.append(records, Claim::Ordinary),
        })
    }

    /// A system transaction that also frees the pages `freed`.
    pub(crate) fn system_freeing<const N: usize>(
        &self,
        steps: [(&mut Guard<'_>, Step<'_>); N],
        mut freed: Vec<Seized<'_>>,
    ) -> Result<()> {
        let frees =
            Vec::from_iter(freed.iter().map(|page| self.index.end_record(page.page(), PageState::Free)));
        self.system_by(steps, |records| self.index.append_with(records, frees, Claim::Ordinary))?;
        freed.iter_mut().for_each(|page| self.release(page));
        Ok(())
    }

    /// A system transaction whose records `append` logs, with others of its own.
    pub(crate) fn system_by<const N: usize>(
        &self,
        steps: [(&mut Guard<'_>, Step<'_>); N],
        append: impl FnOnce(&[Record<'_>; N]) -> Result<[Span; N]>,
    ) -> Result<()> {
        let records = steps.each_ref().map(|(guard, step)| match step {
            Step::Change(change) => Record::Page(self.record(guard, *change)),
            Step::Free => self.index.end_record(guard.page(), PageState::Free),
        });
        let spans = append(&records)?;
        for (((guard, _), record), span) in steps.into_iter().zip(&records).zip(spans) {
            match record {
                Record::Page(record) => self.apply(guard, span, record),
                _ => self.release(guard),
            }
        }
        Ok(())
    }

    #[inline]
    fn record<'a>(&self, guard: &Guard<'_>, change: Change<'a>) -> PageRecord<'a> {
        // Dirty before it is logged, so that a checkpoint that begins after the record finds the page.
        self.dirty.raise(guard.frame, STEP);
        let prev = if matches!(change, Change::Format(_)) { Lsn::NONE } else { guard.node().lsn() };
        PageRecord { page: guard.page(), prev, owner: None, undo: None, change }
    }

    #[inline]
    fn apply(&self, guard: &mut Guard<'_>, span: Span, record: &PageRecord<'_>) {
        let had_ghosts =
            !matches!(record.change, Change::Format(_) | Change::Image(_)) && guard.node().ghosts() > 0;
        assert!(redo(guard.bytes_mut(), span, record), "a change is checked before it is logged");
        guard.publish();
        let node = guard.node();
        if let Change::Link { key, .. } = record.change
            && let Some(children) = guard.child_frames()
        {
            children.make_way(node.slot_for(key));
        }
        if matches!(record.change, Change::Split { .. }) {
            // The foster child is charged for the rows that it takes.
            self.dirty.lower(guard, charge_for(guard));
        }
        self.dirty.raise(guard.frame, charge_for(guard));
        if node.ghosts() > 0 && !had_ghosts {
            self.queue_for_cleanup(node.id(), span.lsn);
        }
        // An image now and then bounds the chain of a page that is never written, and at most doubles its log.
        if node.updates() as usize >= self.page_size / SHORTEST_RECORD {
            self.log_image(guard);
        }
    }

    #[cold]
    fn log_image(&self, guard: &mut Guard<'_>) {
        let mut packed = Packed::default();
        packed.pack(guard.node(), &VersionsNeeded::default());
        // Where the log has no room, the next change tries again.
        let _ = self.system([(guard, Step::Change(Change::Image(LogImage::Packed(packed.body()))))]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;
    use crate::ids::TreeId;
    use crate::page::{NodeBuilder, Shape};

    #[test]
    fn a_checkpoint_waits_for_a_page_whose_format_is_logged_and_not_yet_applied() {
        let dir = tempfile::tempdir().unwrap();
        let db = Options { background: false, ..Options::new() }.open(dir.path().join("store")).unwrap();
        db.table("t").unwrap();
        let trees = &db.txns().trees;
        let (pool, catalog) = (&*trees.pool, TreeId::CATALOG.0);
        trees.prepare_page().unwrap();
        let mut new = trees.try_new_page().unwrap();
        let page = new.frame.page();
        let root = NodeBuilder::new(pool.page_size, Shape::root(TreeId(page), 0));
        let record = pool.record(&new.frame, Change::Format(root.node().image()));
        let [span] = pool.index.append(&[Record::Page(record)], Claim::Ordinary).unwrap();
        assert!(pool.is_dirty(catalog));

        std::thread::scope(|threads| {
            let checkpoint = threads.spawn(|| db.checkpoint());
            // Both pages are in one batch, so once that has ended the checkpoint has looked at the new one.
            while pool.is_dirty(catalog) && !checkpoint.is_finished() {
                std::thread::yield_now();
            }
            drop(pool.write_back.lock());
            pool.apply(&mut new.frame, span, &record);
            drop(new);
            checkpoint.join().unwrap().unwrap();
        });
        assert!(pool.index.checkpoint() >= span.end);
        assert!(pool.index.entry(page).unwrap().location().is_some(), "restart would not know of the page");
    }
}
