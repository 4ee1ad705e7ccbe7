//! The load of one engine, with all that it costs until the store is closed.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

use super::Setup;
use super::engines::Kind;
use crate::data;
use crate::results::table;
use crate::usage::{allocated, bytes_written, watch_space};

/// Gives the engine's figures, and leaves its store closed in `dir`.
pub(super) fn measure(setup: &Setup<'_>, kind: Kind, dir: &Path) -> Result<Value> {
    let written_before = bytes_written();
    let (mut figures, space) = watch_space(dir, || {
        let engine = (kind.open)(dir, setup.cache)?;
        let started = Instant::now();
        data::load(setup.rows, setup.value_len, |rows| engine.commit(rows))?;
        let loaded = Instant::now();
        engine.write_back()?;
        let settled = wait_for_last_write(setup.round);
        let rate = |until: Instant| setup.rows as f64 / (until - started).as_secs_f64();
        Ok(json!({ "load": rate(loaded), "load_settled": rate(settled), "space": allocated(dir) }))
    })?;
    figures["bytes_written"] = (bytes_written() - written_before).into();
    figures["space_peak"] = space.peak.into();
    figures["space_closed"] = allocated(dir).into();
    Ok(figures)
}

/// Waits until the process has written nothing for `quiet`, which outlasts background work such as an LSM tree's
/// compactions. Gives the time of its last write.
fn wait_for_last_write(quiet: Duration) -> Instant {
    let mut written = bytes_written();
    let mut last_write = Instant::now();
    while last_write.elapsed() < quiet {
        std::thread::sleep(Duration::from_millis(5));
        let now_written = bytes_written();
        if now_written != written {
            written = now_written;
            last_write = Instant::now();
        }
    }
    last_write
}

pub(super) fn cost_table(setup: &Setup<'_>, kinds: &[Kind], engines: &Value) -> Value {
    let row = |kind: &Kind| {
        let [written, settled, peak, closed] = ["bytes_written", "space", "space_peak", "space_closed"]
            .map(|field| engines[kind.name][field].as_f64().map(|bytes| bytes / setup.user_bytes() as f64));
        json!([kind.name, written, settled, peak, closed])
    };
    let columns = ["engine", "bytes written", "space", "at the peak", "after closing"];
    table("After the load, per byte of user data", &columns, kinds.iter().map(row))
}
