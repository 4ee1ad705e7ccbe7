//! The open stripes: handing them to writers, closing them, and keeping one across a clean close.

use super::{State, Stream, Stripes, capacity};
use crate::stripe::{Extents, Generation, Stripe, StripeId};
use crate::{Error, Result};

impl Stripes {
    /// Hands a stripe to one writer, who must [`check_in`](Self::check_in) or [`discard`](Self::discard) it.
    pub(in crate::space) fn check_out(&self, stream: Stream) -> Result<Stripe> {
        if let Some(stripe) = self.try_check_out(stream, Resort::First) {
            return Ok(stripe);
        }
        loop {
            let is_provided = self.provide_for_now(self.room() + 1)?;
            match self.try_check_out(stream, if is_provided { Resort::First } else { Resort::Last }) {
                Some(stripe) => return Ok(stripe),
                None if is_provided => {}
                None => return Err(Error::Full),
            }
        }
    }

    fn try_check_out(&self, stream: Stream, resort: Resort) -> Option<Stripe> {
        let mut state = self.state.lock();
        let is_cleaner = stream != Stream::WriteBack;
        // While the reserve is short, what the cleaner has opened of it is the cleaner's alone.
        let may_spend = is_cleaner || self.deficit(&state) == 0;
        let shares = resort == Resort::Last || stream == Stream::FinalCleaner || self.is_sharing(&state);
        let mut stripe = state.take_open(|owner| (owner != Stream::WriteBack) == is_cleaner);
        if stripe.is_none() && may_spend && shares {
            stripe = state.take_open(|_| true);
        }
        if stripe.is_none() && may_spend {
            let borrowed = if is_cleaner { state.reserve.pop() } else { None };
            state.lent += capacity(&borrowed);
            let formed = borrowed.or_else(|| state.ready.pop_front());
            stripe = formed.map(|extents| self.open(&mut state, extents));
        }
        state.checked_out.extend(stripe.map(|stripe| (stripe.id, (stream, stripe))));
        stripe
    }

    fn open(&self, state: &mut State, extents: Extents) -> Stripe {
        let is_unused = |id: &StripeId| !state.checked_out.contains_key(id);
        let id = self.index.with_table(|rows| {
            let mut in_table = rows.keys().peekable();
            (0..).map(StripeId).find(|id| in_table.next_if_eq(&id).is_none() && is_unused(id))
        });
        state.opened = state.opened.checked_add(1).expect("one open writes fewer than 2^32 stripes");
        let generation = Generation::new(self.index.log.epoch(), state.opened);
        Stripe { id: id.expect("there are more ids than zones"), generation, extents, groups: 0 }
    }

    /// Takes back a stripe whose groups are all recorded. It stays open if `stream` is to go on with it.
    pub(in crate::space) fn check_in(&self, stripe: Stripe, stream: Option<Stream>) {
        let is_spread = stripe.extents.is_spread(&self.index.volume);
        let mut state = self.state.lock();
        state.checked_out.remove(&stripe.id);
        if !is_spread {
            state.unsound.insert(stripe.id);
        } else if let Some(stream) = stream.filter(|_| stripe.room() > 0) {
            state.open.push((stream, stripe));
        }
    }

    /// Takes back a stripe that no record names. What was written to it means nothing under a new generation.
    pub(in crate::space) fn discard(&self, stripe: Stripe) {
        let mut state = self.state.lock();
        state.checked_out.remove(&stripe.id);
        if stripe.extents.is_spread(&self.index.volume) {
            state.ready.push_back(stripe.extents);
            drop(state);
        } else {
            drop(state);
            self.dissolve(&[stripe.extents]);
        }
        self.fill_reserve();
    }

    /// The stripes that may still get images, and so must not be cleaned.
    pub(crate) fn writable(&self) -> Vec<StripeId> {
        let state = self.state.lock();
        let open = state.open.iter().map(|(_, stripe)| stripe).chain(&state.parked).map(|stripe| stripe.id);
        open.chain(state.checked_out.keys().copied()).collect()
    }

    /// Sees to it that the stripe gets no more images. False while a writer has it, or the label marks it.
    pub(crate) fn close(&self, id: StripeId) -> bool {
        let mut state = self.state.lock();
        state.open.retain(|(_, stripe)| stripe.id != id);
        !state.is_writable(id)
    }

    /// Closes the open stripes, all but the `keep` with the most written.
    pub(crate) fn close_all_but(&self, keep: usize) {
        let open = &mut self.state.lock().open;
        open.sort_by_key(|(_, stripe)| std::cmp::Reverse(stripe.extents.capacity() - stripe.room()));
        open.truncate(keep);
    }

    /// Sets the open stripe aside for the next open, and gives the one that the label should mark.
    pub(crate) fn park(&self) -> Option<Stripe> {
        let mut state = self.state.lock();
        state.parked = state.take_open(|_| true).or(state.parked);
        state.parked
    }

    /// At the open: takes up the stripe that the label marks.
    pub(crate) fn set_parked(&self, stripe: Stripe) {
        self.state.lock().parked = Some(stripe);
    }

    pub(crate) fn has_parked(&self) -> bool {
        self.state.lock().parked.is_some()
    }

    /// Opens the parked stripe again. The label must no longer mark it: after a crash, its next groups may be spent.
    pub(crate) fn unpark(&self) {
        let mut state = self.state.lock();
        let parked = state.parked.take().filter(|stripe| !state.unsound.contains(&stripe.id));
        state.open.extend(parked.map(|stripe| (Stream::WriteBack, stripe)));
    }

    pub(crate) fn note_unsound(&self, id: StripeId) {
        self.state.lock().unsound.insert(id);
    }

    pub(crate) fn forget_unsound(&self, id: StripeId) {
        self.state.lock().unsound.remove(&id);
    }

    pub(crate) fn next_unsound(&self) -> Option<StripeId> {
        self.state.lock().unsound.first().copied()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Resort {
    First,
    /// No stripe can be formed, so the other stream's will do.
    Last,
}
