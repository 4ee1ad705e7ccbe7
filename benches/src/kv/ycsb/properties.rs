//! YCSB's property files, with its defaults.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use crate::BadInput;

/// Properties that make no difference to a store of whole values.
const IGNORED: [&str; 5] = ["workload", "readallfields", "writeallfields", "table", "exportfile"];
/// Properties of which only the default is supported.
const FIXED: [&str; 4] = [
    "scanlengthdistribution=uniform",
    "insertorder=hashed",
    "fieldlengthdistribution=constant",
    "threadcount=1",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operation {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Distribution {
    Uniform,
    Zipfian,
    Latest,
}

#[derive(Debug)]
pub(in crate::kv) struct Workload {
    pub(super) name: String,
    pub(super) records: u64,
    pub(super) operations: u64,
    pub(super) record_len: usize,
    /// By [`Operation`]. They need not add up to 1.
    proportions: [f64; 5],
    pub(super) distribution: Distribution,
    pub(super) max_scan_len: usize,
}

/// The properties of a file that have not been used yet.
struct Properties<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Properties<'a> {
    fn parse(text: &'a str) -> Result<Properties<'a>, String> {
        let mut properties = BTreeMap::new();
        for line in text.trim_start_matches('\u{feff}').lines().map(str::trim) {
            if line.is_empty() || line.starts_with(['#', '!']) {
                continue;
            }
            let (name, value) =
                line.split_once(['=', ':']).ok_or_else(|| format!("expected name=value, found {line:?}"))?;
            properties.insert(name.trim(), value.trim());
        }
        Ok(Properties(properties))
    }

    fn take_number(&mut self, name: &str, default: f64, range: RangeInclusive<f64>) -> Result<f64, String> {
        match self.0.remove(name).map(str::parse) {
            None => Ok(default),
            Some(Ok(number)) if range.contains(&number) => Ok(number),
            Some(_) => Err(format!("{name} must be a number from {} to {}", range.start(), range.end())),
        }
    }

    fn take_distribution(&mut self) -> Result<Distribution, String> {
        match self.0.remove("requestdistribution") {
            None | Some("uniform") => Ok(Distribution::Uniform),
            Some("zipfian") => Ok(Distribution::Zipfian),
            Some("latest") => Ok(Distribution::Latest),
            Some(other) => {
                Err(format!("requestdistribution={other} is not supported; use uniform, zipfian or latest"))
            }
        }
    }

    fn refuse_the_rest(self) -> Result<(), String> {
        for (name, value) in self.0 {
            let property = format!("{name}={value}");
            if !IGNORED.contains(&name) && !FIXED.contains(&property.as_str()) {
                return Err(format!("{property} is not supported, and would change the result; take it out"));
            }
        }
        Ok(())
    }
}

impl Workload {
    /// `rows` replaces the file's `recordcount`.
    pub(in crate::kv) fn read(path: &Path, rows: Option<u64>) -> Result<Workload, BadInput> {
        let bad = |problem: String| BadInput(format!("{}: {problem}", path.display()));
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        let bytes = std::fs::read(path).map_err(|error| bad(error.to_string()))?;
        let workload = Workload::parse(&name, &String::from_utf8_lossy(&bytes)).map_err(bad)?;
        Ok(Workload { records: rows.unwrap_or(workload.records), ..workload })
    }

    pub(super) fn parse(name: &str, text: &str) -> Result<Workload, String> {
        let mut properties = Properties::parse(text)?;
        let proportions = [
            properties.take_number("readproportion", 0.95, 0.0..=100.0)?,
            properties.take_number("updateproportion", 0.05, 0.0..=100.0)?,
            properties.take_number("insertproportion", 0.0, 0.0..=100.0)?,
            properties.take_number("scanproportion", 0.0, 0.0..=100.0)?,
            properties.take_number("readmodifywriteproportion", 0.0, 0.0..=100.0)?,
        ];
        let fields = properties.take_number("fieldcount", 10.0, 1.0..=1000.0)?;
        let field_len = properties.take_number("fieldlength", 100.0, 1.0..=1e5)?;
        let workload = Workload {
            name: name.into(),
            records: properties.take_number("recordcount", 1000.0, 1.0..=4e9)? as u64,
            operations: properties.take_number("operationcount", 1000.0, 1.0..=1e12)? as u64,
            record_len: (fields * field_len) as usize,
            proportions,
            distribution: properties.take_distribution()?,
            max_scan_len: properties.take_number("maxscanlength", 1000.0, 1.0..=1e9)? as usize,
        };
        properties.refuse_the_rest()?;
        if proportions.iter().sum::<f64>() == 0.0 {
            return Err("every proportion is zero".into());
        }
        Ok(workload)
    }

    pub(super) fn proportion(&self, operation: Operation) -> f64 {
        self.proportions[operation as usize]
    }

    pub(super) fn choose_operation(&self, random: &mut fastrand::Rng) -> Operation {
        use Operation::*;
        let mut point = random.f64() * self.proportions.iter().sum::<f64>();
        for operation in [Read, Update, Insert, Scan, ReadModifyWrite] {
            point -= self.proportion(operation);
            if point < 0.0 {
                return operation;
            }
        }
        // Only rounding gets here.
        Read
    }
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
