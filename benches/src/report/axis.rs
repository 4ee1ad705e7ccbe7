//! Axes whose ticks fall on round values.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::results::cell;

const MAX_LINEAR_STEPS: f64 = 6.0;

#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Linear,
    Logarithmic,
    /// A value is the number of nines in a percentile: 2 stands for 99%.
    Nines,
}

/// It runs from its first tick to its last. There are two at least, in rising order.
#[derive(Clone)]
pub(super) struct Axis {
    scale: Scale,
    ticks: Vec<f64>,
}

/// 1, 2, 5, 10, 20 and so on, from a thousandth to far beyond any result.
fn round_numbers() -> impl Iterator<Item = f64> {
    (-3..19).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
}

impl Axis {
    /// From zero to `max` or beyond.
    pub(super) fn linear(max: f64) -> Axis {
        let max = max.clamp(1.0, 1e18);
        let step = round_numbers().find(|step| max / step <= MAX_LINEAR_STEPS).expect("max is bounded");
        let steps = (max / step).ceil() as u32;
        Axis { scale: Scale::Linear, ticks: (0..=steps).map(|count| f64::from(count) * step).collect() }
    }

    pub(super) fn logarithmic(min: f64, max: f64) -> Axis {
        let min = min.clamp(1.0, 1e15);
        let max = max.clamp(min, 1e15);
        // Over a wide range, powers of ten alone leave room for the labels.
        let every = if max / min > 300.0 { 3 } else { 1 };
        let ticks = Vec::from_iter(round_numbers().step_by(every));
        let first = ticks.partition_point(|tick| *tick <= min) - 1;
        let last = ticks.partition_point(|tick| *tick < max).max(first + 1);
        Axis { scale: Scale::Logarithmic, ticks: ticks[first..=last].into() }
    }

    pub(super) fn percentiles() -> Axis {
        Axis { scale: Scale::Nines, ticks: vec![0.0, 2f64.log10(), 1.0, 2.0, 3.0] }
    }

    fn label(&self, value: f64) -> String {
        let to_thousandths = |value: f64| (value * 1000.0).round() / 1000.0;
        if self.scale == Scale::Nines {
            format!("{}%", to_thousandths(100.0 - 100.0 * 10f64.powf(-value)))
        } else if value >= 1000.0 {
            cell(&value.into())
        } else {
            to_thousandths(value).to_string()
        }
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from_pixel, to_pixel): (i32, i32)) -> i32 {
        let Range { start, end } = self.range();
        let value = value.clamp(start, end);
        let share = match self.scale {
            Scale::Logarithmic => (value / start).ln() / (end / start).ln(),
            Scale::Linear | Scale::Nines => (value - start) / (end - start),
        };
        from_pixel + (share * f64::from(to_pixel - from_pixel)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        // No faint lines between the ticks.
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0]..self.ticks[self.ticks.len() - 1]
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        self.label(*value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis) -> String {
        Vec::from_iter(axis.ticks.iter().map(|tick| axis.label(*tick))).join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_values() {
        assert_eq!(labels(Axis::percentiles()), "0% 50% 90% 99% 99.9%");
        assert_eq!(labels(Axis::linear(1.5)), "0 0.5 1 1.5");
        assert_eq!(labels(Axis::linear(4100.0)), "0 1,000 2,000 3,000 4,000 5,000");
        assert_eq!(labels(Axis::logarithmic(27.0, 619.0)), "20 50 100 200 500 1,000");
        assert_eq!(labels(Axis::logarithmic(3.0, 40_000.0)), "1 10 100 1,000 10,000 100,000");
        assert_eq!(labels(Axis::logarithmic(0.0, 0.0)), "1 2");
    }
}
