//! YCSB's core workloads, from its property files. A record is one value of all its fields, so an update
//! writes them all.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::engines::{Engine, Open};
use super::{Setup, ranking, verified};
use crate::timing::timed;
use crate::zipf::{Zipf, scatter};
use crate::{BadInput, data};

const OPERATIONS: [&str; 5] = ["read", "update", "insert", "scan", "readmodifywrite"];
/// Properties that make no difference to a store of whole values.
const IGNORED: [&str; 5] = ["workload", "readallfields", "writeallfields", "table", "exportfile"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Requests {
    Uniform,
    Zipfian,
    Latest,
}

#[derive(Debug, PartialEq)]
pub(super) struct Workload {
    name: String,
    records: u64,
    operations: u64,
    record_len: usize,
    proportions: [f64; 5],
    requests: Requests,
    longest_scan: usize,
}

impl Workload {
    pub(super) fn read(path: &Path, rows: Option<u64>) -> Result<Workload> {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let workload = std::fs::read(path)
            .map_err(|error| error.to_string())
            .and_then(|bytes| Workload::parse(&name, &String::from_utf8_lossy(&bytes)));
        let workload = workload.map_err(|problem| BadInput(format!("{}: {problem}", path.display())))?;
        Ok(Workload { records: rows.unwrap_or(workload.records), ..workload })
    }

    fn parse(name: &str, text: &str) -> Result<Workload, String> {
        let lines = text
            .trim_start_matches('\u{feff}')
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with(['#', '!']));
        let pair = |line: &str| {
            line.split_once(['=', ':'])
                .map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned()))
                .ok_or(format!("expected name=value, found {line:?}"))
        };
        let mut properties: BTreeMap<String, String> = lines.map(pair).collect::<Result<_, _>>()?;
        let mut number = |name: &str, default: f64, least: f64, most: f64| match properties.remove(name) {
            Some(text) => text
                .parse()
                .ok()
                .filter(|number| (least..=most).contains(number))
                .ok_or(format!("{name} must be a number from {least} to {most}")),
            None => Ok(default),
        };
        let mut proportions = [0.95, 0.05, 0.0, 0.0, 0.0];
        for (share, operation) in proportions.iter_mut().zip(OPERATIONS) {
            *share = number(&format!("{operation}proportion"), *share, 0.0, 100.0)?;
        }
        let (records, operations) = (
            number("recordcount", 1000.0, 1.0, 4e9)? as u64,
            number("operationcount", 1000.0, 1.0, 1e12)? as u64,
        );
        let record_len =
            (number("fieldcount", 10.0, 1.0, 1000.0)? * number("fieldlength", 100.0, 1.0, 1e5)?) as usize;
        let longest_scan = number("maxscanlength", 1000.0, 1.0, 1e9)? as usize;
        let requests = match properties.remove("requestdistribution").as_deref() {
            None | Some("uniform") => Requests::Uniform,
            Some("zipfian") => Requests::Zipfian,
            Some("latest") => Requests::Latest,
            Some(other) => {
                return Err(format!(
                    "requestdistribution={other} is not supported; use uniform, zipfian or latest"
                ));
            }
        };
        let defaults = [
            ("scanlengthdistribution", "uniform"),
            ("insertorder", "hashed"),
            ("fieldlengthdistribution", "constant"),
            ("threadcount", "1"),
        ];
        if let Some((name, value)) = properties
            .iter()
            .find(|(name, value)| !IGNORED.contains(&name.as_str()) && !defaults.contains(&(name, value)))
        {
            return Err(format!("{name}={value} is not supported, and would change the result; take it out"));
        }
        if proportions.iter().sum::<f64>() == 0.0 {
            return Err("every proportion is zero".into());
        }
        Ok(Workload {
            name: name.into(),
            records,
            operations,
            record_len,
            proportions,
            requests,
            longest_scan,
        })
    }

    /// Gives operations a second.
    fn run(&self, engine: &dyn Engine) -> Result<f64> {
        data::load(self.records, self.record_len, |rows| engine.commit(rows))?;
        let (zipf, random, mut records) =
            (Zipf::new(self.records, 0.99), &mut fastrand::Rng::with_seed(1), self.records);
        let operate = |version: u64| {
            let row = match self.requests {
                Requests::Uniform => random.u64(..records),
                Requests::Zipfian => scatter(zipf.rank(random), self.records),
                Requests::Latest => records - 1 - zipf.rank(random),
            };
            let point = random.f64() * self.proportions.iter().sum::<f64>();
            let operation = (0..OPERATIONS.len())
                .find(|last| point < self.proportions[..=*last].iter().sum())
                .unwrap_or(0);
            let read = || verified(engine.get(&[data::key(row)])?, 1).map(drop);
            let write = |row| engine.commit(&[data::row(row, version, self.record_len)]);
            match OPERATIONS[operation] {
                "read" => read(),
                "update" => write(row),
                "insert" => write(records).map(|()| records += 1),
                "scan" => {
                    verified(engine.scan(&data::key(row), random.usize(1..=self.longest_scan))?.min(1), 1)
                        .map(drop)
                }
                _ => read().and_then(|()| write(row)),
            }
        };
        let ((), time) = timed(|| (1..=self.operations).try_for_each(operate))?;
        verified(engine.scan(&[0; 16], usize::MAX)?, records)?;
        Ok(self.operations as f64 / time.as_secs_f64())
    }
}

pub(super) fn compare(setup: &Setup<'_>, chosen: &[(&str, Open)], workloads: &[Workload]) -> Result<Value> {
    let mut engines = json!({});
    for workload in workloads {
        for (name, open) in chosen {
            let folder = setup.folder()?;
            engines[*name][&workload.name] = workload.run(&*open(folder.path(), setup.cache)?)?.into();
        }
    }
    let names: Vec<&str> = workloads.iter().map(|workload| workload.name.as_str()).collect();
    Ok(
        json!({ "tables": [ranking("YCSB on one thread, operations per second", &engines, &names)], "engines": engines }),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn properties_are_read_with_ycsbs_defaults_and_unknown_ones_refused_by_name() {
        let workload = Workload::parse("e", "\u{feff}# scans\r\nrecordcount = 50\r\nreadproportion=0\r\nscanproportion: 0.95\r\nscanlengthdistribution=uniform\r\n").unwrap();
        assert_eq!(
            (workload.records, workload.record_len, workload.proportions),
            (50, 1000, [0.0, 0.05, 0.0, 0.95, 0.0])
        );
        for line in ["insertorder=ordered", "requestdistribution=hotspot", "recordcount=many"] {
            assert!(Workload::parse("x", line).unwrap_err().contains(line.split('=').next().unwrap()));
        }
    }
}
