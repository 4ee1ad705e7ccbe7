//! Write transactions.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::range::{Watcher, bounds_of};
use super::snapshot::HeldView;
use super::{Db, KeyRange, Range, Table, ValueRef};
use crate::ids::{Lsn, TxnId};
use crate::txn::{Bounds, Context, Reader, Txn};
use crate::{Error, Result};

/// When a commit is safe from a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// When it returns.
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
/// fit in the log's limit.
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
        Context { txns: &store.txns, view: &self.held.view, room: store }
    }

    /// A reader, once `keys` have been noted as read.
    fn reader<K: AsRef<[u8]>>(&self, table: &Table, keys: &[K]) -> Reader<'_> {
        let mut txn = self.txn.lock();
        keys.iter().for_each(|key| txn.note_read(&table.0, Bounds::key(key.as_ref())));
        txn.reader(self.context().txns, &self.held.view)
    }

    /// The value of `key`.
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.get_ref(table, key)?.map(|value| value.0.into_vec()))
    }

    /// The value of `key`, without a copy. Later writes do not change it.
    pub fn get_ref(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<ValueRef<'_>>> {
        crate::check_key(key.as_ref())?;
        Ok(self.reader(table, &[&key]).get(&table.0, key.as_ref())?.map(ValueRef))
    }

    /// The values of `keys`, in their order. Pages that are not in the cache are read together.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &Table,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let keys = Vec::from_iter(keys);
        keys.iter().try_for_each(|key| crate::check_key(key.as_ref()))?;
        self.reader(table, &keys).get_many(&table.0, &keys)
    }

    /// The rows whose keys lie in `range`, as of this call: the transaction may write while it goes through
    /// them. Only the part that it goes through can conflict.
    pub fn range(&self, table: &Table, range: impl KeyRange) -> Range<'_> {
        Range::new(self.reader::<&[u8]>(table, &[]), table, bounds_of(&range), Some(self))
    }

    /// The rows whose keys start with `prefix`, like [`range`](Self::range).
    pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Range<'_> {
        Range::new(self.reader::<&[u8]>(table, &[]), table, Bounds::prefix(prefix.as_ref()), Some(self))
    }

    /// Sets the value of `key`. If an open transaction has written the key, this is a conflict at once.
    pub fn put(&self, table: &Table, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put_bytes(table, key.as_ref(), value.as_ref())
    }

    fn put_bytes(&self, table: &Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.txn.lock().put(self.context(), &table.0, key, value)
    }

    /// Deletes `key`. False if it was not there.
    pub fn delete(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.txn.lock().delete(self.context(), &table.0, key.as_ref())
    }

    /// Deletes every key in `range`, and gives their number. [Lost](crate::LostRange) keys that lie wholly in the
    /// range become usable again.
    pub fn delete_range(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        self.txn.lock().delete_range(self.context(), &table.0, bounds_of(&range))
    }

    /// Marks the present state.
    pub fn savepoint(&mut self) -> Savepoint {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        self.savepoints.push(number);
        Savepoint { number, last: self.txn.get_mut().savepoint() }
    }

    /// Undoes all changes since `savepoint`, which stays usable. Later savepoints do not. After an error from
    /// the device, the transaction cannot commit.
    pub fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let at = self.savepoints.binary_search(&savepoint.number).map_err(|_| Error::InvalidSavepoint)?;
        self.savepoints.truncate(at + 1);
        self.txn.get_mut().rollback_to(&self.held.db.store().txns, savepoint.last)
    }

    /// Chooses when the commit is safe from a crash.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Commits, or rolls back and says why. [`Error::Conflict`] means that a new try may succeed.
    pub fn commit(mut self) -> Result<()> {
        self.try_commit()
    }

    pub(super) fn try_commit(&mut self) -> Result<()> {
        self.txn.lock().commit(self.context(), self.durability == Durability::Immediate)
    }

    pub(super) fn blocker(&self) -> Option<TxnId> {
        self.txn.lock().blocker
    }

    /// Undoes all its changes. Even after an error, no one will ever see them.
    pub fn rollback(mut self) -> Result<()> {
        self.txn.get_mut().rollback(&self.held.db.store().txns)
    }
}

impl Watcher for Transaction {
    fn watch(&self, table: &Table, bounds: Bounds) {
        self.txn.lock().note_read(&table.0, bounds);
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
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
