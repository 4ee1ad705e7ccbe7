//! The user's tables.
//!
//! A snapshot may be larger than any transaction, so it is received into a second set of tables, of a new
//! *generation*. One small commit then makes that generation the state.
//!
//! Invariant: the tables of any generation but the one in `Meta::Generation` may be dropped at an open.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::Arc;

use mendb::Table;

use crate::error::{Error, Result};
use crate::store::{Meta, Store, spawn_thread};

const PREFIX: &str = "raft/state/";

/// The state machine's tables, by the names that [`StateMachine::open`](crate::StateMachine::open) was given:
/// `&tables["users"]`. Any other name panics.
///
/// Installing a snapshot replaces them, so do not keep a table beyond the call that lends it.
#[derive(Debug)]
pub struct Tables {
    generation: u64,
    by_name: BTreeMap<String, Table>,
}

impl Index<&str> for Tables {
    type Output = Table;

    fn index(&self, name: &str) -> &Table {
        self.get(name).unwrap_or_else(|| panic!("the state machine does not declare table {name:?}"))
    }
}

fn prefix_of(generation: u64) -> String {
    format!("{PREFIX}{generation:016x}/")
}

/// Random and not counted, so that the late drop of an old generation can never hit a new one.
fn new_generation() -> u64 {
    fastrand::u64(..)
}

impl Tables {
    /// Opens the state's tables, and drops those that a crash has left of other generations.
    pub(crate) fn open_current(store: &Store, names: &[String]) -> Result<Tables> {
        let generation = match store.get(&store.db.snapshot(), Meta::Generation)? {
            Some(generation) => generation,
            None => {
                let generation = new_generation();
                store.db.write_with(|tx| store.put(tx, Meta::Generation, &generation))?;
                generation
            }
        };
        let prefix = prefix_of(generation);
        for stored in store.db.table_names()?.iter().filter(|stored| stored.starts_with(PREFIX)) {
            if let Some(name) = stored.strip_prefix(&prefix) {
                if names.iter().any(|declared| declared == name) {
                    continue;
                }
                // Snapshots would leave these rows out in silence.
                let table = store.db.table(stored)?;
                if store.db.snapshot().first(&table)?.is_some() {
                    return Err(Error::UndeclaredTable { name: name.to_owned() });
                }
            }
            store.db.drop_table(stored)?;
        }
        let mut tables = Tables { generation, by_name: BTreeMap::new() };
        tables.add(store, names)?;
        store.check_known_losses(tables.by_name.values())?;
        Ok(tables)
    }

    fn add(&mut self, store: &Store, names: &[String]) -> Result<()> {
        let prefix = prefix_of(self.generation);
        for name in names {
            self.by_name.insert(name.clone(), store.db.table(&format!("{prefix}{name}"))?);
        }
        Ok(())
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Table> {
        self.by_name.get(name)
    }

    /// In the order of their names.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Table)> {
        self.by_name.iter().map(|(name, table)| (name.as_str(), table))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.by_name.keys().cloned().collect()
    }

    /// Snapshots that were taken before still read them.
    pub(crate) fn drop_from(&self, store: &Store) -> Result<()> {
        for table in self.by_name.values() {
            store.db.drop_table(table.name())?;
        }
        Ok(())
    }
}

/// The tables of a snapshot that has yet to be installed. Dropping this drops them.
pub(crate) struct StagedTables {
    store: Arc<Store>,
    /// `None` once they are kept.
    tables: Option<Tables>,
}

impl StagedTables {
    pub(crate) fn create(store: &Arc<Store>, names: &[String]) -> Result<StagedTables> {
        let mut tables = Tables { generation: new_generation(), by_name: BTreeMap::new() };
        let added = tables.add(store, names);
        // Made even after an error, so that the tables so far are dropped.
        let staged = StagedTables { store: store.clone(), tables: Some(tables) };
        added.map(|()| staged)
    }

    pub(crate) fn tables(&self) -> &Tables {
        self.tables.as_ref().expect("only `keep` takes the tables")
    }

    pub(crate) fn keep(mut self) -> Tables {
        self.tables.take().expect("only `keep` takes the tables")
    }
}

impl Drop for StagedTables {
    fn drop(&mut self) {
        let Some(tables) = self.tables.take() else { return };
        let store = self.store.clone();
        let warn = |error| tracing::warn!("an unused snapshot stays until the next open: {error}");
        // Dropping a table waits for a flush, and openraft drops snapshots on the async runtime.
        spawn_thread("mendb-raft-drop", move || tables.drop_from(&store).unwrap_or_else(warn))
            .unwrap_or_else(warn);
    }
}
