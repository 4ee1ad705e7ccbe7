//! A history checker: real threads run random transactions while pages fail, and the graph of their
//! dependencies must have no cycle.
//!
//! Each key holds the list of all transactions that appended to it, so the final state gives the order of its
//! versions. A range read counts as a read of every key in it, absent ones included, which covers phantoms;
//! snapshots join the graph, which covers the read-only anomaly.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use mendb::fault::Fault;
use mendb::{Db, Options, Table};

use crate::rig::{Rows, fill, key};

const KEYS: u32 = 600;

/// What one committed transaction or snapshot saw, and appended to.
#[derive(Default)]
struct Observed {
    id: u32,
    reads: Vec<(u32, Vec<u32>)>,
    appends: Vec<u32>,
}

/// Keys alternate between two tables, with padding rows between them so that they span many pages.
fn place(tables: &[Table; 2], n: u32) -> (&Table, Vec<u8>) {
    (&tables[n as usize % 2], [key(n * 5), b"!".to_vec()].concat())
}

fn list(value: Option<Vec<u8>>) -> Vec<u32> {
    value.unwrap_or_default().chunks(4).map(|id| u32::from_le_bytes(id.try_into().unwrap())).collect()
}

/// Reads five keys of one table through `range`.
fn read_range<'a>(
    tables: &[Table; 2],
    first: u32,
    range: impl FnOnce(&Table, std::ops::RangeInclusive<Vec<u8>>) -> mendb::Range<'a>,
) -> mendb::Result<Vec<(u32, Vec<u32>)>> {
    let (table, from) = place(tables, first);
    let mut rows: Rows = range(table, from..=place(tables, first + 8).1).collect::<mendb::Result<_>>()?;
    Ok((first..=first + 8).step_by(2).map(|n| (n, list(rows.remove(&place(tables, n).1)))).collect())
}

fn work(db: &Db, tables: &[Table; 2], seed: u64, ids: &AtomicU32) -> Vec<Observed> {
    let random = &mut fastrand::Rng::with_seed(seed);
    let run = |round: u32| {
        // All threads crowd into a window that moves, so that new keys keep appearing.
        let mut near = || (ids.load(Ordering::Relaxed) / 12 + random.u32(..12)) % (KEYS - 10);
        let (scanned, read, appends) = (near(), near(), BTreeSet::from([near(), near()]));
        if round.is_multiple_of(3) {
            let snapshot = db.snapshot();
            let reads = [scanned, scanned + 1]
                .map(|first| read_range(tables, first, |table, keys| snapshot.range(table, keys)).unwrap());
            return Observed {
                id: ids.fetch_add(1, Ordering::Relaxed),
                reads: reads.concat(),
                appends: Vec::new(),
            };
        }
        let transaction = |tx: &mut mendb::Transaction| {
            let id = ids.fetch_add(1, Ordering::Relaxed);
            let mut reads = read_range(tables, scanned, |table, keys| tx.range(table, keys))?;
            reads.push((read, list(tx.get(place(tables, read).0, place(tables, read).1)?)));
            for n in &appends {
                let (table, key) = place(tables, *n);
                let old = tx.get(table, &key)?;
                tx.put(table, key, [old.as_deref().unwrap_or_default(), &id.to_le_bytes()].concat())?;
                reads.push((*n, list(old)));
            }
            Ok(Observed { id, reads, appends: appends.iter().copied().collect() })
        };
        db.write(transaction).expect("no transaction fails because of a repair")
    };
    (0..400).map(run).collect()
}

/// `Err` names the anomaly.
fn check(history: &[Observed], last: &BTreeMap<u32, Vec<u32>>) -> Result<(), String> {
    let mut edges: BTreeMap<u32, BTreeSet<u32>> =
        history.iter().map(|txn| (txn.id, BTreeSet::new())).collect();
    let appended: BTreeSet<(u32, u32)> =
        history.iter().flat_map(|txn| txn.appends.iter().map(|n| (*n, txn.id))).collect();
    if appended != last.iter().flat_map(|(n, ids)| ids.iter().map(|id| (*n, *id))).collect() {
        return Err("a lost update, or an aborted write that stayed".into());
    }
    for txn in history {
        for (n, seen) in &txn.reads {
            if !last[n].starts_with(seen) {
                return Err(format!("a dirty read of key {n}"));
            }
            let (writer, overwriter) = (
                seen.last().map(|writer| (*writer, txn.id)),
                last[n].get(seen.len()).map(|next| (txn.id, *next)),
            );
            for (from, to) in writer.into_iter().chain(overwriter).filter(|(from, to)| from != to) {
                edges.entry(from).or_default().insert(to);
            }
        }
    }
    let mut incoming: BTreeMap<u32, usize> = edges.keys().map(|id| (*id, 0)).collect();
    edges.values().flatten().for_each(|to| *incoming.entry(*to).or_default() += 1);
    let mut ready: Vec<u32> = incoming.iter().filter(|(_, count)| **count == 0).map(|(id, _)| *id).collect();
    while let Some(id) = ready.pop() {
        for to in edges.remove(&id).unwrap_or_default() {
            incoming.entry(to).and_modify(|count| *count -= 1);
            ready.extend((incoming[&to] == 0).then_some(to));
        }
    }
    if edges.is_empty() { Ok(()) } else { Err(format!("a cycle among {} transactions", edges.len())) }
}

#[test]
fn the_checker_finds_write_skew() {
    let skewed = |id, read, append| Observed {
        id,
        reads: vec![(read, vec![]), (append, vec![])],
        appends: vec![append],
    };
    let last = BTreeMap::from([(0, vec![2]), (1, vec![1])]);
    assert!(check(&[skewed(1, 0, 1), skewed(2, 1, 0)], &last).unwrap_err().contains("cycle"));
}

#[test]
fn concurrent_histories_are_serializable_while_pages_fail() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().cache_size(0).scrub_rate(0).open(dir.path().join("store")).unwrap();
    let tables = ["even", "odd"].map(|name| db.table(name).unwrap());
    tables.iter().for_each(|table| fill(&db, table, &mut Rows::new(), 0..KEYS * 5, 0));
    let (ids, done) = (AtomicU32::new(1), AtomicBool::new(false));
    let history: Vec<Observed> = std::thread::scope(|threads| {
        let (db, tables, ids) = (&db, &tables, &ids);
        let workers: Vec<_> = (0..6).map(|seed| threads.spawn(move || work(db, tables, seed, ids))).collect();
        threads.spawn(|| {
            for round in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
                let (table, key) = place(tables, (ids.load(Ordering::Relaxed) / 12 + round % 12) % KEYS);
                let info = db.inspect_key(table, key).unwrap();
                let page = if round % 5 == 0 { info.path[0] } else { info.leaf.page };
                db.inject(page, Fault::ALL[round as usize % Fault::ALL.len()], round.into()).unwrap();
            }
        });
        let histories: Vec<_> = workers.into_iter().map(|worker| worker.join()).collect();
        done.store(true, Ordering::Relaxed);
        histories.into_iter().flat_map(Result::unwrap).collect()
    });
    let last = (0..KEYS)
        .map(|n| (n, list(db.snapshot().get(place(&tables, n).0, place(&tables, n).1).unwrap())))
        .collect();
    check(&history, &last).unwrap();
    assert!(db.health().repairs.total > 20, "pages failed and were repaired");
    assert!(ids.into_inner() as usize > history.len() + 20, "transactions conflicted");
}
