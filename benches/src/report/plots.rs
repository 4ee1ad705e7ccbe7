//! The plots, as SVG.

use anyhow::Result;
use plotters::prelude::*;
use serde_json::Value;

use crate::results::items;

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

type Series = (String, Vec<(f64, f64)>);

/// Lines over a logarithmic axis.
fn plot(
    title: &str,
    [x_name, y_name]: [&str; 2],
    x_label: &dyn Fn(&f64) -> String,
    series: &[Series],
) -> Result<String> {
    let points = || series.iter().flat_map(|(_, points)| points);
    let right = points().map(|(x, _)| *x).fold(1e-9, f64::max);
    let (low, high) = points().fold((f64::MAX, 1.0f64), |(low, high), (_, y)| (low.min(*y), high.max(*y)));
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (860, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 20))
        .margin(14)
        .margin_right(200)
        .x_label_area_size(42)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..right, (low.clamp(1.0, high) / 1.5..high * 1.5).log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(x_name)
        .y_desc(y_name)
        .x_labels(4)
        .x_label_formatter(x_label)
        .y_label_formatter(&|y| format!("{y:.0}"));
    mesh.label_style(("sans-serif", 15))
        .light_line_style(RGBColor(244, 244, 248))
        .bold_line_style(RGBColor(215, 215, 225))
        .draw()?;
    for (i, ((name, points), colour)) in series.iter().zip(COLOURS.iter().cycle()).enumerate() {
        chart.draw_series(LineSeries::new(
            points.iter().map(|(x, y)| (*x, y.max(1.0))),
            colour.stroke_width(2),
        ))?;
        let y = 60 + 22 * i as i32;
        area.draw(&PathElement::new([(676, y), (696, y)], colour.stroke_width(3)))?;
        area.draw(&Text::new(name.clone(), (702, y - 6), ("sans-serif", 15)))?;
    }
    area.present()?;
    drop((chart, area));
    Ok(svg)
}

pub(super) fn stalls(results: &Value) -> Result<String> {
    let point = |pair: &Value| {
        Some((-(1.0 - pair[0].as_f64()?).log10(), pair[1].as_f64()? / 1e3))
            .filter(|(nines, _)| nines.is_finite())
    };
    let curve = |name: &str, times: &Value| {
        (name.replace('_', " "), items(&times["curve"]).iter().filter_map(point).collect())
    };
    let mut series = vec![curve("healthy", &results["healthy"])];
    series
        .extend(results["faults"].as_object().into_iter().flatten().map(|(name, times)| curve(name, times)));
    series.push(curve("healthy, eio's path", &results["faults"]["read_eio"]["healthy"]));
    let percent = |nines: &f64| format!("{}%", (1000.0 - 1000.0 * 10f64.powf(-nines)).round() / 10.0);
    plot("A get that reads one leaf from the device", ["percentile", "microseconds"], &percent, &series)
}

pub(super) fn timeline(results: &Value) -> Result<String> {
    let line = |name: &str, field: &str, unit: f64| {
        (
            name.to_owned(),
            items(&results["timeline"])
                .iter()
                .filter_map(|point| Some((point["seconds"].as_f64()?, point[field].as_f64()? / unit)))
                .collect(),
        )
    };
    let series = [
        line("gets a second", "gets_per_second", 1.0),
        line("p50, µs", "p50_ns", 1e3),
        line("p99, µs", "p99_ns", 1e3),
        line("repairs a second", "repairs", 0.1),
    ];
    plot(
        "Gets at a fixed rate, with faults in the middle third",
        ["seconds", ""],
        &|seconds| format!("{seconds}"),
        &series,
    )
}
