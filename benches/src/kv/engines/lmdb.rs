//! LMDB, through heed. Its cache is the kernel's, and has no limit.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions};

use super::{Engine, right};
use crate::data::{Key, Row};

struct Lmdb(Env, Database<'static, Bytes, Bytes>);

pub(super) fn open(dir: &Path, _cache: u64) -> Result<Box<dyn Engine>> {
    // SAFETY: the folder is our own, and nothing else opens or changes its files.
    let env = unsafe { EnvOpenOptions::new().map_size(256 << 30).max_readers(4096).open(dir) }?;
    let create = env.create_databases_and_commit(env.write_txn()?, |opener, tx| {
        opener.create_database(tx, None).map(CommitOrAbort::<_, ()>::Commit)
    });
    let db = create?.unwrap_commit();
    Ok(Box::new(Lmdb(env, db)))
}

impl Engine for Lmdb {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut tx = self.0.write_txn()?;
        rows.iter().try_for_each(|(key, value)| self.1.put(&mut tx, key, value))?;
        Ok(tx.commit()?)
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let tx = self.0.read_txn()?;
        keys.iter().map(|key| Ok(right(key, self.1.get(&tx, key)?))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let tx = self.0.read_txn()?;
        let rows = self.1.range(&tx, &(Bound::Included(&from[..]), Bound::Unbounded))?;
        rows.take(limit).map(|row| Ok(row.map(|(key, value)| right(key, Some(value)))?)).sum()
    }
}
