//! The load of one engine, with all that it costs until the store is closed.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};

use super::engines::{Engine, Kind, Mendb};
use super::{Setup, verify_all};
use crate::data;
use crate::results::table;
use crate::timing::{timed, timed_with_processor};
use crate::usage::{allocated, bytes_written, watch_space};

/// Gives the engine's figures, and leaves its store closed in `dir`.
pub(super) fn measure(setup: &Setup<'_>, kind: Kind, dir: &Path) -> Result<Value> {
    let written_before = bytes_written();
    let (mut figures, space) = watch_space(dir, || {
        let engine = (kind.open)(dir, setup.cache)?;
        let started = Instant::now();
        let (loaded, took) = timed_with_processor(|| {
            setup.load(&*engine)?;
            let loaded = Instant::now();
            engine.write_back().map(|()| loaded)
        })?;
        let settled = wait_for_last_write(setup.round);
        let rate = |until: Instant| setup.rows as f64 / (until - started).as_secs_f64();
        Ok(json!({
            "load": rate(loaded),
            "load_flushed": rate(started + took.time),
            "load_settled": rate(settled),
            "processor_us": { "load_flushed": 1e6 * took.processor.as_secs_f64() / setup.rows as f64 },
            "space": allocated(dir),
        }))
    })?;
    figures["bytes_written"] = (bytes_written() - written_before).into();
    figures["space_peak"] = space.peak.into();
    figures["space_closed"] = allocated(dir).into();
    Ok(figures)
}

/// Rows a second of mendb's bulk load, with its sort and a checkpoint.
pub(super) fn bulk(setup: &Setup<'_>) -> Result<f64> {
    let folder = setup.folder()?;
    let store = Mendb::open(folder.path(), setup.cache)?;
    let ((), time) = timed(|| {
        data::bulk_load(&store.db, &store.table, setup.rows, setup.value_len, folder.path())?;
        store.write_back()
    })?;
    verify_all(&store, setup.rows)?;
    Ok(setup.rows as f64 / time.as_secs_f64())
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
