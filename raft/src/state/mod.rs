//! The state machine.
//!
//! Invariants:
//! - The rows, the applied position and the membership change in one commit.
//! - What has been applied is durable before `apply` returns. A leader that restarts takes up its term without an
//!   election, and would otherwise answer reads from a state that lacks writes which it has acknowledged.
//! - The state is its own snapshot. Building one copies nothing, and the one that is sent is the state of that moment.

mod apply;
mod builder;
mod install;
mod reader;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mendb::Transaction;
use openraft::ErrorVerb::{Read, Write};
use openraft::storage::RaftStateMachine;
use openraft::{
    Entry, ErrorSubject, LogId, OptionalSend, RaftTypeConfig, Snapshot, SnapshotMeta, StorageError,
    StoredMembership,
};
use tokio::sync::RwLock;

use self::apply::{ApplyFn, apply_in_steps};
pub use self::builder::SnapshotBuilder;
use self::install::install;
pub use self::reader::StateReader;
use crate::codec::encode;
use crate::error::{During, Error, Result};
use crate::log::{Log, LogStore};
use crate::snapshot::{Export, Import, Isolation, SnapshotData};
use crate::store::{Meta, Store};
use crate::tables::Tables;

/// openraft's state machine, in tables of the store that holds the log.
///
/// The type configuration needs openraft's own `Entry`, and [`SnapshotData`]. Entries that carry no command are
/// answered with `R::default()`.
pub struct StateMachine<C: RaftTypeConfig> {
    log: Arc<Log<C::NodeId>>,
    state: StateReader,
    apply: Arc<ApplyFn<C>>,
    /// Whoever changes the state holds this for writing. An export that holds it for reading pauses them.
    pause: Arc<RwLock<()>>,
    /// Whether the last export was outrun by writes. Another try would fare no better, so the next one pauses them.
    export_has_expired: Arc<AtomicBool>,
}

impl<C> StateMachine<C>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData>,
{
    /// Opens the state in the store of `log`, and makes those of `tables` that are missing. It fails if the store knows
    /// of a loss in them. Open one state machine for each log.
    ///
    /// `apply` makes the changes of one command. It runs on every node, and may run again if its transaction did not
    /// commit. So it must depend on nothing but the command and the tables, and have no other effect.
    ///
    /// An error from `apply` stops the node: pass on those of the store, and refuse a command through its response.
    pub async fn open(
        log: &LogStore<C>,
        tables: &[&str],
        apply: impl Fn(&mut Transaction, &Tables, &C::D) -> mendb::Result<C::R> + Send + Sync + 'static,
    ) -> Result<StateMachine<C>, Error> {
        let log = log.log().clone();
        let names: Vec<String> = tables.iter().map(|name| (*name).to_owned()).collect();
        let tables = log.store.run(move |store| Tables::open_current(store, &names)).await?;
        Ok(StateMachine {
            state: StateReader::new(log.store.clone(), tables),
            log,
            apply: Arc::new(apply),
            pause: Arc::default(),
            export_has_expired: Arc::default(),
        })
    }

    /// A handle for reading the state. Take it before openraft takes the state machine.
    pub fn reader(&self) -> StateReader {
        self.state.clone()
    }

    async fn export(&self, must_pause: bool) -> Result<Snapshot<C>> {
        let pause = if must_pause { Some(self.pause.clone().read_owned().await) } else { None };
        let state = self.state.clone();
        let has_expired = self.export_has_expired.clone();
        let job = self.log.store.run(move |store| {
            let (snapshot, tables) = state.view();
            // This runs at openraft's every snapshot, so a loss that only a scrub has seen stops the node too.
            store.check_known_losses(tables.iter().map(|(_, table)| table))?;
            let meta = meta_of::<C>(store, &snapshot)?;
            let isolation = match pause {
                Some(guard) => Isolation::PausedState { _guard: guard },
                None => Isolation::Snapshot(snapshot),
            };
            let encoded = encode("a snapshot's metadata", &meta)?;
            let export = Export::new(store.clone(), tables, encoded, isolation, has_expired);
            Ok(Snapshot { meta, snapshot: Box::new(SnapshotData::sending(store.clone(), export)) })
        });
        job.await
    }
}

/// How far the state of `snapshot` goes.
fn meta_of<C: RaftTypeConfig>(
    store: &Store,
    snapshot: &mendb::Snapshot,
) -> Result<SnapshotMeta<C::NodeId, C::Node>> {
    let last_log_id: Option<LogId<C::NodeId>> = store.get(snapshot, Meta::Applied)?;
    Ok(SnapshotMeta {
        // The same entries give the same rows on every node, so their last one names the snapshot.
        snapshot_id: last_log_id.as_ref().map_or("empty".to_owned(), LogId::to_string),
        last_membership: store.get(snapshot, Meta::Membership)?.unwrap_or_default(),
        last_log_id,
    })
}

impl<C> RaftStateMachine<C> for StateMachine<C>
where
    C: RaftTypeConfig<Entry = Entry<C>, SnapshotData = SnapshotData>,
    C::R: Default,
{
    type SnapshotBuilder = SnapshotBuilder<C>;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId<C::NodeId>>, StoredMembership<C::NodeId, C::Node>), StorageError<C::NodeId>>
    {
        let meta = self.log.store.run(|store| meta_of::<C>(store, &store.db.snapshot())).await;
        let meta = meta.during(Read, ErrorSubject::StateMachine)?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<C::R>, StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = Entry<C>> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let entries = Vec::from_iter(entries);
        let guard = self.pause.clone().write_owned().await;
        let state = self.state.clone();
        let apply = self.apply.clone();
        let job = self.log.store.run(move |store| {
            let _guard = guard;
            apply_in_steps(store, &state.tables(), &*apply, &entries)
        });
        job.await.during(Write, ErrorSubject::StateMachine)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder<C> {
        // Taken now: later the state may be ahead of what openraft knows to be applied.
        SnapshotBuilder::new(self.export(false).await)
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<SnapshotData>, StorageError<C::NodeId>> {
        let store = &self.log.store;
        let import = Import::new(store.clone(), self.state.tables().names());
        Ok(Box::new(SnapshotData::receiving(store.clone(), import)))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<C::NodeId, C::Node>,
        snapshot: Box<SnapshotData>,
    ) -> Result<(), StorageError<C::NodeId>> {
        let subject = || ErrorSubject::Snapshot(Some(meta.signature()));
        let received = snapshot.into_received(&self.log.store, self.state.tables().names()).await;
        let received = received.during(Write, subject())?;
        let guard = self.pause.clone().write_owned().await;
        let log = self.log.clone();
        let state = self.state.clone();
        let expected = meta.clone();
        let job = self.log.store.run(move |_| {
            let _guard = guard;
            install(&log, &state, &expected, received)
        });
        job.await.during(Write, subject())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<C>>, StorageError<C::NodeId>> {
        let must_pause = self.export_has_expired.swap(false, Ordering::Relaxed);
        let snapshot = self.export(must_pause).await.during(Read, ErrorSubject::Snapshot(None))?;
        Ok(if snapshot.meta.last_log_id.is_some() { Some(snapshot) } else { None })
    }
}

impl<C: RaftTypeConfig> fmt::Debug for StateMachine<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateMachine").field("tables", &self.state.tables().names()).finish_non_exhaustive()
    }
}
