//! The Foster B-tree (§4.2).
//!
//! Invariants:
//! - Each node has one incoming pointer, and its fences equal the keys beside that pointer. Every step of
//!   every descent checks this.
//! - A root never moves and has no foster child. A child's level is below its parent's; leaves need not all
//!   be equally deep.
//! - Latches are taken from parent to child and from left to right. `lock.rs` has the order of all locks.
//! - Each change of structure is one system transaction, after which the tree is whole.

mod descend;
mod graft;
mod leaf_walk;
mod lookahead;
mod lost;
mod merge;
mod purge;
mod scan_ahead;
mod scan_leaf;
mod split;
mod split_point;

use std::sync::Arc;

pub(crate) use self::descend::{Ahead, Seek};
pub(crate) use self::graft::{NewLeaf, Opening};
pub(crate) use self::leaf_walk::{Direction, LeafWalk};
pub(crate) use self::lookahead::Lookahead;
pub(crate) use self::scan_leaf::ScanLeaf;
pub(crate) use self::split::Path;
pub(crate) use self::split_point::shortest_separator;
use crate::Options;
use crate::ids::Lsn;
use crate::lock::{Mutex, RwLock, WriteGuard, rank};
use crate::pool::Pool;
use crate::space::PageNumbers;

const LONG_SCAN: usize = 64;

/// What transactions no longer need.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Horizons {
    /// Everyone sees the transactions that began below this.
    pub seen: Lsn,
    /// The transactions that began below this have ended.
    pub settled: Lsn,
}

pub(crate) struct Trees {
    pub pool: Arc<Pool>,
    pub numbers: PageNumbers,
    /// A scan that has visited so many leaves, and not found them all in the cache, has other threads read ahead for it.
    long_scan: usize,
    /// Shared by splits and adoptions, so that a check can hold all trees still. Merges, moves and purges are the
    /// work of maintenance, which a check shuts out as well.
    reshaping: RwLock<rank::Reshaping, ()>,
    /// Held while a lost page is replaced, so that two threads do not both format it.
    replacing: Mutex<rank::Replacing, ()>,
}

impl Trees {
    pub(crate) fn new(pool: Arc<Pool>, numbers: PageNumbers, options: &Options) -> Trees {
        let long_scan = if options.small_thresholds { 2 } else { LONG_SCAN };
        Trees { pool, numbers, long_scan, reshaping: RwLock::new(()), replacing: Mutex::new(()) }
    }

    /// Stops splits and adoptions until the guard is dropped.
    pub(crate) fn freeze(&self) -> WriteGuard<'_, rank::Reshaping, ()> {
        self.reshaping.write()
    }
}
