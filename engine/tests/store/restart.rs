//! Instant restart, and each row of the paper's Figure 12.

use mendb::{Options, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, assert_clean, key};

/// A checkpointed store with one committed change to the leaf that it gives.
fn one_change() -> (Rig, mendb::inspect::PageInfo) {
    let mut rig = Rig::with_rows(1000);
    rig.reopen();
    rig.put(&key(500), b"changed");
    let leaf = rig.leaf(&key(500));
    (rig, leaf)
}

#[test]
fn analysis_adds_an_updated_page_and_redo_brings_it_up_on_first_use() {
    let (mut rig, leaf) = one_change();
    let stored = rig.device.peek(leaf.offset, PAGE);
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (1, 0));
    assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"changed");
    assert!(
        rig.device.peek(leaf.offset, PAGE) == stored && rig.repairs() == 0,
        "redo is no repair, and forces no write"
    );
    rig.settle();
    assert_eq!(testing::backlog(&rig.db), (0, 0));
}

#[test]
fn analysis_removes_a_page_whose_write_was_logged_and_updates_the_index() {
    let (mut rig, leaf) = one_change();
    let older = rig.device.peek(leaf.offset, PAGE);
    testing::evict(&rig.db, leaf.page).and(rig.db.sync()).unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (0, 0));
    // Only an index that took up the logged entry can tell this image from the right one.
    rig.device.poke(leaf.offset, &older);
    rig.assert_rows();
    assert_eq!(rig.repairs(), 1);
}

#[test]
fn a_logged_write_clears_only_the_updates_up_to_its_page_lsn() {
    let (mut rig, leaf) = one_change();
    // Twenty changes make the write take a backup, whose proof-read lies between its copy and its record.
    (0..20).for_each(|i| rig.put(&key(500), &[i]));
    let (db, table, once) = (rig.db.clone(), rig.table.clone(), std::sync::Once::new());
    rig.device.on_read(Some(Box::new(move |_| {
        once.call_once(|| db.write(|tx| tx.put(&table, key(500), "during the write")).unwrap())
    })));
    assert!(!testing::evict(&rig.db, leaf.page).unwrap(), "the page changed again");
    rig.device.on_read(None);
    rig.db.sync().unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (1, 0));
    assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"during the write");
}

#[test]
fn redo_of_a_page_that_was_written_only_logs_the_missing_index_record() {
    let (mut rig, leaf) = one_change();
    testing::evict(&rig.db, leaf.page).unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (1, 0));
    let before = rig.db.health();
    assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"changed");
    assert_eq!(testing::backlog(&rig.db), (0, 0));
    assert!(testing::evict(&rig.db, leaf.page).unwrap());
    let after = rig.db.health();
    assert!(
        after.log.end_lsn > before.log.end_lsn
            && after.io_stats.bytes_written == before.io_stats.bytes_written
    );
}

#[test]
fn readers_see_past_a_loser_and_a_writer_does_not_wait_for_its_undo() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(0));
    rig.fill(0..3000, 0);
    let losers = [0, 2000].map(|first| {
        let loser = rig.db.begin().unwrap();
        (first..first + 1500).for_each(|i| loser.put(&rig.table, key(i), "never committed").unwrap());
        loser
    });
    rig.db.checkpoint().unwrap();
    rig.crash();
    drop(losers);
    rig.assert_rows();
    assert_eq!(testing::backlog(&rig.db).1, 2);
    rig.put(&key(7), b"meets the first");
    assert_eq!(testing::backlog(&rig.db).1, 2);
    rig.settle();
    assert_eq!(testing::backlog(&rig.db), (0, 0));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn the_first_commit_after_a_crash_reads_no_more_in_a_larger_store() {
    let reads = [3000, 60_000].map(|count| {
        let mut rig = Rig::on(Simulator::new(1, 256 * MIB), Options::new());
        rig.fill(0..count, 0);
        rig.reopen();
        rig.fill((0..count).step_by(count as usize / 100), 1);
        rig.crash();
        rig.put(&key(5), b"first");
        assert!(testing::backlog(&rig.db).0 > 50, "redo has yet to happen");
        rig.db.health().io_stats.bytes_read / PAGE as u64
    });
    assert!(reads[1] <= reads[0] + 16, "{reads:?} blocks");
}

#[test]
fn opening_many_times_keeps_the_label_small() {
    let mut rig = Rig::with_rows(10);
    for i in 0..1200 {
        rig.fill(0..35, i);
        rig.reopen();
    }
    rig.assert_rows();
    let label_len = u32::from_le_bytes(rig.device.peek(24, 4).try_into().unwrap());
    assert!(label_len < 8192, "{label_len}");
}

#[test]
fn a_page_that_a_cut_tears_survives_though_its_backup_is_gone() {
    let mut base = Rig::with_rows(9000);
    testing::reclaim(&base.db).unwrap();
    let (leaf, mut staged) = (base.leaf(&key(1)), 0);
    base.fill(0..8, 1);
    base.cut_power();
    base.spoil_page(leaf.backup_offset.unwrap());
    for seed in 0..300 {
        let mut rig = base.fork(seed);
        rig.open();
        rig.get(&key(1)).unwrap();
        rig.device.cut_power_after(seed % 6);
        drop(testing::evict(&rig.db, leaf.page));
        rig.options = rig.options.clone().read_only(seed % 5 == 0);
        rig.crash();
        assert_eq!(rig.get(&key(1)).unwrap().as_ref(), rig.rows.get(&key(1)));
        staged += rig
            .db
            .health()
            .repairs
            .recent
            .iter()
            .filter(|repair| repair.source == mendb::Source::StagedCopy)
            .count();
    }
    assert!(staged > 3, "{staged}");
}
