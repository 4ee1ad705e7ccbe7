//! `tables` and `drop-table`.

use std::path::PathBuf;

use clap::Args;

use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Use};
use crate::text::escape::{Escaped, quoted};

#[derive(Args)]
pub(crate) struct Tables {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(crate) struct DropTable {
    store: PathBuf,
    name: String,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

impl Tables {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let names = globals.access(&self.store, Use::Look)?.table_names()?;
        if self.json {
            return console::print_json(&serde_json::json!({ "tables": names }));
        }
        names.iter().try_for_each(|name| console::print(Escaped(name.as_bytes())))
    }
}

impl DropTable {
    pub(super) fn run(self, globals: &Globals) -> Result {
        console::confirm(
            self.yes,
            format_args!("Drop the table {} with all its rows?", quoted(self.name.as_bytes())),
        )?;
        let store = globals.open(&self.store, Use::Write)?;
        if !store.db.drop_table(&self.name)? {
            return Err(mendb::Error::NoSuchTable { table: self.name }.into());
        }
        store.close_after_commit();
        Ok(())
    }
}
