//! LMDB, through heed. Its cache is the kernel's, and has no limit.

use std::ops::Bound;
use std::path::Path;

use anyhow::Result;
use heed::types::Bytes;
use heed::{CommitOrAbort, Database, Env, EnvOpenOptions};

use super::{Engine, right};
use crate::data::{Key, Row};

struct Lmdb {
    env: Env,
    db: Database<'static, Bytes, Bytes>,
}

pub(super) fn open(dir: &Path, _cache: u64) -> Result<Box<dyn Engine>> {
    // SAFETY: the folder is our own, and nothing else opens or changes its files.
    let env = unsafe { EnvOpenOptions::new().map_size(256 << 30).max_readers(4096).open(dir) }?;
    let create = env.create_databases_and_commit(env.write_txn()?, |opener, tx| {
        opener.create_database(tx, None).map(CommitOrAbort::<_, ()>::Commit)
    });
    let db = create?.unwrap_commit();
    Ok(Box::new(Lmdb { env, db }))
}

impl Engine for Lmdb {
    fn commit(&self, rows: &[Row]) -> Result<()> {
        let mut tx = self.env.write_txn()?;
        rows.iter().try_for_each(|(key, value)| self.db.put(&mut tx, key, value))?;
        Ok(tx.commit()?)
    }

    /// Each commit has written its pages.
    fn write_back(&self) -> Result<()> {
        Ok(())
    }

    fn get(&self, keys: &[Key]) -> Result<u64> {
        let tx = self.env.read_txn()?;
        keys.iter().map(|key| Ok(right(key, self.db.get(&tx, key)?))).sum()
    }

    fn scan(&self, from: &Key, limit: usize) -> Result<u64> {
        let tx = self.env.read_txn()?;
        let rows = self.db.range(&tx, &(Bound::Included(&from[..]), Bound::Unbounded))?;
        rows.take(limit).map(|row| Ok(row.map(|(key, value)| right(key, Some(value)))?)).sum()
    }
}
