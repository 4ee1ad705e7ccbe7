//! Ranges of keys on the command line, and `delete-range`.

use std::ffi::OsString;
use std::ops::Bound;
use std::path::PathBuf;

use clap::Args;

use crate::access::Bounds;
use crate::console;
use crate::failure::{Failure, Result};
use crate::store::{Globals, Spelling, Use};
use crate::text::units::count;

#[derive(Args)]
pub(super) struct Keys {
    /// Start at this key
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    from: Option<OsString>,
    /// Stop before this key
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    to: Option<OsString>,
    /// Only keys that start with this
    #[arg(long, allow_negative_numbers = true)]
    prefix: Option<OsString>,
    #[command(flatten)]
    spelling: Spelling,
}

impl Keys {
    /// The keys that meet all three options.
    pub(super) fn bounds(&self) -> Result<Bounds> {
        let read = |argument: &Option<OsString>| {
            argument.as_deref().map(|argument| self.spelling.bytes(argument)).transpose()
        };
        let prefix = read(&self.prefix)?.unwrap_or_default();
        let to = [read(&self.to)?, prefix_end(&prefix)].into_iter().flatten().min();
        let from = read(&self.from)?.unwrap_or_default().max(prefix);
        Ok((Bound::Included(from), to.map_or(Bound::Unbounded, Bound::Excluded)))
    }
}

#[derive(Args)]
pub(crate) struct DeleteRange {
    store: PathBuf,
    #[command(flatten)]
    keys: Keys,
}

impl DeleteRange {
    pub(super) fn run(self, globals: &Globals) -> Result {
        if [&self.keys.from, &self.keys.to, &self.keys.prefix].iter().all(|option| option.is_none()) {
            return Err(Failure::bad_input("no range was given")
                .note("Add --from, --to or --prefix. `--from ''` is every key."));
        }
        let bounds = self.keys.bounds()?;
        let store = globals.open(&self.store, Use::Write)?;
        let deleted = match store.table(globals)? {
            Some(table) => store.db.write(|tx| tx.delete_range(&table, bounds.clone()))?,
            None => 0,
        };
        store.close_after_commit();
        console::warn_after_commit(console::print(format_args!("deleted {}", count(deleted, "row"))));
        Ok(())
    }
}

/// The first key past all that start with `prefix`; `None` if they run to the end.
fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != 0xff)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}
