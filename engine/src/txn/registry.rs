//! The writers that are not yet visible, and the views that hold the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Txns, View};
use crate::btree::Horizon;
use crate::ids::{Lsn, TxnId};
use crate::log::Claim;
use crate::page::Record;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Running,
    /// Validated and logged, and not yet visible.
    Committing,
    /// It will never commit, and anyone may undo it.
    Loser,
}

/// A transaction's records. Locked while one is logged or undone.
pub(super) struct Chain {
    pub txn: TxnId,
    pub undo_next: Lsn,
    /// False once it may log no more changes.
    pub open: bool,
}

struct Writer {
    txn: TxnId,
    status: Status,
    chain: Arc<Mutex<Chain>>,
}

struct Hold {
    /// The oldest log that the view needs.
    needs: Lsn,
    upper: Lsn,
    /// The writers that it cannot see, less those that were rolled back by force.
    unseen: Vec<TxnId>,
    since: Instant,
}

#[derive(Default)]
pub(super) struct Registry {
    /// Ascending.
    writers: Vec<Writer>,
    /// In commit order, each with the log that must be durable before it shows.
    committing: VecDeque<(TxnId, Lsn)>,
    /// By number. Later views need no older log than earlier ones.
    views: BTreeMap<u64, Hold>,
    next_view: u64,
    visible: u64,
    /// Where the log stood when a view last expired.
    last_expiry: Lsn,
}

impl Registry {
    pub(super) fn with_losers(losers: impl Iterator<Item = (TxnId, Lsn)>) -> Registry {
        let loser = |(txn, undo_next)| Writer {
            txn,
            status: Status::Loser,
            chain: Arc::new(Chain { txn, undo_next, open: false }.into()),
        };
        Registry { writers: losers.map(loser).collect(), ..Registry::default() }
    }

    fn find(&self, txn: TxnId) -> Option<usize> {
        self.writers.binary_search_by_key(&txn, |writer| writer.txn).ok()
    }

    fn remove(&mut self, txn: TxnId) {
        if let Some(at) = self.find(txn) {
            self.writers.remove(at);
        }
    }

    fn set_status(&mut self, txn: TxnId, status: Status) {
        if let Some(at) = self.find(txn) {
            self.writers[at].status = status;
        }
    }
}

impl Txns {
    /// It holds the log and ghosts until it is released.
    pub(crate) fn view(&self) -> View {
        let since = Instant::now();
        let mut registry = self.registry.lock();
        let (number, upper) = (registry.next_view, self.log.end());
        let unseen: Vec<TxnId> = registry.writers.iter().map(|writer| writer.txn).collect();
        let horizon = unseen.first().map_or(upper, |txn| txn.first_lsn());
        registry.next_view += 1;
        registry.views.insert(number, Hold { needs: horizon, upper, unseen: unseen.clone(), since });
        View { number, upper, unseen, horizon, commits: registry.visible }
    }

    pub(crate) fn release(&self, view: &View) {
        self.registry.lock().views.remove(&view.number);
    }

    pub(crate) fn with_view<T>(&self, read: impl FnOnce(&View) -> T) -> T {
        let view = self.view();
        let result = read(&view);
        self.release(&view);
        result
    }

    /// To be asked after a read, since what the view needed may have gone during it.
    #[inline]
    pub(crate) fn check_view(&self, view: &View) -> Result<()> {
        if view.number < self.expired_below.load(Ordering::Acquire) {
            Err(Error::SnapshotExpired)
        } else {
            Ok(())
        }
    }

    pub(crate) fn horizon(&self) -> Horizon {
        let registry = self.registry.lock();
        let settled = registry.writers.first().map_or(self.log.end(), |writer| writer.txn.first_lsn());
        Horizon {
            seen: registry.views.values().next().map_or(settled, |hold| hold.needs.min(settled)),
            settled,
        }
    }

    /// The oldest view's age, and the log that it holds.
    pub(crate) fn oldest_view(&self) -> Option<(Duration, u64)> {
        self.registry
            .lock()
            .views
            .values()
            .next()
            .map(|hold| (hold.since.elapsed(), self.log.end().since(hold.needs)))
    }

    pub(super) fn status(&self, txn: TxnId) -> Option<Status> {
        let registry = self.registry.lock();
        registry.find(txn).map(|at| registry.writers[at].status)
    }

    pub(super) fn chain(&self, txn: TxnId) -> Option<Arc<Mutex<Chain>>> {
        let registry = self.registry.lock();
        registry.find(txn).map(|at| registry.writers[at].chain.clone())
    }

    /// Whether a writer may have changes to undo in a dropped table, and no view that holds that table.
    pub(super) fn has_unsheltered_writers(&self) -> bool {
        let registry = self.registry.lock();
        registry
            .writers
            .iter()
            .any(|writer| writer.status == Status::Loser || writer.txn.first_lsn() < registry.last_expiry)
    }

    pub(crate) fn losers(&self) -> Vec<TxnId> {
        self.registry
            .lock()
            .writers
            .iter()
            .filter(|writer| writer.status == Status::Loser)
            .map(|writer| writer.txn)
            .collect()
    }

    /// Whether any commit that `view` does not see has been validated.
    pub(super) fn has_commits_after(&self, view: &View) -> bool {
        let registry = self.registry.lock();
        registry.visible + registry.committing.len() as u64 > view.commits
    }

    pub(super) fn register(&self) -> Result<(TxnId, Arc<Mutex<Chain>>)> {
        // Logged under the lock, so that every view either lists the writer or lies wholly before it.
        let mut registry = self.registry.lock();
        let [span] = self.log.append(&[Record::Begin], Claim::Ordinary)?;
        let txn = TxnId(span.lsn.0);
        let chain = Arc::new(Mutex::new(Chain { txn, undo_next: Lsn::NONE, open: true }));
        registry.writers.push(Writer { txn, status: Status::Running, chain: chain.clone() });
        Ok((txn, chain))
    }

    /// Logs the commit. Gives the log that must be durable before it and all earlier commits may show.
    pub(super) fn log_commit(&self, txn: TxnId, durable: bool) -> Result<Lsn> {
        let mut registry = self.registry.lock();
        let [span] = self.log.append(&[Record::Commit(txn)], Claim::Reserved)?;
        let needed = if durable {
            span.end
        } else {
            registry.committing.back().map_or(Lsn::NONE, |(_, needed)| *needed)
        };
        registry.set_status(txn, Status::Committing);
        registry.committing.push_back((txn, needed));
        Ok(needed)
    }

    /// Shows the commits whose wait is over, in order.
    pub(super) fn publish(&self) {
        let (mut registry, durable) = (self.registry.lock(), self.log.durable());
        while let Some((txn, _)) = registry.committing.pop_front_if(|(_, needed)| *needed <= durable) {
            registry.remove(txn);
            registry.visible += 1;
        }
        drop(registry);
        self.ended.notify_all();
    }

    pub(super) fn mark_loser(&self, txn: TxnId) {
        self.registry.lock().set_status(txn, Status::Loser);
        self.ended.notify_all();
    }

    pub(super) fn log_abort(&self, txn: TxnId) -> Result<()> {
        let mut registry = self.registry.lock();
        if registry.find(txn).is_some() {
            self.log.append(&[Record::Abort(txn)], Claim::Reserved)?;
            registry.remove(txn);
            self.ended.notify_all();
        }
        Ok(())
    }

    /// Waits until `txn` is visible or can be undone. False at the deadline.
    pub(crate) fn await_end(&self, txn: TxnId, deadline: Option<Instant>) -> bool {
        let mut registry = self.registry.lock();
        while registry.find(txn).is_some_and(|at| registry.writers[at].status != Status::Loser) {
            if self.log.writable().is_err() {
                return true;
            }
            if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return false;
            }
            self.ended.wait_for(&mut registry, Duration::from_millis(50));
        }
        true
    }

    /// At the log's limit: rolls back the writer, or expires the views, that hold its oldest part. False if
    /// nothing holds log below `cut`.
    pub(crate) fn evict_oldest(&self, cut: Lsn) -> Result<bool> {
        let mut registry = self.registry.lock();
        let writer = registry.writers.first().filter(|writer| writer.txn.first_lsn() < cut);
        let view = registry
            .views
            .first_key_value()
            .map(|(number, hold)| (*number, hold.needs))
            .filter(|(_, needs)| *needs < cut);
        let writer = writer.filter(|writer| view.is_none_or(|(_, needs)| writer.txn.first_lsn() <= needs));
        let Some((txn, chain)) = writer.map(|writer| (writer.txn, writer.chain.clone())) else {
            let Some((number, _)) = view else { return Ok(false) };
            tracing::warn!("a snapshot has expired: it was held until the log reached its limit");
            self.expired_below.store(number + 1, Ordering::Release);
            registry.views.remove(&number);
            registry.last_expiry = self.log.end();
            return Ok(true);
        };
        drop(registry);

        std::mem::replace(&mut chain.lock().open, false).then(|| self.mark_loser(txn));
        match self.status(txn) {
            Some(Status::Loser) => self.dismiss(txn)?,
            // It has committed meanwhile, or is about to end, and views still need its log.
            _ => self.log.flush().map(|()| self.publish())?,
        }
        Ok(true)
    }

    /// Undoes a loser. Those who could not see it then have no need of its log, or of the ghosts since.
    pub(crate) fn dismiss(&self, txn: TxnId) -> Result<()> {
        self.undo_all(txn)?;
        for hold in self.registry.lock().views.values_mut() {
            hold.unseen.retain(|unseen| *unseen != txn);
            hold.needs = hold.unseen.first().map_or(hold.upper, |txn| txn.first_lsn());
        }
        Ok(())
    }
}
