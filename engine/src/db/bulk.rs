//! Filling an empty table from rows in key order.

use std::cmp::Ordering;

use super::{Db, Table};
use crate::txn::BulkLoad;
use crate::{Error, Result};

impl Db {
    /// Fills an empty table with `rows`, which come in key order, and gives their number. It is one durable
    /// transaction: after an error or a crash the table is empty. Of two rows with one key the later wins.
    ///
    /// It builds full pages and writes each once, past the cache and the log, in about 20 MiB of memory. The log takes
    /// a twentieth as much as the rows, so its limit of 1 GiB in a file that grows allows about 20 GiB.
    ///
    /// The rows go through the log like any others, and must then fit in its limit, while the store has an
    /// [archive](crate::Options::archive), a backup runs, an upgrade is under way, the store is nearly full, or a snapshot
    /// still sees the table's earlier rows.
    ///
    /// The table must be empty at the start, or this gives [`Error::TableNotEmpty`]. Rows that others put meanwhile
    /// stay, unless they have a key of ours.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let squares = db.table("squares")?;
    /// let rows = (0..100_000u64).map(|n| (n.to_be_bytes(), (n * n).to_string()));
    /// assert_eq!(db.bulk_load(&squares, rows)?, 100_000);
    /// assert_eq!(db.get(&squares, 12u64.to_be_bytes())?.unwrap(), b"144");
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn bulk_load<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        table: &Table,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<u64> {
        self.bulk_load_with(table, rows.into_iter().map(Ok))
    }

    /// Like [`bulk_load`](Self::bulk_load), for rows whose source may fail. Its first error ends the load, and leaves
    /// the table empty.
    pub fn bulk_load_with<K: AsRef<[u8]>, V: AsRef<[u8]>, E: From<Error>>(
        &self,
        table: &Table,
        rows: impl IntoIterator<Item = Result<(K, V), E>>,
    ) -> Result<u64, E> {
        self.check_process()?;
        let store = self.store();
        store.log.writable()?;
        store.upgrade.run()?;
        // The rows of a load that a crash ended, and the ghosts of a delete, would be in the way of whole leaves.
        for loser in store.txns.losers() {
            store.txns.undo_and_release_log(loser)?;
        }
        store.cleanup.finish()?;

        let mut tx = self.begin()?;
        let (txn, cx) = tx.parts();
        let mut load = BulkLoad::begin(txn, cx, &table.0)?;
        let mut count = 0;
        // Held back until the next row shows that it is the last with its key.
        let mut held: Option<(K, V)> = None;
        for row in rows {
            let row = row?;
            self.check_process()?;
            if let Some((key, value)) = &held {
                match row.0.as_ref().cmp(key.as_ref()) {
                    Ordering::Less => {
                        let (key, after) = (row.0.as_ref().to_vec(), key.as_ref().to_vec());
                        return Err(Error::OutOfOrder { key, after }.into());
                    }
                    Ordering::Equal => {}
                    Ordering::Greater => {
                        count += 1;
                        if load.add(key.as_ref(), value.as_ref())? {
                            store.options.check_cancelled()?;
                        }
                    }
                }
            }
            crate::check_key(row.0.as_ref())?;
            held = Some(row);
        }
        self.check_process()?;
        if let Some((key, value)) = held {
            load.add(key.as_ref(), value.as_ref())?;
            count += 1;
        }
        load.finish()?;
        tx.commit()?;
        Ok(count)
    }
}
