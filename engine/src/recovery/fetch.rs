//! Reading pages from the device, and what follows from each outcome (Figures 8 and 12).
//!
//! | The index says | Its image                          | The log has later changes | Then                       |
//! |----------------|------------------------------------|---------------------------|----------------------------|
//! | stored         | passes                             | no                        | use it                     |
//! | stored         | passes                             | yes                       | redo from it               |
//! | stored         | fails, and the entry has changed   | either                    | it has moved: start again  |
//! | stored         | fails                              | either                    | [repair](super::repair) it |
//! | unwritten      | none                               | yes                       | redo from its format record|
//! | of format 1    | see [`format1`](super::format1)    |                           |                            |
//!
//! An image passes if its blocks have their seals and their stripe's generation, and it has its CRC, the page's
//! number, the PageLSN that the index names, and a sound structure.

use std::ops::Range;
use std::time::Instant;

use super::chain::{Base, roll_forward};
use super::format1::{self, OldEntry};
use super::index::{Index, Lookup};
use super::repairs::Repair;
use crate::Result;
use crate::event::Source;
use crate::ids::{Lsn, PageId};
use crate::log::LogReader;
use crate::page::{Entry, PageState, unpack};
use crate::prefetch::prefetch;
use crate::stripe::{BadBlock, Image, ImageReads};

/// Log blocks that one batch reads ahead for its redo.
const MAX_HINTS: usize = 2048;

pub(crate) struct Fetch<'a> {
    pub page: PageId,
    pub buf: &'a mut [u8],
    /// Set by the fetch: the length of the page's image in its stripe, or zero.
    pub stored_len: u16,
}

impl<'a> Fetch<'a> {
    pub(crate) fn new(page: PageId, buf: &'a mut [u8]) -> Fetch<'a> {
        Fetch { page, buf, stored_len: 0 }
    }
}

pub(crate) enum Fetched {
    Page {
        /// The page is newer than its image, or that image is beyond mending: it must be written.
        needs_write: bool,
        /// To be reported once the latch is released.
        repair: Option<Box<Repair>>,
    },
    Unallocated,
    Lost(Loss),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Loss {
    pub expected: Lsn,
}

/// A page's entry, and where its image lies in the caller's buffer.
type ReadImage = (Entry, Range<usize>);

/// The image in `bytes`, if it is the one that `entry` names.
pub(super) fn named_image<'a>(bytes: &'a [u8], page: PageId, entry: &Entry) -> Option<Image<'a>> {
    Image::parse(bytes).filter(|image| image.page() == page && image.lsn() == entry.lsn)
}

impl Index {
    /// Fills each buffer with its page, as current as it was at some moment during the call.
    pub(crate) fn fetch(&self, fetches: &mut [Fetch<'_>]) -> Result<Vec<Fetched>> {
        let lookups = self.lookups(&Vec::from_iter(fetches.iter().map(|fetch| fetch.page)))?;
        let mut reader = LogReader::new(&self.log);
        let redo_blocks =
            lookups.iter().filter_map(|lookup| lookup.redo.as_ref()).flat_map(|redo| &redo.blocks);
        let hints: Vec<u64> = redo_blocks.copied().take(MAX_HINTS).collect();
        let images = ImageReads::read(&self.buffers, lookups.iter().filter_map(Lookup::image), |reads| {
            if hints.is_empty() {
                self.volume.read_once(reads);
                return Ok(());
            }
            reader.fetch(hints, reads)
        })?;
        let mut homes = format1::read_homes(self, fetches, &lookups)?.into_iter();

        let mut results = Vec::with_capacity(fetches.len());
        let mut bytes = Vec::new();
        for (i, lookup) in lookups.iter().enumerate() {
            if let Some(next) = fetches.get(i + 1) {
                prefetch(next.buf.as_ptr(), next.buf.len());
            }
            let fetch = &mut fetches[i];
            fetch.stored_len = lookup.entry.location().map_or(0, |at| at.len);
            let fetched = match lookup.entry.state {
                PageState::Free => Some(Fetched::Unallocated),
                PageState::Lost => Some(Fetched::Lost(Loss { expected: lookup.entry.lsn })),
                PageState::Unwritten => self.redo(fetch, lookup, &[], &mut reader)?,
                PageState::Stored(_) => {
                    bytes.clear();
                    let bad = match lookup.image() {
                        Some((stripe, at)) => images.copy(stripe, at, &mut bytes)?,
                        None => Vec::new(),
                    };
                    self.take_image(fetch, lookup, &bytes, bad, &mut reader)?
                }
                PageState::Format1(_) => match OldEntry::of(fetch.page, &lookup.entry, self.layout) {
                    Some(old) => {
                        let home = homes.next().expect("one for each page of format 1");
                        format1::fetch(self, fetch, lookup, &old, home, &mut reader)?
                    }
                    None => None,
                },
            };
            results.push(match fetched {
                Some(fetched) => fetched,
                None if self.has_changed(fetch.page, lookup)? => {
                    self.fetch(std::slice::from_mut(fetch))?.remove(0)
                }
                None => Fetched::Lost(Loss { expected: lookup.target() }),
            });
        }
        Ok(results)
    }

    /// A page that has been written or moved since `lookup` may have left its old place, and its log, to other uses.
    pub(super) fn has_changed(&self, page: PageId, lookup: &Lookup) -> Result<bool> {
        Ok(self.lookup(page)?.differs_from(lookup))
    }

    /// `None` if the page cannot be had by way of `lookup`.
    fn take_image(
        &self,
        fetch: &mut Fetch<'_>,
        lookup: &Lookup,
        bytes: &[u8],
        bad: Vec<BadBlock>,
        reader: &mut LogReader<'_>,
    ) -> Result<Option<Fetched>> {
        let passes = bad.is_empty()
            && named_image(bytes, fetch.page, &lookup.entry)
                .is_some_and(|image| unpack(image, &self.codec, fetch.buf));
        if !passes {
            let started = Instant::now();
            if self.has_changed(fetch.page, lookup)? {
                return Ok(None);
            }
            return self.repair(fetch, lookup, bad, started, reader);
        }
        if lookup.redo.is_none() {
            return Ok(Some(Fetched::Page { needs_write: false, repair: None }));
        }
        let base = Base { source: Source::HomePage, page: fetch.buf.to_vec() };
        self.redo(fetch, lookup, &[base], reader)
    }

    fn redo(
        &self,
        fetch: &mut Fetch<'_>,
        lookup: &Lookup,
        bases: &[Base],
        reader: &mut LogReader<'_>,
    ) -> Result<Option<Fetched>> {
        let (page, target) = (fetch.page, lookup.target());
        let is_redone =
            roll_forward(page, target, bases, fetch.buf, |lsn, out| reader.append_record(lsn, out))?
                .is_some()
                || self.roll_through_archive(page, target, bases, fetch.buf, reader)?.is_some();
        Ok(is_redone.then_some(Fetched::Page { needs_write: true, repair: None }))
    }

    /// Appends to `out` the images of `pages` as they lie in their stripes, and gives each one's entry and its range
    /// in `out`. `None` for a page that has no image there, or whose image fails: the cache can tell about those.
    pub(crate) fn read_images(&self, pages: &[PageId], out: &mut Vec<u8>) -> Result<Vec<Option<ReadImage>>> {
        let lookups = self.lookups(pages)?;
        let images = ImageReads::read(&self.buffers, lookups.iter().filter_map(Lookup::image), |reads| {
            self.volume.read(reads);
            Ok(())
        })?;
        let mut found = Vec::with_capacity(pages.len());
        for (page, lookup) in pages.iter().zip(&lookups) {
            let Some((stripe, at)) = lookup.image() else {
                found.push(None);
                continue;
            };
            let start = out.len();
            let bad = images.copy(stripe, at, out)?;
            if bad.is_empty() && named_image(&out[start..], *page, &lookup.entry).is_some() {
                found.push(Some((lookup.entry, start..out.len())));
            } else {
                self.repairs.queue_groups(stripe, &bad);
                out.truncate(start);
                found.push(None);
            }
        }
        Ok(found)
    }
}
