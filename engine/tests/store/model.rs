//! Random operations against a `BTreeMap`, with a tiny cache, every page size and both real backends.

use mendb::{Backend, Options};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::rig::{Rows, assert_clean, bytes, read_all};

#[derive(Clone, Debug)]
enum Op {
    /// A run of keys, each with a value of that length.
    Put(u16, u16, usize),
    Delete(u16),
    DeleteRange(u16, u16),
    Scan(u16, u16),
}

#[derive(Clone, Debug)]
enum End {
    Commit,
    Rollback,
    Reopen,
}

/// Short keys, keys with long shared prefixes, and keys of the greatest length.
fn key(n: u16) -> Vec<u8> {
    match n % 8 {
        _ if n == 0 => Vec::new(),
        0 => [&[b'p'; 510][..], &n.to_be_bytes()].concat(),
        1 => [&n.to_be_bytes()[..], &[0xff; 510]].concat(),
        _ => [&n.to_be_bytes()[..], &bytes(n.into(), usize::from(n % 20))].concat(),
    }
}

fn transactions() -> impl Strategy<Value = Vec<(Vec<Op>, End)>> {
    let n = || 0..3000u16;
    let op = prop_oneof![
        6 => (n(), 1..120u16, 0..1400usize).prop_map(|(first, count, len)| Op::Put(first, count, len)),
        1 => (n(), 0..150_000usize).prop_map(|(first, len)| Op::Put(first, 1, len)),
        3 => n().prop_map(Op::Delete),
        1 => (n(), n()).prop_map(|(a, b)| Op::DeleteRange(a, b)),
        1 => (n(), n()).prop_map(|(a, b)| Op::Scan(a, b)),
    ];
    let end = prop_oneof![6 => Just(End::Commit), 2 => Just(End::Rollback), 1 => Just(End::Reopen)];
    prop::collection::vec((prop::collection::vec(op, 1..10), end), 5..25)
}

fn run(options: &Options, transactions: Vec<(Vec<Op>, End)>) {
    let dir = tempfile::tempdir().unwrap();
    let open = || options.open(dir.path().join("store")).unwrap();
    let (mut db, mut committed) = (open(), Rows::new());
    for (ops, end) in transactions {
        let table = db.table("t").unwrap();
        let (before, tx, mut rows) = (db.snapshot(), db.begin().unwrap(), committed.clone());
        for op in ops {
            let within = |rows: &Rows, a, b| {
                Vec::from_iter(rows.clone().into_iter().filter(|(at, _)| (key(a)..key(b)).contains(at)))
            };
            match op {
                Op::Put(first, count, len) => (first..first + count).for_each(|n| {
                    tx.put(&table, key(n), bytes(len as u64, len)).unwrap();
                    rows.insert(key(n), bytes(len as u64, len));
                }),
                Op::Delete(n) => {
                    assert_eq!(tx.delete(&table, key(n)).unwrap(), rows.remove(&key(n)).is_some())
                }
                Op::DeleteRange(a, b) => {
                    let gone = within(&rows, a, b);
                    assert_eq!(tx.delete_range(&table, key(a)..key(b)).unwrap(), gone.len() as u64);
                    rows.retain(|at, _| !(key(a)..key(b)).contains(at));
                }
                Op::Scan(a, b) => {
                    let found = tx.range(&table, key(a)..key(b)).rev().map(Result::unwrap);
                    assert!(found.eq(within(&rows, a, b).into_iter().rev()));
                }
            }
        }
        let expected = if matches!(end, End::Rollback) {
            tx.rollback().map(|()| committed.clone())
        } else {
            tx.commit().map(|()| rows)
        };
        assert!(
            before
                .range(&table, ..)
                .map(Result::unwrap)
                .eq(std::mem::replace(&mut committed, expected.unwrap()))
        );
        drop(before);
        if matches!(end, End::Reopen) {
            drop(db);
            db = open();
        }
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == committed);
    }
    assert_clean(&db);
    db.write(|tx| tx.delete_range(&db.table("t")?, ..)).unwrap();
    db.clone().close().unwrap();
    assert_eq!(db.inspect_pages().unwrap().len(), 4, "an empty store is the roots of its trees");
}

#[test]
fn the_store_behaves_like_a_btreemap() {
    for (case, page_size) in [4, 8, 16, 32, 64].map(|kib| kib << 10).into_iter().enumerate() {
        for backend in [Backend::Uring, Backend::Sync] {
            let options = Options::new().page_size(page_size).backend(backend).cache_size(0);
            let random = TestRng::from_seed(RngAlgorithm::ChaCha, &[case as u8 * 2 + backend as u8; 32]);
            let config =
                Config { cases: 3, max_shrink_iters: 200, failure_persistence: None, ..Config::default() };
            let test = |transactions| {
                run(&options, transactions);
                Ok(())
            };
            TestRunner::new_with_rng(config, random).run(&transactions(), test).unwrap();
        }
    }
}
