//! Measures durable appends to mendb's Raft log, beside a plain log store on RocksDB.
//!
//! Each store gets the same entries in the same encoding, through openraft's own trait. As in openraft, an append is
//! acknowledged before the next one starts. The stores take turns, so that a noisy moment hits all of them.

#![allow(clippy::result_large_err, reason = "openraft's traits fix the type of the error")]

mod rocks;

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Parser;
use mendb_raft::LogStore;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{CommittedLeaderId, Entry, EntryPayload, LogId, LogIdOptionExt};

use crate::rocks::{RocksLog, WritesOn};

openraft::declare_raft_types!(Types: D = String, R = (), SnapshotData = mendb_raft::SnapshotData);

type Result<T, E = Box<dyn Error + Send + Sync>> = std::result::Result<T, E>;

const COMMAND_LEN: usize = 256;
const TURN: Duration = Duration::from_millis(500);
/// openraft's defaults: a snapshot after so many entries, and a purge of all but the last so many.
const PURGE_EVERY: u64 = 5000;
const KEPT_ENTRIES: u64 = 1000;

/// Durable appends of 256-byte commands, one and 64 at a time, to mendb and to RocksDB.
#[derive(Parser)]
struct Arguments {
    /// Where a temporary folder for the stores is made.
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// How many turns of half a second each store gets, for each row.
    #[arg(long, default_value_t = 18, value_parser = clap::value_parser!(u32).range(1..=1000))]
    turns: u32,
    /// The page size of mendb's store, in bytes.
    #[arg(long, default_value_t = 4096)]
    page_size: usize,
}

#[derive(Clone, Copy)]
struct Workload {
    batch_len: u64,
    purges: bool,
}

struct Subject<L> {
    log: L,
    workload: Workload,
    commands: Vec<String>,
    appended: u64,
    purged: u64,
    elapsed: Duration,
}

fn log_id(index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(1, 1), index)
}

impl<L: RaftLogStorage<Types>> Subject<L> {
    fn new(log: L, workload: Workload) -> Subject<L> {
        let mut random = fastrand::Rng::with_seed(1);
        let commands = (0..4096).map(|_| (0..COMMAND_LEN).map(|_| random.alphanumeric()).collect()).collect();
        Subject { log, workload, commands, appended: 0, purged: 0, elapsed: Duration::ZERO }
    }

    fn entry(&self, index: u64) -> Entry<Types> {
        let command = self.commands[index as usize % self.commands.len()].clone();
        Entry { log_id: log_id(index), payload: EntryPayload::Normal(command) }
    }

    async fn take_turn(&mut self) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < TURN {
            let end = self.appended + self.workload.batch_len;
            let entries: Vec<_> = (self.appended..end).map(|index| self.entry(index)).collect();
            self.log.blocking_append(entries).await?;
            self.appended = end;
            if self.workload.purges && end >= self.purged + KEPT_ENTRIES + PURGE_EVERY {
                self.purged = end - KEPT_ENTRIES;
                self.log.purge(log_id(self.purged - 1)).await?;
            }
        }
        self.elapsed += began.elapsed();
        Ok(())
    }

    /// Entries a second, once the end of the log has been read back.
    async fn verified_rate(mut self) -> Result<f64> {
        let first = self.appended.saturating_sub(KEPT_ENTRIES);
        let expected: Vec<_> = (first..self.appended).map(|index| self.entry(index)).collect();
        let end = self.log.get_log_state().await?.last_log_id.next_index();
        if end != self.appended || self.log.try_get_log_entries(first..).await? != expected {
            return Err("a log does not hold what was appended".into());
        }
        Ok(self.appended as f64 / self.elapsed.as_secs_f64())
    }
}

async fn measure(arguments: &Arguments, workload: Workload) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("mendb-raft-bench-").tempdir_in(&arguments.folder)?;
    let path = |name| folder.path().join(name);
    let db = mendb::Options::new().page_size(arguments.page_size).open(path("log.mendb"))?;
    let mut mendb = Subject::new(LogStore::open(&db).await?, workload);
    let mut inline = Subject::new(RocksLog::open(&path("inline"), WritesOn::Runtime)?, workload);
    let mut pooled = Subject::new(RocksLog::open(&path("pooled"), WritesOn::BlockingThread)?, workload);
    for _ in 0..arguments.turns {
        mendb.take_turn().await?;
        inline.take_turn().await?;
        pooled.take_turn().await?;
    }
    let mendb = mendb.verified_rate().await?;
    let inline = inline.verified_rate().await?;
    let pooled = pooled.verified_rate().await?;
    println!(
        "| {} | {} | {mendb:.0} | {inline:.0} | {:.2} | {pooled:.0} | {:.2} |",
        workload.batch_len,
        if workload.purges { "yes" } else { "no" },
        mendb / inline,
        mendb / pooled,
    );
    Ok(())
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    println!("Entries a second, each durable before it is acknowledged.\n");
    println!(
        "| At a time | Purged | mendb | RocksDB on the runtime | Ratio | RocksDB on a blocking thread | Ratio |"
    );
    println!("|--:|---|--:|--:|--:|--:|--:|");
    let runtime = tokio::runtime::Runtime::new()?;
    // Spawned, as openraft's own loop is.
    runtime.block_on(runtime.spawn(async move {
        for purges in [false, true] {
            for batch_len in [1, 64] {
                measure(&arguments, Workload { batch_len, purges }).await?;
            }
        }
        Ok(())
    }))?
}
