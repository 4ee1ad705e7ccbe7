//! A store that is full, or whose file system is, refuses new data and does all else.

use mendb::{Durability, Error, Options, Transaction, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, assert_clean, bytes, key};

/// Rows that are known by their number, and lie scattered in the table.
#[derive(Clone, Copy)]
struct Load {
    value_len: usize,
}

impl Load {
    fn key(self, i: u32) -> Vec<u8> {
        i.reverse_bits().to_be_bytes().into()
    }

    fn value(self, i: u32) -> Vec<u8> {
        bytes(i.into(), self.value_len)
    }

    /// Rows in a transaction.
    fn batch(self) -> u32 {
        (60_000 / (self.value_len as u32 + 50)).max(1)
    }

    /// Adds rows from number `count` on, until a write is refused. Gives the number of the first that is missing.
    fn fill_up(self, rig: &Rig, mut count: u32) -> u32 {
        loop {
            let tx = relaxed(rig);
            match (count..count + self.batch())
                .try_for_each(|i| tx.put(&rig.table, self.key(i), self.value(i)))
            {
                Ok(()) => tx.commit().expect("what was accepted commits"),
                Err(Error::Full) => return tx.rollback().and(rig.db.sync()).map(|()| count).unwrap(),
                Err(error) => panic!("after {count} rows: {error}"),
            }
            count += self.batch();
        }
    }

    #[track_caller]
    fn assert_has(self, rig: &Rig, count: u32) {
        let mut found = 0;
        for row in rig.db.snapshot().iter(&rig.table) {
            let (key, value) = row.unwrap();
            let i = u32::from_be_bytes(key.try_into().unwrap()).reverse_bits();
            assert!(i < count && value == self.value(i), "row {i}");
            found += 1;
        }
        assert_eq!(found, count);
    }
}

fn relaxed(rig: &Rig) -> Transaction {
    let mut tx = rig.db.begin().unwrap();
    tx.set_durability(Durability::Relaxed);
    tx
}

fn mirrored(options: Options) -> Rig {
    Rig::on(Simulator::new(1, 64 * MIB), options)
}

fn striped(options: Options) -> Rig {
    Rig::on(Simulator::new(1, 96 * MIB), testing::stripe_zones(options, 3))
}

fn delete_in_random_order(rig: &Rig, load: Load, count: u32) {
    let mut rows = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut rows);
    for rows in rows.chunks(load.batch() as usize) {
        let tx = relaxed(rig);
        rows.iter().for_each(|i| assert!(tx.delete(&rig.table, load.key(*i)).unwrap()));
        tx.commit().unwrap();
    }
}

/// A transaction must fit in the log with the rows that it deletes, of which a large value's is only a reference.
fn delete_by_range(rig: &Rig, load: Load, count: u32) {
    let whole = rig.db.write(|tx| tx.delete_range(&rig.table, ..));
    if load.value_len > rig.db.health().page_size / 2 {
        return assert_eq!(whole.unwrap(), u64::from(count));
    }
    assert!(matches!(whole, Err(Error::TransactionTooLarge { .. })), "{whole:?}");
    let delete = |last: u8| rig.db.write(|tx| tx.delete_range(&rig.table, ..=[last, 255, 255, 255])).unwrap();
    assert_eq!((3..=255).step_by(4).map(delete).sum::<u64>(), u64::from(count));
}

/// Fills the store, and empties and refills it twice: as it is, and after a crash while it was full.
fn empty_and_refill(mut rig: Rig, value_len: usize) {
    let load = Load { value_len };
    let count = load.fill_up(&rig, 0);
    let mut crashed = rig.fork(2);
    crashed.device.restart();
    crashed.open();
    load.assert_has(&crashed, count);
    // Among the sizes, each way to delete comes after the crash in some.
    if value_len.is_multiple_of(200) {
        std::mem::swap(&mut rig, &mut crashed);
    }
    delete_in_random_order(&rig, load, count);
    delete_by_range(&crashed, load, count);
    for rig in [rig, crashed] {
        assert_eq!(rig.db.snapshot().count(&rig.table, ..).unwrap(), 0);
        let again = load.fill_up(&rig, 0);
        assert!(again >= count / 10 * 9, "{again} rows, where it held {count}");
        load.assert_has(&rig, again);
        assert_clean(&rig.db);
    }
}

#[test]
fn a_full_mirror_of_small_values_is_emptied_and_filled_again() {
    empty_and_refill(mirrored(Options::new()), 150);
}

#[test]
fn a_full_mirror_of_values_just_too_long_for_a_leaf_is_emptied_and_filled_again() {
    empty_and_refill(mirrored(Options::new()), 1200);
}

#[test]
fn a_full_mirror_of_large_values_is_emptied_and_filled_again() {
    empty_and_refill(mirrored(Options::new().cache_size(2 * MIB)), 100_001);
}

#[test]
fn full_stripes_of_small_values_are_emptied_and_filled_again() {
    empty_and_refill(striped(Options::new()), 400);
}

#[test]
fn full_stripes_of_large_values_are_emptied_and_filled_again() {
    empty_and_refill(striped(Options::new()), 20_000);
}

#[test]
fn a_full_store_of_the_largest_pages_is_emptied_and_filled_again() {
    empty_and_refill(mirrored(Options::new().page_size(64 << 10)), 1200);
    empty_and_refill(striped(Options::new().page_size(64 << 10)), 100_001);
}

#[test]
fn full_comes_at_the_write_near_nine_tenths_of_what_the_stripes_hold() {
    for rig in [mirrored(Options::new()), striped(Options::new().cache_size(4 * MIB))] {
        let load = Load { value_len: 500 };
        let count = load.fill_up(&rig, 0);
        // All that was accepted can be written.
        rig.db.checkpoint().unwrap();
        let (health, stripes) = (rig.db.health(), rig.db.inspect_map().unwrap().stripes);
        let capacity: u64 = stripes.iter().map(|stripe| stripe.capacity).sum();
        let percent = health.stored_bytes * 100 / capacity;
        assert!((85..=95).contains(&percent), "{percent}% of {capacity} bytes");
        // No room is left aside but for the labels, the index, the log and the cleaner's reserve.
        let extents: usize =
            stripes.iter().map(|stripe| stripe.data_offsets.len() + stripe.parity_offsets.len()).sum();
        assert!(extents as u64 * MIB + 2 * health.log.size + 28 * MIB > health.size, "{extents} extents");
        assert!(health.free_bytes < MIB && health.writes_stopped.is_none(), "{}", health.free_bytes);
        load.assert_has(&rig, count);
    }
}

#[test]
fn a_rollback_of_deletes_fits_in_a_store_that_was_filled_meanwhile() {
    for is_crash in [false, true] {
        let mut rig = mirrored(Options::new().cache_size(MIB));
        let (load, db) = (Load { value_len: 900 }, rig.db.clone());
        // The open transaction holds the log, so the store must be nearly full before it begins.
        let count = load.fill_up(&rig, 0) - 600;
        db.write(|tx| (count..count + 600).try_for_each(|i| tx.delete(&rig.table, load.key(i)).map(drop)))
            .unwrap();
        rig.settle();
        testing::reclaim(&db).unwrap();
        let deleter = db.begin().unwrap();
        (0..400).for_each(|i| assert!(deleter.delete(&rig.table, load.key(i)).unwrap()));
        db.checkpoint().unwrap();
        let refilled = load.fill_up(&rig, count);
        assert!(refilled > count && !deleter.contains_key(&rig.table, load.key(0)).unwrap());
        if is_crash {
            rig.crash();
        } else {
            deleter.rollback().unwrap();
        }
        rig.settle();
        rig.db.checkpoint().unwrap();
        assert_eq!(testing::backlog(&rig.db), (0, 0));
        load.assert_has(&rig, refilled);
        assert_clean(&rig.db);
    }
}

fn on_a_full_file_system(rows: u32, end: fn(&Rig)) {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(MIB));
    rig.db.table("bulk").unwrap();
    rig.fill(0..rows, 0);
    rig.settle();
    rig.fill(0..rows / 10, 1);
    let leaf = rig.leaf(&key(rows / 2));
    end(&rig);
    assert!(rig.device.allocated() < rig.device.size(), "the file has holes");
    rig.device.set_file_system_full(true);
    rig.open();
    rig.assert_rows();

    testing::evict(&rig.db, leaf.page).unwrap();
    let leaf = rig.leaf(&key(rows / 2));
    assert!(testing::evict(&rig.db, leaf.page).unwrap());
    rig.spoil_page(leaf.offset);
    rig.assert_rows();
    assert!(rig.repairs() > 0);
    rig.settle();
    assert_clean(&rig.db);

    let other = Load { value_len: 500 };
    let bulk = Rig { table: rig.db.table("bulk").unwrap(), ..rig.fork(0) };
    let count = other.fill_up(&bulk, 0);
    for first in (0..rows).step_by(500) {
        rig.db.write(|tx| tx.delete_range(&rig.table, key(first)..key(first + 500))).unwrap();
    }
    rig.rows.clear();
    delete_in_random_order(&bulk, other, count);
    // What was deleted can be written again. A store of one stripe keeps no reserve for the cleaner while it is
    // closed, and so takes new rows only once the file system has room.
    if rows > 10_000 {
        rig.fill(0..rows / 2, 2);
    }
    rig.reopen();
    rig.assert_rows();
    rig.device.set_file_system_full(false);
    rig.fill(0..40_000, 3);
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
    assert_eq!(rig.db.health().retired_blocks, 0);
}

#[test]
fn on_a_full_file_system_a_closed_store_reads_repairs_deletes_and_returns_to_writing() {
    [20, 20_000].into_iter().for_each(|rows| on_a_full_file_system(rows, Rig::close));
}

#[test]
fn on_a_full_file_system_a_killed_store_reads_repairs_deletes_and_returns_to_writing() {
    [20, 20_000].into_iter().for_each(|rows| on_a_full_file_system(rows, Rig::cut_power));
}
