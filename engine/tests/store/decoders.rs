//! The fuzzers' targets, on real pages and records with random changes.

use mendb::inspect::Contents;
use mendb::{Options, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{PAGE, Rig, bytes, extents, key};

/// For each target, by name, inputs from a store that has seen every kind of change.
fn seeds() -> Vec<(&'static str, Vec<u8>)> {
    let mut rig = Rig::with_rows(300);
    rig.put(&[b'k'; 500], &bytes(1, 5000));
    (300..400).for_each(|i| rig.put(&key(i), &[0; 100]));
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
    let image = |page| ("image", testing::image_bytes(&rig.db, page).unwrap());
    let images: Vec<_> = rig.db.inspect_pages().unwrap().into_iter().map(image).collect();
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
    let others = [("label", label), ("root", root), ("backup", backup_contents(&rig))];
    let index = index_pages(&rig).into_iter().map(|page| ("index", page));
    with_records.chain(runs().map(|run| ("record", run))).chain(images).chain(index).chain(others).collect()
}

/// What the leaves of the index and the pages of the stripe table hold.
fn index_pages(rig: &Rig) -> Vec<Vec<u8>> {
    let zone = rig.device.peek(extents(&rig.db, Contents::Index)[0].start, 256 * PAGE);
    let of_kind = |kind: &[u8]| zone.chunks(PAGE).find(|block| &block[4..8] == kind).unwrap()[20..].to_vec();
    vec![of_kind(b"IDXL"), of_kind(b"IDXT")]
}

fn backup_contents(rig: &Rig) -> Vec<u8> {
    let dir = tempfile::tempdir().unwrap();
    rig.db.backup(dir.path().join("backup")).unwrap();
    let file = std::fs::read(dir.path().join("backup")).unwrap();
    let [offset, len] = [24, 32].map(|at| u64::from_le_bytes(file[at..at + 8].try_into().unwrap()) as usize);
    file[offset..offset + len].to_vec()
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
        let (run, mutations): (fn(&[u8]), u32) = match target {
            "page" => (testing::fuzz_page, 200),
            "record" => (testing::fuzz_records, 200),
            "root" => (testing::fuzz_root, 2000),
            "index" => (testing::fuzz_index, 2000),
            "image" => {
                assert!(testing::fuzz_image(&seed));
                (|bytes| _ = testing::fuzz_image(bytes), 1000)
            }
            "backup" => {
                assert!(testing::fuzz_backup_contents(&seed));
                (|bytes| _ = testing::fuzz_backup_contents(bytes), 5000)
            }
            _ => continue,
        };
        for _ in 0..mutations {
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

#[test]
fn a_compressed_image_cannot_ask_for_more_than_a_page() {
    // The same rows of zeroes, from a store with larger pages than the decoder's: the few fit, and the many do not.
    for (rows, fits) in [(10, true), (200, false)] {
        let mut rig = Rig::on(Simulator::file(1), Options::new().page_size(64 << 10));
        (0..rows).for_each(|i| rig.put(&key(i), &[0; 200]));
        let image = testing::image_bytes(&rig.db, rig.leaf(b"").page).unwrap();
        assert!(image.len() < PAGE.min(rows as usize * 100), "it is compressed");
        assert_eq!(testing::fuzz_image(&image), fits);
    }

    // One literal, and a match that repeats it for 15 MiB.
    let body = [&[0x1f, 0, 1, 0][..], &[0xff; 60_000], &[0, 0x50, 0, 0, 0, 0, 0]].concat();
    let header = [&[0; 4][..], &(body.len() as u16).to_le_bytes(), &[0, 0, 1], &[1; 13]].concat();
    assert!(!testing::fuzz_image(&[header, body].concat()));
}
