//! The rows of `raft/log`. Each holds consecutive entries of one append.
//!
//! ```text
//! key     the index of its last entry, as 8 big-endian bytes
//! value   for each entry: | length 4, little-endian | entry |
//! ```
//!
//! With a row for each entry, a purge would write all entries to mendb's log again, for undo. A row of many is a large
//! value, which is deleted by reference. The key is the last index, so that the first row at or after an index has it.

use serde::Serialize;

use crate::codec::encode_into;
use crate::error::{Error, Result};
use crate::store::Store;

/// A row takes no more entries once it has this much, since reading one of them reads all.
const FULL_ROW: usize = 32 << 10;
const LEN_BYTES: usize = size_of::<u32>();

pub(super) fn key_of(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

fn malformed(reason: &str) -> Error {
    Error::Decode { what: "a row of the log", reason: reason.to_owned() }
}

pub(super) fn index_of(key: &[u8]) -> Result<u64> {
    key.try_into().map(u64::from_be_bytes).map_err(|_| malformed("its key is not an index"))
}

/// The index of the last entry, unless that lies before `from`.
pub(super) fn last_index(store: &Store, from: u64) -> Result<Option<u64>> {
    let last = store.db.snapshot().range(&store.log, key_of(from)..).next_back().transpose()?;
    last.map(|(key, _)| index_of(&key)).transpose()
}

/// A row that has yet to be written.
pub(super) struct NewRow {
    pub last: u64,
    pub value: Vec<u8>,
}

/// Adds an entry to the last of `rows`, or starts another.
pub(super) fn add_entry(rows: &mut Vec<NewRow>, index: u64, entry: &impl Serialize) -> Result<()> {
    let mut row = match rows.pop_if(|row| row.last + 1 == index && row.value.len() < FULL_ROW) {
        Some(row) => NewRow { last: index, ..row },
        None => NewRow { last: index, value: Vec::new() },
    };
    let start = row.value.len();
    row.value.extend([0; LEN_BYTES]);
    encode_into("an entry", entry, &mut row.value)?;
    // A length that does not fit is never stored: mendb refuses a far shorter value.
    let len = (row.value.len() - start - LEN_BYTES) as u32;
    row.value[start..][..LEN_BYTES].copy_from_slice(&len.to_le_bytes());
    rows.push(row);
    Ok(())
}

/// A row that has been read. It has one entry at least.
pub(super) struct Row<'a> {
    value: &'a [u8],
    first: u64,
    entries: Vec<&'a [u8]>,
}

impl<'a> Row<'a> {
    pub(super) fn parse(key: &[u8], value: &'a [u8]) -> Result<Row<'a>> {
        let mut entries = Vec::new();
        let mut rest = value;
        while let Some((len, after)) = rest.split_first_chunk() {
            rest = after;
            let entry = rest.split_off(..u32::from_le_bytes(*len) as usize);
            entries.push(entry.ok_or_else(|| malformed("an entry goes past its end"))?);
        }
        let last = index_of(key)?;
        match (entries.len() as u64).checked_sub(1).and_then(|others| last.checked_sub(others)) {
            Some(first) if rest.is_empty() => Ok(Row { value, first, entries }),
            _ => Err(malformed("its entries do not fit its key or its length")),
        }
    }

    /// With their indexes.
    pub(super) fn entries(&self) -> impl Iterator<Item = (u64, &'a [u8])> {
        (self.first..).zip(self.entries.iter().copied())
    }

    pub(super) fn last_entry(&self) -> &'a [u8] {
        self.entries[self.entries.len() - 1]
    }

    /// What is left of the row without the entries from `end` on, which must include its last one.
    pub(super) fn truncated(&self, end: u64) -> Option<NewRow> {
        assert!(end < self.first + self.entries.len() as u64, "the row loses an entry");
        let kept = self.entries().take_while(|(index, _)| *index < end);
        match kept.map(|(_, entry)| LEN_BYTES + entry.len()).sum() {
            0 => None,
            len => Some(NewRow { last: end - 1, value: self.value[..len].to_vec() }),
        }
    }
}
