//! Stalls by chain length, by backup limit, and by the number of pages that fail at once.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use mendb::Options;
use mendb::fault::Fault;
use serde_json::{Value, json};

use super::subject::{Stalls, Subject};
use crate::data;
use crate::results::table;
use crate::timing::{Times, timed};

pub(super) fn by_chain_length<'a>(all: impl Iterator<Item = &'a Stalls>) -> Value {
    let mut buckets: BTreeMap<u32, Times> = BTreeMap::new();
    for (chain, time) in all.flat_map(|stalls| &stalls.chains) {
        buckets.entry(if *chain == 0 { 0 } else { chain.next_power_of_two() }).or_default().record(*time);
    }
    let name = |most: u32| if most <= 2 { most.to_string() } else { format!("{} to {most}", most / 2 + 1) };
    let rows = buckets
        .iter()
        .map(|(most, times)| json!([name(*most), times.0.len(), times.at(0.5), times.at(0.99)]));
    table("By the length of the chain", &["records", "repairs", "p50 µs", "p99 µs"], rows)
}

pub(super) struct Limit {
    limit: u32,
    write_cost: f64,
    pub stalls: Stalls,
}

pub(super) fn backup_limits(dir: &Path, rows: u64, count: usize) -> Result<Vec<Limit>> {
    let run = |limit: u32| {
        let path = dir.join(format!("limit-{limit}"));
        let mut subject = Subject::create(&path, Options::new().backup_limit(limit), rows)?;
        let stalls = subject.stalls(count, &Subject::injecting(Fault::Zeroed))?;
        std::fs::remove_file(path)?;
        Ok(Limit { limit, write_cost: subject.write_cost, stalls })
    };
    [0, 4, 16, 100].into_iter().map(run).collect()
}

pub(super) fn by_backup_limit(limits: &[Limit]) -> Value {
    let row = |Limit { limit, write_cost, stalls }: &Limit| {
        let chain = stalls.chains.iter().map(|(chain, _)| f64::from(*chain)).sum::<f64>()
            / stalls.chains.len() as f64;
        json!([limit, chain, stalls.failed.at(0.5), stalls.failed.at(0.99), write_cost])
    };
    table(
        "By the backup limit",
        &["limit", "mean chain", "p50 µs", "p99 µs", "bytes written per byte updated"],
        limits.iter().map(row),
    )
}

pub(super) fn pages_at_once(subject: &mut Subject) -> Result<Value> {
    let (spoil, mut rows) = (Subject::injecting(Fault::Zeroed), Vec::new());
    for pages in [1, 4, 16, 32] {
        let picked = subject.pick((pages * 15).min(subject.rows as usize / 30 / pages * pages).max(pages))?;
        picked.iter().try_for_each(|(_, leaf)| spoil(subject, leaf))?;
        subject.cool()?;
        let (snapshot, mut times) = (subject.db.snapshot(), Times::default());
        for group in picked.chunks(pages) {
            let (values, time) =
                timed(|| snapshot.get_many(&subject.table, group.iter().map(|(row, _)| data::key(*row))))?;
            ensure!(
                group.iter().zip(values).all(|((row, _), value)| subject.is_right(*row, value.as_deref())),
                "a wrong value"
            );
            times.record(time);
        }
        rows.push(json!([pages, times.at(0.5), times.at(0.5) / pages as f64]));
    }
    Ok(table("By the pages that fail at once, under one get_many", &["pages", "p50 µs", "µs a page"], rows))
}
