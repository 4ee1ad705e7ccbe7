//! The keys of entries.

use crate::error::{Error, Result};
use crate::store::Store;

/// Big-endian, so that keys sort as indexes do.
pub(super) fn key_of(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

pub(super) fn index_of(key: &[u8]) -> Result<u64> {
    key.try_into().map(u64::from_be_bytes).map_err(|_| Error::Decode {
        what: "a key of the log",
        reason: format!("it has {} bytes, not 8", key.len()),
    })
}

/// The index of the last entry, unless that lies before `from`.
pub(super) fn last_index(store: &Store, from: u64) -> Result<Option<u64>> {
    let last = store.db.snapshot().range(&store.log, key_of(from)..).next_back().transpose()?;
    last.map(|(key, _)| index_of(&key)).transpose()
}
