//! Random transactions, interleaved on one thread, with maintenance between their steps.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendb::{Db, Durability, Error, Result, Savepoint, Snapshot, Table, Transaction, testing};

use crate::model::{Model, Rows, State};

/// The table that the fixtures of format 1 have.
const OLD_TABLE: &str = "t";
/// The one that fills a store.
const BALLAST: &str = "ballast";

type Writes = BTreeMap<(String, Vec<u8>), Option<Arc<[u8]>>>;

struct Open {
    tx: Transaction,
    /// What it saw at its start.
    base: State,
    writes: Writes,
    savepoint: Option<(Savepoint, Writes)>,
}

fn overlay(mut state: State, writes: &Writes) -> State {
    for ((table, key), value) in writes {
        let rows = state.entry(table.clone()).or_default();
        match value {
            Some(value) => rows.insert(key.clone(), value.clone()),
            None => rows.remove(key),
        };
    }
    state
}

pub(crate) struct Workload<'a> {
    pub db: Db,
    pub model: &'a mut Model,
    pub random: &'a mut fastrand::Rng,
    pub rolling_back: bool,
    /// Whether a write that adds something may get [`Error::Full`], and how many have.
    pub may_be_full: bool,
    pub refusals: u64,
    tables: BTreeMap<String, Table>,
    open: Vec<Open>,
    snapshot: Option<(Snapshot, Table, Rows)>,
}

impl<'a> Workload<'a> {
    pub(crate) fn new(db: Db, model: &'a mut Model, random: &'a mut fastrand::Rng) -> Workload<'a> {
        Workload {
            db,
            model,
            random,
            rolling_back: false,
            may_be_full: false,
            refusals: 0,
            tables: BTreeMap::new(),
            open: Vec::new(),
            snapshot: None,
        }
    }

    /// Adds large rows that do not compress until the store refuses one, and may then make room for a few writes.
    pub(crate) fn fill(&mut self) -> Result<()> {
        let table = self.db.table(BALLAST)?;
        self.model.visible.entry(BALLAST.into()).or_default();
        loop {
            // The other writes to this table have lower keys.
            let key = self.random.u64(1 << 63..).to_be_bytes();
            let mut value = vec![0; 60_000];
            self.random.fill(&mut value);
            let written = self.db.put(&table, key, &value);
            let mut next = self.model.visible.clone();
            next.entry(BALLAST.into()).or_default().insert(key.into(), value.into());
            match self.model.apply(next, true, written) {
                Err(Error::Full) => break,
                written => written?,
            }
        }
        self.refusals += 1;
        let mut next = self.model.visible.clone();
        match next.entry(BALLAST.into()).or_default().pop_last() {
            Some((key, _)) if self.random.bool() => {
                self.model.apply(next, true, self.db.delete(&table, key)).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn key(&self, table: &str, n: u16) -> Vec<u8> {
        if table == OLD_TABLE {
            return format!("key-{:08}", 2 * n).into_bytes();
        }
        // Long keys make deep trees of few rows.
        [&n.to_be_bytes()[..1], &vec![b'k'; [0, 3, 300, 509][usize::from(n >> 6) % 4]], &n.to_be_bytes()[1..]]
            .concat()
    }

    fn value(&mut self) -> Arc<[u8]> {
        let longest = if self.random.u8(..30) == 0 { 12_000 } else { [10, 200, 660][self.random.usize(..3)] };
        let mut value = vec![0; self.random.usize(..longest)];
        self.random.fill(&mut value);
        // Some compress, so that an image's size jumps as its rows change.
        match self.random.u8(..4) {
            0 => {}
            1 => {
                let period = self.random.usize(1..20);
                (period..value.len()).for_each(|at| value[at] = value[at - period]);
            }
            // These share their starts with each other, which a dictionary and the log make use of.
            _ => {
                let shared = value.len() / 10 * 9;
                fastrand::Rng::with_seed(self.random.u64(..3)).fill(&mut value[..shared]);
            }
        }
        value.into()
    }

    fn table(&mut self) -> Result<(String, Table)> {
        let first = if self.model.visible.contains_key(OLD_TABLE) { OLD_TABLE } else { "a" };
        let name = [first, "a", "b"][self.random.usize(..3)];
        self.table_named(name.to_owned())
    }

    fn table_named(&mut self, mut name: String) -> Result<(String, Table)> {
        if !self.model.visible.contains_key(&name) {
            let mut next = self.model.visible.clone();
            next.insert(name.clone(), Default::default());
            match self.model.apply(next, true, self.db.table(&name)) {
                Err(Error::Full) if self.may_be_full => name = BALLAST.into(),
                made => drop(made?),
            }
        }
        if !self.tables.contains_key(&name) {
            self.tables.insert(name.clone(), self.db.table(&name)?);
        }
        Ok((name.clone(), self.tables[&name].clone()))
    }

    /// An error means that the power has gone.
    pub(crate) fn step(&mut self) -> Result<()> {
        let result = match self.random.u8(..100) {
            0..60 => self.write(),
            60..74 => self.commit(),
            74..78 => self.rollback(),
            78..82 => self.savepoint(),
            82..87 => self.read(),
            87..93 => testing::step(&self.db).map(drop),
            93..96 => self.evict(),
            96 => self.db.checkpoint(),
            97 => testing::reclaim(&self.db),
            _ if self.random.u8(..6) == 0 => self.drop_table(),
            _ if self.random.u8(..3) == 0 => self.bulk_load(),
            _ => self.db.sync().map(|()| self.model.doubtful.clear()),
        };
        match result {
            Err(Error::Conflict { .. } | Error::NoSuchTable { .. }) => Ok(()),
            result => result,
        }
    }

    fn pick(&mut self) -> Result<usize> {
        if self.open.is_empty() || (self.open.len() < 3 && self.random.u8(..4) == 0) {
            self.open.push(Open {
                tx: self.db.begin()?,
                base: self.model.visible.clone(),
                writes: Writes::new(),
                savepoint: None,
            });
        }
        Ok(self.random.usize(..self.open.len()))
    }

    pub(crate) fn write(&mut self) -> Result<()> {
        let ((name, table), at) = (self.table()?, self.pick()?);
        let (first, count, kind) = (self.random.u16(..600), self.random.u16(1..25), self.random.u8(..10));
        if kind == 0 {
            let mut ends = [self.key(&name, first), self.key(&name, first + count * 4)];
            ends.sort();
            let open = &mut self.open[at];
            let deleted = open.tx.delete_range(&table, &ends[0]..&ends[1])?;
            let rows = overlay(open.base.clone(), &open.writes).remove(&name).unwrap_or_default();
            let gone: Vec<_> = rows.into_keys().filter(|key| (&ends[0]..&ends[1]).contains(&key)).collect();
            assert_eq!(deleted, gone.len() as u64);
            open.writes.extend(gone.into_iter().map(|key| ((name.clone(), key), None)));
            return Ok(());
        }
        if kind > 6 {
            let rows = Vec::from_iter((first..first + count).map(|n| (self.key(&name, n), self.value())));
            let open = &mut self.open[at];
            match open.tx.put_many(&table, rows.iter().map(|(key, value)| (key, value))) {
                Ok(()) => open
                    .writes
                    .extend(rows.into_iter().map(|(key, value)| ((name.clone(), key), Some(value)))),
                Err(Error::Full) if self.may_be_full => self.refusals += 1,
                Err(error) => return Err(error),
            }
            return Ok(());
        }
        for n in first..first + count {
            let (key, value) = (self.key(&name, n), (kind > 2).then(|| self.value()));
            let open = &mut self.open[at];
            match &value {
                Some(value) => match open.tx.put(&table, &key, value) {
                    // The transaction goes on as if it had not tried.
                    Err(Error::Full) if self.may_be_full => {
                        self.refusals += 1;
                        break;
                    }
                    written => written?,
                },
                None if open.tx.delete(&table, &key)? => {}
                None => continue,
            }
            open.writes.insert((name.clone(), key), value);
        }
        Ok(())
    }

    pub(crate) fn commit(&mut self) -> Result<()> {
        let at = self.pick()?;
        let Open { mut tx, writes, .. } = self.open.swap_remove(at);
        let durable = self.random.u8(..5) > 0;
        tx.set_durability(if durable { Durability::Immediate } else { Durability::Relaxed });
        // A commit without a change writes nothing, and so makes nothing durable.
        self.model.apply(
            overlay(self.model.visible.clone(), &writes),
            durable && !writes.is_empty(),
            tx.commit(),
        )
    }

    pub(crate) fn rollback(&mut self) -> Result<()> {
        let at = self.pick()?;
        self.rolling_back = true;
        self.open.swap_remove(at).tx.rollback()?;
        self.rolling_back = false;
        Ok(())
    }

    /// Leaves one transaction, whose pages are on the device and not in the cache.
    pub(crate) fn write_and_evict(&mut self) -> Result<()> {
        self.open.clear();
        self.write()?;
        testing::evict_all(&self.db)
    }

    fn savepoint(&mut self) -> Result<()> {
        let at = self.pick()?;
        let open = &mut self.open[at];
        match open.savepoint.take() {
            Some((savepoint, writes)) => open.tx.rollback_to(savepoint).map(|()| open.writes = writes),
            None => {
                open.savepoint = Some((open.tx.savepoint(), open.writes.clone()));
                Ok(())
            }
        }
    }

    /// Reads through a transaction and through an older snapshot, and takes a new snapshot.
    fn read(&mut self) -> Result<()> {
        let ((name, table), at) = (self.table()?, self.pick()?);
        let from = self.random.u16(..600);
        let (from, open) = (self.key(&name, from), &self.open[at]);
        let rows = overlay(open.base.clone(), &open.writes).remove(&name).unwrap_or_default();
        let found = open.tx.range(&table, &from..).take(20).collect::<Result<Vec<_>>>()?;
        assert!(
            found
                .into_iter()
                .eq(rows.range(from..).take(20).map(|(key, value)| (key.clone(), value.to_vec())))
        );

        let next = (self.db.snapshot(), table, self.model.visible[&name].clone());
        if let Some((snapshot, table, rows)) = self.snapshot.replace(next) {
            let found = snapshot.range(&table, ..).rev().collect::<Result<Vec<_>>>()?;
            assert!(found.into_iter().eq(rows.into_iter().rev().map(|(key, value)| (key, value.to_vec()))));
        }
        Ok(())
    }

    fn evict(&mut self) -> Result<()> {
        let pages = self.db.inspect_pages()?;
        (0..3).try_for_each(|_| testing::evict(&self.db, pages[self.random.usize(..pages.len())]).map(drop))
    }

    /// Makes the table "b" anew, and now and then fails at the last row.
    fn bulk_load(&mut self) -> Result<()> {
        self.drop_table()?;
        let (name, table) = self.table_named("b".into())?;
        if name == BALLAST {
            return Ok(());
        }
        let (first, count, step) = (self.random.u16(..300), self.random.u16(1..300), self.random.usize(1..4));
        let rows: Rows =
            (first..first + count).step_by(step).map(|n| (self.key(&name, n), self.value())).collect();
        let failure = (self.random.u8(..4) == 0).then_some(Err(Error::Cancelled));
        match self.db.bulk_load_with(&table, rows.iter().map(Ok).chain(failure)) {
            Err(Error::Cancelled) => Ok(()),
            Err(Error::Full) if self.may_be_full => Ok(()),
            loaded => {
                let mut next = self.model.visible.clone();
                next.insert(name, rows);
                self.model.apply(next, true, loaded).map(drop)
            }
        }
    }

    fn drop_table(&mut self) -> Result<()> {
        let mut next = self.model.visible.clone();
        if next.remove("b").is_none() {
            return Ok(());
        }
        self.tables.remove("b");
        // Those that use the table can no longer commit, and the others would see the next one as the old one.
        self.open.iter_mut().for_each(|open| drop(open.base.remove("b")));
        self.model.apply(next, true, self.db.drop_table("b"))?;
        self.open.retain(|open| open.writes.keys().all(|(table, _)| table != "b"));
        self.open.iter_mut().for_each(|open| open.savepoint = None);
        Ok(())
    }
}
