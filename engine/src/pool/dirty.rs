//! Counting what the dirty pages will need in the stripes.
//!
//! Each dirty frame has a *charge*: how much longer its next image may be than the one that it replaces. It is raised in
//! steps as the page fills. Writers compare the sum with the room that is ready, so that every change that was
//! accepted can be written.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

use super::frame::{Frame, Guard};

/// The step in which a charge rises, and the least that it is.
pub(super) const STEP: u32 = 128;

#[derive(Default)]
pub(crate) struct Dirty {
    /// Both only rise, so a writer can be granted an allowance that write-back does not invalidate.
    charged: CachePadded<AtomicU64>,
    released: AtomicU64,
    pages: AtomicU64,
}

/// What packing saves in each row, even where the row keeps its version.
const SAVED_BY_PACKING: usize = 8;

#[inline]
pub(super) fn charge_for(guard: &Guard<'_>) -> u32 {
    let node = guard.node();
    let packed = (node.bytes().len() - node.free() - SAVED_BY_PACKING * node.len()) as u32;
    packed.saturating_sub(guard.frame.stored_len.load(Relaxed)).next_multiple_of(STEP).max(STEP)
}

impl Dirty {
    /// All charges since the open.
    #[inline]
    pub(crate) fn charged(&self) -> u64 {
        self.charged.load(Relaxed)
    }

    pub(crate) fn bytes(&self) -> u64 {
        let released = self.released.load(Relaxed);
        self.charged().saturating_sub(released)
    }

    pub(crate) fn pages(&self) -> u64 {
        // A release may be counted a moment before its charge.
        (self.pages.load(Relaxed) as i64).max(0) as u64
    }

    /// Makes the frame dirty, with a charge of `charge` at least.
    #[inline]
    pub(super) fn raise(&self, frame: &Frame, charge: u32) {
        if let Some(old) = frame.raise_charge(charge) {
            self.charged.fetch_add((charge - old).into(), Relaxed);
            if old == 0 {
                self.pages.fetch_add(1, Relaxed);
            }
        }
    }

    /// Brings the charge of a dirty page down to `charge`, if it is higher.
    pub(super) fn lower(&self, guard: &Guard<'_>, charge: u32) {
        assert!(
            guard.is_exclusive() && charge > 0,
            "no one takes the charge meanwhile, and the page stays dirty"
        );
        self.released.fetch_add(guard.frame.lower_charge(charge).into(), Relaxed);
    }

    /// For a charge that has been taken from its frame.
    pub(super) fn release(&self, charge: u32) {
        if charge > 0 {
            self.released.fetch_add(charge.into(), Relaxed);
            self.pages.fetch_sub(1, Relaxed);
        }
    }
}
