//! An open store whose writes are counted, and whose rows are compared byte for byte.

use std::path::Path;

use anyhow::{Result, ensure};
use mendb::{Db, Options, Table};

use crate::data::{self, ROWS_PER_COMMIT};
use crate::usage;

pub(super) struct Store {
    pub db: Db,
    table: Table,
    /// The kernel's count before the open.
    written_before: u64,
}

impl Store {
    pub(super) fn open(options: &Options, path: &Path) -> Result<Store> {
        let written_before = usage::bytes_written();
        let db = options.open(path)?;
        Ok(Store { table: db.table("main")?, db, written_before })
    }

    /// One durable transaction, of rows by number.
    pub(super) fn commit(&self, rows: &[u64], value: impl Fn(u64) -> Vec<u8>) -> mendb::Result<()> {
        self.db.write(|tx| rows.iter().try_for_each(|row| tx.put(&self.table, data::key(*row), value(*row))))
    }

    /// Keys are random, so rows in the order of their numbers arrive in random order.
    pub(super) fn load(&self, rows: u64, value: impl Fn(u64) -> Vec<u8>) -> Result<()> {
        for batch in Vec::from_iter(0..rows).chunks(ROWS_PER_COMMIT) {
            self.commit(batch, &value)?;
        }
        Ok(())
    }

    /// Since the open.
    pub(super) fn bytes_written(&self) -> u64 {
        written_since(self.written_before, self.db.health().io_stats.bytes_written)
    }

    /// Gives the bytes written from the open to the end of the close.
    pub(super) fn close(self) -> Result<u64> {
        self.db.clone().close()?;
        let own_count = self.db.health().io_stats.bytes_written;
        drop(self.db);
        Ok(written_since(self.written_before, own_count))
    }
}

/// The kernel also counts the file system's own writes, but nothing on tmpfs. There the store's count stands in.
fn written_since(kernel_count_before: u64, own_count: u64) -> u64 {
    own_count.max(usage::bytes_written() - kernel_count_before)
}

/// Checks that the closed store at `path` holds exactly `rows` rows with these values. It writes nothing.
pub(super) fn verify(path: &Path, rows: u64, value: impl Fn(u64) -> Vec<u8>) -> Result<()> {
    let db = Options::new().read_only(true).open(path)?;
    let table = db.find_table("main")?.ok_or_else(|| anyhow::anyhow!("the table is gone"))?;
    let mut numbers = Vec::from_iter(0..rows);
    numbers.sort_by_cached_key(|row| data::key(*row));
    let snapshot = db.snapshot();
    let mut cursor = snapshot.range(&table, ..).cursor();
    for row in numbers {
        ensure!(cursor.next()? == Some((&data::key(row), &value(row))), "row {row} is wrong or missing");
    }
    ensure!(cursor.next()?.is_none(), "the store has a row that was never committed");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_a_missing_and_a_stray_row_each_fail_the_verification() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("store");
        let value = |row| data::noise(row, 0, 20);
        let store = Store::open(&Options::new(), &path).unwrap();
        store.load(50, value).unwrap();
        assert!(store.close().unwrap() > 50 * 36);
        verify(&path, 50, value).unwrap();
        assert!(verify(&path, 50, |row| data::noise(row, u64::from(row == 7), 20)).is_err());
        assert!(verify(&path, 51, value).is_err() && verify(&path, 49, value).is_err());
    }
}
