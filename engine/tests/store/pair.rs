//! A store on two devices.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use mendb::inspect::Contents;
use mendb::{Db, Error, Options, Restore, testing};
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{Access, Backend, BackendKind, open_target};

use crate::rig::*;

/// Bytes of records in a segment of the log.
const SEGMENT: u64 = 256 * 4064;

fn options() -> Options {
    testing::recent_log(testing::seeded(Options::new().cache_size(MIB), 7), 0)
}

fn rows_of(db: &Db) -> Rows {
    read_all(db, &db.table("t").unwrap()).unwrap()
}

/// A pair that was killed at work, with pages whose chains are in the log and others whose chains are gone.
fn crashed_pair(count: u32) -> ([Arc<Simulator>; 2], Rows) {
    let (devices, mut rows) = ([1, 2].map(Simulator::file), Rows::new());
    let db = testing::format_pair_on(devices[0].clone(), devices[1].clone(), &options()).unwrap();
    let table = db.table("t").unwrap();
    fill(&db, &table, &mut rows, 0..count, 0);
    testing::reclaim(&db).unwrap();
    fill(&db, &table, &mut rows, (0..count).step_by(count as usize / 100).chain(count..count + 500), 1);
    let unfinished = db.begin().unwrap();
    unfinished.put(&table, key(5), "never committed").and(db.sync()).unwrap();
    testing::kill(&db);
    devices.iter().for_each(|device| device.restart());
    (devices, rows)
}

#[test]
fn either_device_alone_has_every_commit_and_a_new_one_takes_over_whole() {
    for survivor in 0..2 {
        let (devices, mut rows) = crashed_pair(20_000);
        let (survivor, old, new) =
            (devices[survivor].clone(), devices[1 - survivor].clone(), Simulator::file(3));
        let (flushes, db) = (survivor.flushes(), testing::open_on(survivor.clone(), &options()).unwrap());
        assert!(rows_of(&db) == rows && db.health().pair.unwrap().missing.is_some());
        assert!(
            matches!(db.begin(), Err(Error::Alone { .. }))
                && db.close().is_ok()
                && survivor.flushes() == flushes
        );

        let db = testing::replace_on(survivor.clone(), new.clone(), &options()).unwrap();
        fill(&db, &db.table("t").unwrap(), &mut rows, (0..21_000).step_by(300), 2);
        assert!(rows_of(&db) == rows && db.health().pair.unwrap().rebuilt == Some(0.0));
        while testing::step(&db).unwrap() {}
        assert_clean(&db);
        let health = db.health();
        assert_eq!((health.pair.unwrap().rebuilt, health.repairs.total, health.retired_blocks), (None, 0, 0));
        testing::kill(&db);

        assert!(rows_of(&testing::open_on(new, &options()).unwrap()) == rows);
        assert!(matches!(testing::open_pair_on(survivor, old, &options()), Err(Error::PairMismatch { .. })));
    }
}

#[test]
fn a_cut_at_any_point_of_a_replacement_loses_nothing_and_resumes() {
    let (devices, rows) = crashed_pair(9000);
    for survivor in devices {
        let mut resumed = 0;
        for io in (0..60).chain((60..).step_by(23)) {
            let (survivor, new, mut rows) = (survivor.fork(io), Simulator::file(io), rows.clone());
            new.share_power(&survivor);
            survivor.cut_power_after(io);
            let mut doubtful = None;
            let work = testing::replace_on(survivor.clone(), new.clone(), &options()).and_then(|db| {
                let table = db.table("t")?;
                for row in (0..9000).step_by(900).map(key) {
                    doubtful = Some(row.clone());
                    db.write(|tx| tx.put(&table, &row, "changed"))?;
                    testing::evict(&db, db.inspect_key(&table, &row)?.leaf.page)?;
                    rows.insert(row, "changed".into());
                }
                while testing::step(&db)? {}
                Ok(())
            });
            assert!(work.is_ok() || survivor.is_off(), "{work:?}");
            [&survivor, &new].into_iter().for_each(|device| device.restart());
            let db = testing::open_pair_on(survivor.clone(), new.clone(), &options())
                .or_else(|_| testing::replace_on(survivor, new.clone(), &options().force(true)))
                .unwrap();
            resumed += u32::from(db.health().pair.unwrap().rebuilt.is_some());
            while testing::step(&db).unwrap() {}
            assert_clean(&db);
            testing::kill(&db);
            let found = rows_of(&testing::open_on(new, &options()).unwrap());
            rows.extend(doubtful.filter(|row| found[row] == b"changed").map(|row| (row, "changed".into())));
            assert!(found == rows, "after {io} I/Os");
            if work.is_ok() {
                break;
            }
        }
        assert!(resumed > 50);
    }
}

#[test]
fn the_first_commit_after_a_replacement_takes_no_more_io_in_a_larger_store() {
    let ios = |count, survivor: usize| {
        let (devices, _) = crashed_pair(count);
        let db = testing::open_pair_on(devices[0].clone(), devices[1].clone(), &options()).unwrap();
        // The log's last segment is copied too, so it must be equally full in both stores.
        db.checkpoint().unwrap();
        let (filler, segment) = (db.table("filler").unwrap(), |db: &Db| db.health().log.end_lsn / SEGMENT);
        let last = segment(&db);
        while segment(&db) == last {
            db.write(|tx| (0..4).try_for_each(|i| tx.put(&filler, "k", [i; 1000]))).unwrap();
        }
        // Not a close, after which the first write may or may not have an open stripe to note in the label.
        while testing::step(&db).unwrap() {}
        testing::reclaim(&db).unwrap();
        testing::kill(&db);
        let (new, before) = (Simulator::file(3), devices[survivor].ops());
        let db = testing::replace_on(devices[survivor].clone(), new.clone(), &options()).unwrap();
        fill(&db, &db.table("t").unwrap(), &mut Rows::new(), [77], 3);
        devices[survivor].ops() - before + new.ops()
    };
    for survivor in 0..2 {
        let [small, large] = [10_000, 100_000].map(|count| ios(count, survivor));
        assert!(large <= small + 25, "{large} I/Os against {small}");
    }
}

#[test]
fn a_device_that_dies_at_work_stops_writes_and_not_reads_and_bad_blocks_move_within_their_device() {
    for dying in 0..2 {
        let (devices, mut rows) = crashed_pair(9000);
        let db = testing::open_pair_on(devices[1].clone(), devices[0].clone(), &options()).unwrap();
        let table = db.table("t").unwrap();
        // The leaf that was written last shows the stripe that takes the next ones.
        fill(&db, &table, &mut rows, [50], 2);
        testing::evict(&db, db.inspect_key(&table, key(50)).unwrap().leaf.page).unwrap();
        let leaf = db.inspect_key(&table, key(50)).unwrap().leaf;
        let bad = [leaf.offset, leaf.backup_offset.unwrap()][dying] / MIB * MIB;
        devices[dying].fail_writes(bad..bad + MIB);
        fill(&db, &table, &mut rows, 0..9000, 2);
        testing::reclaim(&db).and(testing::evict_all(&db)).unwrap();
        assert!(db.health().retired_blocks > 100);
        assert!(rows_of(&testing::open_on(devices[1 - dying].fork(1), &options()).unwrap()) == rows);
        assert!(rows_of(&testing::open_on(devices[dying].fork(1), &options()).unwrap()) == rows);

        devices[dying].cut_power_after(0);
        assert!(db.write(|tx| tx.put(&table, "late", "refused")).is_err());
        assert!(rows_of(&db) == rows);
        let db =
            testing::replace_on(devices[1 - dying].clone(), Simulator::new(3, devices[0].size()), &options())
                .unwrap();
        assert_eq!(db.health().retired_blocks, 0);
    }
}

fn put(path: &Path, value: &str) -> mendb::Result<()> {
    let db = Db::open(path)?;
    db.table("t").and_then(|table| db.write(|tx| tx.put(&table, "k", value)))
}

#[test]
fn a_stale_swapped_or_foreign_half_is_refused_and_nothing_changes() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, c, d, old, aside] = ["a", "b", "c", "d", "old", "aside"].map(|name| dir.path().join(name));
    let mv = |from: &Path, to: &Path| std::fs::rename(from, to).unwrap();
    let refused = |path: &Path, culprit: &Path| {
        let before = [&a, &b].map(|path| std::fs::read(path).unwrap());
        assert!(matches!(put(path, "no"), Err(Error::PairMismatch { path, .. }) if path == culprit));
        assert!([&a, &b].map(|path| std::fs::read(path).unwrap()) == before);
    };
    assert!(matches!(Options::new().second(&a).format(&a), Err(Error::PairMismatch { .. })) && !a.exists());
    drop((Options::new().second(&b).format(&a).unwrap(), Options::new().second(&d).format(&c).unwrap()));
    std::fs::copy(&b, &old).unwrap();
    put(&a, "1").and(put(&b, "2")).unwrap();
    assert!(matches!(put(&old, "no"), Err(Error::Alone { .. })), "a copy never takes the original's partner");

    mv(&b, &aside);
    assert!(matches!(put(&a, "no"), Err(Error::Alone { missing }) if missing == b));
    for other in [&old, &d] {
        mv(other, &b);
        refused(&a, &b);
        mv(&b, other);
    }
    mv(&old, &b);
    assert!(matches!(Options::new().replace(&b, &old), Err(Error::PairMismatch { .. })) && !old.exists());
    mv(&a, &b);
    mv(&aside, &a);
    refused(&a, &b);
    drop(Options::new().second(&b).open(&a).unwrap());
    put(&a, "3").unwrap();

    assert!(matches!(Options::new().replace(&a, &c), Err(Error::HoldsData { .. })));
    std::fs::copy(&a, &old).unwrap();
    put(&a, "3").and(put(&a, "3")).unwrap();
    assert!(matches!(Options::new().force(true).replace(&old, &b), Err(Error::PairMismatch { .. })));
    assert!(matches!(
        Options::new().second(&b).format(dir.path().join("new")),
        Err(Error::HoldsData { on_second: true, .. })
    ));
    Db::open(&a).unwrap().backup(&aside).unwrap();
    Options::new().second(&d).force(true).restore(&Restore::new(&aside), &c).unwrap();
    std::fs::remove_file(&c).unwrap();
    assert_eq!(rows_of(&Db::open(&d).unwrap())[&b"k"[..]], b"3");
}

#[test]
fn a_device_that_still_works_mends_the_survivor_before_it_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| dir.path().join(name));
    let (db, mut rows) = (Options::new().second(&b).format(&a).unwrap(), Rows::new());
    fill(&db, &db.table("t").unwrap(), &mut rows, 0..9000, 0);
    testing::reclaim(&db).unwrap();
    let leaf = db.inspect_key(&db.table("t").unwrap(), key(5)).unwrap().leaf;
    db.inject(leaf.page, mendb::fault::Fault::Garbage, 1).unwrap();
    drop(db);
    assert!(rows_of(&Options::new().replace(&a, &c).unwrap()) == rows);
}

/// A closed pair of files, with a leaf that only `second` can give.
fn pair_with_a_bad_leaf(first: &Path, second: &Path) -> Rows {
    let (db, mut rows) = (options().second(second).format(first).unwrap(), Rows::new());
    fill(&db, &db.table("t").unwrap(), &mut rows, 0..12_000, 0);
    testing::reclaim(&db).unwrap();
    db.close().unwrap();

    // Only now, since a close moves and mends pages.
    let reader = || options().read_only(true).open(first).unwrap();
    let db = reader();
    let offset = db.inspect_key(&db.table("t").unwrap(), key(5)).unwrap().leaf.offset;
    drop(db);
    let file = std::fs::OpenOptions::new().write(true).open(first).unwrap();
    file.write_all_at(&bytes(1, PAGE), offset).and_then(|()| file.sync_all()).unwrap();

    let away = second.with_extension("away");
    std::fs::rename(second, &away).unwrap();
    let alone = reader();
    assert!(matches!(alone.table("t").and_then(|table| alone.get(&table, key(5))), Err(Error::Lost { .. })));
    std::fs::rename(&away, second).unwrap();
    rows
}

#[test]
fn a_replacement_keeps_a_leaf_that_only_the_old_device_had() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| dir.path().join(name));
    let rows = pair_with_a_bad_leaf(&a, &b);
    assert!(rows_of(&options().replace(&a, &c).unwrap()) == rows);
}

#[test]
fn a_salvage_reads_the_partner_that_second_names_and_makes_a_store_of_one_device() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, moved, new] = ["a", "b", "moved", "new"].map(|name| dir.path().join(name));
    let rows = pair_with_a_bad_leaf(&a, &b);
    std::fs::rename(&b, &moved).unwrap();
    assert!(options().second(&moved).salvage(&a, &new).unwrap().missing.is_empty());
    let db = options().open(&new).unwrap();
    assert!(rows_of(&db) == rows && db.health().pair.is_none());
}

#[test]
fn a_device_that_is_in_use_is_not_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| dir.path().join(name));
    drop(options().second(&b).format(&a).unwrap());
    let user = open_target(&b, Access::ReadWrite, BackendKind::Sync).unwrap();
    assert!(matches!(options().replace(&a, &c), Err(Error::Busy { path }) if path == b) && !c.exists());
    drop(user);
    options().replace(&a, &c).unwrap();
}

#[test]
fn a_survivor_that_does_not_open_alone_keeps_its_old_partner() {
    let ([survivor, old, new], mut rows) = ([1, 2, 3].map(Simulator::file), Rows::new());
    let db = testing::format_pair_on(survivor.clone(), old.clone(), &options()).unwrap();
    let table = db.table("t").unwrap();
    fill(&db, &table, &mut rows, 0..500, 0);
    // A block in mid-log, which restart needs.
    let block = extents(&db, Contents::Log)[0].start + (db.health().log.end_lsn / 4064 - 256) * PAGE as u64;
    fill(&db, &table, &mut rows, 500..1000, 0);
    testing::kill(&db);
    survivor.poke(block, &bytes(1, PAGE));
    assert!(matches!(testing::open_on(survivor.clone(), &options()), Err(Error::LogDamaged { .. })));

    let refused = testing::replace_on(survivor.clone(), new.clone(), &options());
    assert!(matches!(refused, Err(Error::LogDamaged { .. })));
    assert!(rows_of(&testing::open_pair_on(survivor, old, &options()).unwrap()) == rows);
    assert_eq!(new.size(), 0);
}
