//! Transactions: who sees what, who may write what, and in which order commits count.
//!
//! Invariants:
//! - A row's stamp names its last change. While that transaction runs, the stamp is the row's write lock.
//! - Commits are validated, logged and made visible in one order, so every snapshot is a prefix of the serial
//!   order. A commit becomes visible once it is durable, unless it chose not to wait.
//! - No writer waits for another while it holds a row's write lock: it gets a conflict.
//! - Undo needs no page and no log space that was not held back for it.

mod append;
mod batch;
mod bounds;
mod bulk;
mod catalog;
mod commit;
mod cursor;
mod ghost_runs;
mod large;
mod read;
mod read_set;
mod registry;
mod table;
mod undo;
mod validate;
mod versions;
mod view;
mod write;
mod writer;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crossbeam::utils::CachePadded;

use self::append::{MIN_UNLOGGED_BYTES, Unlogged};
pub(crate) use self::batch::BatchRow;
pub(crate) use self::bounds::Bounds;
pub(crate) use self::bulk::BulkLoad;
pub(crate) use self::catalog::CatalogRow;
use self::catalog::OpenTables;
pub(crate) use self::cursor::Scan;
use self::ghost_runs::GhostRuns;
pub(crate) use self::large::noted_table;
pub(crate) use self::read::{Found, Reader};
use self::registry::Registry;
pub(crate) use self::table::{LostRanges, TableState};
use self::versions::SkipIndex;
pub(crate) use self::view::View;
pub(crate) use self::write::{Context, Txn};
use crate::Result;
use crate::btree::Trees;
use crate::fork::Process;
use crate::ids::TreeId;
use crate::lock::{Condvar, Mutex, rank};
use crate::log::Log;
use crate::options::Options;

/// A full store takes deletes, and nothing else.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WriteKind {
    Put,
    Delete,
}

/// How a writer gets help from maintenance. It holds no latch when it asks.
pub(crate) trait AdmissionControl {
    /// Before each write: waits until the stripes have room for it.
    fn admit(&self, kind: WriteKind) -> Result<()>;
    /// Whether [`admit`](Self::admit) would return at once. Latches may be held.
    fn admits(&self, kind: WriteKind) -> bool;
    /// Before so many leaves go straight to the stripes: makes room for them and their records. False if room is so
    /// short that they had better go through the cache.
    fn admit_unlogged(&self, leaves: usize) -> Result<bool>;
    /// After each write: a chance to wake maintenance, or to slow the writer down.
    fn pace(&self) -> Result<()>;
    fn make_log_room(&self) -> Result<()>;
    /// After [`Error::Full`](crate::Error::Full) for want of a zone for the index. False if none could be won.
    fn make_page_room(&self) -> Result<bool>;
}

pub(crate) struct Txns {
    pub trees: Trees,
    pub log: Arc<Log>,
    pub lost: LostRanges,
    /// The process that opened the store.
    pub process: Process,
    /// Whether commits note their time. A seeded run reads no clock.
    pub logs_times: bool,
    registry: Mutex<rank::Registry, Registry>,
    /// Notified when a transaction ends.
    ended: Condvar,
    commit_order: Mutex<rank::Commit, ()>,
    /// Views numbered below this have expired.
    expired_below: AtomicU64,
    /// Durable commits whose time is mostly their flush.
    small_commits: CachePadded<AtomicU64>,
    tables: Mutex<rank::Tables, OpenTables>,
    unlogged: Mutex<rank::Unlogged, Unlogged>,
    /// Fewer bytes of rows than this go through the log.
    min_unlogged_bytes: usize,
    skip_index: SkipIndex,
    ghost_runs: GhostRuns,
    catalog: Arc<TableState>,
    garbage: Arc<TableState>,
}

impl Txns {
    /// The transactions that the log has as open are losers: invisible, and waiting to be undone.
    pub(crate) fn new(trees: Trees, lost: LostRanges, options: &Options) -> Txns {
        let log = trees.pool.log.clone();
        let store = TableState::new_store();
        Txns {
            registry: Registry::with_losers(log.cut().summary.open()).into(),
            trees,
            log,
            lost,
            process: Process::current(),
            logs_times: options.seed.is_none(),
            ended: Condvar::default(),
            commit_order: Mutex::new(()),
            expired_below: 0.into(),
            small_commits: Default::default(),
            tables: Mutex::default(),
            unlogged: Unlogged::new(options.write_threads()).into(),
            min_unlogged_bytes: if options.small_thresholds { 0 } else { MIN_UNLOGGED_BYTES },
            skip_index: SkipIndex::default(),
            ghost_runs: GhostRuns::default(),
            catalog: TableState::new(store, "(catalog)", TreeId::CATALOG),
            garbage: TableState::new(store, "(garbage)", TreeId::GARBAGE),
        }
    }
}
