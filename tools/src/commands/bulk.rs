//! `load --bulk`: all rows are sorted first, and then fill an empty table in one commit.

use std::io;
use std::path::{Path, PathBuf};

use mendb::{Db, Error, Table};

use crate::console::{interrupt, progress};
use crate::failure::{Exit, Failure, Result};
use crate::rows::Row;
use crate::sort::Sorter;

pub(super) struct Bulk {
    scratch: PathBuf,
    sorter: Sorter,
    rows: u64,
}

fn cannot_sort(scratch: &Path, error: io::Error) -> Failure {
    Failure::new(Exit::Other, format_args!("cannot sort the rows in {}: {error}", scratch.display()))
        .note("The sort needs as much free space there as the rows take. A load without --bulk needs none.")
}

impl Bulk {
    /// The sort may need a file in the folder `scratch`.
    pub(super) fn new(scratch: PathBuf) -> Bulk {
        Bulk { sorter: Sorter::new(scratch.clone()), scratch, rows: 0 }
    }

    pub(super) fn add(&mut self, db: &Db, table: &Table, row: &Row) -> Result {
        // The load would say the same, but only after the whole sort.
        if self.rows == 0 && db.snapshot().first(table)?.is_some() {
            return Err(Error::TableNotEmpty { table: table.name().into() }.into());
        }
        self.rows += 1;
        self.sorter.add(&row.key, &row.value).map_err(|error| cannot_sort(&self.scratch, error))
    }

    /// Gives the number of rows that were added.
    pub(super) fn commit(self, db: &Db, table: &Table) -> Result<u64> {
        let bar = progress::bar("loading", self.rows);
        let sorted = self.sorter.finish().map_err(|error| cannot_sort(&self.scratch, error))?;
        let rows = bar.wrap_iter(sorted).map(|row| {
            interrupt::check()?;
            row.map_err(|error| cannot_sort(&self.scratch, error))
        });
        db.bulk_load_with(table, rows).map(|_| self.rows)
    }
}
