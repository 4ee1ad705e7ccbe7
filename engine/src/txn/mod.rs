//! Transactions: who sees what, who may write what, and in which order commits count.
//!
//! Invariants:
//! - A row's stamp names its last change. While that transaction runs, the stamp is the row's write lock.
//! - Commits are validated, logged and made visible in one order, so every snapshot is a prefix of the serial
//!   order. A commit becomes visible once it is durable, unless it chose not to wait.
//! - No writer waits for another while it holds a lock: it gets a conflict.
//! - Undo needs no page and no log space that was not held back for it.
//!
//! Locks are taken in this order. A thread that holds one may take only those further down.
//!
//! | Lock | Guards | Held across I/O |
//! |---|---|---|
//! | `Turns::turn`, in `db/retry.rs` | a starving writer's priority; waits for it are timed | yes |
//! | `Transaction::txn`, or else `Txns::tables` | one transaction's calls; making and dropping tables | yes |
//! | maintenance's locks, through [`Room`] | | yes |
//! | `Txns::commit_order` | validating and logging one commit | page loads |
//! | `Writer::chain`, one at a time | logging or undoing a transaction's records | page and log reads |
//! | `Trees::replacing` | replacing a lost page | page loads |
//! | `Trees::reshaping`; under a latch it is only tried | splits and adoptions, against a check | by the check |
//! | page latches: parent before child, left before right | a page | no |
//! | a shard of `GhostRuns`, the `SkipIndex`, or `LostRanges` | themselves | no |
//! | `Txns::registry` | writers and views | no |
//! | the log's locks | | |

mod batch;
mod bounds;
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
use parking_lot::{Condvar, Mutex};

pub(crate) use self::batch::BatchRow;
pub(crate) use self::bounds::Bounds;
use self::catalog::OpenTables;
pub(crate) use self::catalog::root_in;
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
use crate::log::Log;

/// How a writer gets help from maintenance. It holds no latch when it asks.
pub(crate) trait Room {
    /// After each write: a chance to wake maintenance, or to slow the writer down.
    fn pace(&self) -> Result<()>;
    fn make_log_room(&self) -> Result<()>;
    /// False if no page could be won.
    fn make_page_room(&self) -> Result<bool>;
}

pub(crate) struct Txns {
    pub trees: Trees,
    pub log: Arc<Log>,
    pub lost: LostRanges,
    /// The process that opened the store.
    pub process: Process,
    registry: Mutex<Registry>,
    /// Notified when a transaction ends.
    ended: Condvar,
    /// Held from validating a commit until it is logged.
    commit_order: Mutex<()>,
    /// Views numbered below this have expired.
    expired_below: AtomicU64,
    /// Durable commits whose time is mostly their flush.
    small_commits: CachePadded<AtomicU64>,
    /// Also orders the making and dropping of tables.
    tables: Mutex<OpenTables>,
    skip_index: SkipIndex,
    ghost_runs: GhostRuns,
    catalog: Arc<TableState>,
    garbage: Arc<TableState>,
}

impl Txns {
    /// The transactions that the log has as open are losers: invisible, and waiting to be undone.
    pub(crate) fn new(trees: Trees, lost: LostRanges) -> Txns {
        let log = trees.pool.log.clone();
        let store = TableState::new_store();
        Txns {
            registry: Registry::with_losers(log.cut().1.open()).into(),
            trees,
            log,
            lost,
            process: Process::current(),
            ended: Condvar::new(),
            commit_order: Mutex::new(()),
            expired_below: 0.into(),
            small_commits: Default::default(),
            tables: Mutex::default(),
            skip_index: SkipIndex::default(),
            ghost_runs: GhostRuns::default(),
            catalog: TableState::new(store, "(catalog)", TreeId::CATALOG),
            garbage: TableState::new(store, "(garbage)", TreeId::GARBAGE),
        }
    }
}
