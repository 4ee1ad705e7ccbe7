//! Long operations beside a table that is dropped, collected and overwritten between their steps.

use std::sync::Arc;

use mendb::{Db, Error, Options, Restore, Snapshot, testing};
use mendb_blockdev::sim::Simulator;
use parking_lot::Mutex;

use crate::rig::{MIB, Rig, Rows, assert_clean, fill, key, read_all};

const ROWS: u32 = 2500;

/// Counts the steps of an operation, and acts between two of them.
#[derive(Default)]
struct Steps {
    count: usize,
    /// The step, and the store to drop a table in.
    due: Option<(usize, Db)>,
    /// Keeps the pages of a table that was dropped before the operation began.
    snapshot: Option<Snapshot>,
    heir: Rows,
}

/// Drops the table `doomed`, has its pages freed, and gives them all to the table `heir`.
fn drop_and_reuse(db: &Db) -> Rows {
    let heir = db.table("heir").unwrap();
    let before = db.inspect_pages().unwrap();
    db.drop_table("doomed").unwrap();
    while testing::step(db).unwrap() {}
    assert!(db.inspect_pages().unwrap().len() + 50 < before.len(), "the table was collected");
    let mut rows = Rows::new();
    fill(db, &heir, &mut rows, ROWS..3 * ROWS, 1);
    db.checkpoint().unwrap();
    let after = db.inspect_pages().unwrap();
    assert!(before.iter().all(|page| after.contains(page)), "its pages were used again");
    rows
}

fn take_step(steps: &Mutex<Steps>) {
    let mut state = steps.lock();
    let now = state.count;
    state.count += 1;
    let Some((_, db)) = state.due.take_if(|(step, _)| *step == now) else { return };
    let snapshot = state.snapshot.take();
    drop(state);
    // On a thread of its own, since this one may hold locks.
    let interfere = move || {
        drop(snapshot);
        drop_and_reuse(&db)
    };
    let heir = std::thread::spawn(interfere).join().unwrap();
    steps.lock().heir = heir;
}

/// A closed store. Its cache is small, so that a compaction takes many steps.
fn store() -> (Rig, Arc<Mutex<Steps>>) {
    let steps = Arc::<Mutex<Steps>>::default();
    let hook = steps.clone();
    let options = testing::between_steps(Options::new().cache_size(0), move || take_step(&hook));
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), options);
    let [doomed, _] = ["doomed", "heir"].map(|name| rig.db.table(name).unwrap());
    fill(&rig.db, &doomed, &mut Rows::new(), 0..ROWS, 0);
    rig.fill(0..300, 0);
    rig.close();
    (rig, steps)
}

#[track_caller]
fn assert_unharmed(rig: &Rig, heir: &Rows) {
    assert!(!heir.is_empty(), "the table was dropped");
    let health = rig.db.health();
    assert_eq!((health.repairs.total, health.lost), (0, vec![]));
    rig.assert_rows();
    assert!(read_all(&rig.db, &rig.db.table("heir").unwrap()).unwrap() == *heir);
    assert_clean(&rig.db);
}

/// Runs `operation` with the drop at `step`, or without one. Gives the steps that it took.
fn run(base: &Rig, steps: &Mutex<Steps>, step: Option<usize>, operation: impl Fn(&Db)) -> usize {
    let mut rig = base.fork(0);
    rig.open();
    *steps.lock() = Steps { due: step.map(|step| (step, rig.db.clone())), ..Steps::default() };
    operation(&rig.db);
    let Steps { count, heir, .. } = std::mem::take(&mut *steps.lock());
    if step.is_some() {
        assert_unharmed(&rig, &heir);
    }
    count
}

#[test]
fn a_scrub_leaves_a_table_that_is_dropped_under_it() {
    let (base, steps) = store();
    let scrub = |db: &Db| {
        let report = db.scrub().unwrap();
        assert_eq!((report.repaired, report.freed_pages, report.lost), (0, 0, vec![]));
    };
    let undisturbed = run(&base, &steps, None, scrub);
    for step in (0..undisturbed).step_by(undisturbed / 12) {
        // A scrub that takes a freed pointer for damage goes on to read every row. It may walk the heir, and twice.
        let taken = run(&base, &steps, Some(step), scrub);
        assert!(taken < 4 * undisturbed, "{taken} steps for {undisturbed}, with the drop at {step}");
    }
}

#[test]
fn a_compaction_leaves_a_table_that_is_dropped_under_it() {
    let (base, steps) = store();
    let compact = |db: &Db| _ = db.compact().unwrap();
    let undisturbed = run(&base, &steps, None, compact);
    assert!(undisturbed > 3, "a step ends within the table");
    (0..undisturbed).for_each(|step| _ = run(&base, &steps, Some(step), compact));
}

#[test]
fn a_check_is_clean_beside_a_table_that_is_dropped_under_it() {
    let (base, steps) = store();
    // Once it has verified the stripes, it lets no page be freed.
    for step in 0..base.db.inspect_map().unwrap().stripes.len() {
        run(&base, &steps, Some(step), assert_clean);
    }
}

#[test]
fn a_backup_is_whole_beside_a_dropped_table_that_is_collected_under_it() {
    let (mut rig, steps) = store();
    rig.open();
    let doomed = rig.db.table("doomed").unwrap();
    let snapshot = rig.db.snapshot();
    rig.db.drop_table("doomed").unwrap();
    drop(doomed);
    // The backup has listed its pages when it reads the first. That is after its checkpoint, which reads no image.
    let stripes = rig.db.inspect_map().unwrap().stripes;
    rig.db.checkpoint().unwrap();
    *steps.lock() = Steps { due: Some((0, rig.db.clone())), snapshot: Some(snapshot), ..Steps::default() };
    let hook = steps.clone();
    rig.device.on_read(Some(Box::new(move |offset| {
        if stripes.iter().any(|stripe| offset / MIB == stripe.data_offsets[0] / MIB) {
            take_step(&hook);
        }
    })));
    let dir = tempfile::tempdir().unwrap();
    assert!(rig.db.backup(dir.path().join("backup")).unwrap().lost.is_empty());
    let heir = std::mem::take(&mut steps.lock().heir);
    assert_unharmed(&rig, &heir);

    rig.device = Simulator::file(2);
    testing::restore_on(&Restore::new(dir.path().join("backup")), rig.device.clone(), &rig.options).unwrap();
    rig.open();
    assert_unharmed(&rig, &heir);
}

#[test]
fn inspecting_a_table_that_has_been_dropped_meanwhile_doubts_no_page() {
    let (mut rig, _) = store();
    rig.open();
    let doomed = rig.db.table("doomed").unwrap();
    let (pages, found) = (rig.db.inspect_pages().unwrap(), rig.db.inspect_key(&doomed, key(1000)).unwrap());
    let heir = drop_and_reuse(&rig.db);
    assert!(matches!(rig.db.inspect_key(&doomed, key(1000)), Err(Error::NoSuchTable { .. })));
    assert!(pages.into_iter().all(|page| rig.db.inspect_page(page).unwrap().source.is_some()));
    assert_ne!(rig.db.inspect_page(found.path[0]).unwrap().node.unwrap().root, found.path[0]);
    assert_unharmed(&rig, &heir);
}
