//! The rows of the benchmarks: random 16-byte keys and random values, both made from the row's number.

use anyhow::Result;
use mendb::{Db, Table};

pub(crate) const VALUE_LEN: usize = 100;
pub(crate) const ROW_LEN: u64 = (size_of::<Key>() + VALUE_LEN) as u64;

pub(crate) type Key = [u8; 16];
pub(crate) type Row = (Key, Vec<u8>);

pub(crate) fn key(row: u64) -> Key {
    fastrand::Rng::with_seed(row).u128(..).to_be_bytes()
}

/// It starts with the key's last bytes, so that any version can be told from another row's.
pub(crate) fn row(row: u64, version: u64, len: usize) -> Row {
    let (key, mut value) = (key(row), vec![0; len.max(8)]);
    fastrand::Rng::with_seed(row ^ !version << 32).fill(&mut value);
    value[..8].copy_from_slice(&key[8..]);
    (key, value)
}

#[inline]
pub(crate) fn belongs(key: &[u8], value: &[u8]) -> bool {
    value.first_chunk::<8>().is_some_and(|start| key.last_chunk() == Some(start))
}

pub(crate) fn commit(db: &Db, table: &Table, rows: &[Row]) -> Result<()> {
    Ok(db.write(|tx| rows.iter().try_for_each(|(key, value)| tx.put(table, key, value)))?)
}

/// Hands `commit` the first version of `rows` rows, a thousand at a time.
pub(crate) fn load(rows: u64, len: usize, mut commit: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
    (0..rows).step_by(1000).try_for_each(|first| {
        commit(&Vec::from_iter((first..rows.min(first + 1000)).map(|n| row(n, 0, len))))
    })
}
