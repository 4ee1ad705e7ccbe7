//! What the log adds up to: the open transactions and the repairs so far. Appending and log analysis keep
//! it the same way, so a checkpoint's copy is exact.

use std::collections::{BTreeMap, VecDeque};

use crate::codec::{Decoder, Encode};
use crate::event::{Cause, RepairEvent};
use crate::ids::{Lsn, TxnId};
use crate::page::{Change, Record, Version, decode_event, encode_event};

const RECENT_REPAIRS: usize = 32;
const MOST_NOT_UNDONE: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ledger {
    open: BTreeMap<TxnId, Open>,
    owed: u64,
    pub history: History,
    /// The first and last of each run of transactions whose undo met a lost page.
    not_undone: Vec<(TxnId, TxnId)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Open {
    undo_next: Lsn,
    /// Log bytes that its undo may take.
    owed: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    pub by_cause: [u64; Cause::ALL.len()],
    /// Oldest first.
    pub recent: VecDeque<RepairEvent>,
}

/// A compensation record, and the record of the page write that it may force.
fn undo_cost(restored: Option<(&[u8], Version<'_>)>) -> u64 {
    120 + restored.map_or(0, |(key, version)| key.len() + version.value.len() + 24) as u64
}

impl Ledger {
    pub(super) fn owed(&self) -> u64 {
        self.owed
    }

    /// For a new device, which has had no repairs.
    pub(crate) fn without_history(&self) -> Ledger {
        Ledger { history: History::default(), ..self.clone() }
    }

    /// Whether a leaf beneath a lost branch may show a change of `txn` that was rolled back.
    pub(crate) fn doubts(&self, txn: TxnId) -> bool {
        self.not_undone.iter().any(|(first, last)| (*first..=*last).contains(&txn))
    }

    /// Each open transaction, with the next record to undo.
    pub(crate) fn open(&self) -> impl Iterator<Item = (TxnId, Lsn)> {
        self.open.iter().map(|(txn, open)| (*txn, open.undo_next))
    }

    #[inline]
    pub(crate) fn note(&mut self, lsn: Lsn, record: &Record<'_>) {
        match record {
            Record::Begin => {
                self.open.insert(TxnId(lsn.0), Open { undo_next: Lsn::NONE, owed: undo_cost(None) });
                self.owed += undo_cost(None);
            }
            Record::Commit(txn) | Record::Abort(txn) => {
                self.owed -= self.open.remove(txn).map_or(0, |open| open.owed)
            }
            Record::Page(record) => {
                let Some(owner) = record.owner else { return };
                let Some(open) = self.open.get_mut(&owner.txn) else { return };
                self.owed -= open.owed;
                *open = match (record.undo, record.change) {
                    (Some(undo), change) => {
                        let key = if let Change::Write { key, .. } = change { key } else { &[] };
                        Open {
                            undo_next: lsn,
                            owed: open.owed + undo_cost(undo.before.map(|before| (key, before))),
                        }
                    }
                    (None, change) => {
                        let restored = if let Change::Set { key, version, .. } = change {
                            Some((key, version))
                        } else {
                            None
                        };
                        Open {
                            undo_next: owner.undo_next,
                            owed: open.owed.saturating_sub(undo_cost(restored)),
                        }
                    }
                };
                self.owed += open.owed;
            }
            Record::Repair(event) => {
                let History { by_cause, recent } = &mut self.history;
                by_cause[event.cause as usize] += 1;
                if recent.len() >= RECENT_REPAIRS {
                    recent.pop_front();
                }
                recent.push_back(event.clone());
            }
            Record::NotUndone { txn, .. } if !self.doubts(*txn) => {
                match self.not_undone.get_mut(MOST_NOT_UNDONE - 1) {
                    Some((first, last)) => (*first, *last) = (*txn.min(first), *txn.max(last)),
                    None => self.not_undone.push((*txn, *txn)),
                }
            }
            Record::Index { .. } | Record::NotUndone { .. } | Record::Filler(_) => {}
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.int(self.open.len() as u64);
        for (txn, open) in &self.open {
            out.int(txn.0);
            out.int(open.undo_next.0);
            out.int(open.owed);
        }
        out.int(self.history.by_cause.len() as u64);
        self.history.by_cause.iter().for_each(|count| out.int(*count));
        out.int(self.history.recent.len() as u64);
        self.history.recent.iter().for_each(|event| encode_event(event, out));
        out.int(self.not_undone.len() as u64);
        self.not_undone.iter().flat_map(|(first, last)| [first, last]).for_each(|txn| out.int(txn.0));
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Option<Ledger> {
        let small = |input: &mut Decoder<'_>| input.int::<u64>().filter(|value| *value < 1 << 44);
        let open = input
            .list(|input| Some((input.txn()?, Open { undo_next: input.lsn()?, owed: small(input)? })))?;
        let open = BTreeMap::from_iter(open);
        let mut history = History::default();
        for (ours, count) in history.by_cause.iter_mut().zip(input.list(small)?) {
            *ours = count;
        }
        history.recent = input.list(decode_event)?.into();
        let not_undone = input.list(|input| Some((input.txn()?, input.txn()?)))?;
        let owed = open.values().try_fold(0, |sum: u64, open| sum.checked_add(open.owed))?;
        Some(Ledger { owed, open, history, not_undone })
    }
}
