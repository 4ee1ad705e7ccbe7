//! Drawing the device, for `inspect --map`.

use std::ops::Range;

use mendb::inspect::{Contents, DeviceMap};
use serde_json::{Value, json};

use crate::console;
use crate::failure::Result;
use crate::text::units::size;

const COLUMNS: u64 = 64;
const MOST_ROWS: u64 = 16;

fn symbol(contents: Contents) -> char {
    match contents {
        Contents::Label => '@',
        Contents::Index => 'i',
        Contents::Log => '=',
        Contents::Pages => '#',
        Contents::Backups => 'b',
        Contents::Staging => '>',
        Contents::Spares => 's',
        _ => '.',
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> u64 {
    a.end.min(b.end).saturating_sub(a.start.max(b.start))
}

pub(super) fn show(map: &DeviceMap, as_json: bool) -> Result {
    if as_json {
        let extent = |(bytes, contents): &(Range<u64>, Contents)| json!({ "offset": bytes.start, "len": bytes.end - bytes.start, "contents": contents.name() });
        let retired = Value::from_iter(
            map.retired.iter().map(|bytes| json!({ "offset": bytes.start, "len": bytes.end - bytes.start })),
        );
        return console::print_json(
            &json!({ "extents": Value::from_iter(map.extents.iter().map(extent)), "retired": retired }),
        );
    }
    let end = map.extents.last().map_or(0, |(bytes, _)| bytes.end);
    let cell = end.div_ceil(COLUMNS * MOST_ROWS).next_power_of_two().max(1 << 20);
    // A cell shows a retired block, else the most of whatever is in use.
    let draw = |start: u64| {
        let bytes = start..start + cell;
        let used = map
            .extents
            .iter()
            .filter(|(extent, contents)| *contents != Contents::Free && overlap(extent, &bytes) > 0);
        let most = used
            .max_by_key(|(extent, _)| overlap(extent, &bytes))
            .map_or('.', |(_, contents)| symbol(*contents));
        if map.retired.iter().any(|retired| overlap(retired, &bytes) > 0) { 'X' } else { most }
    };
    let row = |start: u64| {
        format!(
            "{:>10}  {}",
            size(start),
            String::from_iter((start..end.min(start + COLUMNS * cell)).step_by(cell as usize).map(draw))
        )
    };
    let mut lines: Vec<String> = (0..end).step_by((COLUMNS * cell) as usize).map(row).collect();
    lines.push(format!("\neach character is {}", size(cell)));
    for contents in Contents::ALL {
        let bytes = map
            .extents
            .iter()
            .filter(|(_, theirs)| theirs == contents)
            .map(|(bytes, _)| bytes.end - bytes.start)
            .sum();
        lines.push(format!("  {} {contents:<8} {}", symbol(*contents), size(bytes)));
    }
    lines.push(format!(
        "  X {:<8} {}",
        "retired",
        size(map.retired.iter().map(|bytes| bytes.end - bytes.start).sum())
    ));
    lines.extend(
        map.retired
            .iter()
            .take(20)
            .map(|bytes| format!("      {} at byte {}", size(bytes.end - bytes.start), bytes.start)),
    );
    console::print(lines.join("\n"))
}
