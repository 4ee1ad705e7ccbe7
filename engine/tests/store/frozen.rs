//! Released formats are frozen. The files in `tests/fixtures` never change, and every release must read them.
//!
//! `MENDB_WRITE_FIXTURES` names a new folder for the files of today's format, which is how a later version gets its
//! own.

use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use mendb::fault::Fault;
use mendb::{Compression, Db, Error, Options, Redundancy, Restore, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, Rows, assert_clean, key, read_all, record};
use crate::{fixtures, frozen_states};

/// The rows after `round`, from nothing but arithmetic.
pub(crate) fn rows(round: u32) -> Rows {
    let len = |i: u32| if i == 7 { 20_000 } else { i as usize % 150 };
    let row = |i: u32| {
        (key(i), format!("{i}/{}.", round.min(i % 3)).into_bytes().into_iter().cycle().take(len(i)).collect())
    };
    (0..1500).filter(|i| round == 0 || !(400..700).contains(i)).map(row).collect()
}

fn records() -> Rows {
    (0..600).map(|i| (key(i), record(i))).collect()
}

pub(crate) fn write_round(db: &Db, round: u32) {
    let (table, rows) = (db.table("t").unwrap(), rows(round));
    let changed = Vec::from_iter(
        rows.iter().filter(|(key, value)| db.snapshot().get(&table, key).unwrap().as_ref() != Some(value)),
    );
    db.write(|tx| {
        tx.delete_range(&table, key(400)..key(700))?;
        changed.iter().try_for_each(|(key, value)| tx.put(&table, key, value))
    })
    .unwrap();
}

/// Has some pages whose chains are still in the log, and others whose chains are gone.
fn live_in(db: &Db) {
    write_round(db, 0);
    let filler = db.table("dropped").unwrap();
    db.write(|tx| (0..1200).try_for_each(|i| tx.put(&filler, "k", [i as u8; 500]))).unwrap();
    db.drop_table("dropped").and(testing::reclaim(db)).unwrap();
    write_round(db, 1);
}

pub(crate) fn save(dir: &Path, name: &str, bytes: &[u8]) {
    let file = std::fs::File::create(dir.join(format!("{name}.gz"))).unwrap();
    let mut file = GzEncoder::new(file, flate2::Compression::default());
    file.write_all(bytes).and_then(|()| file.try_finish()).unwrap();
}

pub(crate) fn save_device(dir: &Path, name: &str, device: &Simulator) {
    save(dir, name, &device.peek(0, device.size() as usize));
}

fn write_fixtures(dir: &Path) {
    std::fs::create_dir(dir).unwrap();
    let save = |name: &str, bytes: &[u8]| save(dir, name, bytes);
    let image = |name: &str, device: &Simulator| save_device(dir, name, device);

    // A file with holes, whose stripe the next open continues.
    let options = Options::new().page_size(16 << 10).redundancy(Redundancy::Mirror);
    let rig = Rig::on(Simulator::file(1), options.compression(Compression::None));
    live_in(&rig.db);
    write_round(&rig.db, 2);
    rig.close();
    image("clean", &rig.device);

    let rig = Rig::on(Simulator::file(1), testing::stripe_zones(Options::new(), 9));
    live_in(&rig.db);
    rig.db.compact().unwrap();
    write_round(&rig.db, 2);
    let loser = rig.db.begin().unwrap();
    loser.delete_range(&rig.table, ..key(50)).and(rig.db.sync()).unwrap();
    rig.cut_power();
    image("crashed", &rig.device);

    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new());
    live_in(&rig.db);
    write_round(&rig.db, 2);
    rig.reopen();
    let leaf = rig.leaf(&key(1001));
    rig.device.fail_reads(leaf.offset..leaf.offset + 4096);
    rig.db.scrub().unwrap();
    rig.close();
    image("retired", &rig.device);

    let (devices, options) = ([1, 2].map(Simulator::file), testing::seeded(Options::new(), 7));
    let db = testing::format_pair_on(devices[0].clone(), devices[1].clone(), &options).unwrap();
    live_in(&db);
    write_round(&db, 2);
    db.close().unwrap();
    ["first", "second"].into_iter().zip(&devices).for_each(|(name, device)| image(name, device));

    // A dictionary, pages that the log never had, and a loser that wrote more of those.
    let vault = tempfile::tempdir().unwrap();
    let rig = Rig::on(Simulator::file(1), testing::small_thresholds(Options::new()));
    rig.db.bulk_load(&rig.table, records()).and(rig.db.compact()).unwrap();
    rig.db.backup(vault.path().join("backup")).unwrap();
    save("records-backup", &std::fs::read(vault.path().join("backup")).unwrap());
    let loser = rig.db.begin().unwrap();
    loser
        .put(&rig.table, key(1), record(2))
        .and(loser.put(&rig.table, key(2), record(2).repeat(100)))
        .unwrap();
    rig.db.sync().unwrap();
    rig.cut_power();
    image("records", &rig.device);

    let vault = tempfile::tempdir().unwrap();
    let rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().archive(vault.path()));
    write_round(&rig.db, 0);
    write_round(&rig.db, 1);
    rig.db.backup(vault.path().join("backup")).unwrap();
    write_round(&rig.db, 2);
    rig.close();
    for file in vault.path().read_dir().unwrap().map(Result::unwrap) {
        save(file.file_name().to_str().unwrap(), &std::fs::read(file.path()).unwrap());
    }
}

/// Compares all rows, before and after every page has been spoiled.
pub(crate) fn compare_and_repair(db: Db, expected: &Rows) {
    let (table, before) = (db.table("t").unwrap(), db.health().repairs.total);
    assert!(read_all(&db, &table).unwrap() == *expected && db.table_names().unwrap() == ["t"]);
    assert_clean(&db);
    let pages = db.inspect_pages().unwrap();
    pages.iter().for_each(|page| assert!(db.inject(*page, Fault::Garbage, *page).unwrap().is_some()));
    assert!(read_all(&db, &table).unwrap() == *expected);
    db.scrub().unwrap();
    assert_eq!(db.health().repairs.total - before, pages.len() as u64);
    db.write(|tx| tx.put(&table, "new", "row")).unwrap();
    assert_clean(&db);
}

/// Real files of the `wanted` fixtures, with holes for their zeroes.
pub(crate) fn unpack(folder: &Path, wanted: impl Fn(&str) -> bool) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let names = folder.read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    for name in names.map(|name| name.trim_end_matches(".gz").to_owned()).filter(|name| wanted(name)) {
        let mut bytes = Vec::new();
        fixtures::reader(folder, &name).read_to_end(&mut bytes).unwrap();
        let mut file = std::fs::File::create(dir.path().join(name)).unwrap();
        file.set_len(bytes.len() as u64).unwrap();
        for block in bytes.chunks(4096) {
            if block == [0; 4096] { file.seek_relative(4096) } else { file.write_all(block) }.unwrap();
        }
    }
    dir
}

/// The stores that every format has.
const STORES: [&str; 5] = ["clean", "crashed", "retired", "first", "second"];

fn read_fixtures(folder: &Path, version: u32) {
    let dir = unpack(folder, |name| STORES.contains(&name) || name == "backup" || name.ends_with(".log"));
    let options = testing::seeded(Options::new(), 1);
    let path = |name: &str| dir.path().join(name);
    for name in STORES {
        let db = options.clone().read_only(true).open(path(name)).unwrap();
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == rows(2), "{name}");
        let health = db.health();
        assert_eq!(
            (health.format_version, health.retired_blocks > 0, testing::backlog(&db).1),
            (version, name == "retired", usize::from(name == "crashed")),
            "{name}"
        );
        if version > 1 {
            let stripes = db.inspect_map().unwrap().stripes;
            let widest = stripes.iter().map(|stripe| stripe.data_offsets.len()).max();
            assert_eq!(widest, Some(if name == "crashed" { 16 } else { 1 }), "{name}");
            assert_eq!(health.compression == Compression::None, name == "clean");
            assert_eq!(health.redundancy == Redundancy::Parity, name == "crashed" || name == "retired");
        }
    }
    for name in ["clean", "crashed", "retired"] {
        compare_and_repair(options.open(path(name)).unwrap(), &rows(2));
    }
    compare_and_repair(options.clone().second(path("second")).open(path("first")).unwrap(), &rows(2));
    for (round, from) in
        [(1, Restore::new(path("backup"))), (2, Restore::new(path("backup")).archive(dir.path()))]
    {
        options.clone().force(true).restore(&from, path("restored")).unwrap();
        compare_and_repair(options.open(path("restored")).unwrap(), &rows(round));
    }
}

/// What format 1 did not have.
fn read_records(folder: &Path) {
    let dir = unpack(folder, |name| name.starts_with("records"));
    let [crashed, backup, restored] =
        ["records", "records-backup", "restored"].map(|name| dir.path().join(name));
    let options = testing::seeded(Options::new(), 1);
    options.restore(&Restore::new(backup), &restored).unwrap();
    for (path, losers) in [(crashed, 1), (restored, 0)] {
        let db = options.open(path).unwrap();
        assert!(testing::has_dictionary(&db) && testing::backlog(&db).1 == losers);
        assert!(read_all(&db, &db.table("t").unwrap()).unwrap() == records());
        while testing::step(&db).unwrap() {}
        compare_and_repair(db, &records());
    }
}

#[test]
fn the_files_of_version_1_open_compare_and_repair() {
    read_fixtures(&fixtures::folder(1), 1);
}

#[test]
fn the_files_of_version_2_open_compare_and_repair() {
    read_fixtures(&fixtures::folder(2), 2);
    read_records(&fixtures::folder(2));
    frozen_states::read(&fixtures::folder(2));
}

#[test]
fn the_same_files_in_todays_format_do_too() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = std::env::var_os("MENDB_WRITE_FIXTURES").map_or(scratch.path().join("fixtures"), PathBuf::from);
    write_fixtures(&dir);
    frozen_states::write(&dir);
    read_fixtures(&dir, 2);
    read_records(&dir);
    frozen_states::read(&dir);
}

#[test]
fn an_unknown_version_or_feature_flag_is_refused_by_name() {
    let dir = unpack(&fixtures::folder(1), |name| name == "clean");
    let (path, clean) = (dir.path().join("later"), std::fs::read(dir.path().join("clean")).unwrap());
    let refusal = |at: usize, byte: u8| {
        let mut bytes = clean.clone();
        for label in bytes.chunks_mut(20 << 20) {
            label[at] = byte;
            let crc =
                crc32fast::hash(&label[16..u32::from_le_bytes(label[24..28].try_into().unwrap()) as usize]);
            label[12..16].copy_from_slice(&crc.to_le_bytes());
        }
        std::fs::write(&path, &bytes).unwrap();
        let error = Db::open(&path).unwrap_err();
        assert!(std::fs::read(&path).unwrap() == bytes);
        error
    };
    assert!(
        matches!(refusal(8, 3), error @ Error::NewerFormat { version: 3 } if error.to_string().contains("version 3"))
    );
    assert!(
        matches!(refusal(16, 4), error @ Error::UnknownFeatures { flags: 4 } if error.to_string().contains("0x4"))
    );
}
