//! Ranges of keys, and the ways to go through them.

use std::fmt;
use std::ops::{self, Bound, Deref, RangeBounds};

use super::Table;
use crate::Result;
use crate::txn::{Bounds, Found, Reader, Scan};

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
pub struct ValueRef<'a>(pub(super) Found<'a>);

impl Deref for ValueRef<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.bytes()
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

/// Tells a transaction which keys have been gone through.
pub(super) trait Watcher: Sync {
    fn watch(&self, table: &Table, bounds: Bounds);
}

/// One end of a range.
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
pub struct Cursor<'a>(Scan<'a>);

impl Cursor<'_> {
    /// The next key and value. After [`Error::Lost`](crate::Error::Lost) it goes on behind the lost keys; after
    /// any other error it is at its end.
    #[inline]
    #[allow(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        Ok(self.0.advance()?.then(|| self.0.row()))
    }
}

/// The rows of a range, in key order from either end. After [`Error::Lost`](crate::Error::Lost) it goes on
/// behind the lost keys; after any other error it ends.
pub struct Range<'a> {
    reader: Reader<'a>,
    table: Table,
    bounds: Bounds,
    watcher: Option<&'a dyn Watcher>,
    /// The front, and the back.
    ends: [End<'a>; 2],
    met: bool,
}

impl<'a> Range<'a> {
    pub(super) fn new(
        reader: Reader<'a>,
        table: &Table,
        bounds: Bounds,
        watcher: Option<&'a dyn Watcher>,
    ) -> Range<'a> {
        Range {
            reader,
            table: table.clone(),
            bounds,
            watcher,
            ends: [(); 2].map(|()| End { scan: None, last: None }),
            met: false,
        }
    }

    /// The rows not yet given, ascending, without copies.
    pub fn cursor(self) -> Cursor<'a> {
        Cursor(self.rest(false))
    }

    /// The rows not yet given, descending, without copies.
    pub fn cursor_rev(self) -> Cursor<'a> {
        Cursor(self.rest(true))
    }

    fn rest(&self, reverse: bool) -> Scan<'a> {
        let [front, back] = self.ends.each_ref().map(|end| end.last.as_deref());
        let start = front.map_or(Bound::Included(&self.bounds.from[..]), Bound::Excluded);
        let end = if self.met { Some(&[][..]) } else { back.or(self.bounds.to.as_deref()) };
        let scan = Scan::new(
            self.reader,
            self.table.0.clone(),
            Bounds::new(start, end.map_or(Bound::Unbounded, Bound::Excluded)),
            reverse,
        );
        match self.watcher {
            Some(watcher) => {
                let table = self.table.clone();
                scan.watched(Box::new(move |bounds| watcher.watch(&table, bounds)))
            }
            None => scan,
        }
    }

    fn step(&mut self, reverse: bool) -> Option<Result<(Vec<u8>, Vec<u8>)>> {
        if self.ends[usize::from(reverse)].scan.is_none() {
            self.ends[usize::from(reverse)].scan = Some(self.rest(reverse));
        }
        let [front, back] = &mut self.ends;
        let (end, other) = if reverse { (back, front) } else { (front, back) };
        let scan = end.scan.as_mut().filter(|_| !self.met)?;
        let (key, value) = match scan.advance() {
            Ok(more) => more.then(|| scan.row())?,
            Err(error) => return Some(Err(error)),
        };
        self.met =
            other.last.as_deref().is_some_and(|theirs| if reverse { key <= theirs } else { key >= theirs });
        key.clone_into(end.last.get_or_insert_default());
        (!self.met).then(|| Ok((key.to_vec(), value.to_vec())))
    }
}

impl Iterator for Range<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }
}

impl DoubleEndedIterator for Range<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl fmt::Debug for Range<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").field("table", &self.table).finish_non_exhaustive()
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
