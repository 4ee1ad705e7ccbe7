//! A range of keys, in the one form that the layers below the API use.

use std::ops::{Bound, Range};

use crate::btree::Direction;

/// The keys from `from` up to but not including `to`; `None` is the end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

/// The lowest key above `key`.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Bounds {
    pub(crate) fn new(start: Bound<&[u8]>, end: Bound<&[u8]>) -> Bounds {
        let from = match start {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let to = match end {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Bounds { from, to }
    }

    pub(crate) fn key(key: &[u8]) -> Bounds {
        Bounds { from: key.to_vec(), to: Some(successor(key)) }
    }

    pub(crate) fn prefix(prefix: &[u8]) -> Bounds {
        let to = prefix
            .iter()
            .rposition(|byte| *byte != 0xff)
            .map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Bounds { from: prefix.to_vec(), to }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.to.as_ref().is_some_and(|to| *to <= self.from)
    }

    pub(crate) fn contains(&self, from: &[u8], to: Option<&[u8]>) -> bool {
        *self.from <= *from && self.to.as_deref().is_none_or(|end| to.is_some_and(|to| to <= end))
    }

    /// The slots whose keys lie within, in a leaf of `len` rows.
    #[inline]
    pub(super) fn slots(&self, len: usize, lower_bound: impl Fn(&[u8]) -> usize) -> Range<usize> {
        lower_bound(&self.from)..self.to.as_deref().map_or(len, lower_bound)
    }

    /// Leaves the keys from `low` up to `high` behind. False if the table ends there.
    pub(super) fn pass(&mut self, low: &[u8], high: Option<&[u8]>, direction: Direction) -> bool {
        match (direction, high) {
            (Direction::Descending, _) => low.clone_into(self.to.get_or_insert_default()),
            (Direction::Ascending, Some(high)) => high.clone_into(&mut self.from),
            (Direction::Ascending, None) => return false,
        }
        true
    }
}
