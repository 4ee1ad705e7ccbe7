//! Ranges of keys, and the ways to go through them.

use std::fmt;
use std::ops::{self, Bound, Deref, RangeBounds};

use parking_lot::Mutex;

use super::{Snapshot, Table};
use crate::Result;
use crate::fork::Process;
use crate::txn::{Bounds, Found, Reader, Scan, Txn};

/// A range of keys: `..`, `"a".."b"`, `key..`, `..=key`, or a pair of [`Bound`]s.
pub trait KeyRange {
    /// Its start and its end.
    fn key_bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
}

impl KeyRange for ops::RangeFull {
    fn key_bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $range {
            fn key_bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                (RangeBounds::<K>::start_bound(self).map(K::as_ref), RangeBounds::<K>::end_bound(self).map(K::as_ref))
            }
        }
    )*};
}
key_ranges!(
    ops::Range<K>,
    ops::RangeInclusive<K>,
    ops::RangeFrom<K>,
    ops::RangeTo<K>,
    ops::RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

pub(super) fn bounds_of(range: &impl KeyRange) -> Bounds {
    let (start, end) = range.key_bounds();
    Bounds::new(start, end)
}

/// A value that is borrowed from the cache where it can be. Holding it blocks no one, and it never changes.
pub struct ValueRef<'a> {
    found: Found<'a>,
    process: Process,
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub(super) fn new(found: Found<'a>, process: Process) -> ValueRef<'a> {
        ValueRef { found, process }
    }
}

impl Drop for ValueRef<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.process.has_forked() {
            // Unpinning may take the page's latch.
            std::mem::forget(std::mem::replace(&mut self.found, Found::Owned(Vec::new())));
        }
    }
}

impl Deref for ValueRef<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.found.bytes()
    }
}

impl AsRef<[u8]> for ValueRef<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

/// One end of a range.
#[derive(Default)]
struct End<'a> {
    scan: Option<Scan<'a>>,
    /// The key last given.
    last: Option<Vec<u8>>,
}

/// Goes through rows in one direction, and lends each key and value instead of copying it.
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
/// # let users = db.table("users")?;
/// # db.write(|tx| tx.put(&users, "ada", "1815"))?;
/// let snapshot = db.snapshot();
/// let mut cursor = snapshot.range(&users, ..).cursor();
/// let mut bytes = 0;
/// while let Some((key, value)) = cursor.next()? {
///     bytes += key.len() + value.len();
/// }
/// assert_eq!(bytes, 7);
/// # Ok::<(), mendb::Error>(())
/// ```
pub struct Cursor<'a> {
    /// Boxed, and declared first, for the reasons in [`Range::owning`].
    scan: Box<Scan<'a>>,
    _snapshot: Option<Snapshot>,
}

impl Cursor<'_> {
    /// The next key and value. After [`Error::Lost`](crate::Error::Lost) it goes on behind the lost keys; after
    /// any other error it is at its end.
    #[inline]
    #[allow(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        Ok(if self.scan.advance()? { Some(self.scan.row()) } else { None })
    }
}

/// The rows of a range, in key order from either end. After [`Error::Lost`](crate::Error::Lost) it goes on
/// behind the lost keys; after any other error it ends.
pub struct Range<'a> {
    /// Boxed, and declared first, for the reasons in [`Range::owning`].
    rows: Box<Rows<'a>>,
    snapshot: Option<Snapshot>,
}

/// All of a range that borrows from a snapshot or a transaction.
struct Rows<'a> {
    reader: Reader<'a>,
    table: Table,
    bounds: Bounds,
    /// The transaction whose read set learns which keys were gone through.
    txn: Option<&'a Mutex<Txn>>,
    front: End<'a>,
    back: End<'a>,
    ends_have_met: bool,
}

impl Range<'static> {
    pub(super) fn owning(snapshot: Snapshot, table: &Table, bounds: Bounds) -> Range<'static> {
        // SAFETY: the reader points into the allocations behind the snapshot's `Arc`s, which do not move. It and all
        // that is made from it stay in the box of this range or its cursor, and neither gives out a reference that
        // outlives a borrow of itself. Both keep the snapshot, and drop their box first. Being boxed, the references
        // are not arguments of a call that takes the range by value and drops the snapshot before it returns.
        let reader = unsafe { std::mem::transmute::<Reader<'_>, Reader<'static>>(snapshot.reader()) };
        let mut range = Range::new(reader, table, bounds, None);
        range.snapshot = Some(snapshot);
        range
    }
}

impl<'a> Range<'a> {
    pub(super) fn new(
        reader: Reader<'a>,
        table: &Table,
        bounds: Bounds,
        txn: Option<&'a Mutex<Txn>>,
    ) -> Range<'a> {
        let rows = Rows {
            reader,
            table: table.clone(),
            bounds,
            txn,
            front: End::default(),
            back: End::default(),
            ends_have_met: false,
        };
        Range { rows: Box::new(rows), snapshot: None }
    }

    /// The rows not yet given, ascending, without copies.
    pub fn cursor(self) -> Cursor<'a> {
        Cursor { scan: Box::new(self.rows.scan_rest(false)), _snapshot: self.snapshot.clone() }
    }

    /// The rows not yet given, descending, without copies.
    pub fn cursor_rev(self) -> Cursor<'a> {
        Cursor { scan: Box::new(self.rows.scan_rest(true)), _snapshot: self.snapshot.clone() }
    }

    pub(super) fn count_keys(self) -> Result<u64> {
        let mut scan = self.rows.scan_rest(false).keys_only();
        let mut count = 0;
        while scan.advance()? {
            count += 1;
        }
        Ok(count)
    }
}

impl<'a> Rows<'a> {
    /// A scan of the keys that neither end has given yet.
    fn scan_rest(&self, reverse: bool) -> Scan<'a> {
        let start =
            self.front.last.as_deref().map_or(Bound::Included(&self.bounds.from[..]), Bound::Excluded);
        let end = match self.ends_have_met {
            true => Some(&[][..]),
            false => self.back.last.as_deref().or(self.bounds.to.as_deref()),
        };
        let bounds = Bounds::new(start, end.map_or(Bound::Unbounded, Bound::Excluded));
        let scan =
            Scan::new(self.reader, self.table.0.clone(), bounds).skipping_ghost_runs().read_by(self.txn);
        if reverse { scan.reversed() } else { scan }
    }

    fn step(&mut self, reverse: bool) -> Option<Result<(Vec<u8>, Vec<u8>)>> {
        if self.ends_have_met {
            return None;
        }
        if reverse && self.back.scan.is_none() {
            self.back.scan = Some(self.scan_rest(reverse));
        } else if !reverse && self.front.scan.is_none() {
            self.front.scan = Some(self.scan_rest(reverse));
        }
        let (end, other) =
            if reverse { (&mut self.back, &self.front) } else { (&mut self.front, &self.back) };
        let scan = end.scan.as_mut()?;
        let (key, value) = match scan.advance() {
            Ok(true) => scan.row(),
            Ok(false) => return None,
            Err(error) => return Some(Err(error)),
        };
        if other.last.as_deref().is_some_and(|theirs| if reverse { key <= theirs } else { key >= theirs }) {
            self.ends_have_met = true;
            return None;
        }
        key.clone_into(end.last.get_or_insert_default());
        Some(Ok((key.to_vec(), value.to_vec())))
    }
}

impl Iterator for Range<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.rows.step(false)
    }

    /// The row with the highest key. It is found from the back, without going through the others.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let users = db.table("users")?;
    /// # db.write(|tx| tx.put_many(&users, [("ada", "1815"), ("alan", "1912"), ("grace", "1906")]))?;
    /// let (name, _) = db.snapshot().prefix(&users, "a").last().unwrap()?;
    /// assert_eq!(name, b"alan");
    /// # Ok::<(), mendb::Error>(())
    /// ```
    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for Range<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.rows.step(true)
    }
}

impl fmt::Debug for Range<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").field("table", &self.rows.table).finish_non_exhaustive()
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
