//! Stores that format 1's own code wrote become stores of format 2, in place, whatever happens meanwhile.

use std::ops::Range;
use std::sync::Arc;

use mendb::inspect::Contents;
use mendb::{Db, Error, Options, Restore, Result, Source, Structure, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::fixtures;
use crate::frozen::{self, unpack};
use crate::rig::{MIB, Rows, assert_clean, extents, key, read_all};

/// The fixtures that are small and have no damage of their own. `first` stands for the pair.
const SOUND: [&str; 6] = ["clean", "pages-64k", "crashed", "retired", "archived", "first"];
const FULL_ROWS: u32 = 26_637;

/// The values of `full`. No page has one twice, so LZ4 saves nothing, and gzip still does.
fn noise(i: u32) -> Vec<u8> {
    let mut state = u64::from(i % 8);
    let next = |_| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 56) as u8
    };
    (0..640).map(next).collect()
}

/// A fixture on one simulated device or two.
struct Old {
    name: &'static str,
    devices: Vec<Arc<Simulator>>,
    rows: Arc<Rows>,
    /// What is being tried, for the message of a failure.
    case: String,
}

impl Drop for Old {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in the fixture {} {}", self.name, self.case);
        }
    }
}

/// `archived` names a folder that is not there any more.
fn options() -> Options {
    testing::recent_log(testing::seeded(Options::new().no_archive(), 1), 0)
}

impl Old {
    fn new(name: &'static str) -> Old {
        let rows = match name {
            "full" => (0..FULL_ROWS).map(|i| (key(i), noise(i))).collect(),
            "large" => (0..324).map(|i| (key(i), vec![0; 70_000])).collect(),
            _ => frozen::rows(2),
        };
        let names = if name == "first" { vec![name, "second"] } else { vec![name] };
        let devices = names.into_iter().map(|name| fixtures::format_1(name, 1)).collect();
        Old { name, devices, rows: Arc::new(rows), case: String::new() }
    }

    fn fork(&self, seed: u64, case: String) -> Old {
        let devices: Vec<_> = self.devices.iter().map(|device| device.fork(seed)).collect();
        devices[1..].iter().for_each(|second| second.share_power(&devices[0]));
        Old { name: self.name, devices, rows: self.rows.clone(), case: format!("{} {case}", self.case) }
    }

    fn open_with(&self, options: &Options) -> Result<Db> {
        match &self.devices[..] {
            [first, second] => testing::open_pair_on(first.clone(), second.clone(), options),
            devices => testing::open_on(devices[0].clone(), options),
        }
    }

    fn open(&self) -> Db {
        self.open_with(&options()).unwrap()
    }

    fn open_read_only(&self) -> Db {
        self.open_with(&options().read_only(true)).unwrap()
    }

    fn cut_power(&self) {
        self.devices.iter().for_each(|device| device.restart());
    }

    /// A write that leaves the rows as they were. A full store has room for no new one.
    fn write(&self, db: &Db) -> Result<()> {
        let (table, key) = (db.table("t")?, key(100));
        db.write(|tx| tx.delete(&table, &key).and_then(|_| tx.put(&table, &key, &self.rows[&key])))
    }

    /// The first write, and all that the background does after it.
    fn upgrade(&self, db: &Db) -> Result<()> {
        self.write(db)?;
        while testing::step(db)? {}
        Ok(())
    }

    #[track_caller]
    fn assert_rows(&self, db: &Db) {
        assert!(read_all(db, &db.table("t").unwrap()).unwrap() == *self.rows, "the rows differ");
    }

    /// Closes the store, and looks at what the device has.
    #[track_caller]
    fn assert_upgraded(&self, db: Db) {
        assert_eq!((db.health().format_version, testing::cleaning(&db).old_zones), (2, 0));
        db.clone().close().unwrap();
        testing::kill(&db);
        let db = self.open_read_only();
        assert_eq!((db.health().format_version, testing::cleaning(&db).old_zones), (2, 0));
        assert!(extents(&db, Contents::Staging).is_empty());
        self.assert_rows(&db);
        assert_clean(&db);
    }

    /// Windows that overlap by half, so that each MiB meets both its neighbourhoods.
    fn windows(&self) -> impl Iterator<Item = Range<u64>> + Clone + use<> {
        let starts = (0..=self.devices[0].size() - 16 * MIB).step_by(8 * MIB as usize);
        starts.map(|start| start..start + 16 * MIB)
    }

    fn damage(&self, window: &Range<u64>, damage: Damage) {
        let device = &self.devices[0];
        match damage {
            Damage::Overwritten => device.poke(window.start, &vec![0x5a; 16 * MIB as usize]),
            Damage::LosesWrites => device.drop_writes(window.clone()),
            Damage::Dead => {
                device.fail_reads(window.clone());
                device.fail_writes(window.clone());
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Overwritten,
    LosesWrites,
    Dead,
}

const DAMAGES: [Damage; 3] = [Damage::Overwritten, Damage::LosesWrites, Damage::Dead];

#[test]
fn reading_leaves_version_1_and_the_first_write_raises_it() {
    for old in SOUND.into_iter().map(Old::new) {
        let (db, dir) = (old.open(), tempfile::tempdir().unwrap());
        old.assert_rows(&db);
        assert_clean(&db);
        db.backup(dir.path().join("backup")).unwrap();
        db.sync().and(db.checkpoint()).and(db.write(|_| Ok::<_, Error>(()))).unwrap();
        db.inspect_pages().unwrap().into_iter().for_each(|page| drop(db.inspect_page(page).unwrap()));
        assert!(!testing::step(&db).unwrap());
        db.close().unwrap();

        let db = old.open();
        assert_eq!(db.health().format_version, 1);
        // Pages that were redone in the cache before the upgrade must be written after it.
        old.assert_rows(&db);
        old.write(&db).unwrap();
        assert_eq!(db.health().format_version, 2);
        assert!(testing::cleaning(&db).old_zones > 0, "the first write does not wait for every page");
        db.checkpoint().unwrap();
        assert_clean(&db);
        let crashed = old.fork(1, "after a crash".into());
        crashed.cut_power();
        crashed.assert_rows(&crashed.open());
        old.upgrade(&db).unwrap();
        assert_eq!(db.health().repairs.recent.iter().filter(|repair| repair.page.is_some()).count(), 0);
        old.assert_upgraded(db);

        let new = Simulator::file(1);
        testing::restore_on(&Restore::new(dir.path().join("backup")), new.clone(), &options()).unwrap();
        old.assert_rows(&testing::open_on(new, &options()).unwrap());
    }
}

#[test]
fn a_torn_page_gets_its_staged_copy_before_the_staging_zone_is_used_again() {
    let old = Old::new("torn");
    let without = old.fork(1, "without its staging zone".into());
    without.devices[0].fail_reads(extents(&old.open_read_only(), Contents::Staging).remove(0));
    let db = without.open_read_only();
    assert!(matches!(db.get(&db.table("t").unwrap(), key(1001)), Err(Error::Lost { .. })));

    old.assert_rows(&old.open_read_only());
    let db = old.open();
    old.upgrade(&db).unwrap();
    assert!(db.health().repairs.recent.iter().any(|repair| repair.source == Source::StagedCopy));
    old.assert_upgraded(db);
}

#[test]
fn a_page_that_missed_its_last_write_moves_as_it_should_be() {
    let old = Old::new("stale");
    let db = old.open();
    old.upgrade(&db).unwrap();
    assert!(db.health().repairs.recent.iter().any(|repair| repair.cause == mendb::Cause::Stale));
    old.assert_upgraded(db);
}

#[test]
fn a_full_store_upgrades_in_place_and_can_be_emptied() {
    let old = Old::new("full");
    let emptied = old.fork(1, "that is emptied".into());
    let db = old.open();
    old.upgrade(&db).unwrap();
    old.assert_upgraded(db);

    let db = emptied.open();
    let table = db.table("t").unwrap();
    for first in (0..FULL_ROWS).step_by(1000) {
        db.write(|tx| tx.delete_range(&table, key(first)..key(first + 1000))).unwrap();
    }
    db.put(&table, "new", "row").and(db.scrub()).unwrap();
    assert_eq!((read_all(&db, &table).unwrap().len(), testing::cleaning(&db).old_zones), (1, 0));
    assert_clean(&db);
}

#[test]
fn writers_cannot_crowd_out_the_old_zones_of_a_full_store() {
    let mut old = Old::new("full");
    let db = old.open();
    let table = db.table("t").unwrap();
    for first in (FULL_ROWS..).step_by(50) {
        let batch = Vec::from_iter((first..first + 50).map(|i| (key(i), noise(i))));
        match db.write(|tx| batch.iter().try_for_each(|(key, value)| tx.put(&table, key, value))) {
            Err(Error::Full) => break,
            written => written.unwrap(),
        }
        Arc::make_mut(&mut old.rows).extend(batch);
    }
    while testing::step(&db).unwrap() {}
    old.assert_upgraded(db);
}

#[test]
fn a_store_with_hundreds_of_zones_upgrades_to_wide_stripes() {
    let old = Old::new("large");
    let db = old.open();
    old.write(&db).unwrap();
    assert!(testing::cleaning(&db).old_zones > 250);
    (0..100).for_each(|_| assert!(testing::step(&db).unwrap()));
    testing::kill(&db);
    old.cut_power();
    let db = old.open();
    assert!(testing::cleaning(&db).old_zones > 100);
    old.assert_rows(&db);
    old.upgrade(&db).unwrap();
    assert!(db.inspect_map().unwrap().stripes.iter().any(|stripe| stripe.data_offsets.len() == 16));
    old.assert_upgraded(db);
}

/// The damage comes before the open, or when the version has just been raised and no zone has moved. True if the
/// store met it.
fn upgrade_with_damage(base: &Old, window: &Range<u64>, damage: Damage, is_early: bool) -> bool {
    let old = base.fork(1, format!("with {window:?} {damage:?}, early: {is_early}"));
    if is_early {
        old.damage(window, damage);
    }
    let db = old.open();
    old.write(&db).unwrap();
    if !is_early {
        old.damage(window, damage);
    }
    let crashed = old.fork(2, "after a crash".into());
    crashed.cut_power();
    crashed.assert_rows(&crashed.open_read_only());
    while testing::step(&db).unwrap() {}
    assert!(db.scrub().unwrap().lost.is_empty());
    old.devices[0].heal();
    db.scrub().unwrap();
    let was_hit = old.devices[0].faults_hit() > 0 || db.health().repairs.total > 0;
    old.assert_upgraded(db);
    was_hit
}

#[test]
fn any_window_may_be_damaged_before_the_upgrade_or_during_it() {
    for base in ["crashed", "pages-64k", "first"].into_iter().map(Old::new) {
        for damage in DAMAGES {
            for is_early in [true, false] {
                let hits =
                    base.windows().filter(|window| upgrade_with_damage(&base, window, damage, is_early));
                assert!(hits.count() > 0, "{damage:?} never hit");
            }
        }
    }
}

#[test]
fn a_full_store_upgrades_with_a_window_overwritten() {
    let base = Old::new("full");
    for (i, window) in base.windows().step_by(2).enumerate() {
        assert!(upgrade_with_damage(&base, &window, Damage::Overwritten, i % 2 == 0));
    }
}

#[test]
fn a_lost_page_of_the_old_index_costs_no_row() {
    for base in ["clean", "crashed"].into_iter().map(Old::new) {
        let db = base.open_read_only();
        let zone = db.inspect_key(&db.table("t").unwrap(), key(1001)).unwrap().leaf.page / 256;
        // Each index page has two places, side by side: the leaf of that zone, the page above it, and the top one.
        for place in [zone, 0, 120] {
            let old = base.fork(1, format!("without the index page at {place}"));
            for side in extents(&db, Contents::Index) {
                old.devices[0].poke(side.start + place * 8192, &[0x5a; 8192]);
            }
            let problems = old.open_read_only().check().unwrap().problems;
            assert!(problems.iter().any(|problem| problem.structure == Structure::Index));
            old.assert_rows(&old.open_read_only());
            let db = old.open();
            old.upgrade(&db).unwrap();
            assert!(db.scrub().unwrap().lost.is_empty());
            old.assert_upgraded(db);
        }
    }
}

#[test]
fn either_device_of_an_old_pair_can_be_replaced() {
    let pair = Old::new("first");
    for survivor in 0..2 {
        let mut old = pair.fork(1, format!("with only device {survivor}"));
        old.devices = vec![old.devices[survivor].fork(1)];
        old.assert_rows(&old.open_read_only());
        old.devices.push(Simulator::file(3));
        let db = testing::replace_on(old.devices[0].clone(), old.devices[1].clone(), &options()).unwrap();
        while testing::step(&db).unwrap() {}
        assert_eq!(db.health().pair.unwrap().rebuilt, None);
        old.assert_upgraded(db);
        old.devices.remove(0);
        old.assert_rows(&old.open_read_only());
    }
}

/// Cuts the power at each of `ios` that comes before the last old zone is gone, counted from the open.
fn cut_power_throughout(name: &'static str, ios: impl Iterator<Item = u64>) {
    let base = Old::new(name);
    let mut states = std::collections::BTreeSet::new();
    for (round, io) in ios.enumerate() {
        let old = base.fork(io, format!("with a cut at I/O {io}"));
        old.devices[0].cut_power_after(io);
        let upgraded = old.open_with(&options()).and_then(|db| {
            let upgraded = old.upgrade(&db);
            testing::kill(&db);
            upgraded
        });
        if !old.devices[0].is_off() {
            upgraded.unwrap();
            break;
        }
        old.cut_power();
        let db = old.open();
        states.insert((db.health().format_version, testing::cleaning(&db).old_zones.min(1)));
        if !["torn", "stale"].contains(&name) {
            let window = old.windows().cycle().nth(round).unwrap();
            let damaged = old.fork(io, format!("and then without {window:?}"));
            damaged.damage(&window, Damage::Dead);
            damaged.assert_rows(&damaged.open_read_only());
        }
        old.upgrade(&db).unwrap();
        old.assert_upgraded(db);
    }
    assert!(states.contains(&(1, 0)) && states.contains(&(2, 1)), "{states:?}");
}

#[test]
fn a_crashed_store_survives_a_cut_at_every_io_of_its_upgrade() {
    cut_power_throughout("crashed", 0..);
}

#[test]
fn a_torn_page_survives_a_cut_at_every_io_of_the_upgrade() {
    cut_power_throughout("torn", 0..);
}

#[test]
fn files_and_pairs_survive_cuts_throughout_their_upgrade() {
    ["pages-64k", "first"].into_iter().for_each(|name| cut_power_throughout(name, (0..).step_by(2)));
}

#[test]
fn a_full_store_survives_cuts_throughout_its_upgrade() {
    // The first I/Os have the least room to work in.
    cut_power_throughout("full", (3..).map(|i| i * i * i));
}

#[test]
fn an_archive_that_spans_the_upgrade_restores() {
    let old = Old::new("archived");
    let vault = unpack(&fixtures::folder(1), |name| name == "archived-backup" || name.ends_with(".log"));
    let backup = Restore::new(vault.path().join("archived-backup"));
    let archived = backup.clone().archive(vault.path());
    let restored = |from: &Restore| {
        let new = Simulator::file(1);
        testing::restore_on(from, new.clone(), &options()).unwrap();
        let db = testing::open_on(new, &options()).unwrap();
        assert_clean(&db);
        read_all(&db, &db.table("t").unwrap()).unwrap()
    };
    assert!(restored(&backup) == frozen::rows(0));

    // A close completes the archive, also where nothing was written.
    let options = options().archive(vault.path());
    let db = old.open_with(&options).unwrap();
    let before = db.health().log.end_lsn;
    db.close().unwrap();
    assert_eq!(old.open_read_only().health().format_version, 1);
    assert!(restored(&archived) == frozen::rows(2));

    let db = old.open_with(&options).unwrap();
    frozen::write_round(&db, 1);
    while testing::step(&db).unwrap() {}
    testing::reclaim(&db).unwrap();
    frozen::write_round(&db, 0);
    assert_eq!((db.health().format_version, testing::cleaning(&db).old_zones), (2, 0));
    db.close().unwrap();
    assert!(restored(&archived) == frozen::rows(0));
    assert!(restored(&archived.until(before)) == frozen::rows(2));
}
