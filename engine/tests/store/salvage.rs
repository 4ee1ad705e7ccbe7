//! Copying what is left of a store to a new one.

use mendb::inspect::Contents;
use mendb::{Db, Error, SalvageReport, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::harm::{destroy, outlive_chains};
use crate::rig::*;

/// Destroys every source of the pages, in a store that is then closed.
fn lose(rig: &mut Rig, pages: &[u64]) {
    outlive_chains(rig);
    pages.iter().for_each(|page| destroy(rig, *page));
    rig.close();
}

fn salvage(rig: &Rig) -> (SalvageReport, Db) {
    let (new, before) = (Simulator::file(2), rig.device.peek(0, rig.device.size() as usize));
    let report = testing::salvage_on(rig.device.clone(), new.clone(), &rig.options).unwrap();
    assert!(rig.device.peek(0, before.len()) == before, "the source never changes");
    let db = testing::open_on(new, &rig.options).unwrap();
    assert_clean(&db);
    (report, db)
}

fn rows_of(db: &Db, table: &str) -> Rows {
    read_all(db, &db.table(table).unwrap()).unwrap()
}

#[test]
fn rows_beneath_lost_branches_come_back_and_only_lost_leaves_are_missing() {
    let mut rig = Rig::with_rows(20_000);
    rig.put(&key(100), &bytes(1, 40_000));
    let found = [key(100), key(15_000)].map(|key| rig.db.inspect_key(&rig.table, key).unwrap());
    let chunks_root = rig.db.inspect_page(found[0].value_pages[0]).unwrap().node.unwrap().root;
    let leaf = found[1].leaf.node.clone().unwrap();
    assert_eq!(found[0].path.len(), 2);
    lose(&mut rig, &[found[0].path[0], found[1].path[1], chunks_root, found[1].leaf.page]);

    let (report, db) = salvage(&rig);
    let missing = Vec::from_iter(report.missing.iter().map(|range| (&*range.table, &range.from, &range.to)));
    assert_eq!(missing, [("t", &leaf.low, &leaf.high)]);
    rig.rows.retain(|key, _| !(&leaf.low..leaf.high.as_ref().unwrap()).contains(&key));
    assert!(rows_of(&db, "t") == rig.rows && report.rows == rig.rows.len() as u64 + 1);
}

#[test]
fn a_table_whose_name_is_lost_comes_back_under_another() {
    let mut rig = Rig::with_rows(500);
    let catalog = rig.db.inspect_pages().unwrap()[0];
    lose(&mut rig, &[catalog]);
    let (report, db) = salvage(&rig);
    assert!(report.missing.len() == 1 && report.missing[0].table == "(catalog)");
    assert!(report.tables[0].starts_with("lost+found-") && rows_of(&db, &report.tables[0]) == rig.rows);
}

#[test]
fn a_change_that_could_not_be_undone_never_shows() {
    let mut rig = Rig::with_rows(5000);
    let root = rig.db.inspect_key(&rig.table, key(7)).unwrap().path[0];
    lose(&mut rig, &[]);
    rig.open();
    testing::reclaim(&rig.db).unwrap();
    let unfinished = rig.db.begin().unwrap();
    unfinished.put(&rig.table, key(7), "never committed").and(rig.db.checkpoint()).unwrap();
    destroy(&rig, root);
    rig.db.sync().unwrap();
    rig.cut_power();
    let (report, db) = salvage(&rig);
    assert!(report.missing.is_empty() && rows_of(&db, "t") == rig.rows, "the log still has the older value");

    rig.open();
    rig.close();
    let (report, db) = salvage(&rig);
    rig.rows.remove(&key(7));
    assert!(report.missing.len() == 1 && report.missing[0].from == key(7) && rows_of(&db, "t") == rig.rows);
}

#[test]
fn a_store_whose_log_is_too_damaged_to_open_gives_its_rows_up_to_the_damage() {
    let mut rig = Rig::with_rows(1000);
    rig.reopen();
    let (before, lsn) = (rig.rows.clone(), rig.db.health().log.end_lsn);
    rig.fill(0..2000, 1);
    let (logs, block) = (extents(&rig.db, Contents::Log), lsn / 4064 % 256 + 2);
    rig.cut_power();
    logs.iter().for_each(|log| rig.spoil_page(log.start + block * PAGE as u64));
    assert!(matches!(testing::open_on(rig.device.clone(), &rig.options), Err(Error::LogDamaged { .. })));
    let (report, db) = salvage(&rig);
    assert!(report.log_cut_at > Some(lsn) && report.missing.is_empty() && rows_of(&db, "t") == before);
}

#[test]
fn a_salvage_that_is_cut_short_never_passes_for_whole() {
    let rig = Rig::with_rows(4000);
    rig.close();
    let mut unfinished = 0;
    for io in (0..).step_by(3) {
        let new = Simulator::file(io);
        new.cut_power_after(io);
        let finished = testing::salvage_on(rig.device.clone(), new.clone(), &rig.options).is_ok();
        new.restart();
        match testing::open_on(new.clone(), &rig.options) {
            Ok(db) => assert!(rows_of(&db, "t") == rig.rows),
            Err(Error::Unfinished) if !finished => {
                assert!(matches!(
                    testing::salvage_on(new, Simulator::file(1), &rig.options),
                    Err(Error::Unfinished)
                ));
                unfinished += 1;
            }
            Err(error) => assert!(
                !finished && matches!(error, Error::NotAStore { .. } | Error::LabelsDamaged),
                "{error}"
            ),
        }
        if finished {
            break;
        }
    }
    assert!(unfinished > 10);
}
