//! The fuzzers' targets, on real pages and records with random changes.

use mendb::testing;

use crate::rig::{Rig, bytes, key};

/// For each target, by name, inputs from a store that has seen every kind of change.
fn seeds() -> Vec<(&'static str, Vec<u8>)> {
    let mut rig = Rig::with_rows(300);
    rig.put(&[b'k'; 500], &bytes(1, 5000));
    let tx = rig.db.begin().unwrap();
    tx.put(&rig.table, key(1), "undone").and(tx.put(&rig.table, "new", "undone")).and(tx.rollback()).unwrap();
    rig.db.write(|tx| tx.delete_range(&rig.table, key(20)..key(200))).unwrap();
    rig.rows.retain(|row, _| !(key(20)..key(200)).contains(row));
    let pages: Vec<_> = rig
        .db
        .inspect_pages()
        .unwrap()
        .into_iter()
        .map(|page| testing::page_bytes(&rig.db, page).unwrap())
        .collect();
    rig.settle();
    rig.db.inject(rig.leaf(&key(1)).page, mendb::fault::Fault::Zeroed, 1).unwrap();
    rig.assert_rows();
    rig.db.checkpoint().unwrap();

    let records = testing::record_bytes(&rig.db).unwrap();
    let runs = || records.chunks(6).map(<[_]>::concat);
    let label = rig.device.peek(0, u32::from_le_bytes(rig.device.peek(24, 4).try_into().unwrap()) as usize);
    let root = mendb_blockdev::Volume::open(rig.device.clone()).unwrap().1;
    let with_records =
        pages.iter().cycle().zip(runs()).map(|(page, run)| ("page", [&page[..], &run].concat()));
    with_records.chain(runs().map(|run| ("record", run))).chain([("label", label), ("root", root)]).collect()
}

/// With `MENDB_FUZZ_CORPUS` set to a folder, this also writes the seeds there.
#[test]
fn damaged_bytes_behind_a_valid_checksum_never_cause_a_panic() {
    let (random, mut runs) = (&mut fastrand::Rng::with_seed(1), 0);
    for (number, (target, seed)) in seeds().into_iter().enumerate() {
        if let Some(corpus) = std::env::var_os("MENDB_FUZZ_CORPUS") {
            let folder = std::path::Path::new(&corpus).join(target);
            std::fs::create_dir_all(&folder)
                .and_then(|()| std::fs::write(folder.join(number.to_string()), &seed))
                .unwrap();
        }
        let run = match target {
            "page" => testing::fuzz_page,
            "record" => testing::fuzz_records,
            "root" => testing::fuzz_root,
            _ => continue,
        };
        for _ in 0..200 {
            let mut input = seed.clone();
            for reach in [100, usize::MAX] {
                input[random.usize(..seed.len().min(reach))] ^= random.u8(..) * random.u8(..2);
            }
            run(&input);
            runs += 1;
        }
    }
    assert!(runs > 20_000);
}
