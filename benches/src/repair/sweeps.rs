//! Stalls by chain length, by backup limit, and by the number of pages that fail at once.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use mendb::fault::Fault;
use mendb::{Options, Source, testing};
use serde_json::{Value, json};

use super::stalls::{Errors, MAX_ROUNDS_IN_VAIN, Stalls, injecting, spoil_in_place};
use super::subject::Subject;
use crate::data;
use crate::results::table;
use crate::timing::{Times, timed};

pub(super) fn by_chain_length<'a>(all: impl Iterator<Item = &'a Stalls>) -> Value {
    let mut buckets: BTreeMap<u32, Times> = BTreeMap::new();
    for sample in all.flat_map(|stalls| &stalls.samples).filter(|sample| sample.source != Source::Parity) {
        let chain = sample.chain_length;
        buckets
            .entry(if chain == 0 { 0 } else { chain.next_power_of_two() })
            .or_default()
            .record(sample.time);
    }
    let name = |most: u32| if most <= 2 { most.to_string() } else { format!("{} to {most}", most / 2 + 1) };
    let rows = buckets
        .iter()
        .map(|(most, times)| json!([name(*most), times.0.len(), times.at(0.5), times.at(0.99)]));
    table("By the length of the chain", &["records", "repairs", "p50 µs", "p99 µs"], rows)
}

pub(super) struct Limit {
    limit: u32,
    stalls: Stalls,
    pub errors: Errors,
}

pub(super) fn backup_limits(dir: &Path, rows: u64, count: usize) -> Result<Vec<Limit>> {
    let run = |limit: u32| {
        let path = dir.join(format!("limit-{limit}"));
        // Without background threads, no page moves between the look at its place and the damage.
        let mut subject =
            Subject::create(&path, testing::seeded(Options::new().backup_limit(limit), 1), rows)?;
        let stalls = subject.stalls(count, &spoil_in_place)?;
        std::fs::remove_file(path)?;
        Ok(Limit { limit, stalls, errors: subject.errors })
    };
    [0, 4, 16, 100].into_iter().map(run).collect()
}

pub(super) fn by_backup_limit(limits: &[Limit]) -> Value {
    let row = |Limit { limit, stalls, .. }: &Limit| {
        let from_parity = 100.0 * stalls.mean(|sample| (sample.source == Source::Parity).into());
        let chain = stalls.mean(|sample| sample.chain_length.into());
        json!([limit, from_parity, chain, stalls.failed.at(0.5), stalls.failed.at(0.99)])
    };
    table(
        "By the backup limit",
        &["limit", "from parity, %", "mean chain", "p50 µs", "p99 µs"],
        limits.iter().map(row),
    )
}

pub(super) fn pages_at_once(subject: &mut Subject, count: u64) -> Result<Value> {
    let mut rows = Vec::new();
    for pages in [1, 4, 16, 32] {
        let mut times = Times::default();
        let mut in_vain = 0;
        while times.0.len() < count {
            match get_many_failed(subject, pages)? {
                Some(time) => {
                    times.record(time);
                    in_vain = 0;
                }
                None => in_vain += 1,
            }
            ensure!(in_vain < MAX_ROUNDS_IN_VAIN, "no get_many met {pages} failed pages");
        }
        rows.push(json!([pages, times.at(0.5), times.at(0.5) / pages as f64]));
    }
    Ok(table("By the pages that fail at once, under one get_many", &["pages", "p50 µs", "µs a page"], rows))
}

/// `None` if the cleaner met one of the pages first.
fn get_many_failed(subject: &mut Subject, pages: usize) -> Result<Option<Duration>> {
    subject.live_on()?;
    let leaves = subject.pick(pages)?;
    leaves.iter().try_for_each(|leaf| injecting(Fault::Zeroed)(subject, &leaf.info))?;
    subject.cool()?;
    let snapshot = subject.db.snapshot();
    // Only repairs for which a reader waited have a stall.
    let stalled = || subject.db.health().repairs.stalls.count();
    let before = stalled();
    let (values, time) =
        timed(|| snapshot.get_many(&subject.table, leaves.iter().map(|leaf| data::key(leaf.row))))?;
    ensure!(
        leaves.iter().zip(values).all(|(leaf, value)| subject.is_right(leaf.row, value.as_deref())),
        "a wrong value"
    );
    Ok((stalled() - before == pages as u64).then_some(time))
}
