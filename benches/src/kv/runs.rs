//! Several runs of one comparison. A machine changes speed as they go, so each ratio is taken within its run.

use anyhow::Result;
use serde_json::{Value, json};

use crate::results::table;
use crate::timing::median_if_any;

pub(super) struct Runs {
    /// Each is an object with the figures of each engine.
    runs: Vec<Value>,
    medians: Value,
}

impl Runs {
    /// `count` is one at least.
    pub(super) fn of(count: u32, mut run: impl FnMut() -> Result<Value>) -> Result<Runs> {
        let runs: Vec<Value> = (0..count).map(|_| run()).collect::<Result<_>>()?;
        Ok(Runs { medians: median_of(Vec::from_iter(&runs)), runs })
    }

    /// Like one run.
    pub(super) fn medians(&self) -> &Value {
        &self.medians
    }

    /// Each engine's rates, and mendb's over the best peer's.
    pub(super) fn ranking(&self, title: &str, columns: &[&str]) -> Value {
        let line = |label: &str, cell: &dyn Fn(&str) -> Option<f64>| {
            Value::from_iter(
                [json!(label)].into_iter().chain(columns.iter().map(|column| json!(cell(column)))),
            )
        };
        let engines = self.medians.as_object().into_iter().flatten();
        let mut rows =
            Vec::from_iter(engines.map(|(name, figures)| line(name, &|column| figures[column].as_f64())));
        let ratios =
            |column: &str| Vec::from_iter(self.runs.iter().filter_map(|run| over_best_peer(run, column)));
        if rows.len() > 1 {
            rows.push(line("mendb / best peer", &|column| median_if_any(ratios(column))));
            if self.runs.len() > 1 {
                rows.push(line("the lowest of those", &|column| ratios(column).into_iter().reduce(f64::min)));
                rows.push(line("the highest", &|column| ratios(column).into_iter().reduce(f64::max)));
            }
        }
        table(title, &[&["engine"], columns].concat(), rows)
    }
}

fn over_best_peer(run: &Value, column: &str) -> Option<f64> {
    let peers = run.as_object()?.iter().filter(|(name, _)| *name != "mendb");
    let best = peers.filter_map(|(_, figures)| figures[column].as_f64()).reduce(f64::max)?;
    Some(run["mendb"][column].as_f64()? / best)
}

/// Field by field, over those of `values` that have the field. There must be one at least.
fn median_of(mut values: Vec<&Value>) -> Value {
    if !values[0].is_object() {
        values.sort_by(|a, b| a.as_f64().unwrap_or(0.0).total_cmp(&b.as_f64().unwrap_or(0.0)));
        return values[values.len() / 2].clone();
    }
    let mut medians = json!({});
    for field in values.iter().filter_map(|value| value.as_object()).flat_map(|object| object.keys()) {
        medians[field] = median_of(values.iter().filter_map(|value| value.get(field)).collect());
    }
    medians
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_taken_within_each_run_and_a_failed_engine_leaves_the_others_their_figures() {
        let mut each = [
            json!({ "mendb": { "get": 10 }, "peer": { "out_of_memory": true }, "slow": { "get": 5 } }),
            json!({ "mendb": { "get": 30 }, "peer": { "get": 10 }, "slow": { "get": 1 } }),
            json!({ "mendb": { "get": 20 }, "peer": { "get": 40 }, "slow": { "get": 2 } }),
        ]
        .into_iter();
        let runs = Runs::of(each.len() as u32, || Ok(each.next().unwrap())).unwrap();
        assert_eq!(runs.medians()["peer"], json!({ "out_of_memory": true, "get": 40 }));
        let rows = &runs.ranking("title", &["get"])["rows"];
        let cells = Vec::from_iter((0..6).map(|row| rows[row][1].as_f64().unwrap()));
        assert_eq!(cells, [20.0, 40.0, 2.0, 2.0, 0.5, 3.0]);
    }
}
