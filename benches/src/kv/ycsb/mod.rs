//! YCSB's core workloads, from its property files. A record is one value of all its fields, so an update
//! writes them all.

mod properties;
mod requests;

use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::properties::Operation;
pub(super) use self::properties::Workload;
use self::requests::Requests;
use super::engines::{Engine, Kind};
use super::{Runs, Setup, verified, verify_all};
use crate::data;

/// Loads the records, and gives the operations a second that follow.
fn run(workload: &Workload, engine: &dyn Engine) -> Result<f64> {
    data::load(workload.records, workload.record_len, |rows| engine.commit(rows))?;
    let mut requests = Requests::new(workload);
    let mut records = workload.records;
    let random = &mut fastrand::Rng::with_seed(1);

    let started = Instant::now();
    for version in 1..=workload.operations {
        let read = |row| verified(engine.get(&[data::key(row)])?, 1);
        let write = |row| engine.commit(&[data::row(row, version, workload.record_len)]);
        let row = requests.next(records, random);
        match workload.choose_operation(random) {
            Operation::Read => {
                read(row)?;
            }
            Operation::Update => write(row)?,
            Operation::Insert => {
                write(records)?;
                records += 1;
                requests.note_insert();
            }
            Operation::Scan => {
                let right = engine.scan(&data::key(row), random.usize(1..=workload.max_scan_len))?;
                ensure!(right > 0, "a scan missed the row that it starts at");
            }
            Operation::ReadModifyWrite => {
                read(row)?;
                write(row)?;
            }
        }
    }
    let time = started.elapsed();
    verify_all(engine, records)?;
    Ok(workload.operations as f64 / time.as_secs_f64())
}

fn run_all(setup: &Setup<'_>, kinds: &[Kind], workloads: &[Workload]) -> Result<Value> {
    let mut engines = json!({});
    for workload in workloads {
        for kind in kinds {
            let folder = setup.folder()?;
            let engine = (kind.open)(folder.path(), setup.cache)?;
            engines[kind.name][&workload.name] = run(workload, &*engine)?.into();
        }
    }
    Ok(engines)
}

pub(super) fn compare(setup: &Setup<'_>, kinds: &[Kind], workloads: &[Workload]) -> Result<Value> {
    let runs = Runs::of(setup.runs, || run_all(setup, kinds, workloads))?;
    let names = Vec::from_iter(workloads.iter().map(|workload| workload.name.as_str()));
    let tables = [runs.ranking("YCSB on one thread, operations per second", &names)];
    Ok(json!({ "tables": tables, "engines": runs.medians() }))
}
