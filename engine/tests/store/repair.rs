//! Single-page failures: detection, each source of a backup, and what the index costs.

use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use mendb::{Backend, Cause, Db, Options, Source, Table, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, Rows, assert_clean, bytes, fill, key, read_all};

/// A leaf, a branch, a root and a page of a large value.
fn victims(db: &Db, table: &Table) -> [u64; 4] {
    let (info, large) = (db.inspect_key(table, key(5000)).unwrap(), db.inspect_key(table, "large").unwrap());
    assert_eq!(info.path.len(), 2, "the tree has three levels");
    [info.leaf.page, info.path[1], info.path[0], large.value_pages[2]]
}

#[test]
fn any_kind_of_page_overwritten_from_outside_is_mended_for_good() {
    for (backend, while_open) in
        [(Backend::Uring, false), (Backend::Uring, true), (Backend::Sync, false), (Backend::Sync, true)]
    {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut rows) = (dir.path().join("store"), Rows::new());
        let open = || {
            let db = Options::new().backend(backend).scrub_rate(0).open(&path).unwrap();
            let table = db.table("t").unwrap();
            (db, table)
        };
        let (mut db, mut table) = open();
        fill(&db, &table, &mut rows, 0..10_000, 0);
        rows.insert(b"large".into(), bytes(1, 50_000));
        db.write(|tx| tx.put(&table, "large", bytes(1, 50_000))).unwrap();

        for (done, page) in victims(&db, &table).into_iter().enumerate() {
            let offset = db.inspect_page(page).unwrap().offset;
            let overwrite = || {
                let file = std::fs::OpenOptions::new().write(true).open(&path).unwrap();
                file.write_all_at(&bytes(page, PAGE), offset).and_then(|()| file.sync_all()).unwrap();
            };
            if while_open {
                testing::evict_all(&db).unwrap();
                overwrite();
            } else {
                drop(db);
                overwrite();
                (db, table) = open();
            }
            for _ in ["repaired", "still mended"] {
                assert!(read_all(&db, &table).unwrap() == rows);
                let repairs = db.health().repairs;
                assert_eq!(
                    (repairs.total, repairs.recent.last().unwrap().page),
                    (done as u64 + 1, Some(page))
                );
                drop(db);
                (db, table) = open();
            }
        }
        assert_clean(&db);
    }
}

#[test]
fn an_older_valid_image_is_caught_by_the_index_also_across_a_restart() {
    for restart in [None, Some(Rig::reopen as fn(&mut Rig)), Some(Rig::crash)] {
        let mut rig = Rig::with_rows(1000);
        let leaf = rig.leaf(&key(500));
        testing::evict_all(&rig.db).unwrap();
        let older = rig.device.peek(leaf.offset, PAGE);
        rig.put(&key(500), b"newer");
        assert!(testing::evict(&rig.db, leaf.page).unwrap());
        rig.db.sync().unwrap();
        rig.device.poke(leaf.offset, &older);
        restart.inspect(|restart| restart(&mut rig));
        assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"newer");
        assert_eq!((rig.repairs(), rig.last_repair().cause), (1, Cause::Stale));
    }
}

#[test]
fn wrong_fences_under_a_good_checksum_and_lsn_are_caught_by_the_descent() {
    for level in [0, 1] {
        let rig = Rig::with_rows(10_000);
        let info = rig.db.inspect_key(&rig.table, key(100)).unwrap();
        let page = [info.leaf.page, info.path[1]][level];
        testing::evict_all(&rig.db).unwrap();
        testing::forge_fences(&rig.db, page).unwrap();
        rig.assert_rows();
        let repair = rig.last_repair();
        assert_eq!((rig.repairs(), repair.cause, repair.page), (1, Cause::Fences, Some(page)));
        rig.settle();
        assert_clean(&rig.db);
    }
}

#[test]
fn reclaim_never_takes_a_backup_from_a_page_with_wrong_fences() {
    let mut rig = Rig::with_rows(10_000);
    let page = rig.leaf(&key(100)).page;
    rig.fill(10_000..12_000, 0);
    testing::evict_all(&rig.db).unwrap();
    rig.put(&key(100), b"a chain");
    rig.fill(12_000..18_000, 0);
    testing::evict_all(&rig.db).unwrap();
    testing::forge_fences(&rig.db, page).unwrap();
    testing::reclaim(&rig.db).unwrap();
    assert_eq!(rig.last_repair().page, Some(page));
    testing::evict_all(&rig.db).unwrap();
    rig.assert_rows();
}

#[test]
fn every_source_rebuilds_the_very_page_with_an_empty_and_a_long_chain() {
    // An image is logged with every 204th change to a page of 4 KiB.
    let cases =
        [(Source::FormatRecord, 0, false), (Source::LogImage, 204, false), (Source::BackupPage, 5, true)];
    for ((source, lead_in, back_up), chain) in cases.into_iter().flat_map(|case| [(case, 0), (case, 90)]) {
        let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().backup_limit(100));
        let other = rig.db.table("filler").unwrap();
        let update = |rig: &mut Rig, count: u32| {
            for i in 0..count {
                rig.put(&key(i % 7), &bytes(i.into(), i as usize % 50));
                // Each record in a log block of its own.
                rig.db.write(|tx| (0..5).try_for_each(|j| tx.put(&other, key(j), [0; 1000]))).unwrap();
            }
        };
        update(&mut rig, lead_in);
        if back_up {
            fill(&rig.db, &other, &mut Rows::new(), 0..8000, 0);
            testing::reclaim(&rig.db).unwrap();
        }
        update(&mut rig, chain);
        let leaf = rig.leaf(b"");
        let original = testing::page_bytes(&rig.db, leaf.page).unwrap();
        rig.reopen();
        rig.spoil_page(leaf.offset);
        assert!(testing::page_bytes(&rig.db, leaf.page).unwrap() == original);
        let repair = rig.last_repair();
        assert_eq!((repair.source, repair.chain_length), (source, chain));
        rig.assert_rows();
    }
}

#[test]
fn a_chain_within_the_limit_is_fetched_in_two_rounds() {
    let mut rig = Rig::with_rows(9000);
    testing::reclaim(&rig.db).unwrap();
    for round in 0..12 {
        rig.put(&key(10), &[round]);
        rig.fill(1000..1100, round.into());
    }
    let leaf = rig.leaf(&key(10));
    rig.reopen();
    rig.get(&key(100)).unwrap();
    rig.spoil_page(leaf.offset);
    let before = rig.device.ops();
    assert_eq!(rig.get(&key(10)).unwrap().unwrap(), [11]);
    assert_eq!(rig.device.ops() - before, 3, "the failed read, and two rounds");
    assert_eq!(rig.last_repair().chain_length, 12);
}

#[test]
fn a_page_write_costs_one_index_record_and_no_forced_log_write() {
    let mut rig = Rig::with_rows(3000);
    rig.db.checkpoint().unwrap();
    rig.fill((0..3000).step_by(100), 1);
    let pages: Vec<u64> = (0..3000).step_by(100).map(|i| rig.leaf(&key(i)).page).collect();
    let staged =
        pages.iter().filter(|page| rig.db.inspect_page(**page).unwrap().backup_offset.is_some()).count();
    let (start, flushes, written) =
        (rig.db.health().log.end_lsn, rig.device.flushes(), rig.db.health().io_stats.bytes_written);
    pages.iter().for_each(|page| assert!(testing::evict(&rig.db, *page).unwrap()));

    let mut records = Vec::new();
    let note = |record: mendb::inspect::RecordInfo| {
        records.extend((record.lsn >= start).then_some((record.kind, record.page.unwrap_or(0))));
        ControlFlow::Continue(())
    };
    rig.db.inspect_log(note).unwrap();
    assert_eq!(records, pages.iter().map(|page| ("index", *page)).collect::<Vec<_>>());
    assert_eq!(
        rig.db.health().io_stats.bytes_written - written,
        ((pages.len() + staged) * PAGE) as u64,
        "the pages and their staged copies, and no log block"
    );
    assert_eq!(
        rig.device.flushes() - flushes,
        (pages.len() + staged) as u64,
        "only the flushes that cover those"
    );
}

#[test]
fn a_read_that_passes_on_its_second_try_is_no_repair() {
    let rig = Rig::with_rows(1000);
    let leaf = rig.leaf(&key(500));
    testing::evict_all(&rig.db).unwrap();
    rig.device.fail_reads_once(leaf.offset..leaf.offset + 1);
    rig.assert_rows();
    rig.settle();
    assert_eq!((rig.device.faults_hit(), rig.repairs(), rig.db.health().retired_blocks), (1, 0, 0));
}

#[test]
fn a_block_is_retired_after_an_error_or_a_second_failure() {
    let mut rig = Rig::with_rows(1000);
    let [erring, rotting] = [100, 800].map(|i| rig.leaf(&key(i)));
    rig.device.fail_reads(erring.offset..erring.offset + 1);
    for retired in [1, 2] {
        rig.reopen();
        rig.spoil_page(rotting.offset);
        rig.assert_rows();
        rig.settle();
        assert_eq!(rig.db.health().retired_blocks, retired);
    }
    rig.reopen();
    rig.assert_rows();
    assert_eq!(rig.repairs(), 3);
    assert!(rig.leaf(&key(100)).offset != erring.offset && rig.leaf(&key(800)).offset != rotting.offset);
    assert_clean(&rig.db);
}

#[test]
fn a_misdirected_write_has_both_its_victims_repaired() {
    let mut rig = Rig::with_rows(1000);
    let [missed, hit] = [100, 800].map(|i| rig.leaf(&key(i)));
    rig.db.checkpoint().unwrap();
    rig.put(&key(100), b"went astray");
    rig.device.misdirect_next_write(missed.offset..missed.offset + 1, hit.offset);
    rig.reopen();
    rig.assert_rows();
    let repairs: Vec<_> =
        rig.db.health().repairs.recent.iter().map(|event| (event.page.unwrap(), event.cause)).collect();
    assert_eq!(
        (rig.device.faults_hit(), repairs),
        (1, vec![(missed.page, Cause::Stale), (hit.page, Cause::Checksum)])
    );
}

#[test]
fn many_failed_pages_share_their_log_reads() {
    let mut rig = Rig::with_rows(9000);
    testing::reclaim(&rig.db).unwrap();
    let wanted: Vec<u32> = (0..40).map(|i| i * 100).collect();
    (1..9).for_each(|version| rig.fill(wanted.clone(), version));
    let offsets: Vec<u64> = wanted.iter().map(|i| rig.leaf(&key(*i)).offset).collect();
    rig.fill(8000..9000, 1);
    rig.reopen();
    rig.get(&key(4050)).unwrap();
    offsets.iter().for_each(|offset| rig.spoil_page(*offset));
    let before = rig.db.health().io_stats.bytes_read;
    rig.db.snapshot().get_many(&rig.table, wanted.iter().map(|i| key(*i))).unwrap();
    let blocks = (rig.db.health().io_stats.bytes_read - before) / PAGE as u64;
    assert_eq!(rig.repairs(), 40);
    assert!(blocks < 40 * 3 + 40, "{blocks} blocks for 40 pages with 320 records");
    rig.assert_rows();
}

#[test]
fn a_read_only_store_repairs_in_memory_and_writes_nothing() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(0));
    rig.fill(0..5000, 0);
    rig.db.checkpoint().unwrap();
    let leaf = rig.leaf(&key(10));
    rig.fill(2000..7000, 1);
    let loser = rig.db.begin().unwrap();
    (3000..4000).for_each(|i| loser.put(&rig.table, key(i), "never committed").unwrap());
    rig.db.sync().unwrap();
    rig.cut_power();
    rig.spoil_page(leaf.offset);
    let (before, flushes) = (rig.device.peek(0, 64 << 20), rig.device.flushes());
    rig.options = rig.options.clone().read_only(true);
    rig.open();
    rig.assert_rows();
    rig.assert_rows();
    assert_eq!(rig.db.check().unwrap().problems.len(), 1);
    assert!(rig.repairs() > 0 && matches!(rig.db.begin(), Err(mendb::Error::ReadOnly)));
    rig.close();
    assert!(rig.device.peek(0, 64 << 20) == before && rig.device.flushes() == flushes);
}
