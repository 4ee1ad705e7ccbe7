//! Section 6 of the paper, measured, and what protection costs.

use std::ops::ControlFlow;

use anyhow::Result;
use mendb::inspect::Contents;
use mendb::testing;
use serde_json::{Value, json};

use super::stalls::Stalls;
use super::subject::Subject;
use crate::data::{self, ROW_LEN, VALUE_LEN};
use crate::results::table;
use crate::timing::{Times, median, timed};

pub(super) fn failure_classes(subjects: [Subject; 2], repairs: &Stalls, media: Vec<Value>) -> Result<Value> {
    let mut rollbacks = Times::default();
    for first in (0..50).map(|i| i * 10) {
        let Subject { db, table, .. } = &subjects[0];
        let tx = db.begin()?;
        (first..first + 100)
            .try_for_each(|row| tx.put(table, data::key(row), data::row(row, 0, VALUE_LEN).1))?;
        rollbacks.record(timed(|| tx.rollback())?.1);
    }
    let mut rows = vec![
        json!(["transaction: rollback of 100 updates", rollbacks.at(0.5)]),
        json!(["single page: a get with a repair", repairs.failed.at(0.5)]),
    ];
    let fewest = subjects[0].rows / 200;
    for mut subject in subjects {
        for updates in [fewest, fewest * 10] {
            let mut times = Vec::new();
            for _ in 0..3 {
                subject.db.checkpoint()?;
                subject.update(updates)?;
                subject = subject.killed();
                let time;
                (subject, time) =
                    timed(|| subject.reopen().and_then(|mut subject| subject.update(1).map(|()| subject)))?;
                times.push(time.as_secs_f64() * 1e6);
            }
            rows.push(json!([
                format!(
                    "system: restart to first commit, {} rows, {updates} updates since the checkpoint",
                    subject.rows
                ),
                median(times)
            ]));
        }
    }
    rows.extend(media);
    Ok(table("Recovery, by class of failure", &["failure", "p50 µs"], rows))
}

impl Subject {
    fn killed(self) -> Subject {
        testing::kill(&self.db);
        self
    }
}

pub(super) fn costs(subject: &Subject) -> Result<Value> {
    let (health, user_bytes) = (subject.db.health(), (subject.rows * ROW_LEN) as f64);
    let (mut index, mut all) = ((0.0, 0.0), 0.0);
    subject.db.inspect_log(|record| {
        all += record.len as f64;
        if record.kind == "index" {
            index = (index.0 + 1.0, index.1 + record.len as f64);
        }
        ControlFlow::Continue(())
    })?;
    let extents = subject.db.inspect_map()?.extents;
    let bytes_of = |wanted: &[Contents]| {
        extents
            .iter()
            .filter(|(_, contents)| wanted.contains(contents))
            .map(|(bytes, _)| (bytes.end - bytes.start) as f64)
            .sum::<f64>()
    };
    let rows = [
        json!(["bytes in the log record of a page write", index.1 / index.0]),
        json!(["those records' share of the log, %", 100.0 * index.1 / all]),
        json!(["bytes written per byte of random updates", subject.write_cost]),
        json!(["live images, per byte of user data", health.stored_bytes as f64 / user_bytes]),
        json!([
            "the extents that hold them, per byte of user data",
            bytes_of(&[Contents::Pages]) / user_bytes
        ]),
        json!([
            "their parity, per byte of user data",
            bytes_of(&[Contents::Parity, Contents::Backups]) / user_bytes
        ]),
        json!(["both indexes, per byte of user data", bytes_of(&[Contents::Index]) / user_bytes]),
        json!(["both logs, per byte of user data", bytes_of(&[Contents::Log]) / user_bytes]),
        json!(["all that is allocated, per byte of user data", health.allocated as f64 / user_bytes]),
    ];
    Ok(table("What protection costs", &["cost", "amount"], rows))
}
