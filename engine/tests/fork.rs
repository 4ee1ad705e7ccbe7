//! A forked child cannot use the store that it inherited. This has a process of its own, since a child would also
//! inherit the files and locks of other tests.

use std::panic::{AssertUnwindSafe, catch_unwind};

use mendb::client::Client;
use mendb::{Db, Error, Options};

#[track_caller]
fn assert_refused<T>(result: mendb::Result<T>) {
    assert!(matches!(result, Err(Error::Forked)));
}

#[test]
fn a_forked_child_is_refused_and_leaves_the_parents_store_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("store");
    let db = Options::new().listen(true).scrub_rate(0).open(&path).unwrap();
    let table = db.table("t").unwrap();
    db.write(|tx| tx.put_many(&table, (0..1000u32).map(|i| (i.to_be_bytes(), [7; 100])))).unwrap();
    let snapshot = db.snapshot();
    let value = snapshot.get_ref(&table, 5u32.to_be_bytes()).unwrap().unwrap();
    let mut cursor = snapshot.iter(&table).cursor();
    cursor.next().unwrap();
    let [mut tx, to_commit, to_roll_back] = [(); 3].map(|()| db.begin().unwrap());
    let savepoint = tx.savepoint();
    tx.put(&table, "parent", "v").unwrap();
    to_commit.put(&table, "never committed", "v").unwrap();

    // SAFETY: the child runs only the closure below, and leaves by `_exit`.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: a plain system call. It ends a child that hangs.
        unsafe { libc::alarm(60) };
        let refusals = catch_unwind(AssertUnwindSafe(|| {
            assert_refused(db.put(&table, "child", "v"));
            assert_refused(db.get(&table, "parent"));
            assert_refused(db.begin());
            assert_refused(db.table("t"));
            assert_refused(db.find_table("t"));
            assert_refused(db.table_names());
            assert_refused(db.drop_table("t"));
            assert_refused(db.sync());
            assert_refused(db.health().writes_stopped.map_or(Ok(()), Err));
            assert_refused(db.checkpoint());
            assert_refused(db.check());
            assert_refused(db.scrub());
            assert_refused(db.compact());
            assert_refused(db.grow(1 << 30));
            assert_refused(db.clone().close());
            assert_refused(db.snapshot().first(&table));
            assert_refused(snapshot.get(&table, "parent"));
            assert_refused(snapshot.get_many(&table, [""; 0]));
            assert_refused(cursor.next());
            assert_refused(tx.get(&table, "parent"));
            assert_refused(tx.count(&table, ..));
            assert_refused(tx.put(&table, "child", "v"));
            assert_refused(tx.delete_range(&table, ..));
            assert_refused(tx.rollback_to(savepoint));
            assert_refused(to_commit.commit());
            assert_refused(to_roll_back.rollback());
            assert_eq!(*value, [7; 100]);
        }));
        // The last handle among these would close the store.
        drop((value, cursor, tx));
        drop((snapshot, db));
        // A store of its own works.
        let own = Db::open(dir.path().join("own")).and_then(|own| own.put(&own.table("t")?, "k", "v"));
        // SAFETY: ends the child without running the test harness's clean-up twice.
        unsafe { libc::_exit((refusals.is_err() || own.is_err()).into()) };
    }
    let mut status = -1;
    // SAFETY: `status` is valid for the call.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0, "the child's wait status");

    let mut client = Client::connect(&path, &Options::new()).unwrap().expect("the parent still listens");
    assert_eq!(client.table_names().unwrap(), ["t"]);

    tx.commit().unwrap();
    drop((value, cursor, to_commit, to_roll_back));
    drop((snapshot, db));
    let db = Db::open(&path).unwrap();
    assert_eq!(db.snapshot().count(&db.table("t").unwrap(), ..).unwrap(), 1001);
    assert!(db.check().unwrap().is_clean());
    assert_eq!(db.health().repairs.total, 0);
}
