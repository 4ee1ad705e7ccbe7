//! Two histograms of times, side by side, in text.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::text::units::time;

const WIDTH: u64 = 22;

pub(super) fn draw(series: [(&str, Vec<Duration>); 2]) -> String {
    let histograms = series.each_ref().map(|(_, times)| {
        let mut histogram = Histogram::<u64>::new_with_max(3_600_000_000_000, 3).expect("valid bounds");
        times.iter().for_each(|time| histogram.saturating_record(time.as_nanos() as u64));
        histogram
    });
    // Buckets double, from a microsecond.
    let counts = |bucket: u32| {
        histograms.each_ref().map(|histogram| {
            let low = if bucket == 0 { 0 } else { 500 << bucket };
            histogram
                .iter_recorded()
                .filter(|step| (low..1000 << bucket).contains(&step.value_iterated_to()))
                .map(|step| step.count_at_value())
                .sum::<u64>()
        })
    };
    let used: Vec<u32> = (0..32).filter(|bucket| counts(*bucket) != [0, 0]).collect();
    let tallest = used.iter().flat_map(|bucket| counts(*bucket)).max().unwrap_or(1);

    let line = |label: &str, [left, right]: [String; 2]| format!("{label:>14}  {left:<30}{right}");
    let mut lines = vec![line("", series.map(|(name, _)| name.to_owned()))];
    for bucket in used.first().copied().unwrap_or(1)..=used.last().copied().unwrap_or(0) {
        let bars = counts(bucket)
            .map(|count| format!("{count:>4} {}", "#".repeat((count * WIDTH).div_ceil(tallest) as usize)));
        lines.push(
            line(&format!("< {}", time(Duration::from_micros(1 << bucket))), bars).trim_end().to_owned(),
        );
    }
    for (label, quantile) in [("median", 0.5), ("99%", 0.99)] {
        lines.push(line(
            label,
            histograms
                .each_ref()
                .map(|histogram| time(Duration::from_nanos(histogram.value_at_quantile(quantile)))),
        ));
    }
    lines.join("\n")
}
