//! Typed tables.

use std::collections::BTreeSet;
use std::fmt::Debug;

use mendb::typed::{Encode, Key};
use mendb::{Db, Error, Json, Options, Restore, Result};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use serde::{Deserialize, Serialize};

use crate::rig::{Rig, assert_clean};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    weight: f64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    weight: f64,
}

fn bytes_of<K: Encode<K>>(key: &K) -> Vec<u8> {
    let mut bytes = Vec::new();
    key.encode(&mut bytes).unwrap();
    bytes
}

fn assert_order_is_kept<K: Key + Encode<K> + Ord + Debug>(keys: &BTreeSet<K>) {
    let stored = Vec::from_iter(keys.iter().map(bytes_of));
    assert!(stored.is_sorted_by(|a, b| a < b), "{keys:?}");
    assert!(keys.iter().zip(&stored).all(|(key, bytes)| K::decode(bytes).unwrap() == *key), "{keys:?}");
}

/// Short, and of the bytes that escaping is about.
fn awkward_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&[0, 1, 0xfe, 0xff][..]), 0..4)
}

proptest! {
    #[test]
    fn keys_sort_as_their_values_do_and_come_back(
        numbers in btree_set(any::<(i8, i64, u16, i128)>(), 30),
        bytes in btree_set((awkward_bytes(), -1..2i16, awkward_bytes()), 30),
        nested in btree_set(((awkward_bytes(), awkward_bytes()), any::<bool>(), any::<[u8; 2]>()), 30),
        text in btree_set((any::<String>(), any::<String>()), 10),
    ) {
        assert_order_is_kept(&numbers);
        assert_order_is_kept(&bytes);
        assert_order_is_kept(&nested);
        assert_order_is_kept(&text);
    }

    #[test]
    fn bytes_that_decode_are_the_only_form_of_their_key(bytes in vec(prop::sample::select(&[0, 1, 0xff][..]), 0..9)) {
        if let Ok(key) = <(Vec<u8>, u8, Vec<u8>) as mendb::typed::Value>::decode(&bytes) {
            assert_eq!(bytes_of(&key), bytes);
        }
    }
}

#[test]
fn the_stored_forms_never_change() {
    let key = (-2i16, String::from("a\0b"), 258u32, String::from("z\0"));
    assert_eq!(bytes_of(&key), b"\x7f\xfea\0\xffb\0\0\0\0\x01\x02z\0");
    let rig = Rig::new();
    let table = rig.db.typed_table::<(u32, [u8; 4], Vec<u8>), Json<Order>>("orders").unwrap();
    assert_eq!(table.untyped().types(), Some("(u32, [u8; 4], Vec<u8>) -> Json<Order>"));
}

#[test]
fn ranges_and_prefixes_take_whole_parts() {
    let rig = Rig::new();
    let table = rig.db.typed_table::<(String, i32), u8>("scores").unwrap();
    let keys = [("", 0), ("ada", i32::MIN), ("ada", -1), ("ada", i32::MAX), ("ada\0", 0), ("adam", 0)];
    rig.db.write(|tx| table.put_many(tx, keys.iter().zip(0..))).unwrap();
    let values = |rows: &mut dyn Iterator<Item = Result<_>>| {
        Vec::from_iter(rows.map(|row| row.map(|(_, value)| value).unwrap()))
    };

    let snapshot = rig.db.snapshot();
    assert_eq!(values(&mut table.prefix(&snapshot, ("ada",))), [1, 2, 3]);
    assert_eq!(values(&mut table.range(&snapshot, ("ada", -1)..=("ada\0", 0)).rev()), [4, 3, 2]);
    assert_eq!(table.count(&snapshot, ..).unwrap(), 6);
    assert_eq!(table.first(&snapshot).unwrap(), Some(((String::new(), 0), 0)));
    assert_eq!(table.last(&snapshot).unwrap(), Some((("adam".into(), 0), 5)));

    let tx = rig.db.begin().unwrap();
    assert_eq!(table.delete_prefix(&tx, ("ada",)).unwrap(), 3);
    assert_eq!(table.delete_range(&tx, ..("a", 0)).unwrap(), 1);
    assert!(table.delete(&tx, ("adam", 0)).unwrap() && !table.contains_key(&tx, ("adam", 0)).unwrap());
    assert_eq!(values(&mut table.iter(&tx)), [4]);
    tx.commit().unwrap();
    let rows = table.owned_range(snapshot, ..);
    assert_eq!(std::thread::spawn(move || rows.count()).join().unwrap(), 6);
}

#[track_caller]
fn assert_only_its_own_types_open(db: &Db) {
    let orders = db.typed_table::<u32, Json<Order>>("orders").unwrap();
    assert_eq!(orders.get(&db.snapshot(), 7).unwrap(), Some(Json(Order { weight: 0.1 + 0.2 })));
    let refusals = [
        db.typed_table::<i32, Json<Order>>("orders").unwrap_err(),
        db.typed_table::<u32, Json<User>>("orders").unwrap_err(),
        db.typed_table::<u32, String>("orders").unwrap_err(),
    ];
    for refusal in refusals {
        assert!(
            matches!(refusal, Error::WrongTypes { .. }) && refusal.to_string().contains("u32 -> Json<Order>")
        );
    }
    assert!(db.typed_table::<u32, u32>("t").unwrap_err().to_string().contains("plain bytes"));
}

#[test]
fn other_types_are_refused_also_after_a_crash_a_restore_and_a_salvage() {
    let mut rig = Rig::new();
    let orders = rig.db.typed_table::<u32, Json<Order>>("orders").unwrap();
    rig.db.write(|tx| orders.put(tx, 7, &Order { weight: 0.1 + 0.2 })).unwrap();
    assert_only_its_own_types_open(&rig.db);
    rig.crash();
    assert_only_its_own_types_open(&rig.db);

    let dir = tempfile::tempdir().unwrap();
    let [backup, restored, salvaged] = ["backup", "restored", "salvaged"].map(|name| dir.path().join(name));
    rig.db.backup(&backup).unwrap();
    Options::new().restore(&Restore::new(backup), &restored).unwrap();
    Options::new().salvage(&restored, &salvaged).unwrap();
    assert_only_its_own_types_open(&Db::open(salvaged).unwrap());

    assert!(rig.db.drop_table("orders").unwrap());
    rig.db.typed_table::<u32, Json<User>>("orders").unwrap();
}

#[test]
fn the_longest_names_with_the_longest_types_fit_in_the_catalog() {
    let mut rig = Rig::new();
    let name = |i: u32| format!("{i:x<255}");
    let types = "T".repeat(512);
    (0..100).for_each(|i| drop(rig.db.table_with_types(&name(i), Some(&types)).unwrap()));
    assert!(matches!(
        rig.db.table_with_types("long", Some(&"T".repeat(513))),
        Err(Error::InvalidOption { .. })
    ));
    rig.crash();
    assert!((0..100).all(|i| rig.db.table(&name(i)).unwrap().types() == Some(&types)));
    assert_clean(&rig.db);
}

#[test]
fn a_row_of_other_types_fails_alone_and_a_value_that_would_not_come_back_is_not_stored() {
    let rig = Rig::new();
    let orders = rig.db.typed_table::<u8, Json<Order>>("orders").unwrap();
    let not_a_number = rig.db.write(|tx| orders.put(tx, 0, &Order { weight: f64::NAN }));
    assert!(matches!(not_a_number, Err(Error::Encoding { key, .. }) if key == [0]));

    rig.db.put(orders.untyped(), [1], "not JSON").unwrap();
    rig.db.put(orders.untyped(), [1, 1], r#"{"weight":1}"#).unwrap();
    rig.db.write(|tx| orders.put(tx, 2, Json(Order { weight: 2.0 }))).unwrap();
    let rows = Vec::from_iter(orders.iter(&rig.db.snapshot()));
    assert!(
        matches!(rows[..], [Err(Error::Encoding { .. }), Err(Error::Encoding { .. }), Ok((2, _))]),
        "{rows:?}"
    );
}
