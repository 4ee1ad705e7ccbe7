//! Making a snapshot that has been received the state.

use openraft::{Node, NodeId, SnapshotMeta};

use super::StateReader;
use crate::codec::decode;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::snapshot::Received;
use crate::store::Meta;

/// One commit switches the tables, the applied position, the membership and the start of the log.
pub(super) fn install<N: NodeId, Address: Node>(
    log: &Log<N>,
    state: &StateReader,
    expected: &SnapshotMeta<N, Address>,
    received: Received,
) -> Result<()> {
    let meta: SnapshotMeta<N, Address> = decode("a snapshot's metadata", &received.meta)?;
    if meta != *expected {
        return Err(Error::BadSnapshot { reason: "its rows belong to other metadata than came with it" });
    }
    let last = meta.last_log_id.as_ref().ok_or(Error::BadSnapshot { reason: "it covers no entry" })?;
    // Kept before the commit, since one that fails may be durable all the same. The next open drops the set that lost.
    let tables = received.tables.keep();
    let store = &log.store;
    store.db.write_with(|tx| {
        store.put(tx, Meta::Generation, &tables.generation())?;
        store.put(tx, Meta::Applied, last)?;
        store.put(tx, Meta::Membership, &meta.last_membership)?;
        log.record_purge(tx, last)
    })?;
    log.finish_purge(last);
    state.replace_tables(tables).drop_from(store)
}
