//! The public API.

mod bulk;
pub mod fault;
mod health;
pub mod inspect;
mod map;
mod media;
mod new_file;
mod open;
mod placeholder;
mod prometheus;
mod range;
mod retry;
mod snapshot;
#[cfg(feature = "listen")]
pub(crate) mod socket;
#[cfg(feature = "testing")]
pub mod testing;
mod transaction;
pub mod typed;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

pub use self::health::{
    ArchiveHealth, Health, IoMode, IoStats, LogHealth, OldestSnapshot, PairHealth, Repairs,
};
pub use self::media::Restore;
pub use self::range::{Cursor, KeyRange, Range, ValueRef};
use self::retry::Turns;
pub use self::snapshot::Snapshot;
pub use self::transaction::{Durability, Savepoint, Transaction};
use crate::maintenance::{Reclaim, Store, Workers};
use crate::txn::{Found, Reader, TableState};
use crate::{CheckReport, CompactReport, Options, Result, ScrubReport};

/// An open store. Clones share it, and it closes when the last of them, and of its snapshots and
/// transactions, is dropped.
///
/// It belongs to the process that opened it. In a forked child, calls on it and on all that came from it fail with
/// [`Error::Forked`](crate::Error::Forked), and dropping them does nothing.
#[derive(Clone)]
pub struct Db(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    /// `None` in the handle through which the socket is served, which must not keep the store open.
    owner: Option<Owner>,
    turns: Turns,
}

/// The threads of an open store, in the order in which they are stopped.
struct Owner {
    #[cfg(feature = "listen")]
    listener: Option<socket::Listener>,
    _workers: Option<Workers>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        let Some(owner) = self.owner.take() else { return };
        if self.store.txns.process.has_forked() {
            // The threads do not exist here, and the descriptors, the rings and the socket are still the parent's.
            std::mem::forget(owner);
            std::mem::forget(self.store.clone());
            return;
        }
        drop(owner);
        // Commits are safe either way: this only spares the next open its work.
        if self.store.log.writable().is_ok()
            && !std::thread::panicking()
            && let Err(error) = self.store.close()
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

    /// The types of its keys and values, such as `(u32, String) -> u64`, if it was made by [`Db::typed_table`].
    pub fn types(&self) -> Option<&str> {
        self.0.types.as_deref()
    }
}

impl Db {
    /// Opens the store at `path` with the default [`Options`]. It creates a missing file, and never formats a
    /// device.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// let db = mendb::Db::open("app.mendb")?;
    /// assert!(db.table_names()?.is_empty());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        Options::new().open(path)
    }

    #[inline]
    fn store(&self) -> &Store {
        &self.0.store
    }

    #[cfg(test)]
    pub(crate) fn txns(&self) -> &crate::txn::Txns {
        &self.store().txns
    }

    /// Fails in a forked child. Every public call does this before it takes a lock.
    #[inline]
    fn check_process(&self) -> Result<()> {
        self.store().txns.process.check()
    }

    /// The table of that name, which is made, durably, if there is none. Its keys and values are bytes. That goes for
    /// a [typed table](Self::typed_table) too, which this opens as it is stored.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let users = db.table("users")?;
    /// assert_eq!(users.name(), "users");
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn table(&self, name: &str) -> Result<Table> {
        self.table_with_types(name, None)
    }

    /// The table of that name, if there is one.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert!(db.find_table("users")?.is_some());
    /// assert!(db.find_table("orders")?.is_none());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn find_table(&self, name: &str) -> Result<Option<Table>> {
        self.check_process()?;
        Ok(self.store().txns.find_table(name)?.map(Table))
    }

    /// The names of all tables, in order.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// db.table("orders")?;
    /// assert_eq!(db.table_names()?, ["orders", "users"]);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.check_process()?;
        let txns = &self.store().txns;
        let tables = txns.with_view(|view| txns.list_tables(Reader::new(txns, view), Err))?;
        Ok(tables.iter().map(|table| table.name.clone()).collect())
    }

    /// Drops a table with all its rows, durably. False if there was none. Earlier snapshots still read it, and
    /// its pages come back once they are gone. Open transactions that used it fail to commit.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert!(db.drop_table("users")?);
    /// assert!(matches!(db.get(&users, "ada"), Err(mendb::Error::NoSuchTable { .. })));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        self.check_process()?;
        self.store().txns.drop_table(name, &*self.store().admission)
    }

    /// The store as it is now, for reading. It never blocks a writer, and no writer blocks it.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let before = db.snapshot();
    /// db.delete(&users, "ada")?;
    /// assert!(before.contains_key(&users, "ada")?);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.clone())
    }

    /// Starts a transaction. Dropping it rolls it back. [`write`](Self::write) also retries conflicts.
    ///
    /// It waits while a `write` that has lost several conflicts has its next try.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// tx.put(&users, "edsger", "1930")?;
    /// assert_eq!(db.get(&users, "edsger")?, None);
    /// tx.commit()?;
    /// assert!(db.get(&users, "edsger")?.is_some());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_by(|| self.conflict_deadline())
    }

    /// Every transaction starts here. `deadline` ends the wait for a starving writer.
    fn begin_by(&self, deadline: impl FnOnce() -> Option<Instant>) -> Result<Transaction> {
        self.check_process()?;
        self.store().admission.admit_transaction()?;
        self.0.turns.give_way(deadline);
        Ok(Transaction::new(self.clone()))
    }

    /// `None` if the timeout is too long to ever come.
    fn conflict_deadline(&self) -> Option<Instant> {
        Instant::now().checked_add(self.store().options.conflict_timeout)
    }

    /// The value of `key`, from a snapshot of its own.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert_eq!(db.get(&users, "ada")?.as_deref(), Some(&b"1815"[..]));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let txns = &self.store().txns;
        let key = key.as_ref();
        txns.with_view(|view| Ok(Reader::new(txns, view).get(&table.0, key)?.map(Found::into_vec)))
    }

    /// Sets the value of `key`, in a durable transaction of its own.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// db.put(&users, "edsger", "1930")?;
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn put(&self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(|tx| tx.put(table, &key, &value))
    }

    /// Deletes `key`, in a durable transaction of its own. False if it was not there.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert!(db.delete(&users, "ada")?);
    /// assert!(!db.delete(&users, "ada")?);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn delete(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.write(|tx| tx.delete(table, &key))
    }

    /// Makes all commits so far durable, the [relaxed](Durability::Relaxed) ones included.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// for i in 0..100u32 {
    ///     db.write(|tx| {
    ///         tx.set_durability(mendb::Durability::Relaxed);
    ///         tx.put(&users, i.to_be_bytes(), "")
    ///     })?;
    /// }
    /// db.sync()?; // one flush for all of them
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn sync(&self) -> Result<()> {
        self.check_process()?;
        self.store().log.flush()
    }

    /// Writes all changed pages, which shortens the next restart, and brings the [archive](Options::archive) up to date.
    /// This also happens by itself, at least once a minute.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let end = db.health().log.end_lsn;
    /// db.checkpoint()?;
    /// assert!(db.health().log.checkpoint_lsn >= end);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn checkpoint(&self) -> Result<()> {
        self.check_process()?;
        self.store().checkpointer.run(Reclaim::Usual)
    }

    /// Verifies every copy of everything, all fences and allocation, and that each page could be rebuilt.
    /// Writers that need a new page wait meanwhile. In a store opened read-only it writes nothing.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert!(db.check()?.is_clean());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn check(&self) -> Result<CheckReport> {
        self.check_process()?;
        self.store().checker.run()
    }

    /// Verifies every copy of everything, and mends what it can, while transactions go on. It first
    /// finishes filling a [new device](Options::replace).
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let report = db.scrub()?;
    /// println!("{} repairs", report.repaired);
    /// assert!(report.lost.is_empty());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.check_process()?;
        self.store().upgrade.run()?;
        self.store().scrubber.run()
    }

    /// Writes every page anew in key order, while transactions go on, and shrinks a file that has no fixed size.
    /// Old snapshots keep it from shrinking as far.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let report = db.compact()?;
    /// println!("from {} to {} bytes", report.size_before, report.size_after);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn compact(&self) -> Result<CompactReport> {
        self.check_process()?;
        self.store().upgrade.run()?;
        self.store().compactor.run()
    }

    /// Grows the store to `size` bytes, on a file or an enlarged device. It grows in steps of 34 MiB at least.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// let db = mendb::Options::new().size(64 << 20).open("app.mendb")?;
    /// db.grow(128 << 20)?;
    /// assert_eq!(db.health().size, 128 << 20);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn grow(&self, size: u64) -> Result<()> {
        self.check_process()?;
        let store = self.store();
        store.log.writable()?;
        store.log.guard(store.volume.grow_to(size))?;
        store.log_space.update_reserves();
        Ok(())
    }

    /// Does what dropping the last handle does, and tells of any error. Other handles stay usable.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// db.close()?;
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn close(self) -> Result<()> {
        self.check_process()?;
        let db = self.without_listener();
        match db.store().log.writable() {
            Err(error) if error.is_read_only() => Ok(()),
            writable => writable.and_then(|()| db.store().close()),
        }
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut db = f.debug_struct("Db");
        if self.check_process().is_ok() {
            db.field("size", &self.store().volume.size());
        }
        db.finish_non_exhaustive()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name()).finish()
    }
}
