//! The loss of a device: backup and restore beside fio, and the first commit after a replacement.

use std::fs::remove_file;
use std::path::Path;

use anyhow::{Result, ensure};
use mendb::{Db, Options, Restore};
use serde_json::{Value, json};

use super::subject::Subject;
use crate::data::{self, VALUE_LEN};
use crate::results::table;
use crate::timing::{median, median_if_any, timed};

const MIB: f64 = (1 << 20) as f64;

pub(super) struct Media {
    /// Rows for the table of the failure classes.
    pub classes: Vec<Value>,
    pub bandwidth: Value,
    pub note: &'static str,
}

pub(super) fn run(subject: &Subject, dir: &Path, quick: bool) -> Result<Media> {
    let (backup, restored, rounds) = (dir.join("backup"), dir.join("restored"), if quick { 1 } else { 5 });
    let (mut backups, mut restores, mut fios, mut mib) = (Vec::new(), Vec::new(), Vec::new(), 0.0);
    let mut restore_copies = 0.0;
    for _ in 0..rounds {
        let (report, time) = timed(|| subject.db.backup(&backup))?;
        mib = report.bytes as f64 / MIB;
        backups.push(mib / time.as_secs_f64());
        restores
            .push(mib / timed(|| Options::new().restore(&Restore::new(&backup), &restored))?.1.as_secs_f64());
        let db = Db::open(&restored)?;
        let row = subject.rows / 2;
        ensure!(
            subject.is_right(row, db.snapshot().get(&db.table("main")?, data::key(row))?.as_deref()),
            "a wrong value"
        );
        restore_copies = bytes_in_stripes(&db)? as f64 / report.bytes as f64;
        drop(db);
        remove_file(&backup).and(remove_file(&restored))?;
        // Without fio, its columns stay empty.
        fios.extend(crate::io::fio_sequential_writes(&dir.join("fio"), report.bytes).ok());
        drop(remove_file(dir.join("fio")));
    }
    let fio = median_if_any(fios);
    let line = |name: &str, rate: f64, copies: f64| {
        json!([name, rate, rate * copies, fio, fio.map(|fio| rate / fio), fio.map(|fio| rate * copies / fio)])
    };
    let restore = median(restores);
    let bandwidth = table(
        &format!("Backup and restore of {mib:.0} MiB"),
        &["", "MiB/s of backup", "MiB/s written", "fio MiB/s", "backup / fio", "written / fio"],
        [line("backup", median(backups), 1.0), line("restore", restore, restore_copies)],
    );

    let mut classes =
        vec![json!([format!("media: restore from a backup, {} rows", subject.rows), mib / restore * 1e6])];
    let largest = subject.rows / if quick { 5 } else { 1 };
    for rows in [largest / 10, largest] {
        classes.push(json!([
            format!("media: replace to first commit, {rows} rows"),
            replacement(dir, rows, rounds)?
        ]));
    }
    let note = "fio writes a new file of the backup's size with 1 MiB requests at depth 8. What a restore writes is counted as its pages and their parity.";
    Ok(Media { classes, bandwidth, note })
}

fn bytes_in_stripes(db: &Db) -> Result<u64> {
    let stripes = db.inspect_map()?.stripes;
    let written = stripes.iter().map(|stripe| {
        stripe.written_bytes * (stripe.data_offsets.len() + stripe.parity_offsets.len()) as u64
    });
    Ok(written.sum())
}

/// Microseconds from the call of `replace` to the end of a commit, after the loss of the device with the pages.
fn replacement(dir: &Path, rows: u64, rounds: usize) -> Result<f64> {
    let (first, second) = (dir.join("first"), dir.join("second"));
    let db = Options::new().second(&second).format(&first)?;
    data::load(rows, VALUE_LEN, |batch| data::commit(&db, &db.table("main")?, batch))?;
    db.close()?;
    let mut times = Vec::new();
    for round in 0..rounds as u64 {
        remove_file(&first)?;
        let (_db, time) = timed(|| {
            let db = Options::new().replace(&second, &first)?;
            data::commit(&db, &db.table("main")?, &[data::row(round, 1, VALUE_LEN)]).map(|()| db)
        })?;
        times.push(time.as_secs_f64() * 1e6);
    }
    remove_file(first).and(remove_file(second))?;
    Ok(median(times))
}
