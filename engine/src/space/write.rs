//! One write of images to stripes, in the order of Figure 11: whole groups with their parity, then a flush, and only
//! then the records for the index. A write of pages that exist counts wholly or not at all.

use std::ops::Range;

use super::{Stream, Stripes};
use crate::ids::{Lsn, Span};
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::page::Record;
use crate::recovery::{Census, NewImage};
use crate::stripe::{ImageBytes, Location, PlannedRun, Stripe};
use crate::{Error, Result};

/// Runs go to the device together until they have so many bytes. It would idle between two that are written in turn.
const BYTES_AT_ONCE: usize = 5 << 20;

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

    pub(crate) fn add<'i>(&self, images: &[(NewImage, impl Into<ImageBytes<'i>> + Copy)]) -> Result<()> {
        if self.add_fitting(images)? == images.len() { Ok(()) } else { Err(Error::Full) }
    }

    /// Writes as many of the first images as there is room for, and gives their number.
    pub(crate) fn add_fitting<'i>(
        &self,
        images: &[(NewImage, impl Into<ImageBytes<'i>> + Copy)],
    ) -> Result<usize> {
        let mut done = 0;
        loop {
            let (mut runs, mut count) = (Vec::new(), 0);
            while runs.iter().map(PlannedRun::bytes).sum::<usize>() < BYTES_AT_ONCE
                && let Some(run) = self.plan(&images[done + count..])?
            {
                count += run.locations().len();
                runs.push(run);
            }
            if runs.is_empty() {
                return Ok(done);
            }
            self.write(&runs, &images[done..][..count])?;
            done += count;
        }
    }

    fn write<B>(&self, runs: &[PlannedRun<'_>], images: &[(NewImage, B)]) -> Result<()> {
        let index = &self.stripes.index;
        // Beyond the census, a rebuild may take groups that a crash left unrecorded. Their PageLSNs must not be ones
        // that the log then gives to something else.
        if !runs.iter().all(|run| Census::covers(run.stripe())) {
            images.iter().try_for_each(|(image, _)| index.log.flush_to(Lsn(image.lsn.0 + 1)))?;
        }
        PlannedRun::write_all(runs, &index.volume, &index.buffers)
            .inspect_err(|_| index.log.halt_if_flush_failed())?;
        self.state.lock().unwritten -= images.len();
        Ok(())
    }

    /// Gives places to the first images. `None` if there are none, or no stripe has room.
    fn plan<'i>(
        &self,
        images: &[(NewImage, impl Into<ImageBytes<'i>> + Copy)],
    ) -> Result<Option<PlannedRun<'i>>> {
        let state = &mut *self.state.lock();
        while !images.is_empty() {
            let bytes = images.iter().map(|(_, bytes)| (*bytes).into());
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

    /// Makes the images durable, and has the index point to them. The log must be durable past their PageLSNs.
    pub(crate) fn commit(mut self, claim: Claim) -> Result<()> {
        let count = self.state.get_mut().written.len();
        if count == 0 {
            return Ok(());
        }
        let durable = self.stripes.index.log.durable();
        let is_logged = |(image, _): &(NewImage, Location)| image.lsn < durable;
        assert!(self.state.get_mut().written.iter().all(is_logged), "the log is durable past every image");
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
    /// The log need not be durable past their PageLSNs: no crash keeps this record and loses an earlier one.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;
    use crate::ids::PageId;
    use crate::recovery::Origin;
    use crate::stripe::StripeId;

    #[test]
    fn only_a_stripe_beyond_the_census_waits_for_the_log() {
        let dir = tempfile::tempdir().unwrap();
        let db = Options { background: false, ..Options::new() }.open(dir.path().join("store")).unwrap();
        db.table("t").unwrap();
        let pool = &db.txns().trees.pool;
        for (id, waits) in [(4095, false), (4096, true)] {
            let [Span { lsn, .. }] = pool.log.append(&[Record::Filler(8)], Claim::Ordinary).unwrap();
            let origin = Origin::Packed { chain_len: 0, chain_blocks: Default::default() };
            let image = NewImage { page: PageId(999), lsn, needs_cleanup: false, origin };
            let stripe = pool.stripes.check_out(Stream::WriteBack).unwrap();
            let mut renamed = Stripe { id: StripeId(id), ..stripe };
            let run = PlannedRun::new(&mut renamed, [ImageBytes::Whole(&[1; 100])].into_iter()).unwrap();
            let mut write = StripeWrite::new(&pool.stripes, Stream::WriteBack);
            *write.state.get_mut() = State {
                held: vec![Held { stripe, recorded_groups: stripe.groups }],
                unwritten: 1,
                ..State::default()
            };
            write.write(&[run], &[(image, ())]).unwrap();
            assert_eq!(pool.log.durable() > lsn, waits);
        }
    }
}
