//! The primitives under the latch and group commit. The model checker swaps in its own.

pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
// This condition variable wakes all waiters in one system call, where parking_lot's wakes them one by one.
pub(crate) use std::sync::{Condvar, Mutex};
pub(crate) use std::thread::yield_now;

pub(crate) use parking_lot::RawRwLock;

/// A small number that differs between threads.
#[inline]
pub(crate) fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
    NUMBER.with(|number| *number)
}
