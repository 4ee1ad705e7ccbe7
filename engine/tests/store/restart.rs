//! Instant restart, and each row of the paper's Figure 12.

use std::sync::Arc;

use mendb::{Options, testing};
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{Backend, IoMode, ReadOp, WriteOp};
use parking_lot::Mutex;

use crate::harm::{stripe_at, written_leaf};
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
    let (mut rig, before) = one_change();
    let written = written_leaf(&rig, &key(500));
    rig.db.sync().unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (0, 0));
    // The older image is still there, and valid. Only the logged entry leads to the right one.
    rig.assert_rows();
    assert!(written.offset != before.offset && rig.leaf(&key(500)).offset == written.offset);
    assert_eq!(rig.repairs(), 0);
}

struct Interrupted {
    device: Arc<Simulator>,
    before_next_flush: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Backend for Interrupted {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        self.device.read(ops)
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        self.device.write(ops)
    }

    fn flush(&self) -> std::io::Result<()> {
        let interruption = self.before_next_flush.lock().take();
        if let Some(interrupt) = interruption {
            interrupt();
        }
        self.device.flush()
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn resize(&self, size: u64) -> std::io::Result<()> {
        self.device.resize(size)
    }

    fn io_mode(&self) -> IoMode {
        self.device.io_mode()
    }
}

#[test]
fn a_logged_write_clears_only_the_updates_up_to_its_page_lsn() {
    let (mut rig, leaf) = one_change();
    rig.cut_power();
    let device = Arc::new(Interrupted { device: rig.device.clone(), before_next_flush: Mutex::default() });
    rig.db = testing::open_on(device.clone(), &rig.options).unwrap();
    rig.table = rig.db.table("t").unwrap();
    // The first write of an open makes room, which would wait for the flush.
    rig.put(&key(500), b"before the write");
    let (db, table) = (rig.db.clone(), rig.table.clone());
    // The flush of the image lies between its packing and its record.
    *device.before_next_flush.lock() = Some(Box::new(move || {
        let write = move || {
            let mut tx = db.begin()?;
            tx.set_durability(mendb::Durability::Relaxed);
            tx.put(&table, key(500), "during the write").and_then(|()| tx.commit())
        };
        std::thread::spawn(write).join().unwrap().unwrap();
    }));
    assert!(!testing::evict(&rig.db, leaf.page).unwrap(), "the page changed again");
    rig.db.sync().unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (1, 0));
    assert_ne!(rig.leaf(&key(500)).offset, leaf.offset, "the write was logged");
    assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"during the write");
}

#[test]
fn an_image_without_its_record_is_passed_over_and_its_stripe_is_not_continued() {
    let (mut rig, before) = one_change();
    let unrecorded = written_leaf(&rig, &key(500));
    let spent = rig.device.peek(unrecorded.offset, PAGE);
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (1, 0));
    assert_eq!(rig.get(&key(500)).unwrap().unwrap(), b"changed");
    assert_eq!(rig.leaf(&key(500)).offset, before.offset);
    let written = written_leaf(&rig, &key(500));
    assert_eq!((testing::backlog(&rig.db), rig.repairs()), ((0, 0), 0));
    let stripes = [&unrecorded, &written].map(|leaf| stripe_at(&rig, leaf.offset).unwrap().stripe);
    assert!(stripes[0] != stripes[1] && rig.device.peek(unrecorded.offset, PAGE) == spent);
}

#[test]
fn no_checkpoint_passes_a_page_that_was_redone_and_not_written() {
    let (mut rig, leaf) = one_change();
    rig.crash();
    rig.get(&key(500)).unwrap();
    rig.device.set_no_space(true);
    assert!(testing::evict(&rig.db, leaf.page).is_err() && rig.db.checkpoint().is_err());
    assert!(rig.device.faults_hit() > 0);
    rig.device.heal();
    rig.db.checkpoint().unwrap();
    rig.crash();
    assert_eq!(testing::backlog(&rig.db), (0, 0));
    rig.assert_rows();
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
fn a_page_whose_write_a_cut_tears_survives_though_its_parity_is_gone() {
    let mut base = Rig::with_rows(9000);
    testing::reclaim(&base.db).unwrap();
    let leaf = base.leaf(&key(1));
    base.fill(0..8, 1);
    base.cut_power();
    leaf.parity_offsets.iter().for_each(|offset| base.spoil_page(*offset));
    let mut whole = base.fork(0);
    whole.open();
    let target = written_leaf(&whole, &key(1)).offset;
    let outcomes = [&base, &whole].map(|rig| rig.device.peek(target, PAGE));
    let mut torn = 0;
    for seed in 0..300 {
        let mut rig = base.fork(seed);
        rig.open();
        rig.get(&key(1)).unwrap();
        rig.device.cut_power_after(seed % 6);
        drop(testing::evict(&rig.db, leaf.page));
        rig.options = rig.options.clone().read_only(seed % 5 == 0);
        rig.crash();
        assert_eq!((rig.get(&key(1)).unwrap().as_ref(), rig.repairs()), (rig.rows.get(&key(1)), 0));
        torn += u32::from(!outcomes.contains(&rig.device.peek(target, PAGE)));
    }
    assert!(torn > 3, "{torn}");
}
