//! What the tests share: one node's storage on a simulated device.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use mendb::{Db, Options, Transaction, testing};
use mendb_blockdev::sim::Simulator;
use mendb_raft::{Error, LogStore, StateMachine, StateReader, Tables};
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{
    CommittedLeaderId, Entry, EntryPayload, LogId, LogIdOptionExt, Membership, RaftLogReader, StorageError,
};
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = u64, Node = (), SnapshotData = mendb_raft::SnapshotData
);

pub(crate) const MIB: u64 = 1 << 20;
/// With `log_size` at its least, a transaction or a held snapshot may span this much.
pub(crate) const LOG_LIMIT: u64 = 16 * MIB;
pub(crate) const TABLES: [&str; 2] = ["rows", "counts"];

pub(crate) type Outcome<T = ()> = Result<T, StorageError<u64>>;
pub(crate) type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// Tagged, which a format that does not describe itself could not read back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
pub(crate) enum Command {
    /// Puts `count` rows of `len` bytes, which follow from their numbers and `version`.
    Fill {
        first: u64,
        count: u64,
        len: usize,
        version: u64,
    },
    /// Only takes room in the log.
    Pad {
        text: String,
    },
    Fail,
    Panic,
}

pub(crate) fn row_key(number: u64) -> Vec<u8> {
    format!("row-{number:08}").into_bytes()
}

pub(crate) fn row_value(number: u64, len: usize, version: u64) -> Vec<u8> {
    let mut value = vec![0; len];
    fastrand::Rng::with_seed(version << 32 | number).fill(&mut value);
    value
}

/// Answers with the number of commands so far, so that one that is skipped or applied twice shows.
pub(crate) fn apply(tx: &mut Transaction, tables: &Tables, command: &Command) -> mendb::Result<u64> {
    let count = count_in(tx.get(&tables["counts"], "commands")?) + 1;
    tx.put(&tables["counts"], "commands", count.to_le_bytes())?;
    match *command {
        Command::Fill { first, count, len, version } => {
            let rows =
                (first..first + count).map(|number| (row_key(number), row_value(number, len, version)));
            tx.put_many(&tables["rows"], rows)?;
        }
        Command::Pad { .. } => {}
        Command::Fail => return Err(mendb::Error::caller("the command is bad")),
        Command::Panic => panic!("the function has a bug"),
    }
    Ok(count)
}

fn count_in(value: Option<Vec<u8>>) -> u64 {
    value.map_or(0, |bytes| u64::from_le_bytes(bytes.try_into().unwrap()))
}

pub(crate) fn log_id(term: u64, index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(term, 1), index)
}

pub(crate) fn entry(index: u64, command: Command) -> Entry<Types> {
    Entry { log_id: log_id(1, index), payload: EntryPayload::Normal(command) }
}

pub(crate) fn membership(index: u64, voters: impl IntoIterator<Item = u64>) -> Entry<Types> {
    let membership = Membership::new(vec![BTreeSet::from_iter(voters)], ());
    Entry { log_id: log_id(1, index), payload: EntryPayload::Membership(membership) }
}

/// Entries that each put `count` rows of 1,000 bytes, apart from those of the others.
pub(crate) fn fills(indexes: Range<u64>, count: u64, version: u64) -> Vec<Entry<Types>> {
    indexes
        .map(|index| entry(index, Command::Fill { first: index * count, count, len: 1000, version }))
        .collect()
}

/// Entries of about 1,000 bytes, which is as much as a leaf holds of a row.
pub(crate) fn pads(term: u64, indexes: Range<u64>) -> Vec<Entry<Types>> {
    let mut random = fastrand::Rng::with_seed(term);
    let text: String = (0..1900).map(|_| random.alphanumeric()).collect();
    let pad = |index| Command::Pad { text: text[index as usize % 1000..][..900].to_owned() };
    indexes
        .map(|index| Entry { log_id: log_id(term, index), payload: EntryPayload::Normal(pad(index)) })
        .collect()
}

pub(crate) fn options() -> Options {
    // Log that stays in memory could mend what a test means to destroy.
    testing::recent_log(Options::new().log_size(LOG_LIMIT / 4).scrub_rate(0), 0)
}

#[derive(Debug, PartialEq)]
pub(crate) struct State {
    pub commands: u64,
    pub rows: Rows,
}

pub(crate) async fn read_state(reader: &StateReader) -> Result<State, Error> {
    let state = reader.read(|snapshot, tables| {
        let commands = count_in(snapshot.get(&tables["counts"], "commands")?);
        Ok(State { commands, rows: snapshot.iter(&tables["rows"]).collect::<mendb::Result<_>>()? })
    });
    state.await
}

pub(crate) struct Rig {
    pub device: Arc<Simulator>,
    pub db: Db,
    pub log: LogStore<Types>,
    pub machine: StateMachine<Types>,
}

impl Rig {
    pub(crate) async fn new() -> Rig {
        Rig::sized(256 * MIB).await
    }

    pub(crate) async fn sized(size: u64) -> Rig {
        let device = Simulator::new(1, size);
        let db = testing::format_on(device.clone(), &options()).unwrap();
        Rig::on(device, db).await.unwrap()
    }

    pub(crate) async fn on(device: Arc<Simulator>, db: Db) -> Result<Rig, Error> {
        let log = LogStore::open(&db).await?;
        let machine = StateMachine::open(&log, &TABLES, apply).await?;
        Ok(Rig { device, db, log, machine })
    }

    pub(crate) async fn open(device: Arc<Simulator>) -> Result<Rig, Error> {
        // Without background threads, a step takes the same I/Os each time.
        let db = testing::open_on(device.clone(), &testing::seeded(options(), 1))?;
        Rig::on(device, db).await
    }

    /// The node as it comes back from a power cut at this moment. `seed` picks the unflushed writes that survive.
    pub(crate) async fn after_power_cut(&self, seed: u64) -> Rig {
        Rig::open(cut_copy(&self.device, seed)).await.unwrap()
    }

    pub(crate) async fn append_and_apply(&mut self, entries: Vec<Entry<Types>>) -> Outcome<Vec<u64>> {
        self.log.blocking_append(entries.clone()).await?;
        self.machine.apply(entries).await
    }

    pub(crate) async fn state(&self) -> State {
        read_state(&self.machine.reader()).await.unwrap()
    }

    /// How many entries have been applied, and likewise purged.
    pub(crate) async fn applied(&mut self) -> u64 {
        self.machine.applied_state().await.unwrap().0.next_index()
    }

    pub(crate) async fn purged(&mut self) -> u64 {
        self.log.get_log_state().await.unwrap().last_purged_log_id.next_index()
    }

    pub(crate) async fn entries(&mut self) -> Vec<Entry<Types>> {
        self.log.try_get_log_entries(..).await.unwrap()
    }

    /// Each in an append of its own, and so in a row of its own.
    pub(crate) async fn append_singly(&mut self, entries: &[Entry<Types>]) {
        for entry in entries {
            self.log.blocking_append([entry.clone()]).await.unwrap();
        }
    }

    /// The log's rows in the store, also those that are purged and not yet deleted.
    pub(crate) fn log_rows(&self) -> u64 {
        self.db.snapshot().count(&self.db.table("raft/log").unwrap(), ..).unwrap()
    }

    /// Those of the state, and of snapshots that are being received.
    pub(crate) fn state_tables(&self) -> usize {
        self.db.table_names().unwrap().iter().filter(|name| name.starts_with("raft/state/")).count()
    }
}

/// A copy, so that the threads of the old store cannot reach it.
pub(crate) fn cut_copy(device: &Simulator, seed: u64) -> Arc<Simulator> {
    let copy = device.fork(seed);
    copy.restart();
    copy
}

/// Runs `future` up to its first wait, and drops it. True if it had to wait.
pub(crate) fn start_and_drop(future: impl Future) -> bool {
    pin!(tokio::task::unconstrained(future)).poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

/// Waits for background work. The bound only keeps a failure from hanging.
pub(crate) async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    for _ in 0..12_000 {
        if condition() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never came true that {what}");
}

#[track_caller]
pub(crate) fn assert_fails<T, E: Debug + Display>(result: Result<T, E>, words: &str) {
    let Err(error) = result else { panic!("there was no error about {words:?}") };
    assert!(error.to_string().contains(words), "{error} does not say {words:?}");
}
