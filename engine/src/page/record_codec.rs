//! The bytes of a log record.
//!
//! ```text
//! | frame: length (24 bits), kind (7 bits), joined (1 bit) | fields, in the order of `encode` |
//! ```
//!
//! `joined` ties a record to the next: a system transaction is a run of joined records, and counts only
//! if its last record is in the log.

use std::time::{Duration, UNIX_EPOCH};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::entry::{Entry, PackedEntry, PackedLocation, PackedSlot};
use super::format::{CellKind, Stamp, Version};
use super::record::{ChainBlocks, Change, LogImage, Owner, PageRecord, Record, SharedEnds, Undo};
use crate::codec::{Decoder, Encode};
use crate::event::{Cause, RepairEvent, Source, Structure};
use crate::ids::{Timestamp, TreeId, TxnId};
use crate::layout::MAX_PAGE_SIZE;
use crate::stripe::StripeId;

const BEGIN: u8 = 1;
const COMMIT: u8 = 2;
const ABORT: u8 = 3;
/// Read, and never written.
const INDEX_OF_FORMAT_1: u8 = 4;
const REPAIR: u8 = 5;
const SYSTEM: u8 = 6;
const UPDATE: u8 = 7;
const COMPENSATION: u8 = 8;
const NOT_UNDONE: u8 = 9;
const FILLER: u8 = 10;
const INDEX: u8 = 11;
const STRIPE: u8 = 12;
const LOAD: u8 = 13;

/// Where an update says whether its row had a version before: it had, and only the changed part of that follows.
const BEFORE_IN_PART: u8 = 2;

/// The first bytes of a record.
#[derive(Clone, Copy)]
pub(crate) struct Frame {
    /// Of the whole record.
    pub len: usize,
    pub joined: bool,
    kind: u8,
}

impl Frame {
    pub(crate) const LEN: usize = 4;
    pub(crate) const MAX_RECORD: usize = 2 * MAX_PAGE_SIZE;

    pub(crate) fn decode(bytes: &[u8]) -> Option<Frame> {
        let word = U32::read_from_prefix(bytes).ok()?.0.get();
        let frame = Frame {
            len: (word & 0xff_ffff) as usize,
            kind: (word >> 24) as u8 & 0x7f,
            joined: word >> 31 == 1,
        };
        (Frame::LEN..=Frame::MAX_RECORD).contains(&frame.len).then_some(frame)
    }
}

impl<'a> Record<'a> {
    #[inline]
    pub(crate) fn encode(&self, joined: bool, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; Frame::LEN]);
        let kind = match self {
            Record::Begin => BEGIN,
            Record::Commit(txn, time) => {
                out.int(txn.0);
                if let Some(time) = time {
                    out.extend(time.0.to_le_bytes());
                }
                COMMIT
            }
            Record::Abort(txn) => {
                out.int(txn.0);
                ABORT
            }
            Record::Index { page, entry, replaced, chain_blocks } => {
                out.int(page.0);
                out.extend_from_slice(entry.pack().as_bytes());
                out.bytes(replaced.map(PackedLocation::new).as_slice().as_bytes());
                out.bytes(chain_blocks.marks().as_bytes());
                INDEX
            }
            Record::Load { owner, tree, low, high, leaves } => {
                encode_owner(*owner, out);
                out.int(tree.0.0);
                out.bytes(low);
                out.bytes(high);
                out.int((*leaves).into());
                LOAD
            }
            Record::Stripe { id, slot } => {
                out.int(id.0.into());
                out.extend_from_slice(slot.pack().as_bytes());
                STRIPE
            }
            Record::Repair(event) => {
                encode_event(event, out);
                REPAIR
            }
            Record::NotUndone { txn, page } => {
                out.int(txn.0);
                out.int(page.0);
                NOT_UNDONE
            }
            Record::Filler(len) => {
                out.resize(out.len() + usize::from(*len), 0);
                FILLER
            }
            Record::Page(record) => encode_page(record, out),
        };
        let word = (out.len() - start) as u32 | u32::from(kind) << 24 | u32::from(joined) << 31;
        out[start..start + Frame::LEN].copy_from_slice(&word.to_le_bytes());
    }

    /// `bytes` must be exactly one record.
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Record<'a>> {
        let frame = Frame::decode(bytes).filter(|frame| frame.len == bytes.len())?;
        let input = &mut Decoder(&bytes[Frame::LEN..]);
        let record = match frame.kind {
            BEGIN => Record::Begin,
            COMMIT => Record::Commit(input.txn()?, input.fixed::<U64>().map(|time| Timestamp(time.get()))),
            ABORT => Record::Abort(input.txn()?),
            INDEX => Record::Index {
                page: input.page()?,
                entry: input.fixed::<PackedEntry>()?.unpack(),
                replaced: match input.bytes()? {
                    [] => None,
                    bytes => Some(PackedLocation::read_from_bytes(bytes).ok()?.unpack()),
                },
                chain_blocks: decode_chain_blocks(input)?,
            },
            INDEX_OF_FORMAT_1 => Record::Index {
                page: input.page()?,
                entry: Entry::from_format1(input.fixed()?),
                replaced: None,
                chain_blocks: decode_chain_blocks(input)?,
            },
            LOAD => Record::Load {
                owner: decode_owner(input)?,
                tree: TreeId(input.page()?),
                low: input.bytes()?,
                high: input.bytes()?,
                leaves: input.int()?,
            },
            STRIPE => {
                let id = StripeId(input.int()?);
                Record::Stripe { id, slot: input.fixed::<PackedSlot>()?.unpack(id)? }
            }
            REPAIR => Record::Repair(decode_event(input)?),
            NOT_UNDONE => Record::NotUndone { txn: input.txn()?, page: input.page()? },
            FILLER => Record::Filler(std::mem::take(&mut input.0).len().try_into().ok()?),
            SYSTEM | UPDATE | COMPENSATION => Record::Page(decode_page(frame.kind, input)?),
            _ => return None,
        };
        input.0.is_empty().then_some(record)
    }
}

fn decode_chain_blocks(input: &mut Decoder<'_>) -> Option<ChainBlocks> {
    Some(ChainBlocks::new(<[U32]>::ref_from_bytes(input.bytes()?).ok()?.iter().copied()))
}

#[inline]
fn encode_page(record: &PageRecord<'_>, out: &mut Vec<u8>) -> u8 {
    out.int(record.page.0);
    out.int(record.prev.0);
    encode_change(&record.change, out);
    let Some(owner) = record.owner else { return SYSTEM };
    encode_owner(owner, out);
    let Some(undo) = &record.undo else { return COMPENSATION };
    out.int(undo.tree.0.0);
    if undo.shared == SharedEnds::default() {
        out.push(undo.before.is_some().into());
    } else {
        out.push(BEFORE_IN_PART);
        out.int(undo.shared.start.into());
        out.int(undo.shared.end.into());
    }
    if let Some(before) = &undo.before {
        encode_version(before, out);
    }
    UPDATE
}

fn decode_page<'a>(kind: u8, input: &mut Decoder<'a>) -> Option<PageRecord<'a>> {
    let (page, prev, change) = (input.page()?, input.lsn()?, decode_change(input)?);
    let mut record = PageRecord { page, prev, change, owner: None, undo: None };
    if kind != SYSTEM {
        record.owner = Some(decode_owner(input)?);
    }
    if kind == UPDATE {
        let tree = TreeId(input.page()?);
        let form: u8 = input.int()?;
        let shared = match form {
            BEFORE_IN_PART => SharedEnds { start: input.int()?, end: input.int()? },
            _ => SharedEnds::default(),
        };
        if shared.len() > change.written_value().len() {
            return None;
        }
        let before = if form == 0 { None } else { Some(decode_version(input)?) };
        record.undo = Some(Undo { tree, before, shared });
    }
    Some(record)
}

#[inline]
fn encode_owner(owner: Owner, out: &mut Vec<u8>) {
    out.int(owner.txn.0);
    // The transaction's own start stands for the end of its chain.
    out.int(owner.undo_next.since(owner.txn.first_lsn()));
}

fn decode_owner(input: &mut Decoder<'_>) -> Option<Owner> {
    let (txn, ahead) = (input.txn()?, input.lsn()?);
    let undo_next = if ahead.is_some() { crate::ids::Lsn(txn.0 + ahead.0) } else { ahead };
    Some(Owner { txn, undo_next })
}

#[inline]
fn encode_change(change: &Change<'_>, out: &mut Vec<u8>) {
    match *change {
        Change::Format(LogImage::Ends { front, back }) | Change::Image(LogImage::Ends { front, back }) => {
            out.push(matches!(change, Change::Image(_)).into());
            out.bytes(front);
            out.bytes(back);
        }
        Change::Format(LogImage::Packed(body)) => {
            out.push(11);
            out.bytes(body);
        }
        Change::Image(LogImage::Packed(body)) => {
            out.push(12);
            out.bytes(body);
        }
        Change::Write { slot, key, kind, value } => {
            out.push(2);
            out.int(slot.into());
            out.bytes(key);
            out.push(kind as u8);
            out.bytes(value);
        }
        Change::Set { slot, key, version } => {
            out.push(3);
            out.int(slot.into());
            out.bytes(key);
            encode_version(&version, out);
        }
        Change::Cut { from, to } => {
            out.push(4);
            out.int(from.into());
            out.int(to.into());
        }
        Change::Unload { load } => {
            out.push(13);
            out.int(load.0);
        }
        Change::Purge { horizon, settled } => {
            out.push(5);
            out.int(horizon.0);
            out.int(settled.0);
        }
        Change::Split { key, foster } => {
            out.push(6);
            out.bytes(key);
            out.int(foster.0);
        }
        Change::Adopted => out.push(7),
        Change::Link { key, child } => {
            out.push(8);
            out.bytes(key);
            out.int(child.0);
        }
        Change::Repoint { slot, child } => {
            out.push(10);
            out.int(slot.into());
            out.int(child.0);
        }
        Change::Void { txn, low, high } => {
            out.push(9);
            out.int(txn.0);
            out.bytes(low);
            // No high fence is empty, so that can stand for none.
            out.bytes(high.unwrap_or_default());
        }
    }
}

fn decode_change<'a>(input: &mut Decoder<'a>) -> Option<Change<'a>> {
    Some(match input.int::<u8>()? {
        0 => Change::Format(LogImage::Ends { front: input.bytes()?, back: input.bytes()? }),
        1 => Change::Image(LogImage::Ends { front: input.bytes()?, back: input.bytes()? }),
        11 => Change::Format(LogImage::Packed(input.bytes()?)),
        12 => Change::Image(LogImage::Packed(input.bytes()?)),
        2 => Change::Write {
            slot: input.int()?,
            key: input.bytes()?,
            kind: CellKind::from_code(input.int()?)?,
            value: input.bytes()?,
        },
        3 => Change::Set { slot: input.int()?, key: input.bytes()?, version: decode_version(input)? },
        4 => Change::Cut { from: input.int()?, to: input.int()? },
        13 => Change::Unload { load: input.lsn()? },
        5 => Change::Purge { horizon: input.lsn()?, settled: input.lsn()? },
        6 => Change::Split { key: input.bytes()?, foster: input.page()? },
        7 => Change::Adopted,
        8 => Change::Link { key: input.bytes()?, child: input.page()? },
        10 => Change::Repoint { slot: input.int()?, child: input.page()? },
        9 => Change::Void {
            txn: input.txn()?,
            low: input.bytes()?,
            high: Some(input.bytes()?).filter(|high| !high.is_empty()),
        },
        _ => return None,
    })
}

fn encode_version(version: &Version<'_>, out: &mut Vec<u8>) {
    out.int(version.stamp.lsn.0);
    out.int(version.stamp.lsn.since(version.stamp.txn.first_lsn()));
    out.push(version.kind as u8);
    out.bytes(version.value);
}

fn decode_version<'a>(input: &mut Decoder<'a>) -> Option<Version<'a>> {
    let lsn = input.lsn()?;
    let stamp = Stamp { lsn, txn: TxnId(lsn.0.checked_sub(input.int()?)?) };
    Some(Version { stamp, kind: CellKind::from_code(input.int()?)?, value: input.bytes()? })
}

pub(crate) fn encode_event(event: &RepairEvent, out: &mut Vec<u8>) {
    out.extend([event.structure as u8, event.cause as u8, event.source as u8, event.on_second.into()]);
    out.int(event.page.unwrap_or(0));
    out.int(event.offset);
    out.int(event.chain_length.into());
    // Fixed widths, so that clocks never shift the LSNs of a seeded run.
    out.extend((event.stall.as_nanos() as u64).to_le_bytes());
    out.extend((event.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64).to_le_bytes());
}

pub(crate) fn decode_event(input: &mut Decoder<'_>) -> Option<RepairEvent> {
    Some(RepairEvent {
        structure: *Structure::ALL.get(input.int::<usize>()?)?,
        cause: *Cause::ALL.get(input.int::<usize>()?)?,
        source: *Source::ALL.get(input.int::<usize>()?)?,
        on_second: input.int::<u8>()? != 0,
        page: Some(input.int()?).filter(|page| *page != 0),
        offset: input.int()?,
        chain_length: input.int()?,
        stall: Duration::from_nanos(input.fixed::<U64>()?.get()),
        time: UNIX_EPOCH.checked_add(Duration::from_millis(input.fixed::<U64>()?.get()))?,
    })
}
