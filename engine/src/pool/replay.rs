//! Applying another store's log to pages, for a restore. Nothing is logged, so the store must be marked unfinished,
//! and one thread must have it to itself.

use super::dirty::charge_for;
use super::{Guard, Loaded, Mode, Pool};
use crate::ids::{PageId, Span};
use crate::page::{Change, Entry, PageRecord, PageState, redo};
use crate::{Error, Result};

impl Pool {
    /// The page, latched exclusively, unless it is free or lost.
    fn restored(&self, page: PageId) -> Result<Option<Guard<'_>>> {
        loop {
            if let Some(guard) = self.fix(page, Mode::Exclusive) {
                return Ok(Some(guard));
            }
            match self.load(&[page])? {
                Loaded::Retry => {}
                Loaded::Lost(_) if self.index.entry(page)?.state != PageState::Lost => {
                    return Err(Error::io(
                        "read back a restored page",
                        std::io::ErrorKind::InvalidData.into(),
                    ));
                }
                Loaded::Lost(_) | Loaded::Unallocated => return Ok(None),
            }
        }
    }

    /// Applies the record at `span`, unless the page has it already.
    pub(crate) fn replay_change(&self, span: Span, record: &PageRecord<'_>) -> Result<()> {
        let apply = |guard: &mut Guard<'_>| {
            if !redo(guard.bytes_mut(), span, record) {
                return Err(Error::LogDamaged { lsn: span.lsn.0 });
            }
            self.dirty.raise(guard.frame, charge_for(guard));
            guard.publish();
            Ok(())
        };
        match self.restored(record.page)? {
            Some(guard) if guard.node().lsn() >= span.lsn => Ok(()),
            Some(mut guard) => apply(&mut guard),
            None if matches!(record.change, Change::Format(_) | Change::Image(_)) => {
                self.index.set_restored(record.page, Entry::new(PageState::Unwritten, span.lsn))?;
                apply(&mut self.claim(record.page).expect("no one else loads pages"))
            }
            // It was freed or lost before the backup came to it, and a later record says which.
            None => Ok(()),
        }
    }

    /// Makes the page free or lost by the record at `span`, unless it has been used again since.
    pub(crate) fn replay_end(&self, page: PageId, span: Span, state: PageState) -> Result<()> {
        match self.restored(page)? {
            Some(guard) if guard.node().lsn() >= span.lsn => return Ok(()),
            Some(mut guard) => self.release(&mut guard),
            None => {}
        }
        self.index.set_restored(page, Entry::new(state, span.lsn))
    }
}
