//! Reaching a store for the commands that change no rows: by opening it, or through the socket of the process that has
//! it open. The commands cannot tell which, so their output and exit codes are the same.

use std::ops::Bound;
use std::path::Path;

use mendb::client::{self, Client};
use mendb::{BackupReport, CheckReport, CompactReport, Cursor, Error, Health, Options, ScrubReport, Table};

use crate::console;
use crate::failure::{Exit, Failure, Result};
use crate::store::{DEFAULT_TABLE, Globals, Store, Use, tell_of_repairs};

pub(crate) type Bounds = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// All that is read through it is of one moment.
pub(crate) enum Access {
    /// No one else can write the store meanwhile.
    Direct(Store),
    Socket(Box<Client>),
}

/// A table that was found.
pub(crate) struct FoundTable {
    pub name: String,
    pub types: Option<String>,
}

/// Rows, and the errors among them, as a [`Cursor`] gives them.
pub(crate) enum Rows<'a> {
    Direct { cursor: Cursor<'static>, rows_left: u64 },
    Socket { rows: client::Rows<'a>, current: (Vec<u8>, Vec<u8>) },
}

impl Globals {
    pub(crate) fn access(&self, path: &Path, purpose: Use) -> Result<Access> {
        self.access_with(path, purpose, self.options())
    }

    pub(crate) fn access_with(&self, path: &Path, purpose: Use, options: Options) -> Result<Access> {
        self.check_use(purpose)?;
        let connect = || {
            // A process that only reads leaves the store to other readers, and can do no more for us.
            Ok::<_, Error>(
                Client::connect(path, &options)?
                    .filter(|client| purpose != Use::Write || !client.is_read_only()),
            )
        };
        // A socket that refuses us matters only if the store turns out to be held.
        let refusal = match connect() {
            Ok(Some(client)) => return self.through(client, purpose),
            Ok(None) => None,
            Err(Error::Cancelled) => return Err(Error::Cancelled.into()),
            Err(refusal) => Some(refusal),
        };
        let busy = match self.try_open(path, purpose, options.clone()) {
            Err(busy @ Error::Busy { .. }) => busy,
            opened => return opened.map(Access::Direct).map_err(|error| self.explain_open(path, error)),
        };
        // The holder may have been starting up.
        match refusal.map_or_else(connect, Err) {
            Ok(Some(client)) => self.through(client, purpose),
            Ok(None) => Err(busy.into()),
            Err(Error::Cancelled) => Err(Error::Cancelled.into()),
            Err(refusal) => {
                Err(Failure::from(busy).with_advice(format_args!("It listens, but we {refusal}")))
            }
        }
    }

    /// Only the process that holds a store can choose its archive. Going on without the one that was asked for would
    /// leave the user with a backup that restores no later moment.
    fn through(&self, mut client: Client, purpose: Use) -> Result<Access> {
        if self.changes_archive(purpose) {
            let folder = |dir: &Path| dir.canonicalize().unwrap_or_else(|_| dir.into());
            let theirs = client.health()?.archive.map(|archive| archive.dir);
            if theirs.as_deref().map(folder) != self.archive.as_deref().map(folder) {
                let has = theirs.map_or("no archive".into(), |dir| format!("the archive {}", dir.display()));
                return Err(Failure::new(Exit::Other, format_args!("the store is in use, and has {has}"))
                    .note("Leave out the option, or restart the process that holds the store with another archive."));
            }
        }
        Ok(Access::Socket(client.into()))
    }
}

impl Access {
    pub(crate) fn health(&mut self) -> mendb::Result<Health> {
        match self {
            Access::Direct(store) => Ok(store.db.health()),
            Access::Socket(client) => client.health(),
        }
    }

    pub(crate) fn table_names(&mut self) -> mendb::Result<Vec<String>> {
        match self {
            Access::Direct(store) => store.db.table_names(),
            Access::Socket(client) => client.table_names(),
        }
    }

    /// A store without the default table just has no rows yet, which gives `None`.
    pub(crate) fn table(&mut self, name: &str) -> mendb::Result<Option<FoundTable>> {
        let types = match self {
            Access::Direct(store) => handle(store, name).map(|table| table.types().map(String::from)),
            Access::Socket(client) => client.table_types(name),
        };
        match types {
            Err(Error::NoSuchTable { .. }) if name == DEFAULT_TABLE => Ok(None),
            types => Ok(Some(FoundTable { name: name.into(), types: types? })),
        }
    }

    pub(crate) fn get(&mut self, table: &FoundTable, key: &[u8]) -> mendb::Result<Option<Vec<u8>>> {
        match self {
            Access::Direct(store) => store.db.get(&handle(store, &table.name)?, key),
            Access::Socket(client) => client.get(&table.name, key),
        }
    }

    /// Up to `limit` rows.
    pub(crate) fn rows(
        &mut self,
        table: &FoundTable,
        bounds: Bounds,
        reverse: bool,
        limit: u64,
    ) -> mendb::Result<Rows<'_>> {
        match self {
            Access::Direct(store) => {
                let range = store.db.snapshot().into_range(&handle(store, &table.name)?, bounds);
                let cursor = if reverse { range.cursor_rev() } else { range.cursor() };
                Ok(Rows::Direct { cursor, rows_left: limit })
            }
            Access::Socket(client) => Ok(Rows::Socket {
                rows: client.scan(&table.name, bounds, reverse, limit)?,
                current: Default::default(),
            }),
        }
    }

    pub(crate) fn check(&mut self) -> mendb::Result<CheckReport> {
        match self {
            Access::Direct(store) => store.db.check(),
            Access::Socket(client) => client.check(),
        }
    }

    pub(crate) fn scrub(&mut self) -> mendb::Result<ScrubReport> {
        match self {
            Access::Direct(store) => store.db.scrub(),
            Access::Socket(client) => client.scrub(),
        }
    }

    pub(crate) fn compact(&mut self) -> mendb::Result<CompactReport> {
        match self {
            Access::Direct(store) => store.db.compact(),
            Access::Socket(client) => client.compact(),
        }
    }

    pub(crate) fn backup(&mut self, file: &Path) -> mendb::Result<BackupReport> {
        match self {
            Access::Direct(store) => store.db.backup(file),
            Access::Socket(client) => client.backup(file),
        }
    }

    /// Those made since the command began.
    pub(crate) fn repairs(&self) -> u64 {
        match self {
            Access::Direct(store) => store.repairs(),
            Access::Socket(client) => client.repairs(),
        }
    }

    /// See [`Store::close_after_commit`].
    pub(crate) fn close_after_commit(self) {
        if let Access::Direct(store) = &self {
            console::warn_after_commit(store.close());
        }
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        if let Access::Socket(client) = self {
            tell_of_repairs(client.repairs(), client.is_read_only());
        }
    }
}

fn handle(store: &Store, name: &str) -> mendb::Result<Table> {
    store.db.find_table(name)?.ok_or_else(|| Error::NoSuchTable { table: name.into() })
}

impl Rows<'_> {
    pub(crate) fn next(&mut self) -> mendb::Result<Option<(&[u8], &[u8])>> {
        match self {
            Rows::Direct { rows_left: 0, .. } => Ok(None),
            Rows::Direct { cursor, rows_left } => cursor.next().inspect(|_| *rows_left -= 1),
            Rows::Socket { rows, current } => {
                let Some(row) = rows.next().transpose()? else { return Ok(None) };
                *current = row;
                Ok(Some((&current.0, &current.1)))
            }
        }
    }
}
