//! Where every source of a page is gone, only its keys fail.

use mendb::inspect::Contents;
use mendb::{Error, LostRange, testing};

use crate::harm::{destroy, write_alone};
use crate::rig::{PAGE, Rig, assert_clean, bytes, extents, key};

/// A store in which every page has an image and no chain.
fn without_chains(count: u32) -> Rig {
    let mut rig = Rig::with_rows(count);
    rig.put(b"large", &bytes(1, 50_000));
    churn(&rig);
    rig
}

/// Takes the log round, in another table.
fn churn(rig: &Rig) {
    let other = rig.db.table("other").unwrap();
    (0..3).for_each(|version| crate::rig::fill(&rig.db, &other, &mut Default::default(), 0..3000, version));
    testing::reclaim(&rig.db).unwrap();
}

fn only_loss(rig: &Rig) -> LostRange {
    let [lost] = &rig.db.health().lost[..] else { panic!("{:?}", rig.db.health().lost) };
    lost.clone()
}

fn accept(rig: &mut Rig, lost: &LostRange) {
    rig.db.write(|tx| tx.delete_range(&rig.table, lost.bounds())).unwrap();
    rig.rows.retain(|key, _| !std::ops::RangeBounds::contains(&lost.bounds(), key));
}

#[test]
fn a_lost_leaf_or_branch_fails_its_own_keys_until_they_are_deleted() {
    for branch in [false, true] {
        let mut rig = without_chains(12_000);
        let info = rig.db.inspect_key(&rig.table, key(100)).unwrap();
        let page = if branch { info.path[1] } else { info.leaf.page };
        let node = rig.db.inspect_page(page).unwrap().node.unwrap();
        destroy(&rig, page);

        let Err(Error::Lost { table, from, to, page: named, .. }) = rig.get(&key(100)) else {
            panic!("the key is lost")
        };
        assert_eq!((table.as_str(), from, to, named), ("t", node.low, node.high, page));
        assert!(matches!(rig.db.write(|tx| tx.put(&rig.table, key(100), "x")), Err(Error::Lost { .. })));
        assert!(matches!(
            rig.db.write(|tx| tx.delete_range(&rig.table, key(100)..key(101))),
            Err(Error::Lost { .. })
        ));
        rig.fill(11_000..13_000, 1);
        churn(&rig);
        rig.reopen();
        let lost = only_loss(&rig);
        assert_eq!(rig.db.check().unwrap().lost, std::slice::from_ref(&lost));
        assert_eq!(
            rig.db.scrub().unwrap().freed_pages,
            0,
            "rows beneath a lost branch stay until the loss is accepted"
        );

        // Neither a rollback nor a crash makes the loss look like an absence.
        for crash in [false, true] {
            let tx = rig.db.begin().unwrap();
            tx.delete_range(&rig.table, lost.bounds()).unwrap();
            (0..50).for_each(|i| tx.put(&rig.table, [key(100), vec![i]].concat(), [0; 500]).unwrap());
            assert!(matches!(rig.get(&key(100)), Err(Error::Lost { .. })));
            if crash {
                rig.db.sync().unwrap();
                rig.crash();
            }
            drop(tx);
            rig.settle();
            assert!(matches!(rig.get(&key(100)), Err(Error::Lost { .. })));
        }

        accept(&mut rig, &lost);
        rig.fill([100], 2);
        assert_eq!(rig.db.scrub().unwrap().freed_pages > 0, branch);
        rig.assert_rows();
        assert_clean(&rig.db);
        rig.db.drop_table("t").and(rig.db.drop_table("other")).unwrap();
        rig.settle();
        assert_eq!(rig.db.inspect_pages().unwrap().len(), 3);
    }
}

#[test]
fn a_lost_page_holds_up_neither_undo_nor_reclaim() {
    let mut rig = without_chains(3000);
    let tx = rig.db.begin().unwrap();
    [100, 2000].iter().for_each(|i| tx.put(&rig.table, key(*i), "never committed").unwrap());
    rig.fill([1000], 1);
    [100, 1000].map(|i| rig.leaf(&key(i)).page).into_iter().for_each(|page| destroy(&rig, page));
    tx.rollback().unwrap();
    (0..4).for_each(|_| churn(&rig));
    assert!(rig.db.health().log.used_bytes < 2 << 20);
    for lost in rig.db.scrub().unwrap().lost {
        accept(&mut rig, &lost);
    }
    assert!(!rig.rows.contains_key(&key(100)) && !rig.rows.contains_key(&key(1000)));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_lost_page_of_a_large_value_fails_that_key_alone() {
    let mut rig = without_chains(100);
    destroy(&rig, *rig.db.inspect_key(&rig.table, "large").unwrap().value_pages.last().unwrap());
    let lost = rig.db.scrub().unwrap().lost;
    assert_eq!((lost.len(), &lost[0].from[..]), (1, &b"large"[..]));
    assert!(matches!(rig.get(b"large"), Err(Error::Lost { .. })));
    rig.put(b"next", &bytes(2, 50_000));
    accept(&mut rig, &lost[0]);
    rig.settle();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn lost_index_pages_cost_protection_and_no_data() {
    // The leaves alone, then the pages above them as well.
    for blocks in [[8..24, 28..244], [0..24, 24..248]] {
        let mut rig = without_chains(6000);
        rig.close();
        let pages = rig.db.inspect_pages().unwrap();
        for copy in extents(&rig.db, Contents::Index) {
            for blocks in &blocks {
                rig.spoil(copy.start + blocks.start * PAGE as u64..copy.start + blocks.end * PAGE as u64);
            }
        }
        rig.open();
        rig.assert_rows();
        assert!(!rig.db.check().unwrap().is_clean());
        assert!(rig.db.scrub().unwrap().lost.is_empty());
        assert_eq!(rig.db.inspect_pages().unwrap(), pages);
        assert_clean(&rig.db);

        rig.fill(6000..7000, 0);
        let leaf = write_alone(&rig, &key(10));
        rig.reopen();
        rig.spoil_page(leaf.offset);
        rig.assert_rows();
        assert_eq!(rig.last_repair().page, Some(leaf.page));
    }
}

#[test]
fn a_read_that_was_overtaken_on_a_page_that_is_then_lost_does_not_commit() {
    let mut rig = Rig::with_rows(9000);
    testing::reclaim(&rig.db).unwrap();
    let stale = rig.db.begin().unwrap();
    stale.get(&rig.table, key(5)).and(stale.put(&rig.table, key(8000), "from a stale read")).unwrap();
    rig.put(&key(5), b"overtaken");
    destroy(&rig, rig.leaf(&key(5)).page);
    let accepting = rig.db.begin().unwrap();
    accepting.delete_range(&rig.table, ..key(100)).and(accepting.rollback()).unwrap();
    assert!(matches!(stale.commit(), Err(Error::Lost { .. })));
}

#[test]
fn a_scan_that_comes_to_a_leaf_beneath_a_branch_lost_meanwhile_hides_no_new_row() {
    let mut rig = without_chains(12_000);
    let _keeps_ghosts = rig.db.snapshot();
    rig.db.write(|tx| tx.delete_range(&rig.table, key(1000)..key(1200))).unwrap();
    let mut scan = rig.db.snapshot().into_range(&rig.table, ..key(1300));
    assert_eq!(scan.nth(500).unwrap().unwrap().0, key(500));

    let path = rig.db.inspect_key(&rig.table, key(1100)).unwrap().path;
    destroy(&rig, path[1]);
    assert!(matches!(rig.get(&key(1100)), Err(Error::Lost { .. })));
    let lost = only_loss(&rig);
    accept(&mut rig, &lost);
    rig.put(&key(1100), b"new");
    scan.for_each(drop);
    assert_eq!(rig.db.snapshot().count(&rig.table, key(1100)..key(1101)).unwrap(), 1);
    rig.assert_rows();
}
