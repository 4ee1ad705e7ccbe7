//! Reading the store as it was at one moment.

use std::fmt;
use std::sync::Arc;

use super::range::{ValueRef, bounds_of};
use super::{Db, KeyRange, Range, Table};
use crate::Result;
use crate::txn::{Bounds, Found, Reader, View};

/// A view that is released when it is dropped.
pub(super) struct HeldView {
    pub db: Db,
    pub view: View,
}

impl HeldView {
    pub(super) fn new(db: Db) -> HeldView {
        HeldView { view: db.store().txns.view(), db }
    }
}

impl Drop for HeldView {
    fn drop(&mut self) {
        self.db.store().txns.release(&self.view);
    }
}

/// The store as it was when [`Db::snapshot`] was called. Cheap to clone.
///
/// It holds the log from then on. If the log reaches its limit, the snapshot expires, and its reads give
/// [`Error::SnapshotExpired`](crate::Error::SnapshotExpired).
#[derive(Clone)]
pub struct Snapshot(Arc<HeldView>);

impl Snapshot {
    pub(super) fn new(db: Db) -> Snapshot {
        Snapshot(Arc::new(HeldView::new(db)))
    }

    #[inline]
    pub(super) fn reader(&self) -> Reader<'_> {
        Reader::new(&self.0.db.store().txns, &self.0.view)
    }

    /// The value of `key`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let snapshot = db.snapshot();
    /// assert_eq!(snapshot.get(&users, "ada")?, Some(b"1815".to_vec()));
    /// assert_eq!(snapshot.get(&users, "bob")?, None);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.find(table, key.as_ref())?.map(Found::into_vec))
    }

    /// The value of `key`, without a copy.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let snapshot = db.snapshot();
    /// assert_eq!(snapshot.get_ref(&users, "ada")?.as_deref(), Some(&b"1815"[..]));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn get_ref(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<ValueRef<'_>>> {
        let process = self.0.db.store().txns.process;
        Ok(self.find(table, key.as_ref())?.map(|found| ValueRef::new(found, process)))
    }

    fn find(&self, table: &Table, key: &[u8]) -> Result<Option<Found<'_>>> {
        self.reader().get(&table.0, key)
    }

    /// The values of `keys`, in their order. Pages that are not in the cache are read together.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let born = db.snapshot().get_many(&users, ["grace", "bob"])?;
    /// assert_eq!(born, [Some(b"1906".to_vec()), None]);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &Table,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        self.reader().get_many(&table.0, &Vec::from_iter(keys))
    }

    /// Whether `key` is there. Its value is not read.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let snapshot = db.snapshot();
    /// assert!(snapshot.contains_key(&users, "ada")?);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn contains_key(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        self.reader().contains_key(&table.0, key.as_ref())
    }

    /// All rows, in key order.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let snapshot = db.snapshot();
    /// for row in snapshot.iter(&users) {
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
    /// let snapshot = db.snapshot();
    /// assert_eq!(snapshot.first(&users)?, Some((b"ada".to_vec(), b"1815".to_vec())));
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
    /// let snapshot = db.snapshot();
    /// assert_eq!(snapshot.last(&users)?, Some((b"grace".to_vec(), b"1906".to_vec())));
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
    /// let snapshot = db.snapshot();
    /// assert_eq!(snapshot.count(&users, ..)?, 3);
    /// assert_eq!(snapshot.count(&users, "a".."b")?, 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn count(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        self.range(table, range).count_keys()
    }

    /// The rows whose keys lie in `range`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let snapshot = db.snapshot();
    /// let (name, _) = snapshot.range(&users, "a".."b").next_back().unwrap()?;
    /// assert_eq!(name, b"alan");
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn range(&self, table: &Table, range: impl KeyRange) -> Range<'_> {
        Range::new(self.reader(), table, bounds_of(&range), None)
    }

    /// Like [`range`](Self::range), and the range keeps the snapshot. So it can be returned, or moved to a thread.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let rows = db.snapshot().into_range(&users, ..);
    /// let count = std::thread::spawn(move || rows.count()).join().unwrap();
    /// assert_eq!(count, 3);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn into_range(self, table: &Table, range: impl KeyRange) -> Range<'static> {
        Range::owning(self, table, bounds_of(&range))
    }

    /// The rows whose keys start with `prefix`.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let rows = db.snapshot().prefix(&users, "a").collect::<mendb::Result<Vec<_>>>()?;
    /// assert_eq!(rows.len(), 2);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Range<'_> {
        Range::new(self.reader(), table, Bounds::prefix(prefix.as_ref()), None)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
