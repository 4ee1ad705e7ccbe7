//! Aiming damage at one page, although images move and share their blocks.

use std::ops::Range;

use mendb::fault::Fault;
use mendb::inspect::{PageInfo, StripeInfo};
use mendb::{Db, Error, Options, Source, Table, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, Rows};

pub(crate) const WINDOW: u64 = 16 * MIB;

/// An empty store whose stripes have 16 extents of data and two of parity.
pub(crate) fn wide(options: Options) -> Rig {
    Rig::on(Simulator::new(1, 200 * MIB), testing::stripe_zones(options, 9))
}

pub(crate) fn block(offset: u64) -> Range<u64> {
    offset..offset + PAGE as u64
}

/// Writes the row again, and its leaf to a group of its own. The leaf is then out of the cache.
pub(crate) fn write_alone(rig: &Rig, key: &[u8]) -> PageInfo {
    rig.db.put(&rig.table, key, &rig.rows[key]).unwrap();
    written_leaf(rig, key)
}

/// The leaf, once it has been written and has left the cache.
pub(crate) fn written_leaf(rig: &Rig, key: &[u8]) -> PageInfo {
    assert!(testing::evict(&rig.db, rig.leaf(key).page).unwrap());
    let leaf = rig.leaf(key);
    assert!(testing::evict(&rig.db, leaf.page).unwrap());
    leaf
}

pub(crate) fn stripe_at(rig: &Rig, offset: u64) -> Option<StripeInfo> {
    let holds =
        |stripe: &StripeInfo| stripe.data_offsets.iter().any(|start| (*start..start + MIB).contains(&offset));
    rig.db.inspect_map().unwrap().stripes.into_iter().find(holds)
}

/// The blocks of the group that has the data block at `offset`, with the parity last. None may have been retired.
pub(crate) fn group_at(rig: &Rig, offset: u64) -> Vec<u64> {
    let stripe = stripe_at(rig, offset).expect("a block of a stripe");
    let within = offset - stripe.data_offsets.iter().filter(|start| **start <= offset).max().unwrap();
    stripe.data_offsets.iter().chain(&stripe.parity_offsets).map(|start| start + within).collect()
}

/// Leaves the page neither its image, nor the parity of that, nor its image before. Other pages can still be had.
pub(crate) fn destroy(rig: &Rig, page: u64) {
    let before = rig.db.inspect_page(page).unwrap();
    let image = rig.db.inject(page, Fault::Garbage, page).unwrap().unwrap();
    group_at(rig, image.offset).into_iter().for_each(|offset| rig.spoil_page(offset));
    rig.spoil_page(before.offset);
}

/// The sources that have served, each with its count.
pub(crate) fn sources(rig: &Rig) -> Vec<(Source, u64)> {
    rig.db.health().repairs.by_source.into_iter().filter(|(_, count)| *count > 0).collect()
}

/// Takes the log round, in another table, so that no page keeps its chain.
pub(crate) fn outlive_chains(rig: &Rig) {
    let filler = rig.db.table("filler").unwrap();
    rig.db.write(|tx| (0..1500).try_for_each(|i| tx.put(&filler, "k", [i as u8; 500]))).unwrap();
    testing::reclaim(&rig.db).unwrap();
}

/// Each of `rows` is read as it is, or lies in a range that fails. Gives how many were read.
#[track_caller]
pub(crate) fn assert_right_or_lost(db: &Db, table: &Table, rows: &Rows) -> usize {
    let (mut expected, mut read) = (rows.clone(), 0);
    for row in db.snapshot().range(table, ..) {
        match row {
            Ok((key, value)) => {
                assert!(expected.remove(&key) == Some(value), "a wrong row for {}", key.escape_ascii());
                read += 1;
            }
            Err(Error::Lost { from, to, .. }) => {
                expected.retain(|key, _| *key < from || to.as_ref().is_some_and(|to| key >= to))
            }
            Err(error) => panic!("{error}"),
        }
    }
    assert!(expected.is_empty(), "a scan passed over rows in silence");
    read
}
