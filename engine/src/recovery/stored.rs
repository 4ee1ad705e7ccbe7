//! Pages as their images have them, for a reader who leaves redo and repair to [`fetch`](Index::fetch).

use super::fetch::named_image;
use super::index::{Index, Lookup};
use crate::Result;
use crate::ids::PageId;
use crate::prefetch::Prefetcher;
use crate::stripe::{Image, ImageReads};

pub(crate) struct StoredPages {
    /// Empty for a page of which the log has later changes.
    lookups: Vec<Lookup>,
    images: ImageReads,
}

impl Index {
    /// Reads the images in one submission, and verifies the seals of their blocks.
    pub(crate) fn read_stored(&self, pages: &[PageId]) -> Result<StoredPages> {
        let mut lookups = self.lookups(pages)?;
        lookups
            .iter_mut()
            .filter(|lookup| lookup.redo.is_some())
            .for_each(|lookup| *lookup = Lookup::default());
        let images = ImageReads::read(&self.buffers, lookups.iter().filter_map(Lookup::image), |reads| {
            self.volume.read_once(reads);
            Ok(())
        })?;
        Ok(StoredPages { lookups, images })
    }
}

impl StoredPages {
    /// The image of `page`, which was asked for at `position`, if that is current and passes.
    pub(crate) fn image<'b>(
        &self,
        position: usize,
        page: PageId,
        buffer: &'b mut Vec<u8>,
    ) -> Option<Image<'b>> {
        let lookup = &self.lookups[position];
        let (stripe, at) = lookup.image()?;
        buffer.clear();
        let bad = self.images.copy(stripe, at, buffer).ok()?;
        if bad.is_empty() { named_image(buffer, page, &lookup.entry) } else { None }
    }

    pub(crate) fn prefetcher(&self, position: usize) -> Option<Prefetcher> {
        let (stripe, at) = self.lookups.get(position)?.image()?;
        Some(self.images.prefetcher(stripe, at))
    }
}
