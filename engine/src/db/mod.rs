//! The public API.

pub mod fault;
mod health;
pub mod inspect;
mod media;
mod new_file;
mod open;
mod placeholder;
mod range;
mod retry;
mod snapshot;
#[cfg(feature = "testing")]
pub mod testing;
mod transaction;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub use self::health::{
    ArchiveHealth, Health, IoMode, IoStats, LogHealth, OldestSnapshot, PairHealth, Repairs,
};
pub use self::media::Restore;
pub use self::range::{Cursor, KeyRange, Range, ValueRef};
use self::retry::Turns;
pub use self::snapshot::Snapshot;
pub use self::transaction::{Durability, Savepoint, Transaction};
use crate::maintenance::{Store, Workers};
use crate::txn::{Reader, TableState};
use crate::{CheckReport, CompactReport, Options, Result, ScrubReport};

/// An open store. Clones share it, and it closes when the last of them, and of its snapshots and
/// transactions, is dropped.
#[derive(Clone)]
pub struct Db(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    workers: Option<Workers>,
    turns: Turns,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.workers = None;
        // Commits are safe either way: this only spares the next open its work.
        if self.store.log.writable().is_ok()
            && !std::thread::panicking()
            && let Err(error) = self.store.quiesce()
        {
            tracing::warn!("the store was not closed cleanly: {error}");
        }
    }
}

/// A named, ordered map from keys to values. Cheap to clone, and good for the [`Db`] that gave it.
#[derive(Clone)]
pub struct Table(Arc<TableState>);

impl Table {
    /// The table's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }
}

impl Db {
    /// Opens the store at `path` with the default [`Options`]. It creates a missing file, and never formats a
    /// device.
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        Options::new().open(path)
    }

    #[inline]
    fn store(&self) -> &Store {
        &self.0.store
    }

    /// The table of that name, which is made, durably, if there is none.
    pub fn table(&self, name: &str) -> Result<Table> {
        self.store().txns.open_table(name, self.store()).map(Table)
    }

    /// The table of that name, if there is one.
    pub fn find_table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.store().txns.find_table(name)?.map(Table))
    }

    /// The names of all tables, in order.
    pub fn table_names(&self) -> Result<Vec<String>> {
        let txns = &self.store().txns;
        let tables = txns.with_view(|view| txns.list_tables(Reader::new(txns, view), Err))?;
        Ok(tables.iter().map(|table| table.name.clone()).collect())
    }

    /// Drops a table with all its rows, durably. False if there was none. Earlier snapshots still read it, and
    /// its pages come back once they are gone. Open transactions that used it fail to commit.
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.store().txns.drop_table(name, self.store())
    }

    /// The store as it is now, for reading. It never blocks a writer, and no writer blocks it.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.clone())
    }

    /// Starts a transaction. Dropping it rolls it back. [`write`](Self::write) also retries conflicts.
    pub fn begin(&self) -> Result<Transaction> {
        self.store().log.writable()?;
        Ok(Transaction::new(self.clone()))
    }

    /// Makes all commits so far durable, the [relaxed](Durability::Relaxed) ones included.
    pub fn sync(&self) -> Result<()> {
        self.store().log.flush()
    }

    /// Writes all changed pages, which shortens the next restart. This also happens by itself.
    pub fn checkpoint(&self) -> Result<()> {
        self.store().checkpoint_now(false)
    }

    /// Verifies every copy of everything, all fences and allocation, and that each page could be rebuilt.
    /// Writers that need a new page wait meanwhile. In a store opened read-only it writes nothing.
    pub fn check(&self) -> Result<CheckReport> {
        self.store().check()
    }

    /// Verifies every copy of everything, and mends what it can, while transactions go on. It first
    /// finishes filling a [new device](Options::replace).
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.store().scrub()
    }

    /// Moves pages into key order at the front of the store, while transactions go on, and shrinks a file that has
    /// no fixed size. Old snapshots keep it from shrinking as far.
    pub fn compact(&self) -> Result<CompactReport> {
        self.store().compact()
    }

    /// Grows the store to `size` bytes, on a file or an enlarged device. It grows in steps of 34 MiB at least.
    pub fn grow(&self, size: u64) -> Result<()> {
        let store = self.store();
        store.log.writable()?;
        store.log.guard(store.volume.grow_to(size))?;
        store.size_log();
        Ok(())
    }

    /// Does what dropping the last handle does, and tells of any error. Other handles stay usable.
    pub fn close(self) -> Result<()> {
        match self.store().log.writable() {
            Err(error) if error.is_read_only() => Ok(()),
            writable => writable.and_then(|()| self.store().quiesce()),
        }
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Db").field("size", &self.store().volume.size()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}
