//! What the library tells an operator.

use std::collections::BTreeMap;

use mendb::fault::Fault;
use mendb::{Db, Error, Options, Restore};

use crate::rig::{Rig, key};

#[test]
fn the_metrics_are_well_formed_and_count_each_stall() {
    let rig = Rig::with_rows(2000);
    for i in [0, 1000, 1999] {
        rig.db.inject(rig.leaf(&key(i)).page, Fault::Garbage, 1).unwrap().unwrap();
        rig.get(&key(i)).unwrap().unwrap();
    }
    let health = rig.db.health();
    let text = health.prometheus();
    assert!(text.ends_with('\n'));
    let mut family = "";
    let mut samples = BTreeMap::new();
    let mut buckets = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with("# HELP mendb_")) {
        let (name, value) = line.rsplit_once(' ').unwrap();
        if let Some(name) = name.strip_prefix("# TYPE ") {
            family = name;
            continue;
        }
        let value: f64 = value.parse().unwrap();
        assert!(name.starts_with(family) && samples.insert(name, value).is_none(), "{line}");
        if let Some(bound) = name.strip_prefix("mendb_repair_stall_seconds_bucket{le=\"") {
            buckets.push((bound.trim_end_matches("\"}").parse::<f64>().unwrap(), value));
        }
    }
    assert_eq!(samples["mendb_allocated_bytes"], health.allocated as f64);
    assert_eq!(samples["mendb_repairs_total{cause=\"checksum\"}"], 3.0);
    assert_eq!(samples["mendb_repair_stall_seconds_count"], 3.0);
    let [shortest, longest] =
        [0.0, 1.0].map(|quantile| health.repairs.stalls.quantile(quantile).as_secs_f64());
    assert!((longest..=3.01 * longest).contains(&samples["mendb_repair_stall_seconds_sum"]));
    assert!(buckets.is_sorted_by(|a, b| a.0 < b.0 && a.1 <= b.1));
    for (bound, count) in buckets {
        assert!((bound >= shortest || count == 0.0) && (bound < longest || count == 3.0), "{bound} {count}");
    }
}

#[test]
fn a_backup_is_called_a_backup_and_only_a_backup_is_replaced_without_force() {
    let dir = tempfile::tempdir().unwrap();
    let [backup, notes, new] = ["backup", "notes", "new"].map(|name| dir.path().join(name));
    let mut rig = Rig::new();
    rig.db.backup(&backup).unwrap();
    let refusals = [
        Db::open(&backup).unwrap_err(),
        Options::new().format(&backup).unwrap_err(),
        rig.db.backup(&backup).unwrap_err(),
    ];
    assert!(
        refusals.iter().all(|refusal| refusal.to_string().ends_with("holds a mendb backup")),
        "{refusals:?}"
    );

    rig.put(b"later", b"row");
    let renewed = rig.db.backup_replacing(&backup).unwrap();
    assert_eq!(Options::new().restore(&Restore::new(backup), &new).unwrap().lsn, renewed.lsn);
    std::fs::write(&notes, "somebody's notes").unwrap();
    for other in [notes, new] {
        let len = other.metadata().unwrap().len();
        assert!(matches!(rig.db.backup_replacing(&other), Err(Error::HoldsData { .. })));
        assert_eq!(other.metadata().unwrap().len(), len);
    }
}

#[test]
fn the_error_for_lost_keys_names_giving_them_up_last() {
    let lost =
        Error::Lost { table: "t".into(), from: vec![], to: None, page: 9, expected_lsn: 1, found_lsn: None };
    let places = ["restore", "salvage", "accept the loss"].map(|way| lost.to_string().find(way).unwrap());
    assert!(places.is_sorted());
}
