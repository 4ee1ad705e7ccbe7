//! The rows of the benchmarks: random 16-byte keys and random values, both made from the row's number.

use std::path::Path;

use anyhow::{Result, ensure};
use mendb::{Db, Table};

use crate::sort::Sorter;

pub(crate) const VALUE_LEN: usize = 100;
/// A value has room for the part of its key that it repeats.
pub(crate) const MIN_VALUE_LEN: usize = 8;
pub(crate) const ROW_LEN: u64 = (size_of::<Key>() + VALUE_LEN) as u64;
/// In a load.
pub(crate) const ROWS_PER_COMMIT: usize = 1000;

pub(crate) type Key = [u8; 16];
pub(crate) type Row = (Key, Vec<u8>);

pub(crate) fn key(row: u64) -> Key {
    fastrand::Rng::with_seed(row).u128(..).to_be_bytes()
}

/// A value that is random throughout.
pub(crate) fn noise(row: u64, version: u64, len: usize) -> Vec<u8> {
    let mut value = vec![0; len];
    fastrand::Rng::with_seed(row ^ !version << 32).fill(&mut value);
    value
}

/// The value starts with the key's last bytes, so that any version can be told from another row's.
pub(crate) fn row(row: u64, version: u64, len: usize) -> Row {
    let key = key(row);
    let mut value = noise(row, version, len.max(MIN_VALUE_LEN));
    value[..MIN_VALUE_LEN].copy_from_slice(&key[key.len() - MIN_VALUE_LEN..]);
    (key, value)
}

#[inline]
pub(crate) fn belongs(key: &[u8], value: &[u8]) -> bool {
    value.first_chunk::<MIN_VALUE_LEN>().is_some_and(|start| key.last_chunk() == Some(start))
}

pub(crate) fn commit(db: &Db, table: &Table, rows: &[Row]) -> Result<()> {
    Ok(db.write(|tx| tx.put_many(table, rows.iter().map(|(key, value)| (key, value))))?)
}

/// Hands `commit` the first version of `rows` rows, a transaction's worth at a time.
pub(crate) fn load(rows: u64, len: usize, commit: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
    load_in_batches(rows, len, ROWS_PER_COMMIT, commit)
}

pub(crate) fn load_in_batches(
    rows: u64,
    len: usize,
    per_commit: usize,
    mut commit: impl FnMut(&[Row]) -> Result<()>,
) -> Result<()> {
    for first in (0..rows).step_by(per_commit) {
        let batch = (first..rows).take(per_commit).map(|number| row(number, 0, len));
        commit(&Vec::from_iter(batch))?;
    }
    Ok(())
}

/// The same rows in the same order, as `mendb load --bulk` takes them: sorted by way of a file in `scratch`.
pub(crate) fn bulk_load(db: &Db, table: &Table, rows: u64, len: usize, scratch: &Path) -> Result<()> {
    let mut sorter = Sorter::new(scratch.into());
    for (key, value) in (0..rows).map(|number| row(number, 0, len)) {
        sorter.add(&key, &value)?;
    }
    let loaded = db.bulk_load_with(table, sorter.finish()?.map(|row| row.map_err(anyhow::Error::from)))?;
    ensure!(loaded == rows, "{loaded} rows were loaded, of {rows}");
    Ok(())
}
