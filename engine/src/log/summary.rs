//! What the log adds up to: the table of open transactions, and the repairs so far. Appending and log analysis
//! keep it by the same code, so a checkpoint's copy is exact.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use crate::codec::{Decoder, Encode};
use crate::event::{Cause, RepairEvent, Source};
use crate::ids::{Lsn, TxnId};
use crate::layout::Format;
use crate::page::{Change, Owner, PageRecord, Record, Version, decode_event, encode_event};

const RECENT_REPAIRS: usize = 32;
const MAX_NOT_UNDONE: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogSummary {
    open: BTreeMap<TxnId, OpenTxn>,
    /// The sum over `open`.
    undo_reserve: u64,
    pub history: History,
    /// Transactions whose undo met a lost page. Once the list is full, its last range widens.
    not_undone: Vec<RangeInclusive<TxnId>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct OpenTxn {
    undo_next: Lsn,
    /// Log bytes that its undo may take.
    undo_reserve: u64,
    /// It has a [`Record::Load`], whose undo takes a record for each leaf that those rows lie in by then.
    has_loaded: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    pub by_cause: [u64; Cause::ALL.len()],
    /// Format 1 did not keep this, so it may add up to less.
    pub by_source: [u64; Source::ALL.len()],
    /// Oldest first.
    pub recent: VecDeque<RepairEvent>,
}

impl History {
    pub(crate) fn total(&self) -> u64 {
        self.by_cause.iter().sum()
    }

    fn note(&mut self, event: &RepairEvent) {
        self.by_cause[event.cause as usize] += 1;
        self.by_source[event.source as usize] += 1;
        if self.recent.len() >= RECENT_REPAIRS {
            self.recent.pop_front();
        }
        self.recent.push_back(event.clone());
    }
}

/// A compensation record without a row, and the record of the page write that it may force.
const UNDO_OVERHEAD: u64 = 120;

fn undo_cost(key: &[u8], restored: Option<Version<'_>>) -> u64 {
    UNDO_OVERHEAD + restored.map_or(0, |version| key.len() + version.value.len() + 24) as u64
}

impl LogSummary {
    pub(super) fn undo_reserve(&self) -> u64 {
        self.undo_reserve
    }

    /// For a new device, which has had no repairs.
    pub(crate) fn without_history(&self) -> LogSummary {
        LogSummary { history: History::default(), ..self.clone() }
    }

    pub(crate) fn not_undone(&self) -> &[RangeInclusive<TxnId>] {
        &self.not_undone
    }

    /// Whether a leaf beneath a lost branch may show a change of `txn` that was rolled back.
    pub(crate) fn may_not_be_undone(&self, txn: TxnId) -> bool {
        self.not_undone.iter().any(|txns| txns.contains(&txn))
    }

    /// Each open transaction, with the next record to undo.
    pub(crate) fn open(&self) -> impl Iterator<Item = (TxnId, Lsn)> {
        self.open.iter().map(|(txn, open)| (*txn, open.undo_next))
    }

    #[inline]
    pub(crate) fn note(&mut self, lsn: Lsn, record: &Record<'_>) {
        match record {
            Record::Begin => {
                self.open.insert(TxnId(lsn.0), OpenTxn { undo_reserve: UNDO_OVERHEAD, ..OpenTxn::default() });
                self.undo_reserve += UNDO_OVERHEAD;
            }
            Record::Commit(txn, _) | Record::Abort(txn) => {
                self.undo_reserve -= self.open.remove(txn).map_or(0, |open| open.undo_reserve)
            }
            Record::Page(record @ PageRecord { owner: Some(owner), .. }) => {
                self.note_change(lsn, record, *owner)
            }
            Record::Load { owner, leaves, .. } => {
                if let Some(open) = self.open.get_mut(&owner.txn) {
                    let reserve = UNDO_OVERHEAD * (u64::from(*leaves) + 1);
                    open.undo_next = lsn;
                    open.has_loaded = true;
                    open.undo_reserve += reserve;
                    self.undo_reserve += reserve;
                }
            }
            Record::Page(PageRecord { change: Change::Split { .. }, .. }) => {
                for open in self.open.values_mut().filter(|open| open.has_loaded) {
                    open.undo_reserve += UNDO_OVERHEAD;
                    self.undo_reserve += UNDO_OVERHEAD;
                }
            }
            Record::Repair(event) => self.history.note(event),
            Record::NotUndone { txn, .. } if !self.may_not_be_undone(*txn) => {
                match self.not_undone.get_mut(MAX_NOT_UNDONE - 1) {
                    Some(last) => *last = *txn.min(last.start())..=*txn.max(last.end()),
                    None => self.not_undone.push(*txn..=*txn),
                }
            }
            _ => {}
        }
    }

    #[inline]
    fn note_change(&mut self, lsn: Lsn, record: &PageRecord<'_>, owner: Owner) {
        let Some(open) = self.open.get_mut(&owner.txn) else { return };
        self.undo_reserve -= open.undo_reserve;
        if let Some(undo) = record.undo {
            let key = if let Change::Write { key, .. } = record.change { key } else { &[] };
            open.undo_next = lsn;
            open.undo_reserve += undo_cost(key, undo.before) + undo.shared.len() as u64;
        } else {
            let spent = match record.change {
                Change::Set { key, version, .. } => undo_cost(key, Some(version)),
                _ => UNDO_OVERHEAD,
            };
            open.undo_next = owner.undo_next;
            open.undo_reserve = open.undo_reserve.saturating_sub(spent);
        }
        self.undo_reserve += open.undo_reserve;
    }

    pub(crate) fn encode(&self, format: Format, out: &mut Vec<u8>) {
        let counts = |counts: &[u64], out: &mut Vec<u8>| {
            out.int(counts.len() as u64);
            counts.iter().for_each(|count| out.int(*count));
        };
        out.int(self.open.len() as u64);
        for (txn, open) in &self.open {
            out.int(txn.0);
            out.int(open.undo_next.0);
            out.int(open.undo_reserve);
            if format == Format::V2 {
                out.push(open.has_loaded.into());
            }
        }
        counts(&self.history.by_cause, out);
        if format == Format::V2 {
            counts(&self.history.by_source, out);
        }
        out.int(self.history.recent.len() as u64);
        self.history.recent.iter().for_each(|event| encode_event(event, out));
        out.int(self.not_undone.len() as u64);
        for txns in &self.not_undone {
            out.int(txns.start().0);
            out.int(txns.end().0);
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>, format: Format) -> Option<LogSummary> {
        // Small enough that sums of them cannot overflow.
        let count = |input: &mut Decoder<'_>| input.int::<u64>().filter(|value| *value < 1 << 44);
        let counts = |input: &mut Decoder<'_>, ours: &mut [u64]| {
            ours.iter_mut().zip(input.list(count)?).for_each(|(ours, stored)| *ours = stored);
            Some(())
        };
        let open = input.list(|input| {
            let (txn, undo_next, undo_reserve) = (input.txn()?, input.lsn()?, count(input)?);
            let has_loaded = format == Format::V2 && input.int::<u8>()? != 0;
            Some((txn, OpenTxn { undo_next, undo_reserve, has_loaded }))
        })?;
        let open = BTreeMap::from_iter(open);
        let mut history = History::default();
        counts(input, &mut history.by_cause)?;
        if format == Format::V2 {
            counts(input, &mut history.by_source)?;
        }
        history.recent = input.list(decode_event)?.into();
        let not_undone = input.list(|input| Some(input.txn()?..=input.txn()?))?;
        let undo_reserve = open.values().try_fold(0, |sum: u64, open| sum.checked_add(open.undo_reserve))?;
        Some(LogSummary { open, undo_reserve, history, not_undone })
    }
}
