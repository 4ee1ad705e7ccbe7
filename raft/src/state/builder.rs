//! openraft's snapshot builder.

use std::fmt;

use openraft::ErrorVerb::Read;
use openraft::{ErrorSubject, RaftSnapshotBuilder, RaftTypeConfig, Snapshot, StorageError};

use crate::error::{During, Error, Result};

/// Gives openraft the state as it was when the builder was made, once. Nothing is copied.
pub struct SnapshotBuilder<C: RaftTypeConfig> {
    /// In a mutex only because openraft wants a builder to be `Sync`, and does not ask that of a snapshot.
    snapshot: parking_lot::Mutex<Option<Result<Snapshot<C>>>>,
}

impl<C: RaftTypeConfig> SnapshotBuilder<C> {
    pub(super) fn new(snapshot: Result<Snapshot<C>>) -> SnapshotBuilder<C> {
        SnapshotBuilder { snapshot: Some(snapshot).into() }
    }
}

impl<C: RaftTypeConfig> RaftSnapshotBuilder<C> for SnapshotBuilder<C> {
    async fn build_snapshot(&mut self) -> Result<Snapshot<C>, StorageError<C::NodeId>> {
        let used = Error::BadSnapshot { reason: "its builder has been used already" };
        self.snapshot.get_mut().take().unwrap_or(Err(used)).during(Read, ErrorSubject::Snapshot(None))
    }
}

impl<C: RaftTypeConfig> fmt::Debug for SnapshotBuilder<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotBuilder").finish_non_exhaustive()
    }
}
