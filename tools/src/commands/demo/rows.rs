//! The demo's rows, and what they should hold.

use std::path::Path;

use mendb::{Db, Options, Table};

use crate::console;
use crate::failure::Result;

pub(super) fn key(row: u32) -> Vec<u8> {
    format!("row-{row:07}").into_bytes()
}

pub(super) fn value(row: u32, version: u32) -> Vec<u8> {
    let mut value = vec![0; 200];
    fastrand::Rng::with_seed(u64::from(row) << 32 | u64::from(version)).fill(&mut value);
    value
}

pub(super) struct Rows {
    pub table: Table,
    /// Of each row, as last committed.
    versions: Vec<u32>,
    pub commits: u64,
    pub aborted: u64,
}

impl Rows {
    pub(super) fn load(db: &Db, count: u32) -> Result<Rows> {
        let table = db.table(crate::store::DEFAULT_TABLE)?;
        for first in (0..count).step_by(1000) {
            db.write(|tx| {
                (first..count.min(first + 1000)).try_for_each(|row| tx.put(&table, key(row), value(row, 0)))
            })?;
        }
        Ok(Rows { table, versions: vec![0; count as usize], commits: 0, aborted: 0 })
    }

    /// Opens the store that has these rows.
    pub(super) fn reopen(&mut self, options: &Options, path: &Path) -> Result<Db> {
        let db = options.open(path)?;
        self.table = db.table(self.table.name())?;
        Ok(db)
    }

    /// One transaction that updates a few rows.
    pub(super) fn update(&mut self, db: &Db, random: &mut fastrand::Rng) {
        let rows: Vec<u32> = (0..5).map(|_| random.u32(..self.versions.len() as u32)).collect();
        self.set(db, &rows, random.u32(1..));
    }

    /// One transaction that gives `rows` this version.
    pub(super) fn set(&mut self, db: &Db, rows: &[u32], version: u32) {
        match db
            .write(|tx| rows.iter().try_for_each(|row| tx.put(&self.table, key(*row), value(*row, version))))
        {
            Ok(()) => {
                self.commits += 1;
                rows.iter().for_each(|row| self.versions[*row as usize] = version);
            }
            Err(error) => {
                self.aborted += 1;
                console::say(format_args!("mendb: a transaction failed: {error}"));
            }
        }
    }

    /// Reads every row. One that is missing, different or not ours is wrong.
    pub(super) fn count_wrong(&self, db: &Db) -> u64 {
        let (snapshot, mut right, mut strangers) = (db.snapshot(), 0, 0);
        for (found, found_value) in snapshot.range(&self.table, ..).flatten() {
            let row =
                str::from_utf8(&found).ok().and_then(|key| key.strip_prefix("row-")?.parse::<u32>().ok());
            match row.and_then(|row| Some(value(row, *self.versions.get(row as usize)?))) {
                Some(expected) => right += u64::from(found_value == expected),
                None => strangers += 1,
            }
        }
        (self.versions.len() as u64).abs_diff(right) + strangers
    }
}
