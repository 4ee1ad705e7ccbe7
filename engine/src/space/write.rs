//! One write of images to stripes, in the order of Figure 11: whole groups with their parity, then a flush, and only
//! then the records for the index. A write of pages that exist counts wholly or not at all.

use std::ops::Range;

use super::{Stream, Stripes};
use crate::ids::Span;
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::page::Record;
use crate::recovery::NewImage;
use crate::stripe::{Location, PlannedRun, Stripe};
use crate::{Error, Result};

/// Several threads may add to it. They prepare and write their runs side by side.
pub(crate) struct StripeWrite<'a> {
    stripes: &'a Stripes,
    stream: Stream,
    state: Mutex<rank::StripeWrite, State>,
}

#[derive(Default)]
struct State {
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
        StripeWrite { stripes, stream, state: Mutex::default() }
    }

    pub(crate) fn add(&self, images: &[(NewImage, &[u8])]) -> Result<()> {
        if self.add_fitting(images)? == images.len() { Ok(()) } else { Err(Error::Full) }
    }

    /// Writes as many of the first images as there is room for, and gives their number.
    pub(crate) fn add_fitting(&self, images: &[(NewImage, &[u8])]) -> Result<usize> {
        let index = &self.stripes.index;
        let mut done = 0;
        while let Some(run) = self.plan(&images[done..])? {
            let count = run.locations().len();
            run.write(&index.volume, &index.buffers).inspect_err(|_| index.log.halt_if_flush_failed())?;
            self.state.lock().unwritten -= count;
            done += count;
        }
        Ok(done)
    }

    /// Gives places to the first images. `None` if there are none, or no stripe has room.
    fn plan<'i>(&self, images: &[(NewImage, &'i [u8])]) -> Result<Option<PlannedRun<'i>>> {
        let state = &mut *self.state.lock();
        while !images.is_empty() {
            let bytes = images.iter().map(|(_, bytes)| *bytes);
            if let Some(run) = state.held.last_mut().and_then(|held| PlannedRun::new(&mut held.stripe, bytes))
            {
                state.unwritten += run.locations().len();
                state.written.extend(images.iter().map(|(image, _)| *image).zip(run.locations()));
                return Ok(Some(run));
            }
            let stripe = match self.stripes.check_out(self.stream) {
                Err(Error::Full) => break,
                stripe => stripe?,
            };
            state.held.push(Held { stripe, recorded_groups: stripe.groups });
        }
        Ok(None)
    }

    /// Puts the images that several threads have added in the order of their pages' numbers.
    pub(crate) fn sort_by_page(&mut self) {
        self.state.get_mut().written.sort_by_key(|(image, _)| image.page);
    }

    /// Makes the images durable, and has the index point to them. The log must be durable past their PageLSNs.
    pub(crate) fn commit(mut self, claim: Claim) -> Result<()> {
        let count = self.state.get_mut().written.len();
        if count == 0 {
            return Ok(());
        }
        self.flush()?;
        self.record(0..count, &[], claim).map(|[]| ())
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        let state = self.state.get_mut();
        assert_eq!(state.unwritten, 0, "a flush follows all the writes that it is to cover");
        let index = &self.stripes.index;
        index.log.guard(index.volume.flush())?;
        state.flushed = state.written.len();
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
        let state = self.state.get_mut();
        assert_eq!(
            state.flushed,
            state.written.len(),
            "a group is recorded only after a flush has covered it"
        );
        let changed = state.held.iter().filter(|held| held.stripe.groups > held.recorded_groups);
        let stripes = Vec::from_iter(changed.map(|held| held.stripe));
        let spans = self.stripes.index.record_images(links, &stripes, &state.written[images], claim)?;
        state.held.iter_mut().for_each(|held| held.recorded_groups = held.stripe.groups);
        Ok(spans)
    }
}

impl Drop for StripeWrite<'_> {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        let count = state.held.len();
        for (i, Held { stripe, recorded_groups }) in state.held.drain(..).enumerate() {
            // Groups that were attempted and not recorded are spent, and a stripe has no gaps: it ends before them.
            let goes_on = i + 1 == count && stripe.groups == recorded_groups;
            match recorded_groups {
                0 => self.stripes.discard(stripe),
                _ => self.stripes.check_in(stripe, goes_on.then_some(self.stream)),
            }
        }
    }
}
