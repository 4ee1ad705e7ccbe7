//! The bytes of format 2's log records and root, with the kinds and fields that no stored fixture has.

use mendb_blockdev::Side;

use crate::ids::{Lsn, PageId, Timestamp, TreeId, TxnId};
use crate::layout::{Compression, Format, Layout, Redundancy};
use crate::log::LogMark;
use crate::lost::LostRange;
use crate::maintenance::Root;
use crate::page::{CellKind, Change, Owner, PageRecord, Record, Stamp, TableSlot, Version};
use crate::recovery::NewDevice;
use crate::stripe::{Generation, StripeId};

const OWNER: Owner = Owner { txn: TxnId(1000), undo_next: Lsn(1200) };
const LOAD: Record<'_> =
    Record::Load { owner: OWNER, tree: TreeId(PageId(260)), low: b"a", high: b"z", leaves: 3 };
const NOT_UNDONE: Record<'_> = Record::NotUndone { txn: TxnId(900), page: PageId(300) };

fn from_hex(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn page_record(owner: Option<Owner>, change: Change<'_>) -> Record<'_> {
    Record::Page(PageRecord { page: PageId(300), prev: Lsn(1100), owner, undo: None, change })
}

#[test]
fn rare_records_are_read_as_they_were_written() {
    let stamp = Stamp { lsn: Lsn(950), txn: TxnId(900) };
    let version = Version { stamp, kind: CellKind::Ghost, value: b"v" };
    let old_zone = TableSlot::OldZone { zone: 9, oldest_needed_lsn: Some(Lsn(700)) };
    let cases = [
        (Record::Commit(TxnId(1000), Some(Timestamp(1_800_000_000_000_000))), "0e000002e8070080982817650600"),
        (Record::Abort(TxnId(1000)), "06000003e807"),
        (NOT_UNDONE, "080000098407ac02"),
        (Record::Filler(3), "0700000a000000"),
        (LOAD, "0f00000de807c80184020161017a03"),
        (
            Record::Stripe { id: StripeId(5), slot: old_zone },
            "3500000c0502010000bc020000000000000900000000000000000000000000000000000000000000\
             00000000000000000000000000",
        ),
        (
            page_record(Some(OWNER), Change::Set { slot: 2, key: b"k", version }),
            "16000008ac02cc080302016bb60732020176e807c801",
        ),
        (page_record(Some(OWNER), Change::Cut { from: 2, to: 5 }), "0f000008ac02cc08040205e807c801"),
        (page_record(Some(OWNER), Change::Unload { load: Lsn(1050) }), "0f000008ac02cc080d9a08e807c801"),
        (
            page_record(None, Change::Purge { horizon: Lsn(800), settled: Lsn(900) }),
            "0d000006ac02cc0805a0068407",
        ),
        (
            page_record(None, Change::Void { txn: TxnId(1000), low: b"a", high: None }),
            "0e000006ac02cc0809e807016100",
        ),
    ];
    for (record, hex) in cases {
        assert_eq!(Record::decode(&from_hex(hex)), Some(record));
    }
}

#[test]
fn a_root_with_every_field_set_is_read_as_it_was_written() {
    let mut log = LogMark::new(vec![3, 4, 7], &[Record::Begin]);
    for (lsn, record) in [(1000, Record::Begin), (1300, LOAD), (1400, NOT_UNDONE)] {
        log.summary.note(Lsn(lsn), &record);
    }
    assert_eq!(log.summary.not_undone(), [TxnId(900)..=TxnId(900)]);
    let layout = Layout { page_size: 8192, redundancy: Redundancy::Mirror, compression: Compression::None };
    let mut root = Root {
        starts: vec![Lsn(500), Lsn(600)],
        lost: vec![LostRange { table: "t".into(), from: b"c".into(), to: Some(b"d".into()) }],
        scrub_position: StripeId(11),
        scrubbed_at: 1_800_000_000,
        parked: Some(Generation::new(2, 3)),
        ..Root::new(layout, Some(12), log, Default::default())
    };
    root.media.pair = ["/a".into(), "/b".into()];
    root.media.new_device = Some(NewDevice { side: Side::B, next: StripeId(6) });
    root.media.archive = Some(("/log".into(), Lsn(800)));
    root.media.archive_errno = Some(28);
    root.media.full_backup = Some("/backup".into());
    root.media.unfinished = true;
    let hex = "804001010c01020302070101000080c03f01e807940ad80401060000000000000900000000000000\
             000000018407840784c03f040400000102f403d804008002010174016301640b80a4a7da06022f61\
             022f62042f6c6f67072f6261636b7570a0060206018380808020001c00";
    assert_eq!(Root::decode(&from_hex(hex), Format::V2, 30), Some(root));
}
