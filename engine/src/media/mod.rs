//! Whole stores, in and out: full backups, restore and salvage (§5.1.3).

mod backup;
mod copy;
mod orphans;
mod replay;
mod restore;
mod until;

pub(crate) use self::backup::{back_up, note_backup};
pub(crate) use self::copy::copy_rows;
pub(crate) use self::restore::Plan;
pub(crate) use self::until::Until;
use crate::{Options, Result, parallel};

/// Threads that keep one device reading while another writes.
const STREAMS: usize = 3;

/// Runs `work` on each item, roughly in order, until one fails. Each thread has a `state` of its own.
fn stream<T: Sync, S: Default + Send>(
    options: &Options,
    items: &[T],
    work: impl Fn(&mut S, &T) -> Result<()> + Sync,
) -> Result<()> {
    let threads = if options.background { STREAMS } else { 1 };
    parallel::for_each(&mut Vec::from_iter((0..threads).map(|_| S::default())), items, work)
}
