//! Transactions: who sees what, who may write what, and in which order commits count.
//!
//! Invariants:
//! - A row's stamp names its last change. While that transaction runs, the stamp is the row's write lock.
//! - Commits are validated, logged and made visible in one order, so every snapshot is a prefix of the serial
//!   order. A commit becomes visible once it is durable, unless it chose not to wait.
//! - No writer waits for another while it holds a lock: it gets a conflict.
//! - Undo needs no page and no log space that was not held back for it.

mod catalog;
mod commit;
mod cursor;
mod large;
mod read;
mod reads;
mod registry;
mod table;
mod undo;
mod view;
mod write;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use crossbeam::utils::CachePadded;
use parking_lot::{Condvar, Mutex};

pub(crate) use self::catalog::root_in;
pub(crate) use self::cursor::{Bounds, Scan};
pub(crate) use self::large::noted_table;
pub(crate) use self::read::{Found, Reader};
use self::registry::Registry;
pub(crate) use self::table::{LostRanges, TableState};
pub(crate) use self::view::View;
pub(crate) use self::write::{Context, Txn};
use crate::Result;
use crate::btree::Trees;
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
    registry: Mutex<Registry>,
    /// Notified when a transaction ends.
    ended: Condvar,
    /// Held from validating a commit until it is logged.
    order: Mutex<()>,
    /// Views numbered below this have expired.
    expired_below: AtomicU64,
    /// Durable commits whose time is mostly their flush.
    small_commits: CachePadded<AtomicU64>,
    /// Also orders the making and dropping of tables.
    tables: Mutex<BTreeMap<TreeId, Weak<TableState>>>,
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
            ended: Condvar::new(),
            order: Mutex::new(()),
            expired_below: 0.into(),
            small_commits: Default::default(),
            tables: Mutex::default(),
            catalog: TableState::new(store, "(catalog)", TreeId::CATALOG),
            garbage: TableState::new(store, "(garbage)", TreeId::GARBAGE),
        }
    }
}
