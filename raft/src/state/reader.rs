//! Reading the state.

use std::fmt;
use std::sync::Arc;

use mendb::Snapshot;
use parking_lot::RwLock;

use crate::error::{Error, Result};
use crate::store::Store;
use crate::tables::Tables;

/// Reads this node's copy of the state. Cheap to clone.
#[derive(Clone)]
pub struct StateReader {
    store: Arc<Store>,
    tables: Arc<RwLock<Arc<Tables>>>,
}

impl StateReader {
    pub(super) fn new(store: Arc<Store>, tables: Tables) -> StateReader {
        StateReader { store, tables: Arc::new(RwLock::new(Arc::new(tables))) }
    }

    /// Runs `read` on the state as it is now, on a thread that may block. A follower's state may lag: for the latest,
    /// first call `ensure_linearizable` on the leader.
    ///
    /// If `read` returns a [loss](Error::is_data_loss), the node stops, and every later read fails.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Snapshot, &Tables) -> mendb::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let state = self.clone();
        let job = self.store.run(move |_| {
            let (snapshot, tables) = state.view();
            Ok(read(&snapshot, &tables)?)
        });
        job.await
    }

    /// The snapshot is taken under the lock, and so before an install drops these tables.
    pub(super) fn view(&self) -> (Snapshot, Arc<Tables>) {
        let tables = self.tables.read();
        (self.store.db.snapshot(), tables.clone())
    }

    pub(super) fn tables(&self) -> Arc<Tables> {
        self.tables.read().clone()
    }

    /// Gives the old ones.
    pub(super) fn replace_tables(&self, tables: Tables) -> Arc<Tables> {
        std::mem::replace(&mut self.tables.write(), Arc::new(tables))
    }
}

impl fmt::Debug for StateReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateReader").field("tables", &self.tables().names()).finish_non_exhaustive()
    }
}
