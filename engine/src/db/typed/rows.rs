//! Ranges of a typed table.

use std::fmt;
use std::ops::{self, Bound, RangeBounds};

use super::{Encode, Key, TypedTable, Value};
use crate::{Range, Result};

/// A range of keys of type `K`: `..`, `1..10`, `"a"..="b"`, `(7, "")..`, or a pair of [`Bound`]s.
pub trait KeyRange<K> {
    /// The form in which its keys are given.
    type Given: Encode<K>;

    /// Its start and its end.
    fn key_bounds(&self) -> (Bound<&Self::Given>, Bound<&Self::Given>);
}

impl<K: Encode<K>> KeyRange<K> for ops::RangeFull {
    type Given = K;

    fn key_bounds(&self) -> (Bound<&K>, Bound<&K>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K, G: Encode<K>> KeyRange<K> for $range {
            type Given = G;

            fn key_bounds(&self) -> (Bound<&G>, Bound<&G>) {
                (RangeBounds::<G>::start_bound(self), RangeBounds::<G>::end_bound(self))
            }
        }
    )*};
}
key_ranges!(
    ops::Range<G>,
    ops::RangeInclusive<G>,
    ops::RangeFrom<G>,
    ops::RangeTo<G>,
    ops::RangeToInclusive<G>,
    (Bound<G>, Bound<G>)
);

/// The rows of a range of a [`TypedTable`], in key order from either end. It goes on after a row that is not of the
/// table's types, and otherwise treats errors as a [`Range`] does.
pub struct Rows<'a, K, V> {
    table: TypedTable<K, V>,
    /// The error, until it has been given, if the bounds could not be encoded.
    range: Result<Range<'a>, Option<crate::Error>>,
}

impl<'a, K: Key, V: Value> Rows<'a, K, V> {
    pub(super) fn new(table: &TypedTable<K, V>, range: Result<Range<'a>>) -> Rows<'a, K, V> {
        Rows { table: table.clone(), range: range.map_err(Some) }
    }

    fn step(&mut self, reverse: bool) -> Option<Result<(K, V)>> {
        let row = match &mut self.range {
            Ok(range) if reverse => range.next_back()?,
            Ok(range) => range.next()?,
            Err(error) => Err(error.take()?),
        };
        Some(
            row.and_then(|(key, value)| {
                Ok((self.table.decode(&key, &key)?, self.table.decode(&key, &value)?))
            }),
        )
    }
}

impl<K: Key, V: Value> Iterator for Rows<'_, K, V> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(false)
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K: Key, V: Value> DoubleEndedIterator for Rows<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(true)
    }
}

impl<K, V> fmt::Debug for Rows<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("table", &self.table).finish_non_exhaustive()
    }
}
