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
use crate::Options;

/// Threads that keep one device reading while another writes.
const STREAMS: usize = 3;

/// One for each thread.
fn states_of_streams<S: Default>(options: &Options) -> Vec<S> {
    let threads = if options.background { STREAMS } else { 1 };
    (0..threads).map(|_| S::default()).collect()
}
