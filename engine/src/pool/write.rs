//! Writing one batch of pages, in the order of Figure 11: the log, the pages, a flush, and only then the
//! index. Each page is copied first, so the image on its way never changes and no writer waits for it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use mendb_blockdev::{AlignedBuf, PageWrite};

use super::frame::{BACK_UP, Frame, REWRITE, WRITING};
use super::{Mode, Pool};
use crate::ids::{Lsn, PageId};
use crate::page::{Backup, Node};
use crate::recovery::Written;
use crate::{Error, Result};

/// Which pages get a new backup, besides those whose chain has passed the limit.
#[derive(Clone, Copy)]
pub(crate) enum Backups {
    /// Those whose chain reaches below this.
    Below(Lsn),
    All,
}

impl Backups {
    pub(crate) const DUE: Backups = Backups::Below(Lsn::NONE);

    pub(super) fn include(self, floor: Option<Lsn>) -> bool {
        match self {
            Backups::Below(cut) => floor.is_some_and(|floor| floor < cut),
            Backups::All => true,
        }
    }
}

/// The images of one batch: for the pages' own places, and for their backups.
#[derive(Default)]
pub(super) struct Outbox(Option<[AlignedBuf; 2]>);

/// What a batch has left undone.
#[derive(Default)]
pub(super) struct Undone {
    /// Not in the cache.
    pub absent: Vec<PageId>,
    /// Due for a backup, in a zone with no slot free just now.
    pub crowded: Vec<PageId>,
}

struct Outgoing<'a> {
    page: PageId,
    frame: &'a Frame,
    /// The frame's dirty mark and requests, to put back if the write fails.
    since: Lsn,
    flags: u8,
    changed: bool,
    /// The backup that the index has for it.
    backup: Backup,
    slot: Option<u8>,
    home_error: Option<Error>,
    backup_error: Option<Error>,
}

impl Pool {
    /// Writes up to [`batch`](Self::batch) pages. A page that could not be written stays dirty.
    pub(super) fn write_batch(
        &self,
        outbox: &mut Outbox,
        pages: &[PageId],
        backups: Backups,
    ) -> Result<Undone> {
        self.log.writable()?;
        let new = || [(); 2].map(|()| AlignedBuf::zeroed(self.batch() * self.page_size));
        let [homes, copies] = outbox.0.get_or_insert_with(new);
        let (mut batch, mut undone, mut newest) = (Vec::new(), Undone::default(), Lsn::NONE);
        for &page in pages {
            let image = &mut homes[batch.len() * self.page_size..][..self.page_size];
            if let Some(outgoing) = self.take(page, image, backups, &mut undone) {
                newest = newest.max(Node::new(image).lsn());
                batch.push(outgoing);
            }
        }
        if batch.is_empty() {
            return Ok(undone);
        }
        let sent = self
            .log
            .flush_to(Lsn(newest.0 + 1))
            .and_then(|()| self.stage(&batch, homes))
            .and_then(|()| self.send(&mut batch, homes, copies));
        let mut result = sent.clone();
        for (outgoing, image) in batch.into_iter().zip(homes.chunks(self.page_size)) {
            result = result.and(self.finish(outgoing, Node::new(image), sent.clone()));
        }
        result.map(|()| undone)
    }

    /// Backup pages since the open: a page's first, and those that replaced another.
    pub(crate) fn backups_taken(&self) -> [u64; 2] {
        self.backups_taken.each_ref().map(|count| count.load(Relaxed))
    }

    fn take(
        &self,
        page: PageId,
        image: &mut [u8],
        backups: Backups,
        undone: &mut Undone,
    ) -> Option<Outgoing<'_>> {
        let Some(guard) = self.peek(page, Mode::Shared) else {
            undone.absent.push(page);
            return None;
        };
        let (frame, node) = (guard.frame, guard.node());
        let old = self.index.entry(page).expect("the zone of a page in the cache is loaded");
        frame.set(WRITING);
        let since = Lsn(frame.dirty.swap(0, SeqCst));
        let flags = frame.clear(REWRITE | BACK_UP) & (REWRITE | BACK_UP);
        let changed = (since.is_some() && node.lsn() != old.lsn) || old.backup == Backup::Unwritten;

        let (entry, chain) = Written { node, since, slot: None }.entry(&old);
        let due = chain > self.backup_limit
            || backups.include(entry.floor)
            || flags & BACK_UP != 0
            || old.backup == Backup::Unknown;
        let slot = due.then(|| self.index.claim_slot(page)).flatten();
        self.backups_taken[usize::from(matches!(old.backup, Backup::Slot(_)))]
            .fetch_add(slot.is_some().into(), Relaxed);
        if due && slot.is_none() {
            frame.set(BACK_UP);
            undone.crowded.push(page);
        }
        if !changed && slot.is_none() && flags & REWRITE == 0 {
            frame.clear(WRITING);
            return None;
        }
        image.copy_from_slice(node.bytes());
        Some(Outgoing {
            page,
            frame,
            since,
            flags,
            changed,
            backup: old.backup,
            slot,
            home_error: None,
            backup_error: None,
        })
    }

    /// Stages the pages whose only other source is one backup page, or nothing.
    fn stage(&self, batch: &[Outgoing<'_>], images: &mut [u8]) -> Result<()> {
        let exposed = |outgoing: &Outgoing<'_>| {
            outgoing.changed && matches!(outgoing.backup, Backup::Slot(_) | Backup::Unknown)
        };
        let images = batch.iter().zip(images.chunks_mut(self.page_size));
        self.index.stage(images.filter(|(outgoing, _)| exposed(outgoing)).map(|(_, image)| image))
    }

    /// An error is the whole batch's; single pages get theirs in `batch`.
    fn send(&self, batch: &mut [Outgoing<'_>], homes: &mut [u8], copies: &mut [u8]) -> Result<()> {
        let (layout, volume) = (self.index.layout, &self.index.volume);
        let (mut plain, mut proved) = ((Vec::new(), Vec::new()), (Vec::new(), Vec::new()));
        let images = homes.chunks_mut(self.page_size).zip(copies.chunks_mut(self.page_size));
        for (outgoing, (home, copy)) in batch.iter_mut().zip(images) {
            if let Some(slot) = outgoing.slot {
                copy.copy_from_slice(home);
                proved.0.push(PageWrite::new(layout.backup(outgoing.page, slot), copy));
                proved.1.push(&mut outgoing.backup_error);
            }
            let rewrite = outgoing.flags & REWRITE != 0;
            if rewrite || outgoing.changed {
                let (writes, errors) = if rewrite { &mut proved } else { &mut plain };
                writes.push(PageWrite::new(layout.home(outgoing.page), home));
                errors.push(&mut outgoing.home_error);
            }
        }
        // Each write carries its own error.
        let _ = volume.write(&mut plain.0);
        let flushed = self.log.guard(volume.write_proved(&mut proved.0));
        let of_one_page = proved.0.iter().any(|write| write.error.is_some());
        for (write, error) in plain.0.into_iter().zip(plain.1).chain(proved.0.into_iter().zip(proved.1)) {
            *error = write.error.map(Error::device);
        }
        match flushed {
            // The others count only if a flush has covered them.
            Err(_) if of_one_page => self.log.guard(volume.flush()),
            flushed => flushed,
        }
    }

    fn finish(&self, outgoing: Outgoing<'_>, node: Node<'_>, sent: Result<()>) -> Result<()> {
        let Outgoing { page, frame, since, flags, changed, mut slot, home_error, backup_error, .. } =
            outgoing;
        // An unchanged page that cannot be rewritten is simply repaired again at its next read.
        let written = sent.and(home_error.filter(|_| changed).map_or(Ok(()), Err));
        if let Some(slot) = slot.take_if(|_| written.is_err() || backup_error.is_some()) {
            self.index.release_slot(page, slot);
        }
        let recorded = written.and_then(|()| self.index.record_write(&Written { node, since, slot }));
        // The page may have been freed meanwhile, and its frame then stays empty until `WRITING` ends.
        if recorded.is_err()
            && since.is_some()
            && let Some(guard) =
                self.peek(page, Mode::Shared).filter(|guard| std::ptr::eq(guard.frame, frame))
        {
            guard.frame.mark_dirty(since);
            guard.frame.set(flags);
        }
        frame.clear(WRITING);
        recorded.and(backup_error.map_or(Ok(()), Err))
    }
}
