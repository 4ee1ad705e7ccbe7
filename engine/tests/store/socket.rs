//! The listener, against clients that stop, die or talk nonsense. A test that finds it waiting for one hangs.
//! `tools/tests/cli/live.rs` has the commands.

use std::io::{BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};

use mendb::client::Client;
use mendb::{Db, Error, Options, Task};
use tempfile::TempDir;

use crate::rig::{MIB, Rig, Rows, assert_clean, bytes, fill, key};

fn listening(options: Options, rows: u32) -> (Db, PathBuf, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("store");
    let db = options.listen(true).scrub_rate(0).open(&path).unwrap();
    fill(&db, &db.table("t").unwrap(), &mut Rows::new(), 0..rows, 0);
    (db, path, dir)
}

fn socket_of(store: &Path) -> PathBuf {
    store.with_added_extension("sock")
}

fn connect(store: &Path) -> Client {
    Client::connect(store, &Options::new()).unwrap().expect("a listener")
}

#[test]
fn the_socket_is_private_and_lasts_as_long_as_the_store_is_open() {
    let dir = tempfile::tempdir().unwrap();
    // Far longer than the address of a socket.
    let folder = dir.path().join("f".repeat(200));
    std::fs::create_dir(&folder).unwrap();
    let files = || folder.read_dir().unwrap().count();
    let (first, second) = (folder.join("a".repeat(200)), folder.join("second"));
    let db = Options::new().second(&second).open(&first).unwrap();
    assert!(
        Client::connect(&first, &Options::new()).unwrap().is_none() && files() == 2,
        "it is off by default"
    );
    drop(db);

    let snapshot = Options::new().listen(true).open(&first).unwrap().snapshot();
    std::os::unix::fs::symlink(&first, dir.path().join("link")).unwrap();
    for name in [&first, &second, &dir.path().join("link")] {
        assert!(connect(name).health().unwrap().pair.is_some());
    }
    assert_eq!(socket_of(&first).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let mut client = connect(&first);
    drop(snapshot);
    assert_eq!(files(), 2);
    assert!(client.health().unwrap_err().to_string().contains("has closed the store"));
    Db::open(&first).unwrap();
}

#[test]
fn an_old_socket_is_replaced_and_any_other_file_is_not() {
    let (db, path, dir) = listening(Options::new(), 1);
    drop(db);
    drop(UnixListener::bind(socket_of(&path)).unwrap());
    let old = Options::new().listen(true).open(&path).unwrap();
    assert_eq!(connect(&path).table_names().unwrap(), ["t"]);

    // Another store is moved into its place, as after a restore.
    drop(Db::open(dir.path().join("new")).unwrap());
    std::fs::rename(dir.path().join("new"), &path).unwrap();
    assert!(Client::connect(&path, &Options::new()).unwrap().is_none());
    let new = Options::new().listen(true).open(&path).unwrap();
    drop(old);
    assert!(connect(&path).table_names().unwrap().is_empty());
    drop(new);

    std::fs::write(socket_of(&path), "notes").unwrap();
    assert!(Options::new().listen(true).open(&path).unwrap_err().to_string().contains("in the way"));
    assert_eq!(std::fs::read(socket_of(&path)).unwrap(), b"notes");
}

#[test]
fn a_client_reads_one_moment_also_of_a_table_that_is_dropped_and_made_again() {
    let (db, path, _dir) = listening(Options::new(), 10);
    let mut client = connect(&path);
    assert!(client.health().unwrap().oldest_snapshot.is_none());
    assert_eq!(client.table_names().unwrap(), ["t"]);
    db.drop_table("t").unwrap();
    db.put(&db.table("t").unwrap(), key(99), "of its successor").unwrap();
    let past_key_3 = [key(3), vec![0; 100_000]].concat();
    let rows = client.scan("t", past_key_3.., true, 100).unwrap();
    assert!(rows.map(|row| row.unwrap().0).eq((4..10).rev().map(key)));
    assert!(matches!(client.get("missing", b"k"), Err(Error::NoSuchTable { .. })));
}

#[test]
fn a_stopped_scan_holds_up_neither_writers_nor_the_close() {
    let (db, path, _dir) = listening(Options::new().log_size(4 * MIB), 20_000);
    let [mut expiring, mut cut_off] = [(); 2].map(|()| connect(&path));
    let mut rows = expiring.scan("t", .., false, u64::MAX).unwrap();
    rows.next().unwrap().unwrap();
    let table = db.table("t").unwrap();
    // Twice the log's limit, in values that go through the log.
    (0..512).for_each(|round| db.put(&table, "large", bytes(round, 64 << 10)).unwrap());
    assert!(matches!(rows.last(), Some(Err(Error::SnapshotExpired))));

    let mut rows = cut_off.scan("t", .., false, u64::MAX).unwrap();
    rows.next().unwrap().unwrap();
    db.close().unwrap();
    assert!(rows.last().unwrap().is_err(), "a scan that is cut off does not pass for whole");
    assert_clean(&Db::open(&path).unwrap());
}

#[test]
fn a_backup_that_stops_at_its_log_holds_up_no_checkpoint() {
    const BACKUP: [u8; 5] = [1, 0, 0, 0, 8];
    let (db, path, _dir) = listening(Options::new(), 10);
    let table = db.table("t").unwrap();
    // It gives the backup more log than a socket holds.
    let open = db.begin().unwrap();
    (0..32).for_each(|i| open.put(&table, key(i), bytes(i.into(), 64 << 10)).unwrap());
    let mut stream = UnixStream::connect(socket_of(&path)).unwrap();
    stream.write_all(&BACKUP).unwrap();
    let mut last_eight = 0;
    for byte in BufReader::new(&stream).bytes() {
        last_eight = last_eight << 8 | u64::from(byte.unwrap());
        if last_eight.to_be_bytes() == *b"mendbLOG" {
            break;
        }
    }
    assert_eq!(last_eight.to_be_bytes(), *b"mendbLOG");
    open.commit().unwrap();
    db.checkpoint().unwrap();
    db.close().unwrap();
}

#[test]
fn a_client_sees_progress_and_need_not_wait_for_the_end() {
    let (resume, resumed) = mpsc::channel::<()>();
    let resumed = Mutex::new(resumed);
    let (_db, path, _dir) =
        listening(Options::new().on_progress(move |_| _ = resumed.lock().unwrap().recv()), 2000);
    let cancel = Arc::new(AtomicBool::new(false));
    let flag = cancel.clone();
    let options = Options::new().cancel_flag(cancel).on_progress(move |progress| {
        flag.store(progress.task == Task::Check && progress.done > 0, Relaxed);
    });
    let checked = Client::connect(&path, &options).unwrap().unwrap().check();
    drop(resume);
    assert!(matches!(checked, Err(Error::Cancelled)));
}

#[test]
fn a_job_ends_when_its_client_has_left_and_the_programs_own_goes_on() {
    const COMPACT: [u8; 5] = [1, 0, 0, 0, 7];
    const FAILED_CANCELLED: [u8; 6] = [2, 0, 0, 0, 1, 15];
    // Cancelling applies to a thread, so the check of another store shows when it has happened.
    let probe = Rig::new();
    let options = Options::new().on_progress(move |_| {
        while std::thread::current().name() == Some("mendb-job") && probe.db.check().is_ok() {}
    });
    let (db, path, _dir) = listening(options, 2000);
    let mut stream = UnixStream::connect(socket_of(&path)).unwrap();
    stream.write_all(&COMPACT).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    assert!(answer.ends_with(&FAILED_CANCELLED), "{answer:?}");
    db.compact().unwrap();
}

#[test]
fn long_malformed_and_missing_requests_lock_no_one_out() {
    let (db, path, _dir) = listening(Options::new(), 1);
    let answer_to = |request: &[u8]| {
        let mut stream = UnixStream::connect(socket_of(&path)).unwrap();
        stream.write_all(request).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        answer.escape_ascii().to_string()
    };
    assert!(answer_to(&u32::MAX.to_le_bytes()).contains("past the limit of 16384"));
    assert!(answer_to(&[1, 0, 0, 0, 99]).contains("makes no sense"));
    assert!(answer_to(&[3, 0, 0, 0, 3, 0xff, 0x7f]).contains("makes no sense"));

    let silent = Vec::from_iter((0..100).map(|_| UnixStream::connect(socket_of(&path)).unwrap()));
    let busy = [(); 32].map(|()| {
        let mut client = connect(&path);
        client.health().unwrap();
        client
    });
    let refusal = Client::connect(&path, &Options::new()).err().unwrap();
    assert!(refusal.to_string().contains("32 commands"), "{refusal}");
    db.close().unwrap();
    drop((silent, busy));
}
