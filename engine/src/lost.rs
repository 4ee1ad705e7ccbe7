//! Keys that are gone.

use std::ops::Bound;

/// Keys whose page cannot be rebuilt. Reading them gives [`Error::Lost`](crate::Error::Lost), until
/// [`delete_range`](crate::Transaction::delete_range) over [`bounds`](Self::bounds) accepts the loss.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct LostRange {
    /// The table's name, or `(catalog)` where the keys are names of tables.
    pub table: String,
    /// The first key that is lost.
    pub from: Vec<u8>,
    /// The first key beyond the loss; `None` is the end of the table.
    pub to: Option<Vec<u8>>,
}

impl LostRange {
    /// The keys, as a range.
    pub fn bounds(&self) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
        (Bound::Included(self.from.clone()), self.to.clone().map_or(Bound::Unbounded, Bound::Excluded))
    }
}
