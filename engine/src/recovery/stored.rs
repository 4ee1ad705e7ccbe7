//! Pages as their images have them, for a reader who leaves redo and repair to [`fetch`](Index::fetch).

use super::fetch::named_image;
use super::index::{Index, Lookup};
use crate::Result;
use crate::ids::PageId;
use crate::page::unpack;
use crate::prefetch::Prefetcher;
use crate::stripe::{Codec, ImageReads};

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
    /// Fills `buf` with `page`, which was asked for at `position`. False unless its image is current and passes.
    #[must_use]
    pub(crate) fn unpack(
        &self,
        position: usize,
        page: PageId,
        codec: &Codec,
        scratch: &mut Vec<u8>,
        buf: &mut [u8],
    ) -> bool {
        let lookup = &self.lookups[position];
        let Some((stripe, at)) = lookup.image() else { return false };
        scratch.clear();
        self.images.copy(stripe, at, scratch).is_ok_and(|bad| bad.is_empty())
            && named_image(scratch, page, &lookup.entry).is_some_and(|image| unpack(image, codec, buf))
    }

    pub(crate) fn prefetcher(&self, position: usize) -> Option<Prefetcher> {
        let (stripe, at) = self.lookups.get(position)?.image()?;
        Some(self.images.prefetcher(stripe, at))
    }
}
