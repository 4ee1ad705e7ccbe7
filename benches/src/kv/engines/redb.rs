//! redb, whose commits are durable by default.

use std::path::Path;

use anyhow::Result;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Engine, right};
use crate::data::{Key, Row};

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("main");

struct Redb(Database);

pub(super) fn open(dir: &Path, cache: u64) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Redb(Database::builder().set_cache_size(cache as usize).create(dir.join("store"))?)))
}

impl Engine for Redb {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let tx = self.0.begin_write()?;
        let mut table = tx.open_table(TABLE)?;
        rows.iter().try_for_each(|(key, value)| table.insert(&key[..], &value[..]).map(drop))?;
        drop(table);
        Ok(tx.commit()?)
    }

    /// Each commit has written its pages.
    fn write_back(&self) -> Result<()> {
        Ok(())
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        keys.iter().map(|key| Ok(right(key, table.get(&key[..])?.as_ref().map(|value| value.value())))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let table = self.0.begin_read()?.open_table(TABLE)?;
        table
            .range(&from[..]..)?
            .take(limit)
            .map(|row| Ok(row.map(|(key, value)| right(key.value(), Some(value.value())))?))
            .sum()
    }
}
