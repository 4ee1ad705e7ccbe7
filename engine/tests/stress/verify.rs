//! Comparing a store with the model.

use std::collections::BTreeMap;

use mendb::{Db, Error, Result, Snapshot, Table};

use crate::config::Config;
use crate::model::{Model, Steps, WRITERS, Writer, number, steps_table};

/// How many steps of each writer a view of the store may show.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub min: Steps,
    pub max: Steps,
}

pub(crate) fn read_steps(db: &Db, snapshot: &Snapshot) -> Result<Steps> {
    let mut steps = Steps::default();
    for row in snapshot.range(&steps_table(db), ..) {
        let (key, value) = row?;
        steps[usize::from(key[0])] = number(&value);
    }
    Ok(steps)
}

/// A snapshot with the tables that it sees. It can be compared at any later time, also once they are dropped.
pub(crate) struct View {
    snapshot: Snapshot,
    pub steps: Steps,
    /// By name, each with one of its writers.
    tables: BTreeMap<String, (Writer, Table)>,
}

impl View {
    /// `bounds` is called after the tables have been looked up, so that it allows for a drop meanwhile.
    pub(crate) fn take(db: &Db, bounds: impl FnOnce() -> Bounds) -> Result<View> {
        let snapshot = db.snapshot();
        let steps = read_steps(db, &snapshot)?;
        let mut tables = BTreeMap::new();
        let mut missing = Vec::new();
        for (writer, step) in WRITERS.into_iter().zip(steps) {
            let name = writer.table_name(step);
            match db.find_table(&name)? {
                Some(table) => _ = tables.insert(name, (writer, table)),
                None => missing.push(writer),
            }
        }

        let Bounds { min, max } = bounds();
        for (index, writer) in WRITERS.into_iter().enumerate() {
            let step = steps[index];
            assert!(step >= min[index], "{writer:?} has {step} steps, and {} were acknowledged", min[index]);
            assert!(step <= max[index], "{writer:?} has {step} steps, and only {} were begun", max[index]);
            if missing.contains(&writer) {
                let not_made_yet = is_first_fill(writer, step);
                let dropped = (step..max[index]).any(|begun| writer.drops_at(begun));
                assert!(not_made_yet || dropped, "table {} is gone", writer.table_name(step));
            }
        }
        Ok(View { snapshot, steps, tables })
    }

    pub(crate) fn compare(&self, model: &Model) -> Result<()> {
        for (name, (writer, table)) in &self.tables {
            // Making and dropping a table are transactions of their own, so the snapshot may lie on either side.
            let step = self.steps[writer.index()];
            let may_be_unseen = is_first_fill(*writer, step) || writer.drops_at(step);
            match self.compare_table(model, *writer, table) {
                Err(Error::NoSuchTable { table }) if may_be_unseen && table == *name => {}
                result => result?,
            }
        }
        Ok(())
    }

    fn compare_table(&self, model: &Model, writer: Writer, table: &Table) -> Result<()> {
        let name = table.name();
        let mut expected = model.rows(writer, &self.steps).into_iter();
        for row in self.snapshot.range(table, ..) {
            let (key, value) = row?;
            let key = number(&key);
            let (expected_key, expected_value) =
                expected.next().unwrap_or_else(|| panic!("table {name} has a stray row {key}"));
            assert_eq!(key, expected_key, "the next key of table {name}");
            assert!(value == expected_value, "row {key} of table {name} has a wrong value");
        }
        assert_eq!(expected.len(), 0, "rows are missing at the end of table {name}");
        Ok(())
    }
}

fn is_first_fill(writer: Writer, step: u64) -> bool {
    matches!(writer, Writer::Dropper(_)) && (step == 0 || writer.drops_at(step - 1))
}

/// Compares a store that no one writes, and gives its counts of steps.
pub(crate) fn compare_store(db: &Db, model: &Model, bounds: Bounds) -> Result<Steps> {
    let view = View::take(db, || bounds)?;
    view.compare(model)?;
    for name in db.table_names()? {
        assert!(name == "steps" || view.tables.contains_key(&name), "the dropped table {name} is back");
    }
    Ok(view.steps)
}

pub(crate) fn assert_no_harm(db: &Db, config: &Config) {
    let health = db.health();
    assert!(health.lost.is_empty(), "rows are lost: {:?}", health.lost);
    if !config.damage {
        let repairs = &health.repairs;
        assert!(repairs.total == 0, "a healthy device counts repairs: {:?}", repairs.recent.first());
        assert_eq!(health.retired_blocks, 0, "a healthy device has retired blocks");
    }
}
