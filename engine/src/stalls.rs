//! The histogram of repair stalls.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

/// How long readers waited for repairs, to two significant digits.
#[derive(Clone)]
pub struct Stalls(Histogram<u64>);

impl Stalls {
    pub(crate) fn new() -> Stalls {
        Stalls(Histogram::new(2).expect("two digits are a valid precision"))
    }

    pub(crate) fn record(&mut self, stall: Duration) {
        self.record_many(stall, 1);
    }

    pub(crate) fn record_many(&mut self, stall: Duration, count: u64) {
        // The histogram grows as needed, and this keeps the value in its range.
        let _ = self.0.record_n(stall.min(Duration::from_secs(3600)).as_nanos() as u64, count);
    }

    /// The number of stalls.
    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// The stall at `quantile`, from 0 to 1: 0.5 is the median, and 1 the longest.
    pub fn quantile(&self, quantile: f64) -> Duration {
        Duration::from_nanos(self.0.value_at_quantile(quantile))
    }

    /// Each length of stall that occurred, ascending, with its count.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.0
            .iter_recorded()
            .map(|step| (Duration::from_nanos(step.value_iterated_to()), step.count_at_value()))
    }
}

impl fmt::Debug for Stalls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (median, longest) = (self.quantile(0.5), self.quantile(1.0));
        f.debug_struct("Stalls")
            .field("count", &self.count())
            .field("median", &median)
            .field("longest", &longest)
            .finish()
    }
}
