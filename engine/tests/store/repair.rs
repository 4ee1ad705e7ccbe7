//! Single-page failures: detection, each source of a repair, and what the index costs.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use mendb::inspect::PageInfo;
use mendb::{Backend, Cause, Db, Options, Redundancy, RepairEvent, Source, Table, testing};
use mendb_blockdev::sim::Simulator;

use crate::harm::{block, group_at, outlive_chains, sources, wide, write_alone, written_leaf};
use crate::rig::{MIB, PAGE, Rig, Rows, assert_clean, bytes, fill, key, read_all};

/// A leaf, a branch, a root and a page of a large value.
fn victims(db: &Db, table: &Table) -> [u64; 4] {
    let (info, large) = (db.inspect_key(table, key(5000)).unwrap(), db.inspect_key(table, "large").unwrap());
    assert_eq!(info.path.len(), 2, "the tree has three levels");
    [info.leaf.page, info.path[1], info.path[0], large.value_pages[2]]
}

#[test]
fn any_kind_of_page_overwritten_from_outside_is_mended_for_good() {
    let ways =
        [(Backend::Uring, false), (Backend::Uring, true), (Backend::Sync, false), (Backend::Sync, true)];
    for ((backend, while_open), has_threads) in ways.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut rows) = (dir.path().join("store"), Rows::new());
        let open = || {
            let options = Options::new().backend(backend).scrub_rate(0);
            let db = if has_threads { options } else { testing::seeded(options, 7) }.open(&path).unwrap();
            let table = db.table("t").unwrap();
            (db, table)
        };
        let (mut db, mut table) = open();
        fill(&db, &table, &mut rows, 0..10_000, 0);
        rows.insert(b"large".into(), bytes(1, 50_000));
        db.write(|tx| tx.put(&table, "large", bytes(1, 50_000))).unwrap();
        let pages = victims(&db, &table);
        drop(db);
        (db, table) = open();

        for page in pages {
            let (offset, before) = (db.inspect_page(page).unwrap().offset, db.health().repairs.total);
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
                drop(db);
                (db, table) = open();
                // The page's neighbours in the block count too, once each.
                let repairs = db.health().repairs;
                let events = &repairs.recent[repairs.recent.len() - (repairs.total - before) as usize..];
                let repaired = BTreeSet::from_iter(events.iter().map(|event| event.page));
                assert!(!events.is_empty() && repaired.len() == events.len(), "page {page}: {events:?}");
                // A thread may mend the block after a neighbour's repair, before the page itself is read, and may move it
                // to a spare while a reader is at it.
                let spare = has_threads.then(|| db.inspect_page(page).unwrap().offset);
                let is_there = |event: &RepairEvent| event.offset == offset || Some(event.offset) == spare;
                assert!(events.iter().all(is_there), "page {page} at {offset}: {events:?}");
                assert!(has_threads || repaired.contains(&Some(page)), "page {page}: {events:?}");
            }
        }
        assert_clean(&db);
    }
}

#[test]
fn a_lost_write_to_a_reused_stripe_fails_by_its_generation_also_across_a_restart() {
    for restart in [None, Some(Rig::reopen as fn(&mut Rig)), Some(Rig::crash)] {
        let mut rig = Rig::with_rows(3000);
        let lose_a_write = |version| {
            rig.fill(0..3000, version);
            rig.db.checkpoint().unwrap();
            rig.settle();
            let before = rig.device.fork(0);
            rig.put(&key(500), b"newer");
            let leaf = written_leaf(&rig, &key(500));
            let older = before.peek(leaf.offset, PAGE);
            (&older[4..6] == b"ST").then_some((leaf, older))
        };
        let (leaf, older) = (1..40).find_map(lose_a_write).expect("a stripe is used again");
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
        // The log still has the page's whole chain, which is longer than a repair would like.
        let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().backup_limit(1));
        rig.fill(0..10_000, 0);
        let info = rig.db.inspect_key(&rig.table, key(100)).unwrap();
        let page = [info.leaf.page, info.path[1]][level];
        assert!(testing::evict(&rig.db, page).unwrap());
        testing::forge_fences(&rig.db, page).unwrap();
        rig.assert_rows();
        let repair = rig.last_repair();
        assert_eq!((rig.repairs(), repair.cause, repair.page), (1, Cause::Fences, Some(page)));
        rig.settle();
        assert_clean(&rig.db);
    }
}

#[test]
fn a_batch_repairs_a_pointer_that_leads_back_to_the_branch_it_holds() {
    let mut rig = Rig::with_rows(10_000);
    let path = rig.db.inspect_key(&rig.table, key(0)).unwrap().path;
    assert!(testing::evict(&rig.db, path[1]).unwrap());
    testing::forge_pointer(&rig.db, path[1], path[0]).unwrap();
    let batch = Rows::from_iter((0..100).map(|i| (key(i), bytes(1, 100))));
    rig.db.write(|tx| tx.put_many(&rig.table, &batch)).unwrap();
    assert_eq!((rig.repairs(), rig.last_repair().page), (1, Some(path[1])));
    rig.rows.extend(batch);
    rig.assert_rows();
}

#[test]
fn a_page_whose_fences_are_doubted_stays_if_it_cannot_be_rebuilt() {
    let mut rig = Rig::with_rows(3000);
    outlive_chains(&rig);
    let info = rig.db.inspect_key(&rig.table, key(100)).unwrap();
    let (parent, wrong) = (info.path[0], info.leaf.node.unwrap());
    testing::forge_fences(&rig.db, info.leaf.page).unwrap();
    // The parent is doubted along with its child, and only the cache still has it.
    let offset = rig.db.inject(parent, mendb::fault::Fault::Zeroed, 0).unwrap().unwrap().offset;
    rig.get(&key(2000)).unwrap();
    group_at(&rig, offset).into_iter().for_each(|offset| rig.spoil_page(offset));
    assert_eq!(rig.db.inspect_page(parent).unwrap().source, None);

    let repairs = rig.repairs();
    assert!(matches!(rig.get(&key(100)), Err(mendb::Error::Lost { page, .. }) if page == info.leaf.page));
    assert_eq!(rig.repairs(), repairs);
    rig.rows.retain(|key, _| !(&wrong.low..wrong.high.as_ref().unwrap()).contains(&key));
    for _ in ["from the cache", "from its new image"] {
        assert!(rig.rows.iter().all(|(key, value)| rig.get(key).unwrap().as_ref() == Some(value)));
        rig.settle();
        rig.reopen();
    }
}

#[test]
fn every_backup_rebuilds_the_very_page_with_the_shortest_and_a_long_chain() {
    // An image is logged with every 204th change to a page of 4 KiB.
    let cases = [(Source::FormatRecord, 0, 0), (Source::LogImage, 204, 0), (Source::BackupPage, 5, 1)];
    for (source, lead_in, shortest) in cases {
        for chain in [shortest, 90] {
            let mut rig = wide(Options::new().backup_limit(90).log_size(16 * MIB));
            let other = rig.db.table("filler").unwrap();
            let update = |rig: &mut Rig, count: u32| {
                for i in 0..count {
                    rig.put(&key(i % 7), &bytes(i.into(), i as usize % 50));
                    // Each record in a log block of its own.
                    rig.db
                        .write(|tx| (0..3).try_for_each(|j| tx.put(&other, key(j), [i as u8; 900])))
                        .unwrap();
                }
            };
            update(&mut rig, lead_in);
            if source == Source::BackupPage {
                written_leaf(&rig, b"");
            }
            update(&mut rig, chain);
            let leaf = written_leaf(&rig, b"");
            assert_eq!((leaf.source, leaf.chain_length), (Some(source), chain));
            let original = testing::page_bytes(&rig.db, leaf.page).unwrap();
            rig.reopen();
            rig.spoil_page(leaf.offset);
            assert!(testing::is_same_page(&testing::page_bytes(&rig.db, leaf.page).unwrap(), &original));
            assert_eq!((sources(&rig), rig.last_repair().chain_length), (vec![(source, 1)], chain));
            rig.assert_rows();
        }
    }
}

/// A store whose leaf of key 10 was last written with a chain of 12 records, each in a log block of its own. Its
/// parents are in the cache, and the log is not.
fn with_a_chain(mut rig: Rig) -> (Rig, PageInfo) {
    rig.fill(0..2000, 0);
    outlive_chains(&rig);
    for round in 0..12 {
        rig.put(&key(10), &[round]);
        rig.fill(1000..1030, round.into());
    }
    let leaf = written_leaf(&rig, &key(10));
    rig.reopen();
    rig.get(&key(100)).unwrap();
    (rig, leaf)
}

/// Gives the rounds of reads that came after the one that failed.
fn rounds_of_the_repair(rig: &Rig) -> u64 {
    let before = rig.device.ops();
    assert_eq!(rig.get(&key(10)).unwrap().unwrap(), [11]);
    rig.device.ops() - before - 1
}

#[test]
fn a_chain_within_the_limit_is_fetched_in_two_rounds() {
    let (rig, leaf) = with_a_chain(wide(Options::new().backup_limit(12)));
    rig.spoil_page(leaf.offset);
    assert_eq!(rounds_of_the_repair(&rig), 2);
    assert_eq!((sources(&rig), rig.last_repair().chain_length), (vec![(Source::BackupPage, 1)], 12));
}

#[test]
fn beyond_the_limit_parity_decodes_one_bad_block_or_two_in_one_round() {
    // Beside the image's own block: none, another of data, P, and Q.
    for second in [None, Some(7), Some(16), Some(17)] {
        let (rig, leaf) = with_a_chain(wide(Options::new().backup_limit(11)));
        let group = group_at(&rig, leaf.offset);
        assert_eq!((group.len(), &group[16..]), (18, &leaf.parity_offsets[..]));
        rig.spoil_page(leaf.offset);
        second.inspect(|extent| rig.spoil_page(group[*extent]));
        assert_eq!(rounds_of_the_repair(&rig), 1);
        assert_eq!((sources(&rig), rig.last_repair().chain_length), (vec![(Source::Parity, 1)], 0));
        rig.settle();
        assert_eq!(sources(&rig), [(Source::Parity, 1 + u64::from(second.is_some()))]);
        assert_clean(&rig.db);
    }
}

#[test]
fn a_mirror_serves_in_one_round() {
    let options = Options::new().redundancy(Redundancy::Mirror).backup_limit(11);
    let (rig, leaf) = with_a_chain(Rig::on(Simulator::new(1, 64 * MIB), options));
    rig.spoil_page(leaf.offset);
    assert_eq!((rounds_of_the_repair(&rig), sources(&rig)), (1, vec![(Source::Mirror, 1)]));
}

#[test]
fn parity_takes_over_from_a_chain_that_has_left_the_log() {
    let (rig, leaf) = with_a_chain(wide(Options::new()));
    outlive_chains(&rig);
    rig.spoil_page(leaf.offset);
    assert_eq!((rounds_of_the_repair(&rig), sources(&rig)), (1, vec![(Source::Parity, 1)]));
}

#[test]
fn the_chain_and_parity_each_stand_in_for_the_other() {
    let (rig, leaf) = with_a_chain(wide(Options::new()));
    [leaf.offset, leaf.backup_offset.unwrap()].into_iter().for_each(|offset| rig.spoil_page(offset));
    rounds_of_the_repair(&rig);
    assert_eq!(sources(&rig), [(Source::Parity, 1)]);

    let (mut rig, leaf) = with_a_chain(wide(Options::new().backup_limit(11)));
    leaf.parity_offsets.iter().chain([&leaf.offset]).for_each(|offset| rig.spoil_page(*offset));
    rounds_of_the_repair(&rig);
    assert_eq!(sources(&rig), [(Source::BackupPage, 1)]);
    // Its group is beyond mending, so the page moves while its chain is still there.
    rig.settle();
    outlive_chains(&rig);
    rig.reopen();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_page_write_costs_one_index_record_and_no_forced_log_write() {
    let mut rig = Rig::with_rows(3000);
    rig.db.checkpoint().unwrap();
    rig.fill((0..3000).step_by(100), 1);
    let pages: Vec<u64> = (0..3000).step_by(100).map(|i| rig.leaf(&key(i)).page).collect();
    let (start, flushes, written) =
        (rig.db.health().log.end_lsn, rig.device.flushes(), rig.db.health().io_stats.bytes_written);
    pages.iter().for_each(|page| assert!(testing::evict(&rig.db, *page).unwrap()));

    let mut records = Vec::new();
    let note = |record: mendb::inspect::RecordInfo| {
        records.extend((record.lsn >= start).then_some((record.kind, record.page.unwrap_or(0))));
        ControlFlow::Continue(())
    };
    rig.db.inspect_log(note).unwrap();
    assert_eq!(records, pages.iter().flat_map(|page| [("stripe", 0), ("index", *page)]).collect::<Vec<_>>());
    assert_eq!(
        rig.db.health().io_stats.bytes_written - written,
        (2 * pages.len() * PAGE) as u64,
        "the images and their parity, and no log block"
    );
    assert_eq!(rig.device.flushes() - flushes, pages.len() as u64, "only the flushes that cover those");
}

#[test]
fn a_read_that_passes_on_its_second_try_is_no_repair() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().backup_limit(1));
    rig.fill(0..1000, 0);
    // The first has a long chain, and so would be decoded. The second has a short one.
    for faults in [1, 2] {
        let leaf = write_alone(&rig, &key(500));
        assert_eq!(leaf.source == Some(Source::Parity), faults == 1);
        rig.device.fail_reads_once(block(leaf.offset));
        rig.assert_rows();
        rig.settle();
        assert_eq!((rig.device.faults_hit(), rig.repairs(), rig.db.health().retired_blocks), (faults, 0, 0));
    }
}

#[test]
fn a_block_is_retired_after_an_error_or_a_second_failure() {
    let mut rig = Rig::with_rows(1000);
    let [erring, rotting] = [100, 800].map(|i| write_alone(&rig, &key(i)));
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
    rig.db.checkpoint().unwrap();
    let (missed, hit) = (rig.leaf(&key(100)), write_alone(&rig, &key(800)));
    rig.put(&key(100), b"went astray");
    rig.device.misdirect_next_write(block(hit.offset + PAGE as u64), hit.offset);
    rig.reopen();
    rig.assert_rows();
    let repairs: Vec<_> =
        rig.db.health().repairs.recent.iter().map(|event| (event.page.unwrap(), event.cause)).collect();
    assert_eq!(
        (rig.device.faults_hit(), repairs),
        (1, vec![(missed.page, Cause::Zeroed), (hit.page, Cause::Checksum)])
    );
}

#[test]
fn many_failed_pages_share_their_log_reads() {
    let mut rig = Rig::with_rows(9000);
    testing::reclaim(&rig.db).unwrap();
    let wanted: Vec<u32> = (0..40).map(|i| i * 100).collect();
    (1..9).for_each(|version| rig.fill(wanted.clone(), version));
    let offsets: Vec<u64> = wanted.iter().map(|i| written_leaf(&rig, &key(*i)).offset).collect();
    rig.fill(8000..9000, 1);
    rig.reopen();
    rig.get(&key(4050)).unwrap();
    offsets.iter().for_each(|offset| rig.spoil_page(*offset));
    let before = rig.db.health().io_stats.bytes_read;
    rig.db.snapshot().get_many(&rig.table, wanted.iter().map(|i| key(*i))).unwrap();
    let blocks = (rig.db.health().io_stats.bytes_read - before) / PAGE as u64;
    assert_eq!(sources(&rig), [(Source::BackupPage, 40)]);
    // For each page: its image twice, and the image before, which may lie in two blocks.
    assert!(blocks < 40 * 4 + 40, "{blocks} blocks for 40 pages with 320 records");
    rig.assert_rows();
}

#[test]
fn a_read_only_store_repairs_in_memory_and_writes_nothing() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(0));
    rig.fill(0..5000, 0);
    rig.db.checkpoint().unwrap();
    rig.fill(2000..7000, 1);
    let leaf = write_alone(&rig, &key(10));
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
