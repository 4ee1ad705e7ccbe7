//! The guard against a torn page whose backup is bad as well.
//!
//! A write in place destroys one of a page's two sources for a moment. If the other has failed unseen, or its
//! device is gone, a power cut in that moment would lose the page. So each batch is first written in a row to the
//! staging zone, which lies far from every backup, and flushed. Only the last batch can be torn.

use mendb_blockdev::{AlignedBuf, PageRead, PageWrite, ZONE_BYTES};

use super::fetch::judge;
use super::index::Index;
use super::repairs::Mended;
use crate::Result;
use crate::event::{Cause, Source, Structure, diagnose};
use crate::ids::PageId;
use crate::layout::STAGING_ZONE;
use crate::page::Node;

impl Index {
    /// One batch at a time, once the log is durable past it.
    pub(crate) fn stage<'a>(&self, images: impl Iterator<Item = &'a mut [u8]>) -> Result<()> {
        let place = |(i, image)| PageWrite::new(self.layout.home(PageId::new(STAGING_ZONE, i)), image);
        let mut writes: Vec<_> = images.enumerate().map(place).collect();
        // Where this fails, the page still has its backup, and must still be written.
        if writes.is_empty() || self.volume.write(&mut writes).is_err() {
            return Ok(());
        }
        self.log.guard(self.volume.flush())
    }

    /// After a crash: keeps the staged images of the pages that it tore, for [`fetch`](Self::fetch) to use.
    pub(crate) fn find_torn(&self) -> Result<()> {
        if self.state.lock().analysis.behind.is_empty() {
            return Ok(());
        }
        let (layout, mut staged) = (self.layout, AlignedBuf::zeroed(ZONE_BYTES as usize));
        let place = |(i, buf)| PageRead::new(layout.home(PageId::new(STAGING_ZONE, i)), buf);
        let mut reads: Vec<_> = staged.chunks_mut(layout.page_size).enumerate().map(place).collect();
        self.volume.read(&mut reads);
        let mut images = Vec::new();
        for read in reads {
            let page = Node::new(read.buf).id();
            if judge(read.buf, read.fault, page)?.is_ok() && self.is_place(page) && self.is_behind(page) {
                images.push(Node::new(read.buf));
            }
        }
        // Earlier batches may have left older images.
        images.sort_by_key(|node| (node.id(), std::cmp::Reverse(node.lsn())));
        images.dedup_by_key(|node| node.id());
        let mut homes = AlignedBuf::zeroed(images.len() * layout.page_size);
        let each = images.iter().zip(homes.chunks_mut(layout.page_size));
        let mut reads: Vec<_> = each.map(|(node, buf)| PageRead::new(layout.home(node.id()), buf)).collect();
        self.volume.read(&mut reads);
        for (node, read) in images.into_iter().zip(reads) {
            if let Some(cause) = diagnose(read.fault)? {
                let mut image = AlignedBuf::zeroed(layout.page_size);
                image.copy_from_slice(node.bytes());
                self.state.lock().torn.insert(node.id(), (image, cause));
            }
        }
        Ok(())
    }

    /// Puts those images in their places, before the next batch is staged. Gives the repairs to tell.
    pub(crate) fn mend_torn(&self) -> Result<Vec<Mended>> {
        let mut torn = self.state.lock().torn.clone();
        let (mut writes, mut mended) = (Vec::new(), Vec::new());
        for (page, (image, cause)) in &mut torn {
            let at = self.layout.home(*page);
            if *cause == Cause::ReadError {
                self.repairs.blame(at, image.len(), *cause);
            }
            mended.push(Mended {
                blame: false,
                ..Mended::page(Structure::Page, *page, at, *cause, Source::StagedCopy)
            });
            writes.push(PageWrite::new(at, image));
        }
        if !writes.is_empty() {
            self.log.guard(self.volume.write_proved(&mut writes))?;
            self.state.lock().torn.clear();
        }
        Ok(mended)
    }
}
