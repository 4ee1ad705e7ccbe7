//! `put`, `get` and `delete`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use mendb::{Error, MAX_VALUE_LEN};

use crate::console;
use crate::failure::{Exit, Failure, Result};
use crate::store::{Globals, Spelling, Use};
use crate::text::escape::quoted;

#[derive(Args)]
pub(crate) struct Put {
    store: PathBuf,
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[arg(required_unless_present = "value_file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Take the value from this file, or from standard input for -
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    value_file: Option<PathBuf>,
    #[command(flatten)]
    spelling: Spelling,
}

#[derive(Args)]
pub(crate) struct Get {
    store: PathBuf,
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Add no line end after the value
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    spelling: Spelling,
}

#[derive(Args)]
pub(crate) struct Delete {
    store: PathBuf,
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    spelling: Spelling,
}

pub(super) fn no_such_key(key: &[u8], globals: &Globals) -> Failure {
    let table = globals.table_name().unwrap_or_default();
    Failure::new(
        Exit::Negative,
        format_args!("there is no key {} in table {}", quoted(key), quoted(table.as_bytes())),
    )
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |error: io::Error| Failure::bad_input(error).about(path.display());
    let too_long = |len| Failure::from(Error::ValueTooLong { len, max: MAX_VALUE_LEN });
    let input: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path).map_err(unreadable)?;
        let len = file.metadata().map_err(unreadable)?.len() as usize;
        if len > MAX_VALUE_LEN {
            return Err(too_long(len));
        }
        Box::new(file)
    };
    // A pipe has no length, so it is read to one byte past the limit.
    let mut value = Vec::new();
    input.take(MAX_VALUE_LEN as u64 + 1).read_to_end(&mut value).map_err(unreadable)?;
    if value.len() > MAX_VALUE_LEN {
        return Err(too_long(value.len()));
    }
    Ok(value)
}

impl Put {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let key = self.spelling.key(&self.key)?;
        let value = match &self.value_file {
            Some(path) => read_value(path)?,
            None => self.spelling.bytes(&self.value.unwrap_or_default())?,
        };
        let store = globals.open(&self.store, Use::Create)?;
        let table = store.db.table(globals.table_name()?)?;
        store.db.write(|tx| tx.put(&table, &key, &value))?;
        store.close_after_commit();
        Ok(())
    }
}

impl Get {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let key = self.spelling.key(&self.key)?;
        let mut store = globals.access(&self.store, Use::Read)?;
        let value = match store.table(globals.table_name()?)? {
            Some(table) => store.get(&table, &key)?,
            None => None,
        };
        let Some(value) = value else { return Err(no_such_key(&key, globals)) };
        let mut out = console::output();
        out.write_all(&value)?;
        out.write_all(if self.raw { b"" } else { b"\n" })?;
        Ok(out.flush()?)
    }
}

impl Delete {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let key = self.spelling.key(&self.key)?;
        let store = globals.open(&self.store, Use::Write)?;
        let deleted = match store.table(globals)? {
            Some(table) => store.db.write(|tx| tx.delete(&table, &key))?,
            None => false,
        };
        if !deleted {
            return Err(no_such_key(&key, globals));
        }
        store.close_after_commit();
        Ok(())
    }
}
