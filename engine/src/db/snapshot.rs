//! Reading the store as it was at one moment.

use std::fmt;
use std::sync::Arc;

use super::range::bounds_of;
use super::{Db, KeyRange, Range, Table, ValueRef};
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
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(self.find(table, key.as_ref())?.map(Found::into_vec))
    }

    /// The value of `key`, without a copy.
    pub fn get_ref(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<ValueRef<'_>>> {
        Ok(self.find(table, key.as_ref())?.map(ValueRef))
    }

    fn find(&self, table: &Table, key: &[u8]) -> Result<Option<Found<'_>>> {
        self.reader().get(&table.0, key)
    }

    /// The values of `keys`, in their order. Pages that are not in the cache are read together.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        table: &Table,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        self.reader().get_many(&table.0, &Vec::from_iter(keys))
    }

    /// The rows whose keys lie in `range`.
    pub fn range(&self, table: &Table, range: impl KeyRange) -> Range<'_> {
        Range::new(self.reader(), table, bounds_of(&range), None)
    }

    /// The rows whose keys start with `prefix`.
    pub fn prefix(&self, table: &Table, prefix: impl AsRef<[u8]>) -> Range<'_> {
        Range::new(self.reader(), table, Bounds::prefix(prefix.as_ref()), None)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}
