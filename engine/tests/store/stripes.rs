//! What keeps a stripe able to repair its pages: mending, retirement, and reuse.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mendb::inspect::Contents;
use mendb::{Options, Source, Structure, testing};

use crate::harm::{WINDOW, block, group_at, outlive_chains, sources, wide, write_alone};
use crate::rig::{PAGE, Rig, Rows, assert_clean, extents, fill, key};

#[test]
fn a_reader_whose_stripe_is_cleaned_and_reused_under_it_counts_no_repair() {
    let rig = Rig::with_rows(200);
    let leaf = write_alone(&rig, &key(100));
    let (db, device, image) = (rig.db.clone(), rig.device.clone(), rig.device.peek(leaf.offset, PAGE));
    let reuse = move || {
        let other = db.table("other").unwrap();
        let is_reused = |version| {
            fill(&db, &other, &mut Rows::new(), 0..3000, version);
            db.checkpoint().unwrap();
            while testing::step(&db).unwrap() {}
            device.peek(leaf.offset, PAGE) != image
        };
        assert!((0..20).any(is_reused));
    };
    let was_met = Arc::new(AtomicBool::new(false));
    let is_met = was_met.clone();
    rig.device.on_read(Some(Box::new(move |offset| {
        if offset == leaf.offset && !is_met.swap(true, Relaxed) {
            std::thread::scope(|threads| drop(threads.spawn(&reuse)));
        }
    })));
    assert_eq!(rig.get(&key(100)).unwrap().as_ref(), rig.rows.get(&key(100)));
    rig.device.on_read(None);
    rig.settle();
    assert!(was_met.load(Relaxed) && rig.leaf(&key(100)).offset != leaf.offset);
    assert_eq!((rig.repairs(), rig.db.health().retired_blocks), (0, 0));
    assert_clean(&rig.db);
}

#[test]
fn a_scrub_puts_back_dead_blocks_and_parity_byte_for_byte() {
    let mut rig = wide(Options::new());
    rig.fill(0..1000, 0);
    let [dead, live] = [100, 100].map(|i| write_alone(&rig, &key(i)));
    let bad = [dead.offset, live.parity_offsets[0], live.parity_offsets[1]];
    let originals = bad.map(|offset| rig.device.peek(offset, PAGE));
    bad.into_iter().for_each(|offset| rig.spoil_page(offset));
    rig.assert_rows();
    assert_eq!((rig.repairs(), rig.db.check().unwrap().problem_count), (0, 3));

    assert_eq!(rig.db.scrub().unwrap().repaired, 3);
    let events = rig.db.health().repairs.recent;
    assert!(
        events.iter().map(|event| (event.structure, event.offset)).eq(bad.map(|at| (Structure::Stripe, at)))
    );
    assert_eq!(sources(&rig), [(Source::Parity, 3)]);
    assert!(bad.map(|offset| rig.device.peek(offset, PAGE)) == originals);
    assert_clean(&rig.db);
}

#[test]
fn a_stripe_is_cleaned_if_a_retirement_puts_three_blocks_of_a_group_in_one_window() {
    let mut base = wide(Options::new());
    base.fill(0..3000, 0);
    outlive_chains(&base);
    base.close();
    let mut crowded = 0;
    for row in (0..3000).step_by(300).map(key) {
        let mut rig = base.fork(0);
        rig.open();
        let leaf = rig.leaf(&row);
        let mut group = group_at(&rig, leaf.offset);
        assert!(testing::evict(&rig.db, leaf.page).unwrap());
        rig.device.fail_reads(block(leaf.offset));
        rig.get(&row).unwrap();
        rig.settle();
        assert_eq!(rig.db.health().retired_blocks, 1);

        let now = rig.leaf(&row).offset;
        if extents(&rig.db, Contents::Spares).iter().any(|spares| spares.contains(&now)) {
            group.retain(|offset| *offset != leaf.offset);
            group.push(now);
            group.sort_unstable();
            assert!(group.windows(3).all(|three| three[2] - three[0] > WINDOW), "{group:?}");
        } else {
            assert_eq!(testing::cleaning(&rig.db).freed, 1);
            crowded += 1;
        }
        assert_clean(&rig.db);
        rig.reopen();
        rig.assert_rows();
    }
    assert!(crowded > 0, "no spare lay near two other extents");
}
