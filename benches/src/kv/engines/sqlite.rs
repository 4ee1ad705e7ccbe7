//! SQLite: WAL, synchronous FULL, and a table without rowids. It has one writer at a time, so threads share one
//! connection and its cache.

use std::path::Path;
use std::sync::{Mutex, MutexGuard};

use anyhow::Result;
use rusqlite::Connection;

use super::{Engine, right};
use crate::data::{Key, Row};

struct Sqlite(Mutex<Connection>);

pub(super) fn open(dir: &Path, cache: u64) -> Result<Box<dyn Engine>> {
    let connection = Connection::open(dir.join("store"))?;
    connection.execute_batch(&format!(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -{};
         CREATE TABLE IF NOT EXISTS rows (k BLOB PRIMARY KEY, v BLOB) WITHOUT ROWID",
        cache >> 10
    ))?;
    Ok(Box::new(Sqlite(connection.into())))
}

impl Sqlite {
    fn connection(&self) -> MutexGuard<'_, Connection> {
        self.0.lock().expect("no panic under the lock")
    }

    fn count(query: &mut rusqlite::Statement<'_>, parameters: impl rusqlite::Params) -> Result<u64> {
        let rows = query.query_map(parameters, |row| {
            Ok(right(row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob().ok()))
        })?;
        Ok(rows.sum::<rusqlite::Result<u64>>()?)
    }
}

impl Engine for Sqlite {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut connection = self.connection();
        let tx = connection.transaction()?;
        let mut put =
            tx.prepare_cached("INSERT INTO rows VALUES (?1, ?2) ON CONFLICT DO UPDATE SET v = ?2")?;
        rows.iter().try_for_each(|(key, value)| put.execute((&key[..], value)).map(drop))?;
        drop(put);
        Ok(tx.commit()?)
    }

    fn write_back(&self) -> Result<()> {
        Ok(self.connection().query_row("PRAGMA wal_checkpoint(FULL)", [], |_| Ok(()))?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let mut connection = self.connection();
        let tx = connection.transaction()?;
        let mut get = tx.prepare_cached("SELECT k, v FROM rows WHERE k = ?1")?;
        keys.iter().map(|key| Sqlite::count(&mut get, [&key[..]])).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let connection = self.connection();
        let mut scan =
            connection.prepare_cached("SELECT k, v FROM rows WHERE k >= ?1 ORDER BY k LIMIT ?2")?;
        Sqlite::count(&mut scan, (&from[..], i64::try_from(limit).unwrap_or(-1)))
    }
}
