//! Write transactions.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::range::bounds_of;
use super::snapshot::HeldView;
use super::{Db, KeyRange, Range, Table, ValueRef};
use crate::ids::{Lsn, TxnId};
use crate::txn::{BatchRow, Bounds, Context, Found, Reader, Txn};
use crate::{Error, Result};

/// When a commit is safe from a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// When it returns. So is all that the transaction read, even if it changed nothing.
    #[default]
    Immediate,
    /// Within about 100 ms, or with the next immediate commit or [`Db::sync`]. Everyone sees it at once, and a
    /// crash may take it back, whole and together with all later commits.
    Relaxed,
}

/// A point in a transaction, to [roll back to](Transaction::rollback_to).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Savepoint {
    number: u64,
    last: Lsn,
}

/// A serializable transaction. It reads the store as it was at its start, and its own changes. Dropping it
/// rolls it back.
///
/// A call that fails changes nothing, and the transaction stays open. It may be larger than the cache, and must
/// fit in the log's limit. One that is too large or too old for that is rolled back: from then on its calls, and its
/// open ranges and cursors, give [`Error::TransactionTooLarge`].
///
/// A commit conflicts only if another has changed a key that it read, or put one into a range that it went through.
/// It remembers up to 48 MiB of such keys, each taking its length and 13 bytes. Beyond that it also watches some of
/// the keys between them.
pub struct Transaction {
    txn: Mutex<Txn>,
    held: HeldView,
    durability: Durability,
    /// The numbers of the savepoints that can still be reached, ascending.
    savepoints: Vec<u64>,
}

impl Transaction {
    pub(super) fn new(db: Db) -> Transaction {
        Transaction {
            txn: Mutex::default(),
            held: HeldView::new(db),
            durability: Durability::default(),
            savepoints: Vec::new(),
        }
    }

    #[inline]
    fn context(&self) -> Context<'_> {
        let store = self.held.db.store();
        Context { txns: &store.txns, view: &self.held.view, room: &*store.admission }
    }

    /// For a caller that has the transaction to itself.
    pub(super) fn parts(&mut self) -> (&mut Txn, Context<'_>) {
        let store = self.held.db.store();
        (self.txn.get_mut(), Context { txns: &store.txns, view: &self.held.view, room: &*store.admission })
    }

    /// In a forked child the lock may be held by a thread that does not exist there.
    #[inline]
    fn lock(&self) -> Result<MutexGuard<'_, Txn>> {
        self.held.db.check_process()?;
        Ok(self.txn.lock())
    }

    /// A reader, once `keys` have been noted as read.
    fn reader<K: AsRef<[u8]>>(&self, table: &Table, keys: &[K]) -> Result<Reader<'_>> {
        let cx = self.context();
        let mut txn = self.lock()?;
        txn.check(cx)?;
        for key in keys {
            crate::check_key(key.as_ref())?;
            txn.note_read(&table.0, key.as_ref());
        }
        Ok(txn.reader(cx.txns, cx.view))
    }

    fn rows(&self, table: &Table, bounds: Bounds) -> Range<'_> {
        let cx = self.context();
        let reader = match self.lock() {
            Ok(txn) => txn.reader(cx.txns, cx.view),
            // The range gives the error with its first row.
            Err(_) => Reader::new(cx.txns, cx.view),
        };
        Range::new(reader, table, bounds, Some(&self.txn))
    }

    /// The value of `key`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// tx.put(&users, "ada", "1816")?;
    /// assert_eq!(tx.get(&users, "ada")?, Some(b"1816".to_vec()));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.reader(table, &[&key])?.get(&table.0, key.as_ref())?.map(Found::into_vec))
    }

    /// The value of `key`, without a copy. Later writes do not change it.
    pub fn get_ref(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<ValueRef<'_>>> {
        let found = self.reader(table, &[&key])?.get(&table.0, key.as_ref())?;
        Ok(found.map(|found| ValueRef::new(found, self.context().txns.process)))
    }

    /// The values of `keys`, in their order. Pages that are not in the cache are read together.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &Table,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let keys = Vec::from_iter(keys);
        self.reader(table, &keys)?.get_many(&table.0, &keys)
    }

    /// Whether `key` is there. Its value is not read.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// assert!(tx.contains_key(&users, "ada")?);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn contains_key(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.reader(table, &[&key])?.contains_key(&table.0, key.as_ref())
    }

    /// All rows, in key order.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// for row in tx.iter(&users) {
    ///     let (name, born) = row?;
    ///     println!("{name:?} {born:?}");
    /// }
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn iter(&self, table: &Table) -> Range<'_> {
        self.range(table, ..)
    }

    /// The row with the lowest key.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// assert_eq!(tx.first(&users)?, Some((b"ada".to_vec(), b"1815".to_vec())));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn first(&self, table: &Table) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.iter(table).next().transpose()
    }

    /// The row with the highest key.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// assert_eq!(tx.last(&users)?, Some((b"grace".to_vec(), b"1906".to_vec())));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn last(&self, table: &Table) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        self.iter(table).next_back().transpose()
    }

    /// How many keys lie in `range`. It goes through their leaves, and reads no large value.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// assert_eq!(tx.count(&users, ..)?, 3);
    /// assert_eq!(tx.count(&users, "a".."b")?, 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn count(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        self.range(table, range).count_keys()
    }

    /// The rows whose keys lie in `range`, as of this call: the transaction may write while it goes through
    /// them. Only the part that it goes through can conflict.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// db.write(|tx| {
    ///     for row in tx.range(&users, "a".."b") {
    ///         let (name, born) = row?;
    ///         tx.put(&users, name.to_ascii_uppercase(), born)?;
    ///     }
    ///     Ok(())
    /// })?;
    /// assert!(db.get(&users, "ALAN")?.is_some());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn range(&self, table: &Table, range: impl KeyRange) -> Range<'_> {
        self.rows(table, bounds_of(&range))
    }

    /// The rows whose keys start with `prefix`, like [`range`](Self::range).
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// assert_eq!(tx.prefix(&users, "a").count(), 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Range<'_> {
        self.rows(table, Bounds::prefix(prefix.as_ref()))
    }

    /// Sets the value of `key`. If an open transaction has written the key, this is a conflict at once.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// db.write(|tx| {
    ///     tx.put(&users, "tony", "1934")?;
    ///     tx.put(&users, 7u32.to_be_bytes(), [0, 1, 2])
    /// })?;
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn put(&self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put_bytes(table, key.as_ref(), value.as_ref())
    }

    fn put_bytes(&self, table: &Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.lock()?.put(self.context(), &table.0, key, value)
    }

    /// Puts all the rows, or none. They may come in any order, and of two with one key the later wins. Pages that
    /// are not in the cache are read together, and neighbours share one descent.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// db.write(|tx| tx.put_many(&users, [("tony", "1934"), ("barbara", "1939")]))?;
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        table: &Table,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        // Collected before the lock is taken, since the iterator may read through this transaction.
        let rows = Vec::from_iter(rows);
        let rows = rows.iter().map(|(key, value)| BatchRow::new(key.as_ref(), value.as_ref())).collect();
        self.lock()?.put_many(self.context(), &table.0, rows)
    }

    /// Deletes `key`. False if it was not there.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert!(db.write(|tx| tx.delete(&users, "ada"))?);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn delete(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.lock()?.delete(self.context(), &table.0, key.as_ref())
    }

    /// Deletes every key in `range`, and gives their number. [Lost](crate::LostRange) keys that lie wholly in the
    /// range become usable again.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert_eq!(db.write(|tx| tx.delete_range(&users, .."b"))?, 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn delete_range(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        self.lock()?.delete_range(self.context(), &table.0, bounds_of(&range))
    }

    /// Deletes every key that starts with `prefix`, like [`delete_range`](Self::delete_range).
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// assert_eq!(db.write(|tx| tx.delete_prefix(&users, "a"))?, 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn delete_prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Result<u64> {
        self.lock()?.delete_range(self.context(), &table.0, Bounds::prefix(prefix.as_ref()))
    }

    /// Marks the present state.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let mut tx = db.begin()?;
    /// tx.put(&users, "tony", "1934")?;
    /// let before = tx.savepoint();
    /// tx.delete_range(&users, ..)?;
    /// tx.rollback_to(before)?;
    /// assert_eq!(tx.count(&users, ..)?, 4);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn savepoint(&mut self) -> Savepoint {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        self.savepoints.push(number);
        Savepoint { number, last: self.txn.get_mut().savepoint() }
    }

    /// Undoes all changes since `savepoint`, which stays usable. Later savepoints do not. After an error from
    /// the device, the transaction can only be rolled back whole.
    pub fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        self.lock()?.check(self.context())?;
        let at = self.savepoints.binary_search(&savepoint.number).map_err(|_| Error::InvalidSavepoint)?;
        self.savepoints.truncate(at + 1);
        self.txn.get_mut().rollback_to(&self.held.db.store().txns, savepoint.last)?;
        self.txn.lock().check(self.context())
    }

    /// Chooses when the commit is safe from a crash.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Commits, or rolls back and says why. [`Error::Conflict`] means that a new try may succeed.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// let born = tx.get(&users, "ada")?.unwrap_or_default();
    /// tx.put(&users, "lovelace", born)?;
    /// db.put(&users, "ada", "1816")?; // changes what `tx` has read
    /// assert!(matches!(tx.commit(), Err(mendb::Error::Conflict { .. })));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn commit(mut self) -> Result<()> {
        self.try_commit()
    }

    pub(super) fn try_commit(&mut self) -> Result<()> {
        self.lock()?.commit(self.context(), self.durability)
    }

    pub(super) fn blocker(&self) -> Option<TxnId> {
        self.txn.lock().blocker
    }

    /// Undoes all its changes. Even after an error, no one will ever see them.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let tx = db.begin()?;
    /// tx.delete(&users, "ada")?;
    /// tx.rollback()?;
    /// assert!(db.get(&users, "ada")?.is_some());
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn rollback(mut self) -> Result<()> {
        self.held.db.check_process()?;
        self.txn.get_mut().rollback(&self.held.db.store().txns)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.held.db.check_process().is_err() {
            return;
        }
        if let Err(error) = self.txn.get_mut().rollback(&self.held.db.store().txns) {
            tracing::debug!("a rollback is left for later: {error}");
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("durability", &self.durability).finish_non_exhaustive()
    }
}
