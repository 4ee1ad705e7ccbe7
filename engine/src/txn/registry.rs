//! The writers that are not yet visible, and the views that hold the log.
//!
//! Invariants:
//! - A writer is listed from its `Begin` record until its commit is visible, or until it has been wholly undone.
//!   So a stamp that is in a latched leaf, and whose writer is not listed, is committed.
//! - A later view needs no older log than an earlier one.
//! - A running writer's view is listed too, which keeps the tables that it wrote from being collected.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::writer::{UndoChain, Writer};
use super::{Txns, View};
use crate::btree::Horizons;
use crate::ids::{Lsn, Timestamp, TxnId};
use crate::log::Claim;
use crate::page::Record;
use crate::{Durability, Error, Result};

/// How often a thread that waits for another transaction looks whether the log has failed.
const HALT_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Running,
    /// Validated and logged, and not yet visible.
    Committing,
    /// It will never commit, and anyone may undo it.
    Loser,
}

struct ActiveWriter {
    txn: TxnId,
    status: Status,
    writer: Arc<Writer>,
}

struct ActiveView {
    oldest_needed_lsn: Lsn,
    upper: Lsn,
    /// The writers that it cannot see, less those that have been undone since.
    unseen: Vec<TxnId>,
    commits: u64,
    /// The transaction that reads through it, once that has written.
    owner: Option<TxnId>,
    since: Instant,
}

struct PendingCommit {
    txn: TxnId,
    /// The end of its commit record.
    end: Lsn,
    /// It becomes visible once the log is durable up to here.
    wait_for: Lsn,
}

#[derive(Default)]
pub(super) struct Registry {
    /// Ascending.
    writers: Vec<ActiveWriter>,
    /// In commit order.
    committing: VecDeque<PendingCommit>,
    /// By number.
    views: BTreeMap<u64, ActiveView>,
    next_view: u64,
    visible_commits: u64,
    /// The end of the last visible commit's record.
    last_commit_end: Lsn,
}

impl Registry {
    pub(super) fn with_losers(losers: impl Iterator<Item = (TxnId, Lsn)>) -> Registry {
        let loser = |(txn, undo_next)| ActiveWriter {
            txn,
            status: Status::Loser,
            writer: Writer::new(UndoChain { txn, undo_next, open: false }),
        };
        Registry { writers: losers.map(loser).collect(), ..Registry::default() }
    }

    fn position(&self, txn: TxnId) -> Option<usize> {
        self.writers.binary_search_by_key(&txn, |active| active.txn).ok()
    }

    fn find(&self, txn: TxnId) -> Option<&ActiveWriter> {
        self.position(txn).map(|at| &self.writers[at])
    }

    fn remove(&mut self, txn: TxnId, expected: Status) {
        let at = self.position(txn).expect("a writer is listed until it ends");
        assert_eq!(self.writers.remove(at).status, expected, "{txn:?} ends in the wrong state");
    }

    fn stop_running(&mut self, txn: TxnId, status: Status) {
        let at = self.position(txn).expect("a running writer is listed");
        assert_eq!(self.writers[at].status, Status::Running, "{txn:?} ends twice");
        self.writers[at].status = status;
    }

    /// Lets views give up the log that they held only for writers that have been undone. True if the oldest did.
    fn release_log_of_undone(&mut self) -> bool {
        let before = self.oldest_needed_by_views();
        for view in self.views.values_mut() {
            view.oldest_needed_lsn = view.unseen.first().map_or(view.upper, |txn| txn.first_lsn());
        }
        self.oldest_needed_by_views() != before
    }

    fn oldest_needed_by_views(&self) -> Option<Lsn> {
        self.views.values().next().map(|view| view.oldest_needed_lsn)
    }

    /// Who holds the oldest log, if that lies below `cut`.
    fn oldest_holder(&self, cut: Lsn) -> Option<Holder> {
        let view = self.views.first_key_value().filter(|(_, view)| view.oldest_needed_lsn < cut);
        // On a tie the writer goes, since the view may be young and need that log only because of the writer.
        if let Some(active) = self.writers.first()
            && active.txn.first_lsn() < cut
            && view.is_none_or(|(_, view)| active.txn.first_lsn() <= view.oldest_needed_lsn)
        {
            return Some(Holder::Writer(active.writer.clone()));
        }
        let (number, view) = view?;
        Some(match view.owner.and_then(|txn| self.find(txn)) {
            // It could not commit without its view.
            Some(active) => Holder::Writer(active.writer.clone()),
            None => Holder::View(*number),
        })
    }
}

enum Holder {
    Writer(Arc<Writer>),
    View(u64),
}

impl Txns {
    /// It holds the log and ghosts until it is released.
    pub(crate) fn view(&self) -> View {
        if self.process.has_forked() {
            return View::default();
        }
        let since = Instant::now();
        let mut registry = self.registry.lock();
        let number = registry.next_view;
        registry.next_view += 1;
        let upper = self.log.end();
        let unseen: Vec<TxnId> = registry.writers.iter().map(|active| active.txn).collect();
        let horizon = unseen.first().map_or(upper, |txn| txn.first_lsn());
        let commits = registry.visible_commits;
        let active = ActiveView {
            oldest_needed_lsn: horizon,
            upper,
            unseen: unseen.clone(),
            commits,
            owner: None,
            since,
        };
        registry.views.insert(number, active);
        let last_commit_end = registry.last_commit_end;
        View { number, upper, unseen, horizon, commits, last_commit_end, writer: OnceLock::new() }
    }

    pub(crate) fn release(&self, view: &View) {
        if !self.process.has_forked() {
            self.registry.lock().views.remove(&view.number);
        }
    }

    pub(crate) fn with_view<T>(&self, read: impl FnOnce(&View) -> T) -> T {
        let view = self.view();
        let result = read(&view);
        self.release(&view);
        result
    }

    /// Whether `view` can still be used. Ask after a read too, since what the view needed may have gone during it.
    /// Takes no lock.
    #[inline]
    pub(crate) fn check_view(&self, view: &View) -> Result<()> {
        self.process.check()?;
        if let Some(cause) = view.failure() {
            return Err(cause.clone());
        }
        if view.number < self.expired_below.load(Ordering::Acquire) {
            return Err(Error::SnapshotExpired);
        }
        Ok(())
    }

    pub(crate) fn horizon(&self) -> Horizons {
        let registry = self.registry.lock();
        let settled = registry.writers.first().map_or(self.log.end(), |active| active.txn.first_lsn());
        let seen = registry.oldest_needed_by_views().map_or(settled, |needed| needed.min(settled));
        Horizons { seen, settled }
    }

    /// How many there have been since the open.
    pub(crate) fn commits(&self) -> u64 {
        self.registry.lock().visible_commits
    }

    /// The oldest view's age, and the log that it holds.
    pub(crate) fn oldest_view(&self) -> Option<(Duration, u64)> {
        let registry = self.registry.lock();
        let view = registry.views.values().next()?;
        Some((view.since.elapsed(), self.log.end().since(view.oldest_needed_lsn)))
    }

    /// How many commits each of the `count` oldest and `count` newest views sees, ascending.
    pub(super) fn commits_seen_by_views(&self, count: usize) -> Vec<u64> {
        let registry = self.registry.lock();
        let mut views = registry.views.values().map(|view| view.commits);
        let mut commits: Vec<u64> = views.by_ref().take(count).collect();
        commits.extend(views.rev().take(count));
        commits.sort_unstable();
        commits
    }

    /// `None` once it has ended.
    pub(super) fn status(&self, txn: TxnId) -> Option<Status> {
        self.registry.lock().find(txn).map(|active| active.status)
    }

    pub(super) fn writer(&self, txn: TxnId) -> Option<Arc<Writer>> {
        self.registry.lock().find(txn).map(|active| active.writer.clone())
    }

    pub(crate) fn losers(&self) -> Vec<TxnId> {
        let registry = self.registry.lock();
        registry
            .writers
            .iter()
            .filter(|active| active.status == Status::Loser)
            .map(|active| active.txn)
            .collect()
    }

    /// Whether any commit that `view` does not see has been validated.
    pub(super) fn has_commits_after(&self, view: &View) -> bool {
        let registry = self.registry.lock();
        registry.visible_commits + registry.committing.len() as u64 > view.commits
    }

    /// Makes a writer of the transaction that reads through `view`.
    pub(super) fn register(&self, view: &View) -> Result<Arc<Writer>> {
        // Logged under the lock, so that every view either lists the writer or lies wholly before it.
        let registry = &mut *self.registry.lock();
        let active_view = registry.views.get_mut(&view.number).ok_or(Error::SnapshotExpired)?;
        let [span] = self.log.append(&[Record::Begin], Claim::Ordinary)?;
        let txn = TxnId(span.lsn.0);
        let writer = Writer::new(UndoChain { txn, undo_next: Lsn::NONE, open: true });
        assert!(view.writer.set(writer.clone()).is_ok(), "a view serves one transaction");
        assert!(registry.writers.last().is_none_or(|last| last.txn < txn), "transaction ids rise");
        active_view.owner = Some(txn);
        registry.writers.push(ActiveWriter { txn, status: Status::Running, writer: writer.clone() });
        Ok(writer)
    }

    /// Logs the commit. Gives the log that must be durable before it and all earlier commits may show.
    pub(super) fn log_commit(&self, txn: TxnId, durability: Durability) -> Result<Lsn> {
        let mut registry = self.registry.lock();
        let time = self.logs_times.then(Timestamp::now);
        let [span] = self.log.append(&[Record::Commit(txn, time)], Claim::Reserved)?;
        let wait_for = match durability {
            Durability::Immediate => span.end,
            Durability::Relaxed => registry.committing.back().map_or(Lsn::NONE, |last| last.wait_for),
        };
        registry.stop_running(txn, Status::Committing);
        registry.committing.push_back(PendingCommit { txn, end: span.end, wait_for });
        Ok(wait_for)
    }

    /// Shows the commits whose wait is over, in order.
    pub(super) fn publish(&self) {
        let mut registry = self.registry.lock();
        let durable = self.log.durable();
        while let Some(commit) = registry.committing.pop_front_if(|commit| commit.wait_for <= durable) {
            assert!(commit.end > registry.last_commit_end, "commits show in the order of the log");
            registry.remove(commit.txn, Status::Committing);
            registry.visible_commits += 1;
            registry.last_commit_end = commit.end;
        }
        drop(registry);
        self.ended.notify_all();
    }

    /// Makes a loser of `writer`, unless it has ended. With a `cause`, all its later calls fail with that.
    pub(super) fn abandon(&self, writer: &Writer, cause: Option<Error>) {
        let mut chain = writer.chain.lock();
        if !chain.open {
            return;
        }
        if let Some(cause) = cause {
            writer.fail(cause);
        }
        chain.open = false;
        self.registry.lock().stop_running(writer.txn, Status::Loser);
        self.ended.notify_all();
    }

    /// Ends a loser that has been wholly undone.
    pub(super) fn log_abort(&self, txn: TxnId) -> Result<()> {
        let mut registry = self.registry.lock();
        if registry.find(txn).is_none() {
            // Another thread finished the undo first.
            return Ok(());
        }
        self.log.append(&[Record::Abort(txn)], Claim::Reserved)?;
        registry.remove(txn, Status::Loser);
        // Only views taken since it began can list it.
        for view in registry.views.values_mut().rev().take_while(|view| view.upper > txn.first_lsn()) {
            view.unseen.retain(|unseen| *unseen != txn);
        }
        self.ended.notify_all();
        Ok(())
    }

    /// Waits until `txn` is visible or can be undone. False at the deadline.
    pub(crate) fn await_end(&self, txn: TxnId, deadline: Option<Instant>) -> bool {
        let mut registry = self.registry.lock();
        while registry.find(txn).is_some_and(|active| active.status != Status::Loser) {
            if self.log.writable().is_err() {
                // It may never end. The caller's next try reports the log's failure.
                return true;
            }
            let left =
                deadline.map_or(HALT_POLL, |deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_zero() {
                return false;
            }
            self.ended.wait_for(&mut registry, left.min(HALT_POLL));
        }
        true
    }

    /// At the log's limit: rolls back the writer, or expires the view, that holds its oldest part. False if
    /// nothing holds log below `cut`.
    pub(crate) fn evict_oldest(&self, cut: Lsn) -> Result<bool> {
        let mut registry = self.registry.lock();
        if registry.release_log_of_undone() {
            return Ok(true);
        }
        match registry.oldest_holder(cut) {
            None => return Ok(false),
            Some(Holder::View(number)) => {
                self.expired_below.store(number + 1, Ordering::Release);
                registry.views.remove(&number);
                drop(registry);
                tracing::warn!("a snapshot has expired: it was held until the log reached its limit");
            }
            Some(Holder::Writer(writer)) => {
                drop(registry);
                self.roll_back_by_force(&writer)?;
            }
        }
        Ok(true)
    }

    fn roll_back_by_force(&self, writer: &Writer) -> Result<()> {
        self.abandon(writer, Some(self.too_large()));
        if self.status(writer.txn) != Some(Status::Loser) {
            // It got to its commit first. Views that cannot see it still need its log.
            self.log.flush()?;
            self.publish();
            return Ok(());
        }
        if writer.failure().is_some() {
            // Every read through its view fails from now on, so that view need not hold anything.
            self.registry.lock().views.retain(|_, view| view.owner != Some(writer.txn));
        }
        self.undo_and_release_log(writer.txn)
    }

    /// Undoes a loser. No row bears its stamp afterwards, so the views that were taken while it ran stop holding
    /// its log, and the ghosts made since it began.
    pub(crate) fn undo_and_release_log(&self, txn: TxnId) -> Result<()> {
        self.undo_all(txn)?;
        self.registry.lock().release_log_of_undone();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_commits_just_before_its_forced_rollback_keeps_its_log_for_older_views() {
        let dir = tempfile::tempdir().unwrap();
        let db = crate::Db::open(dir.path().join("store")).unwrap();
        let (txns, table) = (db.txns(), db.table("t").unwrap());
        let tx = db.begin().unwrap();
        tx.put(&table, "k", "new").unwrap();
        let snapshot = db.snapshot();
        let Some(Holder::Writer(chosen)) = txns.registry.lock().oldest_holder(Lsn::MAX) else {
            panic!("the writer holds the oldest log")
        };
        tx.commit().unwrap();
        txns.roll_back_by_force(&chosen).unwrap();
        txns.registry.lock().release_log_of_undone();

        assert_eq!(txns.horizon().seen, chosen.txn.first_lsn());
        assert_eq!(snapshot.get(&table, "k").unwrap(), None);
        assert_eq!(db.get(&table, "k").unwrap().unwrap(), b"new");
    }

    #[test]
    fn a_change_in_a_table_that_has_been_collected_does_not_hold_up_its_rollback() {
        let dir = tempfile::tempdir().unwrap();
        let options = crate::Options { background: false, ..crate::Options::new() };
        let db = options.open(dir.path().join("store")).unwrap();
        let (txns, doomed) = (db.txns(), db.table("doomed").unwrap());
        let root = txns.find_table("doomed").unwrap().unwrap().tree.0;
        let late = db.begin().unwrap();
        db.drop_table("doomed").unwrap();
        late.put(&doomed, "k", "v").unwrap();
        // Only its view keeps the table in being.
        txns.registry.lock().views.clear();
        txns.collect_garbage(usize::MAX).unwrap();
        assert!(txns.trees.pool.index.entry(root).unwrap().is_free());

        late.rollback().unwrap();
        assert!(txns.losers().is_empty());
    }
}
