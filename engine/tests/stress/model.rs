//! What each writer does, and the rows that must result.
//!
//! Invariant: a writer's step is one transaction, which also stores the writer's count of steps. Every row is a
//! function of the seed and those counts. So a snapshot, a restored backup and a store after a kill can each be
//! compared row by row, without knowing in which order the writers ran.

use std::collections::BTreeMap;

use fastrand::Rng;
use mendb::{Db, Result, Table, Transaction};

use crate::config::Run;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Writer {
    /// Moves money between accounts that all tellers share. Transfers commute.
    Teller(u8),
    Producer,
    Consumer,
    /// Rewrites and deletes rows all over a table that is larger than the cache.
    Updater,
    LargeValues,
    /// Makes a table, fills it in `FILL_STEPS` steps, and drops it in one more.
    Dropper(u8),
}

pub(crate) const WRITERS: [Writer; 9] = [
    Writer::Teller(0),
    Writer::Teller(1),
    Writer::Teller(2),
    Writer::Producer,
    Writer::Consumer,
    Writer::Updater,
    Writer::LargeValues,
    Writer::Dropper(0),
    Writer::Dropper(1),
];

/// A count of steps for each of `WRITERS`.
pub(crate) type Steps = [u64; WRITERS.len()];
pub(crate) type Rows = BTreeMap<u64, Vec<u8>>;

pub(crate) const FILL_STEPS: u64 = 6;
const ROWS_PER_FILL: u64 = 250;
const ACCOUNTS: u64 = 2000;
const HOT_ACCOUNTS: u64 = 4;
const ITEMS_PER_STEP: u64 = 8;
const UPDATES_PER_STEP: u64 = 64;
const LARGE_VALUES: u64 = 6;

impl Writer {
    pub(crate) fn index(self) -> usize {
        WRITERS.iter().position(|writer| *writer == self).unwrap()
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Writer::Teller(_) => "transfers",
            Writer::Producer | Writer::Consumer => "queue",
            Writer::Updater => "updates",
            Writer::LargeValues => "large",
            Writer::Dropper(_) => "drops",
        }
    }

    /// The table that its step of that number writes.
    pub(crate) fn table_name(self, step: u64) -> String {
        match self {
            Writer::Dropper(id) => format!("drops-{id}-{}", step / (FILL_STEPS + 1)),
            _ => self.name().into(),
        }
    }

    pub(crate) fn drops_at(self, step: u64) -> bool {
        matches!(self, Writer::Dropper(_)) && step % (FILL_STEPS + 1) == FILL_STEPS
    }
}

/// The table with each writer's count of steps.
pub(crate) fn steps_table(db: &Db) -> Table {
    db.find_table("steps").unwrap().expect("the table of steps is gone")
}

pub(crate) fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().expect("a number has 8 bytes"))
}

struct Transfer {
    from: u64,
    to: u64,
    amount: u64,
}

pub(crate) struct Model {
    seed: u64,
    /// A power of two, and a multiple of `UPDATES_PER_STEP`.
    updated_rows: u64,
    max_large_len: usize,
}

impl Model {
    /// The rows take about 5 MiB in the smallest store and 12 MiB in the others, so none is ever near full.
    pub(crate) fn new(run: &Run) -> Model {
        if run.config.is_smallest() {
            Model { seed: run.seed, updated_rows: 1 << 14, max_large_len: 256 << 10 }
        } else {
            Model { seed: run.seed, updated_rows: 1 << 15, max_large_len: 1 << 20 }
        }
    }

    fn random(&self, writer: Writer, number: u64) -> Rng {
        let stream = Rng::with_seed(self.seed ^ (writer.index() as u64) << 56).u64(..);
        Rng::with_seed(stream ^ Rng::with_seed(number).u64(..))
    }

    /// Half are noise and half compress well, since a store may treat the two differently.
    fn value(&self, writer: Writer, number: u64, max_len: usize) -> Vec<u8> {
        let mut random = self.random(writer, number);
        let mut value = vec![random.u8(..); random.usize(..=max_len)];
        let noise_len = if random.bool() { value.len() } else { value.len() / 8 };
        random.fill(&mut value[..noise_len]);
        value
    }

    fn transfer(&self, teller: Writer, step: u64) -> Transfer {
        let mut random = self.random(teller, step);
        let among = if random.bool() { HOT_ACCOUNTS } else { ACCOUNTS };
        Transfer { from: random.u64(..among), to: random.u64(..among), amount: random.u64(1..1000) }
    }

    /// Each lap of `updated_rows` updates visits every key once. `None` deletes the key.
    fn update(&self, number: u64) -> (u64, Option<Vec<u8>>) {
        let key = number.wrapping_mul(0x9e37_79b1) % self.updated_rows;
        let value = self.value(Writer::Updater, number, 400);
        if value.len().is_multiple_of(8) { (key, None) } else { (key, Some(value)) }
    }

    fn item(&self, number: u64) -> Vec<u8> {
        self.value(Writer::Producer, number, 200)
    }

    fn large_value(&self, step: u64) -> Vec<u8> {
        self.value(Writer::LargeValues, step, self.max_large_len)
    }

    fn fill(&self, dropper: Writer, step: u64) -> impl Iterator<Item = (u64, Vec<u8>)> {
        let keys = step * ROWS_PER_FILL..(step + 1) * ROWS_PER_FILL;
        keys.map(move |key| (key, self.value(dropper, key, 600)))
    }

    /// Makes the changes of one step in `table`. A step that drops its table has none.
    pub(crate) fn apply(&self, writer: Writer, step: u64, tx: &Transaction, table: &Table) -> Result<()> {
        let put = |key: u64, value: &[u8]| tx.put(table, key.to_be_bytes(), value);
        let items = step * ITEMS_PER_STEP..(step + 1) * ITEMS_PER_STEP;
        match writer {
            Writer::Teller(_) => {
                let Transfer { from, to, amount } = self.transfer(writer, step);
                for (account, change) in [(from, amount.wrapping_neg()), (to, amount)] {
                    let balance = tx.get(table, account.to_be_bytes())?.map_or(0, |bytes| number(&bytes));
                    put(account, &balance.wrapping_add(change).to_be_bytes())?;
                }
            }
            Writer::Producer => {
                for item in items {
                    put(item, &self.item(item))?;
                }
            }
            Writer::Consumer => {
                for item in items {
                    let (key, value) = tx.range(table, ..).next().expect("the queue lost its items")?;
                    assert_eq!(number(&key), item, "the queue's first item");
                    assert!(value == self.item(item), "item {item} of the queue has a wrong value");
                    assert!(tx.delete(table, key)?, "item {item} was read, and is not there to delete");
                }
            }
            Writer::Updater => {
                for update in step * UPDATES_PER_STEP..(step + 1) * UPDATES_PER_STEP {
                    match self.update(update) {
                        (key, Some(value)) => put(key, &value)?,
                        (key, None) => _ = tx.delete(table, key.to_be_bytes())?,
                    }
                }
            }
            Writer::LargeValues => put(step % LARGE_VALUES, &self.large_value(step))?,
            Writer::Dropper(_) if writer.drops_at(step) => {}
            Writer::Dropper(_) => {
                tx.put_many(table, self.fill(writer, step).map(|(key, value)| (key.to_be_bytes(), value)))?
            }
        }
        Ok(())
    }

    /// The rows of the table that `writer` writes next, once all writers have made `steps`.
    pub(crate) fn rows(&self, writer: Writer, steps: &Steps) -> Rows {
        let done = steps[writer.index()];
        match writer {
            Writer::Teller(_) => self.balances(steps),
            Writer::Producer | Writer::Consumer => {
                let first = steps[Writer::Consumer.index()] * ITEMS_PER_STEP;
                let end = steps[Writer::Producer.index()] * ITEMS_PER_STEP;
                assert!(first <= end, "{first} items have left the queue, and only {end} have entered it");
                (first..end).map(|item| (item, self.item(item))).collect()
            }
            Writer::Updater => {
                let end = done * UPDATES_PER_STEP;
                let last_lap = (end.saturating_sub(self.updated_rows)..end).map(|update| self.update(update));
                last_lap.filter_map(|(key, value)| Some((key, value?))).collect()
            }
            Writer::LargeValues => (done.saturating_sub(LARGE_VALUES)..done)
                .map(|step| (step % LARGE_VALUES, self.large_value(step)))
                .collect(),
            Writer::Dropper(_) => {
                (done - done % (FILL_STEPS + 1)..done).flat_map(|step| self.fill(writer, step)).collect()
            }
        }
    }

    fn balances(&self, steps: &Steps) -> Rows {
        let mut balances = BTreeMap::<u64, u64>::new();
        for teller in WRITERS.into_iter().filter(|writer| matches!(writer, Writer::Teller(_))) {
            for step in 0..steps[teller.index()] {
                let Transfer { from, to, amount } = self.transfer(teller, step);
                for (account, change) in [(from, amount.wrapping_neg()), (to, amount)] {
                    let balance = balances.entry(account).or_default();
                    *balance = balance.wrapping_add(change);
                }
            }
        }
        balances.into_iter().map(|(account, balance)| (account, balance.to_be_bytes().into())).collect()
    }
}
