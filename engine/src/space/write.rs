//! One write of images to stripes, in the order of Figure 11: whole groups with their parity, then a flush, and only
//! then the records for the index. A write of pages that exist counts wholly or not at all.

use std::ops::Range;

use super::{Stream, Stripes};
use crate::ids::Span;
use crate::log::Claim;
use crate::page::Record;
use crate::recovery::NewImage;
use crate::stripe::{Location, RunWriter, Stripe};
use crate::{Error, Result};

pub(crate) struct StripeWrite<'a> {
    stripes: &'a Stripes,
    stream: Stream,
    writer: &'a mut RunWriter,
    /// The last one takes the next images.
    held: Vec<Held>,
    written: Vec<(NewImage, Location)>,
    /// How many of those a flush has covered.
    flushed: usize,
}

struct Held {
    stripe: Stripe,
    /// The groups that the stripe table knows.
    recorded_groups: u16,
}

impl<'a> StripeWrite<'a> {
    pub(crate) fn new(stripes: &'a Stripes, stream: Stream, writer: &'a mut RunWriter) -> StripeWrite<'a> {
        StripeWrite { stripes, stream, writer, held: Vec::new(), written: Vec::new(), flushed: 0 }
    }

    /// Writes the images, which lie end to end in `bytes` with the lengths that go with them.
    pub(crate) fn add(&mut self, images: &[(NewImage, usize)], bytes: &[u8]) -> Result<()> {
        if self.add_fitting(images, bytes)? == images.len() { Ok(()) } else { Err(Error::Full) }
    }

    /// Like [`add`](Self::add), for as many of the first images as there is room for. Gives their number.
    pub(crate) fn add_fitting(&mut self, images: &[(NewImage, usize)], mut bytes: &[u8]) -> Result<usize> {
        let slices: Vec<&[u8]> =
            images.iter().map(|(_, len)| bytes.split_off(..*len).expect("the lengths add up")).collect();
        let mut done = 0;
        while done < slices.len() {
            let rest = &slices[done..];
            let count = self.held.last().map_or(0, |held| RunWriter::fitting(&held.stripe, rest));
            if count == 0 {
                let stripe = match self.stripes.check_out(self.stream) {
                    Err(Error::Full) => break,
                    stripe => stripe?,
                };
                self.held.push(Held { stripe, recorded_groups: stripe.groups });
                continue;
            }
            let held = self.held.last_mut().expect("some images fit in it");
            let index = &self.stripes.index;
            let locations = self.writer.write(&index.volume, &mut held.stripe, &rest[..count]);
            let locations = locations.inspect_err(|_| index.log.halt_if_flush_failed())?;
            self.written.extend(images[done..].iter().map(|(image, _)| *image).zip(locations));
            done += count;
        }
        Ok(done)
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
