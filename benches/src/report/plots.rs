//! The plots, as SVG. Each panel has one unit.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use serde_json::Value;

use super::axis::Axis;
use crate::results::items;

const WIDTH: u32 = 860;
const LEGEND_WIDTH: u32 = 200;
const FONT: (&str, u32) = ("sans-serif", 15);

/// They stay apart for readers who are colour-blind.
const COLOURS: [RGBColor; 8] = [
    RGBColor(60, 60, 60),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(150, 150, 150),
];

struct Point {
    x: f64,
    y: f64,
}

struct Line {
    name: String,
    points: Vec<Point>,
}

struct Panel {
    unit: &'static str,
    y_axis: Axis,
    lines: Vec<Line>,
}

fn values(lines: &[Line]) -> impl Iterator<Item = f64> {
    lines.iter().flat_map(|line| &line.points).map(|point| point.y)
}

impl Panel {
    fn of_times(lines: Vec<Line>) -> Panel {
        let min = values(&lines).reduce(f64::min).unwrap_or(1.0);
        let max = values(&lines).fold(min, f64::max);
        Panel { unit: "microseconds", y_axis: Axis::logarithmic(min, max), lines }
    }

    fn of_rate(unit: &'static str, line: Line) -> Panel {
        let lines = vec![line];
        Panel { unit, y_axis: Axis::linear(values(&lines).fold(0.0, f64::max)), lines }
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>, x_name: &str, x_axis: &Axis) -> Result<()> {
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .margin_right(LEGEND_WIDTH)
            .x_label_area_size(42)
            .y_label_area_size(76)
            .build_cartesian_2d(x_axis.clone(), self.y_axis.clone())?;
        chart
            .configure_mesh()
            .x_desc(x_name)
            .y_desc(self.unit)
            .label_style(FONT)
            .bold_line_style(RGBColor(215, 215, 225))
            .draw()?;
        for (number, (line, colour)) in self.lines.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let points = line.points.iter().map(|point| (point.x, point.y));
            chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            if self.lines.len() > 1 {
                let x = (WIDTH - LEGEND_WIDTH) as i32 + 16;
                let y = 24 + 22 * number as i32;
                area.draw(&PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)))?;
                area.draw(&Text::new(line.name.clone(), (x + 26, y - 6), FONT))?;
            }
        }
        Ok(())
    }
}

/// Panels above one another, over the same horizontal axis.
fn plot(title: &str, height: u32, x_name: &str, x_axis: &Axis, panels: &[Panel]) -> Result<String> {
    let mut svg = String::new();
    {
        let whole = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        whole.fill(&WHITE)?;
        let areas =
            whole.margin(10, 0, 0, 0).titled(title, ("sans-serif", 20))?.split_evenly((panels.len(), 1));
        for (panel, area) in panels.iter().zip(&areas) {
            panel.draw(area, x_name, x_axis)?;
        }
        whole.present()?;
    }
    Ok(svg)
}

fn curve(name: &str, times: &Value) -> Line {
    // A curve is pairs of a quantile and nanoseconds.
    let point = |pair: &Value| {
        let nines = -(1.0 - pair[0].as_f64()?).log10();
        if nines.is_finite() { Some(Point { x: nines, y: pair[1].as_f64()? / 1e3 }) } else { None }
    };
    Line { name: name.replace('_', " "), points: items(&times["curve"]).iter().filter_map(point).collect() }
}

pub(super) fn stalls(results: &Value) -> Result<String> {
    let mut lines = vec![curve("healthy", &results["healthy"])];
    for (name, times) in results["faults"].as_object().into_iter().flatten() {
        lines.push(curve(name, times));
    }
    lines.push(curve("healthy, eio's path", &results["faults"]["read_eio"]["healthy"]));
    let title = "A get that reads one leaf from the device";
    plot(title, 400, "percentile", &Axis::percentiles(), &[Panel::of_times(lines)])
}

pub(super) fn sources(sources: &Value) -> Result<String> {
    let lines = vec![
        curve("healthy", &sources["backup_page"]["healthy"]),
        curve("from the chain", &sources["backup_page"]),
        curve("from parity", &sources["parity"]),
    ];
    let title = "A get with a repair, by its source";
    plot(title, 400, "percentile", &Axis::percentiles(), &[Panel::of_times(lines)])
}

pub(super) fn timeline(results: &Value) -> Result<String> {
    let steps = items(&results["timeline"]);
    let line = |name: &str, field: &str, divisor: f64| {
        let point =
            |step: &Value| Some(Point { x: step["seconds"].as_f64()?, y: step[field].as_f64()? / divisor });
        Line { name: name.into(), points: steps.iter().filter_map(point).collect() }
    };
    let seconds = steps.last().and_then(|step| step["seconds"].as_f64()).unwrap_or(1.0);
    let step_seconds = seconds / steps.len().max(1) as f64;
    let panels = [
        Panel::of_times(vec![line("p50", "p50_ns", 1e3), line("p99", "p99_ns", 1e3)]),
        Panel::of_rate("gets a second", line("gets", "gets_per_second", 1.0)),
        Panel::of_rate("repairs a second", line("repairs", "repairs", step_seconds)),
    ];
    let title = "Gets at a fixed rate, with faults in the middle third";
    plot(title, 720, "seconds", &Axis::linear(seconds), &panels)
}
