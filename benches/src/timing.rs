//! Histograms of times, and rates.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;
use serde_json::{Value, json};

use crate::usage::processor_time;

/// In nanoseconds, up to an hour.
#[derive(Clone)]
pub(crate) struct Times(pub Histogram<u64>);

impl Default for Times {
    fn default() -> Times {
        Times(Histogram::new_with_max(3_600_000_000_000, 3).expect("valid bounds"))
    }
}

impl Times {
    #[inline]
    pub(crate) fn record(&mut self, time: Duration) {
        self.0.saturating_record(time.as_nanos() as u64);
    }

    /// In microseconds.
    pub(crate) fn at(&self, quantile: f64) -> f64 {
        self.0.value_at_quantile(quantile) as f64 / 1e3
    }

    pub(crate) fn json(&self) -> Value {
        // Evenly spaced on the plot's axis of nines.
        let quantiles = (0..=60).map(|step| 1.0 - 10f64.powf(-f64::from(step) / 20.0));
        let curve: Vec<_> =
            quantiles.map(|quantile| (quantile, self.0.value_at_quantile(quantile))).collect();
        json!({
            "count": self.0.len(),
            "p50_ns": self.0.value_at_quantile(0.5),
            "p99_ns": self.0.value_at_quantile(0.99),
            "max_ns": self.0.max(),
            "curve": curve,
        })
    }
}

pub(crate) fn timed<T, E>(work: impl FnOnce() -> Result<T, E>) -> Result<(T, Duration), E> {
    let started = Instant::now();
    work().map(|result| (result, started.elapsed()))
}

/// What some work took.
#[derive(Clone, Copy)]
pub(crate) struct Took {
    pub time: Duration,
    /// Of all threads of the process.
    pub processor: Duration,
}

pub(crate) fn timed_with_processor<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Took)> {
    let before = processor_time();
    let (result, time) = timed(work)?;
    Ok((result, Took { time, processor: processor_time() - before }))
}

/// Has each of `threads` repeat `step` for `time`, once at least. `step` says how many things it did. Gives
/// things a second.
pub(crate) fn rate(
    threads: u64,
    time: Duration,
    step: impl Fn(&mut fastrand::Rng) -> Result<u64> + Sync,
) -> Result<f64> {
    let started = Instant::now();
    let work = || {
        let random = &mut fastrand::Rng::new();
        let mut done = step(random)?;
        while started.elapsed() < time {
            done += step(random)?;
        }
        Ok(done)
    };
    let done: Result<u64> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("a benchmark thread panicked")).sum()
    });
    Ok(done? as f64 / started.elapsed().as_secs_f64())
}

/// Zero if there are no values.
pub(crate) fn median(values: Vec<f64>) -> f64 {
    median_if_any(values).unwrap_or(0.0)
}

pub(crate) fn median_if_any(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}
