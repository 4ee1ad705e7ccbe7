//! `demo`: real damage under running transactions, and every row compared.

mod chart;
mod pages;
mod rows;
mod sources;
mod windows;

use std::path::PathBuf;

use clap::Args;

use crate::console::{self, interrupt};
use crate::failure::{Exit, Failure, Result};
use crate::store::{Globals, about};
use crate::text::units::size;

const CACHE: u64 = 2 << 20;

#[derive(Args)]
pub(crate) struct Demo {
    /// A file or device to format [default: a scratch file]
    store: Option<PathBuf>,
    /// Destroy the store, file system or other data that is there
    #[arg(long)]
    force: bool,
    /// Picks the pages and the faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

/// What one act came to.
struct Score {
    faults: u64,
    repaired: u64,
    aborted: u64,
    wrong: u64,
}

impl Demo {
    pub(super) fn run(self, globals: &Globals) -> Result {
        interrupt::defer();
        let scratch = tempfile::Builder::new().prefix("mendb-demo").tempdir()?;
        let path = self.store.unwrap_or_else(|| scratch.path().join("pages.mendb"));
        let cache = globals.cache.unwrap_or(CACHE);
        let options = globals.options().cache_size(cache);
        let db = options.clone().force(self.force).format(&path).map_err(|error| about(&path, error))?;
        let io = db.health().io;
        console::print(format_args!(
            "{}: {}, {}, a cache of {}",
            path.display(),
            io.backend,
            if io.direct { "O_DIRECT" } else { "buffered" },
            size(cache)
        ))?;

        let first = pages::run(&db, self.seed)?;
        db.close()?;
        let second = sources::run(&options, &scratch.path().join("sources.mendb"), self.seed)?;
        let third = windows::run(&options, &scratch.path().join("windows.mendb"), self.seed)?;
        let total = |part: fn(&Score) -> u64| part(&first) + part(&second) + part(&third);
        let (aborted, wrong) = (total(|score| score.aborted), total(|score| score.wrong));
        console::print(format_args!(
            "\nfaults made           {}\npages repaired        {}\ntransactions aborted  {aborted}\nrows wrong            {wrong}",
            total(|score| score.faults),
            total(|score| score.repaired),
        ))?;
        match (wrong, aborted) {
            (0, 0) => Ok(()),
            (0, _) => Err(Failure::new(Exit::Other, "a transaction failed")),
            _ => Err(Failure::new(Exit::DataLoss, "some rows are not as they were written")),
        }
    }
}
