//! One write of images to stripes, in the order of Figure 11: whole groups with their parity, then a flush, and only
//! then the records for the index. A write of pages that exist counts wholly or not at all.

use std::ops::Range;

use super::{Stream, Stripes};
use crate::buffer::IoBuffer;
use crate::ids::Span;
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::page::Record;
use crate::recovery::NewImage;
use crate::stripe::{Location, PlannedRun, Stripe};
use crate::{Error, Result};

pub(crate) struct StripeWrite<'a> {
    stripes: &'a Stripes,
    stream: Stream,
    /// The last one takes the next images.
    held: Vec<Held>,
    written: Vec<(NewImage, Location)>,
    /// How many of those have been planned, and not written yet.
    unwritten: usize,
    /// How many a flush has covered.
    flushed: usize,
}

struct Held {
    stripe: Stripe,
    /// The groups that the stripe table knows.
    recorded_groups: u16,
}

impl<'a> StripeWrite<'a> {
    pub(crate) fn new(stripes: &'a Stripes, stream: Stream) -> StripeWrite<'a> {
        StripeWrite { stripes, stream, held: Vec::new(), written: Vec::new(), unwritten: 0, flushed: 0 }
    }

    pub(crate) fn add(&mut self, images: &[(NewImage, &[u8])], buffer: &mut IoBuffer) -> Result<()> {
        if self.add_fitting(images, buffer)? == images.len() { Ok(()) } else { Err(Error::Full) }
    }

    /// Writes as many of the first images as there is room for, and gives their number.
    pub(crate) fn add_fitting(
        &mut self,
        images: &[(NewImage, &[u8])],
        buffer: &mut IoBuffer,
    ) -> Result<usize> {
        let mut done = 0;
        while let Some(run) = self.plan(&images[done..])? {
            let count = run.locations().len();
            self.stripes.write_run(run, buffer)?;
            self.unwritten -= count;
            done += count;
        }
        Ok(done)
    }

    /// Like [`add`](Self::add), for threads that share one write. They prepare and write their runs side by side.
    pub(crate) fn add_shared(
        shared: &Mutex<rank::StripeWrite, StripeWrite<'_>>,
        mut images: &[(NewImage, &[u8])],
        buffer: &mut IoBuffer,
    ) -> Result<()> {
        while !images.is_empty() {
            let mut write = shared.lock();
            let (run, stripes) = (write.plan(images)?.ok_or(Error::Full)?, write.stripes);
            drop(write);
            let count = run.locations().len();
            stripes.write_run(run, buffer)?;
            shared.lock().unwritten -= count;
            images = &images[count..];
        }
        Ok(())
    }

    /// Gives places to the first images. `None` if there are none, or no stripe has room.
    fn plan<'i>(&mut self, images: &[(NewImage, &'i [u8])]) -> Result<Option<PlannedRun<'i>>> {
        while !images.is_empty() {
            let bytes = images.iter().map(|(_, bytes)| *bytes);
            if let Some(run) = self.held.last_mut().and_then(|held| PlannedRun::new(&mut held.stripe, bytes))
            {
                self.unwritten += run.locations().len();
                self.written.extend(images.iter().map(|(image, _)| *image).zip(run.locations()));
                return Ok(Some(run));
            }
            let stripe = match self.stripes.check_out(self.stream) {
                Err(Error::Full) => break,
                stripe => stripe?,
            };
            self.held.push(Held { stripe, recorded_groups: stripe.groups });
        }
        Ok(None)
    }

    /// Puts the images that several threads have added in the order of their pages' numbers.
    pub(crate) fn sort_by_page(&mut self) {
        self.written.sort_by_key(|(image, _)| image.page);
    }

    /// Makes the images durable, and has the index point to them. The log must be durable past their PageLSNs.
    pub(crate) fn commit(mut self, claim: Claim) -> Result<()> {
        if self.written.is_empty() {
            return Ok(());
        }
        self.flush()?;
        self.record(0..self.written.len(), &[], claim).map(|[]| ())
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        assert_eq!(self.unwritten, 0, "a flush follows all the writes that it is to cover");
        let index = &self.stripes.index;
        index.log.guard(index.volume.flush())?;
        self.flushed = self.written.len();
        Ok(())
    }

    /// For new pages: has the index point to some of the images, in one system transaction with the `links` to them.
    pub(crate) fn record_with<const N: usize>(
        &mut self,
        images: Range<usize>,
        links: &[Record<'_>; N],
    ) -> Result<[Span; N]> {
        self.record(images, links, Claim::Ordinary)
    }

    fn record<const N: usize>(
        &mut self,
        images: Range<usize>,
        links: &[Record<'_>; N],
        claim: Claim,
    ) -> Result<[Span; N]> {
        assert_eq!(self.flushed, self.written.len(), "a group is recorded only after a flush has covered it");
        let changed = self.held.iter().filter(|held| held.stripe.groups > held.recorded_groups);
        let stripes = Vec::from_iter(changed.map(|held| held.stripe));
        let spans = self.stripes.index.record_images(links, &stripes, &self.written[images], claim)?;
        self.held.iter_mut().for_each(|held| held.recorded_groups = held.stripe.groups);
        Ok(spans)
    }
}

impl Stripes {
    fn write_run(&self, run: PlannedRun<'_>, buffer: &mut IoBuffer) -> Result<()> {
        run.write(&self.index.volume, buffer).inspect_err(|_| self.index.log.halt_if_flush_failed())
    }
}

impl Drop for StripeWrite<'_> {
    fn drop(&mut self) {
        let count = self.held.len();
        for (i, Held { stripe, recorded_groups }) in self.held.drain(..).enumerate() {
            // Groups that were attempted and not recorded are spent, and a stripe has no gaps: it ends before them.
            let goes_on = i + 1 == count && stripe.groups == recorded_groups;
            match recorded_groups {
                0 => self.stripes.discard(stripe),
                _ => self.stripes.check_in(stripe, goes_on.then_some(self.stream)),
            }
        }
    }
}
