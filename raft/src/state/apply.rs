//! Applying entries, in transactions that fit in mendb's log.

use mendb::Error::{LogFull, TransactionTooLarge};
use mendb::{Durability, Transaction};
use openraft::{Entry, EntryPayload, RaftTypeConfig, StoredMembership};

use crate::error::{Error, Result};
use crate::store::{Meta, Store};
use crate::tables::Tables;

/// openraft hands over all that is committed at once, however much that is.
const MAX_ENTRIES_PER_TRANSACTION: usize = 256;

pub(super) type ApplyFn<C> = dyn Fn(&mut Transaction, &Tables, &<C as RaftTypeConfig>::D) -> mendb::Result<<C as RaftTypeConfig>::R>
    + Send
    + Sync;

pub(super) fn apply_in_steps<C: RaftTypeConfig<R: Default>>(
    store: &Store,
    tables: &Tables,
    apply: &ApplyFn<C>,
    entries: &[Entry<C>],
) -> Result<Vec<C::R>> {
    let mut responses = Vec::with_capacity(entries.len());
    let mut step_len = MAX_ENTRIES_PER_TRANSACTION;
    while responses.len() < entries.len() {
        let rest = &entries[responses.len()..];
        let step = &rest[..step_len.min(rest.len())];
        // The last commit's flush covers all before it.
        let durability = if step.len() < rest.len() { Durability::Relaxed } else { Durability::Immediate };
        let applied = store.db.write_with(|tx| {
            let responses = apply_step(store, tx, tables, apply, step)?;
            tx.set_durability(durability);
            Ok(responses)
        });
        match applied {
            Ok(step_responses) => responses.extend(step_responses),
            // How much a command writes cannot be known beforehand.
            Err(Error::Store(TransactionTooLarge { .. } | LogFull)) if step.len() > 1 => step_len = 1,
            Err(error) => return Err(error),
        }
    }
    Ok(responses)
}

fn apply_step<C: RaftTypeConfig<R: Default>>(
    store: &Store,
    tx: &mut Transaction,
    tables: &Tables,
    apply: &ApplyFn<C>,
    entries: &[Entry<C>],
) -> Result<Vec<C::R>> {
    let mut responses = Vec::with_capacity(entries.len());
    for entry in entries {
        responses.push(match &entry.payload {
            EntryPayload::Blank => C::R::default(),
            EntryPayload::Normal(command) => apply(tx, tables, command)?,
            EntryPayload::Membership(membership) => {
                let membership = StoredMembership::new(Some(entry.log_id.clone()), membership.clone());
                store.put(tx, Meta::Membership, &membership)?;
                C::R::default()
            }
        });
    }
    let last = entries.last().expect("a step has an entry");
    store.put(tx, Meta::Applied, &last.log_id)?;
    Ok(responses)
}
