//! Whole stores, in and out: full backups, restore and salvage (§5.1.3).

mod backup;
mod copy;
mod orphans;
mod replay;
mod restore;
mod until;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use self::backup::{back_up, note_backup};
pub(crate) use self::copy::copy_rows;
pub(crate) use self::restore::Plan;
pub(crate) use self::until::Until;
use crate::job::Job;
use crate::{Options, Result};

/// Threads that keep one device reading while another writes.
const STREAMS: usize = 3;

/// Runs `work` on each item, roughly in order, until one fails. Each thread has a `state` of its own.
fn stream<T: Sync, S>(
    options: &Options,
    items: &[T],
    state: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, &T) -> Result<()> + Sync,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let run = || {
        let state = &mut state();
        while let Some(item) = items.get(next.fetch_add(1, Relaxed)) {
            work(state, item).inspect_err(|_| next.store(items.len(), Relaxed))?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let spawn = |_| {
            let job = Job::current();
            let help = move || {
                Job::adopt(job);
                run()
            };
            std::thread::Builder::new().spawn_scoped(scope, help).ok()
        };
        let others: Vec<_> = (1..if options.background { STREAMS } else { 1 }).filter_map(spawn).collect();
        let join = |other: std::thread::ScopedJoinHandle<'_, _>| {
            other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        let ours = run();
        others.into_iter().map(join).fold(ours, Result::and)
    })
}
